//! Which paths bring their packets of a coded live channel in time.

use std::time::{Duration, Instant};

use crate::code::{MAX_PATHS, PathSet};

/// A path that has missed this many blocks in a row is not waited for, until one of its packets is in time again.
const MAX_MISSES: u32 = 8;
/// A miss adds this much to a path's debt, and a packet in time takes 1 from it. A path with `FAILING_DEBT` has
/// therefore missed more than one block in nine.
const MISS_COST: u32 = 8;
const FAILING_DEBT: u32 = 3 * MISS_COST;
const MAX_DEBT: u32 = 8 * MISS_COST;
/// How long after its last miss a path may count as failing.
const MEMORY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Attendance {
    /// The paths that are known to bring nothing. They miss nothing either.
    pub absent: PathSet,
    misses_in_a_row: [u32; MAX_PATHS],
    debts: [u32; MAX_PATHS],
    pub failing_until: [Option<Instant>; MAX_PATHS],
}

impl Attendance {
    pub fn on_time(&mut self, path: usize) {
        (self.misses_in_a_row[path], self.debts[path]) = (0, self.debts[path].saturating_sub(1));
    }

    pub fn on_missed(&mut self, paths: PathSet, now: Instant) {
        for path in (paths - self.absent).iter() {
            self.misses_in_a_row[path] = self.misses_in_a_row[path].saturating_add(1);
            self.debts[path] = (self.debts[path] + MISS_COST).min(MAX_DEBT);
            if self.debts[path] >= FAILING_DEBT {
                self.failing_until[path] = Some(now + MEMORY);
            }
        }
    }

    pub fn is_worth_waiting_for(&self, path: usize) -> bool {
        !self.absent.contains(path) && self.misses_in_a_row[path] < MAX_MISSES
    }
}
