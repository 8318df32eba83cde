//! Whether the live streams fit their paths, for telling the user.

use std::time::{Duration, Instant};

use crate::code::{Params, PathSet};

/// The streams do not fit if they fall short in this many periods in a row. One period may hold only a start.
const PERIOD: Duration = Duration::from_secs(1);
const PERIODS: u32 = 2;
/// A path falls short if it carries less than this share of its coded packets. Bonded paths do if they leave
/// out more than `MAX_LEFT_OUT` of the streams.
const LEAST_CARRIED: f64 = 0.9;
const MAX_LEFT_OUT: f64 = 0.02;
const MIN_BYTES: f64 = 16e3;
/// What headers add to a bonded stream of long datagrams.
const BONDED_COST: f64 = 1.1;

/// Streams that do not fit their paths. Rates are in bytes a second.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Misfit {
    pub offered: f64,
    /// What each path has carried, headers included.
    pub carried: Vec<f64>,
    /// What each path needs to carry, if the streams are coded.
    pub needed: f64,
    pub has_idle_backup: bool,
    pub bonding: Bonding,
}

/// What bonding would do for the streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Bonding {
    IsInUse,
    WouldCarry,
    /// That depends on paths whose limits have not shown.
    MayCarry,
    WouldNotCarry,
}

pub(super) struct Fit {
    params: Params,
    began: Instant,
    /// The bytes of this period's blocks, and of those that found no room.
    pub offered: f64,
    pub left_out: f64,
    /// By path, the bytes of this period's coded packets, and of all packets that have arrived.
    pub asked: Vec<f64>,
    pub carried: Vec<f64>,
    /// The paths that have had a queue longer than the latency.
    pub swamped: PathSet,
    short_periods: u32,
    pub misfit: Option<Misfit>,
}

impl Fit {
    pub fn new(params: Params, now: Instant) -> Self {
        let (asked, carried) = (vec![0.0; params.paths()], vec![0.0; params.paths()]);
        let (offered, left_out, swamped, short_periods, misfit) = Default::default();
        Self {
            params,
            began: now,
            offered,
            left_out,
            asked,
            carried,
            swamped,
            short_periods,
            misfit,
        }
    }

    pub fn tick(&mut self, has_idle_backup: bool, now: Instant) {
        if now < self.began + PERIOD {
            return;
        }
        let (seconds, bonding) = ((now - self.began).as_secs_f64(), self.judge());
        let ended = std::mem::replace(self, Self::new(self.params, now));
        self.short_periods = bonding.map_or(0, |_| ended.short_periods + 1);
        self.misfit = bonding.filter(|_| self.short_periods >= PERIODS).map(|bonding| Misfit {
            offered: ended.offered / seconds,
            carried: ended.carried.iter().map(|bytes| bytes / seconds).collect(),
            needed: ended.asked.iter().copied().fold(0.0, f64::max) / seconds,
            has_idle_backup,
            bonding,
        });
    }

    /// `None` if the streams fit, or if nothing works, which is an outage.
    fn judge(&self) -> Option<Bonding> {
        let paths = self.params.all_paths().iter();
        let working: PathSet = paths.filter(|&path| self.carried[path] > 0.0).collect();
        let is_short = |&path: &usize| {
            let least = if self.swamped.contains(path) { f64::MAX } else { LEAST_CARRIED };
            self.carried[path] < self.asked[path] * least
        };
        let short: PathSet = working.iter().filter(is_short).collect();
        match self.offered * BONDED_COST <= self.carried.iter().sum() {
            _ if self.offered < MIN_BYTES || working.is_empty() => None,
            _ if self.left_out > self.offered * MAX_LEFT_OUT => Some(Bonding::IsInUse),
            _ if short.is_empty() || (working - short).len() >= self.params.quorum() => None,
            true => Some(Bonding::WouldCarry),
            false if short == working => Some(Bonding::WouldNotCarry),
            false => Some(Bonding::MayCarry),
        }
    }
}
