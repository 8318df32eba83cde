//! Decides what each listed entry needs, and tells of it. It changes nothing, so a dry run and a real
//! one decide alike.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::{Metadata, MetadataExt};
use rustix::process::geteuid;

use super::attributes::{Wanted, has_time};
use super::extras::{Accounts, Extras};
use super::listing::Item;
use super::names::{hidden_name, is_displaced};
use super::place::{Shared, open_below};
use super::replies::Replies;
use super::strays;
use crate::files::Stamp;
use crate::files::chunks::hash_whole;
use crate::files::folder::{Folder, RareNames};
use crate::text::escape_path;
use crate::wire::records::{Attributes, Entry, Reply};
use crate::wire::sync::{Action, Change, Comparison, Details, MAX_TOLD_PATH};

/// The most names of one folder that are kept in memory, to tell its strays by.
const MAX_LISTED: usize = 1 << 22;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    /// What is there stays, though it is not the source's.
    Decline,
    Keep,
    /// Only its attributes change.
    Touch,
    /// It becomes another name of an earlier file.
    Link,
    /// For a folder, make it.
    Write,
}

pub(super) struct Plan {
    pub step: Step,
    /// What has the name now, if that was looked at.
    pub old: Option<Metadata>,
    pub extras: Extras,
    /// The entry's path from the top, if one of another kind has to make way for it.
    pub displaces: Option<PathBuf>,
}

pub(super) struct Planner {
    shared: Arc<Shared>,
    pub replies: Replies,
    accounts: Accounts,
    /// The folder that the listing is in, from the top.
    path: PathBuf,
    /// For each folder that is open, the names listed in it, while it may yet have strays deleted.
    listed: Vec<Option<HashSet<OsString>>>,
    has_gaps: bool,
    /// For the root and each of those.
    leftovers: Vec<RareNames>,
    /// For each group of hard links that has a first file: its inode, if it is kept.
    link_groups: HashMap<u64, Option<(u64, u64)>>,
    kept_inodes: HashSet<(u64, u64)>,
}

impl Planner {
    pub fn new(shared: Arc<Shared>, replies: Replies) -> Self {
        let (accounts, (path, listed, link_groups)) =
            (Accounts::new(shared.order.options), Default::default());
        Self {
            shared,
            replies,
            accounts,
            path,
            listed,
            leftovers: vec![RareNames::default()],
            link_groups,
            kept_inodes: HashSet::new(),
            has_gaps: false,
        }
    }

    /// Call it first, for every entry.
    pub fn note(&mut self, entry: &Entry) {
        match (entry, self.listed.last_mut()) {
            (Entry::Skipped(_), _) => self.has_gaps = true,
            (_, Some(names)) if names.as_ref().is_some_and(|it| it.len() == MAX_LISTED) => {
                tracing::warn!(
                    "nothing is deleted in {}, which has too many entries",
                    escape_path(&self.path)
                );
                *names = None;
            }
            (_, Some(Some(names))) => {
                names.extend(entry.name().map(|it| OsStr::from_bytes(it).into()))
            }
            _ => {}
        }
    }

    /// Call it last, for a folder.
    pub fn descend(&mut self, entry: &Entry) {
        self.path.extend(entry.name().map(OsStr::from_bytes));
        self.listed.push(self.shared.order.options.delete.then(HashSet::new));
        self.leftovers.push(RareNames::default());
    }

    /// What is to be deleted from the folder that the listing is in, each with its path from the top.
    pub fn strays(&mut self, folder: &Folder) -> io::Result<Vec<(OsString, PathBuf)>> {
        let Some(Some(listed)) = self.listed.last() else { return Ok(Vec::new()) };
        let names = strays::find(&self.shared, folder, &self.path, listed)?.into_iter();
        let strays: Vec<_> = names.map(|name| (name.clone(), self.path.join(name))).collect();
        // After a gap in the listing nothing will be deleted.
        let tells = self.shared.order.options.tells && !self.has_gaps;
        for (name, path) in strays.iter().filter(|(name, _)| tells && !is_displaced(name)) {
            let _ = self.foresee_deleting(folder, name, path);
        }
        Ok(strays)
    }

    pub fn ascend(&mut self) {
        self.path.pop();
        self.listed.pop();
        self.leftovers.pop();
    }

    /// For a file, a link or a folder. `here` is the folder that holds it, unless that is new.
    pub fn plan(&mut self, item: &Item, here: Option<&Folder>) -> io::Result<Plan> {
        let extras = item.details.as_ref().map(|it| self.accounts.extras(it)).unwrap_or_default();
        let mut plan = Plan { step: Step::Write, old: None, extras, displaces: None };
        if !self.shared.order.needs_plan() {
            return Ok(plan);
        }
        let name = item.entry.name().map_or(".".as_ref(), OsStr::from_bytes);
        plan.old = match here.map(|folder| folder.dir.symlink_metadata(name)) {
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => None,
            found => found.transpose()?,
        };
        if let (Some(folder), Some(old)) = (here, &plan.old) {
            plan.step = self.compare(item, (folder, name, old), &plan.extras);
            if matches!(plan.step, Step::Keep | Step::Touch)
                && old.is_file()
                && self.has_leftover(folder, name)
            {
                plan.step = Step::Write;
            }
            if plan.step == Step::Write && old.is_dir() != item.entry.is_folder() {
                plan.displaces = Some(self.make_way(folder, name, old)?);
            }
        }
        if let Some(group) = self.link_group(item).filter(|_| plan.step != Step::Decline) {
            let inode = plan.old.as_ref().map(|old| Stamp::of(old).identity);
            match self.link_groups.get(&group) {
                None => {
                    // One file here cannot stand for two of the source's.
                    let kept =
                        inode.filter(|it| plan.step != Step::Write && self.kept_inodes.insert(*it));
                    plan.step = kept.map_or(Step::Write, |_| plan.step);
                    self.link_groups.insert(group, kept);
                }
                Some(first) if first.is_some() && *first == inode => plan.step = Step::Keep,
                Some(_) => plan.step = Step::Link,
            }
        }
        let action = match plan.step {
            Step::Decline | Step::Keep => return Ok(plan),
            Step::Touch => Action::Attributes,
            _ if plan.old.is_some() && plan.displaces.is_none() => Action::Update,
            _ => Action::Create,
        };
        self.tell(action, &self.path.join(name), item.entry.is_folder());
        Ok(plan)
    }

