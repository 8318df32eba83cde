//! The folders that a transfer writes in. Each is opened when it is needed, so that a transfer can
//! know of more of them than it may hold open.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::hash::RandomState;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};

use cap_std::fs::MetadataExt;
use rustix::fs::{fchmod, fsync};
use rustix::io::Errno;

use super::backups::Backups;
use super::fences::Fences;
use super::opening::{Opened, open_below, unlock};
use super::own_files::OwnFiles;
use super::protection::Protection;
use super::{Order, Quota};
use crate::files::Stamp;
use crate::files::folder::{Folder, is_lookalike, show};
use crate::sync::Lock;
use crate::sys::{Disk, Lack, Lacks, descriptors_are_scarce, is_append_only, remove_closed};
use crate::wire::receipt::MAX_NOTICES;
use crate::wire::records::Omitted;

/// The most folders that stay open in case they are needed again.
const MAX_RECENT: usize = 512;
/// Once a folder has this many listed names that look like vpec's own, every such name counts as listed.
const MAX_LOOKALIKES: usize = 1 << 16;
/// How long a call waits for other transfers to close some files.
const DESCRIPTOR_WAIT: Duration = Duration::from_secs(5);
const DESCRIPTOR_POLL: Duration = Duration::from_millis(20);

/// What holds for all of one transfer's folders.
#[derive(Default)]
pub(super) struct Shared {
    pub quota: Option<Arc<Quota>>,
    pub own_files: OwnFiles,
    pub fences: Fences,
    pub share_with_group: bool,
    pub order: Order,
    pub protection: Protection,
    pub backups: Option<Backups>,
    pub lacks: Lacks,
    /// The first few things to tell the user that are no failure.
    pub remarks: Mutex<Vec<String>>,
    /// How many entries stay only because of the limit on deletions.
    pub spared: AtomicU64,
    /// What was asked for and refused, for entries that are stored all the same.
    pub unmet: Mutex<Vec<String>>,
    /// By folder, what is to be deleted once the whole transfer is on disk.
    pub condemned: Mutex<BTreeMap<(u64, u64), Strays>>,
    /// By folder, the marks of the files that came under a lowered quorum.
    pub unchecked: Mutex<BTreeMap<(u64, u64), Strays>>,
    pub is_stopped: Option<Box<dyn Fn() -> bool + Send + Sync>>,
    /// The quorum has been lowered, so nothing more is deleted.
    pub is_distrusted: OnceLock<()>,
    /// By device, whether the disk lists names in another spelling than they were given.
    pub respelling: Mutex<HashMap<u64, bool>>,
    pub recent: Mutex<VecDeque<Arc<Opened>>>,
}

impl Shared {
    pub fn omitted(&self) -> Omitted {
        self.order.options.omitted
    }

    pub fn remark(&self, text: String) {
        let mut remarks = self.remarks.locked();
        if remarks.len() < MAX_NOTICES {
            remarks.push(text);
        }
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.as_ref().is_some_and(|is_stopped| is_stopped())
    }

    /// Closes the folders that have been open longest, as far as need be.
    pub fn trim(&self) {
        let mut recent = self.recent.locked();
        while recent.len() > MAX_RECENT || recent.len() > 1 && descriptors_are_scarce() {
            recent.pop_front();
        }
    }
}

pub(super) struct SinkPlace {
    origin: Origin,
    opened: Mutex<Weak<Opened>>,
    /// For messages and hooks, never for opening.
    pub path: PathBuf,
    /// The device and the inode.
    pub identity: (u64, u64),
    pub disk: Disk,
    /// Whether the folder has `chattr +a`. A temporary name would stay for good, so a file here gets none.
    pub is_append_only: bool,
    pub listing: Mutex<Option<NameHashes>>,
    /// The source's names in this folder that look like vpec's own. They are listed before all others.
    lookalikes: Mutex<HashSet<OsString>>,
    /// Set once the folder has been seen to tell capitals from small letters.
    pub tells_names_apart: OnceLock<()>,
    pub shared: Arc<Shared>,
}

/// Hashes of the names in a folder.
pub(super) struct NameHashes {
    pub names: HashSet<u64>,
    pub hasher: RandomState,
    pub expires: Instant,
}

/// What is to be deleted from one folder.
pub(super) struct Strays {
    pub place: Arc<SinkPlace>,
    pub names: BTreeMap<OsString, Doomed>,
}

/// An entry that is to be deleted.
#[derive(Clone)]
pub(super) struct Doomed {
    /// The path from the top that the rules know the entry by.
    pub path: PathBuf,
    /// How many entries may go with it, itself included.
    pub allowance: u64,
}

enum Origin {
    /// The transfer's root stays open.
    Root(Arc<Opened>),
    Within(Arc<SinkPlace>, OsString),
}

impl SinkPlace {
    pub fn root(folder: Folder, shared: Shared) -> io::Result<Arc<Self>> {
        let root = Opened::new(folder);
        Self::new(Origin::Root(root.clone()), &root, Arc::new(shared))
    }

    /// The folder `name` in this one, which has been opened.
    pub fn within(self: &Arc<Self>, name: &OsStr, opened: &Arc<Opened>) -> io::Result<Arc<Self>> {
        Self::new(Origin::Within(self.clone(), name.to_owned()), opened, self.shared.clone())
    }

