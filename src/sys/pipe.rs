//! Pipes, terminals and sockets that another program has made non-blocking.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags, poll};

/// Waits where a call on its handle would fail with `EAGAIN`. The handle stays non-blocking, since other
/// programs share that flag.
pub(crate) struct Blocking<H>(pub H);

impl<H: AsFd> Blocking<H> {
    fn retry(
        &mut self,
        ready: PollFlags,
        mut call: impl FnMut(&mut H) -> io::Result<usize>,
    ) -> io::Result<usize> {
        loop {
            match call(&mut self.0) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result,
            }
            rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&self.0, ready)], None))?;
        }
    }
}

impl<H: AsFd + Read> Read for Blocking<H> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(PollFlags::IN, |handle| handle.read(buffer))
    }
}

impl<H: AsFd + Write> Write for Blocking<H> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(PollFlags::OUT, |handle| handle.write(bytes))
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.retry(PollFlags::OUT, |handle| handle.write_vectored(slices))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
