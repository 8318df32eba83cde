//! What is read once, to its end: standard input, a pipe, a socket, or a command's output.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::time::Duration;

use cap_std::fs::Metadata;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, fstat};
use rustix::io::Errno;

use crate::files::access::{for_another_group, plain_mode};
use crate::files::xattrs::Holder;
use crate::sync::Lock;
use crate::sys::{
    allowed_by_umask, inherited, is_descriptor, is_interrupted, is_unnamed_pipe, notice_interrupts,
    own_descriptor, standard_input, tie_to_us,
};

/// How often a command that has closed its output is asked whether it has exited.
const EXIT_POLL: Duration = Duration::from_millis(5);
/// The shells that may know `pipefail`. Debian's `sh` does not.
const SHELLS: [&[&str]; 2] = [&["sh"], &["bash", "--posix"]];
const STRICTLY: [&str; 4] = ["-e", "-o", "pipefail", "-c"];

/// Why a stream that is not a command's does not replace what has contents.
pub(crate) const EMPTY_STREAM: &str = "the stream is empty, as it would be if its producer had \
    failed, so what has this name is kept; --from-command can tell a failure from an empty result";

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
        standard_input().map(Self::from)
    }

    /// The output of a shell script, which fails if any part of a pipeline in it does. Call it on the main thread,
    /// whose end also ends the script, and before any other thread is started.
    pub fn from_command(script: &OsStr) -> io::Result<Self> {
        let strict = |words: &[&str]| {
            let mut shell = Command::new(words[0]);
            shell.args(&words[1..]).args(STRICTLY);
            shell
        };
        let works =
            |words: &&[&str]| strict(words).arg(":").output().is_ok_and(|it| it.status.success());
        let lacking =
            || io::Error::other("sh lacks `-o pipefail`, and would hide a failure; install bash");
        let mut shell = strict(SHELLS.into_iter().find(works).ok_or_else(lacking)?);
        if standard_input().is_err() {
            // Reading this write-only handle fails, as reading the closed input would have.
            shell.stdin(File::options().write(true).open("/dev/null")?);
        }
        notice_interrupts()?;
        let mut child = tie_to_us(shell.arg(script).stdout(Stdio::piped())).spawn()?;
        let input = child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?.into();
        Ok(Self { input, command: Some(Mutex::new(child)) })
    }

    /// Opens `path` if it is a named pipe, or names a descriptor as `/dev/stdin` and `<(cmd)` do.
    pub fn named(path: &Path) -> io::Result<Option<Self>> {
        // Opening our own descriptor again would fail for a socket, and for a pipe that another user made.
        if let Some(number) = own_descriptor(path) {
            return inherited(number).map(|input| Some(input.into()));
        }
        if !is_descriptor(path) && !path.symlink_metadata()?.file_type().is_fifo() {
            return Ok(None);
        }
        // This does not wait for a writer. `wait` does, and can be given up.
        let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        Ok(Some(opened.into()))
    }

    pub(super) fn metadata(&self) -> io::Result<Metadata> {
        Metadata::from_file(&self.input.try_clone()?.into())
    }

    /// Whether the stream's end shows that its producer has not failed.
    pub fn is_vouched_for(&self) -> bool {
        self.command.is_some()
    }

    /// The mode that a shell would give the stream in a file, less any right that its source denies.
    pub(super) fn mode(&self) -> io::Result<u32> {
        let found = fstat(&self.input)?;
        let has_mode = match FileType::from_raw_mode(found.st_mode) {
            FileType::RegularFile | FileType::BlockDevice => true,
            FileType::Fifo => !is_unnamed_pipe(&self.input)?,
            _ => false,
        };
        let own =
            if has_mode { plain_mode(Holder::Open(self.as_fd()), found.st_mode)? } else { 0o666 };
        Ok(0o666 & (for_another_group(own) | 0o600) & allowed_by_umask())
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
            Some(status) => Err(failure(status)),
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

fn failure(status: ExitStatus) -> io::Error {
    let is_cut_off =
        status.code() == Some(128 + libc::SIGPIPE) || status.signal() == Some(libc::SIGPIPE);
    let hint = "; a program in its pipeline stopped reading early, as `head` does";
    io::Error::other(format!("the command failed ({status}){}", if is_cut_off { hint } else { "" }))
}
