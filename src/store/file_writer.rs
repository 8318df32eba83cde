//! Writes a share or an object to a file, from its start to its end.

use std::fs::File;
use std::io::{self, IoSlice, Write};

use crate::sys::{Blocking, Writeback};

pub(crate) struct FileWriter {
    pub file: File,
    position: u64,
    writeback: Writeback,
}

impl FileWriter {
    /// `file` is at `position`.
    pub fn new(file: File, position: u64) -> Self {
        Self { file, position, writeback: Writeback::default() }
    }

    fn advance(&mut self, len: usize) -> usize {
        self.position += len as u64;
        self.writeback.advance(&self.file, self.position);
        len
    }
}

impl Write for FileWriter {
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
