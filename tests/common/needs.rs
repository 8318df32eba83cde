//! What a test may need of the machine, beyond `sh`, `bash` and coreutils.
//!
//! Each function returns only if the machine has it. Otherwise the test ends there and is counted
//! as ignored, or fails if `CI` is `true`. Privileges are tried out, since root may lack them too.

use std::env;
use std::path::Path;
use std::process::Command;

use rustix::fs::{Access, XattrFlags, access, setxattr};
use tempfile::{NamedTempFile, TempDir};

use super::harness::lacks;
use super::is_root;

/// `what` completes the sentence "This test needs".
pub fn that(is_there: bool, what: &str) {
    if !is_there {
        lacks(what);
    }
}

/// `script` must succeed, in an empty folder. If it fails, the reason quotes its last complaint.
pub fn script(what: &str, script: &str) {
    let folder = TempDir::new().unwrap();
    let output = Command::new("sh").args(["-ec", script]).current_dir(&folder).output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    // An indented line only adds advice to the one before it.
    let last = complaints.lines().rfind(|line| line.starts_with(|it: char| !it.is_whitespace()));
    let reason = last.map_or(what.to_owned(), |line| format!("{what}: {}", line.trim_end()));
    that(output.status.success(), &reason);
}

/// Each of these words is a program in `PATH`, or the full path of one.
pub fn programs(names: &str) {
    let folders = env::var_os("PATH").unwrap_or_default();
    let is_there = |name: &&str| {
        env::split_paths(&folders).any(|folder| access(folder.join(name), Access::EXEC_OK).is_ok())
    };
    let missing: Vec<&str> = names.split_whitespace().filter(|name| !is_there(name)).collect();
    that(missing.is_empty(), &missing.join(", "));
}

pub fn file(path: &str) {
    that(Path::new(path).exists(), path);
}

/// Root, who can give files to another user and can become that user.
pub fn root() {
    that(is_root(), "root");
    programs("setpriv");
    script(
        "the right to act as another user",
        "touch file; chown 65534:65534 file; setpriv --reuid 65534 --regid 65534 --clear-groups true",
    );
}

/// The right to mount where all processes see it, which root in a container lacks.
pub fn mounts() {
    that(is_root(), "root");
    programs("mount umount");
    script("the right to mount", "mkdir at; mount -t tmpfs none at; umount at");
}

/// The right to mount under `unshare -rm`, which many systems give to every user.
pub fn private_mounts() {
    programs("unshare mount");
    script(
        "the right to mount in a user namespace",
        "mkdir at; unshare -rm mount -t tmpfs none at",
    );
}

pub fn network_namespaces() {
    that(is_root(), "root");
    programs("ip unshare");
    script("the right to make networks", "unshare -n ip link add one type veth peer name other");
}

pub fn loop_devices() {
    mounts();
    programs("losetup");
    script("a loop device", "truncate -s 1M image; at=$(losetup -f --show image); losetup -d $at");
}

pub fn fuse() {
    mounts();
    script("/dev/fuse", "test -c /dev/fuse; true <>/dev/fuse");
}

/// Extended attributes, on the file system that holds the sites.
pub fn xattrs() {
    let file = NamedTempFile::new().unwrap();
    let is_set = setxattr(file.path(), "user.probe", b"x", XattrFlags::empty()).is_ok();
    that(is_set, "extended attributes in the temporary folder");
}
