//! Objects in N places of which T lie. The places are vpec's own *nodes*, or *back ends*: buckets and
//! folders that only keep what they are given. `proto/store.md` and `proto/backends.md` give the bytes
//! and the reasoning.
//!
//! Each module uses only those above it:
//!
//! - `code`: shares, the syndrome graph and mixing
//! - `keys`, `record`, `checkpoint`, `packet`, `description`, `report`, `sink`: what is signed, sealed, stored and told
//! - `rounds`, `pace`: asking many places, so that none can hold up the rest, and no faster than the link allows
//! - `message`, `cluster`, `survey`, `earlier`, `reader`, `node`, `node_client`: nodes, and their client
//! - `backends`: the client of back ends
//! - `client`: either of the two clients
//! - `restic`: restic's REST protocol over that
//! - `drill`: nodes and their client under attack

mod appended;
pub(crate) mod backends;
mod checkpoint;
mod client;
mod cluster;
pub(crate) mod code;
mod description;
pub(crate) mod drill;
mod earlier;
mod error;
#[cfg(any(test, fuzzing))]
mod fuzz;
#[cfg(test)]
mod golden;
mod keys;
mod message;
pub(crate) mod node;
pub(crate) mod node_client;
mod pace;
mod packet;
mod reader;
mod record;
mod report;
pub(crate) mod restic;
mod rounds;
mod sink;
mod survey;
mod writeback;

pub(crate) use client::{Client, Wanted};
pub(crate) use cluster::{Member, Roster};
pub(crate) use error::{DiskError, StoreError};
#[cfg(any(test, fuzzing))]
pub(crate) use fuzz::fuzz;
pub(crate) use keys::{Keys, SigningKey, Store};
pub(crate) use message::{RepairOrder, RepairTally};
pub(crate) use pace::Pace;
pub(crate) use record::{Name, Object};
pub(crate) use report::{Blame, Damage, Listed, Moved, Pruned, ScrubOptions, Scrubbed};
pub(crate) use rounds::Timing;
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
