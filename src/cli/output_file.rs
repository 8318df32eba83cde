//! A file that the user has named for a command's result.

use std::fs::File;
use std::io::{self, Write};
use std::path::{self, Path, PathBuf};

use crate::files::access::mode_in_place_of;
use crate::files::outputs::open_stream;
use crate::sys::Staged;

pub(super) enum OutputFile {
    /// A device or a pipe, which is written directly.
    Stream(File),
    /// A file that takes the name `target` only when it is whole, and otherwise vanishes.
    Staged { staged: Staged, target: PathBuf },
}

impl OutputFile {
    /// As `open`, for contents whose permissions are not known: a new file is for its owner alone.
    pub fn private(name: &Path) -> io::Result<Self> {
        Self::open(name, 0o600)
    }

    /// A link is followed, and a private file stays private. A new file gets `mode`, less the umask.
    fn open(name: &Path, mode: u32) -> io::Result<Self> {
        if let Some(stream) = open_stream(name)? {
            return Ok(Self::Stream(stream));
        }
        let target = name.canonicalize().or_else(|_| path::absolute(name))?;
        let mode = mode_in_place_of(&target).unwrap_or(mode);
        Ok(Self::Staged { staged: Staged::with_mode(&target, mode)?, target })
    }

    /// As `open`, for a page or a picture. It refuses a folder and a read-only file at once, and
    /// `-` is a name like any other, since standard output has the command's table.
    pub fn document(name: &Path) -> io::Result<Self> {
        if name.is_file() || name.is_dir() {
            File::options().append(true).open(name)?;
        }
        Self::open(&path::absolute(name)?, 0o666)
    }

    pub fn file(&self) -> &File {
        match self {
            Self::Stream(stream) => stream,
            Self::Staged { staged, .. } => staged.file(),
        }
    }

    pub fn finish(self) -> io::Result<()> {
        let Self::Staged { staged, target } = self else { return Ok(()) };
        staged.sync()?;
        staged.commit(&target)
    }
}

pub(super) fn write_document(name: &Path, text: &str) -> io::Result<()> {
    let output = OutputFile::document(name)?;
    output.file().write_all(text.as_bytes())?;
    output.finish()
}
