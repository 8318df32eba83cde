//! Keeps what a transfer replaces or deletes.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use cap_std::fs::Metadata;
use rustix::fs::{AtFlags, fsync, linkat, mkdirat};

use super::attributes::Wanted;
use super::claim::make;
use super::names::hidden_name;
use super::opening::{open_below, open_made, open_named};
use super::place::Shared;
use super::root::{Root, resolve};
use super::storing::Backup;
use crate::files::Stamp;
use crate::files::chunks::read_data;
use crate::files::folder::{Folder, with_suffix};
use crate::files::node::Node;
use crate::sync::Lock;
use crate::sys::{Lack, is_confined, real_path};

pub(super) struct Backups {
    suffix: OsString,
    /// The folder of the backups, if they are not kept beside their entries.
    folder: Option<PathBuf>,
    /// That folder's path from the top of the transfer, if it is within the destination.
    pub within: Option<PathBuf>,
    root: PathBuf,
    /// The folders among the backups that have gained names, which are not yet on disk.
    unsynced: Mutex<BTreeSet<PathBuf>>,
    /// The source's own paths that look like backups. No backup takes their place.
    listed: Mutex<BTreeSet<PathBuf>>,
}

/// What becomes of an entry once its backup is made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    /// It has its name until another entry takes that.
    Replaced,
    Deleted,
    Overwritten,
}

impl Backups {
    pub fn new(backup: &Backup, root: &Root) -> io::Result<Self> {
        let folder = backup.folder.as_ref().map(|it| resolve(&root.path(), it));
        let within = folder.as_ref().and_then(|it| {
            Some(real_path(it).strip_prefix(real_path(&root.path())).ok()?.to_owned())
        });
        let is_beside = folder.is_none() || within.as_ref().is_some_and(|it| it == "");
        if backup.suffix.contains(&b'/') || backup.suffix.is_empty() && is_beside {
            return Err(io::Error::other(
                "a backup needs a --suffix without a slash, or a --backup-dir of its own",
            ));
        }
        let (suffix, unsynced) = (OsStr::from_bytes(&backup.suffix).to_owned(), Mutex::default());
        Ok(Self {
            suffix,
            folder: folder.filter(|_| !is_beside),
            within,
            root: root.path(),
            unsynced,
            listed: Mutex::default(),
        })
    }

    pub fn are_beside_entries(&self) -> bool {
        self.folder.is_none()
    }

    /// The name of an entry's backup, if that stays in the entry's folder.
    pub fn name_beside(&self, name: &OsStr) -> Option<OsString> {
        self.are_beside_entries().then(|| with_suffix(name, &self.suffix))
    }

    pub fn note_listed(&self, folder: &Path, name: &OsStr) {
        if self.is_one(name.as_ref()) {
            self.listed.locked().insert(folder.join(name));
        }
    }

    /// Whether the entry at `path` is itself a backup, and so gets none when it is deleted.
    pub fn is_one(&self, path: &Path) -> bool {
        self.are_beside_entries() && path.as_os_str().as_bytes().ends_with(self.suffix.as_bytes())
    }

