//! Takes a source's blocks on its thread: paces them, seals them, and hands them to the paths.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use crate::code::Code;
use crate::files::Stopped;
use crate::files::source::Outlet;
use crate::runtime::Driver;
use crate::session::Event;
use crate::sync::Lock;
use crate::sys::cores;
use crate::transfer::{Description, Files};
use crate::wire::frame::Kind;
use crate::wire::piece::MAX_BONDED_BLOCK;
use crate::wire::records::Reply;
use crate::wire::serialize;

/// A limited transfer sends at least this many blocks a second, so that its rate is even.
const BLOCKS_PER_SECOND: u64 = 10;
/// Time lost to a late wake-up is made good, up to this much.
const CATCH_UP: Duration = Duration::from_millis(20);

struct RateLimit {
    bytes_per_second: u64,
    /// When the bytes so far will have been paid for.
    paid_at: Mutex<Instant>,
}

impl RateLimit {
    /// How long to wait before sending `bytes`.
    fn charge(&self, bytes: usize) -> Duration {
        let (now, mut paid_at) = (Instant::now(), self.paid_at.locked());
        let start = (*paid_at).max(now.checked_sub(CATCH_UP).unwrap_or(now));
        *paid_at = start + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        paid_at.saturating_duration_since(now)
    }
}

/// What all of a sender's transfers share.
pub(super) struct Sealing {
    code: Code,
    block_len: usize,
    rate_limit: Option<RateLimit>,
    /// A permit for each block that may be sealed on another thread than the one that read it.
    sealers: Arc<Semaphore>,
}

impl Sealing {
    pub fn new(
        code: Code,
        &Description { bond, rate_limit: bytes_per_second, .. }: &Description,
    ) -> Self {
        let block_len = if bond { MAX_BONDED_BLOCK } else { code.block_len() };
        let limit =
            |bytes_per_second| RateLimit { bytes_per_second, paid_at: Instant::now().into() };
        let sealers = Arc::new(Semaphore::new(cores().saturating_sub(2)));
        Self { code, block_len, rate_limit: bytes_per_second.map(limit), sealers }
    }
}

/// Takes one transfer's blocks. The session's own time-out ends each of the outlet's waits.
pub(super) struct BlockOutlet {
    driver: Arc<Driver<Files>>,
    sealing: Arc<Sealing>,
}

impl BlockOutlet {
    pub fn new(driver: Arc<Driver<Files>>, sealing: Arc<Sealing>) -> Self {
        Self { driver, sealing }
    }

    fn pace(&self, bytes: impl FnOnce() -> usize) {
        if let Some(limit) = &self.sealing.rate_limit {
            self.driver.block(limit.charge(bytes()), Event::Ended, |_, _| ());
        }
    }

    pub fn block_len(&self) -> usize {
        let limit = self.sealing.rate_limit.as_ref();
        let paced = limit.map_or(u64::MAX, |it| it.bytes_per_second.div_ceil(BLOCKS_PER_SECOND));
        paced.min(self.sealing.block_len as u64) as usize
    }
}

impl Outlet for BlockOutlet {
    fn send(&mut self, kind: Kind, block: Vec<u8>) -> Result<(), Stopped> {
        self.pace(|| block.len());
        let reserved = self.driver.block(Duration::MAX, Event::RoomForBlock, |it, _| it.reserve());
        let (number, keys) = reserved.flatten().ok_or(Stopped)?;
        let (driver, code) = (self.driver.clone(), self.sealing.code);
        let seal = move || {
            let sealed = keys.seal(code, number, kind, block);
            driver.update(|session, now| session.push(sealed, now));
        };
        // With no core to spare the block is sealed here, where it is still in the cache.
        match self.sealing.sealers.clone().try_acquire_owned() {
            Ok(place) => drop(tokio::task::spawn_blocking(move || (seal(), place))),
            Err(_) => seal(),
        }
        Ok(())
    }

    fn replies(&mut self, wait: bool) -> Result<Vec<Reply>, Stopped> {
        let limit = if wait { Duration::MAX } else { Duration::ZERO };
        let replies = self.driver.block(limit, Event::NoteToRead, |it, _| it.take_note());
        let replies = replies.flatten().unwrap_or_default();
        // The receiver sends only a few notes ahead of those that are taken, so this paces the receiver too.
        if !replies.is_empty() {
            self.pace(|| serialize(&replies).len());
        }
        self.check().map(|()| replies)
    }

    fn await_receiver(&self) {
        self.driver.block(Duration::MAX, Event::Admitted, |_, _| ());
    }

    fn is_trusted(&self) -> bool {
        !self.driver.look(|session| session.tally().protection.was_lowered)
    }

    fn check(&self) -> Result<(), Stopped> {
        if self.driver.has(Event::Ended) { Err(Stopped) } else { Ok(()) }
    }
}
