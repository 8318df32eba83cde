//! Packs records and contents into blocks, so that small files share them.

use std::collections::VecDeque;
use std::fs::File;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::SourcePlace;
use crate::files::Filter;
use crate::files::Stopped;
use crate::files::filter::Rule;
use crate::sync::Lock;
use crate::wire::compression::{Compressor, OVERHEAD};
use crate::wire::frame::Kind;
use crate::wire::records::{MAX_UNSETTLED, Record, Reply};
use crate::wire::sync::{Count, Opening, SyncOptions, clock};

/// A metadata block is sent at this size. With one more record it still fits a packet whole.
const RECORDS_FULL: usize = 128 << 10;
/// Records are also sent once they stand for this many bytes, so that the receiver copies meanwhile.
const COPIES_FULL: u64 = 4 << 20;
/// With no data to share a block, records are sent at this many listed entries, so that both ends work on a
/// listing at once.
const LISTED_FULL: usize = MAX_UNSETTLED / 8;
/// Nothing waits longer than this for its block to fill.
const MAX_AGE: Duration = Duration::from_millis(250);

/// The transfer, as a source sees it.
pub(crate) trait Outlet {
    /// Whether the receiver is in this process, and so can take a file's bytes by `lend`.
    const IS_LOCAL: bool = false;

    /// The most bytes of a data block.
    fn block_len(&self) -> usize;

    /// Has the receiver copy the start of `range` straight from `file`, and waits until it has. Returns how many
    /// bytes that was.
    fn lend(&mut self, _file: &File, _range: Range<u64>) -> Result<u64, Stopped> {
        Ok(0)
    }

    /// Waits for room, and queues a block.
    fn send(&mut self, kind: Kind, block: Vec<u8>) -> Result<(), Stopped>;

    /// The receiver's next replies. Without `wait` there may be none.
    fn replies(&mut self, wait: bool) -> Result<Vec<Reply>, Stopped>;

    /// Waits until the receiver will take blocks, or the transfer has ended.
    fn await_receiver(&self);

    /// Fails if the transfer has ended.
    fn check(&self) -> Result<(), Stopped>;

    /// Whether enough paths have agreed on every reply so far.
    fn is_trusted(&self) -> bool;
}

/// How far a source has come, for a display.
#[derive(Default)]
pub(crate) struct Progress {
    /// The source bytes that have been dealt with here, and those of them that the receiver has confirmed.
    read: AtomicU64,
    confirmed: AtomicU64,
    /// For each flush that is not confirmed: the blocks, and the source bytes, up to its end.
    flushes: Mutex<VecDeque<(u64, u64)>>,
    pub(super) file: Mutex<Option<SourcePlace>>,
}

impl Progress {
    pub(super) fn add(&self, bytes: u64) {
        self.read.fetch_add(bytes, Ordering::Relaxed);
    }

    fn start_again(&self) {
        self.flushes.locked().clear();
        [&self.read, &self.confirmed].into_iter().for_each(|it| it.store(0, Ordering::Relaxed));
    }

    /// Says that the receiver has confirmed this many `blocks` of the session.
    pub fn confirm(&self, blocks: u64) {
        let mut flushes = self.flushes.locked();
        while let Some((_, bytes)) = flushes.pop_front_if(|(end, _)| *end <= blocks) {
            self.confirmed.store(bytes, Ordering::Relaxed);
        }
    }

    pub fn confirmed_bytes(&self) -> u64 {
        self.confirmed.load(Ordering::Relaxed)
    }

    /// The file that is being read, escaped.
    pub fn file(&self) -> Option<String> {
        self.file.locked().as_ref().map(SourcePlace::show)
    }
}

pub(crate) struct Packer<O> {
    pub(super) outlet: O,
    block_len: usize,
    compressor: Option<Compressor>,
    records: Vec<u8>,
    data: Vec<u8>,
    /// How much of `data` the records announce.
    announced: usize,
    /// Bytes to keep that have no record yet, so that neighbouring chunks share one.
    kept: u64,
    /// How many bytes the records have the receiver copy.
    copied: u64,
    listed: usize,
    sent_blocks: u64,
    oldest: Option<Instant>,
    pub(super) progress: Arc<Progress>,
}

impl<O: Outlet> Packer<O> {
    pub fn new(outlet: O, progress: Arc<Progress>) -> Self {
        Self {
            block_len: outlet.block_len(),
            outlet,
            compressor: None,
            records: Vec::new(),
            data: Vec::new(),
            announced: 0,
            kept: 0,
            copied: 0,
            listed: 0,
            sent_blocks: 0,
            oldest: None,
            progress,
        }
    }

