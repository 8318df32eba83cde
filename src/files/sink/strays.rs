//! What the receiver has and the source has not.

use std::cell::LazyCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use cap_std::fs::Metadata;

use super::attributes::Wanted;
use super::backups::Fate;
use super::folding::fold;
use super::names::{digest, digest_in, displaced_names, is_displaced};
use super::place::{Doomed, Shared, SinkPlace, Strays};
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
    pub(super) fn condemn(self: &Arc<Self>, name: OsString, doomed: Doomed) {
        self.add_to(&self.shared.condemned, name, doomed);
    }

    /// Has `mark` removed, if the two ends find that all that came was true.
    pub(super) fn note_unchecked(self: &Arc<Self>, mark: OsString) {
        self.add_to(
            &self.shared.unchecked,
            mark.clone(),
            Doomed { path: mark.into(), allowance: 1 },
        );
    }

    fn add_to(
        self: &Arc<Self>,
        all: &Mutex<BTreeMap<(u64, u64), Strays>>,
        name: OsString,
        doomed: Doomed,
    ) {
        let new = || Strays { place: self.clone(), names: BTreeMap::new() };
        all.locked().entry(self.identity).or_insert_with(new).names.entry(name).or_insert(doomed);
    }

    /// Frees `name` for an entry of another kind. What has the name now is set aside, and deleted once the
    /// whole transfer is on disk, unless it can become its own backup at once.
    pub(super) fn displace(
        self: &Arc<Self>,
        folder: &Folder,
        name: &OsStr,
        doomed: &Doomed,
    ) -> io::Result<()> {
        if let Some(backups) = &self.shared.backups
            && !folder.dir.symlink_metadata(name)?.is_dir()
        {
            return backups.keep(&self.shared, (folder, name), &doomed.path, Fate::Deleted);
        }
        let free = displaced_names(name).find(|aside| !folder.has(aside) && !self.is_listed(aside));
        let aside = free.ok_or(ErrorKind::AlreadyExists)?;
        folder.dir.rename(name, &folder.dir, &aside)?;
        self.condemn(aside, doomed.clone());
        Ok(())
    }
}

impl Strays {
    /// Deletes these names, and returns how many entries went. `tell` gets each remark, and each failure.
    pub fn delete(self, tell: &mut dyn FnMut(Result<String, String>)) -> u64 {
        let (place, mut count) = (&self.place, 0);
        let changed = self.change_folder(|name, doomed| {
            let sweep = |folder: &Folder| {
                let tally = &mut |_: &Path, _| count += 1;
                let mut sweep = Sweep::real(&place.shared, doomed.allowance, tally);
                Ok((sweep.run(folder, name, &doomed.path)?, sweep.spared))
            };
            match place.attempt(sweep) {
                Ok((true, _)) => tracing::debug!("deleted {}", place.show(name)),
                Ok((false, 0)) => {
                    let or_backups =
                        if place.shared.backups.is_some() { " or backed up" } else { "" };
                    tell(Ok(format!(
                        "kept {}, for what is excluded{or_backups} in it",
                        place.show(name)
                    )))
                }
                Ok((false, _)) => {}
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
    fn change_folder(&self, mut change: impl FnMut(&OsStr, &Doomed)) -> io::Result<()> {
        let Self { place, names } = self;
        let (shared, before) = (&place.shared, place.attempt(|folder| folder.dir.dir_metadata()));
        place.open_up();
        names
            .iter()
            .take_while(|_| !shared.is_stopped())
            .for_each(|(name, doomed)| change(name, doomed));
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
        let paths = self.names.iter().map(|(name, doomed)| (name, &doomed.path));
        let displaced = paths.filter(|(name, path)| path.file_name() != Some(name));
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
        [true, false].iter().any(|it| shared.protection.covers(&path.join(name), *it, false))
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
            let is_excluded = || shared.protection.covers(&path.join(stem), false, false);
            listed.get(stem).copied().unwrap_or_else(is_excluded)
        };
        stem(PARTIAL_SUFFIX).or(stem(MAP_SUFFIX)).is_some_and(is_kept)
            || digest_in(name).is_some_and(|digest| digests.contains(digest))
    };
    let is_stray = |name: &&OsString| {
        let found = || folder.dir.symlink_metadata(name);
        !is_unfinished(name)
            && found().is_ok_and(|it| !is_protected(shared, &path.join(name), &it, false))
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