    fn new(origin: Origin, opened: &Arc<Opened>, shared: Arc<Shared>) -> io::Result<Arc<Self>> {
        let identity = Stamp::of(&opened.dir.dir_metadata()?).identity;
        let disk = match &origin {
            Origin::Within(parent, _) if parent.identity.0 == identity.0 => parent.disk,
            _ => Disk::of(&opened.dir),
        };
        let is_append_only = disk.is_native() && is_append_only(&opened.dir);
        let (path, listing) = (opened.path.clone(), None.into());
        let opened = Arc::downgrade(opened).into();
        Ok(Arc::new(Self {
            origin,
            opened,
            path,
            identity,
            disk,
            is_append_only,
            listing,
            lookalikes: Mutex::default(),
            tells_names_apart: OnceLock::new(),
            shared,
        }))
    }

    /// The path of `name` from the top of the transfer.
    pub fn path_from_top(&self, name: &OsStr) -> PathBuf {
        let (mut names, mut place) = (vec![name], self);
        while let Origin::Within(parent, name) = &place.origin {
            names.push(name);
            place = parent;
        }
        names.into_iter().rev().collect()
    }

    /// Whether `name` leads to one of the receiver's own files, under any spelling that the disk accepts.
    pub fn is_own_file(&self, name: &OsStr) -> bool {
        let found = || self.attempt(|folder| folder.dir.symlink_metadata(name)).ok();
        self.shared.own_files.includes(self.identity, name, || Some(Stamp::of(&found()?).identity))
    }

    pub fn note_listed(&self, name: &OsStr) {
        let mut lookalikes = self.lookalikes.locked();
        if is_lookalike(name) && lookalikes.len() < MAX_LOOKALIKES {
            lookalikes.insert(name.to_ascii_lowercase());
        }
    }

    /// Whether the source has this name, so that vpec may neither use it nor clear it away.
    pub fn is_listed(&self, name: &OsStr) -> bool {
        let lookalikes = self.lookalikes.locked();
        lookalikes.len() == MAX_LOOKALIKES || lookalikes.contains(&name.to_ascii_lowercase())
    }

    /// Runs `work` in the open folder. It runs again if it found no descriptor free, or if another
    /// transfer has meanwhile given the folder a mode that shuts us out.
    pub fn attempt<T>(&self, mut work: impl FnMut(&Folder) -> io::Result<T>) -> io::Result<T> {
        let (mut deadline, mut may_unlock) = (None, true);
        loop {
            let error = match self.open().and_then(|folder| work(&folder)) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE))
                && Instant::now() < *deadline.get_or_insert(Instant::now() + DESCRIPTOR_WAIT)
            {
                self.shared.recent.locked().clear();
                std::thread::sleep(DESCRIPTOR_POLL);
            } else if !(error.kind() == ErrorKind::PermissionDenied
                && std::mem::take(&mut may_unlock)
                && self.unlock())
            {
                return Err(error);
            }
        }
    }

    /// Opens this folder from the nearest folder above that is still open.
    fn open(&self) -> io::Result<Arc<Opened>> {
        let (mut closed, mut place) = (Vec::new(), self);
        let nearest = loop {
            match (&place.origin, place.opened.locked().upgrade()) {
                (Origin::Root(root), _) => break root.clone(),
                (_, Some(opened)) => break opened,
                (Origin::Within(parent, name), None) => {
                    closed.push((place, name));
                    place = parent;
                }
            }
        };
        closed.into_iter().rev().try_fold(nearest, |above, (place, name)| {
            let opened = self.open_within(&above, name)?;
            *place.opened.locked() = Arc::downgrade(&opened);
            Ok(opened)
        })
    }

    pub fn open_within(&self, above: &Folder, name: &OsStr) -> io::Result<Arc<Opened>> {
        let opened = Opened::new(open_below(above, name)?);
        self.shared.recent.locked().push_back(opened.clone());
        self.shared.trim();
        Ok(opened)
    }

    /// Gives the owner all rights to this folder, for a caller that will set its mode afterwards.
    pub fn open_up(&self) {
        self.change_mode(|mode| mode | 0o700);
    }

    /// Takes from the folder's group and from others the rights that `allowed` does not give them.
    pub fn restrict(&self, allowed: u32) {
        self.change_mode(|mode| mode & (allowed | !0o77));
    }

    pub fn change_mode(&self, change: impl Fn(u32) -> u32) {
        let _ = self.attempt(|folder| {
            let mode = folder.dir.dir_metadata()?.mode() & 0o7777;
            if change(mode) == mode {
                Ok(())
            } else {
                Ok(fchmod(&folder.dir, change(mode).into())?)
            }
        });
    }

    /// Gives the owner all rights to this folder, and tells whether that changed it. The root keeps the mode
    /// that its owner gave it.
    fn unlock(&self) -> bool {
        let Origin::Within(parent, name) = &self.origin else { return false };
        parent.open().is_ok_and(|above| unlock(&above, name))
    }

    /// Waits until the names in this folder are on disk, and tells whether the disk could do that.
    pub fn sync(&self, folder: &Folder) -> io::Result<bool> {
        let synced = fsync(&folder.dir).map_err(|error| match error {
            // This is how a handle on a folder that we may not read fails.
            Errno::BADF => Errno::ACCESS,
            other => other,
        });
        self.shared.lacks.tolerate(Lack::FolderSync, &self.path, synced)
    }

    /// Removes what we made. If that fails, the next run takes it over.
    pub fn remove(&self, name: &OsStr) {
        let _ = self.try_remove(name);
    }

    pub fn try_remove(&self, name: &OsStr) -> io::Result<()> {
        self.attempt(|folder| folder.dir.remove_file(name))
    }

    /// As `remove`, for what is no longer open. It warns of what stays.
    pub fn remove_closed(&self, name: &OsStr) {
        remove_closed(|| self.try_remove(name), &self.path.join(name), &self.shared.lacks);
    }

    pub fn show(&self, name: &OsStr) -> String {
        show(&self.path, name)
    }
}
