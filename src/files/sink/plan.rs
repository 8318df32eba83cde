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

use super::compare::{Likeness, Pair};
use super::deletions::{Deletions, MAX_LISTED};
use super::extras::{Accounts, Extras};
use super::fences::{self, Fence};
use super::listing::Item;
use super::names::{hidden_name, is_hidden};
use super::place::{Doomed, Shared};
use super::replies::Replies;
use super::snapshots::{Earlier, Snapshots};
use super::teller::{Deed, Teller};
use crate::files::Stamp;
use crate::files::folder::{Folder, RareNames, is_lookalike};
use crate::sys::is_confined;
use crate::text::escape_path;
use crate::wire::change::{Action, Means};
use crate::wire::records::{Coverage, Entry, EntryKind};
use crate::wire::sync::{Doubt, SyncOptions};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    /// What is there stays, though it is not the source's.
    Decline,
    Keep,
    /// Only the entry's attributes change.
    Touch,
    /// The entry becomes another name of an earlier one of this transfer.
    Link,
    /// The entry becomes another name of its like in a snapshot.
    Borrow,
    /// The entry is written or, if it is a folder, made.
    Write,
}

pub(super) struct Plan {
    pub step: Step,
    /// What has the name now, if that was looked at.
    pub old: Option<Metadata>,
    /// How like the source `old` is, if it is of the source's kind.
    pub likeness: Option<Likeness>,
    /// The entry's like in a snapshot, if that is to be borrowed, or nothing of its kind has the name here.
    pub earlier: Option<Earlier>,
    pub extras: Extras,
    /// Set if an entry of another kind has to make way.
    pub displaces: Option<Doomed>,
    /// If set, the file is written only if its contents turn out to differ.
    pub doubt: Option<Doubt>,
    /// Whether the folder leads to another sender's.
    pub is_on_the_way: bool,
}

pub(super) struct Planner {
    shared: Arc<Shared>,
    pub teller: Teller,
    pub deletions: Deletions,
    snapshots: Snapshots,
    accounts: Accounts,
    /// The folder that the listing is in, from the top.
    path: PathBuf,
    /// The leftovers of the root, and of each folder that is open.
    leftovers: Vec<Leftovers>,
    link_groups: HashMap<u64, LinkGroup>,
    kept_inodes: HashSet<(u64, u64)>,
}

/// The first entry of a group of hard links.
struct LinkGroup {
    /// Its inode, if it is kept or borrowed.
    inode: Option<(u64, u64)>,
    /// Its path from the top, if changes are told.
    path: PathBuf,
}

/// The hidden names in one folder.
#[derive(Default)]
struct Leftovers {
    present: RareNames,
    /// The source's own names that look like vpec's. They are not leftovers.
    listed: HashSet<OsString>,
}

impl Plan {
    /// Whether what has the name now passes for the source's contents, so that it needs no backup.
    pub fn looks_same(&self) -> bool {
        self.likeness > Some(Likeness::Different)
    }

    /// What the source is compared with: the entry here, or else its like in a snapshot.
    fn pair<'a>(
        &'a self,
        shared: &'a Shared,
        item: &'a Item,
        here: Option<&'a Folder>,
    ) -> Option<(Pair<'a>, Likeness)> {
        let (folder, found, likeness) = match (self.likeness, &self.earlier) {
            (Some(likeness), _) => (here?, self.old.as_ref()?, likeness),
            (None, Some(earlier)) => (&**earlier.folder, &earlier.found, earlier.likeness),
            (None, None) => return None,
        };
        Pair::new(shared, (item, &self.extras), folder, found).zip(Some(likeness))
    }
}

impl Planner {
    pub fn new(shared: Arc<Shared>, snapshots: Snapshots, replies: Replies) -> Self {
        Self {
            teller: Teller::new(shared.clone(), replies),
            deletions: Deletions::new(shared.clone()),
            snapshots,
            accounts: Accounts::new(&shared.order),
            path: PathBuf::new(),
            leftovers: vec![Leftovers::default()],
            link_groups: HashMap::new(),
            kept_inodes: HashSet::new(),
            shared,
        }
    }

