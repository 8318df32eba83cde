//! Turns what the walk finds into a transfer's listing.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;

use cap_std::fs::{Metadata, MetadataExt};
use uzers::{Groups, Users, UsersCache};

use super::walk::skipped;
use super::{Cursor, Found, Origin, Place};
use crate::files::chunks::hash_whole;
use crate::files::folder::attributes;
use crate::files::{Stamp, xattrs};
use crate::wire::control::bounded;
use crate::wire::records::{Entry, Record};
use crate::wire::sync::{Comparison, Details, Id, MAX_XATTR_BYTES, SyncOptions};

pub(super) struct Describer {
    options: SyncOptions,
    names: UsersCache,
    /// Two names are in one group only if the file did not change between the looks at them.
    link_groups: HashMap<Stamp, u64>,
}

impl Describer {
    pub fn new(options: SyncOptions) -> Self {
        Self { options, names: UsersCache::new(), link_groups: HashMap::new() }
    }

    /// The origin becomes `Nothing` if the entry is not to be sent after all.
    pub fn list(&mut self, found: Found, cursor: &mut Cursor) -> (Record, Origin) {
        let Found { entry, origin, metadata } = found;
        let withheld = |name: &[u8], why: String, is_failure| {
            let entry = Entry::Withheld { name: name.to_vec(), why: bounded(&why), is_failure };
            (Record::List(entry), Origin::Nothing)
        };
        let (place, metadata) = match (&entry, &origin, metadata) {
            (_, Origin::Whole, _) => return (Record::List(Entry::LeaveWhole), origin),
            (Entry::Skipped(why), Origin::Special(place, _), _) => {
                let name = place.relative.file_name().unwrap_or_default();
                return withheld(name.as_bytes(), why.clone(), true);
            }
            (Entry::Link { name, .. }, Origin::Link(place, _), _) if self.options.no_links => {
                let why = format!("skipped the link {}; -l copies it", place.show());
                return withheld(name, why, false);
            }
            (_, Origin::File(at, _) | Origin::Link(at, _) | Origin::Folder(at), Some(it)) => {
                (at, it)
            }
            _ => return (Record::List(entry), origin),
        };
        let mut details = self.describe(&metadata);
        match self.read(&mut details, place, &metadata, cursor) {
            Ok(()) => {}
            // The walk is in it already.
            Err(error) if metadata.is_dir() => {
                tracing::warn!("left out the extended attributes of {}: {error}", place.show());
                details.xattrs = None;
            }
            Err(error) => {
                return (Record::List(skipped(&place.show(), error)), Origin::Nothing);
            }
        }
        (Record::Listed(entry, details.into()), origin)
    }

    /// The number that a file shares with its other names.
    fn link_group(&mut self, stamp: Stamp) -> Option<u64> {
        let next = self.link_groups.len() as u64;
        let has_group = self.options.hard_links && stamp.has_other_names();
        has_group.then(|| *self.link_groups.entry(stamp).or_insert(next))
    }

    fn describe(&mut self, metadata: &Metadata) -> Details {
        let SyncOptions { owners, groups, numeric_ids, .. } = self.options;
        let id = |number: u32, name: &dyn Fn() -> Option<Vec<u8>>| {
            let is_named = !numeric_ids && number != 0;
            Id { number, name: is_named.then(name).flatten().unwrap_or_default() }
        };
        let (uid, gid) = (metadata.uid(), metadata.gid());
        let user = || Some(self.names.get_user_by_uid(uid)?.name().as_bytes().to_vec());
        let group = || Some(self.names.get_group_by_gid(gid)?.name().as_bytes().to_vec());
        Details {
            attributes: attributes(metadata),
            owner: owners.then(|| id(uid, &user)),
            group: groups.then(|| id(gid, &group)),
            link_group: metadata.is_file().then(|| self.link_group(Stamp::of(metadata))).flatten(),
            ..Details::default()
        }
    }

    /// Adds what takes opening the entry.
    fn read(
        &self,
        details: &mut Details,
        place: &Place,
        metadata: &Metadata,
        cursor: &mut Cursor,
    ) -> io::Result<()> {
        if self.options.xattrs && !metadata.is_symlink() {
            let entry = cursor.open(&place.folder)?.open_entry(&place.name)?;
            details.xattrs = Some(xattrs::read(entry.as_fd(), self.options.as_owner)?);
            if details.weight() > MAX_XATTR_BYTES {
                let limit = MAX_XATTR_BYTES >> 10;
                return Err(io::Error::other(format!("its extended attributes pass {limit} KiB")));
            }
        }
        if self.options.comparison == Comparison::Hash && metadata.is_file() {
            details.hash = Some(hash_whole(&cursor.open(&place.folder)?.read(&place.name)?.0)?);
        }
        Ok(())
    }
}
