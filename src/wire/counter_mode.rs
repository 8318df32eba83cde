//! AES-256 in counter mode (NIST SP 800-38A). A counter is a block's number and then an index that
//! starts at zero, each a big-endian u64.
//!
//! The `ctr` crate gives the same bytes, as the test checks. That crate is fast only when all of vpec is one
//! optimised unit, and took two thirds of the time of any other build.

use aes::Aes256Enc;
use aes::cipher::consts::U16;
use aes::cipher::{
    Array, BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser,
    KeyInit, ParBlocks,
};

pub(super) fn apply(key: &[u8; 32], number: u64, bytes: &mut [u8]) {
    Aes256Enc::new(key.into()).encrypt_with_backend(Pass { number, bytes });
}

/// One pass over `bytes`.
/// It runs within the cipher's own code for this processor, so the key stream stays in registers.
struct Pass<'a> {
    number: u64,
    bytes: &'a mut [u8],
}

impl BlockSizeUser for Pass<'_> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for Pass<'_> {
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, cipher: &B) {
        let mut index = 0u64;
        let mut count = |counters: &mut ParBlocks<B>| {
            for counter in counters {
                counter[8..].copy_from_slice(&index.to_be_bytes());
                index += 1;
            }
        };
        // Two sets of counters take turns, since the processor stalls on reading what it has just written in
        // parts.
        let (mut sets, mut turn) = (<[ParBlocks<B>; 2]>::default(), 0);
        for counters in &mut sets {
            counters.iter_mut().for_each(|it| it[..8].copy_from_slice(&self.number.to_be_bytes()));
            count(counters);
        }
        let mut steps = self.bytes.chunks_exact_mut(size_of::<ParBlocks<B>>());
        for step in &mut steps {
            let mut stream = sets[turn].clone();
            cipher.encrypt_par_blocks_inplace(&mut stream);
            count(&mut sets[turn]);
            turn ^= 1;
            for (bytes, key) in step.as_chunks_mut::<16>().0.iter_mut().zip(&stream) {
                *bytes = std::array::from_fn(|at| bytes[at] ^ key[at]);
            }
        }
        cipher.encrypt_par_blocks_inplace(&mut sets[turn]);
        let rest = steps.into_remainder().iter_mut().zip(Array::slice_as_flattened(&sets[turn]));
        rest.for_each(|(byte, key)| *byte ^= key);
    }
}

#[cfg(test)]
mod tests {
    use ctr::cipher::{KeyIvInit, StreamCipher};

    use super::*;

    /// The cipher takes up to 64 counters at a time, as the processor allows.
    #[test]
    fn it_gives_the_bytes_of_the_ctr_crate() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..3 * 64 * 16 + 17).chain([(1 << 20) + 4099]) {
            let (key, mut ours) = ([len as u8; 32], vec![0; len]);
            rng.fill(&mut ours);
            let (number, mut theirs) = (rng.u64(..), ours.clone());
            apply(&key, number, &mut ours);
            let first = (u128::from(number) << 64).to_be_bytes();
            ctr::Ctr128BE::<aes::Aes256>::new(&key.into(), &first.into())
                .apply_keystream(&mut theirs);
            assert!(ours == theirs, "{len} bytes");
        }
    }
}
