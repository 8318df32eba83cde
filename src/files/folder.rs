//! An open folder. Every name is one component, opened within it and never through a link.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use cap_fs_ext::{
    FollowSymlinks, OpenOptionsFollowExt, OpenOptionsMaybeDirExt, OpenOptionsSyncExt,
};
use cap_std::fs::{Dir, DirEntry, FileTypeExt, Metadata, MetadataExt, OpenOptions, OpenOptionsExt};

use crate::text::{escape_path, shorten};
use crate::wire::records::Attributes;
use crate::wire::sync::Time;

/// No program could open a longer path, so such a path is cut short. It is only ever shown.
const MAX_PATH: usize = 4096;
/// Linux would wait 45 s for a lease to be given up, by when a transfer has timed out.
const LEASE_WAIT: Duration = Duration::from_secs(10);
const LEASE_POLL: Duration = Duration::from_millis(5);
/// The coarsest steps in which a disk keeps times: FAT's, and those of Linux's own clock.
const WHOLE_STEP: Duration = Duration::from_secs(2);
pub(super) const FINE_STEP: Duration = Duration::from_millis(20);

pub(crate) struct Folder {
    pub dir: Dir,
    /// For messages and hooks, never for opening.
    pub path: PathBuf,
}

impl Folder {
    pub fn enter(&self, name: &OsStr) -> io::Result<Arc<Self>> {
        let directory = rustix::fs::OFlags::DIRECTORY.bits() as i32;
        let opened = self.dir.open_with(name, careful().maybe_dir(true).custom_flags(directory))?;
        Ok(Arc::new(Self { dir: Dir::from_std_file(opened.into_std()), path: self.path_of(name) }))
    }

    pub fn path_of(&self, name: &OsStr) -> PathBuf {
        let is_short = self.path.as_os_str().len() < MAX_PATH;
        if is_short { &self.path } else { Path::new("...") }.join(name)
    }

    /// Opens a regular file to read.
    pub fn read(&self, name: &OsStr) -> io::Result<(File, Metadata)> {
        self.open_regular(name, &careful())
    }

    /// Opens a block device to read.
    pub fn read_disk(&self, name: &OsStr) -> io::Result<(File, Metadata)> {
        let file = self.dir.open_with(name, &careful())?;
        let metadata = file.metadata()?;
        let is_disk = metadata.file_type().is_block_device();
        is_disk
            .then(|| (file.into_std(), metadata))
            .ok_or_else(|| io::Error::other("it is not a disk"))
    }

    /// Opens a regular file to read and write, and makes it, private, if it is not there.
    pub fn write(&self, name: &OsStr) -> io::Result<(File, Metadata)> {
        self.open_regular(name, careful().write(true).create(true).mode(0o600))
    }

    fn open_regular(&self, name: &OsStr, options: &OpenOptions) -> io::Result<(File, Metadata)> {
        let started = Instant::now();
        let file = loop {
            match self.dir.open_with(name, options) {
                // Another program has a lease, as Samba and NFS take for their clients. The attempt to open
                // the file has asked that program to give the lease up.
                Err(error)
                    if error.kind() == io::ErrorKind::WouldBlock
                        && started.elapsed() < LEASE_WAIT =>
                {
                    std::thread::sleep(LEASE_POLL);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    let why = "another program has a lease on it, and does not give it up";
                    return Err(io::Error::new(error.kind(), why));
                }
                opened => break opened?,
            }
        };
        let metadata = file.metadata()?;
        match metadata.is_file() {
            true => Ok((file.into_std(), metadata)),
            false => Err(io::Error::other("it is not a regular file")),
        }
    }

    /// Opens a file or a folder, for the sake of its attributes.
    pub fn open_entry(&self, name: &OsStr) -> io::Result<File> {
        Ok(self.dir.open_with(name, careful().maybe_dir(true))?.into_std())
    }

    pub fn has(&self, name: &OsStr) -> bool {
        self.dir.symlink_metadata(name).is_ok()
    }

    pub fn show(&self, name: &OsStr) -> String {
        show(&self.path, name)
    }
}

/// Saves looking up a rare name for each of a folder's many files, by reading the folder once.
#[derive(Default)]
pub(super) struct RareNames {
    asked: usize,
    are_absent: bool,
}

impl RareNames {
    /// Reading a whole folder is worth it after this many look-ups.
    const READ_AFTER: usize = 8;

