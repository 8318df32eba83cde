//! A file that is replaced keeps its room until its batch is committed. On a nearly full disk the commit must
//! happen before the next file is written.

use rustix::fs::fstatvfs;

use super::place::SinkPlace;
use crate::sys::free_bytes;

/// What a file may take beyond its bytes: the rest of a cluster, an inode, and its folder's growth.
const OVERHEAD: u64 = 64 << 10;
/// Other programs write too, so only one part in `SHARE` of the free room is counted on, and no more than
/// `MAX_ALLOWANCE` is carried over to later files.
const SHARE: u64 = 4;
const MAX_ALLOWANCE: u64 = 64 << 20;
/// ext4 counts up to this many blocks as free that not even root can have.
const KEPT_BLOCKS: u64 = 4096;

#[derive(Default)]
pub(super) struct Headroom {
    /// What may be written before the next look at the disk. There is none until a file is replaced.
    allowance: Option<u64>,
    /// The disk that the allowance was measured on.
    device: u64,
}

impl Headroom {
    pub fn note_replacement(&mut self) {
        self.allowance.get_or_insert(0);
    }

    /// Whether a file may need the room that a commit would free. `data_len` leaves out its holes.
    pub fn is_short(
        &mut self,
        place: &SinkPlace,
        size: Option<u64>,
        data_len: Option<u64>,
    ) -> bool {
        let Some(mut allowance) = self.allowance else { return false };
        // On a disk that is not one of Linux's own, a hole may take room.
        let len = data_len.filter(|_| place.disk.is_native()).or(size).unwrap_or(u64::MAX);
        let cost = len.saturating_add(OVERHEAD);
        if cost > allowance || self.device != place.identity.0 {
            (allowance, self.device) = (free_room(place) / SHARE, place.identity.0);
        }
        self.allowance = allowance.checked_sub(cost).map(|left| left.min(MAX_ALLOWANCE));
        self.allowance.is_none()
    }
}

/// The free bytes of a disk, limited by its free inodes, each of which counts as one file's `OVERHEAD`. Some
/// mounts report neither, and then there is no limit.
fn free_room(place: &SinkPlace) -> u64 {
    let Ok(disk) = place.attempt(|folder| Ok(fstatvfs(&folder.dir)?)) else { return u64::MAX };
    let [kept, for_anyone] =
        [KEPT_BLOCKS, disk.f_bavail].map(|it| it.saturating_mul(disk.f_frsize));
    let bytes = free_bytes(&disk).map_or(u64::MAX, |it| it.saturating_sub(kept).max(for_anyone));
    let knows_inodes = disk.f_favail > 0 || disk.f_files > 0 && place.disk.is_native();
    let inodes = if knows_inodes { disk.f_favail } else { u64::MAX };
    bytes.min(inodes.saturating_mul(OVERHEAD))
}
