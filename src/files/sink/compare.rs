//! Compares a listed entry with one that is here.

use std::ffi::OsStr;
use std::time::UNIX_EPOCH;

use cap_std::fs::{Metadata, MetadataExt};
use rustix::process::geteuid;

use super::attributes::{Wanted, has_time};
use super::extras::Extras;
use super::listing::Item;
use super::place::Shared;
use crate::files::chunks::hash_whole;
use crate::files::folder::{Folder, time};
use crate::files::node::{Node, kind_of};
use crate::sys::Disk;
use crate::wire::change::Differences;
use crate::wire::records::{Attributes, Entry};
use crate::wire::sync::{Comparison, Details, Time, clock};

/// A change time may be this far ahead of the clock, as on a server, before it is disbelieved.
const CLOCK_SLACK: Time = 300_000_000_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Likeness {
    /// The contents differ, or may.
    Different,
    OtherAttributes,
    Same,
}

/// A listed entry, and one of its kind that is here.
pub(super) struct Pair<'a> {
    shared: &'a Shared,
    item: &'a Item,
    extras: &'a Extras,
    folder: &'a Folder,
    name: &'a OsStr,
    old: &'a Metadata,
}

impl<'a> Pair<'a> {
    /// `None` if the two are of different kinds.
    pub fn new(
        shared: &'a Shared,
        (item, extras): (&'a Item, &'a Extras),
        folder: &'a Folder,
        old: &'a Metadata,
    ) -> Option<Self> {
        (item.entry.kind() == Some(kind_of(old))).then(|| Self {
            shared,
            item,
            extras,
            folder,
            name: item.name(),
            old,
        })
    }

    pub fn likeness(&self) -> Likeness {
        let order = &self.shared.order;
        let has_contents = match (&self.item.entry, &self.item.details) {
            _ if self.old.is_dir() => true,
            // A sender that will remove its link counts on a new one here.
            _ if order.options.comparison == Comparison::Parts
                && (self.old.is_file() || !order.landing.is_path()) =>
            {
                false
            }
            (Entry::File { size, .. }, details) => {
                self.old.len() == *size && details.as_ref().is_some_and(|it| self.has_contents(it))
            }
            _ => self.is_same_node(),
        };
        match has_contents {
            false => Likeness::Different,
            true if self.attribute_differences().is_empty() => Likeness::Same,
            true => Likeness::OtherAttributes,
        }
    }

    /// All that differs, for an entry that has this `likeness`.
    pub fn differences(&self, likeness: Likeness) -> Differences {
        let contents = likeness == Likeness::Different
            && match self.old.is_file() {
                true => self.shared.order.options.comparison == Comparison::Hash,
                false => !self.is_same_node(),
            };
        let size = self.old.is_file() && self.old.len() != self.item.entry.size();
        Differences { contents, size, ..self.attribute_differences() }
    }

    fn attribute_differences(&self) -> Differences {
        let Self { shared, item, folder, name, old, .. } = *self;
        let wanted = Wanted::for_existing(shared, item.attributes(), old).with(self.extras.clone());
        let differences = wanted.differences(folder, name, old);
        Differences { time: differences.time && !self.has_time(item.attributes()), ..differences }
    }

    fn is_same_node(&self) -> bool {
        Node::at(self.folder, self.name) == Node::listed_as(&self.item.entry)
    }

    fn has_contents(&self, details: &Details) -> bool {
        match self.shared.order.options.comparison {
            Comparison::Hash => details.hash.is_some() && self.hash() == details.hash,
            Comparison::Size => true,
            _ => self.has_time(details.attributes),
        }
    }

    pub fn hash(&self) -> Option<[u8; 32]> {
        hash_whole(&self.folder.read(self.name).ok()?.0).ok()
    }

    fn has_time(&self, Attributes { seconds, nanoseconds, .. }: Attributes) -> bool {
        match self.shared.order.options.time_slack {
            Some(slack) => self.old.mtime().abs_diff(seconds) <= slack.into(),
            None => has_time(self.old, seconds, nanoseconds.into()),
        }
    }

    /// A program can put a file's size and time back, but not its change time. So the source may differ if
    /// it has changed since its copy last did.
    pub fn may_have_changed(&self, likeness: Likeness) -> bool {
        let Self { item, folder, old, .. } = *self;
        let Some(changed) = item.details.as_ref().and_then(|it| it.changed) else { return false };
        // The source has not changed since it got the very time that its copy has.
        if changed == time(old.mtime(), old.mtime_nsec()) {
            return false;
        }
        // Whoever gave the copy other attributes has renewed its change time, but not its time of birth.
        let born = old.created().ok().filter(|_| likeness == Likeness::OtherAttributes);
        let born = born.and_then(|it| it.into_std().duration_since(UNIX_EPOCH).ok());
        let copied = born.map_or(time(old.ctime(), old.ctime_nsec()), |it| it.as_nanos() as Time);
        let changed = changed.saturating_add(self.shared.order.clock_lead);
        // A disk that keeps no change time reports the modification time in its place.
        let is_known =
            || old.ctime().abs_diff(old.mtime()) > 2 || Disk::of(&folder.dir).is_native();
        (changed >= copied || copied > clock().saturating_add(CLOCK_SLACK))
            && old.is_file()
            && old.len() > 0
            && is_known()
    }

    /// Whether the entry here can be given new attributes in place. Through a second link, new attributes
    /// would change some other entry too. And another user's entry cannot be changed, where a copy of it can.
    pub fn can_touch(&self) -> bool {
        self.old.is_dir()
            || self.old.nlink() <= 1
                && (geteuid().is_root() || self.old.uid() == geteuid().as_raw())
                && (!self.old.is_file() || self.folder.read(self.name).is_ok())
    }
}
