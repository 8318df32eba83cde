//! The mode, the time and the rest that an entry ends up with.

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::LazyLock;

use cap_std::fs::{Metadata, MetadataExt};
use rustix::fs::{
    AtFlags, Mode, Stat, Timespec, Timestamps, UTIME_NOW, chownat, fchmod, fchown, fgetxattr,
    fstat, futimens, utimensat,
};
use rustix::process::{getegid, geteuid};

use super::extras::Extras;
use super::place::{Place, Shared};
use crate::files::folder::{Folder, attributes};
use crate::sys::{Lack, Lacks};
use crate::wire::records::Attributes;

const STICKY: u32 = 0o1000;
const SET_GID: u32 = 0o2000;
const SET_UID: u32 = 0o4000;

#[derive(Clone)]
pub(super) struct Wanted {
    /// Without the set-id bits.
    mode: u32,
    /// Those that the source has, where `cp -p` asks for them. `None` adds none.
    set_id: Option<u32>,
    /// Under `--no-perms` no one has asked for the mode, so a refusal is not worth a warning.
    mode_is_asked: bool,
    is_folder: bool,
    time: Option<Timespec>,
    extras: Extras,
}

/// How an entry is now.
#[derive(Clone, Copy)]
struct Present {
    mode: u32,
    owner: u32,
    group: u32,
    time: Timespec,
}

impl From<Stat> for Present {
    fn from(now: Stat) -> Self {
        let time = Timespec { tv_sec: now.st_mtime as _, tv_nsec: now.st_mtime_nsec as _ };
        Self { mode: now.st_mode & 0o7777, owner: now.st_uid, group: now.st_gid, time }
    }
}

impl Wanted {
    /// `old_mode` is that of the entry which this one replaces.
    pub fn new(place: &Place, is_folder: bool, sent: Attributes, old_mode: Option<u32>) -> Self {
        let unasked = || old_mode.unwrap_or_else(|| sent.mode & allowed_in(place));
        Self::with_mode(&place.shared, is_folder, sent, unasked)
    }

    /// For an entry that is there already.
    pub fn for_existing(shared: &Shared, sent: Attributes, old: &Metadata) -> Self {
        Self::with_mode(shared, old.is_dir(), sent, || old.mode())
    }

    /// Puts a folder's mode back, and its time if times are kept.
    pub fn as_it_was(shared: &Shared, old: &Metadata) -> Self {
        let set_id = Some(old.mode() & (SET_UID | SET_GID));
        Self {
            set_id,
            ..Self::for_existing(shared, attributes(old), old).keeping_rights(old.mode())
        }
    }

    fn with_mode(
        shared: &Shared,
        is_folder: bool,
        sent: Attributes,
        unasked: impl FnOnce() -> u32,
    ) -> Self {
        let (omitted, as_owner) = (shared.omitted(), shared.order.options.as_owner);
        let mode = if omitted.perms { unasked() } else { sent.mode } & 0o1777;
        let mode = match (shared.share_with_group, is_folder) {
            (true, true) => mode & !STICKY | 0o070,
            (true, false) => mode | 0o060,
            (false, _) => mode,
        };
        let tv_nsec = sent.nanoseconds.min(999_999_999).into();
        Self {
            mode,
            set_id: (as_owner && !omitted.perms).then_some(sent.mode & (SET_UID | SET_GID)),
            mode_is_asked: !omitted.perms,
            is_folder,
            time: (!omitted.times).then_some(Timespec { tv_sec: sent.seconds, tv_nsec }),
            extras: Extras::default(),
        }
    }

    pub fn with(self, extras: Extras) -> Self {
        Self { extras, ..self }
    }

    /// Leaves who may use the entry as it is.
    pub fn keeping_rights(self, mode: u32) -> Self {
        Self { mode: mode & 0o1777, ..self.with(Extras::default()) }
    }

    pub fn shuts_out_owner(&self) -> bool {
        self.mode & 0o500 != 0o500
    }

    /// Whether `old` would end up with the owner and the group that a new file would.
    pub fn gives_ids_of_a_new_file(&self, old: &Metadata) -> bool {
        (self.extras.owner.is_some() || old.uid() == geteuid().as_raw())
            && (self.extras.group.is_some() || old.gid() == getegid().as_raw())
    }

    pub fn is_met(&self, handle: impl AsFd) -> io::Result<bool> {
        let now = fstat(&handle)?.into();
        Ok(self.new_mode(now).is_none()
            && self.new_time(now).is_none()
            && self.extras.new_ids(now.owner, now.group).is_none()
            && self.extras.xattrs_are_met(handle.as_fd()))
    }

    /// As `is_met`, for the entry `name`, which is opened only for its extended attributes.
    pub fn is_met_by(&self, folder: &Folder, name: &OsStr, old: &Metadata) -> bool {
        let time = Timespec { tv_sec: old.mtime(), tv_nsec: old.mtime_nsec() };
        let now = Present { mode: old.mode() & 0o7777, owner: old.uid(), group: old.gid(), time };
        let has_xattrs =
            || folder.open_entry(name).is_ok_and(|it| self.extras.xattrs_are_met(it.as_fd()));
        (old.is_symlink() || self.new_mode(now).is_none())
            && self.time.is_none_or(|time| has_time(old, time.tv_sec, time.tv_nsec))
            && self.extras.new_ids(now.owner, now.group).is_none()
            && (old.is_symlink() || !self.extras.has_xattrs() || has_xattrs())
    }

