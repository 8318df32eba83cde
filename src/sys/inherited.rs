//! The descriptors that this process was started with.
//!
//! Rust puts `/dev/null` in the place of a closed standard stream before `main` runs. Closed input would
//! then pass for empty, and closed output for written, so an earlier hook notes which were closed.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

const NAMES: [&str; 2] = ["standard input", "standard output"];
static WAS_CLOSED: [AtomicBool; 2] = [const { AtomicBool::new(false) }; 2];

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = note_closed;

extern "C" fn note_closed() {
    for (descriptor, was_closed) in (0..).zip(&WAS_CLOSED) {
        // SAFETY: this call only reads a descriptor's flags, and fails for one that is not open.
        was_closed.store(unsafe { libc::fcntl(descriptor, libc::F_GETFD) } < 0, Ordering::Relaxed);
    }
}

/// A copy of a descriptor that this process was started with.
pub(crate) fn inherited(descriptor: RawFd) -> io::Result<OwnedFd> {
    let index = descriptor as usize;
    if WAS_CLOSED.get(index).is_some_and(|it| it.load(Ordering::Relaxed)) {
        return Err(io::Error::other(format!("{} is closed", NAMES[index])));
    }
    // SAFETY: this call takes an integer, and closes nothing.
    match unsafe { libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, 0) } {
        ..0 => Err(io::Error::last_os_error()),
        // SAFETY: the copy is new, so nothing else owns it.
        copy => Ok(unsafe { OwnedFd::from_raw_fd(copy) }),
    }
}

pub(crate) fn standard_input() -> io::Result<OwnedFd> {
    inherited(libc::STDIN_FILENO)
}

pub(crate) fn standard_output() -> io::Result<OwnedFd> {
    inherited(libc::STDOUT_FILENO)
}
