//! Notices that the output folder's disk is not mounted. Files would otherwise land on the disk
//! beneath, fill it, and be hidden when the right one is back.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
use rustix::io::Errno;

use crate::sync::Lock;
use crate::sys::real_path;
use crate::text::escape_path;

const DISK_TABLE: &str = "/etc/fstab";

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

/// A disk that has never been mounted is known only from the system's table.
pub(super) fn check_mounted_as_listed(out: &Path) -> io::Result<()> {
    let (table, out) = (std::fs::read(DISK_TABLE).unwrap_or_default(), real_path(out));
    let table = String::from_utf8_lossy(&table);
    let lines = table.lines().filter(|line| !line.trim_start().starts_with('#'));
    let points = lines.filter_map(|line| line.split_whitespace().nth(1));
    let mut points = points.map(|point| PathBuf::from(point.replace(r"\040", " ")));
    let is_missing = |point: &PathBuf| {
        point.file_name().is_some()
            && out.starts_with(point)
            && is_mount_point(CWD, point) == Some(false)
    };
    points.find(is_missing).map_or(Ok(()), |point| {
        Err(io::Error::other(format!(
            "{DISK_TABLE} has a disk for {}, which is not mounted; mount it",
            escape_path(point)
        )))
    })
}

/// Linux tells this from version 5.8 on.
pub(super) fn is_mount_point(folder: impl AsFd, path: &Path) -> Option<bool> {
    let flag = StatxAttributes::MOUNT_ROOT;
    match statx(folder, path, AtFlags::empty(), StatxFlags::empty()) {
        Ok(it) => it.stx_attributes_mask.contains(flag).then(|| it.stx_attributes.contains(flag)),
        Err(error) => (error == Errno::NOENT).then_some(false),
    }
}
