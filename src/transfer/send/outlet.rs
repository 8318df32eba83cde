//! Takes a source's blocks on its thread: paces them, seals them, and hands them to the paths.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::pace::Pace;
use crate::code::Code;
use crate::files::Stopped;
use crate::files::source::Outlet;
use crate::runtime::Driver;
use crate::session::Event;
use crate::sys::cores;
use crate::transfer::{Description, Files};
use crate::wire::frame::Kind;
use crate::wire::piece::MAX_BONDED_BLOCK;
use crate::wire::records::Reply;
use crate::wire::serialize;

/// What all of a sender's transfers share.
pub(super) struct Sealing {
    code: Code,
    block_len: usize,
    pace: Pace,
    /// A permit for each block that may be sealed on another thread than the one that read it.
    sealers: Arc<Semaphore>,
}

impl Sealing {
    pub fn new(code: Code, &Description { bond, rate_limit, .. }: &Description) -> Self {
        let pace = Pace::new(rate_limit);
        let block_len = pace.step(if bond { MAX_BONDED_BLOCK } else { code.block_len() });
        let sealers = Arc::new(Semaphore::new(cores().saturating_sub(2)));
        Self { code, block_len, pace, sealers }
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
        if let Some(pause) = self.sealing.pace.charge(bytes) {
            self.driver.block(pause, Event::Ended, |_, _| ());
        }
    }
}

impl Outlet for BlockOutlet {
    fn block_len(&self) -> usize {
        self.sealing.block_len
    }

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