    /// Sets what differs, as far as the disk allows. `place` is for the warning.
    pub fn apply(&self, handle: impl AsFd, place: &Path, lacks: &Lacks) -> io::Result<()> {
        let mut now = Present::from(fstat(&handle)?);
        // A new owner clears the set-id bits and some attributes, so it goes first.
        let new_ids = self.extras.new_ids(now.owner, now.group);
        if let Some((owner, group)) = new_ids {
            lacks.tolerate(Lack::Owners, place, fchown(&handle, owner, group))?;
        }
        self.extras.set_xattrs(handle.as_fd(), place, lacks)?;
        if new_ids.is_some() || self.extras.has_xattrs() {
            now = fstat(&handle)?.into();
        }
        if let Some(mode) = self.new_mode(now) {
            match fchmod(&handle, Mode::from_raw_mode(mode)).map_err(io::Error::from) {
                Err(error) if !self.mode_is_asked && Lack::Modes.explains(&error) => {}
                set => drop(lacks.tolerate(Lack::Modes, place, set)?),
            }
        }
        if let Some(time) = self.new_time(now) {
            lacks.tolerate(Lack::Times, place, futimens(&handle, &timestamps(time)))?;
        }
        Ok(())
    }

    /// As `apply`, for a link.
    pub fn apply_to_link(
        &self,
        folder: &Folder,
        link: &OsStr,
        place: &Path,
        lacks: &Lacks,
    ) -> io::Result<()> {
        let itself = AtFlags::SYMLINK_NOFOLLOW;
        if let Some((owner, group)) = self.extras.new_ids(u32::MAX, u32::MAX) {
            lacks.tolerate(
                Lack::Owners,
                place,
                chownat(&folder.dir, link, owner, group, itself),
            )?;
        }
        let Some(time) = self.time else { return Ok(()) };
        lacks
            .tolerate(Lack::Times, place, utimensat(&folder.dir, link, &timestamps(time), itself))
            .map(drop)
    }

    /// A file gets a set-id bit only with the owner or the group that it had at the source. A folder
    /// keeps its own set-gid bit, by which new files get its group.
    fn new_mode(&self, now: Present) -> Option<u32> {
        let has = |wanted: Option<u32>, id, bit| if wanted == Some(id) { bit } else { 0 };
        let Extras { owner, group, .. } = self.extras;
        let set_id = match (self.set_id, self.is_folder) {
            (Some(bits), true) => bits,
            (Some(bits), false) => {
                bits & (has(owner, now.owner, SET_UID) | has(group, now.group, SET_GID))
            }
            (None, true) => now.mode & SET_GID,
            (None, false) if self.mode_is_asked => 0,
            (None, false) => now.mode & (SET_UID | SET_GID),
        };
        Some(self.mode | set_id).filter(|mode| *mode != now.mode)
    }

    fn new_time(&self, now: Present) -> Option<Timespec> {
        self.time.filter(|time| *time != now.time)
    }
}

/// Whether `old` has this time, or what a disk with coarser times makes of it.
pub(super) fn has_time(old: &Metadata, seconds: i64, nanoseconds: i64) -> bool {
    let cut = |step: i64| nanoseconds - nanoseconds % step;
    let steps = [1, 100, 1_000, 1_000_000, 10_000_000, 1_000_000_000];
    old.mtime() == seconds && steps.map(cut).contains(&old.mtime_nsec())
}

/// The mode that a folder has while it is filled, and keeps if the transfer breaks off.
pub(super) fn working_mode(shared: &Shared, sent: Attributes) -> u32 {
    let for_group = if shared.share_with_group { 0o070 } else { 0 };
    // A later run without modes leaves the folder as it finds it.
    0o700 | for_group | if shared.omitted().perms { sent.mode & 0o777 } else { 0 }
}

/// Mounts built on libfuse 2 silently ignore a call that leaves one of the two times out.
fn timestamps(modified: Timespec) -> Timestamps {
    let last_access = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    Timestamps { last_access, last_modification: modified }
}

/// The permission bits that a new entry may have: by the default access list, or else the umask.
fn allowed_in(place: &Place) -> u32 {
    static UMASK: LazyLock<Option<u32>> = LazyLock::new(|| {
        let status = std::fs::read_to_string("/proc/self/status").ok()?;
        let digits = status.lines().find_map(|line| line.strip_prefix("Umask:"))?;
        u32::from_str_radix(digits.trim(), 8).ok()
    });
    let mut list = [0; 4096];
    let name = "system.posix_acl_default";
    let len = place.attempt(|folder| Ok(fgetxattr(&folder.dir, name, &mut list[..])?));
    let by_list = len.ok().and_then(|len| allowed_by(&list[..len]));
    by_list.unwrap_or_else(|| 0o777 & !UMASK.unwrap_or(0o077))
}

/// After a version of four bytes, each entry of an access list has eight: a tag, rights and an id.
fn allowed_by(list: &[u8]) -> Option<u32> {
    let [owner, group, mask, others] = [0x01, 0x04, 0x10, 0x20].map(|tag| {
        let entry = list.get(4..)?.as_chunks::<8>().0.iter().find(|entry| entry[0] == tag)?;
        Some(u32::from(entry[2] & 7))
    });
    Some(owner? << 6 | mask.or(group)? << 3 | others?)
}
