//! Versions that have been replaced or removed, while a node keeps them.
//!
//! Each is a share and its record, in `earlier/AB/`. The record's time is when it was replaced.

use std::fs;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use super::disk::{Disk, absent_is_none, children, has_aged, read_small};
use crate::store::error::DiskError;
use crate::store::record::{Object, Record};
use crate::sys::{make_folders, sync_name_strictly};

const EARLIER: &str = "earlier";
const RECORD: &str = "record";
const SHARE: &str = "share";

impl Disk {
    fn earlier_bucket(&self, first_byte: u8) -> PathBuf {
        self.root.join(EARLIER).join(hex::encode([first_byte]))
    }

    pub(super) fn earlier_share(&self, object: &Object) -> PathBuf {
        let (id, put) = (hex::encode(object.id), hex::encode(object.put.to_bytes()));
        self.earlier_bucket(object.id[0]).join(format!("{id}-{put}.{SHARE}"))
    }

    /// Keeps the version of `record`, which a newer one has just replaced on disk.
    pub(super) fn set_aside(&self, record: &Record, object: &Object) -> io::Result<()> {
        let (from, to) = (self.share_path(object), self.earlier_share(object));
        if !from.try_exists()? {
            return Ok(());
        }
        make_folders(&self.earlier_bucket(object.id[0]))?;
        self.stage(&record.bytes)?.commit(&to.with_extension(RECORD))?;
        fs::rename(from, &to)?;
        sync_name_strictly(&to)
    }

    pub(super) fn earlier_records(&self, first_byte: u8) -> Result<Vec<Vec<u8>>, DiskError> {
        let files = children(&self.earlier_bucket(first_byte)).map_err(|it| self.failure(it))?;
        let shares = files.iter().filter(|path| path.extension().is_some_and(|it| it == SHARE));
        Ok(shares.filter_map(|path| read_small(&path.with_extension(RECORD)).ok()?).collect())
    }

    pub(super) fn drop_earlier(&self, keep: Duration) -> io::Result<()> {
        for bucket in children(&self.root.join(EARLIER))? {
            for path in children(&bucket)? {
                if path.extension().is_some_and(|it| it == RECORD) && has_aged(&path, keep) {
                    absent_is_none(fs::remove_file(path.with_extension(SHARE)))?;
                    fs::remove_file(path)?;
                }
            }
        }
        Ok(())
    }
}
