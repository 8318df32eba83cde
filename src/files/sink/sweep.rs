//! Deletes a tree of any depth with a few descriptors, or works out what would be deleted. No link is ever
//! followed.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use cap_std::fs::{Metadata, MetadataExt};
use rustix::fs::fchmod;

use super::backups::Fate;
use super::opening::{open_below, unlock};
use super::place::Shared;
use crate::files::Stamp;
use crate::files::folder::Folder;
use crate::files::node::kind_of;
use crate::sys::is_mount_point;
use crate::wire::records::EntryKind;

pub(super) struct Sweep<'a> {
    shared: &'a Shared,
    is_real: bool,
    /// How many more entries may go.
    allowance: u64,
    /// How many entries have stayed for want of allowance.
    pub spared: u64,
    tell: Tell<'a>,
}

/// Is told the path and the kind of each entry that goes.
type Tell<'a> = &'a mut dyn FnMut(&Path, EntryKind);

/// A folder that is being emptied.
struct Level {
    name: OsString,
    /// Only the two deepest levels are open.
    open: Option<Folder>,
    identity: (u64, u64),
    /// The folder's earlier mode, if it has been opened up.
    locked_mode: Option<u32>,
    /// The names still in the folder, last first.
    names: Vec<OsString>,
    /// Whether all the entries dealt with so far are gone. An entry that cannot go does not stop the rest.
    outcome: io::Result<bool>,
}

enum Met {
    Folder(Level),
    /// Anything else, and whether it is gone.
    Other(bool),
}

impl<'a> Sweep<'a> {
    pub fn real(shared: &'a Shared, allowance: u64, tell: Tell<'a>) -> Self {
        Self { shared, is_real: true, allowance, spared: 0, tell }
    }

    /// A sweep that only tells what would go, and deletes nothing.
    pub fn foreseen(shared: &'a Shared, allowance: u64, tell: Tell<'a>) -> Self {
        Self { shared, is_real: false, allowance, spared: 0, tell }
    }

    /// Deletes `name`, which is at `path`, and all in it but what is protected. Tells whether it is gone.
    pub fn run(&mut self, top: &Folder, name: &OsStr, path: &Path) -> io::Result<bool> {
        let (mut stack, mut path) = match self.meet(top, name, path, false)? {
            Met::Folder(level) => (vec![level], path.to_owned()),
            Met::Other(is_gone) => return Ok(is_gone),
        };
        loop {
            let Some(outcome) = self.step(&mut stack, &mut path, top)? else { continue };
            let Some(level) = stack.last_mut() else { return outcome };
            let before = std::mem::replace(&mut level.outcome, Ok(true));
            level.outcome = before.and_then(|are_gone| Ok(outcome? && are_gone));
            path.pop();
        }
    }

    /// Goes on in the deepest level. Returns the outcome for the entry at `path`, if that is dealt with.
    fn step(
        &mut self,
        stack: &mut Vec<Level>,
        path: &mut PathBuf,
        top: &Folder,
    ) -> io::Result<Option<io::Result<bool>>> {
        let level = stack.last_mut().expect("the sweep ends with its first level");
        let Some(name) = level.names.pop() else { return self.leave(stack, path, top).map(Some) };
        path.push(&name);
        match self.meet(level.folder(), &name, path, true) {
            Ok(Met::Folder(inner)) => {
                stack.iter_mut().rev().nth(1).into_iter().for_each(|above| above.open = None);
                stack.push(inner);
                Ok(None)
            }
            Ok(Met::Other(is_gone)) => Ok(Some(Ok(is_gone))),
            // Only the real sweep opens a folder up, and finds what is in it.
            Err(error) if self.cannot_know(&error) => Ok(Some(Ok(true))),
            Err(error) => Ok(Some(Err(error))),
        }
    }

