//! What operations tell their caller. A "node" here may also be a back end.

use std::ops::BitOrAssign;

use super::error::StoreError;
use super::record::{Name, Object, ObjectId};
use crate::code::PathSet;

/// What an operation learned about the nodes. It is reported, and never used to decode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Blame {
    /// They sent something that the client never stored.
    pub liars: PathSet,
    /// They differ from some candidates for a stripe, but not all.
    pub suspects: PathSet,
    /// They lack the current version, or say so.
    pub stale: PathSet,
    /// They did not answer.
    pub down: PathSet,
}

/// What a `put` or a `get` did.
#[derive(Debug, Default)]
pub(crate) struct Moved {
    pub bytes: u64,
    /// The bytes of the packets, without those of QUIC or HTTP.
    pub wire_bytes: u64,
    pub blame: Blame,
}

/// A version of a name, and where to read it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Found {
    pub object: Object,
    pub holders: PathSet,
    pub blame: Blame,
}

#[derive(Debug)]
pub(crate) struct Listed {
    pub name: Name,
    pub object: Object,
    /// By the clock of the machine that stored it.
    pub stored_at: std::time::SystemTime,
    /// Otherwise it was replaced or removed, and is kept for a time.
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
    pub(super) id: ObjectId,
    /// On nodes, a removed object has no name any more.
    pub name: Option<Name>,
    /// The earlier version on nodes that this is about, if it is not about the current one.
    pub(super) earlier: Option<Object>,
    /// It is about the checkpoint of back ends, and no name.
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
    /// Earlier versions, and records of removals.
    pub versions: u64,
    pub removals: u64,
    /// On nodes, the removals that are too recent to go.
    pub recent_removals: u64,
    /// On folders, the expired versions that stay until a prune finds them so again, a day later.
    pub waiting: u64,
    /// Puts whose shares have no record: those that were deleted, and those that may be under way.
    pub swept: u64,
    pub unfinished: u64,
    /// In all places together.
    pub freed_bytes: u64,
    /// Those where something could not be deleted.
    pub down: PathSet,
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
    pub fn earlier_version(&self) -> Option<u64> {
        self.earlier.map(|object| object.version())
    }

    pub fn nodes(&self) -> PathSet {
        self.blame.liars | self.blame.suspects | self.blame.stale | self.mixed
    }

    pub(super) fn is_none(&self) -> bool {
        self.nodes().is_empty() && self.unreadable.is_none()
    }
}
