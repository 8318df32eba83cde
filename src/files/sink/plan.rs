//! Decides what each listed entry needs, and tells of it. It changes nothing, so a dry run and a real
//! one decide alike.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use cap_std::fs::{Metadata, MetadataExt};
use rustix::process::geteuid;

use super::attributes::{Wanted, has_time};
use super::extras::{Accounts, Extras};
use super::fences::{self, Fence};
use super::listing::Item;
use super::names::{hidden_name, is_displaced};
use super::opening::open_below;
use super::place::Shared;
use super::replies::Replies;
use super::strays::{self, ListedNames};
use super::sweep::Sweep;
use crate::files::Stamp;
use crate::files::chunks::hash_whole;
use crate::files::folder::{Folder, RareNames, is_lookalike, time};
use crate::sys::Disk;
use crate::text::escape_path;
use crate::wire::records::{Attributes, Coverage, Entry, Reply};
use crate::wire::sync::{
    Action, Change, Comparison, Details, Doubt, MAX_TOLD_PATH, SyncOptions, Time, clock,
};

/// The most names of one folder that are kept in memory, to find the folder's strays: the entries that the
/// source lacks.
const MAX_LISTED: usize = 1 << 22;
/// A change time may be this far ahead of the clock, as on a server, before it is disbelieved.
const CLOCK_SLACK: Time = 300_000_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    /// What is there stays, though it is not the source's.
    Decline,
    Keep,
    /// Only the entry's attributes change.
    Touch,
    /// The entry becomes another name of an earlier file.
    Link,
    /// The entry is written or, if it is a folder, made.
    Write,
}

pub(super) struct Plan {
    pub step: Step,
    /// What has the name now, if that was looked at.
    pub old: Option<Metadata>,
    pub extras: Extras,
    /// The entry's path from the top, if one of another kind has to make way for it.
    pub displaces: Option<PathBuf>,
    /// If set, the file is written only if its contents turn out to differ.
    pub doubt: Option<Doubt>,
    /// Whether the folder leads to another sender's.
    pub is_on_the_way: bool,
}

pub(super) struct Planner {
    shared: Arc<Shared>,
    pub replies: Replies,
    accounts: Accounts,
    /// The folder that the listing is in, from the top.
    path: PathBuf,
    /// For each folder that is open, the names listed in it, while it may yet have strays deleted.
    listed: Vec<Option<ListedNames>>,
    has_gaps: bool,
    /// How many entries are to be deleted. They are counted only if changes are told.
    pub doomed: u64,
    /// The leftovers of the root, and of each folder that is open.
    leftovers: Vec<Leftovers>,
    /// For each group of hard links that has a first file: its inode, if it is kept.
    link_groups: HashMap<u64, Option<(u64, u64)>>,
    kept_inodes: HashSet<(u64, u64)>,
}

