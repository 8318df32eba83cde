//! Keeps two transfers out of one unfinished file.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::{File, Permissions};
use std::io::{self, ErrorKind};
use std::mem::swap;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, Mutex, OnceLock};

use cap_std::fs::MetadataExt;
use rustix::fs::{FlockOperation, Mode, OFlags, flock, openat};

use super::names::hidden_name;
use super::place::SinkPlace;
use crate::files::Stamp;
use crate::files::chunks::read_data;
use crate::files::folder::Folder;
use crate::sync::Lock;
use crate::sys::{self, Descriptor, Lack, create_unnamed, link_unnamed};

/// The names that this process has claimed. Unlike `flock`, this works on every disk.
static CLAIMED: LazyLock<Mutex<HashSet<PathBuf>>> = LazyLock::new(Mutex::default);

/// An open file that no other transfer is writing.
pub(super) struct Claim {
    pub file: File,
    /// Empty for a file that has no temporary name.
    pub name: OsString,
    /// The file's stamp when it was claimed.
    pub stamp: Stamp,
    /// Whether the file was there before and could not be locked, so that another process may still be
    /// writing it.
    is_exposed: bool,
    /// This is dropped after `file`, and before the name is free for others.
    leftover: OnceLock<Leftover>,
    reservation: Reservation,
    _descriptor: Descriptor,
}

/// A name that could not be removed while its file was open.
struct Leftover(Arc<SinkPlace>, OsString);

impl Drop for Leftover {
    fn drop(&mut self) {
        self.0.remove_closed(&self.1);
    }
}

struct Reservation(PathBuf);

impl Drop for Reservation {
    fn drop(&mut self) {
        CLAIMED.locked().remove(&self.0);
    }
}

impl Claim {
    /// Opens or makes `name`. It fails with `WouldBlock` while another transfer has it.
    pub fn to_read(place: &SinkPlace, name: &OsStr) -> io::Result<Self> {
        let path = place.path.join(name);
        if !CLAIMED.locked().insert(path.clone()) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let reservation = Reservation(path);
        let (file, is_new) = place.attempt(|folder| open_or_make(folder, name))?;
        let is_locked = place.shared.lacks.tolerate(Lack::Locks, &reservation.0, lock(&file))?;
        let stamp = place.attempt(|folder| confirm(folder, name, &file)).inspect_err(|error| {
            if is_new && error.kind() != ErrorKind::WouldBlock {
                place.remove(name);
            }
        })?;
        let (name, is_exposed) = (name.to_owned(), !is_locked && !is_new);
        let (leftover, _descriptor) = (OnceLock::new(), Descriptor::hold());
        Ok(Self { file, name, stamp, is_exposed, leftover, reservation, _descriptor })
    }

    /// A new file with no name. It leaves no trace, unless `link_as` gives it one.
    pub fn unnamed(place: &SinkPlace) -> io::Result<Self> {
        Self::without_name(place.attempt(|folder| Ok(create_unnamed(&folder.dir)?))?)
    }

    fn without_name(file: File) -> io::Result<Self> {
        Ok(Self {
            stamp: Stamp::of_file(&file)?,
            file,
            name: OsString::new(),
            is_exposed: false,
            leftover: OnceLock::new(),
            reservation: Reservation(PathBuf::new()),
            _descriptor: Descriptor::hold(),
        })
    }

    /// The file that has the real name, to be overwritten. It fails unless that is still the `surveyed` one.
    pub fn in_place(place: &SinkPlace, name: &OsStr, surveyed: Stamp) -> io::Result<Self> {
        let flags = OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = File::from(
            place.attempt(|folder| Ok(openat(&folder.dir, name, flags, Mode::empty())?))?,
        );
        place.shared.lacks.tolerate(Lack::Locks, &place.path.join(name), lock(&file))?;
        let claim = Self::without_name(file)?;
        let is_same = claim.stamp == surveyed
            || claim.stamp.has_other_names() && claim.stamp.identity == surveyed.identity;
        is_same.then_some(claim).ok_or_else(|| io::Error::other("it has changed meanwhile"))
    }

    pub fn link_as(&self, folder: &Folder, name: &OsStr) -> io::Result<()> {
        Ok(link_unnamed(&self.file, &folder.dir, name)?)
    }

