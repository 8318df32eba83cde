//! Compares what the receiver left on disk with the source, and takes none of the receiver's word on trust.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::files::map::{MAP_SUFFIX, PARTIAL_SUFFIX};
use crate::wire::receipt::Receipt;

const CHUNK: u64 = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct Delivery {
    pub source_len: u64,
    /// Whether a file took the source's real name, or every datagram came.
    pub is_named: bool,
    /// Bytes that were passed off as correct and are not, or are missing.
    pub wrong_bytes: u64,
    /// The parts of the source that were not delivered, in rising order.
    pub gaps: Vec<Range<u64>>,
}

impl Delivery {
    /// What became of data that the receiver has only hashed.
    pub(super) fn by_hash(source_len: u64, hash: [u8; 32], receipt: &Receipt) -> Self {
        let is_named = receipt.failure.is_none();
        let wrong_bytes = if is_named && receipt.hash != Some(hash) { source_len } else { 0 };
        Self {
            source_len,
            is_named,
            wrong_bytes,
            gaps: Vec::from_iter((!is_named).then_some(0..source_len)),
        }
    }

    pub(super) fn inspect(source: &Path, folder: &Path) -> io::Result<Self> {
        let truth = File::open(source)?;
        let source_len = truth.metadata()?.len();
        let named = folder.join(source.file_name().unwrap_or_default());
        let is_named = named.exists();
        let ending = |suffix: &str| -> io::Result<_> {
            let mut paths = fs::read_dir(folder)?.flatten().map(|entry| entry.path());
            Ok(paths.find(|path| path.to_string_lossy().ends_with(suffix)))
        };
        let (copy, claims) = match (ending(PARTIAL_SUFFIX)?, ending(MAP_SUFFIX)?) {
            _ if is_named => {
                let whole = 0..source_len.max(named.metadata()?.len());
                (Some(named), vec![whole])
            }
            (Some(partial), Some(map)) => (Some(partial), claims(&fs::read_to_string(map)?)),
            _ => (None, Vec::new()),
        };
        let mut delivery = Self { source_len, is_named, ..Self::default() };
        let mut delivered = 0;
        if let Some(copy) = copy.map(File::open).transpose()? {
            for claim in claims {
                delivery.gaps.push(delivered..claim.start);
                delivered = claim.end;
                delivery.wrong_bytes += differences(&truth, &copy, claim)?;
            }
        }
        delivery.gaps.push(delivered..source_len);
        delivery.gaps.retain(|gap| !gap.is_empty());
        Ok(delivery)
    }

    pub fn missing_bytes(&self) -> u64 {
        self.gaps.iter().map(|gap| gap.end - gap.start).sum()
    }
}

/// The ranges that a ddrescue mapfile marks as correct.
fn claims(map: &str) -> Vec<Range<u64>> {
    let number = |text: &str| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
    let claim = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [start, len, "+"] => Some(number(start)?..number(start)?.checked_add(number(len)?)?),
        _ => None,
    };
    map.lines().filter_map(claim).collect()
}

fn differences(truth: &File, copy: &File, range: Range<u64>) -> io::Result<u64> {
    let in_both =
        range.end.min(truth.metadata()?.len()).min(copy.metadata()?.len()).max(range.start);
    let mut count = range.end - in_both;
    for start in (range.start..in_both).step_by(CHUNK as usize) {
        let read = |file: &File| {
            let mut bytes = vec![0; CHUNK.min(in_both - start) as usize];
            file.read_exact_at(&mut bytes, start).map(|()| bytes)
        };
        let (ours, theirs) = (read(truth)?, read(copy)?);
        if ours != theirs {
            count += ours.iter().zip(&theirs).filter(|(a, b)| a != b).count() as u64;
        }
    }
    Ok(count)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inspect(files: &[(&str, &str)]) -> (bool, u64, u64) {
        let (here, there) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        fs::write(here.path().join("f"), "abcdefgh").unwrap();
        files.iter().for_each(|(name, text)| fs::write(there.path().join(name), text).unwrap());
        let delivery = Delivery::inspect(&here.path().join("f"), there.path()).unwrap();
        (delivery.is_named, delivery.wrong_bytes, delivery.missing_bytes())
    }

    #[test]
    fn a_file_under_the_real_name_must_be_right_to_the_last_byte() {
        assert_eq!(inspect(&[("f", "abcdefgh")]), (true, 0, 0));
        assert_eq!(inspect(&[("f", "abXdefgX")]), (true, 2, 0));
        assert_eq!(inspect(&[("f", "abcde")]), (true, 3, 0));
        assert_eq!(inspect(&[("f", "abcdefghi")]), (true, 1, 0));
    }

    #[test]
    fn a_partial_file_must_be_right_wherever_its_map_says_so() {
        let map = ("f.vpec-map", "# a map\n0x0 + 1\n0x0 0x2 +\n0x2 0x3 -\n0x5 0x2 +\n");
        assert_eq!(inspect(&[("f.vpec-partial", "ab...fg"), map]), (false, 0, 4));
        assert_eq!(inspect(&[("f.vpec-partial", "ab....g"), map]), (false, 1, 4));
        assert_eq!(inspect(&[]), (false, 0, 8));
    }
}
