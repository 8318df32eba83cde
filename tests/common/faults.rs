//! Fails a program's file-system calls, or kills it at one. The kernel hands each call to the test
//! through seccomp, which needs no privilege.

#![allow(unsafe_code, reason = "seccomp has no safe interface")]
// Each test crate uses its own part of this.
#![allow(dead_code)]

use std::collections::HashMap;
use std::ffi::{CStr, OsStr};
use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, mpsc};
use std::{io, thread};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, Signal, kill_process};

use crate::common::Process;
use crate::common::harness::lacks;

/// A call that is about to be made.
#[derive(Debug)]
pub struct Call {
    pub thread: String,
    /// Variants share a name: `sync` is `fsync` or `fdatasync`, and `rename` any of three.
    pub name: &'static str,
    /// The first file or folder that it names.
    pub path: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The call is not made, and returns this `errno`.
    Fail(i32),
    /// The program is killed before the call is made.
    Kill,
}

/// Runs `command`, and asks `decide` about each call on anything in `folder`. The call waits for
/// the answer.
pub fn spawn_faulty(
    command: &mut Command,
    folder: &Path,
    mut decide: impl FnMut(&Call) -> Option<Fault> + Send + 'static,
) -> Process {
    let (folder, (hand_over, listener)) = (folder.to_owned(), mpsc::channel());
    thread::spawn(move || {
        let within = |call: &Call| call.path.starts_with(&folder).then(|| decide(call)).flatten();
        if let Ok(listener) = listener.recv() {
            supervise(&listener, within);
        }
    });
    // A filter cannot be taken off, so it goes on a thread that only starts the program.
    let start = || -> io::Result<Process> {
        hand_over.send(trap_calls()?).unwrap();
        Ok(Process::spawn(command))
    };
    let started = thread::scope(|scope| scope.spawn(start).join().unwrap());
    started.unwrap_or_else(|error| lacks(&format!("seccomp's user notifications: {error}")))
}

/// One run of [`with_each_fault`].
#[derive(Default)]
pub struct Trial {
    planned: Option<(Step, Fault)>,
    steps: Arc<Mutex<Vec<Step>>>,
}

