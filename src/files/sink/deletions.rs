//! Decides what is to be deleted: the strays, and what is in the way of an entry of another kind.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use cap_std::fs::Metadata;

use super::names::is_displaced;
use super::opening::open_below;
use super::place::{Doomed, Shared};
use super::strays::{self, ListedNames};
use super::sweep::Sweep;
use super::teller::Teller;
use crate::files::folder::{Folder, is_lookalike};
use crate::text::escape_path;
use crate::wire::change::{Action, Change};
use crate::wire::records::{Coverage, Entry};

/// The most names of one folder that are kept in memory, to find the folder's strays: the entries that the
/// source lacks.
pub(super) const MAX_LISTED: usize = 1 << 22;

pub(super) struct Deletions {
    shared: Arc<Shared>,
    /// For each folder that is open, the names listed in it, while it may yet have strays deleted.
    listed: Vec<Option<ListedNames>>,
    has_gaps: bool,
    /// How many entries are to be deleted. They are counted only if changes are told, or there is a limit.
    pub doomed: u64,
    /// How many more may be.
    allowance: u64,
}

impl Deletions {
    pub fn new(shared: Arc<Shared>) -> Self {
        let allowance = shared.order.storing.max_deletions.unwrap_or(u64::MAX);
        Self { shared, listed: Vec::new(), has_gaps: false, doomed: 0, allowance }
    }

    /// Notes the name of an entry in the folder `path`, or a gap in the listing.
    pub fn note(&mut self, entry: &Entry, path: &Path) {
        match (entry, self.listed.last_mut()) {
            // The name that is missing is not known, so it would pass for a stray.
            (Entry::Skipped(_), Some(names)) if self.shared.order.storing.deletes_despite_gaps => {
                *names = None
            }
            (Entry::Skipped(_), _) => {
                self.has_gaps |= !self.shared.order.storing.deletes_despite_gaps
            }
            (_, Some(names)) if names.as_ref().is_some_and(|it| it.len() == MAX_LISTED) => {
                tracing::warn!(
                    "nothing is deleted in {}, which has too many entries",
                    escape_path(path)
                );
                *names = None;
            }
            (_, Some(Some(names))) => {
                let may_resume = matches!(entry, Entry::File { .. } | Entry::Withheld { .. });
                names.extend(entry.name().map(|name| (OsStr::from_bytes(name).into(), may_resume)));
            }
            _ => {}
        }
    }

    /// Notes that an unfinished copy of `name` is of no more use.
    pub fn note_complete(&mut self, name: &OsStr) {
        if let Some(may_resume) =
            self.listed.last_mut().and_then(|names| names.as_mut()?.get_mut(name))
        {
            *may_resume = false;
        }
    }

    /// Notes that what has `name` is to be replaced. Its backup is then no stray, whatever the rules say.
    pub fn note_replaced(&mut self, name: &OsStr) {
        if let (Some(Some(listed)), Some(backups)) = (self.listed.last_mut(), &self.shared.backups)
        {
            listed.extend(backups.name_beside(name).map(|it| (it, false)));
        }
    }

    pub fn descend(&mut self, path: &Path) {
        self.listed.push(self.shared.order.options.delete.then(HashMap::new));
        if self.shared.order.options.delete {
            self.shared.protection.enter(path);
        }
    }

    pub fn ascend(&mut self) {
        self.listed.pop();
    }

    /// What is to be deleted from the folder that the listing is in, which is at `path`.
    pub fn strays(
        &mut self,
        (folder, path): (&Folder, &Path),
        coverage: &Coverage,
        teller: &mut Teller,
    ) -> io::Result<Vec<(OsString, Doomed)>> {
        let listed = self.listed.last().filter(|_| *coverage != Coverage::Part);
        let Some(Some(listed)) = listed else { return Ok(Vec::new()) };
        let mut names = strays::find(&self.shared, folder, path, listed)?;
        names.retain(|name| !self.shared.order.storing.has_deleted || is_lookalike(name));
        if let (Coverage::EmptySource(source), [_, ..]) = (coverage, &names[..]) {
            return Err(io::Error::other(format!(
                "its source {source} is empty, as a mount point is without its disk; if that is meant, \
                 give --allow-empty-source"
            )));
        }
        // After a gap in the listing nothing will be deleted.
        let is_limited = self.shared.order.storing.max_deletions.is_some();
        let foresees = (self.shared.order.options.tells || is_limited) && !self.has_gaps;
        let mut strays = Vec::new();
        for name in names {
            let mut doomed = Doomed { path: path.join(&name), allowance: self.allowance };
            // What was set aside has been counted and told of already.
            if is_displaced(&name) {
                doomed.allowance = u64::MAX;
            } else if foresees {
                self.foresee((folder, &name), &mut doomed, Action::Delete, teller);
            }
            strays.extend((doomed.allowance > 0).then_some((name, doomed)));
        }
        Ok(strays)
    }

    /// Fails unless `old`, which is at `path`, may go, so that an entry of another kind can have its name.
    pub fn make_way(
        &mut self,
        (folder, name): (&Folder, &OsStr),
        (old, path): (&Metadata, &Path),
        teller: &mut Teller,
    ) -> io::Result<Doomed> {
        let order = &self.shared.order;
        let refuse = |why: &str| Err(io::Error::other(why.to_owned()));
        let is_empty =
            || Ok::<_, io::Error>(open_below(folder, name)?.dir.entries()?.next().is_none());
        if !order.replaces_kinds() {
            return refuse("an entry of another kind has that name; --delete would replace it");
        }
        if old.is_dir()
            && !order.options.delete
            && !order.storing.replaces_full_folders
            && !is_empty()?
        {
            return refuse("a folder that is not empty has that name; --delete would replace it");
        }
        // The entry itself is replaced, and so does not count against the limit.
        let mut doomed =
            Doomed { path: path.to_owned(), allowance: self.allowance.saturating_add(1) };
        let ignore = &mut |_: &Path, _| ();
        let mut trial = Sweep::foreseen(&self.shared, doomed.allowance, ignore);
        match (trial.run(folder, name, path)?, trial.spared) {
            (true, _) => self.foresee((folder, name), &mut doomed, Action::MakeWay, teller),
            (false, 0) => {
                return refuse(
                    "what has that name is excluded, or holds something that is, or a backup, so it stays",
                );
            }
            (false, spared) => {
                self.shared.spared.fetch_add(spared, Ordering::Relaxed);
                return refuse(
                    "a folder has that name, and --max-delete does not let all in it go",
                );
            }
        }
        Ok(doomed)
    }

    /// Counts and tells what deleting `name` takes with it. The entry itself is told as `action`.
    fn foresee(
        &mut self,
        (folder, name): (&Folder, &OsStr),
        doomed: &mut Doomed,
        action: Action,
        teller: &mut Teller,
    ) {
        let (tells, mut count) = (self.shared.order.options.tells, 0);
        let mut tell = |path: &Path, kind| {
            count += 1;
            let action = if path == doomed.path { action } else { Action::Delete };
            teller.tell(tells.then(|| Change::new(action, path.as_os_str().as_bytes(), kind)));
        };
        let mut sweep = Sweep::foreseen(&self.shared, doomed.allowance, &mut tell);
        let _ = sweep.run(folder, name, &doomed.path);
        self.shared.spared.fetch_add(sweep.spared, Ordering::Relaxed);
        self.doomed += count;
        if self.shared.order.storing.max_deletions.is_some() {
            (self.allowance, doomed.allowance) = (doomed.allowance - count, count);
        }
    }
}
