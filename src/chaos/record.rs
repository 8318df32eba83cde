//! What the proxy really did to each block: the truth against which a receiver's blame is checked.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crate::code::PathSet;
use crate::sync::Lock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    ToReceiver,
    ToSender,
}

/// The most blocks in the record; older ones are forgotten. No sender has nearly this many under way.
const MAX_BLOCKS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Deed {
    /// Sent something else in place of the path's packet.
    Altered,
    /// Sent something false beside the true packet, which may or may not pass for it.
    Injected,
    /// Did not pass the packet on.
    Dropped,
    Delayed,
    Repeated,
}

impl Deed {
    pub fn name(self) -> &'static str {
        match self {
            Self::Altered => "altered",
            Self::Injected => "injected",
            Self::Dropped => "dropped",
            Self::Delayed => "delayed",
            Self::Repeated => "repeated",
        }
    }
}

/// What one attack did in one round of a block, and on which paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub attack: &'static str,
    pub deed: Deed,
    /// 0 for the block's first packets, and one more for each repair.
    pub round: u8,
    pub paths: PathSet,
}

/// A block within a transfer. Transfers count from 1, in the order in which the proxy saw them start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BlockId {
    pub transfer: u64,
    pub block: u64,
}

#[derive(Default)]
pub(crate) struct Record {
    blocks: Mutex<BTreeMap<BlockId, Vec<Entry>>>,
    liars: Mutex<PathSet>,
    blocked: Mutex<PathSet>,
}

impl Record {
    pub(super) fn add(&self, id: BlockId, entry: Entry) {
        let mut blocks = self.blocks.locked();
        let entries = blocks.entry(id).or_default();
        match entries.iter_mut().find(|old| Entry { paths: entry.paths, ..**old } == entry) {
            Some(old) => old.paths |= entry.paths,
            None => entries.push(entry),
        }
        if blocks.len() > MAX_BLOCKS {
            blocks.pop_first();
        }
    }

    pub(super) fn add_liar(&self, path: usize) {
        self.liars.locked().insert(path);
    }

    /// The paths that have sent anything false, whether a packet or not. All others are honest.
    pub fn liars(&self) -> PathSet {
        *self.liars.locked()
    }

    pub(super) fn set_blocked(&self, path: usize, is_blocked: bool) {
        let (mut blocked, path) = (self.blocked.locked(), PathSet::from_iter([path]));
        *blocked = if is_blocked { *blocked | path } else { *blocked - path };
    }

    /// The paths whose latest frame was delayed or dropped. The packets that wait behind it are
    /// held back too, though no attack has had them in hand.
    pub fn blocked(&self) -> PathSet {
        *self.blocked.locked()
    }

    /// The paths on which one of `deeds` was done to a block in this round.
    pub fn paths(&self, id: BlockId, round: u8, deeds: &[Deed]) -> PathSet {
        let blocks = self.blocks.locked();
        let entries = blocks.get(&id).into_iter().flatten();
        let chosen = entries.filter(|entry| entry.round == round && deeds.contains(&entry.deed));
        chosen.fold(PathSet::default(), |all, entry| all | entry.paths)
    }

    pub fn entries(&self) -> Vec<(BlockId, Entry)> {
        let blocks = self.blocks.locked();
        blocks.iter().flat_map(|(id, entries)| entries.iter().map(|entry| (*id, *entry))).collect()
    }
}