    /// Tells the receiver how to take the listing that follows. Call it first.
    pub fn open(
        &mut self,
        options: SyncOptions,
        filter: &Filter,
        to: &[u8],
        count: Count,
    ) -> Result<(), Stopped> {
        self.outlet.await_receiver();
        if self.compressor.take().is_some() {
            self.block_len += OVERHEAD;
        }
        self.progress.start_again();
        for rule in filter.rules.iter().filter(|_| options.delete) {
            if let Rule::Ignore(line) = rule {
                self.record(&Record::Rule(line.clone()))?;
            }
        }
        let to = to.to_vec();
        self.record(&Record::Open(Opening { options, to, count, now: clock() }))?;
        self.flush()?;
        if options.compress {
            self.compressor = Some(Compressor::default());
            self.block_len = self.block_len.saturating_sub(OVERHEAD).max(1);
        }
        Ok(())
    }

    pub(super) fn record(&mut self, record: &Record) -> Result<(), Stopped> {
        self.announce();
        record.write(&mut self.records);
        match record {
            Record::Listed(..) => self.listed += 1,
            Record::Hole(len) => self.progress.add(*len),
            Record::Copy(piece) => {
                self.progress.add(piece.len.into());
                self.copied += u64::from(piece.len);
            }
            _ => {}
        }
        self.flush_if_due()
    }

    pub(super) fn keep(&mut self, len: u64) -> Result<(), Stopped> {
        if self.data.len() > self.announced {
            self.announce();
        }
        self.kept += len;
        self.progress.add(len);
        self.flush_if_due()
    }

    /// Lets `read` add to the block, given how much room that has, and returns how much it added.
    /// Follow it with `flush_if_due`.
    pub(super) fn read<E>(
        &mut self,
        read: impl FnOnce(&mut Vec<u8>, usize) -> Result<(), E>,
    ) -> Result<usize, E> {
        if self.kept > 0 {
            self.announce();
        }
        let (start, room) = (self.data.len(), self.block_len - self.data.len());
        if self.data.capacity() == 0 {
            self.data = crate::spare_buffers::take(room);
        }
        self.data.reserve_exact(room);
        read(&mut self.data, room)?;
        self.progress.add((self.data.len() - start) as u64);
        Ok(self.data.len() - start)
    }

    /// As `Outlet::lend`, after all that is packed.
    pub(super) fn lend(&mut self, file: &File, range: Range<u64>) -> Result<u64, Stopped> {
        self.flush()?;
        let len = self.outlet.lend(file, range)?;
        self.progress.add(len);
        Ok(len)
    }

    pub(super) fn write(&mut self, mut bytes: &[u8]) -> Result<(), Stopped> {
        while !bytes.is_empty() {
            let len = self.read(|block, room| {
                block.extend_from_slice(&bytes[..room.min(bytes.len())]);
                Ok(())
            })?;
            bytes = &bytes[len..];
            self.flush_if_due()?;
        }
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.data.is_empty() && self.kept == 0
    }

    pub(super) fn flush_if_due(&mut self) -> Result<(), Stopped> {
        let stale = self.oldest.get_or_insert_with(Instant::now).elapsed() >= MAX_AGE;
        let has_records = self.records.len() >= RECORDS_FULL.min(self.block_len)
            || self.copied >= COPIES_FULL
            || self.listed >= LISTED_FULL && self.data.is_empty();
        match stale || has_records || self.data.len() >= self.block_len {
            true => self.flush(),
            false => Ok(()),
        }
    }

    pub(super) fn flush(&mut self) -> Result<(), Stopped> {
        // A block that only continues the open file needs no record.
        if !self.records.is_empty() || self.kept > 0 {
            self.announce();
            let records = std::mem::take(&mut self.records);
            self.send(Kind::Metadata, records)?;
        }
        if !self.data.is_empty() {
            let data = std::mem::take(&mut self.data);
            self.send(Kind::Data, data)?;
        }
        self.progress
            .flushes
            .locked()
            .push_back((self.sent_blocks, self.progress.read.load(Ordering::Relaxed)));
        (self.announced, self.copied, self.listed, self.oldest) = (0, 0, 0, None);
        Ok(())
    }

    fn send(&mut self, kind: Kind, block: Vec<u8>) -> Result<(), Stopped> {
        self.sent_blocks += 1;
        match &mut self.compressor {
            Some(compressor) => self.outlet.send(kind, compressor.pack(kind, block)),
            None => self.outlet.send(kind, block),
        }
    }

    pub(super) fn end(&mut self) -> Result<(), Stopped> {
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
