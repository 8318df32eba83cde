//! Exact inner products. They never wrap, because the decoder's proof is about integers.

use num_bigint::BigUint;

use super::kernel::{self, Row, Tile, WideSum, pairs, tiles};

/// The bytes of one product of source rows: 112 bits for a term, and 24 for the number of terms.
pub(crate) const PRODUCT_BYTES: usize = 17;

/// The bytes that the products of `width` source rows take.
pub(crate) fn products_len(width: usize) -> usize {
    width * (width + 1) / 2 * PRODUCT_BYTES
}

/// The inner product of two coded rows with weights `a` and `b`, according to the sender's `products`.
pub(crate) fn expected(products: &[u8], a: &[u64], b: &[u64]) -> BigUint {
    let terms = pairs(a.len()).zip(products.chunks_exact(PRODUCT_BYTES));
    terms
        .map(|((i, j), product)| (a[i] * b[j] + if i == j { 0 } else { a[j] * b[i] }, product))
        .filter(|(weight, _)| *weight != 0)
        .map(|(weight, product)| BigUint::from_bytes_le(product) * weight)
        .sum()
}

/// The inner product of two received rows. Their symbols may fill a lane.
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
