//! Tells the user of each change, at whichever end they are.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::extras::Extras;
use super::listing::Item;
use super::place::Shared;
use super::replies::Replies;
use crate::wire::change::{Action, Change, Differences, MAX_TOLD_PATH, Means};
use crate::wire::records::{Entry, EntryKind, Reply};

pub(super) struct Teller {
    shared: Arc<Shared>,
    pub replies: Replies,
}

/// What is done for a listed entry.
pub(super) struct Deed<'a> {
    pub action: Action,
    pub means: Means,
    pub differences: Option<Differences>,
    /// The first name of a hard link.
    pub first_name: Option<&'a Path>,
}

impl Teller {
    pub fn new(shared: Arc<Shared>, replies: Replies) -> Self {
        Self { shared, replies }
    }

    /// The change to tell of. It is `None` unless such changes are to be told.
    pub fn describe(
        &self,
        (item, extras): (&Item, &Extras),
        path: &Path,
        deed: Deed<'_>,
    ) -> Option<Change> {
        let (options, kind) = (self.shared.order.options, item.entry.kind()?);
        let Deed { action, means, mut differences, first_name } = deed;
        if !options.tells
            || options.deletes_first
            || action == Action::Keep && !options.tells_unchanged
        {
            return None;
        }
        // An entry that is made anew, and whose time is not kept, gets the present time.
        let is_new = means != Means::None && action != Action::Keep;
        differences.iter_mut().for_each(|it| it.time |= is_new && options.omitted.time_of(kind));
        let is_node = !matches!(kind, EntryKind::File | EntryKind::Folder);
        differences
            .iter_mut()
            .for_each(|it| it.contents |= is_new && is_node && means == Means::Made);
        let mut target = match (first_name, &item.entry) {
            (Some(first), _) => first.as_os_str().as_bytes().to_vec(),
            (None, Entry::Link { target, .. }) => target.clone(),
            _ => Vec::new(),
        };
        target.truncate(MAX_TOLD_PATH);
        let path = if item.entry.name().is_some() { path.as_os_str().as_bytes() } else { b"." };
        let (size, attributes) = (item.entry.size(), item.attributes());
        let ids = (extras.owner.unwrap_or(0), extras.meant_group.unwrap_or(0));
        Some(Change {
            means,
            differences,
            size,
            attributes,
            ids,
            target,
            ..Change::new(action, path, kind)
        })
    }

    pub fn tell(&mut self, change: Option<Change>) {
        match (change, &self.shared.order.on_change) {
            (None, _) => {}
            (Some(change), Some(on_change)) => on_change(change),
            // If the transfer has ended, the next reply finds that out.
            (Some(change), None) => drop(self.replies.push(Reply::Change(change.into()))),
        }
    }
}
