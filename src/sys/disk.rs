//! What kind of disk a file is on, and how to be sure that its bytes have reached it.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, IntoRawFd};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;
use std::sync::LazyLock;

use rustix::fs::{
    Advice, AtFlags, FallocateFlags, StatxAttributes, StatxFlags, fadvise, fallocate, fstat,
    fstatfs, major, statx,
};

use super::{Lack, Lacks};

const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const F2FS: u32 = 0xf2f5_2010;
const ZFS: u32 = 0x2fc1_2fc1;
const OVERLAY: u32 = 0x794c_7630;
const TMPFS: u32 = 0x0102_1994;
/// The file system of pipes that have no name.
const PIPEFS: u32 = 0x5049_5045;
/// NFS, SMB (three numbers), 9P, Ceph, AFS (two), GFS2, OCFS2, Lustre and VirtualBox's folders.
const SHARED_FILE_SYSTEMS: [u32; 12] = [
    0x6969,
    0x517b,
    0xff53_4d42,
    0xfe53_4d42,
    0x0102_1997,
    0x00c3_6400,
    0x5346_414f,
    0x6b41_4653,
    0x0116_1970,
    0x7461_636f,
    0x0bd0_0bd0,
    0x786f_4256,
];
const FUSE: u32 = 0x6573_5546;

/// A file system's type. A file system that does not tell its type is taken for the least able.
#[derive(Clone, Copy)]
pub(crate) struct Disk(u32);

impl Disk {
    pub fn of(handle: impl AsFd) -> Self {
        Self(fstatfs(handle).map_or(0, |found| found.f_type as u32))
    }

    /// Whether the disk has one of Linux's own file systems, which keep modes, inode numbers and the spelling
    /// of names.
    pub fn is_native(self) -> bool {
        [EXT4, XFS, BTRFS, F2FS, ZFS, OVERLAY, TMPFS].contains(&self.0)
    }

    pub fn may_compress(self) -> bool {
        [BTRFS, ZFS].contains(&self.0)
    }

    pub(super) fn is_memory(self) -> bool {
        self.0 == TMPFS
    }

    /// Whether a sync of the whole disk writes everything and reports any failure. FUSE does not pass it on.
    /// Overlayfs, ZFS and kernels before 5.8 lose its errors. Kernels before 5.17 lose a journal's errors,
    /// which ext4 then reports to the next sync.
    pub(super) fn syncs_whole(self) -> bool {
        static KERNEL: LazyLock<Vec<u32>> = LazyLock::new(|| {
            let release = std::fs::read_to_string("/proc/sys/kernel/osrelease");
            release.unwrap_or_default().split('.').map_while(|part| part.parse().ok()).collect()
        });
        match self.0 {
            EXT4 | TMPFS => KERNEL[..] >= [5, 8][..],
            XFS | BTRFS | F2FS => KERNEL[..] >= [5, 17][..],
            _ => false,
        }
    }
}

/// Whether `file` can be written by a way that this machine's leases do not see. A FUSE mount has no such
/// way if it is on a disk of its own, as with NTFS.
pub(crate) fn has_unseen_writers(file: impl AsFd) -> io::Result<bool> {
    Ok(match fstatfs(&file)?.f_type as u32 {
        FUSE => major(fstat(file)?.st_dev) == 0,
        other => SHARED_FILE_SYSTEMS.contains(&other),
    })
}

pub(crate) fn is_unnamed_pipe(pipe: impl AsFd) -> io::Result<bool> {
    Ok(fstatfs(pipe)?.f_type as u32 == PIPEFS)
}

/// Whether `folder` has `chattr +a`, so that a name in it can never be changed or removed.
pub(crate) fn is_append_only(folder: impl AsFd) -> bool {
    statx(folder, "", AtFlags::EMPTY_PATH, StatxFlags::empty())
        .is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::APPEND))
}

/// Waits until what was written to `file` is on disk.
pub(crate) fn sync_file(file: &File, disk: Disk, place: &Path, lacks: &Lacks) -> io::Result<()> {
    lacks.tolerate(Lack::Sync, place, file.sync_all())?;
    if disk.is_native() { Ok(()) } else { close_a_copy(file) }
}

/// As `sync_file`, for output that may also be a pipe or a terminal, where there is nothing to do.
pub(crate) fn sync_stream(stream: &File, place: &Path) -> io::Result<()> {
    let kind = stream.metadata()?.file_type();
    match kind.is_file() || kind.is_block_device() {
        true => sync_file(stream, Disk::of(stream), place, &Lacks::new()),
        false => Ok(()),
    }
}

/// Closes a copy of the descriptor, to hear of errors. Many FUSE mounts ignore a sync, and write, or fail to,
/// only when a descriptor is closed.
#[expect(unsafe_code, reason = "the standard library drops the result of `close`")]
fn close_a_copy(file: &File) -> io::Result<()> {
    let copy = file.try_clone()?.into_raw_fd();
    // SAFETY: nothing else owns the copy, and it is not used again.
    match unsafe { libc::close(copy) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Makes later reads of `file` come from the disk, but for pages that are still to be written.
///
/// When a write to the disk fails, Linux keeps the page, marks it clean, and says so only once. So
/// the cache is no evidence of what is on the disk, and neither is a sync that succeeds.
pub(crate) fn forget_cached(file: &File) -> io::Result<()> {
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

/// Starts to write a file's changed pages. A program that has one mapped must then fault to write to it
/// again, and only that changes the file's times.
#[expect(unsafe_code, reason = "rustix lacks this call")]
pub(crate) fn start_writeback(file: &File) {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the descriptor is open, and the call takes only integers.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) };
}

/// As `File::set_len`. On a disk that lacks the call, a file can still grow.
pub(crate) fn set_len(file: &File, len: u64) -> io::Result<()> {
    file.set_len(len).or_else(|error| {
        let can_write = Lack::Modes.explains(&error) && file.metadata()?.len() < len;
        if can_write { file.write_all_at(&[0], len - 1) } else { Err(error) }
    })
}

/// Makes `range` of `file` read as zeros, and frees its room. The file keeps its length.
pub(crate) fn punch_hole(file: &File, range: std::ops::Range<u64>) -> io::Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(fallocate(file, flags, range.start, range.end - range.start)?)
}
