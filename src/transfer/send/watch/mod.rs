//! `send --watch`: delivers what appears or changes under a folder, once its writer has finished.
//!
//! Scans decide what to send, and notifications only say when to scan. So nothing is missed when
//! they are lost, and at the start everything is offered and the receiver says what it lacks.

mod writers;

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cap_std::fs::Metadata;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::writers::Writers;
use super::{Sender, Source};
use crate::files::Stamp;
use crate::files::source::{Roots, Selection, Walker};
use crate::sync::Lock;
use crate::text::escape_path;
use crate::transfer::Report;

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
    pub remove: bool,
}

pub(crate) struct Watcher {
    options: WatchOptions,
    writers: Writers,
    entries: HashMap<PathBuf, Seen>,
}

struct Seen {
    state: State,
    /// When to send it. `None` once it is delivered.
    due: Option<Instant>,
    /// After a failure it goes in smaller and smaller batches, until the one at fault is alone.
    batch_limit: usize,
    failures: u32,
}

/// A folder's own stamp changes with everything in it, so it has none and is sent once.
type State = Option<Stamp>;

fn state(metadata: &Metadata) -> State {
    (!metadata.is_dir()).then(|| Stamp::of(metadata))
}

impl Watcher {
    pub fn new(mut options: WatchOptions) -> io::Result<Self> {
        options.folder = options.folder.canonicalize()?;
        options.folder.read_dir()?;
        Ok(Self { writers: Writers::watch(&options.folder), options, entries: HashMap::new() })
    }

    pub async fn run(
        &mut self,
        sender: &Sender,
        stop: &CancellationToken,
        mut on_report: impl FnMut(Report),
    ) {
        while !stop.is_cancelled() {
            let started = Instant::now();
            let mut ready = tokio::task::block_in_place(|| self.scan());
            // A large tree is not scanned for more than a fifth of the time.
            let pause = MIN_PAUSE.max(started.elapsed() * 4);
            while let Some(batch) = self.take_batch(&mut ready).filter(|_| !stop.is_cancelled()) {
                let source = Source::Tree {
                    roots: Roots::Within(self.options.folder.clone()),
                    selection: batch.clone(),
                };
                let report = sender.send(source, Arc::default(), stop).await;
                tokio::task::block_in_place(|| self.record(&batch, &report));
                let failed = report.receipt.failure.is_some();
                on_report(report);
                if failed {
                    break;
                }
            }
            let next_due = self.entries.values().filter_map(|seen| seen.due).min();
            let idle = next_due
                .map_or(RESCAN, |due| due.saturating_duration_since(Instant::now()).min(RESCAN));
            stop.run_until_cancelled(async {
                tokio::join!(sleep(pause), timeout(idle, self.writers.changed()))
            })
            .await;
        }
    }

    /// Looks at the whole tree, and returns what is ready to send.
    fn scan(&mut self) -> Vec<PathBuf> {
        let survey =
            Arc::new(Survey { excludes: self.options.excludes.clone(), found: Mutex::default() });
        match Walker::new(Roots::Within(self.options.folder.clone()), survey.clone()) {
            Ok(walker) => walker.for_each(drop),
            Err(error) => {
                tracing::warn!("cannot read {}: {error}", escape_path(&self.options.folder))
            }
        }
        let (now, mut known) = (Instant::now(), std::mem::take(&mut self.entries));
        let later = Some(now + self.options.settle);
        for (path, state) in survey.found.locked().drain(..) {
            let seen = known.remove(&path).filter(|seen| seen.state == state);
            self.entries.insert(
                path,
                seen.unwrap_or(Seen { state, due: later, batch_limit: MAX_BATCH, failures: 0 }),
            );
        }
        let mut due = self
            .entries
            .iter_mut()
            .filter(|(_, seen)| seen.due.is_some_and(|due| due <= now))
            .peekable();
        let open = if due.peek().is_some() { self.writers.open_files() } else { HashSet::new() };
        let mut ready = Vec::new();
        for (path, seen) in due {
            match open.contains(path) {
                true => seen.due = later,
                false => ready.push(path.clone()),
            }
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
        Some(Arc::new(Batch { states, folders, listed: Mutex::default() }))
    }

    fn record(&mut self, batch: &Batch, report: &Report) {
        let listed = batch.listed.locked();
        // A batch can take hours, and a writer may have opened one of its files since the scan.
        let reopened = if self.options.remove { self.writers.open_files() } else { HashSet::new() };
        for path in batch.states.keys() {
            let Some(seen) = self.entries.get_mut(path) else { continue };
            if report.receipt.is_whole() && listed.contains(path) {
                seen.due = reopened.contains(path).then(|| Instant::now() + self.options.settle);
                if self.options.remove && seen.due.is_none() {
                    remove_if_unchanged(&self.options.folder.join(path), seen.state);
                }
                continue;
            }
            // While the receiver is away it is tried often. An entry at fault is tried less and
            // less.
            let mut retry = self.options.settle.max(Duration::from_secs(1));
            if report.receipt.failure.is_none() || report.tally.blocks > 0 {
                seen.batch_limit = batch.states.len().div_ceil(4);
                seen.failures += u32::from(batch.states.len() == 1);
                retry = (retry * (1 << seen.failures.saturating_sub(1).min(10))).min(MAX_RETRY);
            }
            seen.due = Some(Instant::now() + retry);
        }
    }
}

fn remove_if_unchanged(path: &Path, delivered: State) {
    let now = path
        .symlink_metadata()
        .ok()
        .and_then(|metadata| state(&Metadata::from_just_metadata(metadata)));
    if now.is_some()
        && now == delivered
        && let Err(error) = std::fs::remove_file(path)
    {
        tracing::warn!("delivered {}, but cannot remove it: {error}", escape_path(path));
    }
}

/// Notes every file, link and folder, and has the walk go on into the folders.
struct Survey {
    excludes: Arc<dyn Selection>,
    found: Mutex<Vec<(PathBuf, State)>>,
}

impl Selection for Survey {
    fn wants(&self, path: &Path, metadata: &Metadata) -> bool {
        let wanted = self.excludes.wants(path, metadata);
        if wanted {
            self.found.locked().push((path.to_owned(), state(metadata)));
        }
        wanted && metadata.is_dir()
    }
}

/// Selects some entries, for as long as they stay as they were scanned, and the folders above them.
struct Batch {
    states: HashMap<PathBuf, State>,
    folders: HashSet<PathBuf>,
    listed: Mutex<HashSet<PathBuf>>,
}

impl Selection for Batch {
    fn wants(&self, path: &Path, metadata: &Metadata) -> bool {
        if self.states.get(path) == Some(&state(metadata)) {
            self.listed.locked().insert(path.to_owned());
            return true;
        }
        metadata.is_dir() && self.folders.contains(path)
    }
}
