//! A folder as a place. Its disk may fill up, hang, or be unmounted at any moment.

use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use object_store::local::LocalFileSystem;
use tokio::sync::{OnceCell, mpsc};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::layout::{FOLDERS, LABEL};
use super::place::{self, Entry, MAX_BODY, Place, Purpose, Reply};
use super::requests::{Slots, fault, root_cause};
use crate::store::blocking;
use crate::store::error::Fault;

/// A disk that is busy with a sync can be this slow.
const SLOWEST_BYTES_PER_SECOND: u32 = 50_000;
/// restic writes locks and indexes before it removes anything, and their shares are no longer than this.
const SHORT_SHARE: u64 = 256 << 10;
const UNMOUNTED: &str = "it has no label any more, so its disk may have been unmounted";

pub(super) struct FolderPlace {
    root: PathBuf,
    timeout: Duration,
    files: OnceCell<Arc<LocalFileSystem>>,
    slots: Slots,
    /// The bytes of the writes that are under way, which the disk does not count yet.
    promised: Arc<AtomicU64>,
    had_label: AtomicBool,
}

impl FolderPlace {
    pub fn new(root: PathBuf, timeout: Duration) -> Self {
        Self {
            root,
            timeout,
            files: OnceCell::new(),
            slots: Slots::default(),
            promised: Arc::default(),
            had_label: false.into(),
        }
    }

    /// Runs a request that moves about `bytes`.
    async fn run<T: Send + 'static>(
        &self,
        bytes: u64,
        request: impl Future<Output = Result<T, Fault>> + Send + 'static,
    ) -> Result<T, Fault> {
        let limit = self.timeout + Duration::from_secs(bytes) / SLOWEST_BYTES_PER_SECOND;
        timeout(limit, self.slots.run(request)).await.map_err(|_| Fault::Late)?
    }

    async fn files(&self) -> Result<Arc<LocalFileSystem>, Fault> {
        let root = self.root.clone();
        let open = move || match LocalFileSystem::new_with_prefix(root) {
            Ok(files) => Ok(Arc::new(files.with_fsync(true).with_automatic_cleanup(true))),
            Err(error) => Err(Fault::Unreachable(root_cause(&error))),
        };
        self.files.get_or_try_init(|| self.run(0, blocking(open))).await.cloned()
    }
}

impl Place for FolderPlace {
    fn put<'a>(&'a self, key: &'a str, body: Vec<Bytes>, purpose: Purpose) -> Reply<'a, ()> {
        Box::pin(async move {
            let (files, len) = (self.files().await?, body.iter().map(|it| it.len() as u64).sum());
            let (root, key, promised) = (self.root.clone(), key.to_owned(), self.promised.clone());
            let put = async move {
                let (ahead, root) = (promised.fetch_add(len, Ordering::Relaxed), &root);
                let written = async {
                    // `object_store` would fill the mount point of a disk that has gone.
                    if key != LABEL {
                        on(root, move |root| {
                            check_label(root).and(check_room(root, purpose, len, ahead))
                        })
                        .await?;
                    }
                    files.put(&key.into(), body.into_iter().collect()).await.map_err(fault)?;
                    on(root, check_label).await
                };
                (written.await, promised.fetch_sub(len, Ordering::Relaxed)).0
            };
            self.run(len, put).await
        })
    }

    fn get<'a>(&'a self, key: &'a str, range: Option<Range<u64>>) -> Reply<'a, Option<Bytes>> {
        Box::pin(async move {
            let (files, path) = (self.files().await?, key.into());
            let len = range.as_ref().map_or(0, |it| it.end - it.start);
            let body = self
                .run(len, async move { place::get(&*files, &path, range).await.map_err(fault) })
                .await?;
            if key == LABEL {
                self.had_label.store(body.is_some(), Ordering::Relaxed);
            }
            Ok(body)
        })
    }

