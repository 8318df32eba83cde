//! What a back end keeps under which key. Every key vouches for itself, so a listing can be believed
//! without reading anything, and a liar can only leave keys out.
//!
//! ```text
//! label                                  the store's parameters, and the back end's number
//! reserve                                in a bucket, room that is given up when its quota is reached
//! names/FOLDER/.../ID/VERSION-SEALED     a record. Its body is the sealed name
//! shares/AB/VERSION-SEGMENT-TAG          some packets of one put
//! marks/KIND/VERSION-SEALED              a fence, or a checkpoint
//! notices/VERSION-SEALED                 a prune's note of the versions that it has found expired
//! ```

use std::ops::Range;

use data_encoding::BASE32_DNSSEC as BASE32;

use crate::code::SYMBOL_BYTES;
use crate::code::kernel::row_len;
use crate::store::code::{Code, GROUP};
use crate::store::keys::{Cipher, Keys, SIGNATURE_LEN};
use crate::store::record::{Name, Object, ObjectId, Version};

pub(super) const LABEL: &str = "label";
pub(super) const RESERVE: &str = "reserve";
pub(super) const NAMES: &str = "names";
pub(super) const SHARES: &str = "shares";
pub(super) const MARKS: &str = "marks";
const FENCES: &str = "marks/fence";
pub(super) const CHECKPOINTS: &str = "marks/checkpoint";
pub(super) const NOTICES: &str = "notices";
pub(super) const FOLDERS: [&str; 4] = [NAMES, SHARES, MARKS, NOTICES];

/// The parts that are sealed under a key's cipher, beside the name.
pub(super) const KEY_PART: u64 = 0;
pub(super) const BODY_PART: u64 = 1;

/// Stripes are short, so that a short read fetches little, but not so short that headers count.
const MIN_SYMBOLS: usize = 4608;
const ROW_PER_HEADER: usize = 64;
const SEGMENT_BYTES: usize = 8 << 20;
/// An empty segment with this number says that a put has begun, and has nothing to write yet.
pub(super) const PLACEHOLDER: u64 = u64::MAX;

/// A fence or a checkpoint, which a prune writes about the versions below `floor`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Mark {
    pub floor: Version,
    /// If false, the mark is the fence that goes before a checkpoint.
    pub is_checkpoint: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Segment {
    pub put: Version,
    pub number: u64,
}

/// The folder of every name that starts with `prefix`.
pub(super) fn folder_of_prefix(keys: &Keys, prefix: &[u8]) -> String {
    let tags = keys.folder_tags(prefix).map(|tag| BASE32.encode(&tag));
    tags.fold(NAMES.to_owned(), |folder, tag| folder + "/" + &tag)
}

pub(super) fn folder_of(keys: &Keys, name: &Name) -> String {
    format!("{}/{}", folder_of_prefix(keys, name.as_bytes()), hex::encode(keys.id(name)))
}

pub(super) fn cipher(keys: &Keys, folder: &str, version: Version) -> Cipher {
    keys.cipher(blake3::hash(folder.as_bytes()).into(), version)
}

pub(super) fn seal_key(
    keys: &Keys,
    folder: &str,
    version: Version,
    part: u64,
    mut fields: Vec<u8>,
) -> String {
    cipher(keys, folder, version).seal(part, &mut fields);
    format!("{folder}/{}-{}", BASE32.encode(&version.to_bytes()), BASE32.encode(&fields))
}

/// `part` is told how long the sealed fields are.
pub(super) fn open_key<'a>(
    keys: &Keys,
    key: &'a str,
    part: impl Fn(usize) -> u64,
) -> Option<(&'a str, Version, Vec<u8>)> {
    // The decoder takes capitals too, and one record must have one key.
    let (folder, file) = key.rsplit_once('/').filter(|_| !key.contains(char::is_uppercase))?;
    let (version, sealed) = file.split_once('-')?;
    let version = Version::from_bytes(&BASE32.decode(version.as_bytes()).ok()?)?;
    let sealed = BASE32.decode(sealed.as_bytes()).ok()?;
    Some((folder, version, cipher(keys, folder, version).open(part(sealed.len()), sealed)?))
}

