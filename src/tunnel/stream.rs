//! One stream of a tunnel, as programs use it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::carrier::{Streams, Tunnel};
use crate::mux::{Cause, Reader, Reset, Writer};
use crate::runtime::Driver;
use crate::session::Session;
use crate::wire::control::Tally;

/// A two-way stream of bytes over all the paths. No byte that it gives is wrong or erased.
///
/// `shutdown` ends this end's direction, and the other end then reads a clean end. Dropping it
/// without that resets it, so the other end never takes a part for the whole. Writes leave at once,
/// and `flush` has nothing to do. Only [`Stream::deliver`] says that they have arrived.
///
/// | A read or write fails with | When |
/// |---|---|
/// | `PermissionDenied` | the receiver refused the stream |
/// | `ConnectionRefused` | the receiver could not reach the target, or is shutting down |
/// | `ConnectionReset` | the other end broke it off |
/// | `ConnectionAborted` | the session ended, as it does after an outage longer than the time-out |
pub struct Stream {
    writer: Writer,
    reader: Reader,
    driver: Arc<Driver<Streams>>,
}

impl Stream {
    pub(crate) fn new(tunnel: &Tunnel, (writer, reader): (Writer, Reader)) -> Self {
        Self { writer, reader, driver: tunnel.driver.clone() }
    }

    /// As `shutdown`, and then waits until the other end has read to the end. An error means that the
    /// other end may not have read it all. Cancel-safe.
    pub async fn deliver(&mut self) -> io::Result<()> {
        self.writer.deliver().await.map_err(to_io)
    }

    pub(crate) fn tally(&self) -> Tally {
        self.driver.look(Session::tally)
    }
}

fn to_io(why: Reset) -> io::Error {
    let kind = match why.cause {
        Cause::Broken => io::ErrorKind::ConnectionReset,
        Cause::NotPermitted => io::ErrorKind::PermissionDenied,
        Cause::Unreachable => io::ErrorKind::ConnectionRefused,
        Cause::CarrierEnded => io::ErrorKind::ConnectionAborted,
    };
    io::Error::new(kind, why)
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if buffer.remaining() > 0 {
            let read = ready!(self.reader.poll_read(cx, buffer.remaining())).map_err(to_io)?;
            buffer.put_slice(&read.unwrap_or_default());
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let len = ready!(self.writer.poll_room(cx)).map_err(to_io)?.min(bytes.len());
        self.writer.push(Bytes::copy_from_slice(&bytes[..len]));
        Poll::Ready(Ok(len))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writer.finish();
        Poll::Ready(Ok(()))
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stream").finish_non_exhaustive()
    }
}
