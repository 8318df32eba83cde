//! Drills: a sender, the proxy and a receiver in one process, over real links on loopback. `carry`
//! also serves a drill of a deployed receiver.

mod carried;
mod compare;
mod datagrams;
mod error;
mod observations;
mod plan;
mod rig;
mod schedule;
mod shaper;
mod source;
mod timeline;
mod verdict;

pub(crate) use carried::carry;
pub(crate) use observations::{BlockGraph, Decoding};
pub(crate) use plan::{Cargo, Gate, Plan};
pub(crate) use rig::OnBlock;
pub(crate) use schedule::run_all;
pub(crate) use timeline::Moment;
pub(crate) use verdict::Run;