/// A thread's name, a call's name, and how many such calls that thread has made before.
type Step = (String, &'static str, usize);

impl Trial {
    /// Runs the program under test, whose calls on anything in `folder` are the ones to fail.
    pub fn spawn(&self, command: &mut Command, folder: &Path) -> Process {
        let (planned, steps) = (self.planned.clone(), self.steps.clone());
        let mut counts = HashMap::new();
        spawn_faulty(command, folder, move |call| {
            let count = counts.entry((call.thread.clone(), call.name)).or_insert(0);
            let step = (call.thread.clone(), call.name, std::mem::replace(count, *count + 1));
            let fault = planned.as_ref().filter(|(at, _)| *at == step).map(|(_, fault)| *fault);
            steps.lock().unwrap().push(step);
            fault
        })
    }

    /// Whether the fault has happened yet.
    pub fn has_struck(&self) -> bool {
        self.planned.as_ref().is_some_and(|(step, _)| self.steps.lock().unwrap().contains(step))
    }
}

/// Calls `run` once with no fault, and then once for each call that the program made, with `fault`
/// at that call. `run` sets everything up afresh, and checks the outcome.
pub fn with_each_fault(fault: Fault, run: impl Fn(&Trial)) {
    let clean = Trial::default();
    run(&clean);
    let steps = clean.steps.lock().unwrap().clone();
    let strikes = |step: &&Step| {
        // A test's output is shown only if it fails, and then the last line names the case.
        println!("{fault:?} at {step:?}");
        let trial = Trial { planned: Some(((*step).clone(), fault)), ..Trial::default() };
        run(&trial);
        trial.has_struck()
    };
    // Timing moves a few calls, such as those of a batch that is synced early.
    let struck = steps.iter().filter(strikes).count();
    assert!(struck * 2 > steps.len(), "only {struck} of {} faults happened", steps.len());
}

/// Which arguments of a call say what it works on.
#[derive(Clone, Copy)]
enum Subject {
    Descriptor,
    /// A folder's descriptor at this position, and then a name.
    Within(usize),
    #[cfg(target_arch = "x86_64")]
    Name,
}

const CALLS: &[(libc::c_long, &str, Subject)] = {
    use Subject::*;
    use libc::*;
    &[
        (SYS_openat, "open", Within(0)),
        (SYS_openat2, "open", Within(0)),
        (SYS_statx, "stat", Within(0)),
        (SYS_newfstatat, "stat", Within(0)),
        (SYS_fstat, "stat", Descriptor),
        (SYS_fstatfs, "statfs", Descriptor),
        (SYS_faccessat, "access", Within(0)),
        (SYS_faccessat2, "access", Within(0)),
        (SYS_getdents64, "list", Descriptor),
        (SYS_readlinkat, "readlink", Within(0)),
        (SYS_read, "read", Descriptor),
        (SYS_pread64, "read", Descriptor),
        (SYS_lseek, "seek", Descriptor),
        (SYS_write, "write", Descriptor),
        (SYS_writev, "write", Descriptor),
        (SYS_pwrite64, "write", Descriptor),
        (SYS_copy_file_range, "copy", Descriptor),
        (SYS_ftruncate, "truncate", Descriptor),
        (SYS_fallocate, "fallocate", Descriptor),
        (SYS_fsync, "sync", Descriptor),
        (SYS_fdatasync, "sync", Descriptor),
        (SYS_syncfs, "syncfs", Descriptor),
        (SYS_flock, "flock", Descriptor),
        (SYS_fcntl, "fcntl", Descriptor),
        (SYS_close, "close", Descriptor),
        (SYS_fchown, "chown", Descriptor),
        (SYS_fchownat, "chown", Within(0)),
        (SYS_fchmod, "chmod", Descriptor),
        (SYS_fchmodat, "chmod", Within(0)),
        (SYS_utimensat, "utime", Within(0)),
        (SYS_fgetxattr, "xattr", Descriptor),
        (SYS_fsetxattr, "xattr", Descriptor),
        (SYS_mkdirat, "mkdir", Within(0)),
        (SYS_symlinkat, "symlink", Within(1)),
        (SYS_renameat2, "rename", Within(0)),
        (SYS_unlinkat, "unlink", Within(0)),
        #[cfg(target_arch = "x86_64")]
        (SYS_fadvise64, "fadvise", Descriptor),
        #[cfg(target_arch = "x86_64")]
        (SYS_renameat, "rename", Within(0)),
        #[cfg(target_arch = "x86_64")]
        (SYS_rename, "rename", Name),
        #[cfg(target_arch = "x86_64")]
        (SYS_open, "open", Name),
        #[cfg(target_arch = "x86_64")]
        (SYS_mkdir, "mkdir", Name),
        #[cfg(target_arch = "x86_64")]
        (SYS_unlink, "unlink", Name),
    ]
};

/// From now on, the `CALLS` of this thread and its children wait for an answer on the result.
fn trap_calls() -> io::Result<OwnedFd> {
    use libc::*;
    let op = |code: u32, k: u32, jf: u8| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = vec![op(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for (number, ..) in CALLS {
        filter.push(op(BPF_JMP | BPF_JEQ, *number as u32, 1));
        filter.push(op(BPF_RET, SECCOMP_RET_USER_NOTIF, 0));
    }
    filter.push(op(BPF_RET, SECCOMP_RET_ALLOW, 0));
    let program = sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // SAFETY: `program` and its filter outlive the call, and the descriptor returned is a new one.
    unsafe {
        assert_eq!(prctl(PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64), 0);
        let flags = SECCOMP_FILTER_FLAG_NEW_LISTENER;
        let listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &raw const program);
        if listener < 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(OwnedFd::from_raw_fd(listener as i32))
    }
}

/// Answers calls until the program has ended.
fn supervise(listener: &OwnedFd, mut decide: impl FnMut(&Call) -> Option<Fault>) {
    loop {
        let mut polled = [PollFd::new(listener, PollFlags::IN)];
        if poll(&mut polled, None).is_err() {
            continue;
        }
        if polled[0].revents().contains(PollFlags::HUP) {
            return;
        }
        // SAFETY: the request is plain numbers, and is of the type that this ioctl fills.
        let request = unsafe {
            let mut request: libc::seccomp_notif = std::mem::zeroed();
            let got =
                libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &mut request);
            (got == 0).then_some(request)
        };
        let Some(request) = request else { continue };
        let (error, flags) = match describe(&request).and_then(|call| decide(&call)) {
            None => (0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32),
            Some(Fault::Fail(errno)) => (-errno, 0),
            Some(Fault::Kill) => {
                let _ = kill_process(Pid::from_raw(request.pid as i32).unwrap(), Signal::KILL);
                continue;
            }
        };
        let mut answer = libc::seccomp_notif_resp { id: request.id, val: 0, error, flags };
        // SAFETY: the answer is of the type that this ioctl reads.
        unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &mut answer) };
    }
}

fn describe(request: &libc::seccomp_notif) -> Option<Call> {
    let (task, args) = (PathBuf::from(format!("/proc/{}", request.pid)), request.data.args);
    let &(_, name, subject) =
        CALLS.iter().find(|call| call.0 == libc::c_long::from(request.data.nr))?;
    let opened = |descriptor: i32| match descriptor {
        libc::AT_FDCWD => task.join("cwd").read_link().ok(),
        _ => task.join(format!("fd/{descriptor}")).read_link().ok(),
    };
    let named = |address: u64| {
        let mut bytes = [0; 512];
        File::open(task.join("mem")).ok()?.read_at(&mut bytes, address).ok()?;
        Some(PathBuf::from(OsStr::from_bytes(CStr::from_bytes_until_nul(&bytes).ok()?.to_bytes())))
    };
    let path = match subject {
        Subject::Descriptor => opened(args[0] as i32)?,
        Subject::Within(at) => {
            opened(args[at] as i32)?.join(named(args[at + 1]).unwrap_or_default())
        }
        #[cfg(target_arch = "x86_64")]
        Subject::Name => opened(libc::AT_FDCWD)?.join(named(args[0])?),
    };
    let thread = fs::read_to_string(task.join("comm")).ok()?.trim_end().to_owned();
    Some(Call { thread, name, path: path.components().collect() })
}
