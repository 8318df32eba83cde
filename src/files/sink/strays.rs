//! What the receiver has and the source has not, and deleting it. No link is ever followed.

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::{Metadata, MetadataExt};
use rustix::fs::fchmod;

use super::attributes::Wanted;
use super::mounts::is_mount_point;
use super::names::{digest, digest_in, displaced_names, is_displaced};
use super::place::{Place, Shared, open_below, unlock};
use super::spelling::fold;
use crate::files::Stamp;
use crate::files::folder::Folder;
use crate::files::map::{MAP_SUFFIX, PARTIAL_SUFFIX};
use crate::sync::Lock;
use crate::text::escape_path;

/// Each level holds a descriptor and some of the stack.
const MAX_DEPTH: usize = 1024;

pub(super) const NOT_ALL_ARRIVED: &str = "deleted nothing, since not all of the source has arrived";

/// What is to be deleted from one folder.
pub(super) struct Strays {
    place: Arc<Place>,
    /// Each with the path from the top that the rules know it by.
    names: BTreeMap<OsString, PathBuf>,
}

impl Place {
    /// Has `name` deleted, once the whole transfer is on disk.
    pub(super) fn condemn(self: &Arc<Self>, name: OsString, path: PathBuf) {
        let mut condemned = self.shared.condemned.locked();
        let new = || Strays { place: self.clone(), names: BTreeMap::new() };
        condemned.entry(self.identity).or_insert_with(new).names.entry(name).or_insert(path);
    }

    /// Frees `name` for an entry of another kind. What has it now is kept until then.
    pub(super) fn displace(
        self: &Arc<Self>,
        folder: &Folder,
        name: &OsStr,
        path: &Path,
    ) -> io::Result<()> {
        let free = displaced_names(name).find(|aside| !folder.has(aside));
        let aside = free.ok_or(ErrorKind::AlreadyExists)?;
        folder.dir.rename(name, &folder.dir, &aside)?;
        self.condemn(aside, path.to_owned());
        Ok(())
    }
}

impl Strays {
    /// `tell` gets each remark, and each failure. The folder keeps its mode and, if times are kept, its time.
    pub fn delete(self, tell: &mut dyn FnMut(Result<String, String>)) {
        let Self { place, names } = self;
        let (shared, before) = (&place.shared, place.attempt(|folder| folder.dir.dir_metadata()));
        place.open_up();
        for (name, path) in names.iter().take_while(|_| !shared.is_stopped()) {
            match place.attempt(|folder| sweep(shared, folder, name, path, None)) {
                Ok(true) => tracing::debug!("deleted {}", place.show(name)),
                Ok(false) => {
                    tell(Ok(format!("kept {}, for what is excluded in it", place.show(name))))
                }
                Err(error) => tell(Err(format!("cannot delete {}: {error}", place.show(name)))),
            }
        }
        let restore = |before: Metadata| {
            let wanted = Wanted::as_it_was(shared, &before);
            place.attempt(|folder| {
                wanted.apply(&folder.dir, &place.path, &shared.lacks)?;
                place.sync(folder)
            })
        };
        if let Err(error) = before.and_then(restore) {
            tell(Err(format!("cannot write to {}: {error}", escape_path(&place.path))));
        }
    }

    /// Says where each displaced entry is, for when they are not deleted after all.
    pub fn set_aside(&self) -> impl Iterator<Item = String> {
        let displaced = self.names.iter().filter(|(name, path)| path.file_name() != Some(name));
        displaced.map(|(name, path)| {
            format!("what was at {} is kept as {}", escape_path(path), self.place.show(name))
        })
    }
}

