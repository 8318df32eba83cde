//! Refuses a file that cannot fit, before it fills the disk.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use bytesize::ByteSize;
use rustix::fs::{SeekFrom, StatVfs, fstatvfs, seek};
use rustix::io::Errno;

use super::Disk;

/// Free space is looked at again after a quarter of it is used, or after this many bytes if they are fewer.
const MAX_STEP: u64 = 64 << 20;
/// A file of unknown needs is stopped with a twentieth of the disk free, or this many bytes if they are fewer.
const MAX_MARGIN: u64 = 64 << 20;

#[derive(Debug, thiserror::Error)]
#[error(
    "No space left on device: {} must still be written, and {} is free",
    ByteSize(*.needed).display().si(),
    ByteSize(*.free).display().si()
)]
pub(crate) struct NoRoom {
    pub needed: u64,
    free: u64,
}

impl NoRoom {
    pub fn within(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

/// Watches the free space while one file is written.
pub(crate) struct Room {
    size: u64,
    /// How much of the file is not holes, if that is known.
    data: Option<u64>,
    next_look: u64,
}

impl Room {
    pub fn new(size: u64, data: Option<u64>) -> Self {
        Self { size, data, next_look: 0 }
    }

    /// Call it before writing `len` bytes at `position`. If the file cannot fit, the error holds a [`NoRoom`].
    pub fn check(&mut self, file: &File, position: u64, len: u64) -> io::Result<()> {
        if position.saturating_add(len) < self.next_look {
            return Ok(());
        }
        let Some((total, free)) = space(file) else {
            self.next_look = u64::MAX;
            return Ok(());
        };
        let used = file.metadata()?.blocks().saturating_mul(512);
        let needed = self.data.unwrap_or(self.size).saturating_sub(used);
        let needed = needed.min(self.size.saturating_sub(position));
        // Holes or compression may yet make the file fit. Where they may, only a nearly full disk stops it.
        let is_certain = self.data.is_some() && !Disk::of(file).may_compress();
        let is_nearly_full = len > 0 && free < len + (total / 20).min(MAX_MARGIN);
        if needed > free && (is_certain || is_nearly_full) {
            return Err(io::Error::new(io::ErrorKind::StorageFull, NoRoom { needed, free }));
        }
        self.next_look = position.saturating_add((free / 4).min(MAX_STEP));
        Ok(())
    }
}

/// Fails if no file on this disk can be so large, as with 4 GiB on FAT32. Linux refuses to seek
/// beyond that limit. It leaves `file` at its start.
pub(crate) fn check_size_is_possible(file: &File, size: u64) -> io::Result<()> {
    match [size, 0].map(|position| seek(file, SeekFrom::Start(position))) {
        [Err(Errno::INVAL), Ok(_)] => Err(io::Error::new(
            io::ErrorKind::FileTooLarge,
            format!(
                "File too large: this file system cannot hold {} in one file",
                ByteSize(size).display().si()
            ),
        )),
        _ => Ok(()),
    }
}

/// The bytes that this user may still take. Some mounts do not say.
pub(crate) fn free_bytes(disk: &StatVfs) -> Option<u64> {
    let free = if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
    (disk.f_blocks > 0).then(|| free.saturating_mul(disk.f_frsize))
}

/// The bytes on the disk, and the free ones.
fn space(file: &File) -> Option<(u64, u64)> {
    let disk = fstatvfs(file).ok()?;
    Some((disk.f_blocks.saturating_mul(disk.f_frsize), free_bytes(&disk)?))
}
