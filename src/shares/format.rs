//! The bytes of a share file: a summary, a labelled packet and its hints for each block, and the summary again.
//! `proto/shares.md` is the specification.

use bytes::{Buf, BufMut, Bytes};

use super::hints::hints_len;
use super::key::{Key, PART_LEN, SUMMARY_STREAM};
use crate::code::header::Layout;
use crate::code::{Fingerprint, Packet, Params};

/// The newest format version. A set of any version is read, and is repaired in its own version.
/// Version 1 has no hints.
pub(super) const VERSION: u16 = 3;
/// The last version that is not encrypted, in which pure sets are still written.
pub(super) const PLAIN_VERSION: u16 = 2;
pub(super) const SUMMARY_LEN: usize = 165;
pub(super) const LABEL_LEN: usize = 41;

const MAGIC: &[u8; 8] = b"vpecshr\n";
/// Room for the longest layout.
const LAYOUT_LEN: usize = 16;
const PURE: u8 = 1;
const FACTS_LEN: usize = 48;

/// Tells one run of `encode` from every other.
pub(super) type FileId = [u8; 32];

/// What is known about a set of shares before its first block is written.
#[derive(Clone)]
pub(super) struct Coding {
    pub version: u16,
    pub params: Params,
    pub pure: bool,
    pub id: FileId,
    /// The layout of every block but a shorter last one. It is never empty.
    pub full: Layout,
}

/// What the source was like, besides its bytes.
#[derive(Clone, Copy)]
pub(super) struct Attributes {
    pub mode: u32,
    /// Seconds and nanoseconds since 1970.
    pub modified: (i64, u32),
}

/// What a summary says of the source. In a secret set, these facts are encrypted.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub hash: blake3::Hash,
    pub attributes: Attributes,
}

/// Everything about a set of shares but its blocks. All N shares hold the same one.
#[derive(Clone)]
pub(super) struct Summary {
    pub coding: Coding,
    pub len: u64,
    pub facts: [u8; FACTS_LEN],
    /// The layout of the bytes that do not fill a block. It may be empty.
    pub rest: Layout,
}

/// Stands before each packet, and says where it belongs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Label {
    pub id: FileId,
    pub block: u64,
    /// The path that the share claims to be for. This is checked against the file's name, and never
    /// used in its place.
    pub path: usize,
}

impl Attributes {
    /// The attributes for a source that has none, or whose key is lost: private, and modified now.
    pub fn private() -> Self {
        let now = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { mode: 0o600, modified: (now.as_secs() as i64, 0) }
    }
}

impl Facts {
    pub fn seal(self, key: Option<&Key>) -> [u8; FACTS_LEN] {
        let mut bytes = [0; FACTS_LEN];
        let mut out = &mut bytes[..];
        out.put_slice(self.hash.as_bytes());
        out.put_u32_le(self.attributes.mode);
        out.put_i64_le(self.attributes.modified.0);
        out.put_u32_le(self.attributes.modified.1);
        key.inspect(|key| key.apply(SUMMARY_STREAM, &mut bytes));
        bytes
    }

    pub fn open(mut bytes: [u8; FACTS_LEN], key: Option<&Key>) -> Self {
        key.inspect(|key| key.apply(SUMMARY_STREAM, &mut bytes));
        let mut fields = &bytes[..];
        let (hash, mode) =
            (blake3::Hash::from_bytes(take(&mut fields)), fields.get_u32_le() & 0o777);
        let modified = (fields.get_i64_le(), fields.get_u32_le() % 1_000_000_000);
        Self { hash, attributes: Attributes { mode, modified } }
    }
}

impl Coding {
    pub fn has_hints(&self) -> bool {
        self.version > 1
    }

    pub fn is_secret(&self) -> bool {
        self.version > PLAIN_VERSION
    }

    /// The bytes before each packet: its label and, in a secret set, the share's part of the key.
    pub fn lead_len(&self) -> usize {
        LABEL_LEN + if self.is_secret() { PART_LEN } else { 0 }
    }

    pub fn block_len(&self) -> usize {
        self.full.source_len()
    }

    /// A block's fingerprint, keyed by the set's id. That key is no secret: it ties a packet to its
    /// file even where the label before the packet is intact.
    pub fn fingerprint(&self, block: u64) -> Option<Fingerprint> {
        (!self.pure).then(|| Fingerprint::keyed(&self.id, block))
    }