    /// Notes an entry's name, or a gap in the listing. Call it first, for every entry.
    pub fn note(&mut self, entry: &Entry) {
        let name = entry.name().map(OsStr::from_bytes);
        if let Some(leftovers) = self.leftovers.last_mut().filter(|it| it.listed.len() < MAX_LISTED)
        {
            leftovers.listed.extend(name.filter(|name| is_lookalike(name)).map(Into::into));
        }
        if let Some((backups, name)) = self.shared.backups.as_ref().zip(name) {
            backups.note_listed(&self.path, name);
        }
        self.deletions.note(entry, &self.path);
    }

    /// Moves into a folder. Call it last, after `note` and any `plan` for that folder.
    pub fn descend(&mut self, entry: &Entry) {
        self.path.extend(entry.name().map(OsStr::from_bytes));
        self.deletions.descend(&self.path);
        self.leftovers.push(Leftovers::default());
        self.snapshots.move_on();
    }

    /// What is to be deleted from the folder that the listing is in.
    pub fn strays(
        &mut self,
        folder: &Folder,
        coverage: &Coverage,
    ) -> io::Result<Vec<(OsString, Doomed)>> {
        self.deletions.strays((folder, &self.path), coverage, &mut self.teller)
    }

    pub fn ascend(&mut self) {
        self.path.pop();
        self.deletions.ascend();
        self.leftovers.pop();
        self.snapshots.move_on();
    }

    /// Decides what an entry needs. `here` is the folder that holds it, unless that folder is new.
    pub fn plan(&mut self, item: &Item, here: Option<&Folder>) -> io::Result<Plan> {
        let extras = item.details.as_ref().map(|it| self.accounts.extras(it)).unwrap_or_default();
        let (name, is_folder) = (item.name(), item.entry.is_folder());
        let path =
            if item.entry.name().is_some() { self.path.join(name) } else { self.path.clone() };
        let is_on_the_way = match self.shared.fences.at(&path) {
            Some(Fence::OnTheWay) if is_folder => true,
            Some(_) => return Err(fences::refusal()),
            None => false,
        };
        let (old, likeness, earlier, displaces, doubt) = Default::default();
        let mut plan = Plan {
            step: Step::Write,
            old,
            likeness,
            earlier,
            extras,
            displaces,
            doubt,
            is_on_the_way,
        };
        if !self.shared.order.needs_plan() {
            return Ok(plan);
        }
        plan.old = match here.map(|folder| folder.dir.symlink_metadata(name)) {
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => None,
            found => found.transpose()?,
        };
        if self.is_unwanted(&item.entry, &path, plan.old.is_some()) {
            return Ok(Plan { step: Step::Decline, ..plan });
        }
        if let Some(folder) = here {
            self.compare_with_old(item, folder, &mut plan);
        }
        if plan.step == Step::Decline {
            return Ok(plan);
        }
        if let Some((folder, old)) =
            here.zip(plan.old.as_ref()).filter(|(_, old)| old.is_dir() != is_folder)
        {
            plan.displaces =
                Some(self.deletions.make_way((folder, name), (old, &path), &mut self.teller)?);
        }
        self.compare_with_snapshots(item, here, &mut plan);
        let is_in_doubt = self.is_in_doubt(item, here, &plan);
        if is_in_doubt || self.shared.order.options.moves && !is_folder {
            plan.step = Step::Write;
        }
        self.join_link_group(item, &path, &mut plan);
        if plan.step != Step::Write {
            self.deletions.note_complete(name);
        }
        let is_replaced = plan.displaces.is_some()
            || !is_folder && !matches!(plan.step, Step::Keep | Step::Touch);
        if is_replaced && plan.old.is_some() {
            self.deletions.note_replaced(name);
        }
        self.tell(item, (here, &path), &mut plan, is_in_doubt);
        Ok(plan)
    }

    pub fn link_group(&self, item: &Item) -> Option<u64> {
        let is_asked = self.shared.order.options.hard_links && !item.entry.is_folder();
        item.details.as_ref().filter(|_| is_asked)?.link_group
    }

