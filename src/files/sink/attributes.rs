//! The mode, the time and the rest that an entry ends up with.

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use cap_std::fs::{Metadata, MetadataExt};
use rustix::fs::{
    AtFlags, FileType, Gid, Mode, Stat, Timespec, Timestamps, UTIME_NOW, Uid, chownat, fchmod,
    fchown, fstat, futimens, statat, utimensat,
};
use rustix::process::{getegid, geteuid};

use super::extras::Extras;
use super::place::{Shared, SinkPlace};
use crate::files::access::{AccessList, AccessLists, mode_in_group};
use crate::files::folder::{Folder, attributes};
use crate::files::node::kind_of;
use crate::files::xattrs::Holder;
use crate::sync::Lock;
use crate::sys::{Lack, allowed_by_umask, set_mode_of_entry};
use crate::text::{escape_path, shorten};
use crate::wire::change::Differences;
use crate::wire::records::{Attributes, EntryKind};

const STICKY: u32 = 0o1000;
pub(super) const SET_GID: u32 = 0o2000;
const SET_UID: u32 = 0o4000;

#[derive(Clone)]
pub(super) struct Wanted {
    /// The mode, without the set-id bits.
    mode: u32,
    /// The set-id bits that the source has, if they are to be kept. `None` adds none.
    set_id: Option<u32>,
    /// Under `--no-perms` no one has asked for the mode, so a refusal is not worth a warning.
    mode_is_asked: bool,
    /// Whether the mode is the source's. It is then meant for the source's group, and not for anyone whom an
    /// access list here names.
    is_from_source: bool,
    /// The rights that the user has given by name, which are meant for whatever group the entry gets.
    granted: u32,
    is_folder: bool,
    time: Option<Timespec>,
    extras: Extras,
    heritage: Option<Heritage>,
}

/// What a new file takes from the one that it replaces, so that it is open to no more users than before.
#[derive(Clone)]
struct Heritage {
    list: Option<AccessList>,
    /// The owner and the group. Only a stream takes them.
    ids: Option<(u32, u32)>,
}

