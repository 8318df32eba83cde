//! Objects in N places of which T lie. The places are vpec's own *nodes*, or *back ends*: buckets and
//! folders that only keep what they are given. `proto/store.md` and `proto/backends.md` give the bytes
//! and the reasoning.
//!
//! Each module uses only those above it:
//!
//! - `code`: shares, the syndrome graph and mixing
//! - `record`, `attributes`, `keys`, `packet`, `description`, `report`, `sink`, `machine`: what is sealed, stored and told
//! - `rounds`, `pace`: asking many places, so that none can hold up the rest, and no faster than the link allows
//! - `places`: what the client asks of a place
//! - `nodes`, `backends`: the two kinds of place
//! - `client`: the commands, over either kind
//! - `source`, `tree`: files and folders, as objects
//! - `restic`: restic's REST protocol
//! - `drill`: nodes and their client under attack

mod attributes;
pub(crate) mod backends;
mod client;
pub(crate) mod code;
pub(crate) mod config;
mod description;
pub(crate) mod drill;
mod error;
mod file_writer;
#[cfg(any(test, fuzzing))]
mod fuzz;
#[cfg(test)]
mod golden;
mod keys;
mod machine;
pub(crate) mod nodes;
mod pace;
mod packet;
mod places;
mod record;
mod report;
pub(crate) mod restic;
mod rounds;
#[cfg(test)]
mod simulation;
mod sink;
mod source;
pub(crate) mod tree;

pub(crate) use attributes::Kind;
pub(crate) use client::{Client, Wanted};
pub(crate) use error::{DiskError, StoreError};
pub(crate) use file_writer::FileWriter;
#[cfg(any(test, fuzzing))]
pub(crate) use fuzz::fuzz;
pub(crate) use keys::{Keys, SigningKey, Store};
pub(crate) use nodes::cluster::{Member, Roster};
pub(crate) use nodes::message::RepairOrder;
pub(crate) use record::{Name, Object};
pub(crate) use report::{
    Blame, Damage, Listed, Moved, Pruned, RepairTally, ScrubOptions, Scrubbed,
};
pub(crate) use rounds::Timing;
pub(crate) use source::Source;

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
