//! What is Linux's own: getting bytes safely onto whatever disk or pipe is there.

mod descriptors;
mod disk;
mod lacks;
mod pipe;
mod replace;
mod room;
mod staged;

pub(crate) use descriptors::{Admission, Descriptor, descriptors_are_scarce};
pub(crate) use disk::{Disk, Syncer, forget_cached, set_len, sync_file, sync_stream};
pub(crate) use lacks::{Lack, Lacks};
pub(crate) use pipe::Blocking;
pub(crate) use replace::replace;
pub(crate) use room::{NoRoom, Room};
pub(crate) use staged::{
    Staged, folder_of, make_folders, sync_name, sync_name_strictly, write_new,
};
