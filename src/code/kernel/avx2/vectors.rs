//! The steps that the AVX2 loops share, each on four or eight symbols.

use std::arch::x86_64::*;

use crate::code::SYMBOL_BYTES;
use crate::code::kernel::LIMB_BITS;

pub(super) const QUAD_BYTES: usize = 4 * SYMBOL_BYTES;
/// A 16-byte store of a pair of symbols reaches this many bytes past the pair.
pub(super) const OVERHANG: usize = 2;

#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn load(lanes: &[u64; 4]) -> __m256i {
    // SAFETY: the reference covers 32 bytes, and the load needs no alignment.
    unsafe { _mm256_loadu_si256(lanes.as_ptr().cast()) }
}

#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn store(lanes: &mut [u64; 4], value: __m256i) {
    // SAFETY: the reference covers 32 bytes, and the store needs no alignment.
    unsafe { _mm256_storeu_si256(lanes.as_mut_ptr().cast(), value) }
}

/// Spreads four symbols over four lanes.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn load_symbols(bytes: &[u8]) -> __m256i {
    let (first, second) = (&bytes[..16], &bytes[QUAD_BYTES - 16..QUAD_BYTES]);
    // SAFETY: each slice covers the 16 bytes that are read from it.
    let pairs = unsafe { _mm256_loadu2_m128i(second.as_ptr().cast(), first.as_ptr().cast()) };
    let spread = _mm256_setr_m128i(
        _mm_setr_epi8(0, 1, 2, 3, 4, 5, 6, -1, 7, 8, 9, 10, 11, 12, 13, -1),
        _mm_setr_epi8(2, 3, 4, 5, 6, 7, 8, -1, 9, 10, 11, 12, 13, 14, 15, -1),
    );
    _mm256_shuffle_epi8(pairs, spread)
}

/// Writes the low seven bytes of four lanes, and zeroes the two bytes after them.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn store_symbols(bytes: &mut [u8], value: __m256i) {
    let squeeze = _mm_setr_epi8(0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 11, 12, 13, 14, -1, -1);
    let pairs = _mm256_shuffle_epi8(value, _mm256_broadcastsi128_si256(squeeze));
    for (at, pair) in
        [(0, _mm256_castsi256_si128(pairs)), (14, _mm256_extracti128_si256::<1>(pairs))]
    {
        // SAFETY: the slice covers the 16 bytes that are written to it.
        unsafe { _mm_storeu_si128(bytes[at..at + 16].as_mut_ptr().cast(), pair) }
    }
}

/// Where each of a group's eight carries starts in their packed word.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn field_offsets(bits: usize) -> [__m256i; 2] {
    let b = bits as i64;
    [_mm256_setr_epi64x(0, b, 2 * b, 3 * b), _mm256_setr_epi64x(4 * b, 5 * b, 6 * b, 7 * b)]
}

/// The packed carries of eight symbols.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn carry_word(values: [__m256i; 2], offsets: [__m256i; 2]) -> [u8; 8] {
    let field =
        |half: usize| _mm256_sllv_epi64(_mm256_srli_epi64::<56>(values[half]), offsets[half]);
    let four = _mm256_or_si256(field(0), field(1));
    let two = _mm_or_si128(_mm256_castsi256_si128(four), _mm256_extracti128_si256::<1>(four));
    _mm_cvtsi128_si64(_mm_or_si128(two, _mm_unpackhi_epi64(two, two))).to_le_bytes()
}

/// The low and high 28 bits of four symbols.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn limbs(value: __m256i) -> (__m256i, __m256i) {
    let low = _mm256_and_si256(value, _mm256_set1_epi64x((1 << LIMB_BITS) - 1));
    (low, _mm256_srli_epi64::<{ LIMB_BITS as i32 }>(value))
}

/// Multiplies the low 32 bits of each lane. Given the intrinsic, the compiler hoists its masks out
/// of loops and then emits whole 64-bit multiplications, which take three times as long.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn multiply(a: __m256i, b: __m256i) -> __m256i {
    let product;
    // SAFETY: the assembly is one AVX2 instruction, on registers alone.
    unsafe {
        std::arch::asm!(
            "vpmuludq {}, {}, {}",
            lateout(ymm_reg) product,
            in(ymm_reg) a,
            in(ymm_reg) b,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    product
}

#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn multiply_add(sum: __m256i, a: __m256i, b: __m256i) -> __m256i {
    _mm256_add_epi64(sum, multiply(a, b))
}

#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn sum_lanes(value: __m256i) -> u128 {
    let mut lanes = [0; 4];
    store(&mut lanes, value);
    lanes.into_iter().map(u128::from).sum()
}
