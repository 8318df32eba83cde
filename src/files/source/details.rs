//! Turns what the walk finds into a transfer's listing.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;

use cap_std::fs::{Metadata, MetadataExt};
use rustix::fs::FileType;
use uzers::{Groups, Users, UsersCache};

use super::walk::skipped;
use super::{Cursor, FileOptions, Found, Origin, SourcePlace, Walker};
use crate::files::Stamp;
use crate::files::access::plain_mode;
use crate::files::chunks::hash_whole;
use crate::files::folder::attributes;
use crate::files::xattrs::Holder;
use crate::wire::control::bounded;
use crate::wire::records::{Coverage, Entry, Record};
use crate::wire::sync::{Comparison, Details, Id, MAX_XATTR_BYTES, SyncOptions};

pub(super) struct Describer {
    options: SyncOptions,
    files: FileOptions,
    names: UsersCache,
    /// Two names are in one group only if the file did not change between the looks at them.
    link_groups: HashMap<Stamp, u64>,
}

impl Describer {
    pub fn new(files: FileOptions) -> Self {
        Self { options: files.sync, files, names: UsersCache::new(), link_groups: HashMap::new() }
    }

    /// The record that lists an entry, and the entry's origin. The origin becomes `Nothing` if the entry is
    /// not to be sent after all.
    pub fn list(&mut self, found: Found, walker: &mut Walker) -> (Record, Origin) {
        let Found { mut entry, origin, metadata } = found;
        let withheld = |name: &[u8], why: String, is_failure| {
            let entry = Entry::Withheld { name: name.to_vec(), why: bounded(&why), is_failure };
            (Record::List(entry), Origin::Nothing)
        };
        let (place, metadata) = match (&entry, &origin, metadata) {
            (Entry::Leave(Coverage::EmptySource(_)), ..) if self.files.allow_empty_source => {
                return (Record::List(Entry::Leave(Coverage::Whole)), origin);
            }
            (Entry::Skipped(why), Origin::Special(place, _), found) => {
                let name = place.relative.file_name().unwrap_or_default();
                let kind = found.map(|it| FileType::from_raw_mode(it.mode()));
                let is_omitted = match kind {
                    Some(FileType::Fifo | FileType::Socket) => self.files.omits_specials,
                    _ => self.files.omits_devices,
                };
                return withheld(name.as_bytes(), why.clone(), !is_omitted);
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
        let mut details = self.describe(&metadata, place);
        details.is_sent_again = walker.selection.was_kept(&place.relative);
        match self.read(&mut details, place, &metadata, &mut walker.cursor) {
            Ok(()) => {}
            // The walk has entered the folder already, so the folder is listed all the same.
            Err(error) if metadata.is_dir() => {
                let entry = skipped(&format!("the attributes of {}", place.show()), error);
                walker.found.push_front(Found { entry, origin: Origin::Nothing, metadata: None });
                details.xattrs = None;
            }
            Err(error) => {
                return (Record::List(skipped(&place.show(), error)), Origin::Nothing);
            }
        }
        if let Entry::Enter { attributes, .. } | Entry::Top(attributes) = &mut entry {
            *attributes = details.attributes;
        }
        (Record::Listed(entry, details.into()), origin)
    }

    /// The number that a file shares with its other names.
    fn link_group(&mut self, stamp: Stamp) -> Option<u64> {
        let next = self.link_groups.len() as u64;
        let has_group = self.options.hard_links && stamp.has_other_names();
        has_group.then(|| *self.link_groups.entry(stamp).or_insert(next))
    }

    fn describe(&mut self, metadata: &Metadata, place: &SourcePlace) -> Details {
        let SyncOptions { owners, numeric_ids, comparison, .. } = self.options;
        // A new name changes a file's change time, and `cp -al` gives files new names every night.
        let stamp = Stamp::of(metadata);
        let tells_change =
            comparison == Comparison::SizeAndTime && metadata.is_file() && !stamp.has_other_names();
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
            // Even where the group is not to be kept, it says whom the mode is meant for.
            group: Some(id(gid, &group)),
            link_group: metadata.is_file().then(|| self.link_group(stamp)).flatten(),
            changed: tells_change.then(|| stamp.changed_by(place.folder.arrival().moved)),
            ..Details::default()
        }
    }

    /// Adds the details that take a further look at the entry.
    fn read(
        &self,
        details: &mut Details,
        place: &SourcePlace,
        metadata: &Metadata,
        cursor: &mut Cursor,
    ) -> io::Result<()> {
        let (folder, mode) = (cursor.open(&place.folder)?, details.attributes.mode);
        let named = Holder::Named(&folder, &place.name);
        if !metadata.is_symlink() {
            // The entry is private unless its access list can be read. Without `/proc` that takes opening it.
            details.attributes.mode &= !0o77;
            details.attributes.mode = plain_mode(named, mode).or_else(|_| {
                plain_mode(Holder::Open(folder.open_entry(&place.name)?.as_fd()), mode)
            })?;
        }
        if self.options.xattrs {
            details.xattrs = Some(named.read(self.options.privileges)?);
            if details.weight() > MAX_XATTR_BYTES {
                let limit = MAX_XATTR_BYTES >> 10;
                return Err(io::Error::other(format!("its extended attributes pass {limit} KiB")));
            }
        }
        if self.options.comparison == Comparison::Hash && metadata.is_file() {
            details.hash = Some(hash_whole(&folder.read(&place.name)?.0)?);
        }
        Ok(())
    }
}
