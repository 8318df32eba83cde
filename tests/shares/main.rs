//! Share files, `vpec plan`, and the block format beneath them.
#![cfg(feature = "cli")]

mod block_format;
mod window;

/// The source of every golden file, as `proto/block.md` defines it.
fn golden_source(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(b"vpec").finalize_xof().fill(&mut bytes);
    bytes
}
