//! Tells when a folder changes, and guesses which files are being written where no lease can tell.
//!
//! `/proc` shows the writers that this user may inspect. Notifications show the others, if they
//! write while this service runs. A guess only delays a file, and never lets one be removed.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use notify::event::{AccessKind, AccessMode, ModifyKind, RenameMode};
use notify::{Event, EventKind, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::Notify;

use crate::sync::Lock;
use crate::sys::held_for_writing;

/// A writer that `/proc` does not show, and that has been quiet for this long, is taken to be gone.
const WRITER_MEMORY: Duration = Duration::from_secs(600);
/// As `WRITER_MEMORY`, once the kernel has dropped events, of which one may have been the writer's close.
const MEMORY_AFTER_LOSS: Duration = Duration::from_secs(30);

const LIMIT: &str = "there are too many folders to watch; raise fs.inotify.max_user_watches";

fn is_limit(error: &notify::Error) -> bool {
    matches!(error.kind, notify::ErrorKind::MaxFilesWatch)
}

pub(super) struct Writers {
    /// The folder's path with no symbolic link in it, as `/proc` shows paths.
    folder: PathBuf,
    /// The folder's device and inode, and the time of its birth, since inodes are used again.
    identity: Option<Identity>,
    activity: Arc<(Mutex<Activity>, Notify)>,
    _watcher: Option<RecommendedWatcher>,
}

type Identity = (u64, u64, Option<SystemTime>);

fn identity(folder: &Path) -> Option<Identity> {
    folder.metadata().ok().map(|found| (found.dev(), found.ino(), found.created().ok()))
}

/// The files that were lately opened or written, each with the time at which it is forgotten.
#[derive(Default)]
struct Activity {
    /// A file can change with no one holding it, as by truncate(2), and then no close follows.
    opened: HashMap<PathBuf, Instant>,
    written: HashMap<PathBuf, Instant>,
}

impl Writers {
    pub fn watch(folder: &Path) -> Self {
        let folder = folder.canonicalize().unwrap_or_else(|_| folder.to_owned());
        let identity = identity(&folder);
        let activity = Arc::<(Mutex<Activity>, Notify)>::default();
        let shared = activity.clone();
        let mut has_warned = false;
        let on_event = move |event: notify::Result<Event>| {
            if event.as_ref().is_err_and(is_limit) && !std::mem::replace(&mut has_warned, true) {
                tracing::warn!("only scans will find the files in new folders: {LIMIT}");
            }
            if event.map_or(true, |event| shared.0.locked().note(event)) {
                shared.1.notify_one();
            }
        };
        let config = notify::Config::default()
            .with_follow_symlinks(false)
            .with_event_kinds(notify::EventKindMask::ALL);
        let watcher = RecommendedWatcher::new(on_event, config).and_then(|mut watcher| {
            watcher.watch(&folder, RecursiveMode::Recursive)?;
            Ok(watcher)
        });
        let _watcher = watcher
            .inspect_err(|error| {
                let why = if is_limit(error) { LIMIT.to_owned() } else { error.to_string() };
                tracing::warn!("no notifications, so only scans will find files: {why}")
            })
            .ok();
        Self { folder, identity, activity, _watcher }
    }

    /// Notifications stay with a folder, whose name may pass to a new one, a mount or a link.
    pub fn follow(&mut self, name: &Path) {
        if identity(name).is_some_and(|now| Some(now) != self.identity) {
            *self = Self::watch(name);
        }
    }

    /// Waits until something under the folder may have changed.
    pub async fn changed(&self) {
        self.activity.1.notified().await;
    }

    pub fn forget_the_quiet(&self) {
        let (now, mut activity) = (Instant::now(), self.activity.0.locked());
        activity.opened.retain(|_, until| *until > now);
        activity.written.retain(|_, until| *until > now);
    }

    /// The files being written, relative to the folder.
    pub fn open_files(&self) -> HashSet<PathBuf> {
        let mut open = held_for_writing();
        open.extend(self.activity.0.locked().written.keys().cloned());
        open.iter()
            .filter_map(|path| path.strip_prefix(&self.folder).ok())
            .map(Path::to_owned)
            .collect()
    }
}

impl Activity {
    /// Returns whether the event can mean a change. Our own reading makes events too.
    fn note(&mut self, event: Event) -> bool {
        let now = Instant::now();
        if event.need_rescan() {
            self.written
                .values_mut()
                .for_each(|until| *until = (now + MEMORY_AFTER_LOSS).min(*until));
        }
        match (event.kind, &event.paths[..]) {
            (EventKind::Access(AccessKind::Open(_)), [path]) => {
                self.opened.insert(path.clone(), now + WRITER_MEMORY);
            }
            (EventKind::Access(AccessKind::Close(AccessMode::Read)), [path]) => {
                _ = self.opened.remove(path)
            }
            (EventKind::Modify(ModifyKind::Data(_)), [path])
                if self.opened.contains_key(path) || self.written.contains_key(path) =>
            {
                self.written.insert(path.clone(), now + WRITER_MEMORY);
            }
            (EventKind::Access(AccessKind::Close(_)) | EventKind::Remove(_), [path]) => {
                self.opened.remove(path);
                self.written.remove(path);
            }
            (EventKind::Modify(ModifyKind::Name(RenameMode::Both)), [from, to]) => {
                self.written.remove(to);
                if let Some(until) = self.written.remove(from) {
                    self.written.insert(to.clone(), until);
                }
            }
            _ => {}
        }
        !event.kind.is_access()
            || event.kind == EventKind::Access(AccessKind::Close(AccessMode::Write))
    }
}
