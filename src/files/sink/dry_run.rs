//! Takes a listing, tells what a real transfer would do, and changes nothing.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, mpsc};

use cap_std::fs::MetadataExt;
use rustix::fs::{Access, AtFlags, accessat};
use rustix::io::Errno;
use rustix::process::geteuid;

use super::listing::{Item, Listing};
use super::place::{Shared, open_below};
use super::plan::{Planner, Step};
use super::replies::Replies;
use super::root::Root;
use super::{OUT_OF_ORDER, Sink, SinkError};
use crate::files::Stopped;
use crate::files::folder::{Folder, show};
use crate::wire::receipt::Receipt;
use crate::wire::records::{Entry, Record, Reply};

pub(super) struct DryRun {
    listing: Listing,
    items: mpsc::Sender<Item>,
    outcomes: mpsc::Receiver<Outcome>,
    receipt: Receipt,
    deletes: bool,
}

enum Outcome {
    File { size: u64, is_here: bool },
    Failure(String),
    Remark(String),
    Nothing,
}

/// It runs on a thread of its own, since its replies may have to wait for the sender.
struct Foresight {
    planner: Planner,
    root: Option<Arc<Folder>>,
    stack: Vec<Level>,
}

#[derive(Clone)]
enum Level {
    Existing(Arc<Folder>),
    New,
    /// Nothing in it would be written.
    Lost,
}

impl DryRun {
    pub fn new(root: Root, shared: Shared, replies: Replies) -> Result<Self, SinkError> {
        let ((items, listed), (foreseen, outcomes)) = (mpsc::channel(), mpsc::channel());
        let (shared, folder) = (Arc::new(shared), root.find()?.map(Arc::new));
        let planning = shared.clone();
        let run = move || -> Result<(), Stopped> {
            let planner = Planner::new(planning, replies);
            let mut foresight = Foresight { planner, root: folder, stack: Vec::new() };
            loop {
                let item = foresight.planner.replies.next_of(&listed)?;
                foreseen.send(foresight.visit(&item)).map_err(|_| Stopped)?;
                foresight.planner.replies.push(Reply::Declines)?;
                foresight.planner.replies.done()?;
            }
        };
        let spawned = std::thread::Builder::new().name("survey".to_owned()).spawn(run);
        spawned.map_err(|error| root.cannot_write(error))?;
        let receipt = Receipt { is_dry_run: shared.order.options.dry_run, ..Receipt::default() };
        Ok(Self {
            deletes: shared.order.options.delete,
            listing: Listing::new(shared, root),
            items,
            outcomes,
            receipt,
        })
    }

    fn settle(&mut self) -> Result<(), SinkError> {
        self.listing.settle()?;
        match self.outcomes.recv().map_err(|_| SinkError::Stopped)? {
            Outcome::File { size, is_here } => self.receipt.count_file(size, is_here),
            Outcome::Failure(why) => {
                tracing::warn!("{why}");
                self.receipt.fail_entry(&why);
            }
            Outcome::Remark(text) => tracing::warn!("{text}"),
            Outcome::Nothing => {}
        }
        Ok(())
    }
}

impl Foresight {
    fn visit(&mut self, item: &Item) -> Outcome {
        let top = || self.root.clone().map_or(Level::New, Level::Existing);
        let level = self.stack.last().cloned().unwrap_or_else(top);
        let here = if let Level::Existing(folder) = &level { Some(&**folder) } else { None };
        let name = item.entry.name().map_or(".".as_ref(), OsStr::from_bytes);
        let shown = |name| show(here.map_or("".as_ref(), |folder| &folder.path), name);
        self.planner.note(&item.entry);
        let plan = match &item.entry {
            Entry::Skipped(why) | Entry::Withheld { why, is_failure: true, .. } => {
                return Outcome::Failure(why.clone());
            }
            Entry::Withheld { why, .. } => return Outcome::Remark(format!("the sender {why}")),
            Entry::Leave | Entry::LeaveWhole => {
                let whole = here.filter(|_| item.entry == Entry::LeaveWhole);
                let failure = whole.and_then(|folder| self.planner.strays(folder).err());
                self.planner.ascend();
                self.stack.pop();
                let fail = |error| {
                    Outcome::Failure(format!("cannot delete in {}: {error}", shown("".as_ref())))
                };
                return failure.map_or(Outcome::Nothing, fail);
            }
            _ if matches!(level, Level::Lost) => Ok(Step::Decline),
            _ => self.planner.plan(item, here).and_then(|plan| match (plan.step, here) {
                (step @ (Step::Write | Step::Link), Some(folder)) => {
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
            (Err(error), _) => Outcome::Failure(format!("cannot write {}: {error}", shown(name))),
            (Ok(step), Entry::File { size, .. }) if step != Step::Decline => {
                Outcome::File { size: *size, is_here: step != Step::Write }
            }
            _ => Outcome::Nothing,
        }
    }
}

/// A real run opens up a folder that is its user's own.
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
            Record::Next => return self.settle(),
            Record::End if self.listing.may_end() => {
                if self.deletes && self.receipt.failed_entries > 0 {
                    let text = "a real run deletes nothing while files or folders fail to arrive";
                    tracing::warn!("{text}");
                    self.receipt.notice(text);
                }
                return Ok(());
            }
            _ => return Err(OUT_OF_ORDER.into()),
        };
        self.items.send(item).map_err(|_| SinkError::Stopped)
    }

    fn data(&mut self, _: &[u8], _: &[Range<usize>]) -> Result<(), SinkError> {
        Err(OUT_OF_ORDER.into())
    }

    fn finish(self: Box<Self>) -> Receipt {
        self.receipt
    }
}
