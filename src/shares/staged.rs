//! A file that takes its name only once it is whole and on disk.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use tempfile::NamedTempFile;

/// Until it is committed it is private, and dropping it removes it.
pub(super) struct Staged(NamedTempFile);

impl Staged {
    pub fn beside(name: &Path) -> io::Result<Self> {
        // Opening it here keeps the temporary name, which means nothing to users, out of errors.
        let create =
            |path: &Path| File::options().write(true).create_new(true).mode(0o600).open(path);
        tempfile::Builder::new().prefix(".vpec-tmp-").make_in(folder_of(name), create).map(Self)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn file(&self) -> &File {
        self.0.as_file()
    }

    /// Sets the permission bits, and waits until the contents are on disk.
    pub fn seal(&self, mode: u32) -> io::Result<()> {
        // Removable disks often have no permission bits, and the contents matter more.
        let _ = self.file().set_permissions(Permissions::from_mode(mode));
        self.file().sync_all()
    }

    /// Replaces whatever has that name. A link is replaced too, and never written through.
    pub fn commit(self, name: &Path) -> io::Result<()> {
        self.0.persist(name)?;
        sync_name(name)
    }
}

/// Waits until the entry for `name` in its folder is on disk.
pub(super) fn sync_name(name: &Path) -> io::Result<()> {
    match File::open(folder_of(name)).and_then(|folder| folder.sync_all()) {
        // Some folders can be written but not opened, and some file systems cannot sync one.
        Err(error) if is_unsupported(&error) => Ok(()),
        synced => synced,
    }
}

impl io::Write for Staged {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn is_unsupported(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported)
}

pub(super) fn folder_of(name: &Path) -> &Path {
    name.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
