//! Encodes a tile of a narrow code in one pass, so that each symbol is unpacked only once.
//!
//! The loops are plain because closures given to library code are not inlined into AVX2 code.

use std::arch::x86_64::*;

use super::{GROUP_BYTES, LIMB_BITS, OVERHANG, QUAD_BYTES};
use super::{carry_word, field_offsets, limbs, load_symbols, multiply_add, store_symbols, widen};
use crate::code::SYMBOL_BYTES;
use crate::code::kernel::{Parity, Row, TILE};

const TILE_REACH: usize = TILE * SYMBOL_BYTES + OVERHANG;
const GROUPS: usize = TILE / 8;

/// Returns `None`, having changed nothing that matters, if a row ends within reach of the tile.
#[target_feature(enable = "avx2")]
pub(super) fn encode<const K: usize>(
    source: &[Row<'_>],
    parity: &mut [Parity<'_>],
    start: usize,
    products: &mut [u128],
) -> Option<()> {
    let mut rows = [&[0; TILE_REACH]; K];
    for (row, source) in rows.iter_mut().zip(source) {
        *row = source.skip(start).low.first_chunk()?;
    }
    let mut symbols = [[[_mm256_setzero_si256(); 2]; K]; GROUPS];
    // Karatsuba's trick: the products of low limbs, of high limbs and of their sums give all four.
    let mut sums = [[[_mm256_setzero_si256(); K]; K]; 3];
    for (group, symbols) in symbols.iter_mut().enumerate() {
        let mut planes = [[[_mm256_setzero_si256(); 2]; K]; 3];
        for i in 0..K {
            for half in 0..2 {
                symbols[i][half] =
                    load_symbols(&rows[i][group * GROUP_BYTES + half * QUAD_BYTES..]);
                let (low, high) = limbs(symbols[i][half]);
                [planes[0][i][half], planes[1][i][half], planes[2][i][half]] =
                    [low, _mm256_add_epi64(low, high), high];
            }
        }
        add_products(&planes[0], &mut sums[0]);
        add_products(&planes[1], &mut sums[1]);
        add_products(&planes[2], &mut sums[2]);
    }
    for Parity { weights, row } in parity {
        let weights: &[u64; K] = weights.first_chunk()?;
        let row = row.skip(start);
        let (low, carries) =
            (row.low.first_chunk_mut()?, row.carries.get_mut(..GROUPS * row.carry_bits + 8)?);
        if weights == &[1; K] {
            write_parity::<K, true>(&symbols, weights, low, carries, row.carry_bits);
        } else {
            write_parity::<K, false>(&symbols, weights, low, carries, row.carry_bits);
        }
    }
    let pairs = (0..K).flat_map(|i| (i..K).map(move |j| (i, j)));
    for (product, (i, j)) in products.iter_mut().zip(pairs) {
        let (low, both, high) = (sums[0][i][j], sums[1][i][j], sums[2][i][j]);
        *product = widen([low, _mm256_sub_epi64(_mm256_sub_epi64(both, low), high), high]);
    }
    Some(())
}

const _: () = assert!(
    (TILE / 4 * 2) as u128 * (1 << (2 * LIMB_BITS)) <= 1 << 64,
    "a lane holds a tile's cross terms"
);

#[inline]
#[target_feature(enable = "avx2")]
fn add_products<const K: usize>(limbs: &[[__m256i; 2]; K], sums: &mut [[__m256i; K]; K]) {
    // The compiler does not unroll a triangle of loops.
    macro_rules! pairs {
        ($i:literal $($later:literal)*) => {
            for j in [$i, $($later),*] {
                if j < K {
                    let (a, b, sum) = (limbs[$i % K], limbs[j], &mut sums[$i % K][j]);
                    *sum = multiply_add(multiply_add(*sum, a[0], b[0]), a[1], b[1]);
                }
            }
            pairs!($($later)*);
        };
        () => {};
    }
    pairs!(0 1 2 3 4);
}

/// `ONES` says that every weight is 1. Others are small, so each half of a lane is multiplied
/// alone.
#[target_feature(enable = "avx2")]
fn write_parity<const K: usize, const ONES: bool>(
    symbols: &[[[__m256i; 2]; K]; GROUPS],
    weights: &[u64; K],
    low: &mut [u8; TILE_REACH],
    carries: &mut [u8],
    bits: usize,
) {
    let offsets = field_offsets(bits);
    for (index, group) in symbols.iter().enumerate() {
        let mut values = [_mm256_setzero_si256(); 2];
        for (half, value) in values.iter_mut().enumerate() {
            let mut upper = _mm256_setzero_si256();
            for (row, &weight) in group.iter().zip(weights) {
                if ONES {
                    *value = _mm256_add_epi64(*value, row[half]);
                } else {
                    let weight = _mm256_set1_epi64x(weight as i64);
                    *value = multiply_add(*value, row[half], weight);
                    upper = multiply_add(upper, _mm256_srli_epi64::<32>(row[half]), weight);
                }
            }
            *value = _mm256_add_epi64(*value, _mm256_slli_epi64::<32>(upper));
            store_symbols(&mut low[index * GROUP_BYTES + half * QUAD_BYTES..], *value);
        }
        carries[index * bits..][..8].copy_from_slice(&carry_word(values, offsets));
    }
}
