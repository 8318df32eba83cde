//! Messages on a QUIC stream, each preceded by its length as a little-endian u32.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use quinn::{ReadError, ReadExactError, RecvStream, SendStream, WriteError};
use tokio::io::AsyncReadExt;

use super::LinkError;
use super::buffers::Buffers;
use crate::wire::Malformed;
use crate::wire::frame::Frame;

/// How often a reader tells of a message that is still on its way.
const PART_INTERVAL: Duration = Duration::from_millis(25);

/// Both directions of a stream.
#[derive(Debug)]
pub(crate) struct Stream {
    pub writer: MessageWriter,
    pub reader: MessageReader,
}

impl Stream {
    pub(super) fn new((send, receive): (SendStream, RecvStream), buffers: &Arc<Buffers>) -> Self {
        Self {
            writer: MessageWriter(send, buffers.clone()),
            reader: MessageReader(receive, buffers.clone()),
        }
    }
}

/// Dropping it ends the stream cleanly, so a clean end must never mean success.
#[derive(Debug)]
pub(crate) struct MessageWriter(pub SendStream, Arc<Buffers>);

#[derive(Debug)]
pub(crate) struct MessageReader(pub RecvStream, Arc<Buffers>);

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
        Ok(self.1.write(&mut self.0, chunks).await?)
    }

    pub async fn write_frame(&mut self, frame: Frame) -> Result<usize, LinkError> {
        self.write(frame.encode()).await
    }
}

impl MessageReader {
    /// The shortest round trip that this hop has had.
    pub fn round_trip(&self) -> Duration {
        self.1.connection.stats().path.min_rtt
    }

    /// Reads one message of at most `limit` bytes, or `None` at a clean end. Not cancel-safe.
    pub async fn read(&mut self, limit: usize) -> Result<Option<Bytes>, LinkError> {
        self.read_in_parts(limit, |_| ()).await
    }

    /// As `read`. A message can take many seconds on a slow link, so meanwhile `on_part` hears
    /// whenever data has arrived, with how many more bytes of the message that makes. They are none
    /// while a lost packet holds up those behind it.
    pub async fn read_in_parts(
        &mut self,
        limit: usize,
        mut on_part: impl FnMut(usize),
    ) -> Result<Option<Bytes>, LinkError> {
        let (Self(stream, buffers), mut asked) = (self, Instant::now());
        let cut_short =
            || LinkError::Closed("the stream ended in the middle of a message".to_owned());
        let mut prefix = [0; 4];
        match stream.read_exact(&mut prefix).await {
            Ok(()) => {}
            Err(ReadExactError::FinishedEarly(0)) => return Ok(None),
            Err(ReadExactError::FinishedEarly(_)) => return Err(cut_short()),
            Err(ReadExactError::ReadError(error)) => return Err(error.into()),
        }
        let len = u32::from_le_bytes(prefix) as usize;
        if len > limit {
            return Err(LinkError::TooLong { len, limit });
        }
        let mut message = Vec::with_capacity(len);
        let mut rest = stream.take(len as u64);
        let arrivals = || buffers.connection.stats().frame_rx.stream;
        let mut told = (0, arrivals());
        let mut interval = std::pin::pin!(tokio::time::sleep(PART_INTERVAL));
        while message.len() < len {
            tokio::select! {
                biased;
                read = rest.read_buf(&mut message) => match read.map_err(read_error)? {
                    0 => return Err(cut_short()),
                    bytes => buffers.after_read(bytes, std::mem::replace(&mut asked, Instant::now())),
                },
                () = &mut interval => {
                    let before = std::mem::replace(&mut told, (message.len(), arrivals()));
                    if told != before {
                        on_part(told.0 - before.0);
                    }
                    interval.as_mut().reset((Instant::now() + PART_INTERVAL).into());
                }
            }
        }
        Ok(Some(message.into()))
    }

    /// Fills some of `chunks` with bytes that need not be whole messages, and returns how many, or
    /// `None` at a clean end. Cancel-safe.
    pub async fn read_bytes(&mut self, chunks: &mut [Bytes]) -> Result<Option<usize>, LinkError> {
        let asked = Instant::now();
        let Some(count) = self.0.read_chunks(chunks).await? else { return Ok(None) };
        self.1.after_read(chunks[..count].iter().map(Bytes::len).sum(), asked);
        Ok(Some(count))
    }

    pub async fn read_frame(&mut self, limit: usize) -> Result<Option<Frame>, LinkError> {
        let frame: Result<_, Malformed> = self.read(limit).await?.map(Frame::parse).transpose();
        Ok(frame?)
    }
}

fn read_error(error: io::Error) -> LinkError {
    error
        .downcast::<ReadError>()
        .map_or_else(|other| LinkError::Closed(other.to_string()), LinkError::from)
}

impl From<ReadError> for LinkError {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::ConnectionLost(cause) => cause.into(),
            _ => Self::Closed("the other end reset the stream".to_owned()),
        }
    }
}

impl From<WriteError> for LinkError {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::ConnectionLost(cause) => cause.into(),
            _ => Self::Closed("the other end stopped reading".to_owned()),
        }
    }
}
