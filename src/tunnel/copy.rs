//! Copies between a TCP socket and a stream, so that each program sees what the other one did.
//!
//! A half-close passes as a half-close. Anything that is not a clean end passes as a reset, after
//! the bytes that came before it, so that no program takes a part for the whole.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::time::{sleep, timeout};

use crate::mux::{Cause, Reader, Reset, Writer};
use crate::service::{Connection, ConnectionEnd};

/// A read's buffer starts small and follows the traffic, so that idle connections cost little.
const MIN_READ: usize = 4 << 10;
/// Once one direction has broken, the other has this long for what is on its way. A server that
/// refuses an upload says why, and closes without reading the rest.
const LAST_WORDS: Duration = Duration::from_secs(3);

/// Why a direction broke.
enum Break {
    Socket,
    Stream(Reset),
}

/// Returns once both directions have ended, with the reason if the stream failed.
///
/// `socket` must have had a linger time of zero from its start. Until the clean end has been passed
/// on, even the death of this process is then a reset.
pub(crate) async fn join_socket(
    mut socket: TcpStream,
    (writer, reader): (Writer, Reader),
    mut counted: Connection,
) -> Result<(), Reset> {
    let _ = socket.set_nodelay(true);
    let outcome = {
        let ((from, to), was_reset) = (socket.split(), AtomicBool::new(false));
        let mut sending = pin!(send(from, writer, &counted, &was_reset));
        let mut receiving = pin!(receive(reader, to, &counted, &was_reset));
        tokio::select! {
            sent = &mut sending => match sent {
                Ok(()) => receiving.await,
                Err(Break::Socket) => Err(Break::Socket),
                Err(stopped) => timeout(LAST_WORDS, receiving).await.unwrap_or(Ok(())).and(Err(stopped)),
            },
            received = &mut receiving => match received {
                Ok(()) => sending.await,
                Err(Break::Socket) => {
                    let _ = timeout(LAST_WORDS, sending).await;
                    Err(Break::Socket)
                }
                broken => broken,
            },
        }
    };
    let (end, result) = match outcome {
        Ok(()) => (ConnectionEnd::Closed, Ok(())),
        Err(Break::Socket) => (ConnectionEnd::Reset, Ok(())),
        Err(Break::Stream(why)) => (why.cause.into(), Err(why)),
    };
    counted.end = end;
    result
}

/// Dropping `writer` before the clean end resets the stream.
async fn send(
    from: ReadHalf<'_>,
    mut writer: Writer,
    counted: &Connection,
    was_reset: &AtomicBool,
) -> Result<(), Break> {
    let mut len = MIN_READ;
    loop {
        let has_failed = async {
            let _ = from.ready(Interest::ERROR).await;
            sleep(LAST_WORDS).await;
        };
        let room = tokio::select! {
            biased;
            room = poll_fn(|cx| writer.poll_room(cx)) => room.map_err(Break::Stream)?,
            () = has_failed => return Err(Break::Socket),
        };
        tokio::select! {
            biased;
            ready = from.readable() => ready.map_err(|_| Break::Socket)?,
            why = poll_fn(|cx| writer.poll_stopped(cx)) => return Err(Break::Stream(why)),
        }
        let mut bytes = Vec::with_capacity(len.min(room));
        match from.try_read_buf(&mut bytes) {
            // A write may have taken the socket's error, and a read then finds a plain end.
            Ok(0) if was_reset.load(Ordering::Relaxed) => return Err(Break::Socket),
            Ok(0) => break,
            Ok(count) => {
                len = (count * 2).max(MIN_READ).max(len / 2);
                counted.add_sent(count);
                writer.push(bytes.into());
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(_) => return Err(Break::Socket),
        }
        tokio::task::coop::consume_budget().await;
    }
    writer.finish();
    Ok(())
}

async fn receive(
    mut reader: Reader,
    mut to: WriteHalf<'_>,
    counted: &Connection,
    was_reset: &AtomicBool,
) -> Result<(), Break> {
    while let Some(bytes) = reader.read(usize::MAX).await.map_err(Break::Stream)? {
        to.write_all(&bytes).await.map_err(|error| {
            // After a clean end from the program, the error is a broken pipe instead.
            was_reset.store(error.kind() != io::ErrorKind::BrokenPipe, Ordering::Relaxed);
            Break::Socket
        })?;
        counted.add_received(bytes.len());
    }
    let _ = SockRef::from(to.as_ref()).set_linger(None);
    to.shutdown().await.map_err(|_| Break::Socket)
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
