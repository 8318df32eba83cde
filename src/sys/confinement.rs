//! Opens and makes the folders that a transfer's user names. A confined process reaches none outside one folder,
//! whatever links lie on the way, and however they change meanwhile.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use cap_std::ambient_authority;
use cap_std::fs::Dir;

use super::{Lack, folder_of, make_folders};

/// The folder that this process is confined to, and its real path.
static ONLY: OnceLock<(Dir, PathBuf)> = OnceLock::new();

/// Makes `folder` the working folder, and confines the process to it for good.
#[cfg(feature = "cli")]
pub(crate) fn confine(folder: &Path) -> io::Result<()> {
    std::env::set_current_dir(folder)?;
    let only = (Dir::open_ambient_dir(".", ambient_authority())?, std::env::current_dir()?);
    ONLY.get_or_init(|| only);
    Ok(())
}

pub(crate) fn is_confined() -> bool {
    ONLY.get().is_some()
}

/// A handle that needs no right to list the folder.
pub(crate) fn open_folder(path: &Path) -> io::Result<Dir> {
    match ONLY.get() {
        None => Dir::open_ambient_dir(Path::new(".").join(path), ambient_authority()),
        Some((only, real)) => {
            only.open_dir(Path::new(".").join(path.strip_prefix(real).unwrap_or(path)))
        }
    }
}

/// As `open_folder`. The folder and those above it are made if need be, and their names put on disk.
pub(crate) fn make_folder(path: &Path) -> io::Result<Dir> {
    let path: PathBuf = path.components().collect();
    match (open_folder(&path), path.file_name()) {
        (Err(error), _) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        (Err(_), _) if !is_confined() => make_folders(&path)?,
        (Err(_), Some(name)) => {
            let above = make_folder(folder_of(&path))?;
            above.create_dir_all(name)?;
            let synced = above.open(".").and_then(|it| it.sync_all());
            synced.or_else(|error| Lack::FolderSync.explains(&error).then_some(()).ok_or(error))?;
        }
        (opened, _) => return opened,
    }
    open_folder(&path)
}

/// Whether `path`, or a link on the way, leads out of the folder that this process is confined to.
#[cfg(feature = "cli")]
pub(crate) fn leads_outside(path: &Path) -> bool {
    // cap-std makes this error itself, so it has no number.
    let is_escape = |error: io::Error| {
        error.kind() == io::ErrorKind::PermissionDenied && error.raw_os_error().is_none()
    };
    let within = ONLY.get().and_then(|(_, real)| path.strip_prefix(real).ok()).unwrap_or(path);
    within.ancestors().any(|it| open_folder(it).is_err_and(is_escape))
}
