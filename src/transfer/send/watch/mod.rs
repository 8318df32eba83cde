//! `send --watch`: delivers what appears or changes under a folder, once its writer has finished.
//!
//! Scans decide what to send, and notifications only say when to scan. So nothing is missed when
//! notifications are lost. At the start everything is offered, and the receiver says what it lacks.

mod echoes;
mod writers;

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cap_std::fs::Metadata;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::echoes::{Echoes, Visit};
use self::writers::Writers;
use super::Sender;
use crate::files::Stamp;
use crate::files::source::{
    Cursor, FileOptions, Found, Kept, Ledger, NotClosed, Origin, Roots, Selection, Sent,
    SourcePlace, Walker, restore_set_aside,
};
use crate::service::Backlog;
use crate::sync::Lock;
use crate::text::escape_path;
use crate::transfer::{Report, Source};
use crate::wire::records::Entry;

/// The longest time between scans, for file systems that give no notifications.
const RESCAN: Duration = Duration::from_secs(10);
const MIN_PAUSE: Duration = Duration::from_millis(100);
const MAX_RETRY: Duration = Duration::from_secs(300);
const MAX_BATCH: usize = 10_000;

#[derive(Clone)]
pub(crate) struct WatchOptions {
    pub folder: PathBuf,
    pub excludes: Arc<dyn Selection>,
    /// How long a file must stay the same before it is sent.
    pub settle: Duration,
}

pub(crate) struct Watcher {
    options: WatchOptions,
    writers: Writers,
    echoes: Echoes,
    entries: HashMap<PathBuf, Seen>,
    /// A warning for each thing that the last scan could not read, and the one time that it was logged.
    unreadable: HashMap<String, Instant>,
}

struct Seen {
    state: State,
    /// When the entry began to wait, however often it has changed since.
    since: Instant,
    /// When to send the entry. `None` once it is delivered.
    due: Option<Instant>,
    /// After a failure the entry goes in smaller and smaller batches, until the entry at fault is alone.
    batch_limit: usize,
    failures: u32,
    kept: Option<Stuck>,
    /// The file has been delivered and not removed, whether or not it has changed since.
    was_kept: bool,
}

/// A file that is delivered, and that should have been removed. It stays in the backlog.
enum Stuck {
    /// The disk refused the removal, which may be mended with no change to the file.
    Refused(Box<Sent>),
    Unproved,
}

impl Seen {
    fn is_waiting(&self) -> bool {
        self.due.is_some() || self.kept.is_some()
    }
}

/// A folder's own stamp changes with everything in it, so a folder has no state and is sent once.
type State = Option<Stamp>;

fn state(metadata: &Metadata) -> State {
    (!metadata.is_dir()).then(|| Stamp::of(metadata))
}

impl Watcher {
    pub fn new(mut options: WatchOptions) -> io::Result<Self> {
        options.folder = std::path::absolute(&options.folder)?;
        options.folder.read_dir()?;
        let writers = Writers::watch(&options.folder);
        let (echoes, entries, unreadable) = Default::default();
        Ok(Self { writers, echoes, options, entries, unreadable })
    }

    pub async fn run(
        &mut self,
        sender: &Sender,
        stop: &CancellationToken,
        mut on_report: impl FnMut(Report),
    ) {
        let files = sender.description.files;
        if files.remove {
            tokio::task::block_in_place(|| {
                restore_set_aside(self.roots(), self.options.excludes.clone())
            });
        }
        while !stop.is_cancelled() {
            let started = Instant::now();
            let mut ready = tokio::task::block_in_place(|| {
                self.retry_removals(files);
                self.scan()
            });
            sender.client.monitor.set_backlog(self.backlog());
            // A large tree is not scanned for more than a fifth of the time.
            let pause = MIN_PAUSE.max(started.elapsed() * 4);
            while let Some(batch) = self.take_batch(&mut ready).filter(|_| !stop.is_cancelled()) {
                let source = Source::Tree { roots: self.roots(), selection: batch.clone() };
                let (report, ledger) = sender.send_noting(source, Arc::default(), stop).await;
                tokio::task::block_in_place(|| self.record(&batch, &report, ledger, files));
                sender.client.monitor.set_backlog(self.backlog());
                let failed = report.receipt.failure.is_some();
                on_report(report);
                if failed {
                    break;
                }
            }
            let next_due = self.entries.values().filter_map(|seen| seen.due).min();
            // What could not be read just now may have been a passing fault.
            let retry = self.unreadable.values().filter(|since| **since >= started).min().copied();
            let idle = retry
                .or(next_due)
                .map_or(RESCAN, |due| due.saturating_duration_since(Instant::now()).min(RESCAN));
            stop.run_until_cancelled(async {
                tokio::join!(sleep(pause), timeout(idle, self.writers.changed()))
            })
            .await;
        }
    }

