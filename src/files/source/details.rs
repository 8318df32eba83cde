//! Turns what the walk finds into a transfer's listing.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;

use cap_std::fs::{Metadata, MetadataExt};
use uzers::{Groups, Users, UsersCache};

use super::walk::skipped;
use super::{Cursor, FileOptions, Found, Origin, SourcePlace, Walker};
use crate::files::Stamp;
use crate::files::access::{AccessLists, plain_mode};
use crate::files::chunks::hash_whole;
use crate::files::folder::attributes;
use crate::files::node::special;
use crate::files::xattrs::Holder;
use crate::wire::control::bounded;
use crate::wire::records::{Coverage, Entry, Record};
use crate::wire::sync::{Comparison, Details, Id, MAX_XATTR_BYTES, SyncOptions, clock};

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
        let Found { mut entry, origin, metadata, .. } = self.admit_special(found);
        let withheld = |name: &[u8], why: String, is_failure| {
            let entry = Entry::Withheld { name: name.to_vec(), why: bounded(&why), is_failure };
            (Record::List(entry), Origin::Nothing)
        };
        let (place, metadata) = match (&entry, &origin, metadata) {
            (Entry::Leave(Coverage::EmptySource(_)), ..) if self.files.allow_empty_source => {
                return (Record::List(Entry::Leave(Coverage::Whole)), origin);
            }
            (Entry::Skipped(why), Origin::Special(place, _), found) => {
                let name = place.relative.file_name().unwrap_or_default().as_bytes();
                if !self.files.may_omit_specials {
                    return withheld(name, why.clone(), true);
                }
                let is_device = found.and_then(|it| special(&it)).is_some_and(|it| it.is_device());
                let (what, flag) = if is_device {
                    ("device", "--devices")
                } else {
                    ("pipe or socket", "--specials")
                };
                return withheld(
                    name,
                    format!("skipped the {what} {}; {flag} copies it", place.show()),
                    false,
                );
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
        let mut details = self.describe(&entry, &metadata, place);
        details.is_sent_again = walker.selection.was_kept(&place.relative);
        match self.read(&mut details, &entry, place, &metadata, &mut walker.cursor) {
            Ok(()) => {}
            // The walk has entered the folder already, so the folder is listed all the same.
            Err(error) if metadata.is_dir() => {
                let entry = skipped(&format!("the attributes of {}", place.show()), error);
                walker.found.push_front(Found::bare(entry, Origin::Nothing));
                (details.xattrs, details.access_lists) = (None, None);
            }
            Err(error) => {
                return (Record::List(skipped(&place.show(), error)), Origin::Nothing);
            }
        }
        entry.set_attributes(details.attributes);
        (Record::Listed(entry, details.into()), origin)
    }

    /// Makes an entry of a pipe, a socket or a device, if it is asked for.
    fn admit_special(&self, found: Found) -> Found {
        let asked = found.metadata.as_ref().and_then(special).filter(|it| self.options.takes(*it));
        match (found, asked) {
            (Found { origin: Origin::Special(place, stamp), metadata, .. }, Some(special)) => {
                let name = place.relative.file_name().unwrap_or_default().as_bytes().to_vec();
                let entry = Entry::Special { name, special, attributes: Default::default() };
                Found { metadata, ..Found::bare(entry, Origin::Link(place, stamp)) }
            }
            (found, _) => found,
        }
    }

    fn id(&self, number: u32, is_user: bool) -> Id {
        let name = match is_user {
            _ if self.options.numeric_ids || number == 0 => None,
            true => self.names.get_user_by_uid(number).map(|it| it.name().as_bytes().to_vec()),
            false => self.names.get_group_by_gid(number).map(|it| it.name().as_bytes().to_vec()),
        };
        Id { number, name: name.unwrap_or_default() }
    }

    /// The number that an entry shares with its other names.
    fn link_group(&mut self, stamp: Stamp) -> Option<u64> {
        let next = self.link_groups.len() as u64;
        let has_group = self.options.hard_links && stamp.has_other_names();
        has_group.then(|| *self.link_groups.entry(stamp).or_insert(next))
    }

    fn describe(&mut self, entry: &Entry, metadata: &Metadata, place: &SourcePlace) -> Details {
        let stamp = Stamp::of(metadata);
        let changed = match entry {
            // Nothing tells when a disk was last written.
            Entry::File { .. } if !metadata.is_file() => Some(clock()),
            // A new name changes a file's change time, and `cp -al` gives files new names every night.
            Entry::File { .. } if !stamp.has_other_names() => {
                Some(stamp.changed_by(place.folder.arrival().moved))
            }
            _ => None,
        };
        Details {
            attributes: attributes(metadata),
            owner: self.options.owners.then(|| self.id(metadata.uid(), true)),
            // Even where the group is not to be kept, it says whom the mode is meant for.
            group: Some(self.id(metadata.gid(), false)),
            link_group: (!metadata.is_dir()).then(|| self.link_group(stamp)).flatten(),
            changed: changed.filter(|_| self.options.comparison == Comparison::SizeAndTime),
            ..Details::default()
        }
    }

    /// Adds the details that take a further look at the entry.
    fn read(
        &self,
        details: &mut Details,
        entry: &Entry,
        place: &SourcePlace,
        metadata: &Metadata,
        cursor: &mut Cursor,
    ) -> io::Result<()> {
        let (folder, mode) = (cursor.open(&place.folder)?, details.attributes.mode);
        let named = Holder::Named(&folder, &place.name);
        if !metadata.is_symlink() {
            // The entry is private unless its access list can be read. Without `/proc` that takes opening it.
            details.attributes.mode &= !0o77;
            details.attributes.mode = if self.options.access_lists {
                let lists = AccessLists::of(named, metadata.is_dir())?;
                details.access_lists =
                    Some(lists.to_grants(|number, is_user| self.id(number, is_user)));
                mode
            } else {
                plain_mode(named, mode).or_else(|error| match special(metadata) {
                    Some(_) => Err(error),
                    None => plain_mode(Holder::Open(folder.open_entry(&place.name)?.as_fd()), mode),
                })?
            };
        }
        if self.options.xattrs {
            details.xattrs = Some(named.read(self.options.privileges)?);
        }
        if details.weight() > MAX_XATTR_BYTES {
            let limit = MAX_XATTR_BYTES >> 10;
            return Err(io::Error::other(format!("its extended attributes pass {limit} KiB")));
        }
        if self.options.comparison == Comparison::Hash && matches!(entry, Entry::File { .. }) {
            let opened = if metadata.is_file() {
                folder.read(&place.name)
            } else {
                folder.read_disk(&place.name)
            };
            details.hash = Some(hash_whole(&opened?.0)?);
        }
        Ok(())
    }
}
