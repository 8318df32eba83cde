//! What crosses the network: frames, their limits, and the end-to-end keys.
//! `proto/wire.md` gives the bytes.

pub(crate) mod audit;
pub(crate) mod blocks;
pub(crate) mod change;
pub(crate) mod compression;
pub(crate) mod control;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod folding;
pub(crate) mod frame;
#[cfg(test)]
pub(crate) mod golden;
pub(crate) mod handshake;
pub(crate) mod ledger;
pub(crate) mod live;
pub(crate) mod piece;
pub(crate) mod plan;
pub(crate) mod receipt;
pub(crate) mod records;
mod secret;
pub(crate) mod sync;
#[cfg(test)]
mod tests;

pub(crate) use secret::{Secret, random_bytes};

/// The version of everything in this module, and of the block format that it carries.
pub(crate) const VERSION: u16 = 2;

/// A peer sent bytes that this version never writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed {0}")]
pub(crate) struct Malformed(pub &'static str);

pub(crate) fn serialize(value: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain data always serializes into a vector")
}
