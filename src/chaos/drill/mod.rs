//! Drills: a sender, the proxy and a receiver in one process, over real links on loopback.

mod compare;
mod datagrams;
mod error;
mod observations;
mod plan;
mod rig;
mod schedule;
mod shaper;
mod source;
mod verdict;

pub(crate) use observations::{BlockGraph, Decoding};
pub(crate) use plan::{Cargo, Plan};
pub(crate) use schedule::run_all;
pub(crate) use verdict::Run;