    fn is_unwanted(&self, entry: &Entry, path: &Path, exists: bool) -> bool {
        let SyncOptions { only_existing, min_size, max_size, .. } = self.shared.order.options;
        let sizes = min_size..=max_size.unwrap_or(u64::MAX);
        if entry.kind() == Some(EntryKind::Device) && (is_confined() || !geteuid().is_root()) {
            let why =
                if is_confined() { "this key may make none" } else { "only root can make one" };
            self.shared.remark(format!("skipped the device {}, since {why}", escape_path(path)));
            return true;
        }
        only_existing && !exists && entry.name().is_some()
            || matches!(entry, Entry::File { size, .. } if !sizes.contains(size))
    }

    fn compare_with_old(&mut self, item: &Item, folder: &Folder, plan: &mut Plan) {
        let Some(old) = &plan.old else { return };
        let leftover = old.is_file().then(|| self.leftover(folder, item.name())).flatten();
        let (order, pair) =
            (&self.shared.order, Pair::new(&self.shared, (item, &plan.extras), folder, old));
        let is_newer =
            || old.is_file() && pair.is_some() && old.mtime() > item.attributes().seconds;
        let is_spared = order.options.ignore_existing && !(old.is_dir() && pair.is_some())
            || order.options.update && item.details.is_some() && is_newer();
        // A file that was being overwritten is newer than its source, and unfinished.
        let is_unfinished =
            |leftover: &Metadata| order.storing.in_place || is_doubt_about(old, leftover);
        if is_spared && !leftover.as_ref().is_some_and(is_unfinished) {
            plan.step = Step::Decline;
            return;
        }
        plan.likeness = pair
            .as_ref()
            .map(|pair| if leftover.is_some() { Likeness::Different } else { pair.likeness() });
        plan.step = match plan.likeness {
            Some(Likeness::Same) => Step::Keep,
            Some(Likeness::OtherAttributes) if pair.is_some_and(|it| it.can_touch()) => Step::Touch,
            _ => Step::Write,
        };
    }

    fn compare_with_snapshots(&mut self, item: &Item, here: Option<&Folder>, plan: &mut Plan) {
        let (shared, listed) = (&*self.shared, (item, &plan.extras));
        let is_settled_here = match item.entry {
            Entry::File { .. } => false,
            _ if item.entry.is_folder() => plan.likeness.is_some(),
            _ => plan.old.is_some(),
        };
        if shared.order.storing.snapshots.is_empty() || is_settled_here {
            return;
        }
        let judge = |folder: &Folder, found: &Metadata| {
            Some(Pair::new(shared, listed, folder, found)?.likeness())
        };
        let Some(earlier) = self.snapshots.find(&self.path, item.name(), judge) else { return };
        let is_exact = earlier.likeness == Likeness::Same && !item.entry.is_folder();
        let may_replace = |old: &Metadata| {
            let (Some(theirs), Some(folder)) =
                (Pair::new(shared, listed, &earlier.folder, &earlier.found), here)
            else {
                return false;
            };
            // The file here may be the right one, though both have the source's size and time.
            let is_as_good =
                || match Pair::new(shared, listed, folder, old).filter(|_| plan.looks_same()) {
                    Some(ours) if old.is_file() => {
                        ours.hash().is_some_and(|hash| theirs.hash() == Some(hash))
                    }
                    _ => plan.likeness.is_none() || !theirs.may_have_changed(Likeness::Same),
                };
            Stamp::of(old).identity != Stamp::of(&earlier.found).identity
                && earlier.may_be_linked_on(old.dev())
                && is_as_good()
        };
        if is_exact && plan.old.as_ref().is_none_or(may_replace) {
            plan.step = Step::Borrow;
        }
        plan.earlier =
            Some(earlier).filter(|_| plan.step == Step::Borrow || plan.likeness.is_none());
    }

    /// Whether a file that passes for the source's must be compared by its contents all the same.
    fn is_in_doubt(&self, item: &Item, here: Option<&Folder>, plan: &Plan) -> bool {
        let pair = plan
            .pair(&self.shared, item, here)
            .filter(|_| item.entry.kind() == Some(EntryKind::File));
        pair.is_some_and(|(pair, likeness)| {
            likeness != Likeness::Different
                && (self.shared.order.options.moves || pair.may_have_changed(likeness))
        })
    }

