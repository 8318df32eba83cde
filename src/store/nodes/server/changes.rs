//! How a share and a record take their places under a name.

use std::fs;
use std::io;
use std::path::Path;

use super::disk::{Disk, RECORD};
use super::share_file::ShareWriter;
use super::turns::Turn;
use crate::store::error::DiskError;
use crate::store::nodes::record::Record;
use crate::store::record::{Object, ObjectId};
use crate::sys::Staged;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) enum Source {
    Client,
    Repair,
}

impl Disk {
    /// As `Turn::publish`, for a share that may be too long to sync under the lock.
    pub fn publish(
        &self,
        object: &Object,
        file: ShareWriter,
        source: Source,
    ) -> Result<(), DiskError> {
        let file = file.finish().map_err(|error| self.failure(error))?;
        self.alone(object.id[0], async |turn| turn.publish(object, file, source).await)
    }

    pub fn commit(&self, record: &Record, keeps: bool) -> Result<(), DiskError> {
        self.alone(record.id[0], async |turn| turn.commit(record, keeps).await).map(drop)
    }
}

impl Turn<'_> {
    /// Makes a synced file the share of `object`. Only a `Source::Repair` passes a fence.
    pub async fn publish(
        mut self,
        object: &Object,
        file: Staged,
        source: Source,
    ) -> Result<(), DiskError> {
        let (disk, Object { id, put, .. }) = (self.disk, *object);
        if disk.record(id)?.is_some_and(|record| record.supersedes(put)) {
            return Err(DiskError::Superseded);
        }
        if source == Source::Client && disk.fence()?.is_some_and(|fence| put.number < fence.floor) {
            return Err(DiskError::Fenced);
        }
        self.place(file, id, &disk.share_path(object)).await.map_err(|error| disk.failure(error))
    }

    /// Makes `record` current unless a newer one is, and drops the shares that it supersedes. If
    /// `keeps`, the replaced version is kept as an earlier one. Returns whether `record` is current.
    pub async fn commit(mut self, record: &Record, keeps: bool) -> Result<bool, DiskError> {
        let (disk, id) = (self.disk, record.id);
        if disk.checkpoint(id[0])?.is_some_and(|checkpoint| checkpoint.voids(record)) {
            // The checkpoint says all that a void removal does.
            return record.content.as_ref().map_or(Ok(false), |_| Err(DiskError::Superseded));
        }
        let (mut older, path) = (disk.record(id)?, disk.folder(id).join(RECORD));
        let newer = older.take_if(|held| held.version >= record.version);
        let bar = if newer.is_some() { None } else { disk.barred_to(id)? };
        if bar.is_some_and(|it| record.version <= it) {
            return Err(DiskError::Barred);
        }
        let commit = async {
            if newer.is_some() {
                // The node may have been killed after the rename, and before it was durable.
                self.sync_names(id, &path).await?;
            } else {
                disk.prepare()?;
                let file = disk.stage_among(self.syncs, &record.bytes).await?;
                self.bucket.index.iter_mut().for_each(|it| it.add(id, record.folders.clone()));
                self.place(file, id, &path).await?;
                bar.iter().try_for_each(|_| disk.lift_bar(id))?;
            }
            if let Some(older) = older.as_ref().filter(|_| keeps)
                && let Some(object) = older.object().filter(|it| record.supersedes(it.put))
            {
                disk.set_aside(self.syncs, older, &object).await?;
            }
            let current = newer.as_ref().unwrap_or(record);
            let old =
                disk.files(id)?.into_iter().filter(|(object, _)| current.supersedes(object.put));
            old.map(|(_, path)| path).try_for_each(fs::remove_file)
        };
        commit.await.map_err(|error| disk.failure(error))?;
        Ok(newer.is_none_or(|it| it.version == record.version))
    }

    async fn place(&mut self, file: Staged, id: ObjectId, target: &Path) -> io::Result<()> {
        self.disk.make_folder(&mut self.bucket, id)?;
        file.rename(target)?;
        self.sync_names(id, target).await
    }

    /// Syncs the name of `file`, and the names of its folder and its bucket, either of which may be new.
    async fn sync_names(&mut self, id: ObjectId, file: &Path) -> io::Result<()> {
        let folders = self.bucket.synced.map_or(2, |synced| usize::from(synced != id));
        self.syncs.name(file, folders).await?;
        self.bucket.synced = Some(id);
        Ok(())
    }
}
