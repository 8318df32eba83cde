//! Share files, `vpec plan`, and the block format beneath them.

#[macro_use]
extern crate test_attribute;

mod block_format;
#[path = "../common/mod.rs"]
mod common;
mod damage;
mod everyday;
mod plan;
mod set;
mod share_format;
mod window;

use common::harness::main;

/// N, T, the bearable erased share, and the rate that buys it.
const CURVE: [(usize, usize, &str, f64); 7] = [
    (3, 1, "2/3", 1.0 / 2.0),
    (3, 1, "1/3", 2.0 / 3.0),
    (3, 1, "0", 1.0),
    (5, 2, "4/5", 1.0 / 3.0),
    (5, 2, "2/5", 3.0 / 5.0),
    (8, 3, "3/4", 1.0 / 5.0),
    (8, 3, "3/8", 7.0 / 20.0),
];

/// The source of every golden file, as `proto/block.md` defines it.
fn golden_source(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(b"vpec").finalize_xof().fill(&mut bytes);
    bytes
}
