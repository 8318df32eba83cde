//! Messages on a QUIC stream, each preceded by its length as a little-endian u32.

use std::io;

use bytes::Bytes;
use quinn::{ReadError, ReadExactError, RecvStream, SendStream, WriteError};
use tokio::io::AsyncReadExt;

use super::NetError;
use crate::wire::Malformed;
use crate::wire::frame::Frame;

/// Both directions of a stream.
#[derive(Debug)]
pub(crate) struct Stream {
    pub writer: MessageWriter,
    pub reader: MessageReader,
}

impl Stream {
    pub(super) fn new((send, receive): (SendStream, RecvStream)) -> Self {
        Self { writer: MessageWriter(send), reader: MessageReader(receive) }
    }
}

/// Dropping it ends the stream cleanly, so a clean end must never mean success.
#[derive(Debug)]
pub(crate) struct MessageWriter(pub SendStream);

#[derive(Debug)]
pub(crate) struct MessageReader(pub RecvStream);

impl MessageWriter {
    /// Writes one message without copying it, and returns its bytes on the stream. Not cancel-safe.
    pub async fn write(&mut self, mut chunks: Vec<Bytes>) -> Result<usize, NetError> {
        let len: usize = chunks.iter().map(Bytes::len).sum();
        chunks.insert(0, Bytes::copy_from_slice(&(len as u32).to_le_bytes()));
        self.0.write_all_chunks(&mut chunks).await?;
        Ok(len + 4)
    }

    pub async fn write_frame(&mut self, frame: Frame) -> Result<usize, NetError> {
        self.write(frame.encode()).await
    }
}

impl MessageReader {
    /// Reads one message of at most `limit` bytes, or `None` at a clean end. Not cancel-safe.
    pub async fn read(&mut self, limit: usize) -> Result<Option<Bytes>, NetError> {
        let cut_short =
            || NetError::Closed("the stream ended in the middle of a message".to_owned());
        let mut prefix = [0; 4];
        match self.0.read_exact(&mut prefix).await {
            Ok(()) => {}
            Err(ReadExactError::FinishedEarly(0)) => return Ok(None),
            Err(ReadExactError::FinishedEarly(_)) => return Err(cut_short()),
            Err(ReadExactError::ReadError(error)) => return Err(error.into()),
        }
        let len = u32::from_le_bytes(prefix) as usize;
        if len > limit {
            return Err(NetError::TooLong { len, limit });
        }
        let mut message = Vec::with_capacity(len);
        let mut rest = (&mut self.0).take(len as u64);
        while message.len() < len {
            if rest.read_buf(&mut message).await.map_err(read_error)? == 0 {
                return Err(cut_short());
            }
        }
        Ok(Some(message.into()))
    }

    pub async fn read_frame(&mut self, limit: usize) -> Result<Option<Frame>, NetError> {
        let frame: Result<_, Malformed> = self.read(limit).await?.map(Frame::parse).transpose();
        Ok(frame?)
    }
}

fn read_error(error: io::Error) -> NetError {
    error
        .downcast::<ReadError>()
        .map_or_else(|other| NetError::Closed(other.to_string()), NetError::from)
}

impl From<ReadError> for NetError {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::ConnectionLost(cause) => cause.into(),
            _ => Self::Closed("the other end reset the stream".to_owned()),
        }
    }
}

impl From<WriteError> for NetError {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::ConnectionLost(cause) => cause.into(),
            _ => Self::Closed("the other end stopped reading".to_owned()),
        }
    }
}
