//! The mode and the time that an entry ends up with.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::LazyLock;

use rustix::fs::{Mode, Stat, Timespec, Timestamps, UTIME_NOW, fchmod, fgetxattr, fstat, futimens};

use super::place::{Place, Shared};
use crate::sys::{Lack, Lacks};
use crate::wire::records::Attributes;

const STICKY: u32 = 0o1000;
const SET_GID: u32 = 0o2000;

#[derive(Clone, Copy)]
pub(super) struct Wanted {
    mode: u32,
    /// Under `--no-perms` no one has asked for the mode, so a refusal is not worth a warning.
    mode_is_asked: bool,
    is_folder: bool,
    time: Option<Timespec>,
}

impl Wanted {
    /// `old_mode` is that of the file which this one replaces. No set-id bit is ever added.
    pub fn of_file(place: &Place, sent: Attributes, old_mode: Option<u32>) -> Self {
        let wanted = Self::new(place, sent, old_mode);
        let for_group = if place.shared.share_with_group { 0o060 } else { 0 };
        Self { mode: wanted.mode | for_group, ..wanted }
    }

    pub fn of_folder(parent: &Place, sent: Attributes, old_mode: Option<u32>) -> Self {
        let wanted = Self { is_folder: true, ..Self::new(parent, sent, old_mode) };
        match parent.shared.share_with_group {
            true => Self { mode: wanted.mode & !STICKY | 0o070, ..wanted },
            false => wanted,
        }
    }

    fn new(place: &Place, sent: Attributes, old_mode: Option<u32>) -> Self {
        let mode_is_asked = !place.shared.omitted().perms;
        let mode = match mode_is_asked {
            true => sent.mode,
            false => old_mode.unwrap_or_else(|| sent.mode & allowed_in(place)),
        };
        let time = time(&place.shared, sent);
        Self { mode: mode & 0o1777, mode_is_asked, is_folder: false, time }
    }

    pub fn keeping_mode(self, mode: u32) -> Self {
        Self { mode: mode & 0o1777, ..self }
    }

    pub fn shuts_out_owner(&self) -> bool {
        self.mode & 0o500 != 0o500
    }

    pub fn is_met(&self, now: &Stat) -> bool {
        self.new_mode(now).is_none() && self.new_time(now).is_none()
    }

    /// Sets what differs, as far as the disk allows. `place` is for the warning.
    pub fn apply(&self, handle: impl AsFd, place: &Path, lacks: &Lacks) -> io::Result<()> {
        let now = fstat(&handle)?;
        if let Some(mode) = self.new_mode(&now) {
            match fchmod(&handle, Mode::from_raw_mode(mode)).map_err(io::Error::from) {
                Err(error) if !self.mode_is_asked && Lack::Modes.explains(&error) => {}
                set => drop(lacks.tolerate(Lack::Modes, place, set)?),
            }
        }
        if let Some(time) = self.new_time(&now) {
            lacks.tolerate(Lack::Times, place, futimens(&handle, &timestamps(time)))?;
        }
        Ok(())
    }

    /// A folder keeps its own set-gid bit, by which new files get its group.
    fn new_mode(&self, now: &Stat) -> Option<u32> {
        let kept = if self.is_folder { now.st_mode & SET_GID } else { 0 };
        Some(self.mode | kept).filter(|mode| *mode != now.st_mode & 0o7777)
    }

    fn new_time(&self, now: &Stat) -> Option<Timespec> {
        let present = Timespec { tv_sec: now.st_mtime as _, tv_nsec: now.st_mtime_nsec as _ };
        self.time.filter(|time| *time != present)
    }
}

/// The mode that a folder has while it is filled, and keeps if the transfer breaks off.
pub(super) fn working_mode(shared: &Shared, sent: Attributes) -> u32 {
    let for_group = if shared.share_with_group { 0o070 } else { 0 };
    // A later run without modes leaves the folder as it finds it.
    0o700 | for_group | if shared.omitted().perms { sent.mode & 0o777 } else { 0 }
}

pub(super) fn time(shared: &Shared, sent: Attributes) -> Option<Timespec> {
    let tv_nsec = sent.nanoseconds.min(999_999_999).into();
    (!shared.omitted().times).then_some(Timespec { tv_sec: sent.seconds, tv_nsec })
}

/// Mounts built on libfuse 2 silently ignore a call that leaves one of the two times out.
pub(super) fn timestamps(modified: Timespec) -> Timestamps {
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
