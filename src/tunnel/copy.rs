//! Copies between a TCP socket and a stream, so that each program sees what the other one did.
//!
//! A half-close passes as a half-close. Anything that is not a clean end passes as a reset, after
//! the bytes that came before it, so that no program takes a part for the whole.
//!
//! When one direction breaks, the other still delivers what it has, however slow the paths are. A
//! server that refuses an upload says why, and closes without reading the rest.

use std::future::{pending, poll_fn};
use std::io;
use std::net::Shutdown;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::task::coop::consume_budget;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::mux::{Cause, Reader, Reset, Writer};
use crate::service::{Connection, ConnectionEnd};

/// A read's buffer starts small and follows the traffic, so that idle connections cost little.
const MIN_READ: usize = 4 << 10;
/// What the kernel may hold for a program that does not read.
const MAX_UNSENT: u32 = 256 << 10;
/// A program that is due a reset, and reads nothing for this long, is reset without the last bytes.
const STUCK: Duration = Duration::from_secs(10);
/// After this long in silence the kernel asks whether the program's host is still there.
const KEEP_ALIVE: Duration = Duration::from_secs(120);

/// Why a direction broke.
enum Break {
    Socket,
    Stream(Reset),
}

/// What the two directions share.
struct Joint {
    socket: TcpStream,
    counted: Connection,
    /// A write has taken the socket's error, so a read will find a plain end.
    was_reset: AtomicBool,
    /// The program has written what no one will read. It may be blocked until it gets a reset.
    writes_in_vain: CancellationToken,
}

/// Returns once both directions have ended, with the reason if the stream failed.
///
/// `socket` must have had a linger time of zero from its start. Until the clean end has been passed
/// on, even the death of this process is then a reset.
pub(crate) async fn join_socket(
    socket: TcpStream,
    (writer, reader): (Writer, Reader),
    counted: Connection,
) -> Result<(), Reset> {
    let _ = socket.set_nodelay(true);
    let _ = SockRef::from(&socket).set_tcp_notsent_lowat(MAX_UNSENT);
    let _ = SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE));
    let (was_reset, writes_in_vain) = Default::default();
    let mut joint = Joint { socket, counted, was_reset, writes_in_vain };
    let (end, result) = match joint.copy(writer, reader).await {
        Ok(()) => (ConnectionEnd::Closed, Ok(())),
        Err(Break::Socket) => (ConnectionEnd::Reset, Ok(())),
        Err(Break::Stream(why)) => (why.cause.into(), Err(why)),
    };
    joint.counted.end = end;
    result
}

impl Joint {
    async fn copy(&self, writer: Writer, reader: Reader) -> Result<(), Break> {
        let (mut sending, mut receiving) = (pin!(self.send(writer)), pin!(self.receive(reader)));
        tokio::select! {
            sent = &mut sending => match sent {
                Ok(()) => receiving.await,
                Err(Break::Socket) => Err(Break::Socket),
                Err(stopped) => tokio::select! {
                    received = receiving => received.and(Err(stopped)),
                    never = self.notice_writes() => never,
                },
            },
            received = &mut receiving => match received {
                Ok(()) => sending.await,
                Err(Break::Socket) => sending.await.and(Err(Break::Socket)),
                broken => broken,
            },
        }
    }

    /// Dropping `writer` before the clean end resets the stream.
    async fn send(&self, mut writer: Writer) -> Result<(), Break> {
        let mut len = MIN_READ;
        loop {
            let room = poll_fn(|cx| writer.poll_room(cx)).await.map_err(Break::Stream)?;
            tokio::select! {
                biased;
                ready = self.socket.readable() => ready.map_err(|_| Break::Socket)?,
                why = poll_fn(|cx| writer.poll_stopped(cx)) => return Err(Break::Stream(why)),
            }
            let mut bytes = Vec::with_capacity(len.min(room));
            match self.socket.try_read_buf(&mut bytes) {
                Ok(0) if self.was_reset.load(Ordering::Relaxed) => return Err(Break::Socket),
                Ok(0) => break,
                Ok(count) => {
                    len = (count * 2).max(MIN_READ).max(len / 2);
                    self.counted.add_sent(count);
                    writer.push(bytes.into());
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(_) => return Err(Break::Socket),
            }
            consume_budget().await;
        }
        writer.finish();
        Ok(())
    }

    /// Takes the place of `send` once the other end has stopped reading. Never returns.
    async fn notice_writes<T>(&self) -> T {
        if !matches!(self.socket.peek(&mut [0]).await, Ok(0)) {
            self.writes_in_vain.cancel();
        }
        pending().await
    }

    /// Dropping `reader` before the clean end tells the other end to stop.
    async fn receive(&self, mut reader: Reader) -> Result<(), Break> {
        loop {
            let read = tokio::select! {
                biased;
                read = reader.read(usize::MAX) => read,
                _ = self.socket.ready(Interest::ERROR) => return Err(Break::Socket),
            };
            match read {
                Ok(Some(bytes)) => self.write_all(&bytes).await?,
                Ok(None) => break,
                Err(why) => {
                    let _ = timeout(STUCK, self.flush()).await;
                    return Err(Break::Stream(why));
                }
            }
        }
        let _ = SockRef::from(&self.socket).set_linger(None);
        self.unless_stuck(self.flush()).await?;
        SockRef::from(&self.socket).shutdown(Shutdown::Write).map_err(|_| Break::Socket)
    }

    async fn write_all(&self, mut bytes: &[u8]) -> Result<(), Break> {
        while !bytes.is_empty() {
            self.unless_stuck(self.socket.writable()).await?;
            match self.socket.try_write(bytes) {
                Ok(count) => {
                    self.counted.add_received(count);
                    bytes = &bytes[count..];
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => {
                    // After a clean end from the program, the error is a broken pipe instead.
                    let was_reset = error.kind() != io::ErrorKind::BrokenPipe;
                    self.was_reset.store(was_reset, Ordering::Relaxed);
                    return Err(Break::Socket);
                }
            }
            consume_budget().await;
        }
        Ok(())
    }

    /// Waits until the kernel has sent everything, since a reset destroys what it still holds.
    async fn flush(&self) -> io::Result<()> {
        let _ = SockRef::from(&self.socket).set_tcp_notsent_lowat(1);
        let is_writable = || {
            let mut asked = [PollFd::new(&self.socket, PollFlags::OUT)];
            match poll(&mut asked, Some(&Timespec::default()))? {
                0 => Err(io::ErrorKind::WouldBlock.into()),
                _ => Ok(()),
            }
        };
        self.socket.async_io(Interest::WRITABLE, is_writable).await
    }

    async fn unless_stuck(&self, wait: impl Future<Output = io::Result<()>>) -> Result<(), Break> {
        let is_stuck = async {
            self.writes_in_vain.cancelled().await;
            sleep(STUCK).await;
        };
        tokio::select! {
            biased;
            waited = wait => waited.map_err(|_| Break::Socket),
            () = is_stuck => Err(Break::Socket),
        }
    }
}

impl From<Cause> for ConnectionEnd {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::NotPermitted => Self::NotPermitted,
            Cause::Unreachable => Self::Unreachable,
            Cause::Broken | Cause::CarrierEnded => Self::Reset,
        }
    }
}
