//! Erasure maps, as GNU ddrescue mapfiles. The map beside a partial file is also its resume record.
//! `proto/resume.md` gives the format.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

pub(crate) const PARTIAL_SUFFIX: &str = ".vpec-partial";
pub(crate) const MAP_SUFFIX: &str = ".vpec-map";

/// Starts every map. It shows that the partial file beside it is ours to write.
pub(crate) const FIRST_LINE: &str = "# vpec map, version 1\n";
/// The rest of what stands before the runs: a comment, and ddrescue's status line.
const PREAMBLE: &str = "# + marks correct bytes, and - erased or missing ones\n0x00000000  +  1\n";

/// Writes a map as the bytes arrive, so that a long one takes no memory.
pub(crate) struct MapWriter<W: Write> {
    out: BufWriter<W>,
    /// The bytes that have no line yet. They are all correct or all erased.
    run: Range<u64>,
    run_is_correct: bool,
}

impl<W: Write> MapWriter<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let mut out = BufWriter::new(out);
        write!(out, "{FIRST_LINE}{PREAMBLE}")?;
        out.flush()?;
        Ok(Self { out, run: 0..0, run_is_correct: true })
    }

    /// Adds the next `len` bytes.
    pub fn push(&mut self, len: u64, correct: bool) -> io::Result<()> {
        if len > 0 && correct != self.run_is_correct {
            self.end_run()?;
            self.run_is_correct = correct;
        }
        self.run.end = self.run.end.saturating_add(len);
        Ok(())
    }

    /// Adds the next `len` bytes, of which the sorted ranges `erased` are not correct.
    pub fn push_block(&mut self, len: usize, erased: &[Range<usize>]) -> io::Result<()> {
        let mut at = 0;
        for range in erased {
            self.push((range.start - at) as u64, true)?;
            self.push(range.len() as u64, false)?;
            at = range.end;
        }
        self.push((len - at) as u64, true)
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.end_run()?;
        self.out.into_inner().map_err(io::IntoInnerError::into_error)
    }

    fn end_run(&mut self) -> io::Result<()> {
        let Range { start, end } = self.run;
        self.run = end..end;
        if start == end {
            return Ok(());
        }
        writeln!(
            self.out,
            "0x{start:08X}  0x{:08X}  {}",
            end - start,
            if self.run_is_correct { '+' } else { '-' }
        )
    }
}

impl MapWriter<File> {
    /// Starts over in a file that may hold an older map. The map's first line stays in place throughout.
    pub fn restart(file: File) -> io::Result<Self> {
        let old_len = file.metadata()?.len();
        let (map, header_len) = (Self::new(file)?, (FIRST_LINE.len() + PREAMBLE.len()) as u64);
        // On a disk that cannot shorten a file, the old lines become blank ones.
        if old_len > header_len && map.file().set_len(header_len).is_err() {
            const BLANK: [u8; 4096] = [b'\n'; 4096];
            for at in (header_len..old_len).step_by(BLANK.len()) {
                map.file().write_all_at(&BLANK[..BLANK.len().min((old_len - at) as usize)], at)?;
            }
        }
        Ok(map)
    }

    pub fn file(&self) -> &File {
        self.out.get_ref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_are_merged_across_blocks() {
        let mut map = MapWriter::new(Vec::new()).unwrap();
        map.push_block(32, &[0..2, 30..32]).unwrap();
        map.push_block(32, &[0..8, 16..16]).unwrap();
        map.push(1 << 32, true).unwrap();
        let text = String::from_utf8(map.finish().unwrap()).unwrap();
        assert_eq!(text, include_str!("../../proto/golden/example.vpec-map"));
    }
}