/// The names in `folder`, which is at `path`, that belong to none of those `listed`.
pub(super) fn find(
    shared: &Shared,
    folder: &Folder,
    path: &Path,
    listed: &HashSet<OsString>,
) -> io::Result<Vec<OsString>> {
    let present = read_names(folder)?;
    let digests = LazyCell::new(|| listed.iter().map(|name| digest(name)).collect::<HashSet<_>>());
    let is_excluded = |name: &OsString| {
        [true, false].iter().any(|it| shared.order.filter.protects(&path.join(name), *it))
    };
    let is_unfinished = |name: &OsStr| {
        if is_displaced(name) {
            return present
                .iter()
                .any(|it| is_excluded(it) && digest_in(name) == Some(&digest(it)));
        }
        let stem = |end: &str| name.as_bytes().strip_suffix(end.as_bytes()).map(OsStr::from_bytes);
        let is_kept =
            |stem| listed.contains(stem) || shared.order.filter.protects(&path.join(stem), false);
        stem(PARTIAL_SUFFIX).or(stem(MAP_SUFFIX)).is_some_and(is_kept)
            || digest_in(name).is_some_and(|digest| digests.contains(digest))
    };
    let is_stray = |name: &&OsString| {
        let found = || folder.dir.symlink_metadata(name);
        !is_unfinished(name) && found().is_ok_and(|it| !is_protected(shared, &path.join(name), &it))
    };
    let mut strays: Vec<OsString> = present.difference(listed).filter(is_stray).cloned().collect();
    if strays.is_empty() {
        return Ok(strays);
    }
    // On some disks a listed name answers though the folder shows it in another spelling. A file
    // that has arrived since the first look answers too, and a second look tells the two apart.
    let mut respelt: Vec<_> = listed.difference(&present).filter(|name| folder.has(name)).collect();
    if !respelt.is_empty() {
        let present = read_names(folder)?;
        respelt.retain(|name| !present.contains(*name));
        let (twins, all): (HashSet<_>, HashSet<_>) = (
            respelt.iter().map(|it| fold(it)).collect(),
            present.iter().map(|it| fold(it)).collect(),
        );
        if !twins.is_subset(&all) {
            return Err(io::Error::other("its disk lists names in a spelling of its own"));
        }
        strays.retain(|name| !twins.contains(&fold(name)));
    }
    strays.sort();
    Ok(strays)
}

/// Told the path of each entry that would go, and whether it is a folder.
type Foresee<'a> = Option<&'a mut dyn FnMut(&Path, bool)>;

/// Deletes `name`, which is at `path`, and all in it but what is protected. Tells whether it is gone.
/// With `foresee` it deletes nothing.
pub(super) fn sweep(
    shared: &Shared,
    folder: &Folder,
    name: &OsStr,
    path: &Path,
    foresee: Foresee<'_>,
) -> io::Result<bool> {
    Sweep { shared, foresee }.entry(folder, name, path, 0)
}

struct Sweep<'a, 'b> {
    shared: &'a Shared,
    foresee: Foresee<'b>,
}

impl Sweep<'_, '_> {
    fn entry(
        &mut self,
        folder: &Folder,
        name: &OsStr,
        path: &Path,
        depth: usize,
    ) -> io::Result<bool> {
        let found = match folder.dir.symlink_metadata(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(true),
            found => found?,
        };
        if self.shared.is_stopped() {
            return Err(io::Error::other("the transfer has ended"));
        }
        if is_protected(self.shared, path, &found) {
            return Ok(false);
        }
        if found.is_dir() {
            if is_mount_point(&folder.dir, name.as_ref()) == Some(true) {
                return Err(io::Error::other("a disk is mounted there, or within it"));
            }
            let was_locked = self.foresee.is_none() && unlock(folder, name);
            let inner = open_below(folder, name)?;
            let emptied = match self.contents(&inner, path, depth + 1) {
                // Only the real sweep opens a folder up, and finds what is in it.
                Err(error)
                    if self.foresee.is_some() && error.kind() == ErrorKind::PermissionDenied =>
                {
                    Ok(true)
                }
                emptied => emptied,
            };
            if !matches!(emptied, Ok(true)) {
                let _ = was_locked.then(|| fchmod(&inner.dir, (found.mode() & 0o7777).into()));
                return emptied;
            }
        }
        match (&mut self.foresee, found.is_dir()) {
            (Some(foresee), is_folder) => foresee(path, is_folder),
            (None, true) => folder.dir.remove_dir(name)?,
            (None, false) => folder.dir.remove_file(name)?,
        }
        Ok(true)
    }

    /// One entry that cannot go does not keep the others.
    fn contents(&mut self, folder: &Folder, path: &Path, depth: usize) -> io::Result<bool> {
        if depth > MAX_DEPTH {
            return Err(io::Error::other(format!("it is more than {MAX_DEPTH} folders deep")));
        }
        let (mut names, mut outcome) = (Vec::from_iter(read_names(folder)?), Ok(true));
        names.sort();
        for name in names {
            let is_gone = self.entry(folder, &name, &path.join(&name), depth);
            outcome = outcome.and_then(|are_gone| Ok(is_gone? && are_gone));
        }
        outcome
    }
}

fn is_protected(shared: &Shared, path: &Path, found: &Metadata) -> bool {
    shared.order.filter.protects(path, found.is_dir())
        || shared.own_files.has_entry(Stamp::of(found).identity)
}

fn read_names(folder: &Folder) -> io::Result<HashSet<OsString>> {
    folder.dir.entries()?.map(|entry| Ok(entry?.file_name())).collect()
}
