//! Where disks are mounted, and where they should be.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
use rustix::io::Errno;

pub(crate) const DISK_TABLE: &str = "/etc/fstab";

/// Whether a disk is mounted at `path`, if that can be told. Linux tells it from version 5.8 on.
pub(crate) fn is_mount_point(folder: impl AsFd, path: &Path) -> Option<bool> {
    let flag = StatxAttributes::MOUNT_ROOT;
    match statx(folder, path, AtFlags::empty(), StatxFlags::empty()) {
        Ok(it) => it.stx_attributes_mask.contains(flag).then(|| it.stx_attributes.contains(flag)),
        Err(error) => (error == Errno::NOENT).then_some(false),
    }
}

/// The mount points that the system's table lists. Nothing else tells of a disk that was never mounted.
#[derive(Default)]
pub(crate) struct ListedDisks(Vec<PathBuf>);

impl ListedDisks {
    pub fn read() -> Self {
        let table = std::fs::read(DISK_TABLE).unwrap_or_default();
        let table = String::from_utf8_lossy(&table);
        let lines = table.lines().filter(|line| !line.trim_start().starts_with('#'));
        let points = lines.filter_map(|line| line.split_whitespace().nth(1));
        let points = points.map(|point| PathBuf::from(point.replace(r"\040", " ")));
        Self(points.filter(|point| point.file_name().is_some()).collect())
    }

    /// The first listed mount point that is `wanted` and has no disk. No other mount point is touched, since
    /// that of a dead server would hang.
    pub fn missing(&self, wanted: impl Fn(&Path) -> bool) -> Option<&Path> {
        let mut points = self.0.iter().map(PathBuf::as_path);
        points.find(|point| wanted(point) && is_mount_point(CWD, point) == Some(false))
    }
}
