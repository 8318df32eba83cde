//! The durable write: a file takes its name only once it is whole and on disk.
//!
//! Write a `Staged`, `sync` it, and `commit` it, which renames it and syncs its folder. The steps
//! are apart so that a set of files can all be on disk before any of them replaces an old one.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Timespec, Timestamps, futimens};
use tempfile::{NamedTempFile, TempPath};

use super::replace::{Placed, move_to_free_name, remove_closed, replace};
use super::{Disk, Lack, Lacks, set_len, sync_file};

/// Staged files are for commands that do one piece of work, so each lack is told once a process.
static LACKS: Lacks = Lacks::new();

/// A file that is written under a temporary name. Dropping it before it is committed removes it, unless it is
/// `resumable`.
pub(crate) struct Staged {
    file: NamedTempFile,
    /// What the file is called in warnings.
    place: PathBuf,
    len: u64,
    /// Whether a disk that cannot sync, or rename in one step, is an error and not a warning.
    is_strict: bool,
}

impl Staged {
    /// How temporary names begin.
    pub const PREFIX: &str = ".vpec-tmp-";

    /// A private file in the folder of `name`.
    pub fn beside(name: &Path) -> io::Result<Self> {
        Self::with_mode(name, 0o600)
    }

    /// A file in the folder of `name`, with what the umask leaves of `mode`.
    pub fn with_mode(name: &Path, mode: u32) -> io::Result<Self> {
        let file = Self::temporary(folder_of(name), mode)?;
        Ok(Self { file, place: name.to_owned(), len: 0, is_strict: false })
    }

    /// A private file in `folder`, for a service that tells others that the file is safe. It fails on a disk
    /// that cannot promise that. The file's final name may be in any folder of the same disk.
    pub fn strict(folder: &Path) -> io::Result<Self> {
        let file = Self::temporary(folder, 0o600)?;
        Ok(Self { file, place: folder.to_owned(), len: 0, is_strict: true })
    }

    /// As `strict`, but the file is kept at `path` until it is committed, with what an earlier run wrote.
    /// Read and write it through `file`.
    pub fn resumable(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false).mode(0o600);
        let mut file =
            NamedTempFile::from_parts(options.open(path)?, TempPath::try_from_path(path)?);
        file.disable_cleanup(true);
        Ok(Self { file, place: path.to_owned(), len: 0, is_strict: true })
    }

    fn temporary(folder: &Path, mode: u32) -> io::Result<NamedTempFile> {
        // Opening it here keeps the temporary name, which means nothing to users, out of errors.
        let create =
            |path: &Path| File::options().write(true).create_new(true).mode(mode).open(path);
        tempfile::Builder::new().prefix(Self::PREFIX).make_in(folder, create)
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    /// Adds `len` zeros, as a hole where the disk has those.
    pub fn skip(&mut self, len: u64) -> io::Result<()> {
        self.len = self.len.saturating_add(len);
        set_len(self.file(), self.len)
    }

    pub fn set_mode(&self, mode: u32) -> io::Result<()> {
        set_mode(self.file(), &self.place, mode)
    }

    pub fn set_modified(&self, time: Timespec) -> io::Result<()> {
        set_modified(self.file(), &self.place, time)
    }

    /// Waits until the contents are on disk.
    pub fn sync(&self) -> io::Result<()> {
        if self.is_strict {
            return self.file().sync_all();
        }
        sync_file(self.file(), Disk::of(self.file()), &self.place, &LACKS)
    }

    /// The first half of a strict file's `commit`. The caller must sync the name.
    pub fn rename(self, name: &Path) -> io::Result<()> {
        Ok(self.file.persist(name).map(drop)?)
    }

    /// Replaces whatever is at `name`. Call it once this file is synced. A link is never written through.
    pub fn commit(self, name: &Path) -> io::Result<()> {
        if self.is_strict {
            return self.rename(name).and_then(|()| sync_name_strictly(name));
        }
        let is_taken = || name.symlink_metadata().is_ok();
        let (mut path, was_taken) = (self.file.into_temp_path(), is_taken());
        let replaced = replace(CWD, &path, name, name, &LACKS);
        path.disable_cleanup(replaced.is_ok() || was_taken && !is_taken());
        if replaced? == Placed::Copied {
            remove_closed(|| fs::remove_file(&path), &path, &LACKS);
        }
        sync_name_or_warn(name)
    }
}