    /// `object_store`'s own listing ends at the first name that is no key, and other programs
    /// leave such files about.
    fn list<'a>(&'a self, folder: &'a str) -> BoxStream<'a, Result<Entry, Fault>> {
        let start = async move {
            self.files().await?;
            let slot = timeout(self.timeout, self.slots.take()).await.map_err(|_| Fault::Late)?;
            let ((sender, entries), root, folder) =
                (mpsc::channel(256), self.root.clone(), folder.to_owned());
            let had_label = self.had_label.load(Ordering::Relaxed);
            spawn_blocking(move || {
                let listed = list(&root, &folder, |entry| sender.blocking_send(Ok(entry)).is_ok());
                // A disk that has gone would look as if its keys had been deleted.
                let listed =
                    listed.and_then(|()| if had_label { check_label(&root) } else { Ok(()) });
                (listed.or_else(|fault| sender.blocking_send(Err(fault)).map_err(drop)), slot).0
            });
            Ok::<_, Fault>(stream::unfold(entries, move |mut entries| async move {
                let next = timeout(self.timeout, entries.recv()).await;
                Some((next.unwrap_or(Some(Err(Fault::Late)))?, entries))
            }))
        };
        stream::once(start).try_flatten().boxed()
    }

    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, ()> {
        Box::pin(async move {
            let (files, path) = (self.files().await?, key.into());
            self.run(0, async move { place::delete(&*files, &path).await.map_err(fault) }).await
        })
    }

    fn is_folder(&self) -> bool {
        true
    }

    /// A write that is killed leaves `KEY#N`.
    fn drop_drafts(&self, before: SystemTime) -> BoxFuture<'_, ()> {
        let root = self.root.clone();
        let drop_if_draft = move |path: &Path, found: Option<Metadata>| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let is_draft = name.rsplit_once('#').is_some_and(|it| it.1.parse::<u32>().is_ok());
            if is_draft && found.is_some_and(|it| it.modified().is_ok_and(|time| time < before)) {
                let _ = std::fs::remove_file(path);
            }
            true
        };
        let sweep = move || {
            FOLDERS.iter().try_for_each(|top| walk(root.join(top), drop_if_draft)).map_err(fault)
        };
        Box::pin(async move { drop(self.run(0, blocking(sweep)).await) })
    }
}

async fn on<T: Send + 'static>(root: &Path, work: impl FnOnce(&Path) -> T + Send + 'static) -> T {
    let root = root.to_owned();
    blocking(move || work(&root)).await
}

fn check_label(root: &Path) -> Result<(), Fault> {
    root.join(LABEL).exists().then_some(()).ok_or_else(|| Fault::Declined(UNMOUNTED.to_owned()))
}

/// Each purpose leaves room for those that follow it. The last, upkeep, writes a checkpoint,
/// which grows with the store.
fn check_room(root: &Path, purpose: Purpose, len: u64, promised: u64) -> Result<(), Fault> {
    let (kibibytes, files) = match purpose {
        Purpose::Share if len > SHORT_SHARE => (3840, 512),
        Purpose::Share => (768, 384),
        Purpose::Record => (512, 256),
        Purpose::Removal => (0, 64),
        Purpose::Upkeep => return Ok(()),
    };
    let is_full = rustix::fs::statvfs(root).is_ok_and(|disk| {
        let [size, free] =
            [disk.f_blocks, disk.f_bavail].map(|it| it.saturating_mul(disk.f_frsize));
        let reserve = (size / 1024).clamp(256 << 10, MAX_BODY as u64) + (kibibytes << 10);
        // Some file systems report no sizes at all, or count no files.
        size > 0 && free < reserve + promised + len || disk.f_files > 1024 && disk.f_favail < files
    });
    if is_full { Err(Fault::Full("its disk is full".to_owned())) } else { Ok(()) }
}

fn list(root: &Path, folder: &str, mut show: impl FnMut(Entry) -> bool) -> Result<(), Fault> {
    let visit = |path: &Path, found: Option<Metadata>| {
        let key = path.strip_prefix(root).unwrap_or(path).to_string_lossy().into_owned();
        // An entry that has just gone still counts, since its successor may have come too late to be read.
        let (size, stamp) = found.map_or((0, u64::MAX), |it| (it.len(), it.mtime().max(0) as u64));
        show(Entry { key, size, stamp })
    };
    walk(root.join(folder), visit).map_err(fault)
}

/// Visits each file, with its metadata unless it has gone, for as long as `visit` says so.
fn walk(top: PathBuf, mut visit: impl FnMut(&Path, Option<Metadata>) -> bool) -> io::Result<()> {
    let mut folders = vec![top];
    while let Some(folder) = folders.pop() {
        let Some(entries) = unless_gone(std::fs::read_dir(folder))? else { continue };
        for entry in entries {
            let Some(entry) = unless_gone(entry)? else { break };
            match unless_gone(entry.metadata())? {
                Some(found) if found.is_dir() => folders.push(entry.path()),
                None if entry.file_type().is_ok_and(|it| it.is_dir()) => {}
                found => {
                    if !visit(&entry.path(), found) {
                        return Ok(());
                    }
                }
            }
        }
    }
    Ok(())
}

/// Turns "not found" into `None`, since a prune may be deleting files during a walk.
fn unless_gone<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
