//! Follows the listing on a thread of its own: it makes the folders, replies to the sender, and
//! leaves a task for each entry.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};

use cap_std::fs::{Metadata, MetadataExt};

use super::attributes::{SET_GID, Wanted, working_mode};
use super::describe::{Basis, Describer, Target};
use super::finished::{Body, Finished};
use super::hard_links::FirstName;
use super::listing::Item;
use super::own_files;
use super::place::{Doomed, SinkPlace};
use super::plan::{Plan, Planner, Step};
use super::replies::Replies;
use super::snapshots::{Snapshots, borrow};
use super::spelling::{self, Spelling};
use crate::files::folder::Folder;
use crate::files::node::Node;
use crate::files::{Stamp, Stopped};
use crate::sys::allowed_by_umask;
use crate::wire::records::{Attributes, Coverage, Entry, EntryKind, Reply};
use crate::wire::sync::Comparison;

/// What the surveyor is given to do.
pub(super) enum Errand {
    Survey(Item),
    /// Tells the sender that the entry of this number is on disk.
    Confirm(u64),
}

/// What is left to do for a listed entry when the sender settles it.
pub(super) enum Task {
    Nothing,
    /// The entry cannot be delivered, and nor can anything in it.
    Refused {
        shown: String,
        error: io::Error,
    },
    Leave(Box<Left>),
    File(Box<Target>),
    /// A file of this size that is here already.
    Keep(u64),
    /// A file that is here already, and needs only new attributes.
    Touch {
        place: Arc<SinkPlace>,
        name: OsString,
        stamp: Stamp,
        wanted: Box<Wanted>,
    },
    /// An entry that is made in one call and, if that is a hard link to a file, the file's size.
    Make(Box<Finished>, Option<u64>),
    /// An entry that the sender has not sent.
    Skipped {
        why: String,
        is_failure: bool,
        is_named: bool,
    },
}

/// A folder that has changed, or will.
pub(super) struct Left {
    pub place: Arc<SinkPlace>,
    pub wanted: Wanted,
    pub strays: io::Result<Vec<(OsString, Doomed)>>,
}

pub(super) struct Surveyor {
    /// The folders that the listing is in, the root first. Nothing is written in a folder that is `None`.
    stack: Vec<Option<Level>>,
    planner: Planner,
    describer: Describer,
    first_names: HashMap<u64, Arc<FirstName>>,
}

struct Level {
    place: Arc<SinkPlace>,
    /// Whether the folder was made just now, so there is nothing in it to look at.
    is_new: bool,
    /// Whether, so far, neither the folder nor any name in it changes.
    is_same: bool,
    wanted: Option<Wanted>,
    /// The folder's earlier metadata, if it was looked at.
    old: Option<Box<Metadata>>,
}

impl Surveyor {
    pub fn new(
        root: Arc<SinkPlace>,
        is_new: bool,
        snapshots: Snapshots,
        replies: Replies,
        on_contention: Box<dyn Fn() + Send>,
    ) -> Self {
        Self {
            planner: Planner::new(root.shared.clone(), snapshots, replies),
            describer: Describer::new(on_contention, root.shared.order.contention_wait),
            first_names: HashMap::new(),
            stack: vec![Some(Level {
                place: root,
                is_new,
                is_same: false,
                wanted: None,
                old: None,
            })],
        }
    }

    /// Runs until the transfer ends.
    pub fn run(mut self, errands: &Receiver<Errand>, tasks: &Sender<Task>) -> Result<(), Stopped> {
        loop {
            let item = match self.planner.teller.replies.next_of(errands)? {
                Errand::Survey(item) => item,
                Errand::Confirm(number) => {
                    self.planner.teller.replies.push(Reply::Stored(number))?;
                    continue;
                }
            };
            let (task, basis) = self.visit(&item);
            let verdict = match (&task, &item.entry) {
                (Task::Keep(_) | Task::Touch { .. } | Task::Make(..), _) => Some(Reply::Has),
                (
                    Task::Nothing | Task::Refused { .. },
                    Entry::File { .. } | Entry::Link { .. } | Entry::Special { .. },
                ) => Some(Reply::Declines),
                (Task::File(target), _) => target.doubt.clone().map(|it| Reply::Unsure(it.into())),
                _ => None,
            };
            tasks.send(task).map_err(|_| Stopped)?;
            let replies = &mut self.planner.teller.replies;
            verdict.map_or(Ok(()), |verdict| replies.push(verdict))?;
            self.describer.describe(basis, replies)?;
            replies.done()?;
        }
    }

