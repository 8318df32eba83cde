//! Ways to open and to name files that only Linux has.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, linkat, openat, renameat_with};
use rustix::io::Result;
use rustix::path::Arg;

use super::path_of;

/// Fails with `EXIST` if `to` is taken, and with `INVAL` on a disk that cannot rename on that condition.
pub(crate) fn rename_if_free(folder: impl AsFd, from: impl Arg, to: impl Arg) -> Result<()> {
    renameat_with(&folder, from, &folder, to, RenameFlags::NOREPLACE)
}

/// A private file on the disk of `folder`, which has no name until `link_unnamed` gives it one.
pub(crate) fn create_unnamed(folder: impl AsFd) -> Result<File> {
    openat(folder, ".", OFlags::WRONLY | OFlags::TMPFILE | OFlags::CLOEXEC, 0o600.into())
        .map(File::from)
}

pub(crate) fn link_unnamed(file: &File, folder: impl AsFd, name: &OsStr) -> Result<()> {
    linkat(CWD, path_of(file), folder, name, AtFlags::SYMLINK_FOLLOW)
}

/// A handle that needs no right to read, and serves only to name things in the folder `name`.
pub(crate) fn open_only_to_name(above: impl AsFd, name: &OsStr, flags: OFlags) -> Result<OwnedFd> {
    openat(above, name, flags | OFlags::PATH, Mode::empty())
}
