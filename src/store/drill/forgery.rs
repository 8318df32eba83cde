//! A stripe for which false candidates with equal inner products are easy to make.
//!
//! Adding `change × pattern` to a source keeps its products exactly when twice the source times
//! the pattern is `-change × |pattern|²`. The bait has a pair of columns for each bit of each row
//! of a change, and as many pairs of equal columns to bring every pattern to the same norm.

use bytes::Bytes;
use num_bigint::BigInt;
use num_integer::Integer;
use num_traits::{Signed, ToPrimitive, Zero};

use crate::code::SYMBOL_BYTES;
use crate::store::code::GROUP;

/// The bits of a change that a bait can absorb within its symbols of 56.
const CHANGE_BITS: usize = 43;

/// The layout of a bait with `rows` source rows.
#[derive(Clone, Copy)]
pub(in crate::store) struct Bait {
    pub rows: usize,
}

impl Bait {
    /// The pairs of columns of each kind, and the pairs in a pattern.
    fn pairs(self) -> usize {
        self.rows * CHANGE_BITS
    }

    /// The last columns are spare, since a sealed stripe ends in a tag that nobody chooses.
    pub fn symbols(self) -> usize {
        (4 * self.pairs()).next_multiple_of(GROUP) + GROUP
    }

    pub fn source(self, rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut symbols = Vec::new();
        for row in 0..self.rows {
            for pair in 0..self.symbols() / 2 {
                let middle = (1 << 54) + rng.u64(..1 << 53);
                let is_ours = pair / CHANGE_BITS == row;
                let step = u64::from(is_ours) * ((self.pairs() as u64) << (pair % CHANGE_BITS));
                symbols.extend([middle + step, middle]);
            }
        }
        symbols
            .iter()
            .flat_map(|symbol| symbol.to_le_bytes().into_iter().take(SYMBOL_BYTES))
            .collect()
    }

    /// Another source with the products of `source`, differing from it by multiples of `change`.
    pub fn false_candidate(self, source: &[u8], change: &[i64]) -> Bytes {
        let bits = change.iter().flat_map(|&part| {
            (0..CHANGE_BITS).map(move |bit| -part.signum() * (part.abs() >> bit & 1))
        });
        let mut pattern: Vec<i64> = bits.collect();
        let unused = pattern.iter().filter(|&&sign| sign == 0).count();
        pattern.extend(std::iter::repeat_n(1, unused));

        let mut candidate = source.to_vec();
        for (row, part) in candidate.chunks_exact_mut(self.symbols() * SYMBOL_BYTES).zip(change) {
            let signs = pattern.iter().flat_map(|&sign| [sign, -sign]);
            for (bytes, sign) in row.chunks_exact_mut(SYMBOL_BYTES).zip(signs) {
                let symbol = bytes.iter().rfold(0, |symbol, &byte| symbol << 8 | i64::from(byte));
                bytes.copy_from_slice(&(symbol + sign * part).to_le_bytes()[..SYMBOL_BYTES]);
            }
        }
        candidate.into()
    }

    /// A change that rows with these weights cannot see, if one is small enough for the bait.
    pub fn hidden_change<'a>(self, rows: impl Iterator<Item = &'a [u64]>) -> Option<Vec<i64>> {
        let unit = |at: usize| (0..self.rows).map(|i| BigInt::from(u8::from(i == at))).collect();
        let mut basis: Vec<Vec<BigInt>> = (0..self.rows).map(unit).collect();
        for weights in rows {
            let seen = |change: &[BigInt]| -> BigInt {
                change.iter().zip(weights).map(|(c, w)| c * w).sum()
            };
            let visible = (0..basis.len()).filter(|&at| !seen(&basis[at]).is_zero());
            let Some(pivot) = visible.min_by_key(|&at| seen(&basis[at]).abs()) else { continue };
            let pivot = basis.swap_remove(pivot);
            for change in &mut basis {
                let (ours, theirs) = (seen(change), seen(&pivot));
                change.iter_mut().zip(&pivot).for_each(|(c, p)| *c = &*c * &theirs - p * &ours);
                let common = change.iter().fold(BigInt::zero(), |common, c| common.gcd(c));
                change.iter_mut().for_each(|c| *c /= &common);
            }
        }
        let small = |part: &BigInt| part.to_i64().filter(|_| part.bits() <= CHANGE_BITS as u64);
        basis.iter().find_map(|change| change.iter().map(small).collect())
    }
}
