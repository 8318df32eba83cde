//! Messages on a link's stream, each preceded by its length as a little-endian u32.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::error::LinkError;
use super::quic::{DatagramReader, DatagramWriter};
use crate::spare_buffers;
use crate::wire::frame::Frame;

/// How often a reader tells of a message that is still on its way.
const PART_INTERVAL: Duration = Duration::from_millis(25);

pub(crate) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// One kind of link's way to send on a stream. Dropping it finishes the stream.
pub(super) trait SendHalf: Send + Sync {
    /// Writes all of `chunks`. Not cancel-safe.
    fn write<'a>(&'a mut self, chunks: &'a mut [Bytes]) -> BoxFuture<'a, Result<(), LinkError>>;

    /// Waits until the other end has stopped reading, or the link has closed.
    fn stopped(&mut self) -> BoxFuture<'_, ()>;

    fn finish(&mut self);

    fn reset(&mut self);
}

/// Both reads are cancel-safe, and return 0 only at a clean end.
pub(super) trait ReceiveHalf: Send + Sync {
    /// Appends up to `limit` bytes, and returns how many.
    fn read_into<'a>(
        &'a mut self,
        bytes: &'a mut Vec<u8>,
        limit: usize,
    ) -> BoxFuture<'a, Result<usize, LinkError>>;

    /// Fills some of `chunks` without copying, and returns how many.
    fn read_chunks<'a>(
        &'a mut self,
        chunks: &'a mut [Bytes],
    ) -> BoxFuture<'a, Result<usize, LinkError>>;

    /// The shortest round trip that the link has had.
    fn round_trip(&self) -> Duration;

    /// A count that rises whenever data reaches the link, even if it cannot be read yet.
    fn arrivals(&self) -> u64;

    fn datagrams(&self) -> Option<(DatagramWriter, DatagramReader)> {
        None
    }
}

/// Both directions of a stream.
pub(crate) struct Stream {
    pub writer: MessageWriter,
    pub reader: MessageReader,
}

/// Dropping the writer ends the stream cleanly, so a clean end must never mean success.
pub(crate) struct MessageWriter(Box<dyn SendHalf>);

/// Reads messages, and keeps how long the last one took to arrive, counted from its first byte.
pub(crate) struct MessageReader(Box<dyn ReceiveHalf>, Duration);

impl Stream {
    pub(super) fn new(send: impl SendHalf + 'static, receive: impl ReceiveHalf + 'static) -> Self {
        Self {
            writer: MessageWriter(Box::new(send)),
            reader: MessageReader(Box::new(receive), Duration::ZERO),
        }
    }

    /// A way beside the stream for messages that may be lost, if the link has one. Ask only once.
    pub fn datagrams(&self) -> (Option<DatagramWriter>, Option<DatagramReader>) {
        self.reader.0.datagrams().unzip()
    }
}

impl MessageWriter {
    /// Writes one message without copying it, and returns its bytes on the stream. Not cancel-safe.
    pub async fn write(&mut self, mut chunks: Vec<Bytes>) -> Result<usize, LinkError> {
        let len: usize = chunks.iter().map(Bytes::len).sum();
        chunks.insert(0, Bytes::copy_from_slice(&(len as u32).to_le_bytes()));
        self.write_bytes(&mut chunks).await?;
        Ok(len + 4)
    }

    /// Writes bytes that need not be whole messages. Not cancel-safe.
    pub async fn write_bytes(&mut self, chunks: &mut [Bytes]) -> Result<(), LinkError> {
        self.0.write(chunks).await
    }

    pub async fn write_frame(&mut self, frame: Frame) -> Result<usize, LinkError> {
        self.write(frame.encode()).await
    }

    /// Waits until the other end has stopped reading. Cancel-safe.
    pub async fn stopped(&mut self) {
        self.0.stopped().await;
    }

    pub fn finish(&mut self) {
        self.0.finish();
    }

    pub fn reset(&mut self) {
        self.0.reset();
    }
}

impl MessageReader {
    /// The shortest round trip that this hop has had.
    pub fn round_trip(&self) -> Duration {
        self.0.round_trip()
    }

    pub fn last_transit(&self) -> Duration {
        self.1
    }

    /// Reads one message of at most `limit` bytes, or `None` at a clean end. Not cancel-safe.
    pub async fn read(&mut self, limit: usize) -> Result<Option<Bytes>, LinkError> {
        self.read_in_parts(limit, |_| ()).await
    }

    /// As `read`. A message can take many seconds on a slow link, so meanwhile `on_part` is called
    /// whenever data has arrived, with the number of new bytes of the message. That number is 0
    /// while a lost packet holds up those behind it.
    pub async fn read_in_parts(
        &mut self,
        limit: usize,
        mut on_part: impl FnMut(usize),
    ) -> Result<Option<Bytes>, LinkError> {
        let cut_short =
            || LinkError::Closed("the stream ended in the middle of a message".to_owned());
        let mut prefix = Vec::with_capacity(4);
        while let missing @ 1.. = 4 - prefix.len() {
            if self.0.read_into(&mut prefix, missing).await? == 0 {
                return if missing == 4 { Ok(None) } else { Err(cut_short()) };
            }
        }
        let len = u32::from_le_bytes(prefix.as_chunks().0[0]) as usize;
        if len > limit {
            return Err(LinkError::TooLong { len, limit });
        }
        // Packets of full blocks differ a little in length, and are to fit the same buffers.
        let room = if len < 64 << 10 { len } else { len.next_multiple_of(4 << 10) };
        let (mut message, began) = (spare_buffers::take(room), Instant::now());
        let mut told = (0, self.0.arrivals());
        let mut interval = std::pin::pin!(sleep(PART_INTERVAL));
        while let missing @ 1.. = len - message.len() {
            tokio::select! {
                biased;
                read = self.0.read_into(&mut message, missing) => if read? == 0 {
                    return Err(cut_short());
                },
                () = &mut interval => {
                    let before = std::mem::replace(&mut told, (message.len(), self.0.arrivals()));
                    if told != before {
                        on_part(told.0 - before.0);
                    }
                    interval.as_mut().reset(Instant::now() + PART_INTERVAL);
                }
            }
        }
        self.1 = began.elapsed();
        Ok(Some(spare_buffers::share(message)))
    }

    /// Fills some of `chunks` with bytes that need not be whole messages, and returns how many, or
    /// `None` at a clean end. Cancel-safe.
    pub async fn read_bytes(&mut self, chunks: &mut [Bytes]) -> Result<Option<usize>, LinkError> {
        Ok(Some(self.0.read_chunks(chunks).await?).filter(|&count| count > 0))
    }

    pub async fn read_frame(&mut self, limit: usize) -> Result<Option<Frame>, LinkError> {
        Ok(self.read(limit).await?.map(Frame::parse).transpose()?)
    }
}
