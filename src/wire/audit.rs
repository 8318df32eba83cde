//! Checks a block with no assumption about the attacker's power.
//!
//! The receiver draws a key only once both copies are fixed, its own and the sender's. Each end hashes
//! its copy under that key. Two copies of L 16-byte words that differ have the same hash for
//! about L in 2^128 keys.

use polyval::Polyval;
use polyval::universal_hash::UniversalHash;
use serde::{Deserialize, Serialize};

use super::control::Flow;
use super::frame::Kind;

/// The most audits that one status asks for, or answers.
pub(crate) const MAX_AUDITS: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Question {
    pub block: u64,
    pub key: [u8; 16],
}

/// The sender gives its hash and no verdict, so a false question gains an attacker nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Answer {
    pub question: Question,
    pub hash: [u8; 16],
}

impl Question {
    /// A question with a random key. Call this only once both ends' copies of the block are fixed.
    pub fn fresh(block: u64) -> Self {
        Self { block, key: super::random_bytes() }
    }

    pub fn answer(self, flow: Flow, kind: Kind, ciphertext: &[u8]) -> Answer {
        let mut last = [0; 16];
        last[..8].copy_from_slice(&self.block.to_le_bytes());
        last[8..12].copy_from_slice(&(ciphertext.len() as u32).to_le_bytes());
        (last[12], last[13]) = (flow as u8, kind as u8);
        let mut hasher = Polyval::new(&self.key.into());
        #[cfg(target_arch = "x86_64")]
        let ciphertext = {
            let (start, rest) = super::folding::fold(&self.key, ciphertext);
            hasher.update_padded(&start);
            rest
        };
        hasher.update_padded(ciphertext);
        hasher.update(&[last.into()]);
        Answer { question: self, hash: hasher.finalize().into() }
    }
}
