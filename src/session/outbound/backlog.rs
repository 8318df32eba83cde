//! How much a coded flow of messages may have on its way.
//!
//! Whatever is on its way stands ahead of the next keystroke: in this end's buffers, in a router or
//! at a relay. So the window is what the paths carry in one round trip and a short wait. It counts
//! bytes until N − T paths have delivered them, since a keystroke needs no more paths than that.
//!
//! A lost packet stops a path for a round trip or more, which a short window cannot ride out. The
//! wait is therefore short only while something interactive shares the flow.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::pace::short_wait;

const FIRST_WINDOW: usize = 64 << 10;
const MIN_WINDOW: usize = 32 << 10;
/// Without interactive traffic, the wait is this and a few round trips.
const LONG_WAIT: Duration = Duration::from_millis(100);
const LONG_WAIT_ROUND_TRIPS: u32 = 3;
/// The rate is measured over a round trip, or at least this long. Each time that a full window gives a lower
/// rate, the share `MEMORY` of the old rate is kept.
const MIN_PERIOD: Duration = Duration::from_millis(20);
const MEMORY: f64 = 0.75;
/// A keystroke also waits for the block in front of it, so blocks are cut to fit this many in the window.
const BLOCKS_IN_WINDOW: usize = 8;

pub(super) struct Backlog {
    /// Each block's number, length and time of sending.
    blocks: VecDeque<(u64, usize, Instant)>,
    bytes: usize,
    /// The shortest time that a block has taken to be reported.
    round_trip: Option<Duration>,
    /// The shortest round trip that the paths' own round trips allow.
    pub least_round_trip: Duration,
    bytes_per_second: Option<f64>,
    /// When the present measurement began, its bytes, and whether the window has been full since.
    period: (Instant, usize, bool),
    pub is_interactive: bool,
}

impl Backlog {
    pub fn new(now: Instant) -> Self {
        Self {
            blocks: VecDeque::new(),
            bytes: 0,
            round_trip: None,
            least_round_trip: Duration::ZERO,
            bytes_per_second: None,
            period: (now, 0, false),
            is_interactive: false,
        }
    }

    pub fn has_room(&self) -> bool {
        self.bytes < self.window()
    }

    pub fn block_len(&self) -> usize {
        self.window() / BLOCKS_IN_WINDOW
    }

    pub fn on_sent(&mut self, block: u64, len: usize, now: Instant) {
        if self.blocks.is_empty() && !self.period.2 {
            self.period = (now, 0, false);
        }
        self.blocks.push_back((block, len, now));
        self.bytes += len;
        self.period.2 |= !self.has_room();
    }

    /// Enough paths have delivered the blocks below `front`.
    pub fn on_arrived(&mut self, front: u64, now: Instant) {
        let is_stuck_at_least = self.window() == MIN_WINDOW && !self.has_room();
        let mut newest = None;
        while let Some((_, len, sent)) = self.blocks.pop_front_if(|(block, ..)| *block < front) {
            (self.bytes, self.period.1, newest) =
                (self.bytes - len, self.period.1 + len, Some(sent));
        }
        let Some(delay) = newest.map(|sent| now - sent) else { return };
        // The smallest window builds no queue, so a delay with that window shows that the route has got longer.
        let known = self.round_trip.filter(|_| !is_stuck_at_least);
        self.round_trip = Some(known.map_or(delay, |it| it.min(delay)));

        let (began, bytes, was_full) = self.period;
        if now - began >= self.round_trip().max(MIN_PERIOD) {
            let measured = bytes as f64 / (now - began).as_secs_f64();
            self.bytes_per_second = match self.bytes_per_second {
                Some(old) => Some(measured.max(if was_full { old * MEMORY } else { old })),
                None => was_full.then_some(measured),
            };
            self.period = (now, 0, false);
        }
    }

    fn round_trip(&self) -> Duration {
        self.round_trip.unwrap_or_default().max(self.least_round_trip)
    }

    fn window(&self) -> usize {
        let round_trip = self.round_trip();
        let wait = match self.is_interactive {
            true => short_wait(round_trip),
            false => LONG_WAIT + round_trip * LONG_WAIT_ROUND_TRIPS,
        };
        let window = |rate: f64| (rate * (round_trip + wait).as_secs_f64()) as usize;
        self.bytes_per_second.map_or(FIRST_WINDOW, window).max(MIN_WINDOW)
    }
}
