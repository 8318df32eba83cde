//! Disks that take two names for one, as `README` and `readme`, or é in one code point and in two.
//!
//! Nothing is assumed about which names those are. An entry that answers to a name is that name's
//! own only if its folder lists it so. A few disks list names in another spelling than they were
//! given. There the spelling is kept in an extended attribute, or failing that in memory.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use cap_std::fs::Metadata;
use rustix::fs::{Mode, OFlags, openat};

use super::folding::{fold, variants};
use super::opening::open_below;
use super::place::{NameHashes, SinkPlace};
use crate::files::Stamp;
use crate::files::folder::Folder;
use crate::sync::Lock;
use crate::sys::{Xattrs, remove_closed};
use crate::text::escape_path;

const ATTRIBUTE: &[u8] = b"user.vpec.name";
/// A folder that is made for a moment, to see how a disk lists `SAMPLE`.
const PROBE: &str = ".vpec-spelling";
const SAMPLE: &str = "Ab\u{e9}u\u{308}";

/// The spellings that no attribute could hold, by their folder and folded name.
static REMEMBERED: Mutex<BTreeMap<PathBuf, Vec<OsString>>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spelling {
    /// Nothing answers to the name.
    Absent,
    Own,
    /// Something answers, and the disk cannot tell under which name it came.
    Unknown,
}

/// Keeps other transfers from taking `name` in any spelling, between a check and a rename.
pub(super) fn exclude_twins(name: &OsStr) -> MutexGuard<'static, ()> {
    static LOCKS: [Mutex<()>; 64] = [const { Mutex::new(()) }; 64];
    let mut hasher = DefaultHasher::new();
    fold(name).hash(&mut hasher);
    LOCKS[hasher.finish() as usize % LOCKS.len()].locked()
}

/// Fails with `AlreadyExists`, and gives the other name, if the entry of another name answers to `name`.
pub(super) fn check(place: &SinkPlace, folder: &Folder, name: &OsStr) -> io::Result<Spelling> {
    let found = match folder.dir.symlink_metadata(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Spelling::Absent),
        found => found?,
    };
    check_found(place, folder, name, &found)
}

/// As `check`, given what answers to the name.
pub(super) fn check_found(
    place: &SinkPlace,
    folder: &Folder,
    name: &OsStr,
    found: &Metadata,
) -> io::Result<Spelling> {
    let looks_folded = || variants(name).any(|other| is_alias(place, folder, &other, found));
    // Linux's own disks fold only case and Unicode forms, so this spares nearly all names a listing of the
    // folder.
    let is_known = name.is_ascii() && place.tells_names_apart.get().is_some();
    if place.disk.is_native() && (is_known || !looks_folded()) {
        // Linux's own disks fold the case of all of a folder's names, or of none.
        if name.as_bytes().iter().any(u8::is_ascii_alphabetic) && name.is_ascii() {
            place.tells_names_apart.get_or_init(|| ());
        }
        return Ok(Spelling::Own);
    }
    let respells = respells(place, folder);
    if respells {
        match &recorded(place, folder, name)[..] {
            known if known.iter().any(|given| given == name) => return Ok(Spelling::Own),
            [other, ..] => return Err(clash(Some(other))),
            // A link holds no attribute, so a link from an earlier run has left no record.
            [] if found.is_symlink() => return Ok(Spelling::Unknown),
            [] => {}
        }
    }
    match is_listed(place, folder, name, respells) {
        Ok(true) => Ok(Spelling::Own),
        Ok(false) if respells => Ok(Spelling::Unknown),
        Ok(false) if !folder.has(name) => Ok(Spelling::Absent),
        Ok(false) => {
            let mut names = folder.dir.entries()?.flatten().map(|entry| entry.file_name());
            Err(clash(names.find(|other| fold(other) == fold(name)).as_deref()))
        }
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            Ok(if looks_folded() { Spelling::Unknown } else { Spelling::Own })
        }
        Err(error) => Err(error),
    }
}

/// Notes that `name` is how the entry open as `handle` is spelt, if the disk does not keep spellings itself.
pub(super) fn record(
    place: &SinkPlace,
    folder: &Folder,
    name: &OsStr,
    handle: Option<BorrowedFd<'_>>,
) {
    let set = |handle| Xattrs::Of(handle).set(ATTRIBUTE, Some(name.as_bytes())).is_ok();
    if !respells(place, folder) {
        return;
    }
    let (is_kept, key) = (handle.is_some_and(set), place.path.join(fold(name)));
    let mut spellings = REMEMBERED.locked().remove(&key).unwrap_or_default();
    // Other spellings stay only where they are entries of their own, beside this one.
    spellings.retain(|other| other != name && folder.has(other));
    spellings.extend((!is_kept).then(|| name.to_owned()));
    if !spellings.is_empty() {
        REMEMBERED.locked().insert(key, spellings);
    }
}

