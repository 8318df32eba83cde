//! What every service has: counters for its paths, and the admin endpoint that shows them.

pub(crate) mod admin;
mod group;
mod metrics;
mod monitor;
mod snapshot;

pub(crate) use group::share_new_entries;
pub(crate) use monitor::{Active, Backlog, Monitor};
pub(crate) use snapshot::Snapshot;
