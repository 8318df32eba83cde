//! The calls of Linux that the source needs and that rustix does not wrap.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use libc::c_int;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Signal, getpgrp, set_parent_process_death_signal, setpgid};

/// libc lacks this name.
const F_SETSIG: c_int = 10;

fn checked(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

fn fcntl(descriptor: RawFd, command: c_int, argument: c_int) -> io::Result<c_int> {
    // SAFETY: every command that this file gives takes an integer, and none closes a descriptor.
    checked(unsafe { libc::fcntl(descriptor, command, argument) })
}

/// Linux grants a read lease only on a file that no one has open for writing. A program that then
/// opens it to write breaks the lease, and waits until this is dropped.
pub(super) struct Lease<'a>(&'a File);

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

/// It can be read for as long as SIGINT or SIGTERM is pending.
static PENDING: OnceLock<OwnedFd> = OnceLock::new();
/// Set before a pending signal is let through.
static INTERRUPTED: AtomicBool = AtomicBool::new(false);
static HAS_HANDLERS: OnceLock<()> = OnceLock::new();

fn interrupts() -> libc::sigset_t {
    let mut set = MaybeUninit::uninit();
    // SAFETY: `sigemptyset` fills the set in, and both signals exist.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        libc::sigaddset(set.as_mut_ptr(), libc::SIGINT);
        libc::sigaddset(set.as_mut_ptr(), libc::SIGTERM);
        set.assume_init()
    }
}

fn mask_interrupts(how: c_int) {
    // SAFETY: the set is valid, and the old mask is not asked for.
    unsafe { libc::pthread_sigmask(how, &interrupts(), std::ptr::null_mut()) };
}

/// Makes `is_interrupted` exact. Call it before any other thread is started.
///
/// Ctrl-C ends a pipe's producer too, and the end of the pipe can be read before a signal handler
/// has run. So the signals are blocked, and stay pending until one thread has noted them. That
/// thread then lets them through, once `release_interrupts` has said that they have handlers.
pub(crate) fn notice_interrupts() -> io::Result<()> {
    if PENDING.get().is_some() {
        return Ok(());
    }
    // SAFETY: the set is valid.
    let pending = checked(unsafe { libc::signalfd(-1, &interrupts(), libc::SFD_CLOEXEC) })?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    let pending = PENDING.get_or_init(|| unsafe { OwnedFd::from_raw_fd(pending) });
    mask_interrupts(libc::SIG_BLOCK);
    let note = move || {
        INTERRUPTED.store(is_readable(pending, None), Ordering::SeqCst);
        HAS_HANDLERS.wait();
        mask_interrupts(libc::SIG_UNBLOCK);
        loop {
            std::thread::park();
        }
    };
    std::thread::Builder::new().name("signals".to_owned()).spawn(note).map(drop)
}

/// Call it once SIGINT and SIGTERM have handlers. One that came earlier has waited for them.
pub(crate) fn release_interrupts() {
    let _ = HAS_HANDLERS.set(());
}

/// Whether SIGINT or SIGTERM has been sent to this process, or is being sent to its group.
pub(super) fn is_interrupted() -> bool {
    let Some(pending) = PENDING.get() else { return false };
    // This changes nothing. It waits for the lock that Linux holds while it signals a group.
    let _ = setpgid(None, Some(getpgrp()));
    is_readable(pending, Some(&Timespec::default())) || INTERRUPTED.load(Ordering::SeqCst)
}

fn is_readable(descriptor: &OwnedFd, wait: Option<&Timespec>) -> bool {
    retry_on_intr(|| poll(&mut [PollFd::new(descriptor, PollFlags::IN)], wait)) == Ok(1)
}

/// Lets `command` be interrupted as usual, though this process may have blocked the signals.
pub(crate) fn interruptible(command: &mut Command) -> &mut Command {
    let prepare = || {
        mask_interrupts(libc::SIG_UNBLOCK);
        Ok(())
    };
    // SAFETY: this call is safe after a fork: it takes no lock and allocates nothing.
    unsafe { command.pre_exec(prepare) }
}

/// As `interruptible`, and ends `command` when the thread that starts it ends.
pub(crate) fn tie_to_us(command: &mut Command) -> &mut Command {
    let prepare = || Ok(set_parent_process_death_signal(Some(Signal::TERM))?);
    // SAFETY: as in `interruptible`.
    unsafe { interruptible(command).pre_exec(prepare) }
}
