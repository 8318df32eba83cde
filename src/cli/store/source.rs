//! A file or a stream that is to be stored.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use cap_fs_ext::{FollowSymlinks, OpenOptionsFollowExt};
use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};

use crate::cli::Failure;
use crate::files::outputs::open_input;
use crate::files::source::Pipe;
use crate::text::escape_path;

/// What `put` reads. It fails at its end unless it is whole, so that no part or mixture is stored.
pub(super) struct Source {
    input: Input,
    pub shown: String,
}

enum Input {
    /// A regular file, and how it was when it was opened.
    File(File, Metadata),
    Pipe(Pipe),
}

impl Source {
    pub fn open(path: &Path, command: Option<&OsStr>) -> Result<Self, Failure> {
        let (input, shown) = match command {
            None => (Input::open(path), escape_path(path)),
            Some(script) if path == "-" => {
                (Pipe::from_command(script).map(Input::Pipe), "the source".to_owned())
            }
            Some(_) => return Err(Failure::usage("with --from-command, write - for the file")),
        };
        match input {
            Ok(input) => Ok(Self { input, shown }),
            Err(error) => Err(Failure::usage(format_args!("cannot read {shown}: {error}"))),
        }
    }

    /// A file that was found in a folder. Whatever has taken its place since is not opened.
    pub fn in_folder(folder: &Dir, path: &Path) -> io::Result<Self> {
        let mut options = OpenOptions::new();
        options.read(true).follow(FollowSymlinks::No).custom_flags(libc::O_NONBLOCK);
        let file = folder.open_with(path, &options)?.into_std();
        let opened = Some(file.metadata()?).filter(Metadata::is_file);
        let input = Input::File(file, opened.ok_or(io::Error::other("it is not a regular file"))?);
        Ok(Self { input, shown: escape_path(path) })
    }

    /// Whether it is a stream that would end in the same way if its producer had failed.
    pub fn is_bare_pipe(&self) -> bool {
        matches!(&self.input, Input::Pipe(pipe) if !pipe.is_vouched_for())
    }

    pub fn len(&self) -> Option<u64> {
        if let Input::File(_, opened) = &self.input { Some(opened.len()) } else { None }
    }
}

impl Input {
    fn open(path: &Path) -> io::Result<Self> {
        let file = open_input(path)?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        Ok(if metadata.is_file() { Self::File(file, metadata) } else { Self::Pipe(file.into()) })
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (file, opened) = match &mut self.input {
            Input::File(file, opened) => (file, opened),
            Input::Pipe(pipe) => return pipe.read(buffer),
        };
        let len = file.read(buffer)?;
        let stamp = |metadata: &Metadata| (metadata.len(), metadata.mtime(), metadata.mtime_nsec());
        match len == 0 && stamp(opened) != stamp(&file.metadata()?) {
            true => {
                Err(io::Error::other("it changed while it was being read, so nothing was stored"))
            }
            false => Ok(len),
        }
    }
}