    fn meet(
        &mut self,
        folder: &Folder,
        name: &OsStr,
        path: &Path,
        is_inner: bool,
    ) -> io::Result<Met> {
        let found = match folder.dir.symlink_metadata(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Met::Other(true)),
            found => found?,
        };
        if self.shared.is_stopped() {
            return Err(io::Error::other("the transfer has ended"));
        }
        if is_protected(self.shared, path, &found, is_inner) {
            return Ok(Met::Other(false));
        }
        if !found.is_dir() {
            let leaves_backup = self
                .shared
                .backups
                .as_ref()
                .is_some_and(|it| it.are_beside_entries() && !it.is_one(path));
            let is_gone = self.remove(folder, name, path, kind_of(&found))?;
            return Ok(Met::Other(is_gone && !(is_inner && leaves_backup)));
        }
        if is_mount_point(&folder.dir, name.as_ref()) == Some(true) {
            return Err(io::Error::other("a disk is mounted there, or within it"));
        }
        let locked_mode = (self.is_real && unlock(folder, name)).then(|| found.mode() & 0o7777);
        let inner = open_below(folder, name)?;
        let (mut names, outcome) = match read_names(&inner) {
            Ok(names) => (Vec::from_iter(names), Ok(true)),
            Err(error) if self.cannot_know(&error) => (Vec::new(), Ok(true)),
            Err(error) => (Vec::new(), Err(error)),
        };
        names.sort_by(|one, other| other.cmp(one));
        let (name, identity) = (name.to_owned(), Stamp::of(&found).identity);
        Ok(Met::Folder(Level { name, open: Some(inner), identity, locked_mode, names, outcome }))
    }

    /// Removes the deepest level's folder, if that is empty now. It fails if the way back up is lost.
    fn leave(
        &mut self,
        stack: &mut Vec<Level>,
        path: &Path,
        top: &Folder,
    ) -> io::Result<io::Result<bool>> {
        let level = stack.pop().expect("there is a level to leave");
        if let Some(above) = stack.last_mut().filter(|above| above.open.is_none()) {
            let reopened = open_below(level.folder(), "..".as_ref())?;
            if Stamp::of(&reopened.dir.dir_metadata()?).identity != above.identity {
                return Err(io::Error::other("a folder within it was moved meanwhile"));
            }
            above.open = Some(reopened);
        }
        if matches!(level.outcome, Ok(true)) {
            return Ok(self.remove(
                stack.last().map_or(top, Level::folder),
                &level.name,
                path,
                EntryKind::Folder,
            ));
        }
        let _ = level.locked_mode.map(|mode| fchmod(&level.folder().dir, mode.into()));
        Ok(level.outcome)
    }

    fn remove(
        &mut self,
        folder: &Folder,
        name: &OsStr,
        path: &Path,
        kind: EntryKind,
    ) -> io::Result<bool> {
        if self.allowance == 0 {
            self.spared += 1;
            return Ok(false);
        }
        match self.shared.backups.as_ref().filter(|it| !it.is_one(path)) {
            _ if !self.is_real => {}
            _ if kind == EntryKind::Folder => folder.dir.remove_dir(name)?,
            Some(backups) => backups.keep(self.shared, (folder, name), path, Fate::Deleted)?,
            None => folder.dir.remove_file(name)?,
        }
        self.allowance -= 1;
        (self.tell)(path, kind);
        Ok(true)
    }

    fn cannot_know(&self, error: &io::Error) -> bool {
        !self.is_real && error.kind() == ErrorKind::PermissionDenied
    }
}

impl Level {
    fn folder(&self) -> &Folder {
        self.open.as_ref().expect("a level is opened again before it becomes the deepest")
    }
}

pub(super) fn is_protected(
    shared: &Shared,
    path: &Path,
    found: &Metadata,
    is_within_stray: bool,
) -> bool {
    shared.protection.covers(path, found.is_dir(), is_within_stray)
        || shared
            .backups
            .as_ref()
            .and_then(|it| it.within.as_ref())
            .is_some_and(|it| it.starts_with(path))
        || shared.own_files.has_entry(Stamp::of(found).identity)
        || shared.fences.at(path).is_some()
}

pub(super) fn read_names(folder: &Folder) -> io::Result<HashSet<OsString>> {
    folder.dir.entries()?.map(|entry| Ok(entry?.file_name())).collect()
}
