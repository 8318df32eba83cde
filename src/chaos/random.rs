//! Random choices that the same seed repeats.

use bytes::Bytes;
use fastrand::Rng;

/// A generator that depends on all of `values`, and on nothing else.
pub(super) fn seeded(values: &[u64]) -> Rng {
    Rng::with_seed(values.iter().fold(0, |seed, value| Rng::with_seed(seed ^ value).u64(..)))
}

pub(super) fn noise(rng: &mut Rng, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes.into()
}
