//! What each end of a bonded flow has taken from the other.
//!
//! Under a lowered quorum a liar can make the two ends disagree on what was taken, so they compare ledgers
//! once T + 1 paths are back. The comparison trusts BLAKE3.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    /// The blocks that are confirmed.
    pub blocks: Account,
    /// The notes that the receiver has sent, or that the sender has used.
    pub notes: Account,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Account {
    pub count: u64,
    /// A running hash of the marks of the counted blocks or notes, in order.
    pub digest: [u8; 32],
}

pub(crate) type Mark = [u8; 32];

/// The fingerprints of a block's pieces cover all its bytes, so the bytes need no further hashing.
pub(crate) fn block_mark(fingerprints: &[[u8; 32]]) -> Mark {
    blake3::hash(fingerprints.as_flattened()).into()
}

pub(crate) fn note_mark(sealed: &[u8]) -> Mark {
    blake3::hash(sealed).into()
}

impl Account {
    pub fn with(self, mark: Mark) -> Self {
        let digest = blake3::hash([self.digest, mark].as_flattened()).into();
        Self { count: self.count + 1, digest }
    }
}
