//! A file or a stream that is to be stored.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use cap_std::fs::{Metadata, MetadataExt};

use super::attributes::{Attributes, Kind};
use crate::files::access::plain_mode_of;
use crate::files::outputs::open_input;
use crate::files::source::Pipe;

/// What `put` reads. Reading fails at the end unless the input is whole, so that no part or mixture is stored.
pub(crate) struct Source(Input);

enum Input {
    /// A regular file, and how it was when it was opened.
    File(File, Metadata),
    Pipe(Pipe),
}

impl Source {
    /// `-` is standard input.
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::of(open_input(path)?)
    }

    pub fn from_command(script: &OsStr) -> io::Result<Self> {
        Ok(Self(Input::Pipe(Pipe::from_command(script)?)))
    }

    pub(super) fn of(file: File) -> io::Result<Self> {
        match Metadata::from_file(&file)? {
            opened if opened.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
            opened if opened.is_file() => Ok(Self(Input::File(file, opened))),
            _ => Ok(Self(Input::Pipe(file.into()))),
        }
    }

    /// Whether the source is a stream that would end in the same way if its producer had failed.
    pub fn is_bare_pipe(&self) -> bool {
        matches!(&self.0, Input::Pipe(pipe) if !pipe.is_vouched_for())
    }

    pub fn len(&self) -> Option<u64> {
        if let Input::File(_, opened) = &self.0 { Some(opened.len()) } else { None }
    }

    /// A stream has no attributes.
    pub fn attributes(&self) -> io::Result<Option<Attributes>> {
        let Input::File(file, opened) = &self.0 else { return Ok(None) };
        Ok(Some(Attributes::of(Kind::File, opened, plain_mode_of(file)?)))
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (file, opened) = match &mut self.0 {
            Input::File(file, opened) => (file, opened),
            Input::Pipe(pipe) => return pipe.read(buffer),
        };
        let len = file.read(buffer)?;
        let stamp = |metadata: &Metadata| (metadata.len(), metadata.mtime(), metadata.mtime_nsec());
        match len == 0 && stamp(opened) != stamp(&Metadata::from_file(file)?) {
            true => {
                Err(io::Error::other("it changed while it was being read, so nothing was stored"))
            }
            false => Ok(len),
        }
    }
}
