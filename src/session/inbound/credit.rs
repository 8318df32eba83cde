//! How far ahead the sender may go, and what it costs when a path holds that back.
//!
//! The window is a number of blocks beyond those that the sink has taken. It grows with the rate
//! and the round trip, so that distance alone never stops the sender.
//!
//! A path that is far behind holds the window, and the other paths then keep its pace. To learn whether they
//! could go faster, credit is given in steps of several blocks. The other paths deliver a step at their own
//! speed, and any extra gap before the next step is time that they stood idle.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::code::{MAX_PATHS, PathSet};
use crate::session::limits::MAX_WINDOW_GROWTH;

/// The round trips that the window covers. One is in flight, up to three pass while a loss is made good, and
/// the rest is for differences between the paths.
const WINDOW_ROUND_TRIPS: f64 = 6.0;
/// The usual window is enough for this round trip at any speed.
const SHORT_ROUND_TRIP: Duration = Duration::from_millis(25);
/// Where every round trip is under this, the window is only what arrives in `NEAR_WINDOW`, and at least
/// `NEAR_EIGHTHS` eighths of the usual one. More blocks would only wait in memory, and leave the cache.
const NEAR_ROUND_TRIP: Duration = Duration::from_millis(2);
const NEAR_WINDOW: Duration = Duration::from_millis(20);
const NEAR_EIGHTHS: u64 = 3;
const MIN_NEAR_BLOCKS: u64 = 8;
/// T paths can pretend to be far away, so for them alone the window grows only this many times.
const MAX_GROWTH_FOR_FEW: u64 = 3;
const STEPS_IN_WINDOW: u64 = 6;
/// The share of the window that is kept after each round trip in which less was needed. Also the share of
/// `usual_gap` that is kept with each block.
const MEMORY: f64 = 7.0 / 8.0;

pub(super) struct Credit {
    /// The sender may send the blocks below this.
    pub limit: u64,
    /// The usual window. It is smaller when transfers share a receiver.
    pub base: u64,
    may_grow: bool,
    needed: f64,
    is_near: bool,
    /// When this round trip's count of blocks began, and `front` at that time.
    counted_from: (Instant, u64),
    /// One past the newest block that N − T paths have delivered, and when they did.
    pub front: u64,
    front_at: Instant,
    /// The seconds between blocks that did not wait for credit.
    usual_gap: f64,
    /// The paths that have held back the present limit, and those that hold it back now, with the time since
    /// when.
    hold: Hold,
    holders: (PathSet, Instant),
    /// Earlier limits that were held, and that the front has yet to pass.
    held_limits: VecDeque<(u64, Hold)>,
}

#[derive(Clone, Copy, Default)]
struct Hold {
    paths: PathSet,
    /// For how long each path has held the limit. One that held it for a moment is not to pay for another.
    times: [Duration; MAX_PATHS],
}

impl Credit {
    pub fn new(base: u64, may_grow: bool, now: Instant) -> Self {
        Self {
            limit: base,
            base,
            may_grow,
            needed: 0.0,
            is_near: false,
            counted_from: (now, 0),
            front: 0,
            front_at: now,
            usual_gap: 0.0,
            hold: Hold::default(),
            holders: (PathSet::default(), now),
            held_limits: VecDeque::new(),
        }
    }

    pub fn window(&self) -> u64 {
        let least = (self.base * NEAR_EIGHTHS / 8).max(MIN_NEAR_BLOCKS).min(self.base);
        match self.is_near {
            true => (self.needed as u64).clamp(least, self.base),
            false => (self.needed as u64).clamp(self.base, self.base * MAX_WINDOW_GROWTH),
        }
    }

    /// A path that owes a block below the returned number is far behind.
    pub fn far_behind(&self) -> u64 {
        self.front.saturating_sub((self.window() / 3).max(2))
    }

    /// Notes that N − T paths have delivered `block`. If the block had to wait for credit, returns each path
    /// that held the credit back, with the seconds for which it has made the other paths stand idle.
    pub fn advance(&mut self, block: u64, now: Instant) -> Vec<(usize, f64)> {
        if block < self.front {
            return Vec::new();
        }
        let gap = (now - self.front_at).as_secs_f64();
        (self.front, self.front_at) = (block + 1, now);
        let passed = || self.held_limits.pop_front_if(|(limit, _)| *limit <= block);
        let Some((_, hold)) = std::iter::from_fn(passed).last() else {
            self.usual_gap = MEMORY * self.usual_gap + (1.0 - MEMORY) * gap;
            return Vec::new();
        };
        let idle = gap - self.usual_gap;
        hold.paths.iter().map(|path| (path, idle.min(hold.times[path].as_secs_f64()))).collect()
    }

    /// Sizes the window by the blocks that arrive in the round trip of the `furthest` path. More than T paths
    /// have a round trip of at least `certain`.
    pub fn resize(&mut self, [furthest, certain]: [Duration; 2], now: Instant) {
        let elapsed = now - self.counted_from.0;
        if self.may_grow && elapsed >= furthest.max(SHORT_ROUND_TRIP) {
            let rate = (self.front - self.counted_from.1) as f64 / elapsed.as_secs_f64();
            let window_for = |round_trip: Duration| {
                WINDOW_ROUND_TRIPS
                    * rate
                    * round_trip.saturating_sub(SHORT_ROUND_TRIP).as_secs_f64()
            };
            let asked = window_for(furthest).min((self.base * MAX_GROWTH_FOR_FEW) as f64);
            self.is_near = furthest < NEAR_ROUND_TRIP;
            let near = if self.is_near { rate * NEAR_WINDOW.as_secs_f64() } else { 0.0 };
            self.needed = asked.max(window_for(certain)).max(near).max(self.needed * MEMORY);
            self.counted_from = (now, self.front);
        }
    }

    /// Raises the limit, now that the sink has `taken` blocks and `holders` are far behind.
    pub fn grant(&mut self, taken: u64, holders: PathSet, now: Instant) {
        let (were_holding, since) = std::mem::replace(&mut self.holders, (holders, now));
        self.hold.paths |= were_holding;
        were_holding.iter().for_each(|path| self.hold.times[path] += now - since);
        let (window, is_held) = (self.window(), !self.hold.paths.is_empty());
        let step = if is_held { (window / STEPS_IN_WINDOW).max(2).min(window) } else { 1 };
        if taken + window >= self.limit + step.max(1) {
            if is_held {
                self.held_limits.push_back((self.limit, std::mem::take(&mut self.hold)));
            }
            self.limit = taken + window;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(round_trip: Duration, blocks_per_second: u64) -> u64 {
        let start = Instant::now();
        let (mut credit, now) = (Credit::new(40, true, start), start + Duration::from_secs(1));
        credit.advance(blocks_per_second - 1, now);
        credit.resize([round_trip; 2], now);
        credit.window()
    }

    #[test]
    fn only_near_paths_get_less_than_the_usual_window_and_only_while_that_is_enough() {
        let [near, far] = [1, 10].map(Duration::from_millis);
        assert_eq!([100, 1000, 9000].map(|rate| window(near, rate)), [15, 20, 40]);
        assert_eq!([100, 1000, 9000].map(|rate| window(far, rate)), [40, 40, 40]);
    }
}
