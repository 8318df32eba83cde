//! Real mounts, which only root can make.

use std::path::PathBuf;
use std::process::Command;

use crate::common::{Process, Site};
use crate::{is_root, shell};

/// Unmounts when dropped.
pub struct Mount(PathBuf);

impl Mount {
    /// Makes the folder `at`, and runs a script that mounts something there. It is `None`, and the
    /// test has nothing to work on, for anyone but root.
    #[track_caller]
    pub fn new(site: &Site, at: &str, script: &str) -> Option<Self> {
        if !is_root() {
            eprintln!("left out: only root can mount a file system");
            return None;
        }
        std::fs::create_dir_all(site.path(at)).unwrap();
        let mount = Self(site.path(at));
        Process::spawn(&mut shell(site, script)).exits(0);
        Some(mount)
    }

    pub fn tmpfs(site: &Site, at: &str, size: &str) -> Option<Self> {
        Self::new(site, at, &format!("mount -t tmpfs -o size={size} none {at}"))
    }

    /// It lists every name in lower case.
    pub fn ntfs(site: &Site) -> Option<Self> {
        let make = "truncate -s 32M image; mkntfs -F -f -q image";
        Self::new(site, "out", &format!("{make}; lowntfs-3g -o ignore_case image out"))
    }

    /// It lists names as they were given, and has no modes or links.
    pub fn exfat(site: &Site) -> Option<Self> {
        let make = "truncate -s 32M image; mkfs.exfat image; device=$(losetup -f --show image)";
        Self::new(site, "out", &format!("{make}; mount.exfat-fuse $device out; losetup -d $device"))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}