    fn roots(&self) -> Roots {
        Roots::Within(self.options.folder.clone())
    }

    fn backlog(&self) -> Backlog {
        let waiting = || self.entries.values().filter(|seen| seen.is_waiting());
        let sizes = waiting().filter_map(|seen| seen.state).map(|stamp| stamp.size);
        Backlog {
            entries: (waiting().count() + self.unreadable.len()) as u64,
            bytes: sizes.fold(0, u64::saturating_add),
            oldest: waiting().map(|seen| seen.since).chain(self.unreadable.values().copied()).min(),
        }
    }

    /// Looks at the whole tree, and returns what is ready to send.
    fn scan(&mut self) -> Vec<PathBuf> {
        let (now, mut known) = (Instant::now(), std::mem::take(&mut self.entries));
        let (mut ready, mut unreadable) = (Vec::new(), HashSet::new());
        unreadable.extend(self.echoes.warnings(&self.options.folder));
        self.writers.follow(&self.options.folder);
        self.writers.forget_the_quiet();
        let (mut cursor, guessed) = (Cursor::new(), LazyCell::new(|| self.writers.open_files()));
        let mut is_being_written = |file: &SourcePlace| match file.check_closed(&mut cursor) {
            Ok(()) => false,
            Err(NotClosed::Open) => true,
            Err(_) => guessed.contains(&file.relative),
        };
        let walker = Walker::new(self.roots(), self.echoes.left_out_of(&self.options.excludes))
            .map_err(|error| {
                unreadable
                    .insert(format!("cannot read {}: {error}", escape_path(&self.options.folder)))
            });
        for Found { entry, origin, .. } in walker.into_iter().flatten() {
            let (place, state) = match (&origin, entry) {
                (
                    Origin::File(place, stamp)
                    | Origin::Link(place, stamp)
                    | Origin::Special(place, stamp),
                    _,
                ) => (place, Some(*stamp)),
                (Origin::Folder(place), _) => (place, None),
                (Origin::Nothing, Entry::Skipped(why)) => {
                    unreadable.insert(why);
                    continue;
                }
                _ => continue,
            };
            let old = known.remove(&place.relative);
            let waiting_since = old.as_ref().filter(|old| old.is_waiting()).map(|old| old.since);
            let since = waiting_since.unwrap_or_else(Instant::now);
            let later = Some(Instant::now() + self.options.settle);
            let identity = |state: State| state.map(|stamp| stamp.identity);
            let was_kept = old
                .as_ref()
                .is_some_and(|old| old.was_kept && identity(old.state) == identity(state));
            let new = Seen {
                state,
                since,
                due: later,
                batch_limit: MAX_BATCH,
                failures: 0,
                kept: None,
                was_kept,
            };
            let mut seen = old.filter(|seen| seen.state == state).unwrap_or(new);
            if seen.due.is_some_and(|due| due <= now) {
                match matches!(origin, Origin::File(..)) && is_being_written(place) {
                    true => seen.due = later,
                    false => ready.push(place.relative.clone()),
                }
            }
            self.entries.insert(place.relative.clone(), seen);
        }
        self.unreadable.retain(|why, _| unreadable.remove(why));
        for why in unreadable {
            tracing::warn!("{why}");
            self.unreadable.insert(why, now);
        }
        ready.sort_by_key(|path| self.entries[path].batch_limit);
        ready
    }

