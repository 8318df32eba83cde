//! Names, versions and objects, which records on nodes and on back ends are made of.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::code::{Code, GROUP};
use super::keys::{Cipher, NAME_PART, TAG_LEN};
use crate::code::{Fingerprint, MAX_BLOCK_LEN, kernel::TILE};
use crate::text::escape;

const MAX_NAME_LEN: usize = 1024;
/// Names are padded with zeroes to a multiple of this, which hides their exact length.
const NAME_STEP: usize = 64;

/// A stripe is about this long, unless its rows would then be short beside their inner products.
const STRIPE_LEN: usize = 1 << 20;
const MIN_SYMBOLS: usize = 1 << 14;

/// The keyed hash of a name. The hash is all that nodes know of the name.
pub(super) type ObjectId = [u8; 32];

/// From 1 to 1,024 bytes, none of them zero.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name(Vec<u8>);

#[derive(Debug, thiserror::Error)]
#[error("a name has from 1 to {MAX_NAME_LEN} bytes, and none of them is zero")]
pub(crate) struct BadName;

impl Name {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Result<Self, BadName> {
        let bytes = bytes.into();
        let fits = (1..=MAX_NAME_LEN).contains(&bytes.len()) && !bytes.contains(&0);
        fits.then_some(Self(bytes)).ok_or(BadName)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn seal_with(&self, cipher: &Cipher) -> Vec<u8> {
        let mut padded = self.0.clone();
        padded.resize(self.0.len().next_multiple_of(NAME_STEP), 0);
        cipher.seal(NAME_PART, &mut padded);
        padded
    }

    pub(super) fn open_with(cipher: &Cipher, sealed: &[u8]) -> Option<Self> {
        Self::unpadded(cipher.open(NAME_PART, sealed.to_vec())?)
    }

    pub(super) fn unpadded(mut padded: Vec<u8>) -> Option<Self> {
        padded.retain(|&byte| byte != 0);
        Self::new(padded).ok()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&escape(&self.0))
    }
}

/// Orders the writes to one name. The salt breaks ties.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Version {
    /// Microseconds since 1970, or more where the clock is behind an earlier write.
    pub number: u64,
    pub salt: [u8; 16],
}

/// The time so many seconds after 1970, or the last that a date with four digits can show.
pub(super) fn time_of(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(253_402_300_799))
}

impl Version {
    /// A version above `floor`. Users know a version by its number, so two writers whose clocks are behind
    /// must not both take the next number.
    pub fn at(now: u64, floor: u64, salt: [u8; 16]) -> Self {
        let step = 1 + u64::from(u16::from_le_bytes([salt[14], salt[15]]));
        Self { number: if now > floor { now } else { floor.saturating_add(step) }, salt }
    }

    /// The least version above this one, which no other write can come between.
    pub fn next(self) -> Self {
        Self { salt: u128::from_be_bytes(self.salt).saturating_add(1).to_be_bytes(), ..self }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [&self.number.to_be_bytes()[..], &self.salt].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (number, salt) = bytes.split_first_chunk()?;
        Some(Self { number: u64::from_be_bytes(*number), salt: salt.try_into().ok()? })
    }
}

/// The data of one `put`, and how it is cut into stripes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Object {
    pub(super) id: ObjectId,
    pub(super) put: Version,
    pub size: u64,
    /// The symbols in a row of every stripe but the last.
    pub(super) symbols: usize,
    /// Neither sealed nor fingerprinted. Only drills store such objects.
    pub(super) pure: bool,
}

impl Object {
    pub(super) fn usual_symbols(code: &Code) -> usize {
        (STRIPE_LEN / code.source_len(TILE) * TILE).max(MIN_SYMBOLS)
    }

    pub(super) fn max_symbols(code: &Code) -> usize {
        MAX_BLOCK_LEN / code.source_len(1)
    }

    pub(super) fn is_well_formed(&self, code: &Code) -> bool {
        (GROUP..=Self::max_symbols(code)).contains(&self.symbols)
            && self.symbols.is_multiple_of(GROUP)
    }

    /// The number that users know this version by.
    pub fn version(&self) -> u64 {
        self.put.number
    }

    /// The stripes that hold any of `bytes`, which lie within the object.
    pub(super) fn stripes_of(&self, code: &Code, bytes: &Range<u64>) -> Range<u64> {
        let capacity = self.capacity(code) as u64;
        if bytes.is_empty() { 0..0 } else { bytes.start / capacity..bytes.end.div_ceil(capacity) }
    }

    /// The object's bytes in a full stripe. The rest of the stripe is the cipher's tag.
    pub(super) fn capacity(&self, code: &Code) -> usize {
        code.source_len(self.symbols) - TAG_LEN
    }

    pub(super) fn stripes(&self, code: &Code) -> u64 {
        self.size.div_ceil(self.capacity(code) as u64)
    }

    /// The object's bytes in `stripe`, which is below [`Object::stripes`].
    pub(super) fn stripe_len(&self, code: &Code, stripe: u64) -> usize {
        let capacity = self.capacity(code) as u64;
        (self.size - stripe * capacity).min(capacity) as usize
    }

    pub(super) fn stripe_symbols(&self, code: &Code, stripe: u64) -> usize {
        code.symbols_for(self.stripe_len(code, stripe) + TAG_LEN)
    }

    pub(super) fn fingerprint(&self, stripe: u64) -> Option<Fingerprint> {
        (!self.pure).then(|| Fingerprint::plain(stripe))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writers_whose_clocks_are_behind_take_different_numbers_above_the_floor() {
        let [first, second] = [1, 2].map(|salt| Version::at(5, 1000, [salt; 16]).number);
        assert!(first != second && first.min(second) > 1000);
        assert_eq!(Version::at(2000, 1000, [1; 16]).number, 2000);
    }
}
