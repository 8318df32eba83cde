//! Transfers of files and one-way streams: the application that joins `files` to a session.

pub(crate) mod receive;
mod report;
pub(crate) mod send;
pub(crate) mod socket;

pub(crate) use report::Report;
