//! Gives whole files their real names, a batch at a time: sync the contents, rename, and sync the
//! folders. Many small files then share one wait for the disk.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{
    AtFlags, FileType, Mode, Timespec, Timestamps, UTIME_OMIT, fchmod, fstat, fstatfs, fsync,
    futimens, syncfs, utimensat,
};

use super::SinkError;
use super::scratch::{first_usable, hidden_names};
use crate::files::Stamp;
use crate::files::folder::Folder;
use crate::text::escape_path;
use crate::wire::records::Attributes;

/// Each entry of a batch holds a descriptor.
const MAX_BATCH: usize = 256;
const MAX_AGE: Duration = Duration::from_millis(500);
/// Up to this many are synced one by one, which does not wait for other programs' writes.
const FEW: usize = 8;
/// ext4, XFS, Btrfs, F2FS, ZFS, overlayfs and tmpfs. FUSE, for one, does not pass `syncfs` on.
const SYNCS_WHOLE: [u32; 7] =
    [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, 0x2fc1_2fc1, 0x794c_7630, 0x0102_1994];

/// A whole file, or a link, that waits for its real name.
pub(super) struct Finished {
    pub folder: Arc<Folder>,
    pub name: OsString,
    /// `None` for a link.
    pub file: Option<File>,
    /// The name that it has now. `None` if it was there already.
    pub from: Option<OsString>,
    pub map: Option<OsString>,
}

impl Finished {
    pub fn link(
        folder: Arc<Folder>,
        name: OsString,
        target: &OsStr,
        attributes: Attributes,
    ) -> io::Result<Self> {
        let (from, ()) = first_usable(hidden_names(&name), |hidden| {
            if folder.dir.read_link_contents(hidden).is_ok_and(|leftover| leftover == target) {
                return Ok(());
            }
            folder.dir.symlink_contents(target, hidden)
        })?;
        utimensat(&folder.dir, &from, &times(attributes), AtFlags::SYMLINK_NOFOLLOW)?;
        Ok(Self { folder, name, file: None, from: Some(from), map: None })
    }

    fn rename(&self) -> io::Result<()> {
        let (Some(from), dir) = (&self.from, &self.folder.dir) else { return Ok(()) };
        if let Some(file) = &self.file
            && Stamp::of(&dir.symlink_metadata(from)?).identity != Stamp::of_file(file)?.identity
        {
            return Err(io::Error::other(
                "another file took the place of its partial copy; send it again",
            ));
        }
        let renamed = dir.rename(from, dir, &self.name);
        // After a failure, a partial file and its map stay for the next run. A hidden one goes.
        match (&renamed, &self.map) {
            (Ok(()), Some(map)) => drop(dir.remove_file(map)),
            (Err(_), None) => drop(dir.remove_file(from)),
            _ => {}
        }
        renamed
    }
}

#[derive(Default)]
pub(super) struct Batch {
    entries: Vec<Finished>,
    /// Folders that were left. Their modes and times are set after the renames within them.
    left: Vec<(Arc<Folder>, Attributes)>,
    started: Option<Instant>,
}

/// What a commit did. Everything in `stored` is on disk.
#[derive(Default)]
pub(super) struct Committed {
    pub stored: Vec<Finished>,
    pub failures: Vec<(String, io::Error)>,
}

impl Batch {
    pub fn add(&mut self, entry: Finished) {
        self.started.get_or_insert_with(Instant::now);
        self.entries.push(entry);
    }

    pub fn leave(&mut self, folder: Arc<Folder>, attributes: Attributes) {
        self.started.get_or_insert_with(Instant::now);
        self.left.push((folder, attributes));
    }

    pub fn is_due(&self) -> bool {
        self.entries.len() + self.left.len() >= MAX_BATCH
            || self.started.is_some_and(|at| at.elapsed() >= MAX_AGE)
    }

    pub fn commit(self, root: &Folder) -> Result<Committed, SinkError> {
        let failed =
            |source| SinkError::Io { place: format!("to {}", escape_path(&root.path)), source };
        let mut committed = Committed::default();
        if self.started.is_none() {
            return Ok(committed);
        }
        sync(
            self.entries.iter().filter_map(|entry| entry.file.as_ref()).map(File::as_fd).collect(),
        )
        .map_err(failed)?;
        for entry in self.entries {
            match entry.rename() {
                Ok(()) => committed.stored.push(entry),
                Err(error) => committed.failures.push((entry.folder.show(&entry.name), error)),
            }
        }
        for (folder, attributes) in &self.left {
            if let Err(error) = set_attributes(&folder.dir, *attributes) {
                committed
                    .failures
                    .push((format!("the mode and time of {}", escape_path(&folder.path)), error));
            }
        }
        let touched = committed
            .stored
            .iter()
            .map(|entry| &*entry.folder)
            .chain(self.left.iter().map(|(folder, _)| &**folder));
        let mut seen = HashSet::new();
        let folders =
            touched.chain([root]).filter(|folder| seen.insert(std::ptr::from_ref(*folder)));
        sync(folders.map(|folder| folder.dir.as_fd()).collect()).map_err(failed)?;
        Ok(committed)
    }
}

fn sync(handles: Vec<BorrowedFd<'_>>) -> io::Result<()> {
    let mut synced = HashSet::new();
    for handle in &handles {
        let device = fstat(handle)?.st_dev;
        if synced.contains(&device) {
            continue;
        }
        if handles.len() > FEW && SYNCS_WHOLE.contains(&(fstatfs(handle)?.f_type as u32)) {
            syncfs(handle)?;
            synced.insert(device);
        } else {
            fsync(handle)?;
        }
    }
    Ok(())
}

/// Sets the permission bits, the sticky bit and the modification time. It adds no set-id bit, but a
/// folder keeps its own, by which new files get its group.
pub(super) fn set_attributes(handle: impl AsFd, attributes: Attributes) -> io::Result<()> {
    let old = fstat(&handle)?.st_mode;
    let kept = if FileType::from_raw_mode(old).is_dir() { old & Mode::SGID.bits() } else { 0 };
    fchmod(&handle, Mode::from_raw_mode(attributes.mode & 0o1777 | kept))?;
    Ok(futimens(&handle, &times(attributes))?)
}

fn times(attributes: Attributes) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec {
            tv_sec: attributes.seconds,
            tv_nsec: attributes.nanoseconds.min(999_999_999).into(),
        },
    }
}
