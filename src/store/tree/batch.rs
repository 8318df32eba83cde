//! Moves many objects at once, as far as memory, the link and the places allow.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::store::pace::Pace;
use crate::store::{Moved, StoreError, joined};
use crate::text::escape_path;

/// An object takes one slot, and one more for each MiB, up to half of all the slots.
const SLOTS: u32 = 48;
/// Nodes store objects below this size in batches. So several share a slot, for as long as each is
/// stored well within the time that a node is waited for.
const TINY: u64 = 16 << 10;
const QUICK: Duration = Duration::from_secs(1);
const TINY_IN_A_SLOT: u32 = 4;

/// Hears how far a folder has come.
pub(crate) trait Progress: Clone + Send + Sync + 'static {
    fn expect(&self, bytes: u64);

    fn advance(&self, bytes: u64);
}

/// One entry's way into the store, or out of it.
pub(super) struct Task {
    pub shown: PathBuf,
    pub size: u64,
    /// A folder is not counted among the files.
    pub is_counted: bool,
    /// The work gives `None` if the entry turns out to be stored already.
    pub work: BoxFuture<'static, Result<Option<Moved>, StoreError>>,
}

#[derive(Default)]
pub(crate) struct Totals {
    pub moved: Moved,
    /// The files and links that moved, those that had no need to, and the entries that failed.
    pub objects: u64,
    pub unchanged: u64,
    pub failed: u64,
}

type Ended = (PathBuf, bool, Result<Option<Moved>, StoreError>);

impl Totals {
    pub(super) fn fail(&mut self, path: &Path, why: &dyn Display) {
        tracing::warn!("skipped {}: {why}", escape_path(path));
        self.failed += 1;
    }

    /// One entry's failure does not stop the rest, unless it is the store that has failed.
    pub(super) async fn run(
        &mut self,
        tasks: impl Iterator<Item = Task>,
        are_batched: bool,
    ) -> Result<(), StoreError> {
        let slots = Arc::new(Semaphore::new((SLOTS * TINY_IN_A_SLOT) as usize));
        let (mut running, was_quick, pace) =
            (JoinSet::new(), Arc::new(AtomicBool::new(false)), Pace::new());
        for Task { shown, size, is_counted, work } in tasks {
            let whole = (1 + (size >> 20)).min(u64::from(SLOTS / 2)) as u32;
            let shares_a_slot = are_batched && size < TINY && was_quick.load(Ordering::Relaxed);
            let taken = slots
                .clone()
                .acquire_many_owned(if shares_a_slot { 1 } else { whole * TINY_IN_A_SLOT })
                .await;
            let turn = pace.turn(size).await;
            let (was_quick, began) = (was_quick.clone(), Instant::now());
            running.spawn(async move {
                let outcome = work.await;
                // An entry that did not move tells nothing of the link.
                if let Ok(Some(_)) = outcome {
                    was_quick.store(began.elapsed() < QUICK, Ordering::Relaxed);
                    turn.finish(Duration::ZERO);
                }
                drop(taken);
                (shown, is_counted, outcome)
            });
            while let Some(ended) = running.try_join_next() {
                self.add(joined(ended).await)?;
            }
        }
        while let Some(ended) = running.join_next().await {
            self.add(joined(ended).await)?;
        }
        Ok(())
    }

    fn add(&mut self, (shown, is_counted, outcome): Ended) -> Result<(), StoreError> {
        match outcome {
            Ok(None) => self.unchanged += u64::from(is_counted),
            Ok(Some(moved)) => {
                self.objects += u64::from(is_counted);
                self.moved.bytes += moved.bytes;
                self.moved.wire_bytes += moved.wire_bytes;
                self.moved.blame |= moved.blame;
            }
            Err(error) if error.concerns_one_object() => self.fail(&shown, &error),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
