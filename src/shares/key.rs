//! The key that a set's contents are encrypted under. It is split by Shamir's scheme, so that T + 1 shares
//! give it back and T tell nothing of it.

use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use zeroize::Zeroizing;

use super::format::FileId;
use crate::code::{Params, PathSet};

pub(super) const PART_LEN: usize = 32;
/// The number of the summary's keystream. The keystreams of blocks count up from zero.
pub(super) const SUMMARY_STREAM: u64 = u64::MAX;

/// One share's part of the key: the value of 32 polynomials at that share's number.
pub(super) type Part = [u8; PART_LEN];

/// The polynomials' values at 0 to T, which fix the polynomials. The value at 0 is the cipher's key.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Key(Zeroizing<Vec<Part>>);

impl Key {
    pub fn random(params: Params) -> Result<Self, getrandom::Error> {
        let mut values = Zeroizing::new(vec![[0; PART_LEN]; params.tolerate() + 1]);
        getrandom::fill(values.as_flattened_mut()).map(|()| Self(values))
    }

    /// The key that `id` commits to, or `None` if no key or several keys fit. `parts` are indexed by path.
    pub fn recover(params: Params, id: &FileId, parts: &[Option<Part>]) -> Option<Self> {
        let (present, mut fitting) = (PathSet::filled(parts), Vec::<(Self, PathSet)>::new());
        let choices = (0..1 << parts.len()).map(|bits: u32| PathSet(bits as u16));
        for chosen in
            choices.filter(|it| it.len() == params.tolerate() + 1 && it.is_subset(present))
        {
            if fitting.iter().any(|(_, agreeing)| chosen.is_subset(*agreeing)) {
                continue;
            }
            let points: Vec<_> =
                chosen.iter().filter_map(|path| Some((path as u8 + 1, parts[path]?))).collect();
            let key = Self(
                (0..chosen.len() as u8).map(|x| interpolate(&points, x)).collect::<Vec<_>>().into(),
            );
            if key.id() == *id {
                let agreeing =
                    present.iter().filter(|&path| parts[path] == Some(key.part(path))).collect();
                fitting.push((key, agreeing));
            }
        }
        // Where N ≥ 3T + 1, only the true key agrees with N − T parts, so a broken hash cannot pick
        // another key.
        if fitting.iter().any(|(_, agreeing)| agreeing.len() >= params.quorum()) {
            fitting.retain(|(_, agreeing)| agreeing.len() >= params.quorum());
        }
        fitting.pop().filter(|_| fitting.is_empty()).map(|(key, _)| key)
    }

    /// The set's id commits to the key and to every part.
    pub fn id(&self) -> FileId {
        blake3::derive_key("vpec shares 3 id", self.0.as_flattened())
    }

    pub fn part(&self, path: usize) -> Part {
        interpolate(&(0..).zip(self.0.iter().copied()).collect::<Vec<_>>(), path as u8 + 1)
    }

    /// Encrypts or decrypts. Each byte depends on no other, so an erasure stays where it is.
    pub fn apply(&self, stream: u64, bytes: &mut [u8]) {
        let mut nonce = [0; 12];
        nonce[..8].copy_from_slice(&stream.to_le_bytes());
        ChaCha20::new(&self.0[0].into(), &nonce.into()).apply_keystream(bytes);
    }
}

/// Lagrange's formula, for each byte by itself.
fn interpolate(points: &[(u8, Part)], x: u8) -> Part {
    let mut value = [0; PART_LEN];
    for &(own, part) in points {
        let others = points.iter().map(|(other, _)| *other).filter(|other| *other != own);
        let (above, below) = others.fold((1, 1), |(above, below), other| {
            (times(above, x ^ other), times(below, own ^ other))
        });
        let weight = times(above, inverse(below));
        value.iter_mut().zip(part).for_each(|(sum, byte)| *sum ^= times(weight, byte));
    }
    value
}

/// The product in AES's field of 256 elements, with no branch on either factor.
fn times(a: u8, b: u8) -> u8 {
    (0..8).rev().fold(0, |sum: u8, bit| (sum << 1) ^ ((sum >> 7) * 0x1b) ^ (a * (b >> bit & 1)))
}

/// The inverse in the field of 256 elements, which is the 254th power.
fn inverse(a: u8) -> u8 {
    (0..7).fold(1, |power, _| {
        let odd = times(power, a);
        times(odd, odd)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_field_is_that_of_aes() {
        // The product is the example in FIPS 197.
        assert_eq!(times(0x57, 0x83), 0xc1);
        assert!((1..=255).all(|a| times(a, inverse(a)) == 1));
    }

    #[test]
    fn any_t_plus_one_true_parts_give_the_key_and_t_do_not() {
        for (paths, tolerate) in [(1, 0), (3, 1), (5, 2), (7, 2)] {
            let params = Params::new(paths, tolerate).unwrap();
            let key = Key::random(params).unwrap();
            for sound in (0..1 << paths).map(PathSet) {
                let part = |path| {
                    Some(if sound.contains(path) { key.part(path) } else { [path as u8; 32] })
                };
                let found =
                    Key::recover(params, &key.id(), &(0..paths).map(part).collect::<Vec<_>>());
                assert!(found == (sound.len() > tolerate).then(|| key.clone()), "{sound}");
            }
        }
    }

    #[test]
    fn t_parts_fit_every_key() {
        let key = Key::random(Params::new(5, 2).unwrap()).unwrap();
        for guess in 0..=255 {
            let points = [(0, [guess; 32]), (4, key.part(3)), (5, key.part(4))];
            let other = Key((0..3).map(|x| interpolate(&points, x)).collect::<Vec<_>>().into());
            assert_eq!([other.0[0], other.part(3), other.part(4)], points.map(|(_, part)| part));
        }
    }
}
