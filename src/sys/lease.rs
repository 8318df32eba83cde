//! Leases, by which Linux tells whether any program has a file open for writing.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};

use libc::c_int;

use super::checked;

/// libc lacks this name.
const F_SETSIG: c_int = 10;

fn fcntl(descriptor: RawFd, command: c_int, argument: c_int) -> io::Result<c_int> {
    // SAFETY: every command that this file gives takes an integer, and none closes a descriptor.
    checked(unsafe { libc::fcntl(descriptor, command, argument) })
}

/// Linux grants a read lease only on a file that no one has open for writing. A program that then
/// opens it to write breaks the lease, and waits until this is dropped.
pub(crate) struct Lease<'a>(&'a File);

impl<'a> Lease<'a> {
    pub fn take(file: &'a File) -> io::Result<Self> {
        // The usual signal for a broken lease would end this process. SIGURG is ignored.
        fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG)?;
        fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK).map(|_| Self(file))
    }

    pub fn is_unbroken(&self) -> bool {
        fcntl(self.0.as_raw_fd(), libc::F_GETLEASE, 0).is_ok_and(|held| held == libc::F_RDLCK)
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let _ = fcntl(self.0.as_raw_fd(), libc::F_SETLEASE, libc::F_UNLCK);
    }
}
