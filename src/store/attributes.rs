//! What a file, a link or a folder was like when it was stored. A record keeps that beside its name.

use bytes::{Buf, BufMut};
use cap_std::fs::{Metadata, MetadataExt};

use crate::files::Stamp;

pub(super) const ATTRIBUTES_LEN: usize = 30;

/// The start of a keyed hash of an object's contents.
pub(super) type Digest = [u8; 8];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    File = 1,
    /// A folder's object is empty, and its name ends in a slash.
    Folder = 2,
    /// A link's object holds the link's target.
    Link = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Attributes {
    pub kind: Kind,
    /// Owners are not stored, so no file keeps a set-id bit.
    pub mode: u32,
    /// The group that the mode was meant for.
    pub group: u32,
    /// Seconds and nanoseconds since 1970.
    pub modified: (i64, u32),
    /// A hash of the change time and the inode, or zero if a write might have left both as they were.
    pub(super) changed: u32,
    /// The put fills the digest in as it reads the contents.
    pub(super) digest: Digest,
}

impl Attributes {
    /// `mode` is that of `metadata`, less what an access list denies.
    pub fn of(kind: Kind, metadata: &Metadata, mode: u32) -> Self {
        // Files that were written together have one change time, and keep it when their folders swap names.
        let change_time =
            [metadata.ctime(), metadata.ctime_nsec(), metadata.ino() as i64].map(i64::to_le_bytes);
        let changed = u32::from_le_bytes(
            blake3::hash(change_time.as_flattened()).as_bytes().as_chunks().0[0],
        );
        Self {
            kind,
            mode: mode & if kind == Kind::Folder { 0o3777 } else { 0o777 },
            group: metadata.gid(),
            modified: (metadata.mtime(), metadata.mtime_nsec() as u32),
            changed: if Stamp::of(metadata).blind_time().is_zero() { changed } else { 0 },
            digest: Digest::default(),
        }
    }

    /// Whether a `get` would give two entries with these attributes the same kind, mode, group and time.
    pub(super) fn looks_like(&self, other: &Self) -> bool {
        Self { changed: other.changed, digest: other.digest, ..*self } == *other
    }

    /// Whether nothing has touched the entry since it was `stored`.
    pub(super) fn is_untouched_since(&self, stored: &Self) -> bool {
        self.changed != 0
            && (self.kind, self.changed, self.modified)
                == (stored.kind, stored.changed, stored.modified)
    }

    pub(super) fn to_bytes(self) -> [u8; ATTRIBUTES_LEN] {
        let mut bytes = [0; ATTRIBUTES_LEN];
        let mut out = &mut bytes[..];
        out.put_u16_le((self.kind as u16) << 12 | self.mode as u16);
        out.put_u32_le(self.group);
        out.put_i64_le(self.modified.0);
        out.put_u32_le(self.modified.1);
        out.put_u32_le(self.changed);
        out.put_slice(&self.digest);
        bytes
    }

    /// All zeroes mean that the record has no attributes.
    pub(super) fn parse(bytes: &[u8; ATTRIBUTES_LEN]) -> Option<Self> {
        let mut fields = &bytes[..];
        let bits = fields.get_u16_le();
        Some(Self {
            kind: [Kind::File, Kind::Folder, Kind::Link]
                .into_iter()
                .find(|it| *it as u16 == bits >> 12)?,
            mode: u32::from(bits & 0o7777),
            group: fields.get_u32_le(),
            modified: (fields.get_i64_le(), fields.get_u32_le()),
            changed: fields.get_u32_le(),
            digest: fields.as_chunks().0[0],
        })
    }
}
