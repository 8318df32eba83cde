//! False candidates: other sources that have the true block's header, inner products included.
//!
//! False candidates are the only lies that reach the decoder's ambiguous branch. There is no I/O here.

mod block;
mod edit;
mod forge;
mod lattice;
#[cfg(test)]
mod tests;
mod worst_case;

pub(crate) use block::{FalseCandidate, KnownBlock};
pub(crate) use forge::{MAX_FORGE_QUORUM, forge};
pub(crate) use worst_case::{worst_case, worst_case_source};
