//! The folder that a transfer writes in.

use std::io;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{Access, AtFlags, accessat, fsync};
use rustix::io::Errno;

use super::place::{open_below, open_named};
use super::{SinkError, mounts};
use crate::files::folder::Folder;
use crate::sys::{Lack, make_folders, sync_name};
use crate::text::escape_path;

/// Makes sure that there is a folder at `out` to write in.
pub(crate) fn prepare(out: &Path) -> Result<(), SinkError> {
    let root = open_root(out, Path::new(""))?;
    // An earlier run may have been killed between making these folders and syncing them.
    let mut made = out.ancestors().filter(|name| name.file_name().is_some());
    made.try_for_each(sync_name).map_err(|error| cannot_write(out, error))?;
    why_unwritable(&root).map_or(Ok(()), |errno| Err(cannot_write(out, errno.into())))
}

/// Opens a sender's `own` folder in `out`, and makes both if need be.
pub(super) fn open_root(out: &Path, own: &Path) -> Result<Folder, SinkError> {
    let opened = open_within(out, own).map_err(|source| cannot_write(&out.join(own), source));
    opened.inspect(|_| mounts::remember(out))
}

/// Why nothing new can be made in `root`. Folders within it may still take files.
pub(super) fn why_unwritable(root: &Folder) -> Option<Errno> {
    let allowed = accessat(&root.dir, ".", Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS);
    allowed.err().filter(|errno| matches!(*errno, Errno::ACCESS | Errno::ROFS))
}

pub(super) fn cannot_write(root: &Path, source: io::Error) -> SinkError {
    let path: PathBuf = root.components().collect();
    SinkError::Io { place: format!("to the folder {}", escape_path(path)), source }
}

/// Below `out` it follows no link, since another sender may have put one there.
fn open_within(out: &Path, own: &Path) -> io::Result<Folder> {
    mounts::check_still_mounted(out)?;
    let mut names = own.components().filter(|name| *name != Component::CurDir);
    if !names.clone().all(|name| matches!(name, Component::Normal(_))) {
        return open_made(&out.join(own));
    }
    names.try_fold(open_made(out)?, |folder, name| {
        let name = name.as_os_str();
        if !folder.has(name) {
            folder
                .dir
                .create_dir(name)
                .or_else(|error| folder.has(name).then_some(()).ok_or(error))?;
        }
        // Every time, since the run that made it may have failed to.
        match fsync(&folder.dir).map_err(io::Error::from) {
            Err(error) if Lack::FolderSync.explains(&error) => {}
            synced => synced?,
        }
        match folder.dir.symlink_metadata(name)?.is_symlink() {
            true => Err(io::Error::other("a sender's folder must not be, or be within, a link")),
            false => open_below(&folder, name),
        }
    })
}

fn open_made(path: &Path) -> io::Result<Folder> {
    let path: PathBuf = path.components().collect();
    make_folders(&path).and_then(|()| open_named(&path))
}