    fn visit(&mut self, item: &Item) -> (Task, Basis) {
        self.planner.note(&item.entry);
        let here = self.stack.last().and_then(Option::as_ref);
        let here = here.map(|level| (level.place.clone(), level.is_new));
        let (name, mut basis, mut entered) =
            (OsStr::from_bytes(item.entry.name().unwrap_or_default()), Basis::Nothing, None);
        here.iter().for_each(|(place, _)| place.note_listed(name));
        let task = match (&item.entry, here) {
            (Entry::Skipped(why), _) => {
                Task::Skipped { why: why.clone(), is_failure: true, is_named: false }
            }
            (Entry::Withheld { why, is_failure, .. }, _) => {
                Task::Skipped { why: why.clone(), is_failure: *is_failure, is_named: true }
            }
            (Entry::Leave(coverage), _) => self.leave(coverage),
            (_, None) => Task::Nothing,
            (entry, Some((place, is_new))) => {
                let task = self.plan(item, &place, is_new).and_then(|plan| match entry {
                    _ if plan.step == Step::Decline => Ok(Task::Nothing),
                    Entry::Enter { attributes, .. } | Entry::Top(attributes) => {
                        entered = Some(enter(&place, name, *attributes, plan)?);
                        Ok(Task::Nothing)
                    }
                    _ => self.settle_name(item, &place, is_new, plan, &mut basis),
                });
                task.unwrap_or_else(|error| Task::Refused { shown: place.show(name), error })
            }
        };
        let adds_folder = entered.as_ref().is_some_and(|it| it.is_new);
        if adds_folder || matches!(task, Task::File(_) | Task::Make(..)) {
            self.note_new_name();
        }
        if item.entry.is_folder() {
            self.planner.descend(&item.entry);
            self.stack.push(entered);
        }
        (task, basis)
    }

    fn note_new_name(&mut self) {
        self.stack.last_mut().into_iter().flatten().for_each(|level| level.is_same = false);
    }

    fn plan(&mut self, item: &Item, place: &SinkPlace, is_new: bool) -> io::Result<Plan> {
        let name = OsStr::from_bytes(item.entry.name().unwrap_or_default());
        if !item.entry.is_folder() && place.is_own_file(name) {
            return Err(own_files::refusal());
        }
        if is_new || !place.shared.order.needs_plan() {
            return self.planner.plan(item, None);
        }
        place.attempt(|folder| {
            let mut plan = self.planner.plan(item, Some(folder))?;
            let relies_on_old = plan.step != Step::Write || plan.displaces.is_some();
            if let Some(old) = plan.old.as_ref().filter(|_| relies_on_old && !name.is_empty())
                && spelling::check_found(place, folder, name, old)? == Spelling::Unknown
            {
                match plan.step {
                    _ if plan.displaces.is_some() => return Err(spelling::doubt()),
                    Step::Keep | Step::Touch | Step::Borrow if !old.is_dir() => {
                        plan.step = Step::Write
                    }
                    _ => {}
                }
            }
            Ok(plan)
        })
    }

    /// The task for an entry that is no folder.
    fn settle_name(
        &mut self,
        item: &Item,
        place: &Arc<SinkPlace>,
        is_new: bool,
        mut plan: Plan,
        basis: &mut Basis,
    ) -> io::Result<Task> {
        let (place, name, sent) = (place.clone(), item.name().to_owned(), item.attributes());
        let size = matches!(item.entry, Entry::File { .. }).then(|| item.entry.size());
        let first_name = self.planner.link_group(item).map(|group| {
            let new = || FirstName::new(place.clone(), name.clone());
            self.first_names.entry(group).or_insert_with(new).clone()
        });
        let has_contents = |found: &Metadata| {
            first_name.iter().for_each(|first| _ = first.identity.set(Stamp::of(found).identity));
            size.map_or(Task::Nothing, Task::Keep)
        };
        if self.borrow_at_once(&place, &name, &mut plan)
            && let Some(earlier) = &plan.earlier
        {
            return Ok(has_contents(&earlier.found));
        }
        let (displaces, replaces_its_like) =
            (plan.displaces.clone(), plan.looks_same() && plan.step != Step::Link);
        let make = |body, first_name| {
            let finished = Finished::new(place.clone(), name.clone(), body);
            Task::Make(
                Finished { displaces, replaces_its_like, first_name, ..finished }.into(),
                size,
            )
        };
        let kind = item.entry.kind().unwrap_or(EntryKind::File);
        if let (Step::Link, Some(first)) = (plan.step, &first_name) {
            return Ok(make(Body::HardLink(first.clone()), None));
        }
        match (plan.step, plan.old, plan.earlier, Node::listed_as(&item.entry)) {
            (Step::Borrow, _, Some(earlier), _) => {
                Ok(make(Body::Borrowed(earlier.folder), first_name))
            }
            (Step::Keep, Some(old), ..) => Ok(has_contents(&old)),
            (Step::Touch, Some(old), _, node) => {
                let (task, wanted) = (
                    has_contents(&old),
                    Wanted::for_existing(&place.shared, sent, &old).with(plan.extras),
                );
                if node.is_none() {
                    return Ok(Task::Touch {
                        place,
                        name,
                        stamp: Stamp::of(&old),
                        wanted: wanted.into(),
                    });
                }
                let path = place.path.join(&name);
                place
                    .attempt(|folder| wanted.apply_to_node(folder, &name, &path, &place.shared))
                    .map(|()| task)
            }
            (_, old, _, Some(node)) => {
                let old_mode = old.filter(|_| plan.likeness.is_some()).map(|old| old.mode());
                let wanted = Wanted::new(&place, kind, sent, old_mode).with(plan.extras).into();
                Ok(make(Body::Node { node, wanted }, first_name))
            }
            (_, _, earlier, None) => {
                let crowded = matches!(item.entry, Entry::File { crowded: true, .. });
                let mut target = Target {
                    displaces: plan.displaces,
                    earlier: earlier.filter(|_| plan.likeness.is_none()),
                    looks_same: replaces_its_like,
                    doubt: plan.doubt,
                    first_name,
                    is_sent_again: item.details.as_ref().is_some_and(|it| it.is_sent_again),
                    ..Target::new(place, name, crowded, plan.extras)
                };
                if !is_new || target.earlier.is_some() {
                    *basis = self.describer.look(
                        &mut target,
                        item.entry.size(),
                        item.details.as_ref().map(|_| sent),
                    )?;
                }
                Ok(Task::File(target.into()))
            }
        }
    }

