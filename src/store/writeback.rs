use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::num::NonZeroU64;

use rustix::fs::{Advice, fadvise};

use crate::sys::Blocking;

const STEP: u64 = 2 << 20;

/// A file whose bytes start for the disk as they are written, so that its sync is short.
pub(crate) struct Writeback {
    pub file: File,
    started: u64,
    written: u64,
}

impl Writeback {
    /// `file` is at `position`.
    pub fn new(file: File, position: u64) -> Self {
        Self { file, started: position, written: position }
    }

    fn advance(&mut self, len: usize) -> usize {
        self.written += len as u64;
        if self.written - self.started >= STEP {
            // On dirty pages this starts the writing, and neither waits nor drops them.
            let len = NonZeroU64::new(self.written - self.started);
            let _ = fadvise(&self.file, self.started, len, Advice::DontNeed);
            self.started = self.written;
        }
        len
    }
}

impl Write for Writeback {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Blocking(&self.file).write(bytes).map(|len| self.advance(len))
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        Blocking(&self.file).write_vectored(slices).map(|len| self.advance(len))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
