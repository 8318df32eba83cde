//! Names, versions, and the signed record that says which version of an object is current.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::FORMAT;
use super::appended::Appended;
use super::code::{Code, GROUP};
use super::keys::{Cipher, Keys, NAME_PART, SIGNATURE_LEN, Signed, Store, TAG_LEN};
use crate::code::{Fingerprint, MAX_BLOCK_LEN, kernel::TILE};
use crate::text::escape;

const MAX_NAME_LEN: usize = 1024;
/// Names are padded with zeroes to a multiple of this, which hides their exact length.
const NAME_STEP: usize = 64;
pub(super) const MAX_RECORD_LEN: usize = 2048;

/// A stripe is about this long, unless its rows would then be short beside their inner products.
const STRIPE_LEN: usize = 1 << 20;
const MIN_SYMBOLS: usize = 1 << 14;

/// The keyed hash of a name. It is all that nodes know of it.
pub(super) type ObjectId = [u8; 32];

/// Stands for a folder at nodes. Two folders may share one, since the client looks at the names too.
pub(super) type Folder = [u8; 4];

/// Those of a name, or of the start of one, from the outermost.
pub(super) fn folders_of(keys: &Keys, name: &[u8]) -> Vec<Folder> {
    keys.folder_tags(name).map(|tag| tag.as_chunks().0[0]).collect()
}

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

    pub(super) fn seal(&self, keys: &Keys, object: &Object) -> Vec<u8> {
        self.seal_with(&keys.cipher(object.id, object.put))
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

impl Version {
    /// A version above `floor`.
    pub fn after(floor: u64, salt: [u8; 16]) -> Self {
        Self::at(Self::now(), floor, salt)
    }

    /// Users know a version by its number, so two writers whose clocks are behind must not both take the next.
    pub fn at(now: u64, floor: u64, salt: [u8; 16]) -> Self {
        let step = 1 + u64::from(u16::from_le_bytes([salt[14], salt[15]]));
        Self { number: if now > floor { now } else { floor.saturating_add(step) }, salt }
    }

    /// The least version above this one, which no other write can come between.
    pub fn next(self) -> Self {
        Self { salt: u128::from_be_bytes(self.salt).saturating_add(1).to_be_bytes(), ..self }
    }

    pub fn now() -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
    }

    pub fn time(self) -> SystemTime {
        // The last second that a date with four digits can show.
        const LATEST: Duration = Duration::from_secs(253_402_300_799);
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.number).min(LATEST)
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

    /// When the `put` began, by the client's clock.
    pub fn stored_at(&self) -> SystemTime {
        self.put.time()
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

    /// The object's bytes in a full stripe. The rest of it is the tag.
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

/// What a name holds while it is not removed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Content {
    pub object: Object,
    pub sealed_name: Vec<u8>,
}

impl Content {
    pub fn name(&self, keys: &Keys) -> Option<Name> {
        Name::open_with(&keys.cipher(self.object.id, self.object.put), &self.sealed_name)
    }
}

/// A write that the client signed. It signs one only once a write quorum holds the shares, so
/// whoever shows a record has proved that the version can be read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Record {
    pub id: ObjectId,
    pub version: Version,
    /// `None` says that the name was removed.
    pub content: Option<Content>,
    /// The first release does not say.
    pub folders: Option<Vec<Folder>>,
    pub bytes: Vec<u8>,
}

type Body = (u8, ObjectId, Version, Option<Content>, Appended<Vec<Folder>>);

impl Record {
    pub fn sign(
        (store, keys): (&Store, &Keys),
        (id, folders): (ObjectId, Option<Vec<Folder>>),
        version: Version,
        content: Option<Content>,
    ) -> Self {
        let body = (FORMAT, id, version, &content, Appended(folders.as_ref()));
        let bytes = keys.signed(store, Signed::Record, &body);
        Self { id, version, content, folders, bytes }
    }

    /// The record in `bytes`, if the client signed it.
    pub fn verify(store: &Store, bytes: &[u8]) -> Option<Self> {
        let body = (bytes.len() <= MAX_RECORD_LEN).then(|| store.open(Signed::Record, bytes));
        let (format, id, version, content, Appended(folders)): Body = body??;
        let fits = |content: &Content| content.object.is_well_formed(&store.code);
        let sound = format == FORMAT && content.as_ref().is_none_or(fits);
        sound.then(|| Self { id, version, content, folders, bytes: bytes.to_vec() })
    }

    /// The folders that `bytes` claim, for a node's index. It is no worse for trusting its own disk.
    pub fn claimed_folders(bytes: &[u8]) -> Option<Vec<Folder>> {
        let (body, _) = bytes.split_last_chunk::<SIGNATURE_LEN>()?;
        postcard::from_bytes::<Body>(body).ok()?.4.0
    }

    pub fn object(&self) -> Option<Object> {
        self.content.as_ref().map(|content| content.object)
    }

    /// Whether no reader will want the shares of `put` once this record is known.
    pub fn supersedes(&self, put: Version) -> bool {
        put < self.version && self.object().is_none_or(|object| object.put != put)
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