/// The hidden names in one folder.
#[derive(Default)]
struct Leftovers {
    present: RareNames,
    /// The source's own names that look like vpec's. They are not leftovers.
    listed: HashSet<OsString>,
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
            leftovers: vec![Leftovers::default()],
            link_groups,
            kept_inodes: HashSet::new(),
            has_gaps: false,
            doomed: 0,
        }
    }

    /// Notes an entry's name, or a gap in the listing. Call it first, for every entry.
    pub fn note(&mut self, entry: &Entry) {
        let name = entry.name().map(OsStr::from_bytes);
        if let Some(leftovers) = self.leftovers.last_mut().filter(|it| it.listed.len() < MAX_LISTED)
        {
            leftovers.listed.extend(name.filter(|name| is_lookalike(name)).map(Into::into));
        }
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
                let may_resume = matches!(entry, Entry::File { .. } | Entry::Withheld { .. });
                names.extend(name.map(|name| (name.into(), may_resume)));
            }
            _ => {}
        }
    }

    /// Moves into a folder. Call it last, after `note` and any `plan` for that folder.
    pub fn descend(&mut self, entry: &Entry) {
        self.path.extend(entry.name().map(OsStr::from_bytes));
        self.listed.push(self.shared.order.options.delete.then(HashMap::new));
        self.leftovers.push(Leftovers::default());
    }

    /// What is to be deleted from the folder that the listing is in, each with its path from the top.
    pub fn strays(
        &mut self,
        folder: &Folder,
        coverage: &Coverage,
    ) -> io::Result<Vec<(OsString, PathBuf)>> {
        let listed = self.listed.last().filter(|_| *coverage != Coverage::Part);
        let Some(Some(listed)) = listed else { return Ok(Vec::new()) };
        let names = strays::find(&self.shared, folder, &self.path, listed)?;
        if let (Coverage::EmptySource(source), [_, ..]) = (coverage, &names[..]) {
            return Err(io::Error::other(format!(
                "its source {source} is empty, as a mount point is without its disk; if that is meant, \
                 give --allow-empty-source"
            )));
        }
        let strays: Vec<_> =
            names.into_iter().map(|name| (name.clone(), self.path.join(name))).collect();
        // After a gap in the listing nothing will be deleted.
        let tells = self.shared.order.options.tells && !self.has_gaps;
        for (name, path) in strays.iter().filter(|_| tells) {
            let _ = self.foresee_deleting(folder, name, path);
        }
        Ok(strays)
    }

    pub fn ascend(&mut self) {
        self.path.pop();
        self.listed.pop();
        self.leftovers.pop();
    }

    /// Decides what a file, a link or a folder needs. `here` is the folder that holds it, unless that folder
    /// is new.
    pub fn plan(&mut self, item: &Item, here: Option<&Folder>) -> io::Result<Plan> {
        let extras = item.details.as_ref().map(|it| self.accounts.extras(it)).unwrap_or_default();
        let (name, is_folder) = (item.entry.name().map(OsStr::from_bytes), item.entry.is_folder());
        let path = name.map_or_else(|| self.path.clone(), |name| self.path.join(name));
        let is_on_the_way = match self.shared.fences.at(&path) {
            Some(Fence::OnTheWay) if is_folder => true,
            Some(_) => return Err(fences::refusal()),
            None => false,
        };
        let mut plan = Plan {
            step: Step::Write,
            old: None,
            extras,
            displaces: None,
            doubt: None,
            is_on_the_way,
        };
        if !self.shared.order.needs_plan() {
            return Ok(plan);
        }
        let name = name.unwrap_or(".".as_ref());
        plan.old = match here.map(|folder| folder.dir.symlink_metadata(name)) {
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => None,
            found => found.transpose()?,
        };
        if self.is_unwanted(&item.entry, plan.old.is_some()) {
            return Ok(Plan { step: Step::Decline, ..plan });
        }
        if let (Some(folder), Some(old)) = (here, &plan.old) {
            plan.step = self.compare(item, (folder, name, old), &plan.extras);
            if plan.step != Step::Write
                && old.is_file()
                && let Some(leftover) = self.leftover(folder, name)
                && (plan.step != Step::Decline || is_doubt_about(old, &leftover))
            {
                plan.step = Step::Write;
            }
            if matches!(plan.step, Step::Keep | Step::Touch)
                && self.may_have_changed(item, folder, old, plan.step)
            {
                let if_same = (plan.step == Step::Touch)
                    .then(|| self.change(Action::Attributes, &path, false));
                let if_changed = self.change(Action::Update, &path, false);
                let doubt = Some(Doubt { if_same: if_same.flatten(), if_changed, hash: None });
                return Ok(Plan { step: Step::Write, doubt, ..plan });
            }
            if plan.step == Step::Write && old.is_dir() != is_folder {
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
        if let (Step::Keep | Step::Touch | Step::Link, Some(Some(names))) =
            (plan.step, self.listed.last_mut())
        {
            names.get_mut(name).into_iter().for_each(|may_resume| *may_resume = false);
        }
        let replaces = plan.displaces.is_none() && !self.shared.order.options.keep_both;
        let action = match plan.step {
            Step::Decline | Step::Keep => return Ok(plan),
            Step::Touch => Action::Attributes,
            _ if plan.old.is_some() && replaces => Action::Update,
            _ => Action::Create,
        };
        self.tell(
            action,
            if item.entry.name().is_some() { &path } else { name.as_ref() },
            is_folder,
        );
        Ok(plan)
    }

    pub fn link_group(&self, item: &Item) -> Option<u64> {
        let is_asked =
            self.shared.order.options.hard_links && matches!(item.entry, Entry::File { .. });
        item.details.as_ref().filter(|_| is_asked)?.link_group
    }

    fn is_unwanted(&self, entry: &Entry, exists: bool) -> bool {
        let SyncOptions { only_existing, min_size, max_size, .. } = self.shared.order.options;
        let sizes = min_size..=max_size.unwrap_or(u64::MAX);
        only_existing && !exists && entry.name().is_some()
            || matches!(entry, Entry::File { size, .. } if !sizes.contains(size))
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
            Comparison::Size => true,
            _ => match self.shared.order.options.time_slack {
                Some(slack) => old.mtime().abs_diff(seconds) <= slack.into(),
                None => has_time(old, seconds, nanoseconds.into()),
            },
        };
        old.is_file() && old.len() == size && is_same()
    }

    /// A program can put a file's size and time back, but not its change time. So the source may differ if
    /// it has changed since its copy last did.
    fn may_have_changed(&self, item: &Item, folder: &Folder, old: &Metadata, step: Step) -> bool {
        let Some(changed) = item.details.as_ref().and_then(|it| it.changed) else { return false };
        // The source has not changed since it got the very time that its copy has.
        if changed == time(old.mtime(), old.mtime_nsec()) {
            return false;
        }
        // Whoever gave the copy other attributes has renewed its change time, but not its time of birth.
        let born = old.created().ok().filter(|_| step == Step::Touch);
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

    /// The leftover under the hidden name of `name`, if there is one. It shows that an earlier run may not
    /// have got the name onto the disk, or may have been lied to.
    fn leftover(&mut self, folder: &Folder, name: &OsStr) -> Option<Metadata> {
        let is_hidden = |name: &OsStr| name.as_bytes().starts_with(b".vpec-");
        let Leftovers { present, listed } = self.leftovers.last_mut()?;
        let hidden = present.may_be_in(folder, is_hidden).then(|| hidden_name(name));
        folder.dir.symlink_metadata(hidden.filter(|it| !listed.contains(it))?).ok()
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
        if !Sweep::foreseen(&self.shared, &mut |_, _| ()).run(folder, name, &path)? {
            return refuse(
                "what has that name is excluded, or holds something that is, so it stays",
            );
        }
        self.foresee_deleting(folder, name, &path).map(|_| path)
    }

    fn foresee_deleting(&mut self, folder: &Folder, name: &OsStr, path: &Path) -> io::Result<bool> {
        // An earlier run has told of what it set aside.
        let (shared, is_news) = (self.shared.clone(), !is_displaced(name));
        let mut tell = |path: &Path, is_folder| {
            self.doomed += 1;
            if is_news {
                self.tell(Action::Delete, path, is_folder);
            }
        };
        Sweep::foreseen(&shared, &mut tell).run(folder, name, path)
    }

    /// The change to tell of. It is `None` unless changes are to be told.
    fn change(&self, action: Action, path: &Path, is_folder: bool) -> Option<Change> {
        self.shared.order.options.tells.then(|| {
            let mut path = path.as_os_str().as_bytes().to_vec();
            path.extend(is_folder.then_some(b'/'));
            path.drain(..path.len().saturating_sub(MAX_TOLD_PATH));
            Change { action, path }
        })
    }

    fn tell(&mut self, action: Action, path: &Path, is_folder: bool) {
        match (self.change(action, path, is_folder), &self.shared.order.on_change) {
            (None, _) => {}
            (Some(change), Some(on_change)) => on_change(change),
            // If the transfer has ended, the next reply finds that out.
            (Some(change), None) => drop(self.replies.push(Reply::Change(change))),
        }
    }
}

/// Whether `leftover` was made just as `old` took its name. Otherwise `old` may be the user's own newer file.
fn is_doubt_about(old: &Metadata, leftover: &Metadata) -> bool {
    leftover.len() == 0 && (0..=2).contains(&(leftover.ctime() - old.ctime()))
}

/// Whether the existing file can be given new attributes in place. Through a second link, new attributes
/// would change some other file too. And another user's file cannot be changed, where a copy of it can.
fn can_touch((folder, name, old): (&Folder, &OsStr, &Metadata)) -> bool {
    old.nlink() <= 1
        && (geteuid().is_root() || old.uid() == geteuid().as_raw())
        && folder.read(name).is_ok()
}
