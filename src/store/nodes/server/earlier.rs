//! Versions that have been replaced or removed, while a node keeps them.
//!
//! Each version is a share and its record, in `earlier/AB/`. The record file's modification time is when
//! the version was replaced.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::disk::{
    Disk, PARTIAL, RECORD, SHARE, absent_is_none, age, children, has_aged, read_small,
};
use super::share_file::ShareWriter;
use crate::store::error::DiskError;
use crate::store::nodes::message::Shelf;
use crate::store::nodes::record::Record;
use crate::store::record::Object;
use crate::sys::{Staged, Syncs, make_folders};

const EARLIER: &str = "earlier";

impl Disk {
    fn earlier_bucket(&self, first_byte: u8) -> PathBuf {
        self.root.join(EARLIER).join(hex::encode([first_byte]))
    }

    pub(super) fn earlier_share(&self, object: &Object) -> PathBuf {
        let (id, put) = (hex::encode(object.id), hex::encode(object.put.to_bytes()));
        self.earlier_bucket(object.id[0]).join(format!("{id}-{put}.{SHARE}"))
    }

    /// Keeps the version of `record`, which a newer one has just replaced on disk.
    pub(super) async fn set_aside(
        &self,
        syncs: &Syncs<'_>,
        record: &Record,
        object: &Object,
    ) -> io::Result<()> {
        let (from, to) = (self.share_path(object), self.earlier_share(object));
        if !from.try_exists()? {
            return Ok(());
        }
        let (bucket, kept) = (self.earlier_bucket(object.id[0]), to.with_extension(RECORD));
        if !bucket.is_dir() {
            fs::create_dir_all(&bucket)?;
            // A later call would take a folder that it finds for one that is on disk.
            syncs.name(&bucket, 1).await.inspect_err(|_| drop(fs::remove_dir(&bucket)))?;
        }
        self.stage_among(syncs, &record.bytes).await?.rename(&kept)?;
        syncs.name(&kept, 0).await?;
        fs::rename(from, &to)?;
        syncs.name(&to, 0).await
    }

    /// As `resume_share`, for an earlier version.
    pub(super) fn resume_earlier(&self, object: &Object) -> io::Result<(ShareWriter, u64)> {
        self.prepare()?;
        make_folders(&self.earlier_bucket(object.id[0]))?;
        ShareWriter::resume(&self.earlier_share(object).with_extension(PARTIAL))
    }

    /// Keeps a share that a repair has built, for what is left of its time.
    pub(super) fn publish_earlier(
        &self,
        record: &Record,
        age: Duration,
        object: &Object,
        file: ShareWriter,
    ) -> io::Result<()> {
        let (to, mut staged) = (self.earlier_share(object), Staged::strict(&self.incoming())?);
        staged.write_all(&record.bytes)?;
        staged.file().set_modified(SystemTime::now() - age)?;
        staged.sync()?;
        staged.commit(&to.with_extension(RECORD))?;
        file.finish()?.commit(&to)
    }

    pub(super) fn shelf(&self, first_byte: u8, keep: Duration) -> Result<Shelf, DiskError> {
        let files = children(&self.earlier_bucket(first_byte)).map_err(|it| self.failure(it))?;
        let shares = files.iter().filter(|path| path.extension().is_some_and(|it| it == SHARE));
        let describe = |path: PathBuf| Some((read_small(&path).ok()??, age(&path)?.as_secs()));
        let versions =
            shares.map(|path| path.with_extension(RECORD)).filter_map(describe).collect();
        Ok(Shelf { keep: keep.as_secs(), versions })
    }

    pub(super) fn drop_earlier(&self, keep: Duration) -> io::Result<()> {
        for bucket in children(&self.root.join(EARLIER))? {
            for path in children(&bucket)? {
                let kind = path.extension().unwrap_or_default();
                if (kind == RECORD || kind == PARTIAL) && has_aged(&path, keep) {
                    if kind == RECORD {
                        absent_is_none(fs::remove_file(path.with_extension(SHARE)))?;
                    }
                    absent_is_none(fs::remove_file(path))?;
                }
            }
        }
        Ok(())
    }
}
