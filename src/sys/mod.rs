//! What is Linux's own: getting bytes safely onto whatever disk or pipe is there.

mod descriptors;
mod disk;
mod lacks;
mod pipe;
mod replace;
mod room;
mod staged;
mod syncs;

pub(crate) use descriptors::{
    Admission, Descriptor, descriptors_are_plentiful, descriptors_are_scarce,
};
pub(crate) use disk::{
    Disk, Syncer, forget_cached, is_append_only, set_len, sync_file, sync_stream,
};
pub(crate) use lacks::{Lack, Lacks};
pub(crate) use pipe::Blocking;
pub(crate) use replace::{Placed, remove_closed, replace};
pub(crate) use room::{NoRoom, Room, check_size_is_possible, free_bytes};
pub(crate) use staged::{
    Staged, folder_of, make_folders, sync_name, sync_name_strictly, write_new,
};
pub(crate) use syncs::{Syncs, WholeDisk, Writing};

/// Those that this process may use.
pub(crate) fn cores() -> usize {
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}