pub(super) fn clash(other: Option<&OsStr>) -> io::Error {
    let other = other.map_or("another name".to_owned(), |it| format!("\"{}\"", escape_path(it)));
    let message = format!(
        "its name clashes with {other}, which this disk takes for the same and which is kept; \
         rename one of them"
    );
    io::Error::new(ErrorKind::AlreadyExists, message)
}

/// Why an entry of `Unknown` spelling is not replaced.
pub(super) fn doubt() -> io::Error {
    io::Error::new(
        ErrorKind::AlreadyExists,
        "its name may clash with another: what is there differs, and this disk does not say how \
         its name was spelt; remove it, or rename one of them",
    )
}

fn recorded(place: &SinkPlace, folder: &Folder, name: &OsStr) -> Vec<OsString> {
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let given = openat(&folder.dir, name, flags, Mode::empty())
        .and_then(|handle| Xattrs::Of(handle.as_fd()).get(ATTRIBUTE));
    match given.as_deref().map(OsStr::from_bytes) {
        // An entry that was renamed since still has its old name's attribute.
        Ok(given) if fold(given) == fold(name) => vec![given.to_owned()],
        _ => REMEMBERED.locked().get(&place.path.join(fold(name))).cloned().unwrap_or_default(),
    }
}

/// Whether the folder lists `name` in this very spelling. A name that the last listing lacks may be newer
/// than that listing, so the folder is listed again, unless `trust_miss` says that such misses are usual.
fn is_listed(
    place: &SinkPlace,
    folder: &Folder,
    name: &OsStr,
    trust_miss: bool,
) -> io::Result<bool> {
    let has_name = |listing: &NameHashes| listing.names.contains(&listing.hasher.hash_one(name));
    let mut last = place.listing.locked();
    match last.as_ref().filter(|listing| Instant::now() < listing.expires).map(has_name) {
        Some(is_there) if is_there || trust_miss => return Ok(is_there),
        _ => {}
    }
    let (started, hasher) = (Instant::now(), RandomState::new());
    let hashes = folder.dir.entries()?.map(|entry| Ok(hasher.hash_one(&*entry?.file_name())));
    let names = hashes.collect::<io::Result<_>>()?;
    // Listing again must stay a small share of the work, however large the folder is.
    let expires = Instant::now() + (started.elapsed() * 20).max(Duration::from_secs(1));
    Ok(has_name(last.insert(NameHashes { names, hasher, expires })))
}

/// Whether the disk lists a name in another spelling than it was given.
fn respells(place: &SinkPlace, folder: &Folder) -> bool {
    static ONE_PROBE: Mutex<()> = Mutex::new(());
    if place.disk.is_native() {
        return false;
    }
    let mut known = place.shared.respelling.locked();
    if let Some(&respells) = known.get(&place.identity.0) {
        return respells;
    }
    let _alone = ONE_PROBE.locked();
    let _ = folder.dir.create_dir(PROBE);
    let listed = open_below(folder, PROBE.as_ref()).and_then(|probe| {
        // A disk that refuses the whole sample can still show what it does to capitals.
        let made = [SAMPLE, &SAMPLE[..2]].into_iter().find(|it| probe.write(it.as_ref()).is_ok());
        let made = made.ok_or(ErrorKind::Unsupported)?;
        let names = probe.dir.entries().and_then(|all| all.collect::<io::Result<Vec<_>>>());
        remove_closed(|| probe.dir.remove_file(made), &probe.path, &place.shared.lacks);
        Ok(names?.iter().any(|entry| entry.file_name() == made))
    });
    let _ = folder.dir.remove_dir(PROBE);
    listed.is_ok_and(|is_as_given| *known.entry(place.identity.0).or_insert(!is_as_given))
}

/// Whether `other` leads to the entry `found`. Only Linux's own disks can be sure that it does not.
fn is_alias(place: &SinkPlace, folder: &Folder, other: &OsStr, found: &Metadata) -> bool {
    match folder.dir.symlink_metadata(other) {
        Ok(it) => !place.disk.is_native() || Stamp::of(&it).identity == Stamp::of(found).identity,
        Err(error) => !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidFilename),
    }
}