    /// Keeps the entry `name`, which is no folder, as the backup of `path`. An earlier backup makes way.
    pub fn keep(
        &self,
        shared: &Shared,
        entry: (&Folder, &OsStr),
        path: &Path,
        fate: Fate,
    ) -> io::Result<()> {
        let explain = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot make its backup: {error}"))
        };
        let apart =
            self.folder.as_ref().map(|top| self.open(shared, top, path.parent().unwrap_or(path)));
        let apart = apart.transpose().map_err(explain)?;
        // The lock is held, so that the planner cannot find a file in order just as a backup replaces it.
        let (listed, mut backup) =
            (self.listed.locked(), with_suffix(path.file_name().unwrap_or_default(), &self.suffix));
        while listed.contains(&path.with_file_name(&backup)) {
            backup.push(&self.suffix);
        }
        if let Some(apart) =
            apart.as_ref().filter(|_| shared.order.options.delete || !is_confined())
            && apart.dir.symlink_metadata(&backup).is_ok_and(|earlier| earlier.is_dir())
        {
            apart.dir.remove_dir_all(&backup).map_err(explain)?;
        }
        keep_as(shared, entry, (apart.as_ref().unwrap_or(entry.0), &backup), fate).map_err(explain)
    }

    /// Opens the folder `path` among the backups. A folder that is made gets the rights of its like in the destination.
    fn open(&self, shared: &Shared, top: &Path, path: &Path) -> io::Result<Folder> {
        let (mut folder, mut model) = (open_made(top)?, open_named(&self.root).ok());
        for name in path {
            model = model.and_then(|above| open_below(&above, name).ok());
            folder = match open_below(&folder, name) {
                Ok(inner) => inner,
                Err(_) => {
                    // What has the name is the backup of an earlier file.
                    let _ = folder.dir.remove_file(name);
                    mkdirat(&folder.dir, name, 0o700.into())?;
                    self.unsynced.locked().insert(folder.path.clone());
                    let inner = open_below(&folder, name)?;
                    if let Some(model) = &model {
                        let wanted =
                            Wanted::like(shared, model, ".".as_ref(), &model.dir.dir_metadata()?)?;
                        wanted.open_to_owner().apply(&inner.dir, &inner.path, shared)?;
                    }
                    inner
                }
            };
        }
        self.unsynced.locked().insert(folder.path.clone());
        Ok(folder)
    }

    /// Waits until the names of the backups are on disk.
    pub fn sync(&self, shared: &Shared) -> io::Result<()> {
        let unsynced = std::mem::take(&mut *self.unsynced.locked());
        unsynced.iter().try_for_each(|path| sync_folder(shared, &open_named(path)?))
    }
}

fn keep_as(
    shared: &Shared,
    (from, name): (&Folder, &OsStr),
    (to, backup): (&Folder, &OsStr),
    fate: Fate,
) -> io::Result<()> {
    match to.dir.symlink_metadata(backup) {
        Ok(earlier) if earlier.is_dir() => to.dir.remove_dir(backup)?,
        Ok(_) => to.dir.remove_file(backup)?,
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        Err(error) => return Err(error),
    }
    if fate == Fate::Replaced && linkat(&from.dir, name, &to.dir, backup, AtFlags::empty()).is_ok()
    {
        return Ok(());
    }
    if fate != Fate::Overwritten {
        match from.dir.rename(name, &to.dir, backup) {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {}
            renamed => return renamed,
        }
    }
    let (old, hidden) = (from.dir.symlink_metadata(name)?, hidden_name(backup));
    let _ = to.dir.remove_file(&hidden);
    copy(shared, (from, name, &old), (to, &hidden))
        .inspect_err(|_| drop(to.dir.remove_file(&hidden)))?;
    to.dir.rename(&hidden, &to.dir, backup)?;
    sync_folder(shared, to)?;
    if fate == Fate::Deleted { from.dir.remove_file(name) } else { Ok(()) }
}

fn copy(
    shared: &Shared,
    (from, name, old): (&Folder, &OsStr, &Metadata),
    (to, copy_name): (&Folder, &OsStr),
) -> io::Result<()> {
    let (wanted, place) = (Wanted::like(shared, from, name, old)?, to.path_of(copy_name));
    match Node::at(from, name) {
        Some(Node::Special(special)) if special.is_device() && is_confined() => {
            Err(io::Error::other("this key may make no device"))
        }
        Some(node) => node
            .make(to, copy_name)
            .and_then(|()| wanted.apply_to_node(to, copy_name, &place, shared)),
        None => {
            let (file, copy) = (from.read(name)?.0, make(to, copy_name)?);
            let size = Stamp::of_file(&file)?.size;
            read_data(&file, 0..size, |bytes, at| copy.write_all_at(bytes, at))?;
            copy.set_len(size)?;
            wanted.apply(&copy, &place, shared)?;
            shared.lacks.tolerate(Lack::Sync, &place, copy.sync_all()).map(drop)
        }
    }
}

fn sync_folder(shared: &Shared, folder: &Folder) -> io::Result<()> {
    shared.lacks.tolerate(Lack::FolderSync, &folder.path, fsync(&folder.dir)).map(drop)
}
