//! A limit on the disk space under one sender's folder.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use crate::sync::Lock;

/// Other programs add files too, so the count is not trusted for longer than this.
const RECOUNT: Duration = Duration::from_secs(60);

/// Shared by all of a sender's transfers.
pub(crate) struct Quota {
    folder: PathBuf,
    /// The other senders' folders, which do not count.
    others: Arc<[PathBuf]>,
    limit: u64,
    /// What was last counted, plus all that was written since, and when it was counted.
    used: Mutex<Option<(u64, Instant)>>,
}

impl Quota {
    pub fn new(folder: PathBuf, others: Arc<[PathBuf]>, limit: u64) -> Self {
        Self { folder, others, limit, used: Mutex::default() }
    }

    /// Counts `bytes` against the quota, or fails if they do not fit. Call it before writing them.
    pub(super) fn charge(&self, bytes: u64) -> io::Result<()> {
        self.admit(bytes, bytes)
    }

    /// Fails if `bytes` more would not fit.
    pub(super) fn check(&self, bytes: u64) -> io::Result<()> {
        self.admit(bytes, 0)
    }

    /// Fails unless `bytes` fit, and adds `charged` to the count. The folder is counted again before a
    /// refusal, so freed space is seen.
    fn admit(&self, bytes: u64, charged: u64) -> io::Result<()> {
        let mut used = self.used.locked();
        let fits = |&(used, _): &(u64, Instant)| used.saturating_add(bytes) <= self.limit;
        let trusted = used.filter(|count| fits(count) && count.1.elapsed() < RECOUNT);
        let count = trusted
            .unwrap_or_else(|| (disk_usage(&self.folder, self.others.clone()), Instant::now()));
        if !fits(&count) {
            let message =
                format!("the sender's quota of {} is used up", ByteSize(self.limit).display().si());
            return Err(io::Error::new(io::ErrorKind::QuotaExceeded, message));
        }
        *used = Some((count.0 + charged, count.1));
        Ok(())
    }
}

fn disk_usage(folder: &Path, others: Arc<[PathBuf]>) -> u64 {
    let is_own = move |entry: &ignore::DirEntry| !others.iter().any(|other| other == entry.path());
    let mut walk = ignore::WalkBuilder::new(folder);
    let entries = walk.standard_filters(false).filter_entry(is_own).build().skip(1);
    entries
        .filter_map(|entry| entry.ok()?.metadata().ok())
        .map(|metadata| metadata.blocks() * 512)
        .sum()
}
