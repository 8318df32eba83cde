//! Encodes and checks a layer of the usual codes, a batch at a time within the L1 cache.

use std::arch::x86_64::*;

use bytes::Bytes;

use super::Avx2;
use super::vectors::*;
use crate::code::kernel::usual::standard;
use crate::code::kernel::{
    Encoded, GROUP_BYTES, LIMB_BITS, ProductSums, Row, WideSum, pairs, row_len,
};

/// How many groups of eight symbols a batch has.
const BATCH: usize = 16;
/// How many groups have their products summed in a lane before it is drained. Each group adds two terms.
const RUN: usize = 2 * BATCH;
const _: () = assert!(RUN << 3 <= 1 << (64 - 2 * LIMB_BITS), "sums of two limbs must not overflow");
/// How many rows have products with each other that all fit the registers.
const NARROW: usize = 4;

/// A vector for each pair `i ≤ j` of source rows.
type Triangle<const K: usize> = [[__m256i; K]; K];

impl Avx2 {
    pub fn encode<const K: usize, const T: usize>(&self, source: &[Row<'_>]) -> Encoded {
        // SAFETY: `self` proves that AVX2 is there.
        unsafe { encode::<K, T>(source) }
    }

    pub fn has_parity<const K: usize, const T: usize>(
        &self,
        source: &[Row<'_>],
        parity: &[Row<'_>],
    ) -> bool {
        // SAFETY: `self` proves that AVX2 is there.
        unsafe { has_parity::<K, T>(source, parity) }
    }
}

/// A batch of one parity row, with room for the stores that reach past its end.
#[derive(Clone, Copy)]
struct Coded {
    low: [u8; BATCH * GROUP_BYTES + OVERHANG],
    carries: [u8; BATCH * 8],
}

impl Coded {
    const ZERO: Self = Self { low: [0; _], carries: [0; _] };
}

/// The first group and the number of groups of each batch.
fn batches(groups: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..groups).step_by(BATCH).map(move |first| (first, BATCH.min(groups - first)))
}

#[target_feature(enable = "avx2")]
fn encode<const K: usize, const T: usize>(source: &[Row<'_>]) -> Encoded {
    let (groups, zero) = (source[0].symbols() / 8, _mm256_setzero_si256());
    let bits = const { standard::<K, T>() }.map(|(_, bits)| bits);
    let mut rows = bits.map(|bits| Vec::with_capacity(row_len(8 * groups, bits)));
    let mut carries = bits.map(|bits| Vec::with_capacity(groups * bits));
    let (mut coded, mut kept) = ([Coded::ZERO; T], [[zero; K]; 2 * BATCH]);
    let (mut sums, mut totals) = ([[[zero; K]; K]; 3], [[[[zero; 2]; K]; K]; 3]);
    for (first, count) in batches(groups) {
        // Two rows have so few products that they are best summed while the parity is written.
        if K == 2 {
            code_batch(source, first, count, &mut coded, |_, quad| {
                add_products(&mut sums, &[quad])
            });
        } else {
            code_batch(source, first, count, &mut coded, |at, quad| kept[at] = quad);
            add_products(&mut sums, &kept[..2 * count]);
        }
        for t in 0..T {
            rows[t].extend_from_slice(&coded[t].low[..count * GROUP_BYTES]);
            carries[t].extend_from_slice(&coded[t].carries[..count * bits[t]]);
        }
        if (first + count).is_multiple_of(RUN) || first + count == groups {
            unrolled!(limb < 3 => drain(&mut sums[limb], &mut totals[limb]));
        }
    }
    let product = |(i, j): (usize, usize)| {
        let [low, high, both] = [0, 1, 2].map(|limb| total(totals[limb][i][j]));
        WideSum::of_limbs(low, high, both)
    };
    let join = |(mut row, carries): (Vec<u8>, Vec<u8>)| {
        row.extend(carries);
        Bytes::from(row)
    };
    Encoded {
        parity: rows.into_iter().zip(carries).map(join).collect(),
        products: ProductSums(pairs(K).map(product).collect()),
    }
}

#[target_feature(enable = "avx2")]
fn has_parity<const K: usize, const T: usize>(source: &[Row<'_>], parity: &[Row<'_>]) -> bool {
    let mut coded = [Coded::ZERO; T];
    batches(source[0].symbols() / 8).all(|(first, count)| {
        code_batch::<K, T>(source, first, count, &mut coded, |_, _| ());
        coded.iter().zip(parity).all(|(coded, row)| {
            let row = row.skip(8 * first);
            row.low.starts_with(&coded.low[..count * GROUP_BYTES])
                && row.carries.starts_with(&coded.carries[..count * row.carry_bits])
        })
    })
}

/// Writes the parity of a batch. `visit` gets the place and the symbols of each quad of the rows.
#[inline]
#[target_feature(enable = "avx2")]
fn code_batch<const K: usize, const T: usize>(
    source: &[Row<'_>],
    first: usize,
    count: usize,
    coded: &mut [Coded; T],
    mut visit: impl FnMut(usize, [__m256i; K]),
) {
    // With lengths that the compiler knows, the loop needs no bounds checks.
    let (count, standard) = (count.min(BATCH), const { standard::<K, T>() });
    let mut rows: [&[[u8; GROUP_BYTES]]; K] = [&[]; K];
    unrolled!(i < K => rows[i] = &source[i].low.as_chunks().0[first..][..count]);
    let zero = _mm256_setzero_si256();
    #[expect(clippy::needless_range_loop, reason = "`at` is a place within each of the rows")]
    for at in 0..count {
        let mut sums = [[zero; 2]; T];
        unrolled!(half < 2 => {
            let mut symbols = [zero; K];
            unrolled!(i < K => symbols[i] = load_symbols(&rows[i][at][half * QUAD_BYTES..]));
            visit(2 * at + half, symbols);
            unrolled!(t < T => {
                sums[t][half] = weighted_sum!(_mm256_add_epi64, zero, standard[t].0, symbols);
                let start = at * GROUP_BYTES + half * QUAD_BYTES;
                store_symbols(&mut coded[t].low[start..], sums[t][half]);
            });
        });
        unrolled!(t < T => {
            let bits = standard[t].1;
            let word = carry_word(sums[t], field_offsets(bits));
            coded[t].carries[at * bits..][..8].copy_from_slice(&word);
        });
    }
}

/// Adds the products of the low limbs, of the high limbs, and of their sums.
#[inline]
#[target_feature(enable = "avx2")]
fn add_products<const K: usize>(sums: &mut [Triangle<K>; 3], quads: &[[__m256i; K]]) {
    add_triangle(&mut sums[0], quads, |(low, _)| low);
    add_triangle(&mut sums[1], quads, |(_, high)| high);
    add_triangle(&mut sums[2], quads, |(low, high)| _mm256_add_epi64(low, high));
}

#[inline]
#[target_feature(enable = "avx2")]
fn add_triangle<const K: usize>(
    sums: &mut Triangle<K>,
    quads: &[[__m256i; K]],
    limb: impl Fn((__m256i, __m256i)) -> __m256i,
) {
    for mut rows in quads.iter().copied() {
        unrolled!(j < K.min(NARROW) => {
            rows[j] = limb(limbs(rows[j]));
            unrolled!(i < j + 1 => sums[i][j] = multiply_add(sums[i][j], rows[i], rows[j]));
        });
    }
    unrolled!(j < K => for rows in quads.iter().filter(|_| j >= NARROW) {
        let last = limb(limbs(rows[j]));
        unrolled!(i < j + 1 => sums[i][j] = multiply_add(sums[i][j], limb(limbs(rows[i])), last));
    });
}

/// Moves `sums` to `totals`, where the halves of each lane are kept apart so that none overflows.
#[inline]
#[target_feature(enable = "avx2")]
fn drain<const K: usize>(sums: &mut Triangle<K>, totals: &mut [[[__m256i; 2]; K]; K]) {
    let zero = _mm256_setzero_si256();
    unrolled!(j < K => unrolled!(i < j + 1 => {
        let (sum, [low, high]) = (std::mem::replace(&mut sums[i][j], zero), &mut totals[i][j]);
        *low = _mm256_add_epi64(*low, _mm256_blend_epi32::<0xaa>(sum, zero));
        *high = _mm256_add_epi64(*high, _mm256_srli_epi64::<32>(sum));
    }));
}

#[inline]
#[target_feature(enable = "avx2")]
fn total([low, high]: [__m256i; 2]) -> u128 {
    sum_lanes(low) + (sum_lanes(high) << 32)
}
