//! Notices that the output folder's disk is not mounted. Files would otherwise land on the disk
//! beneath, fill it, and be hidden when the right one is back.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::CWD;

use crate::sync::Lock;
use crate::sys::{DISK_TABLE, ListedDisks, is_mount_point, real_path};
use crate::text::escape_path;

/// For each output folder, the mount point that it was last under.
static MOUNT_POINTS: Mutex<BTreeMap<PathBuf, PathBuf>> = Mutex::new(BTreeMap::new());

pub(super) fn remember(out: &Path) {
    let Ok(real) = out.canonicalize() else { return };
    if let Some(point) = real.ancestors().find(|above| is_mount_point(CWD, above) == Some(true)) {
        MOUNT_POINTS.locked().insert(out.to_owned(), point.to_owned());
    }
}

pub(super) fn check_still_mounted(out: &Path) -> io::Result<()> {
    let point = MOUNT_POINTS.locked().get(out).cloned();
    match point.filter(|point| is_mount_point(CWD, point) == Some(false)) {
        None => Ok(()),
        Some(point) => Err(io::Error::other(format!(
            "its disk is no longer mounted at {}; mount it again, or restart the receiver",
            escape_path(point)
        ))),
    }
}

pub(super) fn check_mounted_as_listed(out: &Path) -> io::Result<()> {
    let out = real_path(out);
    ListedDisks::read().missing(|point| out.starts_with(point)).map_or(Ok(()), |point| {
        Err(io::Error::other(format!(
            "{DISK_TABLE} has a disk for {}, which is not mounted; mount it",
            escape_path(point)
        )))
    })
}
