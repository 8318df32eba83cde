//! What a live block holds, before it is encrypted.

use serde::{Deserialize, Serialize};

use super::Malformed;

/// The most bytes that a block's own fields take, and those of each slice.
pub(crate) const MAX_HEAD: usize = 42;
pub(crate) const MAX_SLICE_HEAD: usize = 11;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Contents {
    /// Microseconds on the sender's clock, which starts with the flow.
    pub sent_at: u64,
    /// For how many microseconds its oldest datagram has waited at the sender.
    pub waited: u32,
    /// The datagram that the first slice is of. With no slices, it is the next one to come.
    pub start: Place,
    /// How many bytes of that datagram were in earlier blocks.
    pub skipped: u16,
    /// Each is of the datagram after that of the one before.
    pub slices: Vec<Slice>,
}

/// A place between two datagrams of a flow: how many came before it, and their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Place {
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

impl Contents {
    /// Whatever follows the contents is padding.
    pub fn parse(block: &[u8]) -> Result<Self, Malformed> {
        postcard::from_bytes(block).map_err(|_| Malformed("live block"))
    }
}

impl Place {
    /// The place after a datagram of `len` bytes that starts here.
    pub fn after(self, len: usize) -> Self {
        Self {
            datagrams: self.datagrams.saturating_add(1),
            bytes: self.bytes.saturating_add(len as u64),
        }
    }
}
