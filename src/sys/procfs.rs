//! What only `/proc` tells.

use std::fs;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// A path to the program of a process, even if its file has been replaced since it started.
pub(crate) fn program_of(pid: u32) -> String {
    format!("/proc/{pid}/exe")
}

/// The permission bits that the umask allows. Only `/proc` tells it without changing it.
pub(crate) fn allowed_by_umask() -> u32 {
    static UMASK: std::sync::LazyLock<Option<u32>> =
        std::sync::LazyLock::new(|| u32::from_str_radix(&own_status("Umask:")?, 8).ok());
    0o777 & !UMASK.unwrap_or(0o077)
}

/// Whether this process ignores the signal of this number.
pub(crate) fn is_ignored(signal: i32) -> bool {
    let ignored = own_status("SigIgn:").and_then(|mask| u128::from_str_radix(&mask, 16).ok());
    ignored.is_some_and(|mask| mask & (1 << (signal - 1)) != 0)
}

fn own_status(field: &str) -> Option<String> {
    let status = fs::read("/proc/self/status").ok()?;
    String::from_utf8_lossy(&status)
        .lines()
        .find_map(|line| Some(line.strip_prefix(field)?.trim().to_owned()))
}

/// Bytes that change each time that the machine starts.
pub(crate) fn boot_id() -> Option<Vec<u8>> {
    fs::read("/proc/sys/kernel/random/boot_id").ok()
}

/// A path to what `handle` has open, for calls that take no descriptor.
pub(crate) fn path_of(handle: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", handle.as_raw_fd()).into()
}

/// What the descriptors of the process `pid` lead to.
pub(crate) fn opened_by(pid: u32) -> Vec<PathBuf> {
    list(format!("/proc/{pid}/fd").into()).filter_map(|link| link.read_link().ok()).collect()
}

/// The files that any process which we may look at has open for writing.
pub(crate) fn held_for_writing() -> Vec<PathBuf> {
    // A descriptor's link has the write bit if it was opened for writing.
    let is_writable =
        |link: &PathBuf| link.symlink_metadata().is_ok_and(|link| link.mode() & 0o200 != 0);
    let descriptors = list("/proc".into()).flat_map(|process| list(process.join("fd")));
    descriptors.filter(is_writable).filter_map(|link| link.read_link().ok()).collect()
}

fn list(folder: PathBuf) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The number of the descriptor that `path` names, if that is one of this process.
pub(crate) fn own_descriptor(path: &Path) -> Option<RawFd> {
    let ours = Path::new("/proc/self").canonicalize().unwrap_or("/proc/self".into());
    descriptor_entry(path)
        .filter(|entry| entry.starts_with(ours))?
        .file_name()?
        .to_str()?
        .parse()
        .ok()
}

/// Whether `path` names a descriptor, as `/dev/stdin` and `<(cmd)` do.
pub(crate) fn is_descriptor(path: &Path) -> bool {
    descriptor_entry(path).is_some()
}

/// The entry `/proc/PID/fd/N` that `path` is, or that it leads to from `/dev`.
fn descriptor_entry(path: &Path) -> Option<PathBuf> {
    let resolve = |path: &Path| {
        Some(Path::new(".").join(path.parent()?).canonicalize().ok()?.join(path.file_name()?))
    };
    let mut entry = resolve(path)?;
    if entry.parent()? == "/dev" {
        entry = resolve(&Path::new("/dev").join(entry.read_link().ok()?))?;
    }
    (entry.starts_with("/proc") && entry.parent()?.ends_with("fd")).then_some(entry)
}
