//! Leaves folders out of a listing: those on the way to something that is not sent, and if asked all that
//! hold only folders.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Found, Origin, Selection};
use crate::wire::records::{Coverage, Entry};

#[derive(Default)]
pub(super) struct Pruner {
    /// Set if folders that hold only folders are left out, but for those that it wants.
    selection: Option<Arc<dyn Selection>>,
    /// The folders that the walk is in, and in which it has found nothing so far.
    held: Vec<Found>,
    ready: VecDeque<Found>,
}

impl Pruner {
    pub fn new(selection: Option<Arc<dyn Selection>>) -> Self {
        Self { selection, ..Self::default() }
    }

    pub fn push(&mut self, found: Found) {
        match (&found.entry, &found.origin) {
            (Entry::Enter { .. }, Origin::Folder(place))
                if found.is_on_the_way
                    || self
                        .selection
                        .as_ref()
                        .is_some_and(|it| !it.wants_empty(&place.relative)) =>
            {
                self.held.push(found);
            }
            (Entry::Skipped(_), Origin::Nothing) if self.held.iter().all(|it| it.is_on_the_way) => {
                self.ready.push_back(found);
            }
            (Entry::Leave(coverage), _) if !self.held.is_empty() => {
                // The copy of a folder that lacks its disk, or whose disk was not entered, must not be deleted.
                if let Some(Found {
                    entry: Entry::Enter { name, .. }, is_on_the_way: false, ..
                }) = self.held.pop()
                    && *coverage != Coverage::Whole
                    && !self.held.last().is_some_and(|it| it.is_on_the_way)
                {
                    let entry = Entry::Withheld { name, why: String::new(), is_failure: false };
                    self.push(Found::bare(entry, Origin::Nothing));
                }
            }
            _ => self.ready.extend(self.held.drain(..).chain([found])),
        }
    }

    pub fn pop(&mut self) -> Option<Found> {
        self.ready.pop_front()
    }
}