    pub fn link_group(&self, item: &Item) -> Option<u64> {
        let is_asked =
            self.shared.order.options.hard_links && matches!(item.entry, Entry::File { .. });
        item.details.as_ref().filter(|_| is_asked)?.link_group
    }

    fn compare(&self, item: &Item, there: (&Folder, &OsStr, &Metadata), extras: &Extras) -> Step {
        let ((folder, name, old), options) = (there, self.shared.order.options);
        let by_attributes = |sent: Attributes| {
            let wanted = Wanted::for_existing(&self.shared, sent, old).with(extras.clone());
            if wanted.is_met_by(folder, name, old) { Step::Keep } else { Step::Touch }
        };
        match (&item.entry, &item.details) {
            (Entry::Enter { attributes, .. } | Entry::Top(attributes), _) if old.is_dir() => {
                by_attributes(*attributes)
            }
            _ if options.ignore_existing => Step::Decline,
            (Entry::File { .. }, Some(details))
                if options.update && old.is_file() && old.mtime() > details.attributes.seconds =>
            {
                Step::Decline
            }
            _ if options.comparison == Comparison::Parts => Step::Write,
            (Entry::Link { target, attributes, .. }, _)
                if folder
                    .dir
                    .read_link_contents(name)
                    .is_ok_and(|it| it.as_os_str().as_bytes() == target) =>
            {
                by_attributes(*attributes)
            }
            (Entry::File { size, .. }, Some(details))
                if self.has_contents(there, *size, details) =>
            {
                match by_attributes(details.attributes) {
                    Step::Touch if !can_touch(there) => Step::Write,
                    step => step,
                }
            }
            _ => Step::Write,
        }
    }

    fn has_contents(
        &self,
        there: (&Folder, &OsStr, &Metadata),
        size: u64,
        details: &Details,
    ) -> bool {
        let ((folder, name, old), Attributes { seconds, nanoseconds, .. }) =
            (there, details.attributes);
        let is_same = || match self.shared.order.options.comparison {
            Comparison::Hash => details.hash.is_some_and(|hash| {
                folder
                    .read(name)
                    .and_then(|(file, _)| hash_whole(&file))
                    .is_ok_and(|ours| ours == hash)
            }),
            _ => has_time(old, seconds, nanoseconds.into()),
        };
        old.is_file() && old.len() == size && is_same()
    }

    /// A leftover says that an earlier run may not have got the name onto the disk.
    fn has_leftover(&mut self, folder: &Folder, name: &OsStr) -> bool {
        let is_hidden = |name: &OsStr| name.as_bytes().starts_with(b".vpec-");
        self.leftovers.last_mut().is_none_or(|it| it.may_be_in(folder, is_hidden))
            && folder.has(&hidden_name(name))
    }

    /// Fails unless `old` may go, so that an entry of another kind can have its name.
    fn make_way(&mut self, folder: &Folder, name: &OsStr, old: &Metadata) -> io::Result<PathBuf> {
        let (order, path) = (&self.shared.order, self.path.join(name));
        let refuse = |why: &str| Err(io::Error::other(why.to_owned()));
        let is_empty =
            || Ok::<_, io::Error>(open_below(folder, name)?.dir.entries()?.next().is_none());
        if !order.replaces_kinds() {
            return refuse("an entry of another kind has that name; --delete would replace it");
        }
        if old.is_dir() && !order.options.delete && !is_empty()? {
            return refuse("a folder that is not empty has that name; --delete would replace it");
        }
        if !strays::sweep(&self.shared, folder, name, &path, Some(&mut |_, _| ()))? {
            return refuse(
                "what has that name is excluded, or holds something that is, so it stays",
            );
        }
        self.foresee_deleting(folder, name, &path).map(|_| path)
    }

    fn foresee_deleting(&mut self, folder: &Folder, name: &OsStr, path: &Path) -> io::Result<bool> {
        let shared = self.shared.clone();
        let mut tell = |path: &Path, is_folder| self.tell(Action::Delete, path, is_folder);
        strays::sweep(&shared, folder, name, path, Some(&mut tell))
    }

    fn tell(&mut self, action: Action, path: &Path, is_folder: bool) {
        let order = &self.shared.order;
        if !order.options.tells {
            return;
        }
        let mut path = path.as_os_str().as_bytes().to_vec();
        path.extend(is_folder.then_some(b'/'));
        path.drain(..path.len().saturating_sub(MAX_TOLD_PATH));
        match &order.on_change {
            Some(on_change) => on_change(Change { action, path }),
            // If the transfer has ended, the next reply finds that out.
            None => drop(self.replies.push(Reply::Change(Change { action, path }))),
        }
    }
}

/// Through a second link, new attributes would change some other file too. And another user's file
/// cannot be changed, where a copy of it can.
fn can_touch((folder, name, old): (&Folder, &OsStr, &Metadata)) -> bool {
    old.nlink() <= 1
        && (geteuid().is_root() || old.uid() == geteuid().as_raw())
        && folder.read(name).is_ok()
}
