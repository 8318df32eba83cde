//! Exact inner products. They never wrap, because the decoder's proof is about integers.

use num_bigint::BigUint;

use super::kernel::{self, Row, Tile, tiles};

/// The bytes of one product of source rows: 112 bits for a term, and 24 for their number.
pub(crate) const PRODUCT_BYTES: usize = 17;

/// A sum that may pass 128 bits.
#[derive(Clone, Copy, Default)]
struct WideSum {
    low: u128,
    high: u64,
}

impl WideSum {
    fn add(&mut self, term: u128) {
        let (low, carry) = self.low.overflowing_add(term);
        *self = Self { low, high: self.high + u64::from(carry) };
    }
}

/// The bytes that the products of `width` source rows take.
pub(crate) fn products_len(width: usize) -> usize {
    width * (width + 1) / 2 * PRODUCT_BYTES
}

/// Every pair `i ≤ j` of source rows, in the order of the wire.
fn pairs(width: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..width).flat_map(move |i| (i..width).map(move |j| (i, j)))
}

/// The products of one layer's source rows, summed tile by tile.
pub(crate) struct ProductSums {
    sums: Vec<WideSum>,
    tile: Vec<u128>,
}

impl ProductSums {
    pub fn new(width: usize) -> Self {
        let count = pairs(width).count();
        Self { sums: vec![WideSum::default(); count], tile: vec![0; count] }
    }

    pub fn add(&mut self, source: &[Tile], len: usize) {
        let kernel = kernel::best();
        for (sum, (i, j)) in self.sums.iter_mut().zip(pairs(source.len())) {
            sum.add(kernel.dot(&source[i].0[..len], &source[j].0[..len]));
        }
    }

    /// Adds one tile's products, if `compute` says that it has worked them out.
    pub fn add_with(&mut self, compute: impl FnOnce(&mut [u128]) -> bool) -> bool {
        let computed = compute(&mut self.tile);
        if computed {
            self.sums.iter_mut().zip(&self.tile).for_each(|(sum, &term)| sum.add(term));
        }
        computed
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        for sum in &self.sums {
            out.extend(sum.low.to_le_bytes());
            out.push(sum.high as u8);
        }
    }
}

/// What the sender's products say that two coded rows with these weights multiply to.
pub(crate) fn expected(products: &[u8], a: &[u64], b: &[u64]) -> BigUint {
    let terms = pairs(a.len()).zip(products.chunks_exact(PRODUCT_BYTES));
    terms
        .map(|((i, j), product)| (a[i] * b[j] + if i == j { 0 } else { a[j] * b[i] }, product))
        .filter(|(weight, _)| *weight != 0)
        .map(|(weight, product)| BigUint::from_bytes_le(product) * weight)
        .sum()
}

/// What two received rows multiply to. Their symbols may fill a lane.
pub(crate) fn observed(a: Row<'_>, b: Row<'_>) -> BigUint {
    let kernel = kernel::best();
    let (mut left, mut right, mut sum) = (Tile::ZERO, Tile::ZERO, WideSum::default());
    for (start, len) in tiles(a.symbols()) {
        kernel.unpack(a.skip(start), &mut left.0[..len]);
        kernel.unpack(b.skip(start), &mut right.0[..len]);
        for (&x, &y) in left.0[..len].iter().zip(&right.0) {
            sum.add(u128::from(x) * u128::from(y));
        }
    }
    (BigUint::from(sum.high) << 128) + sum.low
}
