//! What metadata blocks say, and what the receiver replies.
//!
//! The listing runs ahead of the contents, so that the receiver can say what it already has
//! without a round trip for each file. Each listed entry is later settled, in order, by `Next`
//! or, for a file, by `Begin` up to `Close`, or by `Abandon`.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::change::Change;
use super::sync::{Details, Doubt, Grain, Opening, Stretch};
use super::{Malformed, serialize};

/// Files are compared with what the receiver has in pieces of this size.
pub(crate) const CHUNK: u64 = 256 << 10;
/// The most entries that may be listed and not yet settled.
pub(crate) const MAX_UNSETTLED: usize = 4096;
/// The most folders among the unsettled entries. Each end holds each such folder open.
pub(crate) const MAX_UNSETTLED_FOLDERS: usize = 128;
/// The longest name of one entry. Linux allows 255 bytes, and some file systems 1,020.
pub(crate) const MAX_NAME: usize = 1024;
/// The longest target of a link. Linux allows 4,095 bytes.
pub(crate) const MAX_LINK_TARGET: usize = 8192;
/// The most folders within each other. A path that Linux can open has at most 2,048.
pub(crate) const MAX_DEPTH: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Record {
    List(Entry),
    /// Settles an entry that is not a file, or a file of which the receiver needs no byte.
    Next,
    /// Starts the next listed file, as it was when the sender opened it. A stream has no size.
    Begin {
        size: Option<u64>,
        attributes: Attributes,
    },
    /// Takes this many bytes from the data block that follows. A data block that no record
    /// announces goes whole to the open file.
    Data(u64),
    /// This many bytes are as the receiver has them.
    Keep(u64),
    /// This many bytes are a hole.
    Hole(u64),
    Close,
    /// The open file, or else the next one, will not come, for this reason.
    Abandon(String),
    /// Nothing follows. Without it a transfer is never complete.
    End,
    /// Settles the next listed file, which is no longer there. That is no failure.
    Vanished,
    /// As `Close`, for a file that changed while it was read. It may be shorter than its size.
    CloseChanged,
    /// As `Close`, for a stream whose producer may have failed unseen.
    CloseUnvouched,
    /// In a dry run, settles a file that was in `Doubt`, and is not the same as its copy.
    Differs,
    /// The next file has holes, and about this many bytes of data. It comes just before `Begin`.
    Sparse(u64),
    /// Every transfer opens with any `Rule`s and then `Open`, in blocks that hold nothing else. A rule is
    /// a line of a `.gitignore`.
    Rule(String),
    Open(Opening),
    /// As `List`, with the entry's details.
    Listed(Entry, Box<Details>),
    /// The next bytes are a piece of the receiver's file.
    Copy(Stretch),
    /// This many of the entries that were not sent had vanished. It comes just before `End`.
    Missed(u64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Omitted {
    pub perms: bool,
    pub times: bool,
    pub folder_times: bool,
    pub link_times: bool,
}

impl Omitted {
    pub fn time_of(self, kind: EntryKind) -> bool {
        self.times
            || self.folder_times && kind == EntryKind::Folder
            || self.link_times && kind == EntryKind::Link
    }
}

/// The hash of a chunk that `Reply::Zeros` stands for.
pub(crate) static ZERO_CHUNK_HASH: LazyLock<[u8; 32]> =
    LazyLock::new(|| blake3::hash(&vec![0; CHUNK as usize]).into());

/// A name is one component, within the folder that was last entered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Entry {
    Enter {
        name: Vec<u8>,
        attributes: Attributes,
    },
    Leave(Coverage),
    /// `crowded` says that the source has files under the names of this one's partial or map.
    File {
        name: Vec<u8>,
        size: u64,
        crowded: bool,
    },
    Link {
        name: Vec<u8>,
        target: Vec<u8>,
        attributes: Attributes,
    },
    /// Something that the sender could not send, and why.
    Skipped(String),
    /// As `Enter`, for the destination itself.
    Top(Attributes),
    /// The source has this name, which is not sent. With `is_failure`, it should have been.
    Withheld {
        name: Vec<u8>,
        why: String,
        is_failure: bool,
    },
    Special {
        name: Vec<u8>,
        special: Special,
        attributes: Attributes,
    },
}

/// A pipe, a socket, or a device with its major and minor numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Special {
    Pipe,
    Socket,
    CharacterDevice(u32, u32),
    BlockDevice(u32, u32),
}

