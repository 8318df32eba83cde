//! A file that takes its name only once it is whole and on disk.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Timespec, Timestamps, futimens};
use tempfile::NamedTempFile;

use super::{Disk, Lack, Lacks, replace, set_len, sync_file};

/// Staged files are for commands that do one piece of work, so each lack is told once a process.
static LACKS: Lacks = Lacks::new();

/// Dropping it before it is committed removes it.
pub(crate) struct Staged {
    file: NamedTempFile,
    /// What it is called in warnings.
    place: PathBuf,
    len: u64,
}

impl Staged {
    /// Makes it private.
    pub fn beside(name: &Path) -> io::Result<Self> {
        Self::with_mode(name, 0o600)
    }

    /// Makes it with what the umask leaves of `mode`.
    pub fn with_mode(name: &Path, mode: u32) -> io::Result<Self> {
        // Opening it here keeps the temporary name, which means nothing to users, out of errors.
        let create =
            |path: &Path| File::options().write(true).create_new(true).mode(mode).open(path);
        let file =
            tempfile::Builder::new().prefix(".vpec-tmp-").make_in(folder_of(name), create)?;
        Ok(Self { file, place: name.to_owned(), len: 0 })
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
        let set = self.file().set_permissions(Permissions::from_mode(mode));
        LACKS.tolerate(Lack::Modes, &self.place, set).map(drop)
    }

    pub fn set_modified(&self, time: Timespec) -> io::Result<()> {
        let set = futimens(self.file(), &Timestamps { last_access: time, last_modification: time });
        LACKS.tolerate(Lack::Times, &self.place, set).map(drop)
    }

    /// Waits until the contents are on disk.
    pub fn sync(&self) -> io::Result<()> {
        sync_file(self.file(), Disk::of(self.file()), &self.place, &LACKS)
    }

    /// Replaces whatever has that name, once this is synced. A link is never written through.
    pub fn commit(self, name: &Path) -> io::Result<()> {
        let is_taken = || name.symlink_metadata().is_ok();
        let (mut path, was_taken) = (self.file.into_temp_path(), is_taken());
        let replaced = replace(CWD, (&path, name), name, &LACKS);
        path.disable_cleanup(replaced.is_ok() || was_taken && !is_taken());
        replaced?;
        LACKS.tolerate(Lack::FolderSync, folder_of(name), sync_folder_of(name)).map(drop)
    }
}

impl io::Write for Staged {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file().write_at(bytes, self.len).inspect(|len| self.len += *len as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Makes a folder and those above it. A file is not safe on disk until their names are.
pub(crate) fn make_folders(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    make_folders(parent)?;
    fs::create_dir_all(path)?;
    // A later run would take a folder that it finds for one that is on disk.
    sync_name(path).inspect_err(|_| drop(fs::remove_dir(path)))
}

/// Waits until the entry for `name` is on disk, if its folder can be opened and synced.
pub(crate) fn sync_name(name: &Path) -> io::Result<()> {
    match sync_folder_of(name) {
        Err(error) if Lack::FolderSync.explains(&error) => Ok(()),
        synced => synced,
    }
}

fn sync_folder_of(name: &Path) -> io::Result<()> {
    File::open(folder_of(name))?.sync_all()
}

pub(crate) fn folder_of(name: &Path) -> &Path {
    name.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
