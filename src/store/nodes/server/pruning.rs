//! A node's part in a prune: it keeps the fence and the checkpoints, and drops what they void.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::disk::{Disk, RECORD, absent_is_none, read_small};
use crate::store::error::DiskError;
use crate::store::nodes::checkpoint::{Checkpoint, Fence};
use crate::store::record::{ObjectId, Version};
use crate::sys::{folder_of, make_folders, sync_name_strictly};

const FENCE: &str = "fence";
const BAR: &str = "bar";
const CHECKPOINTS: &str = "checkpoints";

impl Disk {
    pub(super) fn fence_bytes(&self) -> Result<Option<Vec<u8>>, DiskError> {
        read_small(&self.root.join(FENCE)).map_err(|error| self.failure(error))
    }

    /// A damaged fence counts as none, so that it can be replaced.
    pub(super) fn fence(&self) -> Result<Option<Fence>, DiskError> {
        Ok(self.fence_bytes()?.and_then(|bytes| Fence::verify(&self.store, &bytes)))
    }

    pub(super) fn raise_fence(&self, fence: &Fence) -> Result<(), DiskError> {
        let began = SystemTime::UNIX_EPOCH + Duration::from_micros(fence.floor);
        if self.is_taking_share_begun_before(began).map_err(|error| self.failure(error))? {
            return Err(DiskError::Busy);
        }
        match self.keep_fence(fence)? == *fence {
            true => Ok(()),
            false => Err(DiskError::OtherPrune),
        }
    }

    /// Returns the fence that stands: the higher one or, of two with the same floor, the one that came first.
    pub(super) fn keep_fence(&self, fence: &Fence) -> Result<Fence, DiskError> {
        // Every bucket is locked, so that no share has passed its check of the fence and is
        // yet to be put in place.
        let _all: Vec<_> = (0..=u8::MAX).map(|first_byte| self.lock(first_byte)).collect();
        let highest =
            self.fence()?.filter(|held| held.floor >= fence.floor).unwrap_or(fence.clone());
        self.write(&self.root.join(FENCE), &highest.bytes).map(|()| highest)
    }

    /// Closes a name to records up to `version`. A sweep is about to sign the name's content again above
    /// `version`, so the content must not change meanwhile.
    pub(super) fn bar(&self, id: ObjectId, version: Version) -> Result<(), DiskError> {
        let _alone = self.lock(id[0]);
        if self.record(id)?.is_some_and(|it| it.version > version) {
            return Ok(());
        }
        let highest = self.barred_to(id)?.map_or(version, |it| it.max(version));
        self.write(&self.folder(id).join(BAR), &highest.to_bytes())
    }

    pub(super) fn barred_to(&self, id: ObjectId) -> Result<Option<Version>, DiskError> {
        let bytes = read_small(&self.folder(id).join(BAR)).map_err(|error| self.failure(error))?;
        Ok(bytes.and_then(|it| Version::from_bytes(&it)))
    }

    pub(super) fn lift_bar(&self, id: ObjectId) -> io::Result<()> {
        fs::remove_file(self.folder(id).join(BAR))
    }

    fn checkpoint_path(&self, first_byte: u8) -> PathBuf {
        self.root.join(CHECKPOINTS).join(hex::encode([first_byte]))
    }

    pub(super) fn checkpoint(&self, first_byte: u8) -> Result<Option<Checkpoint>, DiskError> {
        let bytes = absent_is_none(fs::read(self.checkpoint_path(first_byte)));
        let bytes = bytes.map_err(|error| self.failure(error))?;
        let checkpoint = bytes.and_then(|bytes| Checkpoint::verify(&self.store, &bytes));
        Ok(checkpoint.filter(|checkpoint| checkpoint.bucket == first_byte))
    }

    /// Keeps `checkpoint` unless the node has a newer one, and then drops what is void. Returns the bytes freed.
    pub(super) fn prune(&self, checkpoint: Checkpoint) -> Result<u64, DiskError> {
        let first_byte = checkpoint.bucket;
        let mut bucket = self.lock(first_byte);
        let newest = self.checkpoint(first_byte)?.filter(|held| held.floor > checkpoint.floor);
        let newest = newest.unwrap_or(checkpoint);
        self.write(&self.checkpoint_path(first_byte), &newest.bytes)?;
        let mut freed = 0;
        for id in self.ids(first_byte).map_err(|error| self.failure(error))? {
            let record = self.record(id)?;
            let is_void = record.as_ref().is_some_and(|record| newest.voids(record));
            if is_void || record.is_none() {
                freed += self.forget(id, is_void, &newest).map_err(|error| self.failure(error))?;
            }
            if is_void {
                bucket.index.iter_mut().for_each(|index| index.remove(&id));
            }
        }
        Ok(freed)
    }

    /// Drops the void shares of a name, and perhaps its record.
    fn forget(&self, id: ObjectId, with_record: bool, checkpoint: &Checkpoint) -> io::Result<u64> {
        let (folder, mut freed) = (self.folder(id), 0);
        let void = self.files(id)?.into_iter().filter(|(it, _)| checkpoint.voids_put(it));
        for path in void.map(|(_, path)| path).chain(with_record.then(|| folder.join(RECORD))) {
            freed += path.metadata()?.blocks() * 512;
            fs::remove_file(path)?;
        }
        // This fails, as it should, where a new put has staged a share.
        let _ = (freed > 0 || with_record).then(|| fs::remove_dir(folder));
        Ok(freed)
    }

    fn write(&self, path: &Path, bytes: &[u8]) -> Result<(), DiskError> {
        let write = || {
            // A repair on a full disk must get as far as freeing space.
            if fs::read(path).is_ok_and(|held| held == bytes) {
                return sync_name_strictly(path);
            }
            self.prepare()?;
            make_folders(folder_of(path))?;
            self.stage(bytes)?.commit(path)
        };
        write().map_err(|error| self.failure(error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::golden;

    #[test]
    fn a_prune_gets_a_fence_only_above_that_of_every_other() {
        let ((store, keys), folder) = (golden::store(), tempfile::tempdir().unwrap());
        let disk = Disk::open(folder.path(), store.clone(), 0).unwrap();
        let raise =
            |(floor, salt)| disk.raise_fence(&Fence::sign(&store, &keys, floor, [salt; 16]));
        let outcomes = [(5, 1), (5, 1), (5, 2), (4, 3), (6, 4)].map(|fence| raise(fence).is_ok());
        assert_eq!(outcomes, [true, true, false, false, true]);
    }
}
