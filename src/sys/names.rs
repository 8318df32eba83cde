//! Ways to open and to name files that only Linux has.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, RenameFlags, chmod, fstat, linkat, openat, renameat_with,
};
use rustix::io::{Errno, Result};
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

/// Sets the mode of a pipe, a socket or a device without opening it, and never through a link.
pub(crate) fn set_mode_of_entry(folder: impl AsFd, name: &OsStr, mode: u32) -> Result<()> {
    let entry = open_only_to_name(folder, name, OFlags::NOFOLLOW | OFlags::CLOEXEC)?;
    match FileType::from_raw_mode(fstat(&entry)?.st_mode) {
        FileType::Symlink => Err(Errno::LOOP),
        _ => chmod(path_of(&entry), mode.into()),
    }
}
