//! Every call that only Linux has, and getting bytes safely onto whatever disk or pipe is there.

mod confinement;
mod descriptors;
mod disk;
mod inherited;
mod interrupts;
mod lacks;
mod lease;
mod manager;
mod mounts;
mod names;
mod network;
mod pipe;
mod procfs;
mod replace;
mod room;
#[cfg(feature = "cli")]
pub(crate) mod sockets;
mod staged;
mod syncs;
#[cfg(feature = "cli")]
pub(crate) mod udp;
mod whole_disk;
mod writeback;
mod xattrs;

#[cfg(feature = "cli")]
pub(crate) use confinement::{confine, leads_outside};
pub(crate) use confinement::{is_confined, make_folder, open_folder};
pub(crate) use descriptors::{
    Admission, Descriptor, descriptors_are_plentiful, descriptors_are_scarce,
};
pub(crate) use disk::{
    Disk, forget_cached, has_unseen_writers, is_append_only, is_unnamed_pipe, punch_hole, set_len,
    start_writeback, sync_file, sync_stream,
};
pub(crate) use inherited::{inherited, standard_input, standard_output};
pub(crate) use interrupts::{
    interruptible, is_interrupted, notice_interrupts, release_interrupts, tie_to_us,
};
pub(crate) use lacks::{Lack, Lacks};
pub(crate) use lease::Lease;
pub(crate) use manager::tell_manager;
pub(crate) use mounts::{DISK_TABLE, ListedDisks, is_mount_point};
pub(crate) use names::{
    create_unnamed, link_unnamed, open_only_to_name, rename_if_free, set_mode_of_entry,
};
pub(crate) use network::{
    abstract_address, bind_to_interface, filtered_replies, is_interface, route_mtu, tcp_counters,
    uplink_of,
};
pub(crate) use pipe::Blocking;
pub(crate) use procfs::{
    allowed_by_umask, boot_id, held_for_writing, is_descriptor, is_ignored, opened_by,
    own_descriptor, path_of, program_of,
};
pub(crate) use replace::{Placed, remove_closed, replace};
pub(crate) use room::{NoRoom, Room, check_size_is_possible, free_bytes};
pub(crate) use staged::{
    Staged, folder_of, make_folders, real_path, sync_name, sync_name_strictly, write_new,
};
#[cfg(feature = "cli")]
pub(crate) use staged::{make_private_folders, set_mode, set_modified};
pub(crate) use syncs::{Syncs, WholeDisk, Writing};
pub(crate) use whole_disk::Syncer;
pub(crate) use writeback::Writeback;
pub(crate) use xattrs::Xattrs;

/// How many cores this process may use.
pub(crate) fn cores() -> usize {
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// The result of a call of libc that gives a negative number for a failure.
fn checked(result: libc::c_int) -> std::io::Result<libc::c_int> {
    if result < 0 { Err(std::io::Error::last_os_error()) } else { Ok(result) }
}