    fn join_link_group(&mut self, item: &Item, path: &Path, plan: &mut Plan) {
        let Some(group) = self.link_group(item) else { return };
        let inode = |found: &Metadata| Stamp::of(found).identity;
        let (own, earlier) =
            (plan.old.as_ref().map(inode), plan.earlier.as_ref().map(|it| inode(&it.found)));
        match self.link_groups.get(&group).map(|first| first.inode) {
            None => {
                // One file here cannot stand for two of the source's.
                let inode = if plan.step == Step::Borrow { earlier } else { own };
                let inode =
                    inode.filter(|it| plan.step != Step::Write && self.kept_inodes.insert(*it));
                plan.step = inode.map_or(Step::Write, |_| plan.step);
                plan.earlier
                    .iter_mut()
                    .filter(|_| inode.is_none())
                    .for_each(|it| it.likeness = it.likeness.min(Likeness::OtherAttributes));
                let path =
                    if self.shared.order.options.tells { path.to_owned() } else { PathBuf::new() };
                self.link_groups.insert(group, LinkGroup { inode, path });
            }
            Some(first @ Some(_)) if first == own => plan.step = Step::Keep,
            Some(first @ Some(_)) if first == earlier && plan.step == Step::Borrow => {}
            Some(_) => plan.step = Step::Link,
        }
    }

    /// Tells what the plan is or, for a file in doubt, notes what to tell once the contents are compared.
    fn tell(
        &mut self,
        item: &Item,
        (here, path): (Option<&Folder>, &Path),
        plan: &mut Plan,
        is_in_doubt: bool,
    ) {
        let is_in_doubt = is_in_doubt && plan.step == Step::Write;
        if !self.shared.order.options.tells {
            plan.doubt = is_in_doubt.then(Doubt::default);
            return;
        }
        let pair = plan.pair(&self.shared, item, here);
        let (likeness, is_file) =
            (pair.as_ref().map(|it| it.1), item.entry.kind() == Some(EntryKind::File));
        let differences = pair.map(|(pair, likeness)| pair.differences(likeness));
        let replaces =
            plan.old.is_some() && plan.displaces.is_none() && !self.shared.order.options.keep_both;
        let written = if replaces { Action::Update } else { Action::Create };
        let describe = |action, means, first_name| {
            self.teller.describe(
                (item, &plan.extras),
                path,
                Deed { action, means, differences, first_name },
            )
        };
        let (is_here, is_same) =
            (plan.likeness.is_some(), differences.is_some_and(|it| it.is_empty()));
        let change = match (plan.step, likeness) {
            (Step::Link, _) => {
                let first = self.link_group(item).and_then(|group| self.link_groups.get(&group));
                describe(written, Means::HardLink, first.map(|first| &*first.path))
            }
            (Step::Borrow, _) => describe(Action::Keep, Means::HardLink, None),
            (Step::Keep, _) => describe(Action::Keep, Means::None, None),
            (_, None | Some(Likeness::Different)) => {
                describe(written, if is_file { Means::Sent } else { Means::Made }, None)
            }
            _ if is_here => {
                describe(if is_same { Action::Keep } else { Action::Attributes }, Means::None, None)
            }
            _ => describe(if is_same { Action::Keep } else { written }, Means::Made, None),
        };
        match is_in_doubt {
            true => {
                plan.doubt = Some(Doubt {
                    if_same: change,
                    if_changed: describe(written, Means::Sent, None),
                    hash: None,
                })
            }
            false => self.teller.tell(change),
        }
    }

    /// The leftover under the hidden name of `name`, if there is one. It shows that an earlier run may not
    /// have got the name onto the disk, or may have been lied to.
    fn leftover(&mut self, folder: &Folder, name: &OsStr) -> Option<Metadata> {
        let Leftovers { present, listed } = self.leftovers.last_mut()?;
        let hidden = present.may_be_in(folder, is_hidden).then(|| hidden_name(name));
        folder.dir.symlink_metadata(hidden.filter(|it| !listed.contains(it))?).ok()
    }
}

/// Whether `leftover` was made just as `old` took its name. Otherwise `old` may be the user's own newer file.
fn is_doubt_about(old: &Metadata, leftover: &Metadata) -> bool {
    leftover.len() == 0 && (0..=2).contains(&(leftover.ctime() - old.ctime()))
}
