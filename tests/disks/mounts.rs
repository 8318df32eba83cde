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
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}
