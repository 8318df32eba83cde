//! Proof that no program has a file open for writing.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{fstat, fstatfs, major};

use super::sys::Lease;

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

#[derive(Debug, thiserror::Error)]
pub(crate) enum NotClosed {
    #[error("a program has it open for writing")]
    Open,
    #[error(
        "it is another user's, so vpec cannot prove that no program is writing it; run vpec as \
         its owner, or with CAP_LEASE"
    )]
    NotOurs,
    #[error(
        "it is on a network or FUSE mount, so vpec cannot prove that no program is writing it; \
         run vpec where the disk is"
    )]
    Remote,
    #[error("vpec cannot take a lease, to prove that no program is writing it: {0}")]
    Unknown(io::Error),
}

/// The proof holds for as long as the lease is unbroken. `file` must be open only for reading.
pub(super) fn prove_closed(file: &File) -> Result<Lease<'_>, NotClosed> {
    check_local(file)?;
    Lease::take(file).map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => NotClosed::Open,
        ErrorKind::PermissionDenied => NotClosed::NotOurs,
        _ => NotClosed::Unknown(error),
    })
}

/// Fails where entries can change without this machine seeing it at once.
pub(super) fn check_local(handle: impl AsFd) -> Result<(), NotClosed> {
    match has_unseen_writers(handle.as_fd()).map_err(NotClosed::Unknown)? {
        true => Err(NotClosed::Remote),
        false => Ok(()),
    }
}

/// A lease knows only of the writers that come through this mount. FUSE has no others if it is on
/// a disk of its own, as with NTFS.
fn has_unseen_writers(file: BorrowedFd<'_>) -> io::Result<bool> {
    Ok(match fstatfs(file)?.f_type as u32 {
        FUSE => major(fstat(file)?.st_dev) == 0,
        other => SHARED_FILE_SYSTEMS.contains(&other),
    })
}
