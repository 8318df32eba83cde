//! What each end of a bonded flow has taken from the other.
//!
//! Under a lowered quorum a liar can make the two disagree on that. Each would then wait for the other
//! for ever, so they compare once T + 1 paths are back.

use serde::{Deserialize, Serialize};

use super::audit::Answer;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    /// Those that are confirmed.
    pub blocks: Account,
    /// Those that the receiver has sent, or that the sender has used.
    pub notes: Account,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Account {
    pub count: u64,
    /// The exclusive or of their marks.
    pub sum: Mark,
}

pub(crate) type Mark = [u8; 16];

/// A block is marked by the audit that it passed, which costs no further hashing.
pub(crate) fn block_mark(answer: &Answer) -> Mark {
    std::array::from_fn(|at| answer.question.key[at] ^ answer.hash[at])
}

pub(crate) fn note_mark(sealed: &[u8]) -> Mark {
    blake3::hash(sealed).as_bytes().as_chunks().0[0]
}

impl Account {
    pub fn add(&mut self, mark: Mark) {
        self.sum.iter_mut().zip(mark).for_each(|(sum, byte)| *sum ^= byte);
    }
}

impl Ledger {
    /// The sender's ledger follows the receiver's. It may be behind, but never ahead.
    pub fn can_follow(&self, receiver: &Self) -> bool {
        let follows = |ours: Account, theirs: Account| ours.count < theirs.count || ours == theirs;
        follows(self.blocks, receiver.blocks) && follows(self.notes, receiver.notes)
    }
}
