//! Takes a source's blocks on its thread: paces them, seals them, and hands them to the paths.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use crate::code::Code;
use crate::files::Stopped;
use crate::files::source::Outlet;
use crate::session::Sender;
use crate::sync::Lock;
use crate::transfer::driver::Driver;
use crate::wire::Capabilities;
use crate::wire::frame::Kind;
use crate::wire::records::Reply;

/// A limited transfer sends at least this many blocks a second, so that its rate is even.
const BLOCKS_PER_SECOND: u64 = 10;
/// Time lost to a late wake-up is made good, up to this much.
const CATCH_UP: Duration = Duration::from_millis(20);

pub(super) struct RateLimit {
    bytes_per_second: u64,
    /// When the bytes so far will have been paid for.
    paid_at: Mutex<Instant>,
}

impl RateLimit {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, paid_at: Mutex::new(Instant::now()) }
    }

    /// How long to wait before sending `bytes`.
    fn charge(&self, bytes: usize) -> Duration {
        let (now, mut paid_at) = (Instant::now(), self.paid_at.locked());
        let start = (*paid_at).max(now.checked_sub(CATCH_UP).unwrap_or(now));
        *paid_at = start + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        paid_at.saturating_duration_since(now)
    }
}

pub(super) struct BlockOutlet {
    driver: Arc<Driver<Sender>>,
    code: Code,
    rate_limit: Option<Arc<RateLimit>>,
    sealers: Arc<Semaphore>,
}

impl BlockOutlet {
    pub fn new(
        driver: Arc<Driver<Sender>>,
        code: Code,
        rate_limit: Option<Arc<RateLimit>>,
        sealers: Arc<Semaphore>,
    ) -> Self {
        Self { driver, code, rate_limit, sealers }
    }

    pub fn block_len(&self) -> usize {
        let paced = self
            .rate_limit
            .as_ref()
            .map_or(u64::MAX, |limit| limit.bytes_per_second.div_ceil(BLOCKS_PER_SECOND));
        paced.min(self.code.block_len() as u64) as usize
    }

    /// Waits up to `limit` for `look` to find something. The machine's own time-out ends any wait.
    fn wait<R: Send + 'static>(
        &self,
        limit: Duration,
        look: fn(&mut Sender) -> Option<R>,
    ) -> Result<Option<R>, Stopped> {
        let look = move |sender: &mut Sender| {
            if sender.ending().is_some() { Some(Err(Stopped)) } else { look(sender).map(Ok) }
        };
        if limit.is_zero() { self.driver.poll(look) } else { self.driver.wait(limit, look) }
            .transpose()
    }
}

impl Outlet for BlockOutlet {
    fn send(&mut self, kind: Kind, block: Vec<u8>) -> Result<(), Stopped> {
        if let Some(limit) = self.rate_limit.as_ref().filter(|_| kind == Kind::Data) {
            self.wait(limit.charge(block.len()), |_| None::<()>)?;
        }
        let (number, keys) = self.wait(Duration::MAX, Sender::reserve)?.ok_or(Stopped)?;
        let (driver, code) = (self.driver.clone(), self.code);
        let seal = move || {
            let sealed = keys.seal(code, number, kind, block);
            driver.update(|sender, _| sender.push(sealed));
        };
        // With no core to spare it is done here, where the block is still in the cache.
        match self.sealers.clone().try_acquire_owned() {
            Ok(place) => drop(tokio::task::spawn_blocking(move || (seal(), place))),
            Err(_) => seal(),
        }
        Ok(())
    }

    fn replies(&mut self, wait: bool) -> Result<Vec<Reply>, Stopped> {
        let replies =
            self.wait(if wait { Duration::MAX } else { Duration::ZERO }, Sender::take_note)?;
        Ok(replies.inspect(|_| self.driver.update(|_, _| ())).unwrap_or_default())
    }

    fn capabilities(&self) -> Capabilities {
        self.driver.poll(|sender| sender.accepted()).unwrap_or_default()
    }

    fn check(&self) -> Result<(), Stopped> {
        self.wait(Duration::ZERO, |_| None::<()>).map(drop)
    }
}
