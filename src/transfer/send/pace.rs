//! `--bwlimit`.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::sync::Lock;

/// A limited transfer takes at least this many steps a second, so that its rate is even.
const STEPS_PER_SECOND: u64 = 10;
/// Time lost to a late wake-up is made good, up to this much.
const CATCH_UP: Duration = Duration::from_millis(20);

pub(crate) struct Pace {
    bytes_per_second: Option<u64>,
    /// When the bytes so far will have been paid for.
    paid_at: Mutex<Instant>,
}

impl Pace {
    pub fn new(bytes_per_second: Option<u64>) -> Self {
        Self { bytes_per_second, paid_at: Instant::now().into() }
    }

    /// How long to wait before sending `bytes`, if there is a limit.
    pub fn charge(&self, bytes: impl FnOnce() -> usize) -> Option<Duration> {
        let cost = self.bytes_per_second.map(|rate| bytes() as f64 / rate as f64)?;
        let (now, mut paid_at) = (Instant::now(), self.paid_at.locked());
        let start = (*paid_at).max(now.checked_sub(CATCH_UP).unwrap_or(now));
        *paid_at = start + Duration::from_secs_f64(cost);
        Some(paid_at.saturating_duration_since(now))
    }

    /// How many bytes to send at once, where `usual` are sent without a limit.
    pub fn step(&self, usual: usize) -> usize {
        let paced = self.bytes_per_second.map_or(u64::MAX, |it| it.div_ceil(STEPS_PER_SECOND));
        paced.min(usual as u64) as usize
    }
}
