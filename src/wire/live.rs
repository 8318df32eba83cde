//! The number of a live block, and what the block holds before it is encrypted.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Malformed;

/// The most bytes that a block's own fields take, and those of each slice.
pub(crate) const MAX_HEAD: usize = 42;
pub(crate) const MAX_SLICE_HEAD: usize = 11;

/// The low bits of a live block's number count within its channel.
const COUNT_BITS: u32 = 44;

/// Tells the live flows of one session apart. It is the high bits of their blocks' numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Channel(u32);

/// The start of every live block, by which the receiving end tells when it is due.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Timing {
    /// Microseconds on the sender's clock, which starts with the flow.
    pub sent_at: u64,
    /// For how many microseconds the block's oldest datagram has waited at the sender.
    pub waited: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub timing: Timing,
    /// The datagram that the first slice belongs to. With no slices, the next datagram to come.
    pub start: Position,
    /// How many bytes of that datagram were in earlier blocks.
    pub skipped: u16,
    /// Each slice belongs to the datagram after that of the slice before.
    pub slices: Vec<Slice>,
}

/// A place between two datagrams of a flow: how many came before it, and their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    pub datagrams: u64,
    pub bytes: u64,
}

/// A datagram, or a part of one that no block could hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Slice {
    /// The number that the entrance has given to the datagram's client.
    pub client: u32,
    /// The length of the whole datagram.
    pub len: u16,
    pub bytes: Vec<u8>,
}

impl Channel {
    pub fn new(id: u32) -> Option<Self> {
        (id < 1 << (u64::BITS - COUNT_BITS)).then_some(Self(id))
    }

    pub fn of_block(number: u64) -> Self {
        Self((number >> COUNT_BITS) as u32)
    }

    pub fn id(self) -> u32 {
        self.0
    }

    /// The numbers of the channel's blocks.
    pub fn blocks(self) -> Range<u64> {
        let first = u64::from(self.0) << COUNT_BITS;
        first..first + ((1 << COUNT_BITS) - 1)
    }
}

impl Timing {
    pub fn parse(block: &[u8]) -> Option<Self> {
        postcard::from_bytes(block).ok()
    }
}

impl Contents {
    /// Whatever follows the contents is padding.
    pub fn parse(block: &[u8]) -> Result<Self, Malformed> {
        postcard::from_bytes(block).map_err(|_| Malformed("live block"))
    }
}

impl Position {
    /// The place after a datagram of `len` bytes that starts here.
    pub fn after(self, len: usize) -> Self {
        Self {
            datagrams: self.datagrams.saturating_add(1),
            bytes: self.bytes.saturating_add(len as u64),
        }
    }
}
