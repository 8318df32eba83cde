//! The store, with real nodes and clients as processes on loopback, and real folders as back ends.
//!
//! `VPEC_FULL_SIZE=1` runs the long tests at the sizes that `docs/performance.md` reports.

#[macro_use]
extern crate test_attribute;

mod backends;
mod buckets;
#[path = "../common/mod.rs"]
mod common;
mod crashes;
mod drills;
mod earlier;
mod either;
mod folders;
mod lab;
mod liars;
mod objects;
mod outages;
mod pruning;
mod repair;
mod restic;
mod s3;
mod setup;
mod upkeep;

use common::harness::main;
