//! The block codes and their decoder. Nothing here does I/O.
//!
//! A [`Code`] turns a block into N packets. [`decode`] takes what arrived of them and returns
//! every byte that is certain, with the ranges that are not and the paths that lied.

mod decode;
mod encode;
mod erasures;
mod fingerprint;
pub(crate) mod generator;
pub(crate) mod graph;
pub(crate) mod header;
pub(crate) mod kernel;
pub(crate) mod linear;
mod params;
mod path_set;
pub(crate) mod plan;
pub(crate) mod products;
mod ratio;
pub(crate) mod scheme;
#[cfg(test)]
mod tests;
pub(crate) mod weights;
mod window;

#[cfg(feature = "net")]
pub(crate) use decode::decode_with_broken_fingerprint;
pub use decode::{Decoded, Refusal, decode, syndrome_graph};
pub use encode::{Code, Packet};
pub use fingerprint::Fingerprint;
pub use graph::SyndromeGraph;
pub use params::{CodeError, Params};
pub use path_set::PathSet;
pub use ratio::Ratio;

/// The most paths that a code can have.
pub const MAX_PATHS: usize = 16;

/// The most bytes in one block. It bounds what a packet can make the decoder allocate.
pub const MAX_BLOCK_LEN: usize = 4 << 20;

/// Source bytes in one symbol. The eighth byte of a 64-bit lane is left for carries.
pub(crate) const SYMBOL_BYTES: usize = 7;
pub(crate) const SYMBOL_BITS: u32 = 56;
pub(crate) const SYMBOL_MASK: u64 = (1 << SYMBOL_BITS) - 1;
