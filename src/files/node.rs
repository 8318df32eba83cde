//! Entries that are made in one call, and have no contents to send: links, pipes, sockets and devices.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;

use cap_std::fs::{Metadata, MetadataExt};
use rustix::fs::{FileType, major, makedev, minor, mknodat};

use super::folder::Folder;
use crate::wire::records::{Entry, EntryKind, Special};

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Node {
    Link(OsString),
    Special(Special),
}

impl Node {
    pub fn listed_as(entry: &Entry) -> Option<Self> {
        match entry {
            Entry::Link { target, .. } => Some(Self::Link(OsStr::from_bytes(target).to_owned())),
            Entry::Special { special, .. } => Some(Self::Special(*special)),
            _ => None,
        }
    }

    /// The node at `name`, if that is one.
    pub fn at(folder: &Folder, name: &OsStr) -> Option<Self> {
        match folder.dir.read_link_contents(name) {
            Ok(target) => Some(Self::Link(target.into())),
            Err(_) => special(&folder.dir.symlink_metadata(name).ok()?).map(Self::Special),
        }
    }

    /// Makes the node. Any but a link is private.
    pub fn make(&self, folder: &Folder, name: &OsStr) -> io::Result<()> {
        let (kind, device) = match *self {
            Self::Link(ref target) => return folder.dir.symlink_contents(target, name),
            Self::Special(Special::Pipe) => (FileType::Fifo, 0),
            Self::Special(Special::Socket) => (FileType::Socket, 0),
            Self::Special(Special::CharacterDevice(high, low)) => {
                (FileType::CharacterDevice, makedev(high, low))
            }
            Self::Special(Special::BlockDevice(high, low)) => {
                (FileType::BlockDevice, makedev(high, low))
            }
        };
        Ok(mknodat(&folder.dir, name, kind, 0o600.into(), device)?)
    }
}

pub(super) fn special(found: &Metadata) -> Option<Special> {
    let (high, low) = (major(found.rdev()), minor(found.rdev()));
    match FileType::from_raw_mode(found.mode()) {
        FileType::Fifo => Some(Special::Pipe),
        FileType::Socket => Some(Special::Socket),
        FileType::CharacterDevice => Some(Special::CharacterDevice(high, low)),
        FileType::BlockDevice => Some(Special::BlockDevice(high, low)),
        _ => None,
    }
}

pub(super) fn kind_of(found: &Metadata) -> EntryKind {
    match special(found) {
        Some(special) => special.kind(),
        None if found.is_dir() => EntryKind::Folder,
        None if found.is_symlink() => EntryKind::Link,
        None => EntryKind::File,
    }
}
