//! Transfers of files and one-way streams: the application that joins `files` to a session. This module
//! has what both ends share, and the sending end. `receiver` has the other.

mod description;
mod report;
pub(crate) mod send;
pub(crate) mod socket;

pub(crate) use description::{Description, Source};
pub(crate) use report::{Files, Report};

/// Runs `work`, and drops what this thread logs meanwhile.
pub(crate) fn without_log<T>(work: impl FnOnce() -> T) -> T {
    tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), work)
}
