//! Tells a stream that Ctrl-C has cut short from one that has ended, and starts commands that heed signals.

#![allow(unsafe_code)]

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use libc::c_int;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Signal, getpgrp, set_parent_process_death_signal, setpgid};

use super::checked;

/// A signalfd that is readable for as long as SIGINT or SIGTERM is pending.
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

/// Call it once SIGINT and SIGTERM have handlers. A signal that came earlier has waited for them.
pub(crate) fn release_interrupts() {
    let _ = HAS_HANDLERS.set(());
}

/// Whether SIGINT or SIGTERM has been sent to this process, or is being sent to its group.
pub(crate) fn is_interrupted() -> bool {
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
