//! Notices that the output folder's disk has been unmounted. Files would otherwise land on the disk
//! beneath, fill it, and be hidden when the right one is back.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
use rustix::io::Errno;

use crate::sync::Lock;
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

/// Linux tells this from version 5.8 on.
pub(super) fn is_mount_point(folder: impl AsFd, path: &Path) -> Option<bool> {
    let flag = StatxAttributes::MOUNT_ROOT;
    match statx(folder, path, AtFlags::empty(), StatxFlags::empty()) {
        Ok(it) => it.stx_attributes_mask.contains(flag).then(|| it.stx_attributes.contains(flag)),
        Err(error) => (error == Errno::NOENT).then_some(false),
    }
}
