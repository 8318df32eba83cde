//! What the receiver tells of each entry that a transfer changes, or in a dry run would change.

use serde::{Deserialize, Serialize};

use super::records::{Attributes, EntryKind};

/// The most bytes of a path, and of a target, that a `Change` carries.
pub(crate) const MAX_TOLD_PATH: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Change {
    pub action: Action,
    /// The path from the top of the transfer. A folder's path ends in a slash.
    pub path: Vec<u8>,
    pub kind: EntryKind,
    pub means: Means,
    /// How the source differs from what is here, or from its like in an earlier snapshot. `None` if there is neither.
    pub differences: Option<Differences>,
    /// The source's size, attributes, owner and group. They are zero for a deletion.
    pub size: u64,
    pub attributes: Attributes,
    pub ids: (u32, u32),
    /// What a symbolic link leads to, or the first name of a hard link.
    pub target: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Action {
    Create,
    Update,
    /// Only the mode, the time, the owner, the access list or the extended attributes change.
    Attributes,
    Delete,
    /// The entry is deleted, since one of another kind takes its name.
    MakeWay,
    /// The entry is as it was, here or in an earlier snapshot.
    Keep,
}

/// How an entry gets its contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Means {
    /// The entry has them already.
    None,
    Sent,
    /// The receiver makes the entry, or copies it from an earlier snapshot.
    Made,
    HardLink,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Differences {
    /// A file's hash, a link's target, or a device's number.
    pub contents: bool,
    pub size: bool,
    pub time: bool,
    pub mode: bool,
    pub owner: bool,
    pub group: bool,
    pub access_list: bool,
    pub xattrs: bool,
}

impl Change {
    /// A change that says no more of its entry than the path and the kind.
    pub fn new(action: Action, path: &[u8], kind: EntryKind) -> Self {
        let mut path = path.to_vec();
        path.extend((kind == EntryKind::Folder).then_some(b'/'));
        path.drain(..path.len().saturating_sub(MAX_TOLD_PATH));
        let (differences, size, attributes, ids, target) = Default::default();
        Self { action, path, kind, means: Means::None, differences, size, attributes, ids, target }
    }

    /// The bytes of the change that have no fixed size.
    pub fn weight(&self) -> usize {
        self.path.len() + self.target.len()
    }
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Update => "update",
            Self::Attributes => "attributes",
            Self::Delete | Self::MakeWay => "delete",
            Self::Keep => "keep",
        }
    }

    pub fn deletes(self) -> bool {
        matches!(self, Self::Delete | Self::MakeWay)
    }
}

impl Differences {
    pub fn is_empty(self) -> bool {
        self == Self::default()
    }
}
