//! The steps of the AVX-512 encoder, each on one group of eight symbols from every row.

use std::arch::x86_64::*;
use std::mem::MaybeUninit;

use crate::code::kernel::GROUP_BYTES;

/// The seven words of a vector that a group's bytes take.
const GROUP_WORDS: __mmask8 = 0x7f;
/// How many groups ahead a row is fetched.
const LOOKAHEAD: usize = 9;

pub(super) type Group = [u8; GROUP_BYTES];
pub(super) type Room = [MaybeUninit<u8>; GROUP_BYTES];
/// A vector for each pair `i ≤ j` of source rows.
pub(super) type Triangle<const K: usize> = [[__m512i; K]; K];

/// The orders of bytes and words that turn a group into lanes, and back.
#[derive(Clone, Copy)]
pub(super) struct Shuffles {
    deal: __m512i,
    spread: __m512i,
    squeeze: __m512i,
    gather: __m512i,
}

impl Shuffles {
    #[inline]
    #[target_feature(enable = "avx512bw")]
    pub fn new() -> Self {
        let from = |byte: i64| 0x0006_0504_0302_0100 + byte * 0x0001_0101_0101_0101 + (-1 << 56);
        let tops_last = _mm_setr_epi8(0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 11, 12, 13, 14, 7, 15);
        // A compiler that knows the orders turns two shuffles into a dozen.
        std::hint::black_box(Self {
            // Bytes cannot leave their quarter, so each quarter first gets the words of its two symbols.
            deal: _mm512_setr_epi32(0, 1, 2, 3, 3, 4, 5, 6, 7, 8, 9, 10, 10, 11, 12, 13),
            spread: _mm512_setr4_epi64(from(0), from(7), from(2), from(9)),
            squeeze: _mm512_broadcast_i32x4(tops_last),
            gather: _mm512_set_epi16(
                31, 23, 15, 7, 30, 29, 28, 27, 26, 25, 24, 22, 21, 20, 19, 18, 17, 16, 14, 13, 12,
                11, 10, 9, 8, 6, 5, 4, 3, 2, 1, 0,
            ),
        })
    }

    /// Spreads eight symbols over eight lanes.
    #[inline]
    #[target_feature(enable = "avx512bw")]
    pub fn load(self, bytes: &Group) -> __m512i {
        // SAFETY: the mask keeps the load within the reference.
        let packed = unsafe { _mm512_maskz_loadu_epi64(GROUP_WORDS, bytes.as_ptr().cast()) };
        _mm512_shuffle_epi8(_mm512_permutexvar_epi32(self.deal, packed), self.spread)
    }

    /// Writes the low seven bytes of eight lanes, and returns their top bytes.
    #[inline]
    #[target_feature(enable = "avx512bw")]
    pub fn store(self, bytes: &mut Room, symbols: __m512i) -> u64 {
        let squeezed = _mm512_shuffle_epi8(symbols, self.squeeze);
        let packed = _mm512_permutexvar_epi16(self.gather, squeezed);
        // SAFETY: the mask keeps the store within the reference.
        unsafe { _mm512_mask_storeu_epi64(bytes.as_mut_ptr().cast(), GROUP_WORDS, packed) };
        _mm_extract_epi64::<1>(_mm512_extracti32x4_epi32::<3>(packed)) as u64
    }
}

/// Asks for a later group of the same row to be cached. An address past the row's end does no harm.
#[inline]
#[target_feature(enable = "avx512bw")]
pub(super) fn prefetch<Byte>(group: &[Byte; GROUP_BYTES]) {
    _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(group).wrapping_add(LOOKAHEAD).cast());
}

#[inline]
#[target_feature(enable = "avx512bw")]
pub(super) fn weighted_sum<const K: usize>(weights: &[u64], symbols: [__m512i; K]) -> __m512i {
    weighted_sum!(_mm512_add_epi64, _mm512_setzero_si512(), weights, symbols)
}

#[inline]
#[target_feature(enable = "avx512bw")]
pub(super) fn add_products<const K: usize>(sums: &mut Triangle<K>, limbs: [__m512i; K]) {
    unrolled!(j < K => unrolled!(i < j + 1 => {
        sums[i][j] = _mm512_add_epi64(sums[i][j], multiply(limbs[i], limbs[j]));
    }));
}

/// Adds the products of several groups. It stays out of line to have all registers to itself.
#[inline(never)]
#[target_feature(enable = "avx512bw")]
pub(super) fn add_plane<const K: usize>(sums: &mut Triangle<K>, plane: &[[__m512i; K]]) {
    for limbs in plane {
        add_products(sums, *limbs);
    }
}

/// Multiplies the low 32 bits of each lane. The AVX2 engine says why this is assembly.
#[inline]
#[target_feature(enable = "avx512bw")]
fn multiply(a: __m512i, b: __m512i) -> __m512i {
    let product;
    // SAFETY: the assembly is one AVX-512 instruction, on registers alone.
    unsafe {
        std::arch::asm!(
            "vpmuludq {}, {}, {}",
            lateout(zmm_reg) product,
            in(zmm_reg) a,
            in(zmm_reg) b,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    product
}

/// Sums of triangles. The low and the high half of each lane are kept apart, so none overflows.
pub(super) struct Totals<const K: usize>([[[__m512i; 2]; K]; K]);

impl<const K: usize> Totals<K> {
    #[inline]
    #[target_feature(enable = "avx512bw")]
    pub fn new() -> Self {
        Self([[[_mm512_setzero_si512(); 2]; K]; K])
    }

    /// Adds `sums`, and clears them.
    #[inline]
    #[target_feature(enable = "avx512bw")]
    pub fn drain(&mut self, sums: &mut Triangle<K>) {
        unrolled!(j < K => unrolled!(i < j + 1 => {
            let sum = std::mem::replace(&mut sums[i][j], _mm512_setzero_si512());
            let [low, high] = &mut self.0[i][j];
            *low = _mm512_add_epi64(*low, _mm512_maskz_mov_epi32(0x5555, sum));
            *high = _mm512_add_epi64(*high, _mm512_srli_epi64::<32>(sum));
        }));
    }

    #[inline]
    #[target_feature(enable = "avx512bw")]
    pub fn of(&self, i: usize, j: usize) -> u128 {
        let [low, high] = self.0[i][j];
        let (low, high) = (_mm512_reduce_add_epi64(low), _mm512_reduce_add_epi64(high));
        u128::from(low as u64) + (u128::from(high as u64) << 32)
    }
}
