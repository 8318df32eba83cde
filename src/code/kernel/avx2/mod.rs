//! The engine for x86-64 processors with AVX2. It leaves ragged ends to the portable engine.

mod layer;
mod vectors;

use std::arch::x86_64::*;

use super::portable::Portable;
use super::{GROUP_BYTES, Kernel, LIMB_BITS, Row, RowMut, Tile};
use vectors::*;

/// Proof that the processor has AVX2: only `detect` makes one.
pub(super) struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<&'static Self> {
        is_x86_feature_detected!("avx2").then_some(&Self(()))
    }
}

impl Kernel for Avx2 {
    fn unpack(&self, row: Row<'_>, lanes: &mut [u64]) {
        // SAFETY: `self` proves that AVX2 is there.
        let done = unsafe { unpack(row, lanes) };
        Portable.unpack(row.skip(done), &mut lanes[done..]);
    }

    fn pack(&self, lanes: &[u64], mut row: RowMut<'_>) {
        // SAFETY: `self` proves that AVX2 is there.
        let done = unsafe { pack(lanes, &mut row) };
        Portable.pack(&lanes[done..], row.skip(done));
    }

    fn combine(&self, weights: &[u64], tiles: &[Tile], lanes: &mut [u64]) {
        match lanes.len().is_multiple_of(32) {
            // SAFETY: `self` proves that AVX2 is there.
            true => unsafe { combine(weights, tiles, lanes) },
            false => Portable.combine(weights, tiles, lanes),
        }
    }

    fn dot(&self, a: &[u64], b: &[u64]) -> u128 {
        let whole = a.len() / 4 * 4;
        // SAFETY: `self` proves that AVX2 is there.
        let sum = unsafe { if std::ptr::eq(a, b) { norm(a) } else { dot(a, b) } };
        sum + Portable.dot(&a[whole..], &b[whole..])
    }
}

/// How many groups of eight symbols can be handled without reaching past the row.
fn whole_groups(lanes: usize, low_len: usize, carries_len: usize, bits: usize) -> usize {
    let by_carries = carries_len.saturating_sub(8).checked_div(bits).unwrap_or(usize::MAX);
    (lanes / 8).min(low_len.saturating_sub(OVERHANG) / GROUP_BYTES).min(by_carries)
}

/// Unpacks the whole groups at the start of `row`, and returns how many symbols that was.
#[inline]
#[target_feature(enable = "avx2")]
fn unpack(row: Row<'_>, lanes: &mut [u64]) -> usize {
    let bits = row.carry_bits;
    let groups = whole_groups(lanes.len(), row.low.len(), row.carries.len(), bits);
    let offsets = field_offsets(bits);
    let mask = _mm256_set1_epi64x((1 << bits) - 1);
    let quads = lanes[..groups * 8].as_chunks_mut::<4>().0;
    for (group, pair) in quads.as_chunks_mut::<2>().0.iter_mut().enumerate() {
        let bytes = &row.low[group * GROUP_BYTES..][..GROUP_BYTES + OVERHANG];
        let mut values = [load_symbols(bytes), load_symbols(&bytes[QUAD_BYTES..])];
        if bits > 0
            && let Some(word) = row.carries[group * bits..].first_chunk()
        {
            let fields = _mm256_set1_epi64x(i64::from_le_bytes(*word));
            for (value, offset) in values.iter_mut().zip(offsets) {
                let carry = _mm256_and_si256(_mm256_srlv_epi64(fields, offset), mask);
                *value = _mm256_or_si256(*value, _mm256_slli_epi64::<56>(carry));
            }
        }
        store(&mut pair[0], values[0]);
        store(&mut pair[1], values[1]);
    }
    groups * 8
}

