//! AES-256 in counter mode (NIST SP 800-38A), with a big-endian counter of 128 bits.
//!
//! The `ctr` crate gives the same bytes, and the test holds this to it. It is fast only when all of
//! vpec is one optimised unit, and took two thirds of the time of any other build.

use aes::cipher::{BlockCipherEncrypt, KeyInit};
use aes::{Aes256, Block};

/// The key stream is made in steps that stay in the first cache.
const STEP: usize = 4096;

pub(super) fn apply(key: &[u8; 32], mut counter: u128, bytes: &mut [u8]) {
    let (cipher, mut stream) = (Aes256::new(key.into()), [[0; 16]; STEP / 16]);
    for step in bytes.chunks_mut(STEP) {
        let stream = &mut stream[..step.len().div_ceil(16)];
        for block in stream.iter_mut() {
            *block = counter.to_be_bytes();
            counter = counter.wrapping_add(1);
        }
        cipher.encrypt_blocks(Block::cast_slice_from_core_mut(stream));
        let (blocks, rest) = step.as_chunks_mut::<16>();
        for (block, key) in blocks.iter_mut().zip(&*stream) {
            *block = (u128::from_ne_bytes(*block) ^ u128::from_ne_bytes(*key)).to_ne_bytes();
        }
        rest.iter_mut().zip(stream[stream.len() - 1]).for_each(|(byte, key)| *byte ^= key);
    }
}

#[cfg(test)]
mod tests {
    use ctr::cipher::{KeyIvInit, StreamCipher};

    use super::*;

    #[test]
    fn it_gives_the_bytes_of_the_ctr_crate() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..40).chain(STEP - 17..STEP + 17).chain([5 * STEP + 3]) {
            let (key, mut ours) = ([len as u8; 32], vec![0; len]);
            rng.fill(&mut ours);
            let (counter, mut theirs) = (rng.u128(..) | u128::from(u64::MAX - 1), ours.clone());
            apply(&key, counter, &mut ours);
            ctr::Ctr128BE::<Aes256>::new(&key.into(), &counter.to_be_bytes().into())
                .apply_keystream(&mut theirs);
            assert!(ours == theirs, "{len} bytes");
        }
    }
}
