//! The number of a live block, what the block holds before it is encrypted, and the reports on its packets.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Malformed;

/// The most bytes that a slice's own fields take.
pub(crate) const MAX_SLICE_HEAD: usize = 11;
/// The most channels that a session has open at once.
pub(crate) const MAX_CHANNELS: usize = 1024;
/// A packet is reported within this time.
pub(crate) const MAX_REPORT_GAP: Duration = Duration::from_millis(15);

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

/// Which live packets one path has brought. It goes back on that path alone, and says nothing of any other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Report {
    /// The path's number, which keeps another path from passing the report off as its own.
    pub path: u8,
    /// The highest serial number that has come. Bit i of `missing` is set if the packet i before it has not.
    pub newest: u64,
    pub missing: u128,
    /// When the newest packet came, in microseconds on the receiver's clock, and how many have passed since.
    pub arrived_at: u64,
    pub held: u32,
}

impl Report {
    pub fn has(&self, serial: u64) -> bool {
        self.newest.checked_sub(serial).is_some_and(|age| age < 128 && self.missing >> age & 1 == 0)
    }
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
