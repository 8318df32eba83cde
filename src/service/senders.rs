//! Counters for each of a receiver's senders, and for those that are refused.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SenderSnapshot {
    pub name: String,
    pub transfers_active: u64,
    pub transfers_done: u64,
    pub transfers_failed: u64,
    pub tunnels: u64,
    pub blocks_decoded: u64,
    /// When a transfer last ended whole, in seconds since 1970.
    pub last_success: Option<u64>,
    /// The refusals that are known to be this sender's.
    pub refused: u64,
}

/// Why a sender was refused, once its key had let it in.
#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    Secret,
    Version,
    /// It asked for what the receiver does not allow, or has another N or T.
    Terms,
}

/// Refusals by their cause. Each path counts its own, apart from those for the terms.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Refusals {
    pub key: u64,
    pub secret: u64,
    pub version: u64,
    pub terms: u64,
}

impl Refusals {
    pub(super) fn add(&mut self, why: Refusal) {
        *match why {
            Refusal::Secret => &mut self.secret,
            Refusal::Version => &mut self.version,
            Refusal::Terms => &mut self.terms,
        } += 1;
    }
}