/// Packs whole groups into the start of `row`, and returns how many symbols that was.
#[inline]
#[target_feature(enable = "avx2")]
fn pack(lanes: &[u64], row: &mut RowMut<'_>) -> usize {
    let bits = row.carry_bits;
    let groups = whole_groups(lanes.len(), row.low.len(), row.carries.len(), bits);
    let offsets = field_offsets(bits);
    let quads = lanes[..groups * 8].as_chunks::<4>().0;
    for (group, pair) in quads.as_chunks::<2>().0.iter().enumerate() {
        let values = [load(&pair[0]), load(&pair[1])];
        let bytes = &mut row.low[group * GROUP_BYTES..][..GROUP_BYTES + OVERHANG];
        store_symbols(bytes, values[0]);
        store_symbols(&mut bytes[QUAD_BYTES..], values[1]);
        if bits > 0 {
            row.carries[group * bits..][..8].copy_from_slice(&carry_word(values, offsets));
        }
    }
    groups * 8
}

/// The weighted sum of `tiles`. The loop keeps 32 sums in registers while it walks down the rows.
#[inline]
#[target_feature(enable = "avx2")]
fn combine(weights: &[u64], tiles: &[Tile], lanes: &mut [u64]) {
    let runs = lanes.as_chunks_mut::<4>().0.as_chunks_mut::<8>().0;
    for (index, run) in runs.iter_mut().enumerate() {
        let mut sums = [_mm256_setzero_si256(); 8];
        for (&weight, tile) in weights.iter().zip(tiles) {
            let quads = &tile.0.as_chunks::<4>().0.as_chunks::<8>().0[index];
            let low = _mm256_set1_epi64x(weight as i64);
            let high = _mm256_srli_epi64::<32>(low);
            let mut add = |product: &dyn Fn(__m256i) -> __m256i| {
                for (sum, quad) in sums.iter_mut().zip(quads) {
                    *sum = _mm256_add_epi64(*sum, product(load(quad)));
                }
            };
            let upper = |x| multiply(_mm256_srli_epi64::<32>(x), low);
            let join =
                |x, upper| _mm256_add_epi64(multiply(x, low), _mm256_slli_epi64::<32>(upper));
            match weight {
                1 => add(&|x| x),
                u64::MAX => add(&|x| _mm256_sub_epi64(_mm256_setzero_si256(), x)),
                0..=0xffff_ffff => add(&|x| join(x, upper(x))),
                _ => add(&|x| join(x, _mm256_add_epi64(upper(x), multiply(x, high)))),
            }
        }
        for (quad, sum) in run.iter_mut().zip(sums) {
            store(quad, sum);
        }
    }
}

/// Joins the sums of low × low, low × high and high × high limbs.
#[inline]
#[target_feature(enable = "avx2")]
fn widen(sums: [__m256i; 3]) -> u128 {
    sums.into_iter().rfold(0, |total, sum| (total << LIMB_BITS) + sum_lanes(sum))
}

#[inline]
#[target_feature(enable = "avx2")]
fn dot(a: &[u64], b: &[u64]) -> u128 {
    let [mut low, mut cross, mut high] = [_mm256_setzero_si256(); 3];
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        let ((a_low, a_high), (b_low, b_high)) = (limbs(load(a)), limbs(load(b)));
        low = multiply_add(low, a_low, b_low);
        cross = multiply_add(multiply_add(cross, a_low, b_high), a_high, b_low);
        high = multiply_add(high, a_high, b_high);
    }
    widen([low, cross, high])
}

#[inline]
#[target_feature(enable = "avx2")]
fn norm(a: &[u64]) -> u128 {
    let [mut low, mut cross, mut high] = [_mm256_setzero_si256(); 3];
    for quad in a.as_chunks().0 {
        let (a_low, a_high) = limbs(load(quad));
        low = multiply_add(low, a_low, a_low);
        cross = multiply_add(cross, a_low, a_high);
        high = multiply_add(high, a_high, a_high);
    }
    widen([low, _mm256_add_epi64(cross, cross), high])
}