    pub fn packets(&self, layout: &Layout, number: u64, block: &Bytes) -> Vec<Packet> {
        let digest = self.fingerprint(number).map_or([0; 32], |f| f.of(block).into());
        layout.encode(self.params, block, digest)
    }

    /// The distance between labels in the share for `path`.
    pub fn stride(&self, path: usize) -> usize {
        self.record_len(&self.full, path)
    }

    /// The bytes of a label, its packet and their hints.
    pub fn record_len(&self, layout: &Layout, path: usize) -> usize {
        let len = self.lead_len() + layout.packet_len(path);
        len + if self.has_hints() { hints_len(len) } else { 0 }
    }

    /// Where the label of `block` is in an undamaged share. No block number can overflow the result.
    pub fn offset(&self, path: usize, block: u64) -> i128 {
        SUMMARY_LEN as i128 + i128::from(block) * self.stride(path) as i128
    }
}

impl Summary {
    fn full_blocks(&self) -> u64 {
        self.len / self.coding.block_len() as u64
    }

    /// The number of blocks. In a secret set even an empty source has one block, to carry the key.
    pub fn blocks(&self) -> u64 {
        self.len.div_ceil(self.coding.block_len() as u64).max(self.coding.is_secret().into())
    }

    pub fn layout(&self, block: u64) -> &Layout {
        if block < self.full_blocks() { &self.coding.full } else { &self.rest }
    }

    /// The length of the undamaged share for `path`.
    pub fn share_len(&self, path: usize) -> i128 {
        let has_rest = self.blocks() > self.full_blocks();
        let rest = if has_rest { self.coding.record_len(&self.rest, path) } else { 0 };
        self.coding.offset(path, self.full_blocks()) + (rest + SUMMARY_LEN) as i128
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let Coding { version, params, pure, id, full } = &self.coding;
        let mut out = MAGIC.to_vec();
        out.put_u16_le(*version);
        out.extend([params.paths() as u8, params.tolerate() as u8, if *pure { PURE } else { 0 }]);
        out.extend(id);
        out.put_u64_le(self.len);
        out.extend(self.facts);
        for layout in [full, &self.rest] {
            let end = out.len() + LAYOUT_LEN;
            layout.write(&mut out);
            out.resize(end, 0);
        }
        out.extend(*blake3::hash(&out).as_bytes());
        out
    }

    /// Reads a summary of any version, or `None` where it is damaged or no encoder would write it.
    pub fn parse(bytes: &[u8; SUMMARY_LEN]) -> Option<Self> {
        // The length is fixed, so none of these reads can run out.
        let mut fields = &bytes[MAGIC.len() + 2..];
        let params = Params::new(fields.get_u8().into(), fields.get_u8().into()).ok()?;
        let pure = fields.get_u8() == PURE;
        let id = take(&mut fields);
        let (len, facts) = (fields.get_u64_le(), take(&mut fields));
        let full = Layout::parse(params, &take::<LAYOUT_LEN>(&mut fields))?;
        let rest = Layout::parse(params, &take::<LAYOUT_LEN>(&mut fields))?;
        let lengths_fit = len.checked_rem(full.source_len() as u64)? == rest.source_len() as u64;
        let version = version(bytes).filter(|it| (1..=VERSION).contains(it))?;
        let coding = Coding { version, params, pure, id, full };
        let is_sound =
            if coding.is_secret() { !pure } else { Facts::open(facts, None).seal(None) == facts };
        // Writing the summary again and comparing the bytes checks the checksum and every unused bit.
        Some(Self { coding, len, facts, rest })
            .filter(|it| lengths_fit && is_sound && it.to_bytes() == bytes)
    }
}

/// The format version that a file starting with these bytes claims, if it is a share at all.
pub(super) fn version(start: &[u8]) -> Option<u16> {
    start.strip_prefix(MAGIC)?.try_get_u16_le().ok()
}

impl Label {
    pub fn to_bytes(self) -> Vec<u8> {
        [&self.id[..], &self.block.to_le_bytes(), &[self.path as u8]].concat()
    }

    pub fn parse(bytes: &[u8; LABEL_LEN]) -> Self {
        let mut fields = &bytes[..];
        Self { id: take(&mut fields), block: fields.get_u64_le(), path: fields.get_u8().into() }
    }
}

fn take<const LEN: usize>(fields: &mut &[u8]) -> [u8; LEN] {
    let mut field = [0; LEN];
    fields.copy_to_slice(&mut field);
    field
}
