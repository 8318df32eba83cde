//! Encodes a layer of the usual codes with AVX-512, which has registers enough for their sums.

mod vectors;

use std::arch::x86_64::*;
use std::mem::MaybeUninit;

use bytes::Bytes;

use super::usual::standard;
use super::{Encoded, GROUP_BYTES, LIMB_BITS, ProductSums, Row, WideSum, pairs, row_len};
use vectors::{Group, Room, Shuffles, Totals, Triangle};
use vectors::{add_plane, add_products, prefetch, weighted_sum};

/// The widest code whose sums all fit the registers. Wider ones take a pass for each triangle.
const NARROW: usize = 3;
/// How many groups have their limbs kept between passes. The limbs must leave most of the L1 cache free.
const BATCH: usize = 12;
/// How many groups have their products summed in a lane before it is drained.
const RUN: usize = 5 * BATCH;
const _: () = assert!(RUN << 2 <= 1 << (64 - 2 * LIMB_BITS), "sums of two limbs must not overflow");
/// Carries are written a word at a time, into room that is cut for a whole run.
const WORD: usize = 8;
const SLACK: usize = RUN * WORD;
const PAGE: usize = 4096;

/// Encodes a layer, if the processor has the instructions.
pub(super) fn try_encode<const K: usize, const T: usize>(source: &[Row<'_>]) -> Option<Encoded> {
    let is_there = is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("bmi2");
    // SAFETY: the processor has the instructions.
    is_there.then(|| unsafe { encode::<K, T>(source) })
}

#[target_feature(enable = "avx512bw,bmi2")]
fn encode<const K: usize, const T: usize>(source: &[Row<'_>]) -> Encoded {
    let groups = source[0].symbols() / 8;
    let lens = const { standard::<K, T>() }.map(|(_, bits)| row_len(8 * groups, bits));
    let mut parity = lens.map(|len| Vec::<u8>::with_capacity(PAGE + len + SLACK));
    // A load waits for an earlier store to the same place in any page, so stagger the rows.
    for (t, row) in parity.iter_mut().enumerate() {
        let place = source[0].low.as_ptr().addr() + (t + 1) * PAGE / 4;
        row.resize(place.wrapping_sub(row.as_ptr().addr()) % PAGE, 0);
    }
    let mut layer = Layer::<K, T> {
        source: std::array::from_fn(|i| source[i].low.as_chunks().0),
        parity: parity.each_mut().map(|row| {
            let (low, carries) = row.spare_capacity_mut().split_at_mut(groups * GROUP_BYTES);
            (low.as_chunks_mut().0, carries)
        }),
        shuffles: Shuffles::new(),
    };
    let products = layer.encode(groups);
    let finish = |(mut row, len): (Vec<u8>, usize)| {
        let start = row.len();
        // SAFETY: every group's low bytes and carries were written, and they make up the row.
        // Zeroing the rows first would take a sixth of the time.
        unsafe { row.set_len(start + len) };
        Bytes::from(row).split_off(start)
    };
    Encoded { parity: parity.into_iter().zip(lens).map(finish).collect(), products }
}

struct Layer<'a, const K: usize, const T: usize> {
    source: [&'a [Group]; K],
    /// The room for the low bytes and for the carries of each row.
    parity: [(&'a mut [Room], &'a mut [MaybeUninit<u8>]); T],
    shuffles: Shuffles,
}

impl<const K: usize, const T: usize> Layer<'_, K, T> {
    const STEP: usize = if K <= NARROW { RUN } else { BATCH };

    /// Writes the parity of all the groups, and returns the inner products.
    #[target_feature(enable = "avx512bw,bmi2")]
    fn encode(&mut self, groups: usize) -> ProductSums {
        let zero = _mm512_setzero_si512();
        let mut limbs = [[[zero; K]; BATCH]; 2];
        let mut sums = [[[zero; K]; K]; 3];
        let (mut lows, mut highs, mut boths) = (Totals::new(), Totals::new(), Totals::new());
        for first in (0..groups).step_by(Self::STEP) {
            let count = Self::STEP.min(groups - first);
            self.first_pass(first, count, &mut limbs, &mut sums);
            if K > NARROW {
                add_plane(&mut sums[0], &limbs[0][..count]);
                add_plane(&mut sums[1], &limbs[1][..count]);
            }
            if (first + count).is_multiple_of(RUN) || first + count == groups {
                lows.drain(&mut sums[0]);
                highs.drain(&mut sums[1]);
                boths.drain(&mut sums[2]);
            }
        }
        let mut products = Vec::with_capacity(K * K);
        for (i, j) in pairs(K) {
            products.push(WideSum::of_limbs(lows.of(i, j), highs.of(i, j), boths.of(i, j)));
        }
        ProductSums(products)
    }

    /// Reads `count` groups and writes their parity. It adds as many products as the registers
    /// allow, and leaves the low and the high limbs for the other products in `limbs`.
    #[inline(never)]
    #[target_feature(enable = "avx512bw,bmi2")]
    fn first_pass(
        &mut self,
        first: usize,
        count: usize,
        limbs: &mut [[[__m512i; K]; BATCH]; 2],
        sums: &mut [Triangle<K>; 3],
    ) {
        let (zero, shuffles) = (_mm512_setzero_si512(), self.shuffles);
        let (standard, low_mask) = (const { standard::<K, T>() }, (1 << LIMB_BITS) - 1);
        // With lengths that the compiler knows, the loop needs no bounds checks.
        let count = count.min(Self::STEP);
        let mut source = self.source;
        unrolled!(i < K => source[i] = &source[i][first..][..count]);
        let mut parity: [(&mut [Room], &mut [MaybeUninit<u8>]); T] =
            self.parity.each_mut().map(|(low, carries)| (&mut **low, &mut **carries));
        unrolled!(t < T => {
            let ((low, carries), bits) = (std::mem::take(&mut parity[t]), standard[t].1);
            let carries = &mut carries[first * bits..][..Self::STEP * bits + WORD];
            parity[t] = (&mut low[first..][..count], carries);
        });
        for at in 0..count {
            let [mut symbols, mut lows, mut highs, mut boths] = [[zero; K]; 4];
            unrolled!(i < K => {
                prefetch(&source[i][at]);
                symbols[i] = shuffles.load(&source[i][at]);
            });
            unrolled!(t < T => {
                let ((low, carries), (weights, bits)) = (&mut parity[t], standard[t]);
                prefetch(&low[at]);
                let tops = shuffles.store(&mut low[at], weighted_sum(weights, symbols));
                let word = _pext_u64(tops, u64::MAX / 0xff * ((1 << bits) - 1));
                carries[at * bits..at * bits + WORD].write_copy_of_slice(&word.to_le_bytes());
            });
            unrolled!(i < K => {
                lows[i] = _mm512_and_si512(symbols[i], _mm512_set1_epi64(low_mask));
                highs[i] = _mm512_srli_epi64::<LIMB_BITS>(symbols[i]);
                boths[i] = _mm512_add_epi64(lows[i], highs[i]);
            });
            add_products(&mut sums[2], boths);
            if K <= NARROW {
                add_products(&mut sums[0], lows);
                add_products(&mut sums[1], highs);
            } else {
                (limbs[0][at], limbs[1][at]) = (lows, highs);
            }
        }
    }
}