/// The mode, the ids and the time that an entry has now.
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
    pub fn new(
        place: &SinkPlace,
        kind: EntryKind,
        sent: Attributes,
        old_mode: Option<u32>,
    ) -> Self {
        let unasked = || match old_mode {
            Some(old) if kind == EntryKind::Folder => old,
            // The old file's rights must not show the new contents to a class that the source shuts out.
            Some(old) => [0o70, 0o7]
                .iter()
                .filter(|class| sent.mode & *class == 0)
                .fold(old, |mode, class| mode & !class),
            None => sent.mode & allowed_in(place),
        };
        Self::with_mode(&place.shared, kind, sent, old_mode.is_some(), unasked)
    }

    /// What is wanted for an entry that is there already.
    pub fn for_existing(shared: &Shared, sent: Attributes, old: &Metadata) -> Self {
        Self::with_mode(shared, kind_of(old), sent, true, || old.mode())
    }

    /// Puts a folder's mode back, and its time if times are kept.
    pub fn as_it_was(shared: &Shared, old: &Metadata) -> Self {
        let set_id = Some(old.mode() & (SET_UID | SET_GID));
        Self {
            set_id,
            ..Self::for_existing(shared, attributes(old), old).keeping_rights(old.mode())
        }
    }

    /// What makes a copy of the entry `name` like it in all.
    pub fn like(
        shared: &Shared,
        folder: &Folder,
        name: &OsStr,
        old: &Metadata,
    ) -> io::Result<Self> {
        let privileges = shared.order.options.privileges;
        Ok(Self {
            mode: old.mode() & 0o1777,
            set_id: privileges.then_some(old.mode() & (SET_UID | SET_GID)),
            mode_is_asked: false,
            is_from_source: true,
            granted: 0,
            is_folder: old.is_dir(),
            time: Some(Timespec { tv_sec: old.mtime(), tv_nsec: old.mtime_nsec() }),
            extras: Extras::of(Holder::Named(folder, name), old, privileges)?,
            heritage: None,
        })
    }

    pub fn open_to_owner(self) -> Self {
        Self { mode: self.mode | 0o700, ..self }
    }

    fn with_mode(
        shared: &Shared,
        kind: EntryKind,
        sent: Attributes,
        has_old_mode: bool,
        unasked: impl FnOnce() -> u32,
    ) -> Self {
        let (omitted, privileges) = (shared.omitted(), shared.order.options.privileges);
        let is_folder = kind == EntryKind::Folder;
        let mode = if omitted.perms { unasked() } else { sent.mode } & 0o1777;
        let mode = match (shared.share_with_group, is_folder) {
            (true, true) => mode & !STICKY | 0o070,
            (true, false) => mode | 0o060,
            (false, _) => mode,
        };
        let tv_nsec = sent.nanoseconds.min(999_999_999).into();
        Self {
            mode,
            set_id: (privileges && !omitted.perms).then_some(sent.mode & (SET_UID | SET_GID)),
            mode_is_asked: !omitted.perms,
            is_from_source: !(shared.share_with_group || omitted.perms && has_old_mode),
            granted: shared.order.storing.mode_changes.apply(sent.mode & !0o77, is_folder) & 0o77,
            is_folder,
            time: (!omitted.time_of(kind)).then_some(Timespec { tv_sec: sent.seconds, tv_nsec }),
            extras: Extras::default(),
            heritage: None,
        }
    }

    pub fn with(self, mut extras: Extras) -> Self {
        extras.meant_group.take_if(|_| !self.is_from_source);
        Self { extras, ..self }
    }

    /// Adjusts the rights of a file that takes the place of `name`, and brings no rights of its own: a
    /// stream, or one whose mode is not asked for. A group's bits may be the mask of an access list, so the
    /// list comes too.
    pub fn replacing(
        mut self,
        place: &SinkPlace,
        name: &OsStr,
        is_stream: bool,
    ) -> io::Result<Self> {
        let found = place.attempt(|folder| match folder.dir.symlink_metadata(name) {
            Ok(old) if old.is_file() => {
                Ok(Some((AccessList::of(Holder::Named(folder, name))?, old)))
            }
            old => Ok(old.ok().map(|old| (None, old))),
        })?;
        let Some((list, old)) = found else { return Ok(self) };
        let is_shared = place.shared.share_with_group;
        if is_stream {
            // A link may have led to a private file.
            let allowed = if old.is_file() { old.mode() } else { 0o600 };
            self.mode &= allowed | if is_shared { 0o060 } else { 0 };
        }
        if !old.is_file() {
            return Ok(self);
        }
        let ids = (is_stream && !is_shared).then_some((old.uid(), old.gid()));
        self.extras.meant_group = (!is_shared).then_some(old.gid());
        Ok(Self { heritage: Some(Heritage { list, ids }), is_from_source: false, ..self })
    }

    pub fn mode(&self) -> u32 {
        self.mode
    }

    /// Leaves who may use the entry as it is.
    pub fn keeping_rights(self, mode: u32) -> Self {
        Self { mode: mode & 0o1777, is_from_source: false, ..self.with(Extras::default()) }
    }

    /// Whether the folder is to hand its group on to entries that bring none of their own.
    pub fn hands_group_on(&self) -> bool {
        self.set_id.is_some_and(|bits| bits & SET_GID != 0) && self.extras.group.is_none()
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
        Ok(self.new_mode(now, Holder::Open(handle.as_fd())).is_none()
            && self.new_time(now).is_none()
            && self.extras.new_ids(now.owner, now.group).is_none()
            && self.has_access_lists(now, Holder::Open(handle.as_fd()))
            && self.extras.xattrs_are_met(Holder::Open(handle.as_fd())))
    }

    /// Which attributes of the entry `name` are not as they are wanted.
    pub fn differences(&self, folder: &Folder, name: &OsStr, old: &Metadata) -> Differences {
        let time = Timespec { tv_sec: old.mtime(), tv_nsec: old.mtime_nsec() };
        let now = Present { mode: old.mode() & 0o7777, owner: old.uid(), group: old.gid(), time };
        let (entry, Extras { owner, group, .. }) = (Holder::Named(folder, name), &self.extras);
        // The mode follows from the ids that the entry is about to get.
        let soon =
            Present { owner: owner.unwrap_or(now.owner), group: group.unwrap_or(now.group), ..now };
        // Most files of a tree have the right mode already, and looking for each one's access list would be
        // slow.
        let has_mode =
            || self.mode_for(soon, false) == now.mode || self.new_mode(soon, entry).is_none();
        Differences {
            time: self.time.is_some_and(|time| !has_time(old, time.tv_sec, time.tv_nsec)),
            mode: !old.is_symlink() && !has_mode(),
            owner: soon.owner != now.owner,
            group: soon.group != now.group,
            access_list: !old.is_symlink() && !self.has_access_lists(now, entry),
            xattrs: !self.extras.xattrs_are_met(entry),
            ..Differences::default()
        }
    }

    fn has_access_lists(&self, now: Present, entry: Holder<'_>) -> bool {
        let are_there = |new: &AccessLists| {
            AccessLists::of(entry, self.is_folder).is_ok_and(|old| old == new.with_mode(now.mode))
        };
        self.extras.access_lists.as_ref().is_none_or(are_there)
    }

    /// Gives `entry` its access lists, and returns the mode to set after them, unless it has that mode. Where
    /// the lists are refused, the mode alone keeps out whom they would.
    fn set_access_lists(
        &self,
        now: Present,
        entry: Holder<'_>,
        place: &Path,
        shared: &Shared,
    ) -> Option<u32> {
        let Some(lists) =
            self.extras.access_lists.as_ref().filter(|_| !self.has_access_lists(now, entry))
        else {
            return self.new_mode(now, entry);
        };
        let mode = self.mode_for(now, false);
        let Err(error) = lists.with_mode(mode).give(entry, self.is_folder) else {
            return Some(mode);
        };
        let place = shorten(&escape_path(place), 1000);
        shared.unmet.locked().push(format!("cannot set the access list of {place}: {error}"));
        Some(lists.narrow(self.mode_for(now, AccessList::names_others(entry))))
    }

    /// Sets what differs, as far as the disk allows. `place` is for the warning.
    pub fn apply(&self, handle: impl AsFd, place: &Path, shared: &Shared) -> io::Result<()> {
        let (mut now, lacks) = (Present::from(fstat(&handle)?), &shared.lacks);
        // A new owner clears the set-id bits and some attributes, so it goes first.
        let new_ids = self.extras.new_ids(now.owner, now.group);
        if let Some((owner, group)) = new_ids {
            judge_chown(fchown(&handle, owner, group), place, shared)?;
        }
        if let Some(Heritage { list, ids }) = &self.heritage {
            if let Some((owner, group)) = *ids {
                // `new_mode` makes up for a group that cannot be given.
                let _ = fchown(&handle, None, Some(Gid::from_raw(group)));
                let _ =
                    geteuid().is_root().then(|| fchown(&handle, Some(Uid::from_raw(owner)), None));
            }
            AccessList::give(list.as_ref(), Holder::Open(handle.as_fd()))?;
        }
        self.extras.set_xattrs(Holder::Open(handle.as_fd()), place, shared)?;
        if new_ids.is_some() || self.extras.has_xattrs() || self.heritage.is_some() {
            now = fstat(&handle)?.into();
        }
        if let Some(mode) = self.set_access_lists(now, Holder::Open(handle.as_fd()), place, shared)
        {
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

    /// As `apply`, for a link, a pipe, a socket or a device, none of which is opened.
    pub fn apply_to_node(
        &self,
        folder: &Folder,
        name: &OsStr,
        place: &Path,
        shared: &Shared,
    ) -> io::Result<()> {
        let (itself, lacks) = (AtFlags::SYMLINK_NOFOLLOW, &shared.lacks);
        if let Some((owner, group)) = self.extras.new_ids(u32::MAX, u32::MAX) {
            judge_chown(chownat(&folder.dir, name, owner, group, itself), place, shared)?;
        }
        let (entry, now) = (Holder::Named(folder, name), statat(&folder.dir, name, itself)?);
        self.extras.set_xattrs(entry, place, shared)?;
        if FileType::from_raw_mode(now.st_mode) != FileType::Symlink
            && let Some(mode) = self.set_access_lists(now.into(), entry, place, shared)
        {
            lacks.tolerate(Lack::Modes, place, set_mode_of_entry(&folder.dir, name, mode))?;
        }
        let Some(time) = self.time else { return Ok(()) };
        lacks
            .tolerate(Lack::Times, place, utimensat(&folder.dir, name, &timestamps(time), itself))
            .map(drop)
    }

    /// The mode to give `entry`, unless it has that mode. An access list that the entry got from its folder
    /// may name anyone.
    fn new_mode(&self, now: Present, entry: Holder<'_>) -> Option<u32> {
        let is_list_foreign = self.is_from_source && self.extras.access_lists.is_none();
        let favours_group = is_list_foreign && self.mode >> 3 & !self.mode & 7 != 0;
        Some(self.mode_for(now, favours_group && AccessList::names_others(entry)))
            .filter(|mode| *mode != now.mode)
    }

    /// A file gets a set-id bit only with the owner or the group that it had at the source. A folder
    /// keeps its own set-gid bit, by which new files get its group.
    fn mode_for(&self, now: Present, names_others: bool) -> u32 {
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
        set_id
            | self.mode & self.granted
            | mode_in_group(
                self.mode,
                self.extras.meant_group.unwrap_or(now.group),
                now.group,
                names_others,
            )
    }

    fn new_time(&self, now: Present) -> Option<Timespec> {
        self.time.filter(|time| *time != now.time)
    }
}

/// An owner that is refused fails the transfer, unless it was wanted only where possible.
fn judge_chown(outcome: rustix::io::Result<()>, place: &Path, shared: &Shared) -> io::Result<()> {
    match outcome.map_err(io::Error::from) {
        Err(error) if !shared.order.options.ids_where_possible && Lack::Owners.explains(&error) => {
            let place = shorten(&escape_path(place), 1000);
            shared.unmet.locked().push(format!("cannot set the owner of {place}: {error}"));
            Ok(())
        }
        outcome => shared.lacks.tolerate(Lack::Owners, place, outcome).map(drop),
    }
}

/// Gives a file a new change time, to say that it has been compared with its source.
pub(super) fn mark_as_compared(file: impl AsFd) -> io::Result<()> {
    Ok(futimens(&file, &timestamps(Present::from(fstat(&file)?).time))?)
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
fn allowed_in(place: &SinkPlace) -> u32 {
    let list = place.attempt(|folder| AccessList::default_of(Holder::Open(folder.dir.as_fd())));
    list.ok().flatten().and_then(|list| list.allowed()).unwrap_or_else(allowed_by_umask)
}
