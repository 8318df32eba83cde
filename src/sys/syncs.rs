//! Lets many small writes to one disk wait for it together.
//!
//! Each write is a future that waits for nothing but its syncs. One thread takes all of them as far as
//! their next sync, syncs the whole disk once, and goes on.

use std::cell::Cell;
use std::fs::{File, Metadata};
use std::future::poll_fn;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::pin::{Pin, pin};
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::{Disk, folder_of, sync_name_strictly, whole_disk};
use crate::sync::Lock;

/// A batch that fails, or takes longer than this, is followed by a rest in which each write makes its own
/// syncs. The cause may be another program's writes, for which the next batch would wait too.
const SLOW: Duration = Duration::from_secs(1);
/// The rest is this many times as long as that batch took, or as `SLOW` if that is longer.
const REST_FACTOR: u32 = 10;

pub(crate) type Writing<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

/// A disk that one call can sync.
pub(crate) struct WholeDisk {
    /// Linux tells an open folder of each later failure on its disk, once. So only one thread at a time may
    /// use this handle.
    folder: File,
    device: u64,
    kind: Disk,
    rests_until: Mutex<Instant>,
}

/// What writes wait for. By default each sync is made by itself, at once.
#[derive(Default)]
pub(crate) struct Syncs<'a> {
    disk: Option<&'a WholeDisk>,
    /// How the whole disk's sync went, if one was made for the writes that wait.
    outcome: Cell<Option<Result<(), Errno>>>,
}

impl WholeDisk {
    /// Call it before writing to `folder`. It gives `None` for a disk that cannot be trusted to sync as a whole.
    pub fn of(folder: &Path) -> io::Result<Option<Self>> {
        let folder = File::open(folder)?;
        let (kind, device) = (Disk::of(&folder), folder.metadata()?.dev());
        Ok(kind.syncs_whole().then_some(Self {
            folder,
            device,
            kind,
            rests_until: Instant::now().into(),
        }))
    }

    pub fn is_worth_syncing(&self, writes: usize) -> bool {
        Instant::now() >= *self.rests_until.locked() && whole_disk::is_worth_it(writes, self.kind)
    }
}

impl<'a> Syncs<'a> {
    pub fn shared(disk: &'a WholeDisk) -> Self {
        Self { disk: Some(disk), outcome: None.into() }
    }

    /// Runs one write, which makes its own syncs.
    pub fn alone<T>(write: impl AsyncFnOnce(&Syncs<'_>) -> T) -> T {
        match pin!(write(&Syncs::default())).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => unreachable!("a write waits only for a sync that is shared"),
        }
    }

    /// Runs `writes` to their ends.
    pub fn run(&self, mut writes: Vec<Writing<'_>>) {
        let (mut context, began) = (Context::from_waker(Waker::noop()), Instant::now());
        let mut has_failed = false;
        while !writes.is_empty() {
            writes.retain_mut(|write| write.as_mut().poll(&mut context).is_pending());
            let disk = self.disk.filter(|_| writes.len() > 1);
            self.outcome.set(disk.map(|disk| whole_disk::sync(&disk.folder)));
            has_failed |= matches!(self.outcome.get(), Some(Err(_)));
        }
        if let Some(disk) = self.disk.filter(|_| has_failed || began.elapsed() > SLOW) {
            *disk.rests_until.locked() = Instant::now() + began.elapsed().max(SLOW) * REST_FACTOR;
        }
    }

    /// Waits until what was written to `file` is on disk.
    pub async fn file(&self, file: &File) -> io::Result<()> {
        self.whole_disk(|| file.metadata()).await.unwrap_or_else(|| file.sync_all())
    }

    /// Waits until the entry for `name` is on disk, and those of as many `folders` above it.
    pub async fn name(&self, name: &Path, folders: usize) -> io::Result<()> {
        let alone = || name.ancestors().take(1 + folders).try_for_each(sync_name_strictly);
        self.whole_disk(|| folder_of(name).metadata()).await.unwrap_or_else(alone)
    }

    /// Waits for the next sync of the whole disk, if there is one. Its failure may be anyone's, so it
    /// is everyone's: a second sync could succeed though the write is lost.
    async fn whole_disk(
        &self,
        of: impl FnOnce() -> io::Result<Metadata>,
    ) -> Option<io::Result<()>> {
        self.disk.filter(|disk| of().is_ok_and(|it| it.dev() == disk.device))?;
        let mut first = Some(Poll::Pending);
        poll_fn(|_| first.take().unwrap_or(Poll::Ready(()))).await;
        self.outcome.get().map(|outcome| Ok(outcome?))
    }
}
