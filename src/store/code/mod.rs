//! The regenerating polytope code of sections VI and VII. Nothing here does I/O.
//!
//! A stripe is r source rows. Each node holds α integer combinations of them, and each helper in
//! a repair sends β combinations of those. Every packet comes with the source's inner products.

mod decode;
mod generator;
mod matrix;
mod mix;
mod rows;
mod shape;
mod share;
mod solve;
#[cfg(test)]
mod tests;

pub(crate) use decode::{Finding, Sorted, Stripe};
pub(crate) use generator::{Code, subsets};
pub(crate) use matrix::Matrix;
pub(crate) use mix::{MixError, random_projection};
pub(crate) use shape::{Counts, Shape};
pub(crate) use share::Share;

/// The most source rows in a stripe. The inner products grow with its square.
pub(crate) const MAX_ROWS: usize = 32;

/// The most bits that mixing may add to a stored symbol of 56, so a share grows by at most half.
pub(crate) const MAX_GROWTH_BITS: usize = 28;

/// The paper's q: the largest weight in a projection or a mix.
pub(crate) const MAX_MIX_WEIGHT: u64 = 16;

/// Rows hold whole groups of eight symbols, so their carries have no padding to forge.
pub(crate) const GROUP: usize = 8;
