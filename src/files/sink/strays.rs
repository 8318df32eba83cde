//! What the receiver has and the source has not.

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use cap_std::fs::Metadata;

use super::attributes::Wanted;
use super::folding::fold;
use super::names::{digest, digest_in, displaced_names, is_displaced};
use super::place::{Shared, SinkPlace, Strays};
use super::sweep::{Sweep, is_protected, read_names};
use crate::files::folder::Folder;
use crate::files::map::{MAP_SUFFIX, PARTIAL_SUFFIX};
use crate::sync::Lock;
use crate::text::escape_path;

pub(super) const NOT_ALL_ARRIVED: &str = "deleted nothing, since not all of the source has arrived";

/// The names that the source has in one folder, each with whether an unfinished copy may yet be of use.
pub(super) type ListedNames = HashMap<OsString, bool>;

impl SinkPlace {
    /// Has `name` deleted, once the whole transfer is on disk.
    pub(super) fn condemn(self: &Arc<Self>, name: OsString, path: PathBuf) {
        self.add_to(&self.shared.condemned, name, path);
    }

    /// Has `mark` removed, if the two ends find that all that came was true.
    pub(super) fn note_unchecked(self: &Arc<Self>, mark: OsString) {
        self.add_to(&self.shared.unchecked, mark.clone(), mark.into());
    }

    fn add_to(
        self: &Arc<Self>,
        all: &Mutex<BTreeMap<(u64, u64), Strays>>,
        name: OsString,
        path: PathBuf,
    ) {
        let new = || Strays { place: self.clone(), names: BTreeMap::new() };
        all.locked().entry(self.identity).or_insert_with(new).names.entry(name).or_insert(path);
    }

    /// Frees `name` for an entry of another kind. What has the name now is set aside, and deleted once the
    /// whole transfer is on disk.
    pub(super) fn displace(
        self: &Arc<Self>,
        folder: &Folder,
        name: &OsStr,
        path: &Path,
    ) -> io::Result<()> {
        let free = displaced_names(name).find(|aside| !folder.has(aside) && !self.is_listed(aside));
        let aside = free.ok_or(ErrorKind::AlreadyExists)?;
        folder.dir.rename(name, &folder.dir, &aside)?;
        self.condemn(aside, path.to_owned());
        Ok(())
    }
}

impl Strays {
    /// Deletes these names, and returns how many entries went. `tell` gets each remark, and each failure.
    pub fn delete(self, tell: &mut dyn FnMut(Result<String, String>)) -> u64 {
        let (place, mut count) = (&self.place, 0);
        let changed = self.change_folder(|name, path| {
            let sweep = |folder: &Folder| {
                Sweep::real(&place.shared, &mut |_, _| count += 1).run(folder, name, path)
            };
            match place.attempt(sweep) {
                Ok(true) => tracing::debug!("deleted {}", place.show(name)),
                Ok(false) => {
                    tell(Ok(format!("kept {}, for what is excluded in it", place.show(name))))
                }
                Err(error) => tell(Err(format!("cannot delete {}: {error}", place.show(name)))),
            }
        });
        if let Err(error) = changed {
            tell(Err(format!("cannot write to {}: {error}", escape_path(&place.path))));
        }
        count
    }

    /// Removes these names, which are vpec's own marks. A mark that stays only makes the next run compare its
    /// file.
    pub fn clear_away(self) {
        let _ = self.change_folder(|mark, _| self.place.remove(mark));
    }

    /// Calls `change` for each name. The folder keeps its mode and, if times are kept, its time.
    fn change_folder(&self, mut change: impl FnMut(&OsStr, &Path)) -> io::Result<()> {
        let Self { place, names } = self;
        let (shared, before) = (&place.shared, place.attempt(|folder| folder.dir.dir_metadata()));
        place.open_up();
        names
            .iter()
            .take_while(|_| !shared.is_stopped())
            .for_each(|(name, path)| change(name, path));
        let restore = |before: Metadata| {
            let wanted = Wanted::as_it_was(shared, &before);
            place.attempt(|folder| {
                wanted.apply(&folder.dir, &place.path, shared)?;
                place.sync(folder)
            })
        };
        before.and_then(restore).map(drop)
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
    listed: &ListedNames,
) -> io::Result<Vec<OsString>> {
    let present = read_names(folder)?;
    let in_use = || listed.iter().filter(|(_, may_resume)| **may_resume).map(|(name, _)| name);
    let digests = LazyCell::new(|| in_use().map(|name| digest(name)).collect::<HashSet<_>>());
    let is_excluded = |name: &&OsString| {
        [true, false].iter().any(|it| shared.order.protects(&path.join(name), *it))
    };
    let excluded = LazyCell::new(|| {
        present.iter().filter(is_excluded).map(|name| digest(name)).collect::<HashSet<_>>()
    });
    let is_unfinished = |name: &OsStr| {
        if is_displaced(name) {
            return digest_in(name).is_some_and(|digest| excluded.contains(digest));
        }
        let stem = |end: &str| name.as_bytes().strip_suffix(end.as_bytes()).map(OsStr::from_bytes);
        let is_kept = |stem| {
            let is_excluded = || shared.order.protects(&path.join(stem), false);
            listed.get(stem).copied().unwrap_or_else(is_excluded)
        };
        stem(PARTIAL_SUFFIX).or(stem(MAP_SUFFIX)).is_some_and(is_kept)
            || digest_in(name).is_some_and(|digest| digests.contains(digest))
    };
    let is_stray = |name: &&OsString| {
        let found = || folder.dir.symlink_metadata(name);
        !is_unfinished(name) && found().is_ok_and(|it| !is_protected(shared, &path.join(name), &it))
    };
    let mut strays: Vec<OsString> = present
        .iter()
        .filter(|name| !listed.contains_key(*name))
        .filter(is_stray)
        .cloned()
        .collect();
    if strays.is_empty() {
        return Ok(strays);
    }
    // On some disks a listed name answers though the folder shows it in another spelling. A file
    // that has arrived since the first look answers too, and a second look tells the two apart.
    let mut respelt: Vec<_> =
        listed.keys().filter(|name| !present.contains(*name) && folder.has(name)).collect();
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
