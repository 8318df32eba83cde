//! When one sync of a whole disk takes the place of a sync of each file.

use std::io;
use std::os::fd::AsFd;

use rustix::fs::{fsync, syncfs};
use rustix::io::Errno;

use super::{Disk, Lack};

/// Up to this many files are synced one by one.
const FEW: usize = 8;
/// A sync of one file is taken to cost as much time as writing this many KiB.
const KIB_FOR_A_SYNC: u64 = 4 << 10;

/// Whether to sync the whole of `disk` for this many `files`. Such a sync waits for other programs' writes
/// too, so it is made only while the machine has little to write, beside the syncs that it saves.
pub(super) fn is_worth_it(files: usize, disk: Disk) -> bool {
    let unwritten = || unwritten_kib(&std::fs::read_to_string("/proc/meminfo").ok()?);
    files > FEW
        && disk.is_native()
        && (disk.is_memory() || unwritten().is_some_and(|it| it <= files as u64 * KIB_FOR_A_SYNC))
}

/// On ext4 without a journal, `syncfs` writes its last blocks after it has emptied the drive's cache. The
/// sync of `handle` empties the cache again.
pub(super) fn sync(handle: impl AsFd) -> Result<(), Errno> {
    syncfs(&handle).and_then(|()| fsync(&handle))
}

/// Syncs a set of files or folders that have been written, with one call for each disk where that is worth it.
pub(crate) struct Syncer {
    count: usize,
    /// The devices that have been met, and whether a sync of the whole has left nothing to do there.
    devices: Vec<(u64, bool)>,
}

impl Syncer {
    pub fn new(count: usize) -> Self {
        Self { count, devices: Vec::new() }
    }

    /// Tells whether `handle` is on disk now. If not, it needs a sync of its own. Nothing of the set may be
    /// written between calls.
    pub fn covers(&mut self, handle: impl AsFd, device: u64, disk: Disk) -> io::Result<bool> {
        if let Some(&(_, is_synced)) = self.devices.iter().find(|(known, _)| *known == device) {
            return Ok(is_synced);
        }
        // Where the whole disk's sync cannot be trusted, it still makes each file's own sync quick.
        let is_synced = is_worth_it(self.count, disk)
            && match sync(handle).map_err(io::Error::from) {
                Err(error) if Lack::FolderSync.explains(&error) => false,
                synced => synced.map(|()| disk.syncs_whole())?,
            };
        self.devices.push((device, is_synced));
        Ok(is_synced)
    }
}

fn unwritten_kib(meminfo: &str) -> Option<u64> {
    let field = |name| -> Option<u64> {
        let rest = meminfo.lines().find_map(|line| line.strip_prefix(name))?;
        rest.split_whitespace().next()?.parse().ok()
    };
    Some(field("Dirty:")? + field("Writeback:")?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_unwritten_is_what_is_dirty_or_on_its_way() {
        let meminfo = "Cached: 9 kB\nDirty:   120 kB\nWritebackTmp: 5 kB\nWriteback:  3 kB\n";
        assert_eq!([meminfo, "Dirty: 1 kB\n"].map(unwritten_kib), [Some(123), None]);
    }
}