/// Sets the mode of `file`. A disk that has no modes only causes a warning, which names `place`.
pub(crate) fn set_mode(file: &File, place: &Path, mode: u32) -> io::Result<()> {
    LACKS.tolerate(Lack::Modes, place, file.set_permissions(Permissions::from_mode(mode))).map(drop)
}

/// As `set_mode`, for the time.
pub(crate) fn set_modified(file: &File, place: &Path, time: Timespec) -> io::Result<()> {
    let set = futimens(file, &Timestamps { last_access: time, last_modification: time });
    LACKS.tolerate(Lack::Times, place, set).map(drop)
}

/// Writes a small file, with what the umask leaves of `mode`. If anything has that name, it is left
/// alone and the error is `AlreadyExists`. After any other error, the name is free.
pub(crate) fn write_new(name: &Path, mode: u32, bytes: &[u8]) -> io::Result<()> {
    // This is only for the right error in a folder that cannot be written. The move decides.
    if name.symlink_metadata().is_ok() {
        return Err(io::ErrorKind::AlreadyExists.into());
    }
    let mut staged = Staged::with_mode(name, mode)?;
    staged.write_all(bytes)?;
    staged.sync()?;
    move_to_free_name(CWD, staged.path(), name, name, &LACKS)?;
    let path = staged.path().to_owned();
    drop(staged);
    remove_closed(|| fs::remove_file(&path), &path, &LACKS);
    sync_name_or_warn(name).inspect_err(|_| drop(fs::remove_file(name)))
}

impl Write for Staged {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file().write_at(bytes, self.len).inspect(|len| self.len += *len as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Makes a folder and those above it. A file is not safe on disk until their names are.
pub(crate) fn make_folders(path: &Path) -> io::Result<()> {
    make_folders_with(path, 0o777)
}

#[cfg(feature = "cli")]
pub(crate) fn make_private_folders(path: &Path) -> io::Result<()> {
    make_folders_with(path, 0o700)
}

fn make_folders_with(path: &Path, mode: u32) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    make_folders_with(parent, mode)?;
    std::os::unix::fs::DirBuilderExt::mode(fs::DirBuilder::new().recursive(true), mode)
        .create(path)?;
    // A later run would take a folder that it finds for one that is on disk.
    sync_name(path).inspect_err(|_| drop(fs::remove_dir(path)))
}

/// Waits until the entry for `name` is on disk, if its folder can be opened and synced.
pub(crate) fn sync_name(name: &Path) -> io::Result<()> {
    match sync_name_strictly(name) {
        Err(error) if Lack::FolderSync.explains(&error) => Ok(()),
        synced => synced,
    }
}

fn sync_name_or_warn(name: &Path) -> io::Result<()> {
    LACKS.tolerate(Lack::FolderSync, folder_of(name), sync_name_strictly(name)).map(drop)
}

/// As `sync_name`, but a folder that cannot be synced is an error.
pub(crate) fn sync_name_strictly(name: &Path) -> io::Result<()> {
    File::open(folder_of(name))?.sync_all()
}

pub(crate) fn folder_of(name: &Path) -> &Path {
    name.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The absolute path with no links in it, of something that need not exist yet.
pub(crate) fn real_path(path: &Path) -> PathBuf {
    let mut real = PathBuf::new();
    for part in std::path::absolute(Path::new(".").join(path)).unwrap_or_default().components() {
        if part == std::path::Component::ParentDir {
            real.pop();
        } else {
            real.push(part);
            real = real.canonicalize().unwrap_or(real);
        }
    }
    real
}
