//! Many byte streams over one carrier of messages. `proto/mux.md` gives the bytes.
//!
//! A tunnel's carrier is a session, and a TCP link's is one TLS connection. Messages must all
//! arrive, but may do so in any order, so a keystroke can overtake another stream's bulk data. Each
//! stream has its own credit, so one that is not read holds up no other.
//!
//! To drive a [`Mux`], wait for [`Mux::has_output`], send what [`Mux::take_message`] returns, and
//! give what arrives to [`Mux::on_message`]. When the carrier ends, call [`Mux::close`].
//!
//! The `yamux` crate does not fit: it needs messages in order, it reports a reset as a clean end,
//! and each of its streams may buffer 256 KiB.

mod draft;
mod frame;
mod incoming;
mod outgoing;
mod streams;
#[cfg(test)]
mod tests;

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use bytes::Bytes;

pub(crate) use self::frame::{Cause, Reset};
use self::streams::Streams;
pub(crate) use self::streams::{Limits, Message, Side};
use crate::sync::Lock;
use crate::wire::Malformed;

/// Clones share the streams.
#[derive(Clone)]
pub(crate) struct Mux(Arc<Mutex<Streams>>);

/// Dropping a writer before `finish` resets the stream, so that a part never passes for the whole.
pub(crate) struct Writer {
    mux: Mux,
    id: u64,
}

/// Dropping a reader tells the other end's writer to stop.
pub(crate) struct Reader {
    mux: Mux,
    id: u64,
}

impl Mux {
    pub fn new(side: Side, limits: Limits) -> Self {
        Self(Arc::new(Mutex::new(Streams::new(side, limits))))
    }

    /// Opens a stream, and gives the other end `label` without waiting for its reply. Waits only while too
    /// many streams are open. Cancel-safe.
    pub async fn open(&self, label: Bytes) -> Result<(Writer, Reader), Reset> {
        poll_fn(|cx| self.0.locked().poll_open(cx, &label)).await.map(|id| self.halves(id))
    }

    /// Waits until `open` would not wait. Cancel-safe.
    pub async fn has_room(&self) {
        poll_fn(|cx| self.0.locked().poll_room_to_open(cx)).await;
    }

    /// The next stream that the other end has opened, with its label. Cancel-safe.
    pub async fn accept(&self) -> Result<(Bytes, Writer, Reader), Reset> {
        let (id, label) = poll_fn(|cx| self.0.locked().poll_accept(cx)).await?;
        let (writer, reader) = self.halves(id);
        Ok((label, writer, reader))
    }

    /// Waits until there is something to send. Cancel-safe.
    pub async fn has_output(&self) {
        poll_fn(|cx| self.0.locked().poll_output(cx)).await;
    }

    /// Waits until `take_light_message` has something to send. Cancel-safe.
    pub async fn has_light_output(&self) {
        poll_fn(|cx| self.0.locked().poll_light_output(cx)).await;
    }

    /// Waits until every stream has ended at both ends, or the carrier has. Cancel-safe.
    pub async fn drained(&self) {
        poll_fn(|cx| self.0.locked().poll_drained(cx)).await;
    }

    /// The next message, of at most `limit` bytes, which must be at least 2 KiB.
    pub fn take_message(&self, limit: usize) -> Option<Message> {
        self.0.locked().take_message(Some(limit))
    }

    /// A prompt message of the streams that have little to send, for when there is no room for bulk.
    pub fn take_light_message(&self) -> Option<Message> {
        self.0.locked().take_message(None)
    }

    /// After an error the carrier must be closed.
    pub fn on_message(&self, message: Bytes) -> Result<(), Malformed> {
        self.0.locked().on_message(message)
    }

    /// Lowers what the windows of all streams may grow by together.
    pub fn limit_windows(&self, bytes: usize) {
        self.0.locked().limit_windows(bytes);
    }

    /// Fails every stream. What has arrived in order can still be read.
    pub fn close(&self, why: &str) {
        self.0.locked().close(Reset::new(Cause::CarrierEnded, why));
    }

    fn halves(&self, id: u64) -> (Writer, Reader) {
        (Writer { mux: self.clone(), id }, Reader { mux: self.clone(), id })
    }
}

impl Writer {
    /// Waits until some bytes may be written, and says how many.
    pub fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result<usize, Reset>> {
        self.mux.0.locked().poll_room(cx, self.id)
    }

    /// Queues no more bytes than `poll_room` last allowed.
    pub fn push(&mut self, bytes: Bytes) {
        self.mux.0.locked().push(self.id, bytes);
    }

    /// Cancel-safe: what is not written stays in `chunks`.
    pub async fn write_all(&mut self, chunks: &mut [Bytes]) -> Result<(), Reset> {
        for bytes in chunks {
            while !bytes.is_empty() {
                let room = poll_fn(|cx| self.poll_room(cx)).await?;
                self.push(bytes.split_to(room.min(bytes.len())));
            }
        }
        Ok(())
    }

    /// Ends this direction cleanly, after what is queued.
    pub fn finish(&mut self) {
        self.mux.0.locked().end(self.id, None);
    }

    /// Ends this direction with an error, after what is queued.
    pub fn reset(&mut self, why: Reset) {
        self.mux.0.locked().end(self.id, Some(why));
    }

    /// Waits until the other end has stopped reading, or the carrier has ended.
    pub fn poll_stopped(&mut self, cx: &mut Context<'_>) -> Poll<Reset> {
        self.mux.0.locked().poll_stopped(cx, self.id)
    }

    /// As `finish`, and then waits until the other end has read everything. Cancel-safe.
    pub async fn deliver(&mut self) -> Result<(), Reset> {
        self.finish();
        poll_fn(|cx| self.mux.0.locked().poll_delivered(cx, self.id)).await
    }
}

impl Reader {
    /// The next `N` bytes. The stream must not end before them.
    pub async fn read_array<const N: usize>(&mut self) -> Result<[u8; N], Reset> {
        let (mut array, mut filled) = ([0; N], 0);
        while filled < N {
            let bytes = self.read(N - filled).await?.ok_or_else(Reset::broken)?;
            array[filled..][..bytes.len()].copy_from_slice(&bytes);
            filled += bytes.len();
        }
        Ok(array)
    }

    /// Up to `limit` bytes, or `None` at a clean end.
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        limit: usize,
    ) -> Poll<Result<Option<Bytes>, Reset>> {
        self.mux.0.locked().poll_read(cx, self.id, limit)
    }

    /// Cancel-safe.
    pub async fn read(&mut self, limit: usize) -> Result<Option<Bytes>, Reset> {
        poll_fn(|cx| self.poll_read(cx, limit)).await
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.mux.0.locked().drop_writer(self.id);
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.mux.0.locked().drop_reader(self.id);
    }
}
