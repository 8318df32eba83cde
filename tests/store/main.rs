//! The store, with real nodes and clients as processes on loopback.
//!
//! `VPEC_FULL_SIZE=1` runs the long tests at the sizes that `docs/storage.md` reports.
#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;
mod crashes;
mod drills;
mod lab;
mod liars;
mod objects;
mod repair;
mod setup;
