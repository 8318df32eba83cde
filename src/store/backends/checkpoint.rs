//! A list of all the versions below a floor that still count. With it the record of a removal can go,
//! and a back end that rolls back still cannot bring the object back.

use bytes::Bytes;

use super::layout::{BODY_PART, CHECKPOINTS, Mark, cipher};
use crate::store::keys::Keys;
use crate::store::record::Version;
use crate::wire::serialize;

/// The start of a version's salt, which is random.
pub(super) type Tag = [u8; 8];

#[derive(Default)]
pub(super) struct Checkpoint {
    /// `None` until the store's first checkpoint.
    pub floor: Option<Version>,
    /// The tags of the current versions and of the kept earlier ones, below the floor. Both lists are sorted.
    current: Vec<Tag>,
    earlier: Vec<Tag>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// The version is current unless there is a newer record.
    Open,
    /// The version is known to have been replaced.
    Earlier,
    Void,
}

pub(super) fn tag(version: Version) -> Tag {
    version.salt.as_chunks().0[0]
}

impl Checkpoint {
    pub fn new(floor: Version, current: &[Version], earlier: &[Version]) -> Self {
        let [current, earlier] = [current, earlier].map(|versions| {
            let below = versions.iter().filter(|it| it.number < floor.number);
            let mut tags: Vec<Tag> = below.copied().map(tag).collect();
            tags.sort_unstable();
            tags
        });
        Self { floor: Some(floor), current, earlier }
    }

    pub fn standing(&self, version: Version) -> Standing {
        let is_in = |tags: &[Tag]| tags.binary_search(&tag(version)).is_ok();
        if self.floor.is_none_or(|floor| version.number >= floor.number) || is_in(&self.current) {
            Standing::Open
        } else if is_in(&self.earlier) {
            Standing::Earlier
        } else {
            Standing::Void
        }
    }

    /// Returns the checkpoint's key and body, or `None` if it has no floor.
    pub fn seal(&self, keys: &Keys) -> Option<(String, Bytes)> {
        let (floor, mut body) = (self.floor?, serialize(&(&self.current, &self.earlier)));
        cipher(keys, CHECKPOINTS, floor).seal(BODY_PART, &mut body);
        Some((Mark { floor, is_checkpoint: true }.key(keys), body.into()))
    }

    pub fn open(keys: &Keys, floor: Version, body: &[u8]) -> Option<Self> {
        let body = cipher(keys, CHECKPOINTS, floor).open(BODY_PART, body.to_vec())?;
        let (current, earlier) = postcard::from_bytes(&body).ok()?;
        Some(Self { floor: Some(floor), current, earlier })
    }
}
