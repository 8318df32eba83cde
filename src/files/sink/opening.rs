//! Opening one folder, without following a link to it.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use cap_std::fs::{Dir, MetadataExt, Permissions, PermissionsExt};
use rustix::fs::{Mode, OFlags, openat};
use rustix::io::Errno;

use crate::files::folder::Folder;
use crate::sys::{Descriptor, make_folder, open_folder, open_only_to_name};

/// An open folder, which counts against the limit on descriptors.
pub(super) struct Opened {
    folder: Folder,
    _descriptor: Descriptor,
}

impl Opened {
    pub fn new(folder: Folder) -> Arc<Self> {
        Arc::new(Self { folder, _descriptor: Descriptor::hold() })
    }
}

impl Deref for Opened {
    type Target = Folder;

    fn deref(&self) -> &Folder {
        &self.folder
    }
}

/// Gives the owner all rights to a folder. Returns false if the owner had them already, or if the folder is
/// not ours.
pub(super) fn unlock(above: &Folder, name: &OsStr) -> bool {
    let Ok(found) = above.dir.symlink_metadata(name) else { return false };
    let open_to_owner = Permissions::from_mode(found.mode() & 0o7777 | 0o700);
    found.is_dir()
        && found.mode() & 0o700 != 0o700
        && above.dir.set_permissions(name, open_to_owner).is_ok()
}

/// Opens a folder that the user named.
pub(super) fn open_named(path: &Path) -> io::Result<Folder> {
    reopen(&open_folder(path)?, path)
}

/// As `open_named`, and makes the folder and those above it if need be.
pub(super) fn open_made(path: &Path) -> io::Result<Folder> {
    reopen(&make_folder(path)?, path.components().as_path())
}

/// A handle that can also be synced, if the folder may be read.
fn reopen(dir: &Dir, path: &Path) -> io::Result<Folder> {
    Ok(Folder { dir: open_dir(dir, ".".as_ref(), OFlags::empty())?, path: path.to_owned() })
}

pub(super) fn open_below(above: &Folder, name: &OsStr) -> io::Result<Folder> {
    Ok(Folder { dir: open_dir(&above.dir, name, OFlags::NOFOLLOW)?, path: above.path_of(name) })
}

/// A folder that may be written but not read gets a handle that serves only to name things in it.
fn open_dir(above: impl AsFd, name: &OsStr, flags: OFlags) -> io::Result<Dir> {
    let flags = flags | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let opened = match openat(&above, name, flags, Mode::empty()) {
        Err(Errno::ACCESS) => open_only_to_name(&above, name, flags),
        opened => opened,
    };
    Ok(Dir::from_std_file(File::from(opened?)))
}