pub(super) fn object(code: &Code, id: ObjectId, put: Version, size: u64) -> Object {
    let for_header = (SIGNATURE_LEN + code.summary_len()) * ROW_PER_HEADER / SYMBOL_BYTES;
    Object {
        id,
        put,
        size,
        symbols: for_header.next_multiple_of(GROUP).max(MIN_SYMBOLS),
        pure: false,
    }
}

impl Mark {
    pub fn key(self, keys: &Keys) -> String {
        seal_key(keys, Self::folder(self.is_checkpoint), self.floor, KEY_PART, Vec::new())
    }

    pub fn parse(keys: &Keys, key: &str) -> Option<Self> {
        let (folder, floor, _) = open_key(keys, key, |_| KEY_PART)?;
        let is_checkpoint = [false, true].into_iter().find(|it| Self::folder(*it) == folder)?;
        Some(Self { floor, is_checkpoint })
    }

    fn folder(is_checkpoint: bool) -> &'static str {
        if is_checkpoint { CHECKPOINTS } else { FENCES }
    }
}

pub(super) fn notice_key(keys: &Keys, id: Version) -> String {
    seal_key(keys, NOTICES, id, KEY_PART, Vec::new())
}

pub(super) fn parse_notice_key(keys: &Keys, key: &str) -> Option<Version> {
    open_key(keys, key, |_| KEY_PART).filter(|(folder, ..)| *folder == NOTICES).map(|(_, id, _)| id)
}

impl Segment {
    pub fn key(self, keys: &Keys) -> String {
        let (bucket, put) = (self.put.salt[0], BASE32.encode(&self.put.to_bytes()));
        let start = format!("{SHARES}/{bucket:02x}/{put}-{}", self.number);
        format!("{start}-{}", BASE32.encode(&keys.tag(start.as_bytes())))
    }

    pub fn parse(keys: &Keys, key: &str) -> Option<Self> {
        let mut fields = key.rsplit_once('/')?.1.split('-');
        let put = Version::from_bytes(&BASE32.decode(fields.next()?.as_bytes()).ok()?)?;
        Some(Self { put, number: fields.next()?.parse().ok()? }).filter(|it| it.key(keys) == key)
    }
}

/// Where an object's packets are.
#[derive(Clone, Copy)]
pub(super) struct Geometry<'a> {
    pub code: &'a Code,
    pub object: Object,
}

impl Geometry<'_> {
    pub fn stripes_in_segment(self) -> u64 {
        (SEGMENT_BYTES / (self.object.symbols * SYMBOL_BYTES)) as u64
    }

    pub fn segment_of(self, stripe: u64) -> Segment {
        Segment { put: self.object.put, number: stripe / self.stripes_in_segment() }
    }

    /// Cuts `stripes` into runs of at most `most` that each lie in one segment.
    pub fn runs(self, stripes: Range<u64>, most: u64) -> impl Iterator<Item = Range<u64>> + use<> {
        let (in_segment, Range { mut start, end }) = (self.stripes_in_segment(), stripes);
        std::iter::from_fn(move || {
            let stop =
                end.min(start.saturating_add(most)).min((start / in_segment + 1) * in_segment);
            Some(std::mem::replace(&mut start, stop)..stop).filter(|run| !run.is_empty())
        })
    }

    /// The stripes of each segment.
    pub fn segments(self) -> impl Iterator<Item = Range<u64>> + use<> {
        self.runs(0..self.object.stripes(self.code), u64::MAX)
    }

    /// Where the packets of a run are, in the segment at `node`.
    pub fn bytes(self, node: usize, run: &Range<u64>) -> Range<u64> {
        let carry_bits = self.code.weights(node).carry_bits();
        let len = |symbols| {
            (SIGNATURE_LEN + self.code.summary_len() + 1 + row_len(symbols, carry_bits)) as u64
        };
        let (full, last) =
            (self.object.symbols, self.object.stripe_symbols(self.code, run.end - 1));
        let start = run.start % self.stripes_in_segment() * len(full);
        start..start + (run.end - 1 - run.start) * len(full) + len(last)
    }
}
