//! What every service has: counters for its paths, and the admin endpoint that shows them.

#[cfg(feature = "cli")]
pub(crate) mod admin;
mod connections;
mod live;
#[cfg(feature = "cli")]
mod metrics;
mod monitor;
mod senders;
mod snapshot;

pub(crate) use connections::{Connection, ConnectionEnd};
pub(crate) use live::{Gap, LiveSnapshot};
pub(crate) use monitor::{Active, Backlog, Monitor};
pub(crate) use senders::Refusal;
#[cfg(feature = "cli")]
pub(crate) use snapshot::{AttackSnapshot, PathSnapshot};
pub(crate) use snapshot::{PathState, Snapshot};
