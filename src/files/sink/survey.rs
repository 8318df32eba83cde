//! Follows the listing on a thread of its own: it makes the folders, replies to the sender, and
//! leaves a task for each entry.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};

use cap_std::fs::{Metadata, MetadataExt};

use super::attributes::{Wanted, working_mode};
use super::describe::{Basis, Describer, Target};
use super::finished::{Body, Finished};
use super::hard_links::FirstName;
use super::listing::Item;
use super::own_files;
use super::place::SinkPlace;
use super::plan::{Plan, Planner, Step};
use super::replies::Replies;
use super::spelling::{self, Spelling};
use crate::files::{Stamp, Stopped};
use crate::sys::allowed_by_umask;
use crate::wire::records::{Attributes, Coverage, Entry, Reply};
use crate::wire::sync::Comparison;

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
    /// A link of either kind, and the size of a hard link's file.
    Link(Box<Finished>, u64),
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
    /// The names to delete from the folder, each with its path from the top.
    pub strays: io::Result<Vec<(OsString, PathBuf)>>,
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
        replies: Replies,
        on_contention: Box<dyn Fn() + Send>,
    ) -> Self {
        Self {
            planner: Planner::new(root.shared.clone(), replies),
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
    pub fn run(mut self, listing: &Receiver<Item>, tasks: &Sender<Task>) -> Result<(), Stopped> {
        loop {
            let item = self.planner.replies.next_of(listing)?;
            let (task, basis) = self.visit(&item);
            let verdict = match (&task, &item.entry) {
                (Task::Keep(_) | Task::Touch { .. } | Task::Link(..), _) => Some(Reply::Has),
                (Task::Nothing | Task::Refused { .. }, Entry::File { .. } | Entry::Link { .. }) => {
                    Some(Reply::Declines)
                }
                (Task::File(target), _) => target.doubt.clone().map(|it| Reply::Unsure(it.into())),
                _ => None,
            };
            tasks.send(task).map_err(|_| Stopped)?;
            let replies = &mut self.planner.replies;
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
                    Entry::File { .. } => self.file(item, &place, is_new, plan, &mut basis),
                    Entry::Link { target, attributes, .. } => {
                        link(&place, name, target, *attributes, plan)
                    }
                    Entry::Enter { attributes, .. } | Entry::Top(attributes) => {
                        entered = Some(enter(&place, name, *attributes, plan)?);
                        Ok(Task::Nothing)
                    }
                    _ => Ok(Task::Nothing),
                });
                task.unwrap_or_else(|error| Task::Refused { shown: place.show(name), error })
            }
        };
        let adds_folder = entered.as_ref().is_some_and(|it| it.is_new);
        if let Some(Some(level)) = self.stack.last_mut() {
            level.is_same &= !adds_folder && !matches!(task, Task::File(_) | Task::Link(..));
        }
        if item.entry.is_folder() {
            self.planner.descend(&item.entry);
            self.stack.push(entered);
        }
        (task, basis)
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
                    Step::Keep | Step::Touch if !old.is_dir() => plan.step = Step::Write,
                    _ => {}
                }
            }
            Ok(plan)
        })
    }

    fn file(
        &mut self,
        item: &Item,
        place: &Arc<SinkPlace>,
        is_new: bool,
        plan: Plan,
        basis: &mut Basis,
    ) -> io::Result<Task> {
        let Entry::File { name, size, crowded } = &item.entry else { return Ok(Task::Nothing) };
        let (place, name) = (place.clone(), OsStr::from_bytes(name).to_owned());
        let first_name = self.planner.link_group(item).map(|group| {
            let new = || FirstName::new(place.clone(), name.clone());
            self.first_names.entry(group).or_insert_with(new).clone()
        });
        let sent = item.details.as_ref().map(|details| details.attributes);
        match (plan.step, plan.old.zip(sent), first_name) {
            (Step::Link, _, Some(first)) => {
                let link = Finished {
                    displaces: plan.displaces,
                    ..Finished::new(place, name, Body::HardLink(first))
                };
                Ok(Task::Link(link.into(), *size))
            }
            (step @ (Step::Keep | Step::Touch), Some((old, sent)), first) => {
                let stamp = Stamp::of(&old);
                first.inspect(|first| _ = first.identity.set(stamp.identity));
                if step == Step::Keep {
                    return Ok(Task::Keep(*size));
                }
                let wanted =
                    Wanted::for_existing(&place.shared, sent, &old).with(plan.extras).into();
                Ok(Task::Touch { place, name, stamp, wanted })
            }
            (_, _, first_name) => {
                let target = Target::new(place, name, *crowded, plan.extras);
                let mut target =
                    Target { displaces: plan.displaces, doubt: plan.doubt, first_name, ..target };
                target.is_sent_again = item.details.as_ref().is_some_and(|it| it.is_sent_again);
                if !is_new {
                    *basis = self.describer.look(&mut target, *size, sent)?;
                }
                Ok(Task::File(target.into()))
            }
        }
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

fn link(
    place: &Arc<SinkPlace>,
    name: &OsStr,
    target: &[u8],
    sent: Attributes,
    plan: Plan,
) -> io::Result<Task> {
    if plan.step == Step::Keep {
        return Ok(Task::Nothing);
    }
    let wanted = Box::new(Wanted::new(place, false, sent, Some(0)).with(plan.extras));
    if plan.step == Step::Touch {
        let path = place.path.join(name);
        return place
            .attempt(|folder| wanted.apply_to_link(folder, name, &path, &place.shared))
            .map(|()| Task::Nothing);
    }
    let body = Body::Link { target: OsStr::from_bytes(target).to_owned(), wanted };
    let link = Finished {
        displaces: plan.displaces,
        ..Finished::new(place.clone(), name.to_owned(), body)
    };
    Ok(Task::Link(link.into(), 0))
}

/// Enters or makes the folder `name`. An empty name is the root itself. A folder on the way to the receiver's
/// own files, or to another sender's, takes new entries, but no new rights.
fn enter(parent: &Arc<SinkPlace>, name: &OsStr, sent: Attributes, plan: Plan) -> io::Result<Level> {
    let (order, is_own) = (&parent.shared.order, parent.is_own_file(name));
    if is_own && !parent.attempt(|folder| Ok(folder.has(name)))? {
        return Err(own_files::refusal());
    }
    if let Some(path) = &plan.displaces {
        parent.attempt(|folder| parent.displace(folder, name, path))?;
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
    let wanted = Wanted::new(parent, true, sent, old_mode).with(plan.extras);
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
    let was_open = old_mode.is_some_and(|mode| mode & 0o700 == 0o700);
    let trusts_disk = order.options.comparison != Comparison::Parts;
    let is_same = plan.step == Step::Keep && was_open && trusts_disk;
    Ok(Level {
        place,
        is_new: old_mode.is_none(),
        is_same,
        wanted: Some(wanted),
        old: old.filter(Metadata::is_dir).map(Box::new),
    })
}
