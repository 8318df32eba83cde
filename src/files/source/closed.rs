//! Proof that no program has a file open for writing.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;

use crate::sys::{Lease, has_unseen_writers};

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

/// Proves that no program has `file` open for writing. The proof holds for as long as the lease is unbroken.
/// `file` must be open only for reading.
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
