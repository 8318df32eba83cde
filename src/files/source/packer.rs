//! Packs records and contents into blocks, so that small files share them.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::Place;
use crate::files::Stopped;
use crate::sync::Lock;
use crate::wire::Capabilities;
use crate::wire::frame::Kind;
use crate::wire::records::{Omitted, Record, Reply};

/// A metadata block is sent at this size. With one more record it still fits a packet whole.
const RECORDS_FULL: usize = 128 << 10;
/// Nothing waits longer than this for its block to fill.
const MAX_AGE: Duration = Duration::from_millis(250);

/// The transfer, as a source sees it.
pub(crate) trait Outlet {
    /// Waits for room, and queues a block.
    fn send(&mut self, kind: Kind, block: Vec<u8>) -> Result<(), Stopped>;

    /// The receiver's next replies. Without `wait` there may be none.
    fn replies(&mut self, wait: bool) -> Result<Vec<Reply>, Stopped>;

    /// What both ends can do. It is known once there has been a reply.
    fn capabilities(&self) -> Capabilities;

    /// Fails if the transfer has ended.
    fn check(&self) -> Result<(), Stopped>;
}

/// How far a source has come, for a display.
#[derive(Default)]
pub(crate) struct Progress {
    /// The source bytes that have been dealt with.
    pub bytes: AtomicU64,
    pub(super) file: Mutex<Option<Place>>,
}

impl Progress {
    /// The file that is being read, escaped.
    pub fn file(&self) -> Option<String> {
        self.file.locked().as_ref().map(Place::show)
    }
}

pub(crate) struct Packer<O> {
    pub(super) outlet: O,
    block_len: usize,
    records: Vec<u8>,
    data: Vec<u8>,
    /// How much of `data` the records announce.
    announced: usize,
    /// Bytes to keep that have no record yet, so that neighbouring chunks share one.
    kept: u64,
    oldest: Option<Instant>,
    pub(super) progress: Arc<Progress>,
}

impl<O: Outlet> Packer<O> {
    pub fn new(outlet: O, block_len: usize, progress: Arc<Progress>) -> Self {
        Self {
            outlet,
            block_len,
            records: Vec::new(),
            data: Vec::new(),
            announced: 0,
            kept: 0,
            oldest: None,
            progress,
        }
    }

    /// Tells the receiver which attributes to leave alone. It comes before anything else.
    pub fn omit(&mut self, omitted: Omitted) {
        if omitted != Omitted::default() {
            Record::Omit(omitted).write(&mut self.records);
        }
    }

    pub(super) fn record(&mut self, record: &Record) -> Result<(), Stopped> {
        self.announce();
        record.write(&mut self.records);
        if let Record::Hole(len) = record {
            self.progress.bytes.fetch_add(*len, Ordering::Relaxed);
        }
        self.flush_if_due()
    }

    pub(super) fn keep(&mut self, len: u64) -> Result<(), Stopped> {
        if self.data.len() > self.announced {
            self.announce();
        }
        self.kept += len;
        self.progress.bytes.fetch_add(len, Ordering::Relaxed);
        self.flush_if_due()
    }

    /// Lets `read` fill the block's spare capacity, keeps at most `limit` of those bytes, and
    /// returns how many. Follow it with `flush_if_due`.
    pub(super) fn read<E>(
        &mut self,
        limit: u64,
        read: impl FnOnce(&mut Vec<u8>) -> Result<(), E>,
    ) -> Result<usize, E> {
        if self.kept > 0 {
            self.announce();
        }
        let start = self.data.len();
        self.data.reserve_exact(self.block_len - start);
        read(&mut self.data)?;
        let len = limit.min((self.data.len() - start) as u64);
        self.data.truncate(start + len as usize);
        self.progress.bytes.fetch_add(len, Ordering::Relaxed);
        Ok(len as usize)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.data.is_empty() && self.kept == 0
    }

    pub(super) fn flush_if_due(&mut self) -> Result<(), Stopped> {
        let stale = self.oldest.get_or_insert_with(Instant::now).elapsed() >= MAX_AGE;
        match stale || self.data.len() >= self.block_len || self.records.len() >= RECORDS_FULL {
            true => self.flush(),
            false => Ok(()),
        }
    }

    pub(super) fn flush(&mut self) -> Result<(), Stopped> {
        // A block that only continues the open file needs no record.
        if !self.records.is_empty() || self.kept > 0 {
            self.announce();
            self.outlet.send(Kind::Metadata, std::mem::take(&mut self.records))?;
        }
        if !self.data.is_empty() {
            self.outlet.send(Kind::Data, std::mem::take(&mut self.data))?;
        }
        (self.announced, self.oldest) = (0, None);
        Ok(())
    }

    pub(super) fn end(mut self) -> Result<(), Stopped> {
        self.record(&Record::End)?;
        self.flush()
    }

    /// Writes the record for the run of data, or of kept bytes, that has none yet.
    fn announce(&mut self) {
        if self.data.len() > self.announced {
            Record::Data((self.data.len() - self.announced) as u64).write(&mut self.records);
            self.announced = self.data.len();
        }
        if self.kept > 0 {
            Record::Keep(std::mem::take(&mut self.kept)).write(&mut self.records);
        }
    }
}
