//! Reads the names in one folder of the source.

use std::collections::{HashSet, VecDeque};
use std::ffi::OsString;
use std::io;
use std::sync::Arc;

use cap_std::fs::ReadDir;

use super::merge::{Member, Source};
use super::place::Branch;
use crate::files::folder::{Folder, is_lookalike};
use crate::files::named::Reach;

pub(super) struct Reading {
    pub folder: Arc<Branch>,
    /// These come before the rest of `open`.
    names: VecDeque<io::Result<OsString>>,
    /// Only the two deepest levels of a walk are open. The others have read all their names.
    open: Option<ReadDir>,
    /// That of its entries.
    reach: Reach,
    /// They are listed first, so that the receiver never takes one for a file of its own.
    lookalikes: HashSet<OsString>,
}

impl Reading {
    pub fn new(folder: Arc<Branch>, opened: &Folder, reach: Reach) -> io::Result<Self> {
        let all = opened.dir.entries()?.map_while(Result::ok).map(|entry| entry.file_name());
        let lookalikes: HashSet<_> = all.filter(|name| is_lookalike(name)).collect();
        let names = lookalikes.iter().cloned().map(Ok).collect();
        Ok(Self { folder, names, open: Some(opened.dir.entries()?), reach, lookalikes })
    }

    pub fn has_lookalikes(&self) -> bool {
        !self.lookalikes.is_empty()
    }

    pub fn next(&mut self) -> Option<io::Result<Member>> {
        let name = self.names.pop_front().or_else(|| self.read_name())?;
        let (folder, reach) = (self.folder.clone(), self.reach);
        Some(name.map(|name| Member { folder, name, reach, source: Source::Found }))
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
