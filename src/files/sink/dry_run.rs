//! Takes a listing, tells what a real transfer would do, and changes nothing.

use std::io;
use std::ops::Range;
use std::sync::{Arc, mpsc};

use cap_std::fs::MetadataExt;
use rustix::fs::{Access, AtFlags, accessat};
use rustix::io::Errno;
use rustix::process::geteuid;

use super::listing::{Item, Listing};
use super::opening::open_below;
use super::place::Shared;
use super::plan::{Planner, Step};
use super::replies::Replies;
use super::root::Root;
use super::snapshots::Snapshots;
use super::strays::NOT_ALL_ARRIVED;
use super::{OUT_OF_ORDER, Sink, SinkError};
use crate::files::Stopped;
use crate::files::chunks::hash_whole;
use crate::files::folder::{Folder, show};
use crate::wire::receipt::Receipt;
use crate::wire::records::{Entry, Record, Reply};
use crate::wire::sync::Doubt;

pub(super) struct DryRun {
    listing: Listing,
    items: mpsc::Sender<Item>,
    /// The outcome of each entry, with the number of entries that are to be deleted, so far.
    outcomes: mpsc::Receiver<(Outcome, u64)>,
    receipt: Receipt,
    shared: Arc<Shared>,
    /// Whether some file or folder of the source would not arrive.
    has_gaps: bool,
}

enum Outcome {
    File {
        size: u64,
        is_here: bool,
    },
    /// The sender will say whether the copy here is the same as its file.
    Unsure {
        size: u64,
        doubt: Box<Doubt>,
    },
    Failure {
        why: String,
        leaves_gap: bool,
    },
    /// The sender has left an entry out.
    Skipped {
        why: String,
        is_failure: bool,
        leaves_gap: bool,
    },
    Nothing,
}

/// Works out what each entry would need. It runs on a thread of its own, since its replies may have to wait
/// for the sender.
struct Foresight {
    planner: Planner,
    hides_contents: bool,
    root: Option<Arc<Folder>>,
    stack: Vec<Level>,
}

#[derive(Clone)]
enum Level {
    Existing(Arc<Folder>),
    New,
    /// A folder in which nothing would be written.
    Lost,
}

impl DryRun {
    pub fn new(root: Root, shared: Shared, replies: Replies) -> Result<Self, SinkError> {
        let ((items, listed), (foreseen, outcomes)) = (mpsc::channel(), mpsc::channel());
        let (shared, folder) = (Arc::new(shared), root.find()?.map(Arc::new));
        let (planning, snapshots) = (shared.clone(), Snapshots::open(&shared, &root));
        let run = move || -> Result<(), Stopped> {
            let hides_contents = planning.order.storing.hides_contents;
            let planner = Planner::new(planning, snapshots, replies);
            let mut foresight =
                Foresight { planner, hides_contents, root: folder, stack: Vec::new() };
            loop {
                let item = foresight.planner.teller.replies.next_of(&listed)?;
                let outcome = foresight.visit(&item);
                let reply = match &outcome {
                    Outcome::Unsure { doubt, .. } => Reply::Unsure(doubt.clone()),
                    _ => Reply::Declines,
                };
                foreseen
                    .send((outcome, foresight.planner.deletions.doomed))
                    .map_err(|_| Stopped)?;
                foresight.planner.teller.replies.push(reply)?;
                foresight.planner.teller.replies.done()?;
            }
        };
        let spawned = std::thread::Builder::new().name("survey".to_owned()).spawn(run);
        spawned.map_err(|error| root.cannot_write(error))?;
        let receipt = Receipt { is_dry_run: shared.order.options.dry_run, ..Receipt::default() };
        Ok(Self {
            listing: Listing::new(shared.clone(), root),
            shared,
            has_gaps: false,
            items,
            outcomes,
            receipt,
        })
    }

    /// `is_same` is the sender's word on a file that is in doubt.
    fn settle(&mut self, is_same: bool) -> Result<(), SinkError> {
        self.listing.settle()?;
        let outcome;
        (outcome, self.receipt.deleted_entries) =
            self.outcomes.recv().map_err(|_| SinkError::Stopped)?;
        match outcome {
            Outcome::Unsure { size, doubt } => {
                self.shared.order.resolve(*doubt, is_same);
                self.receipt.count_file(size, is_same);
            }
            Outcome::File { size, is_here } => self.receipt.count_file(size, is_here),
            Outcome::Failure { why, leaves_gap } => {
                self.has_gaps |= leaves_gap;
                tracing::warn!("{why}");
                self.receipt.fail_entry(&why);
            }
            Outcome::Skipped { why, is_failure, leaves_gap } => {
                self.has_gaps |= leaves_gap;
                self.shared.order.repeat(&why);
                if is_failure {
                    self.receipt.fail_entry(&why);
                }
            }
            Outcome::Nothing => {}
        }
        Ok(())
    }

