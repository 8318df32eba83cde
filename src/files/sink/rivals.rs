//! What becomes of a different file that has an arriving one's name.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{AtFlags, linkat};

use super::names::{first_usable, name_beside, previous_names};
use super::place::SinkPlace;
use crate::files::Stamp;
use crate::files::chunks::{hash_start, hash_whole};
use crate::files::folder::Folder;
use crate::wire::random_bytes;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rival {
    IsReplaced,
    /// The old file is kept as `NAME.vpec-previous`, since what arrives may be what a failed program left.
    BecomesPrevious,
    /// The old file may be the only copy of an earlier file, so what arrives takes another name.
    Stays,
    /// As `Stays`, unless the old file is the start of what arrives: the same file, sent before it had grown.
    StaysUnlessOutgrown,
}

/// What arrives, as far as it takes to tell it from its rival.
pub(super) enum Newcomer<'a> {
    File { temporary_name: &'a OsStr, may_have_grown: bool },
    Link(&'a OsStr),
}

/// The stamp of what has `name` now. A folder counts as nothing, since it is never replaced here.
pub(super) fn stamp_of(place: &SinkPlace, name: &OsStr) -> io::Result<Option<Stamp>> {
    match place.attempt(|folder| folder.dir.symlink_metadata(name)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        found => found.map(|found| (!found.is_dir()).then(|| Stamp::of(&found))),
    }
}

impl Newcomer<'_> {
    /// Whether `name`, which has this stamp, holds nothing but what the newcomer does. The answer is no if
    /// either cannot be read.
    pub fn includes(&self, place: &SinkPlace, name: &OsStr, old: Stamp) -> bool {
        match self {
            Self::File { temporary_name, may_have_grown } => {
                let compare = || {
                    let (own, metadata) = place.attempt(|folder| folder.read(temporary_name))?;
                    let (other, _) = place.attempt(|folder| folder.read(name))?;
                    let fits =
                        metadata.len() == old.size || *may_have_grown && metadata.len() > old.size;
                    io::Result::Ok(fits && hash_start(&own, old.size)? == hash_whole(&other)?)
                };
                compare().unwrap_or(false)
            }
            Self::Link(target) => place
                .attempt(|folder| folder.dir.read_link_contents(name))
                .is_ok_and(|it| it == *target),
        }
    }

    /// The first name that is free or holds the same contents, and the stamp of what is there. The second
    /// name tried follows from the contents, so a file that is sent again is not stored again.
    pub fn find_name(
        &self,
        place: &SinkPlace,
        name: &OsStr,
    ) -> io::Result<(OsString, Option<Stamp>)> {
        let hashed = std::iter::once_with(|| self.hash(place)).flatten();
        let beside = hashed.chain([random_bytes()]).map(|hash| name_beside(name, &hash));
        first_usable([name.to_owned()].into_iter().chain(beside), |name| {
            match stamp_of(place, name)? {
                Some(old) if !self.includes(place, name, old) => {
                    Err(ErrorKind::AlreadyExists.into())
                }
                stamp => Ok(stamp),
            }
        })
    }

    fn hash(&self, place: &SinkPlace) -> Option<[u8; 32]> {
        match self {
            Self::File { temporary_name: name, .. } => {
                hash_whole(&place.attempt(|folder| folder.read(name)).ok()?.0).ok()
            }
            Self::Link(target) => Some(blake3::hash(target.as_bytes()).into()),
        }
    }
}

/// Gives `NAME.vpec-previous` a name of its own if it dwarfs both the file at `name` and a newcomer of this
/// `size`. A producer that fails twice must not push the good file out. Tells whether it did.
pub(super) fn spare_previous(place: &SinkPlace, name: &OsStr, size: u64) -> io::Result<bool> {
    let size = stamp_of(place, name)?.map_or(size, |old| old.size.max(size));
    let dwarfs =
        |it: &OsString| stamp_of(place, it).is_ok_and(|it| it.is_some_and(|it| size < it.size / 2));
    let Some(previous) = free_previous_names(place, name).find(dwarfs) else { return Ok(false) };
    let spare = name_beside(&previous, &random_bytes());
    place.attempt(|folder| folder.dir.rename(&previous, &folder.dir, &spare)).map(|()| true)
}

fn free_previous_names(place: &SinkPlace, name: &OsStr) -> impl Iterator<Item = OsString> {
    previous_names(name).filter(|it| !place.is_listed(it) && !place.is_own_file(it))
}

/// Gives the file at `name` a second name, ending in `.vpec-previous`. On a disk without hard links the file
/// is moved to that name.
pub(super) fn keep_as_previous(place: &SinkPlace, folder: &Folder, name: &OsStr) -> io::Result<()> {
    let keep = |previous: &OsString| match folder.dir.remove_file(previous) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => linkat(&folder.dir, name, &folder.dir, previous, AtFlags::empty())
            .or_else(|_| folder.dir.rename(name, &folder.dir, previous)),
    };
    first_usable(free_previous_names(place, name), keep).map(drop)
}