    /// Links a snapshot's entry under a name that is free, and tells whether it did. The contents are on disk
    /// already, and the name is synced with its folder. An entry that cannot be linked is written.
    fn borrow_at_once(&mut self, place: &SinkPlace, name: &OsStr, plan: &mut Plan) -> bool {
        let Some(earlier) =
            plan.earlier.as_ref().filter(|_| plan.step == Step::Borrow && plan.old.is_none())
        else {
            return false;
        };
        let link = |folder: &Folder| {
            borrow(&earlier.folder, name, folder, name)?;
            spelling::record(place, folder, name, None);
            Ok(())
        };
        let is_linked = place.attempt(link).is_ok();
        if is_linked {
            self.note_new_name()
        } else {
            plan.step = Step::Write
        }
        is_linked
    }

    fn leave(&mut self, coverage: &Coverage) -> Task {
        let level = self.stack.pop().flatten();
        let found = level.as_ref().filter(|level| *coverage != Coverage::Part && !level.is_new);
        let found =
            found.map(|level| level.place.attempt(|folder| self.planner.strays(folder, coverage)));
        self.planner.ascend();
        let Some(Level { place, is_same, wanted: Some(mut wanted), old, .. }) = level else {
            return Task::Nothing;
        };
        // A bare mount point's rights are not those of the files that its copy holds.
        if let (Coverage::EmptySource(_), Some(old)) = (coverage, old)
            && !place.attempt(|folder| Ok(folder.dir.entries()?.next().is_none())).unwrap_or(false)
        {
            wanted = Wanted::as_it_was(&place.shared, &old);
        }
        match found.unwrap_or(Ok(Vec::new())) {
            Ok(strays) if is_same && strays.is_empty() => Task::Nothing,
            strays => Task::Leave(Left { place, wanted, strays }.into()),
        }
    }
}

/// Enters or makes the folder `name`. An empty name is the root itself. A folder on the way to the receiver's
/// own files, or to another sender's, takes new entries, but no new rights.
fn enter(parent: &Arc<SinkPlace>, name: &OsStr, sent: Attributes, plan: Plan) -> io::Result<Level> {
    let (order, is_own) = (&parent.shared.order, parent.is_own_file(name));
    if is_own && !parent.attempt(|folder| Ok(folder.has(name)))? {
        return Err(own_files::refusal());
    }
    if let Some(doomed) = &plan.displaces {
        parent.attempt(|folder| parent.displace(folder, name, doomed))?;
    }
    let (place, old_mode) = match name.is_empty() {
        true => (parent.clone(), plan.old.as_ref().map(MetadataExt::mode)),
        false => parent.enter(name, working_mode(&parent.shared, sent))?,
    };
    if name.is_empty() {
        place.open_up();
    }
    let old = plan
        .old
        .or_else(|| old_mode.and_then(|_| place.attempt(|folder| folder.dir.dir_metadata()).ok()));
    let wanted = Wanted::new(parent, EntryKind::Folder, sent, old_mode).with(plan.extras);
    let wanted = match old_mode {
        Some(mode) if is_own || plan.is_on_the_way => wanted.keeping_rights(mode),
        None if plan.is_on_the_way => wanted.keeping_rights(allowed_by_umask()),
        _ => wanted,
    };
    // What arrives in the folder must not be open, meanwhile, to users whom the folder's final mode is to
    // keep out.
    match old_mode {
        Some(mode) if mode & 0o77 & !wanted.mode() != 0 => place.restrict(wanted.mode()),
        None if name.is_empty() => place.restrict(working_mode(&parent.shared, sent)),
        _ => {}
    }
    if plan.step != Step::Keep && wanted.hands_group_on() {
        place.change_mode(|mode| mode | SET_GID);
    }
    let was_open = old_mode.is_some_and(|mode| mode & 0o700 == 0o700);
    let trusts_disk = order.options.comparison != Comparison::Parts && !order.options.moves;
    let is_same = plan.step == Step::Keep && was_open && trusts_disk;
    Ok(Level {
        place,
        is_new: old_mode.is_none(),
        is_same,
        wanted: Some(wanted),
        old: old.filter(Metadata::is_dir).map(Box::new),
    })
}
