//! What is Linux's own: getting bytes safely onto whatever disk or pipe is there.

mod descriptors;
mod disk;
mod inherited;
mod lacks;
mod mounts;
mod pipe;
mod replace;
mod room;
#[cfg(feature = "cli")]
pub(crate) mod sockets;
mod staged;
mod syncs;

pub(crate) use descriptors::{
    Admission, Descriptor, descriptors_are_plentiful, descriptors_are_scarce,
};
pub(crate) use disk::{
    Disk, Syncer, forget_cached, is_append_only, set_len, start_writeback, sync_file, sync_stream,
};
pub(crate) use inherited::{inherited, standard_input, standard_output};
pub(crate) use lacks::{Lack, Lacks};
pub(crate) use mounts::{DISK_TABLE, ListedDisks, is_mount_point};
pub(crate) use pipe::Blocking;
pub(crate) use replace::{Placed, remove_closed, replace};
pub(crate) use room::{NoRoom, Room, check_size_is_possible, free_bytes};
pub(crate) use staged::{
    Staged, folder_of, make_folders, real_path, sync_name, sync_name_strictly, write_new,
};
#[cfg(feature = "cli")]
pub(crate) use staged::{make_private_folders, set_mode, set_modified};
pub(crate) use syncs::{Syncs, WholeDisk, Writing};

/// Those that this process may use.
pub(crate) fn cores() -> usize {
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// The permission bits that the umask allows. Only `/proc` tells it without changing it.
pub(crate) fn allowed_by_umask() -> u32 {
    static UMASK: std::sync::LazyLock<Option<u32>> = std::sync::LazyLock::new(|| {
        let status = std::fs::read("/proc/self/status").ok()?;
        let status = String::from_utf8_lossy(&status);
        let digits = status.lines().find_map(|line| line.strip_prefix("Umask:"))?;
        u32::from_str_radix(digits.trim(), 8).ok()
    });
    0o777 & !UMASK.unwrap_or(0o077)
}
