//! The frames in a message. Each is a postcard header, and then any bytes that it announces.

use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};

use crate::text::{escape, shorten};
use crate::wire::Malformed;

/// The longest label, and the longest text in a reset.
pub(super) const MAX_TEXT: usize = 1000;
/// No header is longer than this, apart from the text of a reset.
pub(super) const MAX_HEADER: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Header {
    pub stream: u64,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Body {
    /// From a writer. The parts of one direction take effect in the order of their numbers.
    Part { number: u64, part: Part },
    /// From a reader: this many more bytes may be sent.
    Credit(u32),
    /// From a reader: the reader is gone, and some bytes were not read.
    Stop,
    /// From a reader: it has read everything, up to the clean end.
    Delivered,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Part {
    /// `Open` is followed by that many bytes of label, and `Data` by that many bytes of the stream.
    Open(u32),
    Data(u32),
    /// The writer has more, and no credit.
    Blocked,
    /// The writer is idle, and gives up this much credit.
    Release(u32),
    Finish,
    Reset(Reset),
}

/// Why a stream failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{}", escape(text))]
pub(crate) struct Reset {
    pub cause: Cause,
    text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Cause {
    /// A program at either end broke the stream off.
    Broken,
    NotPermitted,
    /// The stream's target did not take the connection, or the other end has too many connections.
    Unreachable,
    CarrierEnded,
}

impl Reset {
    pub fn new(cause: Cause, text: &str) -> Self {
        Self { cause, text: shorten(text, MAX_TEXT) }
    }

    pub fn broken() -> Self {
        Self::new(Cause::Broken, "the other end reset the connection")
    }
}

impl Header {
    pub fn write(&self, message: &mut Vec<u8>) {
        let written = postcard::to_extend(self, std::mem::take(message));
        *message = written.expect("plain data always serializes into a vector");
    }

    /// Takes the next frame, with the bytes that it announces.
    pub fn read(message: &mut Bytes) -> Result<(Self, Bytes), Malformed> {
        const MALFORMED: Malformed = Malformed("stream frame");
        let (header, rest) = postcard::take_from_bytes::<Self>(message).map_err(|_| MALFORMED)?;
        message.advance(message.len() - rest.len());
        let len = match &header.body {
            Body::Part { part: Part::Data(len), .. } => *len as usize,
            Body::Part { part: Part::Open(len), .. } if *len as usize <= MAX_TEXT => *len as usize,
            Body::Part { part: Part::Open(_), .. } => return Err(MALFORMED),
            Body::Part { part: Part::Reset(why), .. } if why.text.len() > MAX_TEXT => {
                return Err(MALFORMED);
            }
            _ => 0,
        };
        if len > message.len() { Err(MALFORMED) } else { Ok((header, message.split_to(len))) }
    }
}