    /// Takes entries that may go together, those that have failed least first.
    fn take_batch(&self, ready: &mut Vec<PathBuf>) -> Option<Arc<Batch>> {
        let limit = self.entries[ready.last()?].batch_limit;
        let alike = ready
            .iter()
            .rev()
            .take(limit)
            .take_while(|path| self.entries[*path].batch_limit == limit)
            .count();
        let states: HashMap<_, _> = ready
            .drain(ready.len() - alike..)
            .map(|path| (path.clone(), self.entries[&path].state))
            .collect();
        let folders =
            states.keys().flat_map(|path| path.ancestors().skip(1)).map(Path::to_owned).collect();
        let kept = states.keys().filter(|path| self.entries[*path].was_kept).cloned().collect();
        Some(Arc::new(Batch { states, folders, kept, visits: Mutex::default() }))
    }

    fn record(&mut self, batch: &Batch, report: &Report, ledger: Ledger, files: FileOptions) {
        let mut missed: HashSet<&PathBuf> = batch.states.keys().collect();
        let mut cursor = Cursor::new();
        // What came under a lowered quorum is sent again before its source goes.
        let delivered =
            ledger.delivered(&report.receipt).filter(|_| report.is_trusted() || !files.remove);
        for mut sent in delivered.unwrap_or_default() {
            missed.remove(&sent.place.relative);
            let removal =
                if files.remove { sent.remove(&mut cursor, files.sync.omitted) } else { Ok(()) };
            self.record_delivery(sent, removal);
        }
        let visits = batch.visits.locked();
        self.echoes.look(&self.options.folder, &visits);
        for path in missed {
            let Some(seen) = self.entries.get_mut(path) else { continue };
            if report.receipt.is_whole() && seen.state.is_none() && visits.contains_key(path) {
                seen.due = None;
                continue;
            }
            // While the receiver is away, entries are tried often. An entry at fault is tried less and less.
            let mut retry = self.options.settle.max(Duration::from_secs(1));
            if report.receipt.failure.is_none() || report.tally.blocks > 0 {
                seen.batch_limit = batch.states.len().div_ceil(4);
                seen.failures += u32::from(batch.states.len() == 1);
                retry = (retry * (1 << seen.failures.saturating_sub(1).min(10))).min(MAX_RETRY);
            }
            seen.due = Some(Instant::now() + retry);
        }
    }

    fn retry_removals(&mut self, files: FileOptions) {
        let mut cursor = Cursor::new();
        for seen in self.entries.values_mut() {
            let Some(Stuck::Refused(sent)) = &mut seen.kept else { continue };
            if sent.remove(&mut cursor, files.sync.omitted).is_ok() {
                (seen.kept, seen.was_kept) = (None, false);
            }
        }
    }

    fn record_delivery(&mut self, sent: Sent, removal: Result<(), Kept>) {
        let Some(seen) = self.entries.get_mut(&sent.place.relative) else { return };
        (seen.due, seen.kept, seen.was_kept) = (None, None, removal.is_err());
        match removal {
            Ok(()) => {}
            // The file is sent again once its writer has finished.
            Err(Kept::Changed | Kept::NotClosed(NotClosed::Open)) => {
                seen.due = Some(Instant::now() + self.options.settle);
            }
            Err(why) => {
                tracing::warn!("kept {}: {why}", sent.place.show());
                match why {
                    // The file has gone nowhere, and sending it again at once would only replace it again.
                    Kept::Replaced(stamp) => {
                        (seen.state, seen.due) = (Some(stamp), Some(Instant::now() + MAX_RETRY));
                    }
                    Kept::Io(_) => seen.kept = Some(Stuck::Refused(sent.into())),
                    _ => seen.kept = Some(Stuck::Unproved),
                }
            }
        }
    }
}

/// Selects some entries, for as long as they stay as they were scanned, and the folders above them.
struct Batch {
    states: HashMap<PathBuf, State>,
    folders: HashSet<PathBuf>,
    kept: HashSet<PathBuf>,
    /// The folders that the transfer has come to.
    visits: Mutex<HashMap<PathBuf, Visit>>,
}

impl Selection for Batch {
    fn wants(&self, path: &Path, metadata: &Metadata) -> bool {
        let is_wanted = self.states.get(path) == Some(&state(metadata))
            || metadata.is_dir() && self.folders.contains(path);
        if is_wanted && metadata.is_dir() {
            self.visits.locked().insert(path.to_owned(), Visit::now(metadata));
        }
        is_wanted
    }

    fn was_kept(&self, path: &Path) -> bool {
        self.kept.contains(path)
    }
}
