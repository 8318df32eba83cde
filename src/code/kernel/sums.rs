//! Running sums of inner products.

use super::{Kernel, Tile};

/// Every pair `i ≤ j` of source rows, in the order of the wire.
pub(crate) fn pairs(width: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..width).flat_map(move |i| (i..width).map(move |j| (i, j)))
}

/// A sum that may pass 128 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct WideSum {
    pub low: u128,
    pub high: u64,
}

impl WideSum {
    pub fn add(&mut self, term: u128) {
        let (low, carry) = self.low.overflowing_add(term);
        *self = Self { low, high: self.high + u64::from(carry) };
    }

    /// Karatsuba's trick: the products of low limbs, of high limbs and of their sums give all four.
    #[cfg(target_arch = "x86_64")]
    pub fn of_limbs(low: u128, high: u128, both: u128) -> Self {
        let mut sum = Self { low, high: 0 };
        for (term, shift) in [(both - low - high, super::LIMB_BITS), (high, 2 * super::LIMB_BITS)] {
            sum.add(term << shift);
            sum.high += (term >> (u128::BITS - shift)) as u64;
        }
        sum
    }
}

/// The inner product of each of the [`pairs`] of a layer's source rows.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct ProductSums(pub(super) Vec<WideSum>);

impl ProductSums {
    pub fn new(width: usize) -> Self {
        Self(vec![WideSum::default(); pairs(width).count()])
    }

    /// Adds the first `len` symbols of a tile of every row.
    pub fn add(&mut self, kernel: &dyn Kernel, source: &[Tile], len: usize) {
        for (sum, (i, j)) in self.0.iter_mut().zip(pairs(source.len())) {
            sum.add(kernel.dot(&source[i].0[..len], &source[j].0[..len]));
        }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        for sum in &self.0 {
            out.extend(sum.low.to_le_bytes());
            out.push(sum.high as u8);
        }
    }
}
