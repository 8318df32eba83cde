//! Objects on N nodes of which T lie. `proto/store.md` gives the bytes and the reasoning.
//!
//! Each module uses only those above it:
//!
//! - `code`: shares, the syndrome graph and mixing
//! - `keys`, `record`, `packet`, `message`: what is signed, sealed, stored and sent
//! - `cluster`, `survey`, `reader`: asking many nodes, and believing what they prove
//! - `node`, `client`: the two roles
//! - `drill`: both of them under attack

pub(crate) mod client;
mod cluster;
pub(crate) mod code;
pub(crate) mod drill;
mod error;
#[cfg(any(test, fuzzing))]
mod fuzz;
#[cfg(test)]
mod golden;
mod keys;
mod message;
pub(crate) mod node;
mod packet;
mod reader;
mod record;
mod survey;
mod writeback;

pub(crate) use cluster::{Blame, Member, Roster, Timing};
pub(crate) use error::{DiskError, StoreError};
#[cfg(any(test, fuzzing))]
pub(crate) use fuzz::fuzz;
pub(crate) use keys::{Keys, SigningKey, Store};
pub(crate) use message::{RepairOrder, RepairTally};
pub(crate) use record::{Name, Object};
pub(crate) use writeback::Writeback;

/// The version of the node's folder, the records and the messages.
const FORMAT: u8 = 1;

/// Runs disk or coding work off the network's threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work).await).await
}

/// The result of a task that nobody aborts.
async fn joined<T>(outcome: Result<T, tokio::task::JoinError>) -> T {
    match outcome.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