impl Special {
    pub fn is_device(self) -> bool {
        !matches!(self, Self::Pipe | Self::Socket)
    }

    pub fn kind(self) -> EntryKind {
        if self.is_device() { EntryKind::Device } else { EntryKind::Special }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum EntryKind {
    File,
    Folder,
    Link,
    Device,
    /// A pipe or a socket.
    Special,
}

/// A count for each `EntryKind`, in its order.
pub(crate) type Census = [u64; 5];

/// How much of a folder was listed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Coverage {
    Part,
    /// The folder has nothing more but what rules exclude, so whatever else its copy has may be deleted.
    Whole,
    /// As `Whole`, but this source of the folder is empty, as a mount point is without its disk.
    EmptySource(String),
}

impl Entry {
    pub fn name(&self) -> Option<&[u8]> {
        match self {
            Self::Enter { name, .. }
            | Self::File { name, .. }
            | Self::Link { name, .. }
            | Self::Special { name, .. }
            | Self::Withheld { name, .. } => Some(name),
            Self::Leave(_) | Self::Skipped(_) | Self::Top(_) => None,
        }
    }

    /// What the entry is, if it stands for something that arrives.
    pub fn kind(&self) -> Option<EntryKind> {
        match self {
            Self::Enter { .. } | Self::Top(_) => Some(EntryKind::Folder),
            Self::File { .. } => Some(EntryKind::File),
            Self::Link { .. } => Some(EntryKind::Link),
            Self::Special { special, .. } => Some(special.kind()),
            Self::Leave(_) | Self::Skipped(_) | Self::Withheld { .. } => None,
        }
    }

    pub fn is_folder(&self) -> bool {
        self.kind() == Some(EntryKind::Folder)
    }

    /// A file's size, or the length of a link's target.
    pub fn size(&self) -> u64 {
        match self {
            Self::File { size, .. } => *size,
            Self::Link { target, .. } => target.len() as u64,
            _ => 0,
        }
    }

    /// A file's own attributes are in its details, and in its `Begin`.
    pub fn attributes(&self) -> Option<Attributes> {
        match self {
            Self::Enter { attributes, .. }
            | Self::Top(attributes)
            | Self::Link { attributes, .. }
            | Self::Special { attributes, .. } => Some(*attributes),
            _ => None,
        }
    }

    pub fn set_attributes(&mut self, new: Attributes) {
        if let Self::Enter { attributes, .. }
        | Self::Top(attributes)
        | Self::Link { attributes, .. }
        | Self::Special { attributes, .. } = self
        {
            *attributes = new;
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Attributes {
    pub mode: u32,
    /// The modification time, from the Unix epoch.
    pub seconds: i64,
    pub nanoseconds: u32,
}

/// For each listed file: the hash of each chunk that the receiver has, in order, then `Done`.
/// Every other entry gets a `Done` too.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Chunk([u8; 32]),
    /// Stands for this many `Chunk`s, each of `CHUNK` zero bytes.
    Zeros(u64),
    /// The receiver has the file, or will link to it. This reply and the next two stand in for a file's chunks.
    Has,
    /// The receiver has not got this file, and does not want it.
    Declines,
    /// `Stretch`es of the receiver's copy follow.
    Pieces(Grain),
    Piece(Stretch),
    /// Comes before the chunks of a file that is to be compared by its contents.
    Unsure(Box<Doubt>),
    /// A change at the receiver, which may come at any point among the replies.
    Change(Box<Change>),
    /// The entry with this number, counted from 0 in the listing, is on disk. This too may come at any point.
    Stored(u64),
}

impl Record {
    pub fn write(&self, block: &mut Vec<u8>) {
        block.extend(serialize(self));
    }

    /// Takes the first record off a metadata block.
    pub fn take(block: &mut &[u8]) -> Result<Self, Malformed> {
        let (record, rest) = postcard::take_from_bytes(block).map_err(|_| Malformed("record"))?;
        *block = rest;
        Ok(record)
    }
}
