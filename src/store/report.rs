//! What operations tell their caller. A "node" here may also be a back end.

use std::ops::BitOrAssign;

use serde::{Deserialize, Serialize};

use super::attributes::{Attributes, Kind};
use super::error::StoreError;
use super::record::{Name, Object};
use crate::code::PathSet;

/// What an operation learned about the nodes. It is reported, and never used to decode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Blame {
    /// Nodes that sent something that the client never stored.
    pub liars: PathSet,
    /// Nodes that differ from some candidates for a stripe, but not all.
    pub suspects: PathSet,
    /// Nodes that lack the current version, or say so.
    pub stale: PathSet,
    /// Nodes that did not answer.
    pub down: PathSet,
}

/// What a `put` or a `get` did.
#[derive(Debug, Default)]
pub(crate) struct Moved {
    pub bytes: u64,
    /// The bytes of the packets, without those of QUIC or HTTP.
    pub wire_bytes: u64,
    pub blame: Blame,
    /// The attributes of the version that was read or stored.
    pub attributes: Option<Attributes>,
}

/// A version of a name, and where to read it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    pub object: Object,
    pub attributes: Option<Attributes>,
    pub holders: PathSet,
    pub blame: Blame,
}

#[derive(Debug)]
pub(crate) struct Listed {
    pub name: Name,
    pub object: Object,
    pub attributes: Option<Attributes>,
    /// When the version was stored, by the clock of the machine that stored it.
    pub stored_at: std::time::SystemTime,
    /// If false, the version was replaced or removed, and is kept for a time.
    pub is_current: bool,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct ScrubOptions {
    pub mend: bool,
    /// Also drop what interrupted puts left.
    pub sweep: bool,
}

/// What is wrong with one name.
#[derive(Debug, Default)]
pub(crate) struct Damage {
    /// On nodes, a removed object has no name any more.
    pub name: Option<Name>,
    /// The number of the damaged version, unless that is the current one.
    pub earlier_version: Option<u64>,
    /// The damage is to the checkpoint of back ends, and not to a name.
    pub is_checkpoint: bool,
    pub blame: Blame,
    /// Nodes whose share is true, but has grown by mixing.
    pub mixed: PathSet,
    pub unreadable: Option<StoreError>,
    pub mended: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Scrubbed {
    pub objects: u64,
    pub bytes: u64,
    pub damage: Vec<Damage>,
    /// Interrupted puts whose shares still take up space, and those that were swept away.
    pub unfinished: u64,
    pub swept: u64,
    pub down: PathSet,
    /// Why nodes could not be mended.
    pub failures: Vec<String>,
}

#[derive(Debug, Default)]
pub(crate) struct Pruned {
    /// The earlier versions, and the records of removals, that were dropped.
    pub versions: u64,
    pub removals: u64,
    /// On nodes, the removals that are too recent to go.
    pub recent_removals: u64,
    /// On folders, the expired versions that stay until a prune finds them so again, a day later.
    pub waiting: u64,
    /// Puts whose shares have no record: those that were deleted, and those that may be under way.
    pub swept: u64,
    pub unfinished: u64,
    /// The bytes freed in all places together.
    pub freed_bytes: u64,
    /// The places where something could not be deleted.
    pub down: PathSet,
}

/// How far a repair has come. Sets of nodes are bit masks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RepairTally {
    pub finished: bool,
    /// The bytes of the objects whose shares are wanted, and of the stripes that are done.
    pub total_bytes: u64,
    pub bytes: u64,
    /// What the helpers sent.
    pub wire_bytes: u64,
    pub rebuilt: u64,
    pub failed: u64,
    /// Of the failed objects, those whose share would have grown past the limit.
    pub over_limit: u64,
    pub mixed_stripes: u64,
    /// The most carry bits in a mixed row.
    pub growth_bits: usize,
    pub(super) liars: u16,
    pub(super) suspects: u16,
    pub(super) down: u16,
    pub first_failure: Option<String>,
    /// How often the repair has looked up a name or finished with one, which may move no other count.
    pub(super) steps: u64,
}

impl RepairTally {
    /// What the repair has found of the other places.
    pub fn blame(&self) -> Blame {
        let [liars, suspects, down] = [self.liars, self.suspects, self.down].map(PathSet);
        Blame { liars, suspects, down, stale: PathSet::default() }
    }
}

impl Listed {
    pub fn is_folder(&self) -> bool {
        self.attributes.is_some_and(|it| it.kind == Kind::Folder)
    }
}

impl Blame {
    pub fn nodes(self) -> PathSet {
        self.liars | self.suspects | self.stale | self.down
    }
}

impl BitOrAssign for Blame {
    fn bitor_assign(&mut self, other: Self) {
        self.liars |= other.liars;
        self.suspects = (self.suspects | other.suspects) - self.liars;
        self.stale = (self.stale | other.stale) - self.liars;
        self.down |= other.down;
    }
}

impl Damage {
    pub fn nodes(&self) -> PathSet {
        self.blame.liars | self.blame.suspects | self.blame.stale | self.mixed
    }

    pub(super) fn is_none(&self) -> bool {
        self.nodes().is_empty() && self.unreadable.is_none()
    }
}