    fn end(&mut self) {
        let options = self.shared.order.options;
        self.has_gaps &= !self.shared.order.storing.deletes_despite_gaps;
        if self.has_gaps {
            self.receipt.deleted_entries = 0;
        }
        if self.has_gaps && options.delete {
            // A transfer with no source at all comes here too.
            let text = match options.dry_run {
                true => "a real run deletes nothing while files or folders fail to arrive",
                false => NOT_ALL_ARRIVED,
            };
            tracing::warn!("{text}");
            self.receipt.notice(text);
        }
    }
}

impl Foresight {
    fn visit(&mut self, item: &Item) -> Outcome {
        let top = || self.root.clone().map_or(Level::New, Level::Existing);
        let level = self.stack.last().cloned().unwrap_or_else(top);
        let here = if let Level::Existing(folder) = &level { Some(&**folder) } else { None };
        let name = item.name();
        let shown = |name| show(here.map_or("".as_ref(), |folder| &folder.path), name);
        self.planner.note(&item.entry);
        let mut doubt = None;
        let plan = match &item.entry {
            Entry::Skipped(why) | Entry::Withheld { why, is_failure: true, .. } => {
                let leaves_gap = item.entry.name().is_none();
                return Outcome::Skipped { why: why.clone(), is_failure: true, leaves_gap };
            }
            Entry::Withheld { why, .. } if why.is_empty() => return Outcome::Nothing,
            Entry::Withheld { why, .. } => {
                return Outcome::Skipped { why: why.clone(), is_failure: false, leaves_gap: false };
            }
            Entry::Leave(coverage) => {
                let failure = here.and_then(|folder| self.planner.strays(folder, coverage).err());
                self.planner.ascend();
                self.stack.pop();
                let fail = |error| {
                    let why = format!("cannot delete in {}: {error}", shown("".as_ref()));
                    Outcome::Failure { why, leaves_gap: false }
                };
                return failure.map_or(Outcome::Nothing, fail);
            }
            _ if matches!(level, Level::Lost) => Ok(Step::Decline),
            _ => self.planner.plan(item, here).and_then(|plan| match (plan.step, here) {
                (step, _) if plan.doubt.is_some() => {
                    let earlier = plan.earlier.as_ref().filter(|_| plan.likeness.is_none());
                    let folder =
                        earlier.map(|it| &**it.folder).or(here).filter(|_| !self.hides_contents);
                    // A copy that cannot be read gets a hash of all zeros, which no file has.
                    let hash = folder
                        .and_then(|it| hash_whole(&it.read(name).ok()?.0).ok())
                        .unwrap_or_default();
                    doubt = plan.doubt.map(|doubt| Doubt { hash: Some(hash), ..doubt });
                    Ok(step)
                }
                (step @ (Step::Write | Step::Link | Step::Borrow), Some(folder)) => {
                    check_writable(folder).map(|()| step)
                }
                (step, _) => Ok(step),
            }),
        };
        if item.entry.is_folder() {
            self.planner.descend(&item.entry);
            let open = |folder| open_below(folder, name).ok().map(|it| Level::Existing(it.into()));
            self.stack.push(match plan {
                Ok(Step::Keep | Step::Touch) if item.entry.name().is_none() => level.clone(),
                Ok(Step::Keep | Step::Touch) => here.and_then(open).unwrap_or(Level::Lost),
                Ok(Step::Write) => Level::New,
                _ => Level::Lost,
            });
        }
        match (plan, &item.entry) {
            (Err(error), _) => Outcome::Failure {
                why: format!("cannot write {}: {error}", shown(name)),
                leaves_gap: true,
            },
            (Ok(step), &Entry::File { size, .. }) if step != Step::Decline => match doubt {
                Some(doubt) => Outcome::Unsure { size, doubt: doubt.into() },
                None => Outcome::File { size, is_here: step != Step::Write },
            },
            _ => Outcome::Nothing,
        }
    }
}

/// Fails if `folder` cannot be written. The user's own folder passes, since a real run would change its mode.
fn check_writable(folder: &Folder) -> io::Result<()> {
    match accessat(&folder.dir, ".", Access::WRITE_OK, AtFlags::EACCESS) {
        Err(Errno::ACCESS) if folder.dir.dir_metadata()?.uid() == geteuid().as_raw() => Ok(()),
        Err(error @ (Errno::ACCESS | Errno::ROFS)) => Err(error.into()),
        _ => Ok(()),
    }
}

impl Sink for DryRun {
    fn record(&mut self, record: Record) -> Result<(), SinkError> {
        let item = match record {
            Record::List(entry) => self.listing.admit(entry, None)?,
            Record::Listed(entry, details) => self.listing.admit(entry, Some(details))?,
            Record::Next => return self.settle(true),
            Record::Differs => return self.settle(false),
            Record::Missed(count) => {
                self.receipt.vanished_entries = count;
                return Ok(());
            }
            Record::End if self.listing.may_end() => {
                self.end();
                return Ok(());
            }
            _ => return Err(OUT_OF_ORDER.into()),
        };
        self.items.send(item).map_err(|_| SinkError::Stopped)
    }

    fn data(&mut self, _: &[u8], _: &[Range<usize>]) -> Result<(), SinkError> {
        Err(OUT_OF_ORDER.into())
    }

    fn finish(mut self: Box<Self>) -> Receipt {
        self.listing.account(&mut self.receipt);
        self.receipt
    }
}
