//! The folder that a transfer writes in.

use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Access, AtFlags, accessat, fsync};

use super::SinkError;
use crate::files::folder::Folder;
use crate::text::escape_path;

/// Opens a sender's `own` folder in `out`, and makes both if need be.
pub(super) fn open_root(out: &Path, own: &Path) -> Result<Arc<Folder>, SinkError> {
    let open = || {
        let root = open_within(out, own)?;
        accessat(&root.dir, ".", Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS)?;
        Ok(root)
    };
    let path: PathBuf = out.join(own).components().collect();
    open().map_err(|source| SinkError::Io {
        place: format!("to the folder {}", escape_path(path)),
        source,
    })
}

/// Below `out` it follows no link, since another sender may have put one there.
fn open_within(out: &Path, own: &Path) -> io::Result<Arc<Folder>> {
    let mut names = own.components().filter(|name| *name != Component::CurDir);
    if !names.clone().all(|name| matches!(name, Component::Normal(_))) {
        return open_made(&out.join(own));
    }
    names.try_fold(open_made(out)?, |folder, name| {
        match folder.dir.create_dir(name) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            made => made.and_then(|()| Ok(fsync(&folder.dir)?))?,
        }
        match folder.dir.symlink_metadata(name)?.is_symlink() {
            true => Err(io::Error::other("a sender's folder must not be, or be within, a link")),
            false => folder.enter(name.as_os_str()),
        }
    })
}

fn open_made(path: &Path) -> io::Result<Arc<Folder>> {
    let path: PathBuf = path.components().collect();
    make_synced(&path).and_then(|()| Folder::open(&path))
}

/// Makes a folder and those above it. A file is not safe on disk until their names are.
fn make_synced(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
    make_synced(parent)?;
    std::fs::create_dir_all(path)?;
    std::fs::File::open(Path::new(".").join(parent))?.sync_all()
}
