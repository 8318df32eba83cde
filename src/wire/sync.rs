//! What a transfer says to bring one tree in line with another.

use serde::{Deserialize, Serialize};

use super::change::Change;
use super::records::{Attributes, Omitted, Special};

/// The most bytes in the names and values of one entry's extended attributes.
pub(crate) const MAX_XATTR_BYTES: usize = 80 << 10;
/// Details above this size count as a folder among the unsettled entries, which bounds their memory.
const LIGHT_DETAILS: usize = 1 << 10;
/// The most bytes in one rule, and in all of them.
pub(crate) const MAX_RULE: usize = 8 << 10;
pub(crate) const MAX_RULE_BYTES: usize = 4 << 20;

/// The record that ends the last block of a transfer's opening, after any rules.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Opening {
    pub options: SyncOptions,
    /// The folder to write in, within the sender's own.
    pub to: Vec<u8>,
    pub count: Count,
    /// The sender's clock.
    pub now: Time,
}

/// Nanoseconds since 1970.
pub(crate) type Time = i64;

pub(crate) fn clock() -> Time {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as Time)
}

/// How many entries the listing will have. As with `cp`, a single one may take a new name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Count {
    #[default]
    Many,
    One,
    Nothing,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SyncOptions {
    pub omitted: Omitted,
    pub comparison: Comparison,
    pub dry_run: bool,
    /// Removes what a folder that was listed in full does not have.
    pub delete: bool,
    /// Stores a file beside a different one of its name, and never over it.
    pub keep_both: bool,
    /// Leaves a file that is newer at the receiver.
    pub update: bool,
    pub ignore_existing: bool,
    pub no_links: bool,
    pub hard_links: bool,
    pub owners: bool,
    pub groups: bool,
    pub numeric_ids: bool,
    pub xattrs: bool,
    /// Every block after the opening is compressed.
    pub compress: bool,
    /// The receiver replies with each `Change`.
    pub tells: bool,
    /// What is in an entry's way is replaced: an entry of another kind, or a file that has the right
    /// contents and not the owner that a new one would have.
    pub force: bool,
    /// Keeps what can grant rights: set-id bits, and extended attributes outside `user.`.
    pub privileges: bool,
    /// An owner or a group that the receiver cannot give is passed over, and is no failure.
    pub ids_where_possible: bool,
    /// Makes no entry whose name is not there already.
    pub only_existing: bool,
    /// What the rules leave out is deleted like any other stray.
    pub delete_excluded: bool,
    /// A file outside these sizes is left as it is.
    pub min_size: u64,
    pub max_size: Option<u64>,
    /// Two times that are at most this many whole seconds apart are the same.
    pub time_slack: Option<u32>,
    /// The receiver also tells of each entry that needs nothing.
    pub tells_unchanged: bool,
    pub access_lists: bool,
    pub devices: bool,
    /// Pipes and sockets are made at the receiver.
    pub specials: bool,
    /// The sources are to be removed, so no file is taken for the same by its size and time.
    pub moves: bool,
    /// The tree is listed twice, and the first listing serves only to delete.
    pub deletes_first: bool,
}

impl SyncOptions {
    /// Whether the receiver says which entries are on its disk, so that they can be removed at once. A run
    /// that resumed a transfer with `delete` would then delete their copies.
    pub fn confirms(self) -> bool {
        self.moves && !self.delete && !self.dry_run
    }

    /// The options of a listing that serves only to delete.
    pub fn only_deleting(self) -> Self {
        let Self { delete, delete_excluded, tells, compress, no_links, devices, specials, .. } =
            self;
        Self {
            omitted: Omitted { perms: true, times: true, ..self.omitted },
            comparison: Comparison::Size,
            only_existing: true,
            ignore_existing: true,
            delete,
            delete_excluded,
            tells,
            compress,
            no_links,
            devices,
            specials,
            deletes_first: true,
            ..Self::default()
        }
    }

    pub fn takes(self, special: Special) -> bool {
        if special.is_device() { self.devices } else { self.specials }
    }
}

/// What shows that the receiver's copy of a file needs nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Comparison {
    /// Nothing in the listing is enough. The two ends compare each file part by part.
    #[default]
    Parts,
    SizeAndTime,
    /// The listing has each file's hash.
    Hash,
    Size,
}

/// What the listing says of a file, a link or a folder, beside its entry.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Details {
    pub attributes: Attributes,
    pub owner: Option<Id>,
    pub group: Option<Id>,
    /// The names and values of the extended attributes. With `None` the receiver keeps its own.
    pub xattrs: Option<Vec<Xattr>>,
    /// The entry's own access list, and the one that a folder gives to new entries. Either may be empty.
    /// With `None` the receiver keeps its own.
    pub access_lists: Option<[Vec<Grant>; 2]>,
    /// The hash of the whole file.
    pub hash: Option<[u8; 32]>,
    /// The latest time at which the file may last have changed, by the sender's clock.
    pub changed: Option<Time>,
    /// This very file has been delivered before, and could not be removed.
    pub is_sent_again: bool,
    /// Files with the same number are hard links to one another.
    pub link_group: Option<u64>,
}

pub(crate) type Xattr = (Vec<u8>, Vec<u8>);

/// One entry of an access list, with Linux's numbers for its tag and its rights.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub tag: u8,
    pub rights: u8,
    /// Whom the entry names, if anyone.
    pub id: Option<Id>,
}

/// A user or a group. The name is used where the receiver knows it, and otherwise the number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Id {
    pub number: u32,
    pub name: Vec<u8>,
}

impl Details {
    /// The bytes of the details that have no fixed size: names, extended attributes and access lists.
    pub fn weight(&self) -> usize {
        let names = [&self.owner, &self.group].into_iter().flatten().map(|id| id.name.len());
        let xattrs = self.xattrs.iter().flatten();
        let grants = self.access_lists.iter().flatten().flatten();
        let grants = grants.map(|it| it.id.as_ref().map_or(0, |id| id.name.len()) + 32);
        names.chain(grants).chain(xattrs.map(|(name, value)| name.len() + value.len() + 64)).sum()
    }

    pub fn is_heavy(&self) -> bool {
        self.weight() > LIGHT_DETAILS
    }
}

/// A stretch of the receiver's file, cut where its contents say so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stretch {
    pub start: u64,
    pub len: u32,
    pub hash: [u8; 32],
}

/// The usual length of a file's pieces, as a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Grain(u8);

impl Grain {
    const FINEST: u8 = 10;
    const COARSEST: u8 = 22;
    /// No piece is longer than this.
    pub const MAX_PIECE: u32 = 4 << Self::COARSEST;

    /// About twice the square root of `size`, so that the hashes and one changed piece both cost little.
    pub fn for_size(size: u64) -> Self {
        Self((size.max(1).ilog2() / 2 + 2) as u8)
    }

    pub fn usual_len(self) -> usize {
        1 << self.0.clamp(Self::FINEST, Self::COARSEST)
    }
}

/// A file that has its copy's size and time, and may have changed all the same.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Doubt {
    /// What to tell the user, once the contents have been compared.
    pub if_same: Option<Change>,
    pub if_changed: Option<Change>,
    /// In a dry run, the hash of the whole copy. No chunks follow.
    pub hash: Option<[u8; 32]>,
}

impl Doubt {
    pub fn outcome(self, is_same: bool) -> Option<Change> {
        if is_same { self.if_same } else { self.if_changed }
    }
}