    /// `folder` and `is_rare` must be the same each time.
    pub fn may_be_in(&mut self, folder: &Folder, is_rare: impl Fn(&OsStr) -> bool) -> bool {
        self.asked += 1;
        if self.asked == Self::READ_AFTER {
            let is_usual =
                |entry: io::Result<DirEntry>| entry.is_ok_and(|it| !is_rare(&it.file_name()));
            self.are_absent = folder.dir.entries().is_ok_and(|mut all| all.all(is_usual));
        }
        !self.are_absent
    }
}

pub(super) fn show(folder: &Path, name: &OsStr) -> String {
    shorten(&escape_path(folder.join(name)), 1000)
}

/// Options for opening that follow no link, and do not wait on a pipe that has taken a file's place.
fn careful() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).follow(FollowSymlinks::No).nonblock(true);
    options
}

pub(super) fn with_suffix(name: &OsStr, suffix: impl AsRef<OsStr>) -> OsString {
    let mut longer = name.to_owned();
    longer.push(suffix);
    longer
}

pub(super) fn time(seconds: i64, nanoseconds: i64) -> Time {
    seconds.saturating_mul(1_000_000_000).saturating_add(nanoseconds)
}

/// Whether vpec might give this name to a file of its own. Case is ignored, since a disk may ignore it.
pub(super) fn is_lookalike(name: &OsStr) -> bool {
    name.as_bytes().windows(5).any(|part| part.eq_ignore_ascii_case(b"vpec-"))
}

pub(super) fn attributes(metadata: &Metadata) -> Attributes {
    Attributes {
        mode: metadata.mode() & 0o7777,
        seconds: metadata.mtime(),
        nanoseconds: metadata.mtime_nsec() as u32,
    }
}

/// A summary of a file's metadata that differs whenever a file has been written or replaced, even if its
/// times were set back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Stamp {
    /// The device and the inode.
    pub identity: (u64, u64),
    pub size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
    links: u64,
}

impl Stamp {
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            identity: (metadata.dev(), metadata.ino()),
            size: metadata.len(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
            links: metadata.nlink(),
        }
    }

    /// Whether the file is as it was `earlier`, but for other names of it that have been replaced.
    pub fn is_still(self, earlier: Option<Self>) -> bool {
        earlier.is_some_and(|earlier| {
            let Self { changed, links, .. } =
                if self.links < earlier.links { earlier } else { self };
            Self { changed, links, ..self } == earlier
        })
    }

    /// How long a write may yet leave the stamp as it is, since a disk's times go in steps.
    pub fn blind_time(self) -> Duration {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let left = |(seconds, nanoseconds): (i64, i64)| {
            let step = if nanoseconds == 0 { WHOLE_STEP + FINE_STEP } else { FINE_STEP };
            let time = Duration::new(seconds.try_into().ok()?, nanoseconds as u32);
            // A time in the future is not from this clock, and a write would change it.
            step.checked_sub(now.checked_sub(time)?)
        };
        // Both times count: programs set the modification time back, and some disks keep no change time.
        left(self.modified).max(left(self.changed)).unwrap_or_default()
    }

    /// The latest time at which this file may have come to be what its path names, given when its folder was
    /// last `moved`. A disk may keep only whole seconds.
    pub fn changed_by(self, moved: Time) -> Time {
        let (seconds, nanoseconds) = self.changed;
        let own = time(
            seconds,
            if nanoseconds == 0 { WHOLE_STEP.as_nanos() as i64 } else { nanoseconds },
        );
        // Another file can have the same modification time only if a program has set that time.
        if self.changed == self.modified { own } else { own.max(moved) }
    }

    pub fn has_other_names(self) -> bool {
        self.links > 1
    }

    /// Whether this is the file that it was `earlier`, and unwritten, though it may have gained names.
    pub fn is_unwritten_since(self, earlier: Option<Self>) -> bool {
        earlier.is_some_and(|it| Self { changed: it.changed, links: it.links, ..self } == it)
    }

    /// A block device's size is that of its contents. Finding it moves the device's offset.
    pub fn of_file(mut file: &File) -> io::Result<Self> {
        let metadata = Metadata::from_just_metadata(file.metadata()?);
        match metadata.file_type().is_block_device() {
            true => Ok(Self { size: file.seek(SeekFrom::End(0))?, ..Self::of(&metadata) }),
            false => Ok(Self::of(&metadata)),
        }
    }
}
