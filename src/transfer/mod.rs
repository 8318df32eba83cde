//! The sender, receiver and relay: the protocol joined to the network and to files.

mod clock;
mod driver;
pub(crate) mod receive;
pub(crate) mod relay;
pub(crate) mod send;
pub(crate) mod socket;
#[cfg(test)]
mod tests;

use std::time::Duration;

use crate::link::LinkError;
use crate::wire::control::{Receipt, Tally};

/// How one transfer ended, at either end.
#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub receipt: Receipt,
    pub tally: Tally,
    /// The frames on all paths, in both directions, without QUIC's own bytes.
    pub wire_bytes: u64,
    pub elapsed: Duration,
    /// At the receiver, the sender's name in its configuration.
    pub sender: Option<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("path {}: {source}", path + 1)]
pub(crate) struct PathError {
    path: usize,
    source: LinkError,
}

/// A reload asked for what only a restart can change.
#[derive(Debug, thiserror::Error)]
#[error("{0} can change only with a restart")]
pub(crate) struct NeedsRestart(&'static str);

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