    /// Removes the file's name now or, where the disk refuses that, once the file is closed.
    pub fn remove(&self, place: &Arc<SinkPlace>) {
        if place.try_remove(&self.name).is_err_and(|error| error.kind() != ErrorKind::NotFound) {
            self.leftover.get_or_init(|| Leftover(place.clone(), self.name.clone()));
        }
    }

    /// As `to_read`. A file that another process may be writing is first swapped for a copy, so that the
    /// other process finds its file gone, and none of its bytes can land in ours.
    pub fn to_write(place: &SinkPlace, name: &OsStr) -> io::Result<Self> {
        let mut claim = Self::to_read(place, name)?;
        if claim.is_exposed {
            let aside = hidden_name(name);
            place.remove(&aside);
            let copy = place.attempt(|folder| make(folder, &aside))?;
            claim.swap_for(copy, &aside, place).inspect_err(|_| place.remove(&aside))?;
        }
        Ok(claim)
    }

    fn swap_for(&mut self, copy: File, aside: &OsStr, place: &SinkPlace) -> io::Result<()> {
        let size = self.stamp.size;
        read_data(&self.file, 0..size, |bytes, at| copy.write_all_at(bytes, at))?;
        if copy.metadata()?.len() < size {
            sys::set_len(&copy, size)?;
        }
        if Stamp::of_file(&self.file)? != self.stamp {
            return Err(ErrorKind::WouldBlock.into());
        }
        // SMB does not replace a file that is open.
        self.file = copy;
        place.attempt(|folder| folder.dir.rename(aside, &folder.dir, &self.name))
    }

    /// Lets other transfers have the file, and keeps it open for reading.
    pub fn release(self) -> File {
        let _ = self.file.unlock();
        self.file
    }

    /// Moves this file to the name of `other`, which it replaces. Afterwards `other` may only be dropped.
    pub fn take_name_of(&mut self, other: &mut Self, place: &SinkPlace) -> io::Result<()> {
        place.attempt(|folder| folder.dir.rename(&self.name, &folder.dir, &other.name))?;
        swap(&mut self.name, &mut other.name);
        swap(&mut self.reservation, &mut other.reservation);
        Ok(())
    }

    /// Fails with `WouldBlock` if the name no longer leads to this file.
    pub fn confirm(&self, folder: &Folder) -> io::Result<()> {
        confirm(folder, &self.name, &self.file).map(drop)
    }
}

/// Opens or makes `name`, and tells whether the file is new.
fn open_or_make(folder: &Folder, name: &OsStr) -> io::Result<(File, bool)> {
    if let Ok(file) = make(folder, name) {
        return Ok((file, true));
    }
    let (file, _) = match folder.write(name) {
        // A crash just before the rename leaves the file with its final mode.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            let Ok((file, _)) = folder.read(name) else { return Err(error) };
            if lock(&file).is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                return Err(ErrorKind::WouldBlock.into());
            }
            file.set_permissions(Permissions::from_mode(0o600))?;
            drop(file);
            folder.write(name)?
        }
        opened => opened?,
    };
    Ok((file, false))
}

/// Makes a new private file. It is opened only for writing, since some FUSE mounts do not open a file both ways.
pub(super) fn make(folder: &Folder, name: &OsStr) -> io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(openat(&folder.dir, name, flags, Mode::from_raw_mode(0o600))?.into())
}

fn lock(file: &File) -> io::Result<()> {
    Ok(flock(file, FlockOperation::NonBlockingLockExclusive)?)
}

/// Checks that `name` still leads to `file`, and is its only name. The file's last holder may have given it
/// its real name since it was opened here. And through a second link, writing would change some other file.
fn confirm(folder: &Folder, name: &OsStr, file: &File) -> io::Result<Stamp> {
    let stamp = Stamp::of_file(file)?;
    match folder.dir.symlink_metadata(name) {
        Ok(now) if now.nlink() <= 1 && Stamp::of(&now).identity == stamp.identity => Ok(stamp),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Err(io::Error::new(
            ErrorKind::WouldBlock,
            "another file took the place of its partial copy; send it again",
        )),
    }
}
