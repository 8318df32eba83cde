//! Cuts a file where its contents say so. Data that has shifted or moved is then cut as before.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use fastcdc::v2020::FastCDC;

use crate::wire::sync::Grain;

const READ_STEP: usize = 256 << 10;

pub(super) struct Cutter<'a> {
    file: &'a File,
    /// What has not been cut off yet.
    rest: Range<u64>,
    usual: usize,
    buffer: Vec<u8>,
    /// The part of the buffer that holds the start of `rest`.
    held: Range<usize>,
}

impl<'a> Cutter<'a> {
    pub fn new(file: &'a File, within: Range<u64>, grain: Grain) -> Self {
        Self { file, rest: within, usual: grain.usual_len(), buffer: Vec::new(), held: 0..0 }
    }

    /// The next piece and where it starts. A file that has shrunk gives `UnexpectedEof`.
    pub fn next(&mut self) -> io::Result<Option<(u64, &[u8])>> {
        let (usual, start, held) = (self.usual, self.rest.start, self.ahead()?);
        let (_, len) = FastCDC::new(held, usual / 2, usual, usual * 4).cut(0, held.len());
        let piece = self.held.start..self.held.start + len;
        self.pass(len);
        Ok((len > 0).then(|| (start, &self.buffer[piece])))
    }

    /// Where the next piece starts.
    pub fn position(&self) -> u64 {
        self.rest.start
    }

    /// The bytes from `position` on: all that are left, or at least the longest piece.
    pub fn ahead(&mut self) -> io::Result<&[u8]> {
        let (longest, left) = (self.usual * 4, self.rest.end - self.rest.start);
        if (self.held.len() as u64) < left.min(longest as u64) {
            let (kept, len) =
                (self.held.len(), left.min((longest * 2 + READ_STEP) as u64) as usize);
            self.buffer.copy_within(self.held.clone(), 0);
            self.buffer.resize(len, 0);
            self.file.read_exact_at(&mut self.buffer[kept..], self.rest.start + kept as u64)?;
            self.held = 0..len;
        }
        Ok(&self.buffer[self.held.clone()])
    }

    /// Takes `len` of the bytes `ahead` for a piece.
    pub fn pass(&mut self, len: usize) {
        self.held.start += len;
        self.rest.start += len as u64;
    }
}
