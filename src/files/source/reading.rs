//! Reads the names in one folder of the source.

use std::collections::{HashSet, VecDeque};
use std::ffi::OsString;
use std::io;
use std::sync::Arc;

use cap_std::fs::ReadDir;

use super::Selection;
use super::merge::{Member, Source};
use super::place::Branch;
use crate::files::folder::{Folder, is_lookalike};
use crate::files::named::Reach;

/// A folder with more names than this is read twice, to keep them out of memory, and is not sorted.
const READ_AT_ONCE: usize = 4096;

pub(super) struct Reading {
    pub folder: Arc<Branch>,
    /// The names that have been read already. They come before the rest of `open`.
    names: VecDeque<io::Result<OsString>>,
    /// Only the two deepest levels of a walk are open. The others have read all their names.
    open: Option<ReadDir>,
    /// The reach of the folder's entries.
    reach: Reach,
    scope: Option<Arc<dyn Selection>>,
    /// The names that look like vpec's own. They are listed first, so that the receiver never takes one for a
    /// file of its own.
    lookalikes: HashSet<OsString>,
}

impl Reading {
    pub fn new(
        folder: Arc<Branch>,
        opened: &Folder,
        reach: Reach,
        scope: Option<Arc<dyn Selection>>,
    ) -> io::Result<Self> {
        let mut all = opened.dir.entries()?.map(|entry| entry.map(|it| it.file_name())).fuse();
        let mut names: VecDeque<io::Result<OsString>> = all.by_ref().take(READ_AT_ONCE).collect();
        let is_long = names.len() == READ_AT_ONCE;
        let first = names.iter().flatten().filter(|name| is_lookalike(name)).cloned();
        let lookalikes: HashSet<_> =
            first.chain(all.map_while(Result::ok).filter(|name| is_lookalike(name))).collect();
        names.retain(|name| !is_long && !name.as_ref().is_ok_and(|name| lookalikes.contains(name)));
        names.make_contiguous().sort_by(|one, other| one.as_ref().ok().cmp(&other.as_ref().ok()));
        lookalikes.iter().for_each(|name| names.push_front(Ok(name.clone())));
        let open = is_long.then(|| opened.dir.entries()).transpose()?;
        Ok(Self { folder, names, open, reach, scope, lookalikes })
    }

    pub fn has_lookalikes(&self) -> bool {
        !self.lookalikes.is_empty()
    }

    pub fn next(&mut self) -> Option<io::Result<Member>> {
        let name = self.names.pop_front().or_else(|| self.read_name())?;
        let (folder, reach, scope) = (self.folder.clone(), self.reach, self.scope.clone());
        Some(name.map(|name| Member { folder, name, reach, source: Source::Found, scope }))
    }

    pub fn close(&mut self) {
        while let Some(name) = self.read_name() {
            self.names.push_back(name);
        }
        self.open = None;
    }

    fn read_name(&mut self) -> Option<io::Result<OsString>> {
        let mut names = self.open.as_mut()?.map(|entry| Ok(entry?.file_name()));
        names.find(|name| !name.as_ref().is_ok_and(|name| self.lookalikes.contains(name)))
    }
}
