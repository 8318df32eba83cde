//! Folds a long message into a few words that have the same POLYVAL hash (RFC 8452).
//!
//! The `polyval` crate multiplies one word at a time, and newer processors can multiply two or four.
//! Each lane of a vector sums every second or fourth word, by Horner's rule. The crate still makes
//! the powers of the key and the hash itself, and the tests hold the result to the definition.

use std::arch::x86_64::*;
use std::mem::transmute;

use polyval::Polyval;
use polyval::universal_hash::UniversalHash;

type Word = [u8; 16];

/// The vectors that share one reduction.
const STEP: usize = 8;
/// A sender's block has left the cache by the time of its audit, so bytes are fetched this far ahead.
const LOOKAHEAD: usize = 4096;
const CACHE_LINE: usize = 64;
/// The middle terms of the field's polynomial.
const POLYNOMIAL: u128 = 0xc2 << 56;

/// Returns words that can stand in for the start of `message`, and the rest of the message.
pub(super) fn fold<'a>(key: &Word, message: &'a [u8]) -> (Vec<u8>, &'a [u8]) {
    by_four(key, message).or_else(|| by_two(key, message)).unwrap_or((Vec::new(), message))
}

/// The key to the powers `STEP * lanes`, `(STEP - 1) * lanes` and so on, down to `lanes`.
fn powers(key: &Word, lanes: usize) -> [Word; STEP] {
    let times = |factor: &Word, by: &Word| -> Word {
        let mut product = Polyval::new(by.into());
        product.update(&[(*factor).into()]);
        product.finalize().into()
    };
    let mut powers = [(1..lanes).fold(*key, |power, _| times(&power, key)); STEP];
    for at in (0..STEP - 1).rev() {
        powers[at] = times(&powers[at + 1], &powers[STEP - 1]);
    }
    powers
}

macro_rules! engine {
    ($name:ident, $feature:tt, $vector:ty, $lanes:literal, $multiply:ident, $xor:ident, $shuffle:ident) => {
        /// As `fold`, if the processor has the instructions.
        fn $name<'a>(key: &Word, message: &'a [u8]) -> Option<(Vec<u8>, &'a [u8])> {
            #[target_feature(enable = $feature, enable = "vpclmulqdq")]
            fn sum(powers: [Word; STEP], steps: &[[[Word; $lanes]; STEP]]) -> [Word; $lanes] {
                // SAFETY: any bytes are a vector.
                let vector = |words| unsafe { transmute::<[Word; $lanes], $vector>(words) };
                let swap_halves = |it| $shuffle::<0b0100_1110>(it);
                let add_halves = |it| $xor(it, swap_halves(it));
                let powers = powers.map(|power| vector([power; $lanes]));
                let (zero, polynomial) =
                    (vector([[0; 16]; $lanes]), vector([POLYNOMIAL.to_le_bytes(); $lanes]));
                let reduce = |it| $xor(swap_halves(it), $multiply::<0>(it, polynomial));
                let mut sum = zero;
                for step in steps {
                    let ahead = step.as_ptr().cast::<i8>().wrapping_add(LOOKAHEAD);
                    for at in (0..size_of_val(step)).step_by(CACHE_LINE) {
                        _mm_prefetch::<_MM_HINT_T0>(ahead.wrapping_add(at));
                    }
                    // Karatsuba's three products.
                    let (mut low, mut middle, mut high) = (zero, zero, zero);
                    for (at, &power) in powers.iter().enumerate().rev() {
                        let term = if at == 0 { sum } else { vector(step[at - 1]) };
                        low = $xor(low, $multiply::<0>(term, power));
                        high = $xor(high, $multiply::<0x11>(term, power));
                        middle = $xor(middle, $multiply::<0>(add_halves(term), add_halves(power)));
                    }
                    let middle = $xor($xor(middle, $xor(low, high)), reduce(low));
                    sum = $xor($xor(high, reduce(middle)), vector(step[STEP - 1]));
                }
                // SAFETY: a vector is any bytes.
                unsafe { transmute::<$vector, [Word; $lanes]>(sum) }
            }

            let steps = message.as_chunks().0.as_chunks().0.as_chunks().0;
            let is_there =
                is_x86_feature_detected!($feature) && is_x86_feature_detected!("vpclmulqdq");
            (is_there && !steps.is_empty()).then(|| {
                // SAFETY: the processor has the instructions.
                let words = unsafe { sum(powers(key, $lanes), steps) };
                (words.concat(), &message[size_of_val(steps)..])
            })
        }
    };
}

engine!(
    by_two,
    "avx2",
    __m256i,
    2,
    _mm256_clmulepi64_epi128,
    _mm256_xor_si256,
    _mm256_shuffle_epi32
);
engine!(
    by_four,
    "avx512f",
    __m512i,
    4,
    _mm512_clmulepi64_epi128,
    _mm512_xor_si512,
    _mm512_shuffle_epi32
);

#[cfg(test)]
mod tests {
    use super::*;

    fn hash(key: &Word, parts: &[&[u8]]) -> Word {
        let mut hasher = Polyval::new(key.into());
        hasher.update_padded(&parts.concat());
        hasher.finalize().into()
    }

    /// RFC 8452's definition, a bit at a time. It shares no code with the crate or with the engines.
    fn by_definition(key: &Word, message: &[u8]) -> Word {
        let halve = |it: u128| (it >> 1) ^ ((it & 1) * (0xe1 << 120));
        let key = u128::from_le_bytes(*key);
        let dot = |it: u128| (0..128).fold(0, |sum, bit| halve(sum ^ (((key >> bit) & 1) * it)));
        let word =
            |bytes: &[u8]| bytes.iter().rev().fold(0, |it, byte| it << 8 | u128::from(*byte));
        message.chunks(16).fold(0, |sum, bytes| dot(sum ^ word(bytes))).to_le_bytes()
    }

    #[test]
    fn the_definition_gives_the_example_in_the_rfc() {
        let key = hex::FromHex::from_hex("25629347589242761d31f826ba4b757b").unwrap();
        let message = "4f4f95668c83dfb6401762bb2d01a262d1a24ddd2721d006bbe45f20d3c9f362";
        let hash = by_definition(&key, &hex::decode(message).unwrap());
        assert_eq!(hex::encode(hash), "f7a3b47b846119fae5b7866cf5e5b77e");
    }

    /// Where the processor has no engine, this test still checks the `polyval` crate against the definition.
    #[test]
    fn a_folded_message_has_the_hash_that_the_definition_gives_the_whole() {
        let mut rng = fastrand::Rng::with_seed(1);
        let has_engines = is_x86_feature_detected!("vpclmulqdq");
        let engines = [is_x86_feature_detected!("avx2"), is_x86_feature_detected!("avx512f")];
        for len in (0..1100).chain([5 * 512, 523_264, 523_271]) {
            let (mut key, mut bytes) = ([0xff; 16], vec![0xff; len + 1]);
            if len % 7 != 0 {
                rng.fill(&mut key);
                rng.fill(&mut bytes);
            }
            let (message, expected) = (&bytes[1..], by_definition(&key, &bytes[1..]));
            let folded = [by_two(&key, message), by_four(&key, message)];
            if len >= 512 {
                assert_eq!(
                    folded.each_ref().map(Option::is_some),
                    engines.map(|it| it && has_engines)
                );
            }
            for (start, rest) in folded.into_iter().flatten().chain([fold(&key, message)]) {
                assert_eq!(hash(&key, &[&start, rest]), expected, "{len} bytes");
                assert!(start.is_empty() || rest.len() < 512);
            }
        }
    }
}
