//! The folders that a transfer writes in. Each is opened when it is needed, so that a transfer can
//! know of more of them than it may hold open.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Deref;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};

use cap_std::fs::{Dir, MetadataExt, Permissions, PermissionsExt};
use rustix::fs::{CWD, Mode, OFlags, fchmod, fsync, mkdirat, openat};
use rustix::io::Errno;

use super::fences::Fences;
use super::own_files::OwnFiles;
use super::spelling::{self, Listing};
use super::strays::Strays;
use super::{Order, Quota};
use crate::files::Stamp;
use crate::files::folder::{Folder, is_lookalike, show};
use crate::sync::Lock;
use crate::sys::{
    Descriptor, Disk, Lack, Lacks, descriptors_are_scarce, is_append_only, remove_closed,
};
use crate::wire::records::Omitted;

/// The most folders that stay open in case they are needed again.
const MAX_RECENT: usize = 512;
/// In a folder with more than this, every name that looks like vpec's own counts as listed.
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
    pub lacks: Lacks,
    /// What was asked for and refused, for entries that are stored all the same.
    pub unmet: Mutex<Vec<String>>,
    /// By folder, what is to be deleted once the whole transfer is on disk.
    pub condemned: Mutex<BTreeMap<(u64, u64), Strays>>,
    /// By folder, the marks of the files that came under a lowered quorum.
    pub unchecked: Mutex<BTreeMap<(u64, u64), Strays>>,
    pub is_stopped: Option<Box<dyn Fn() -> bool + Send + Sync>>,
    /// The quorum has been lowered, so nothing more is deleted.
    pub is_distrusted: OnceLock<()>,
    /// By device, whether it lists names in another spelling than they were given.
    pub respelling: Mutex<HashMap<u64, bool>>,
    pub recent: Mutex<VecDeque<Arc<Opened>>>,
}

impl Shared {
    pub fn omitted(&self) -> Omitted {
        self.order.options.omitted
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

pub(super) struct Opened {
    folder: Folder,
    _descriptor: Descriptor,
}

impl Opened {
    fn new(folder: Folder) -> Arc<Self> {
        Arc::new(Self { folder, _descriptor: Descriptor::hold() })
    }
}

impl Deref for Opened {
    type Target = Folder;

    fn deref(&self) -> &Folder {
        &self.folder
    }
}

pub(super) struct Place {
    origin: Origin,
    opened: Mutex<Weak<Opened>>,
    /// For messages and hooks, never for opening.
    pub path: PathBuf,
    /// The device and the inode.
    pub identity: (u64, u64),
    pub disk: Disk,
    /// A temporary name would stay for good, so a file here has none.
    pub is_append_only: bool,
    pub listing: Mutex<Option<Listing>>,
    /// The source's names in it that look like vpec's own. They are listed before all others.
    lookalikes: Mutex<HashSet<OsString>>,
    /// It has been seen to tell capitals from small letters.
    pub tells_names_apart: OnceLock<()>,
    pub shared: Arc<Shared>,
}

enum Origin {
    /// The transfer's root stays open.
    Root(Arc<Opened>),
    Within(Arc<Place>, OsString),
}

impl Place {
    pub fn root(folder: Folder, shared: Shared) -> io::Result<Arc<Self>> {
        let root = Opened::new(folder);
        Self::new(Origin::Root(root.clone()), &root, Arc::new(shared))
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

    /// Enters a folder, making it with `mode` if need be, and returns the mode of one that was there.
    /// It stays ours to write until it is left.
    pub fn enter(
        self: &Arc<Self>,
        name: &OsStr,
        mode: u32,
    ) -> io::Result<(Arc<Self>, Option<u32>)> {
        let alone = spelling::exclude_twins(name);
        let (opened, old_mode) = self.attempt(|folder| {
            spelling::check(self, folder, name)?;
            let made = mkdirat(&folder.dir, name, Mode::from_raw_mode(mode));
            let found = match (made, folder.dir.symlink_metadata(name)) {
                (Err(error), Err(_)) => return Err(error.into()),
                (_, found) => found?,
            };
            if found.is_symlink() {
                return Err(io::Error::other(
                    "a link has that name, and nothing is written through a link",
                ));
            }
            if found.mode() & 0o700 != 0o700 {
                unlock(folder, name);
            }
            let opened = self.open_within(folder, name)?;
            spelling::record(self, folder, name, Some(opened.dir.as_fd()));
            Ok((opened, made.is_err().then_some(found.mode())))
        })?;
        drop(alone);
        let origin = Origin::Within(self.clone(), name.to_owned());
        Ok((Self::new(origin, &opened, self.shared.clone())?, old_mode))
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

    /// Opens it from the nearest folder above that is still open.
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

    fn open_within(&self, above: &Folder, name: &OsStr) -> io::Result<Arc<Opened>> {
        let opened = Opened::new(open_below(above, name)?);
        self.shared.recent.locked().push_back(opened.clone());
        self.shared.trim();
        Ok(opened)
    }

    /// Gives the owner all rights to it, for a caller that will set its mode afterwards.
    pub fn open_up(&self) {
        self.change_mode(|mode| mode | 0o700);
    }

    /// Takes from its group and from others the rights that `allowed` does not give them.
    pub fn restrict(&self, allowed: u32) {
        self.change_mode(|mode| mode & (allowed | !0o77));
    }

    fn change_mode(&self, change: impl Fn(u32) -> u32) {
        let _ = self.attempt(|folder| {
            let mode = folder.dir.dir_metadata()?.mode() & 0o7777;
            if change(mode) == mode {
                Ok(())
            } else {
                Ok(fchmod(&folder.dir, change(mode).into())?)
            }
        });
    }

    /// The root keeps the mode that its owner gave it.
    fn unlock(&self) -> bool {
        let Origin::Within(parent, name) = &self.origin else { return false };
        parent.open().is_ok_and(|above| unlock(&above, name))
    }

    /// Waits until the names in it are on disk, and tells whether the disk could do that.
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

/// Gives the owner all rights to a folder. It fails if they are there, or if the folder is not ours.
pub(super) fn unlock(above: &Folder, name: &OsStr) -> bool {
    let Ok(found) = above.dir.symlink_metadata(name) else { return false };
    let open_to_owner = Permissions::from_mode(found.mode() & 0o7777 | 0o700);
    found.is_dir()
        && found.mode() & 0o700 != 0o700
        && above.dir.set_permissions(name, open_to_owner).is_ok()
}

/// Opens a folder that the user named.
pub(super) fn open_named(path: &Path) -> io::Result<Folder> {
    let dir = open_dir(CWD, Path::new(".").join(path).as_os_str(), OFlags::empty())?;
    Ok(Folder { dir, path: path.to_owned() })
}

pub(super) fn open_below(above: &Folder, name: &OsStr) -> io::Result<Folder> {
    Ok(Folder { dir: open_dir(&above.dir, name, OFlags::NOFOLLOW)?, path: above.path_of(name) })
}

/// A folder that may be written but not read gets a handle that serves only to name things in it.
fn open_dir(above: impl AsFd, name: &OsStr, flags: OFlags) -> io::Result<Dir> {
    let flags = flags | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let opened = match openat(&above, name, flags, Mode::empty()) {
        Err(Errno::ACCESS) => openat(&above, name, flags | OFlags::PATH, Mode::empty()),
        opened => opened,
    };
    Ok(Dir::from_std_file(File::from(opened?)))
}
