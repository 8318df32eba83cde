//! Real mounts, which only root can make.

use std::path::PathBuf;
use std::process::Command;

use crate::common::{Process, Site, needs};
use crate::shell;

/// Unmounts when dropped.
pub struct Mount(PathBuf);

impl Mount {
    /// Makes the folder `at`, and runs a script that mounts something there. The caller says what
    /// the script needs, beyond the right to mount.
    #[track_caller]
    fn new(site: &Site, at: &str, script: &str) -> Self {
        needs::mounts();
        std::fs::create_dir_all(site.path(at)).unwrap();
        let mount = Self(site.path(at));
        Process::spawn(&mut shell(site, script)).exits(0);
        mount
    }

    pub fn tmpfs(site: &Site, at: &str, size: &str) -> Self {
        Self::new(site, at, &format!("mount -t tmpfs -o size={size} none {at}"))
    }

    /// `script` mounts an image of this `kind`, such as `ext4`, through a loop device.
    #[track_caller]
    pub fn image(site: &Site, at: &str, kind: &str, script: &str) -> Self {
        needs::loop_devices();
        needs::programs(&format!("mkfs.{kind}"));
        let make = format!("truncate -s 8M image; mkfs.{kind} -q image; mkdir at");
        needs::script(
            &format!("{kind} in the kernel"),
            &format!("{make}; mount -o loop image at; umount at"),
        );
        Self::new(site, at, script)
    }

    /// Shows the folder `real` through `folding.py`, whose last arguments are `words`.
    pub fn folding(site: &Site, at: &str, words: &str) -> Self {
        needs::fuse();
        needs::programs("/usr/bin/python3");
        needs::script("python3-fusepy", "/usr/bin/python3 -c 'import fusepy'");
        site.write("folding.py", include_str!("folding.py"));
        let script = format!("mkdir -p real; /usr/bin/python3 folding.py real {at} {words}");
        Self::new(site, at, &script)
    }

    /// It lists every name in lower case.
    pub fn ntfs(site: &Site) -> Self {
        needs::fuse();
        needs::programs("mkntfs lowntfs-3g");
        let make = "truncate -s 32M image; mkntfs -F -f -q image";
        Self::new(site, "out", &format!("{make}; lowntfs-3g -o ignore_case image out"))
    }

    /// It lists names as they were given, and has no modes or links.
    pub fn exfat(site: &Site, size: &str) -> Self {
        needs::fuse();
        needs::loop_devices();
        needs::programs("mkfs.exfat mount.exfat-fuse");
        let make = format!("truncate -s {size} image; mkfs.exfat image");
        Self::new(site, "out", &format!("{make}; mount -t exfat-fuse -o loop image out"))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}
