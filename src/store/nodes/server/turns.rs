//! Short work on one name, under its bucket's lock.
//!
//! While there is little work, each piece has a thread and makes its own syncs. When much comes at
//! once, one thread does it in batches that share their syncs.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, oneshot};
use tokio::task::spawn_blocking;

use super::Node;
use super::disk::{Bucket, Disk};
use crate::store::error::DiskError;
use crate::store::record::ObjectId;
use crate::sync::Lock;
use crate::sys::{Syncs, Writing};

/// Batches are used for `CROWD_MEMORY` after this many writes were under way at once.
const CROWD: usize = 12;
const CROWD_MEMORY: Duration = Duration::from_secs(1);
/// The most turns in a batch. It is bounded since each turn holds a file open.
const MAX_BATCH: usize = 128;

pub(super) struct Turn<'a> {
    pub disk: &'a Disk,
    pub bucket: MutexGuard<'a, Bucket>,
    pub syncs: &'a Syncs<'a>,
}

type Work = Box<dyn for<'a> FnOnce(Turn<'a>) -> Writing<'a> + Send>;

#[derive(Default)]
pub(super) struct Turns {
    /// The work that waits for a batch, each piece with its bucket.
    waiting: Mutex<Vec<(u8, Work)>>,
    has_come: Notify,
    /// Counts the writes under way: each holds a clone until it is done.
    writes: Arc<()>,
    crowded_at: Mutex<Option<Instant>>,
}

impl Turns {
    fn is_crowded(&self) -> bool {
        let mut crowded_at = self.crowded_at.locked();
        if Arc::strong_count(&self.writes) > CROWD {
            *crowded_at = Some(Instant::now());
        }
        crowded_at.is_some_and(|at| at.elapsed() < CROWD_MEMORY)
    }

    /// The oldest turn of each bucket.
    fn next_batch(&self) -> BTreeMap<u8, Work> {
        let (mut batch, mut waiting) = (BTreeMap::new(), self.waiting.locked());
        for (bucket, work) in std::mem::take(&mut *waiting) {
            if batch.len() == MAX_BATCH || batch.contains_key(&bucket) {
                waiting.push((bucket, work));
            } else {
                batch.insert(bucket, work);
            }
        }
        batch
    }
}

impl Node {
    pub(super) async fn write_in_turn<T: Send + 'static>(
        &self,
        id: ObjectId,
        work: impl AsyncFnOnce(Turn<'_>) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<T, DiskError> {
        let _counted = self.turns.writes.clone();
        self.in_turn(id, work).await
    }

    /// Reads are batched only among writes, for whose locks they would wait anyway.
    pub(super) async fn in_turn<T: Send + 'static>(
        &self,
        id: ObjectId,
        work: impl AsyncFnOnce(Turn<'_>) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<T, DiskError> {
        let (done, outcome) = oneshot::channel();
        let work: Work = Box::new(|turn| Box::pin(async { drop(done.send(work(turn).await)) }));
        if self.disk.whole.is_some() && self.turns.is_crowded() {
            self.turns.waiting.locked().push((id[0], work));
            self.turns.has_come.notify_one();
        } else {
            self.spawn_alone(id[0], work);
        }
        let broken = || self.disk.failure(io::Error::other("its work was broken off"));
        outcome.await.map_err(|_| broken())?
    }

    /// Runs the waiting work in batches, and never returns.
    pub(super) async fn run_batches(self: Arc<Self>) {
        loop {
            self.turns.has_come.notified().await;
            while !self.turns.waiting.locked().is_empty() {
                let node = self.clone();
                let _ = spawn_blocking(move || node.run_batch()).await;
            }
        }
    }

    fn run_batch(&self) {
        let (batch, disk) = (self.turns.next_batch(), &*self.disk);
        let Some(whole) = disk.whole.as_ref().filter(|it| it.is_worth_syncing(batch.len())) else {
            return batch.into_iter().for_each(|(bucket, work)| self.spawn_alone(bucket, work));
        };
        let syncs = &Syncs::shared(whole);
        let mut writes = Vec::new();
        for (first_byte, work) in batch {
            // A prune or a listing may hold a bucket for seconds.
            match disk.try_lock(first_byte) {
                Some(bucket) => writes.push(work(Turn { disk, bucket, syncs })),
                None => self.spawn_alone(first_byte, work),
            }
        }
        syncs.run(writes);
    }

    fn spawn_alone(&self, bucket: u8, work: Work) {
        let disk = self.disk.clone();
        spawn_blocking(move || disk.alone(bucket, async |turn| work(turn).await));
    }
}

impl Disk {
    /// Takes a turn on this thread.
    pub(super) fn alone<T>(&self, bucket: u8, work: impl AsyncFnOnce(Turn<'_>) -> T) -> T {
        Syncs::alone(async |syncs| {
            work(Turn { disk: self, bucket: self.lock(bucket), syncs }).await
        })
    }
}
