//! The folder that a transfer writes in.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{Access, AtFlags, accessat, fsync};
use rustix::io::Errno;

use super::opening::{open_below, open_made, open_named};
use super::{SinkError, mounts};
use crate::files::folder::Folder;
use crate::sys::{Lack, folder_of, sync_name};
use crate::text::escape_path;
use crate::wire::sync::Count;

pub(super) struct Root {
    out: PathBuf,
    /// The way from `out` to the root, on which no link is followed.
    within: PathBuf,
    /// What the only entry is to be called.
    pub new_name: Option<OsString>,
    /// Whether a file has `new_name` now.
    pub is_taken: bool,
}

impl Root {
    /// `own` is the sender's folder, and `to` holds only plain names.
    pub fn within(out: &Path, own: &Path, to: &Path) -> Result<Self, SinkError> {
        let is_plain =
            own.components().all(|it| matches!(it, Component::Normal(_) | Component::CurDir));
        let root = match is_plain {
            true => Self::at(out, &own.join(to)),
            false => Self::at(&out.join(own), to),
        };
        let mounted = mounts::check_mounted_as_listed(&out.join(own).join(to));
        mounted.map_err(|error| root.cannot_write(error)).map(|()| root)
    }

    /// As with rsync, `destination` is a folder unless one entry comes and no folder has the name.
    pub fn at_path(
        destination: &Path,
        count: Count,
        makes_parents: bool,
    ) -> Result<Self, SinkError> {
        let refuse = |why: &str| {
            let place = format!("to {}", escape_path(destination));
            Err(SinkError::Io { place, source: io::Error::other(why.to_owned()) })
        };
        let name = destination.file_name().filter(|name| {
            count != Count::Many && destination.as_os_str().as_bytes().ends_with(name.as_bytes())
        });
        let is_taken = match (destination.metadata(), name) {
            (Ok(found), _) if found.is_dir() => return Ok(Self::at(destination, "".as_ref())),
            (Ok(found), Some(_)) if found.is_file() => true,
            (Ok(_), Some(_)) => return refuse("it is a device, a pipe or a socket"),
            (Ok(_), None) => {
                return refuse("it is not a folder, and more than one file is to go there");
            }
            (Err(error), _) if error.kind() != ErrorKind::NotFound => {
                return refuse(&error.to_string());
            }
            (Err(_), _) if !makes_parents && !folder_of(destination).is_dir() => {
                return refuse(
                    "the folder above it does not exist; make that first, or give --mkpath",
                );
            }
            (Err(_), None) if destination.components().as_path().is_symlink() => {
                return refuse("it is a link that leads nowhere");
            }
            (Err(_), None) => return Ok(Self::at(destination, "".as_ref())),
            (Err(_), Some(_)) => false,
        };
        let parent = destination.parent().unwrap_or(destination);
        Ok(Self { new_name: name.map(Into::into), is_taken, ..Self::at(parent, "".as_ref()) })
    }

    fn at(out: &Path, within: &Path) -> Self {
        Self { out: out.to_owned(), within: within.to_owned(), new_name: None, is_taken: false }
    }

    pub fn path(&self) -> PathBuf {
        self.out.join(&self.within)
    }

    /// Opens the folder, and makes it if need be.
    pub fn make(&self) -> Result<Folder, SinkError> {
        let opened = open_within(&self.out, &self.within).map_err(|error| self.cannot_write(error));
        opened.inspect(|_| mounts::remember(&self.out))
    }

    /// Opens the folder if it is there, and changes nothing.
    pub fn find(&self) -> Result<Option<Folder>, SinkError> {
        let below = |folder: Folder, name: Component<'_>| open_below(&folder, name.as_os_str());
        match open_named(&self.out).and_then(|out| self.within.components().try_fold(out, below)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some).map_err(|error| self.cannot_write(error)),
        }
    }

    pub fn cannot_write(&self, source: io::Error) -> SinkError {
        cannot_write(&self.path(), source)
    }
}

/// Where a `path` leads that may start at `root`, even if the root has not been made yet.
pub(crate) fn resolve(root: &Path, path: &[u8]) -> PathBuf {
    let path = Path::new(OsStr::from_bytes(path));
    match (path.strip_prefix(".."), root.parent()) {
        (Ok(rest), Some(parent)) if !root.exists() => parent.join(rest),
        _ => root.join(path),
    }
}

/// Makes sure that there is a folder at `out` to write in.
pub(crate) fn prepare(out: &Path) -> Result<(), SinkError> {
    let root = Root::within(out, "".as_ref(), "".as_ref())?.make()?;
    // An earlier run may have been killed between making these folders and syncing them.
    let mut made = out.ancestors().filter(|name| name.file_name().is_some());
    made.try_for_each(sync_name).map_err(|error| cannot_write(out, error))?;
    why_unwritable(&root).map_or(Ok(()), |errno| Err(cannot_write(out, errno.into())))
}

/// Why nothing new can be made in `root`. Folders within it may still take files.
pub(super) fn why_unwritable(root: &Folder) -> Option<Errno> {
    let allowed = accessat(&root.dir, ".", Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS);
    allowed.err().filter(|errno| matches!(*errno, Errno::ACCESS | Errno::ROFS))
}

pub(super) fn cannot_write(root: &Path, source: io::Error) -> SinkError {
    let is_here = root.as_os_str().is_empty();
    let path: PathBuf = if is_here { ".".into() } else { root.components().collect() };
    SinkError::Io { place: format!("to the folder {}", escape_path(path)), source }
}

/// Opens `own` within `out`, making folders as needed. Below `out` no link is followed, since another sender
/// may have put one there.
fn open_within(out: &Path, own: &Path) -> io::Result<Folder> {
    mounts::check_still_mounted(out)?;
    let mut names = own.components().filter(|name| *name != Component::CurDir);
    names.try_fold(open_made(out)?, |folder, name| {
        let name = name.as_os_str();
        if !folder.has(name) {
            folder
                .dir
                .create_dir(name)
                .or_else(|error| folder.has(name).then_some(()).ok_or(error))?;
        }
        // The name is synced every time, since the run that made the folder may have failed to sync it.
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
