//! What is read once, to its end: standard input, a pipe, a socket, or a command's output.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::sys::{inherited, is_interrupted, notice_interrupts, tie_to_us};
use crate::sync::Lock;

/// How often a command that has closed its output is asked whether it has exited.
const EXIT_POLL: Duration = Duration::from_millis(5);

#[derive(Debug)]
pub(crate) struct Pipe {
    input: OwnedFd,
    command: Option<Mutex<Child>>,
}

impl<T: Into<OwnedFd>> From<T> for Pipe {
    fn from(input: T) -> Self {
        Self { input: input.into(), command: None }
    }
}

impl AsFd for Pipe {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.input.as_fd()
    }
}

impl Pipe {
    pub fn stdin() -> io::Result<Self> {
        io::stdin().as_fd().try_clone_to_owned().map(Self::from)
    }

    /// The output of `sh -c script`. Call it on the main thread, whose end also ends the command,
    /// and before any other thread is started.
    pub fn from_command(script: &OsStr) -> io::Result<Self> {
        notice_interrupts()?;
        let mut shell = Command::new("sh");
        let mut child = tie_to_us(shell.arg("-c").arg(script).stdout(Stdio::piped())).spawn()?;
        let input = child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?.into();
        Ok(Self { input, command: Some(Mutex::new(child)) })
    }

    /// Opens `path` if it is a named pipe, or names a descriptor as `/dev/stdin` and `<(cmd)` do.
    pub fn named(path: &Path) -> io::Result<Option<Self>> {
        let descriptor = descriptor_entry(path);
        let ours = Path::new("/proc/self").canonicalize().unwrap_or("/proc/self".into());
        // Opening ours again would fail for a socket, and for a pipe that another user made.
        let own = descriptor.as_ref().filter(|entry| entry.starts_with(ours));
        if let Some(number) = own.and_then(|entry| entry.file_name()?.to_str()?.parse().ok()) {
            return inherited(number).map(|input| Some(input.into()));
        }
        if descriptor.is_none() && !path.symlink_metadata()?.file_type().is_fifo() {
            return Ok(None);
        }
        // This does not wait for a writer. `wait` does, and can be given up.
        let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        Ok(Some(opened.into()))
    }

    /// Waits for bytes or for the end. It fails with `AGAIN` once `limit` has passed.
    pub(super) fn wait(&self, limit: Option<Duration>) -> Result<(), Errno> {
        let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
        match poll(&mut [PollFd::new(&self.input, PollFlags::IN)], limit.as_ref())? {
            0 => Err(Errno::AGAIN),
            _ => Ok(()),
        }
    }

    /// After the last byte: whether the stream is whole. `None`, after a short wait, means that its
    /// command is still running.
    pub(super) fn verdict(&self) -> Option<io::Result<()>> {
        let status = match self.command.as_ref().map(|command| command.locked().try_wait()) {
            None => None,
            Some(Ok(Some(status))) => Some(status),
            Some(Err(error)) => return Some(Err(error)),
            Some(Ok(None)) => {
                std::thread::sleep(EXIT_POLL);
                return None;
            }
        };
        Some(match status.filter(|status| !status.success()) {
            _ if is_interrupted() => Err(io::Error::other("interrupted")),
            Some(status) => Err(io::Error::other(format!("the command failed ({status})"))),
            None => Ok(()),
        })
    }
}

/// Only a whole stream ends without an error.
impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.wait(None).and_then(|()| rustix::io::read(&self.input, &mut *buffer)) {
                Ok(0) if !buffer.is_empty() => break,
                Err(Errno::AGAIN | Errno::INTR) => {}
                read => return Ok(read?),
            }
        }
        loop {
            if let Some(verdict) = self.verdict() {
                return verdict.map(|()| 0);
            }
        }
    }
}

/// The entry `/proc/PID/fd/N` that `path` is, or that it leads to from `/dev`.
fn descriptor_entry(path: &Path) -> Option<PathBuf> {
    let resolve = |path: &Path| {
        Some(Path::new(".").join(path.parent()?).canonicalize().ok()?.join(path.file_name()?))
    };
    let mut entry = resolve(path)?;
    if entry.parent()? == "/dev" {
        entry = resolve(&Path::new("/dev").join(entry.read_link().ok()?))?;
    }
    (entry.starts_with("/proc") && entry.parent()?.ends_with("fd")).then_some(entry)
}
