//! Which paths the receiver waits for.
//!
//! A block is *due* once N − T paths have delivered it, and each other path then *owes* it. Going on without
//! a path spends protection, so a path that is merely further away is waited for, and the window absorbs its
//! delay. The receiver gives up on a path for one of two reasons:
//!
//! - It is *silent*: it owes a block, and nothing has come on it for a few round trips.
//! - It is *slow*: waiting for it has taken a real share of the time, for many round trips.
//!
//! Such a path is *lagging*. It is taken back once it delivers a packet in time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::code::{Params, PathSet};
use crate::session::limits::MAX_ROUND_TRIP;
use crate::wire::handshake::{Grant, Mode, Terms};

/// The shortest time after which a path counts as silent.
/// It is under the 200 ms that TCP waits before it resends.
const MIN_SILENCE: Duration = Duration::from_millis(150);
/// Pure mode waits longer: without the fingerprint, going on without an honest path can let a forgery through.
const PURE_MIN_SILENCE: Duration = Duration::from_secs(5);
/// The round trips after which a path counts as silent: enough for a lost packet to be sent twice more.
const SILENT_ROUND_TRIPS: f64 = 2.5;
/// A path that has not connected yet may be far away. It gets this many of the other paths' round trips, up
/// to `MAX_CONNECTING`.
const CONNECTING_ROUND_TRIPS: u32 = 12;
const MAX_CONNECTING: Duration = Duration::from_secs(1);
/// Waiting for a path may take this share of the time for ever.
const FREE_SHARE: f64 = 1.0 / 8.0;
/// At most this much of the time between two packets earns a free share. A packet takes 8 s at 250 kbit/s.
const MAX_FREE_INTERVAL: Duration = Duration::from_secs(16);
/// Beyond `FREE_SHARE`, a path may cost this many times `min_silence`, plus `ALLOWED_ROUND_TRIPS`. A new
/// connection needs about five round trips to reach its speed.
const ALLOWED_SILENCES: u32 = 3;
const ALLOWED_ROUND_TRIPS: u32 = 10;
/// Flows that share a link get shares that swing for seconds. So while the other paths have blocks to carry, and
/// waiting has cost nothing yet, a path may fall behind by this further share of the time, up to `MAX_SWING`.
const SWING_SHARE: f64 = 0.5;
const MAX_SWING: Duration = Duration::from_secs(5);
/// A path that is slow again this soon after being taken back must rest, twice as long each time.
const RELAPSE: Duration = Duration::from_secs(10);
const MIN_REST: Duration = Duration::from_secs(2);
const MAX_REST: Duration = Duration::from_secs(60);
/// How long a lie is held against a path.
const LIE_MEMORY: Duration = Duration::from_secs(10);
const MAX_RECENT: usize = 4096;

/// The oldest block that a path owes.
#[derive(Clone, Copy)]
pub(super) struct Debt {
    pub block: u64,
    pub due: Instant,
}

pub(super) struct Patience {
    params: Params,
    min_silence: Duration,
    /// The sender's `--patience`, which replaces the rules for both silent and slow paths.
    fixed: Option<Duration>,
    /// Half the time-out. No rule waits longer.
    longest: Duration,
    /// The handshake's round trip, which needed T + 1 paths. No path counts as nearer.
    pub shared_round_trip: Duration,
    /// Some blocks that have been sent are not due yet.
    pub are_others_busy: bool,
    lagging: PathSet,
    /// The spare paths that are not in use.
    idle: PathSet,
    paths: Vec<PathTiming>,
    /// Blocks that were decoded without some path.
    recent: VecDeque<Debt>,
}

#[derive(Clone, Copy)]
struct PathTiming {
    /// The path's round trip, as measured at each end. The two differ where there is a relay.
    round_trip_here: Duration,
    round_trip_there: Duration,
    has_connected: bool,
    alive_at: Instant,
    lied_at: Option<Instant>,
    debt: Option<Debt>,
    /// When the path last delivered a packet, and how late that packet was.
    delivered: (Instant, Duration),
    /// The seconds that waiting for the path has cost, beyond the free share, and when that last was nothing.
    cost: f64,
    costless_at: Instant,
    taken_back_at: Option<Instant>,
    rest: Duration,
    resting_until: Instant,
}

impl PathTiming {
    /// The path's cost if it delivered a packet now, `lag` late. A steady lag is only distance, so only the
    /// growth of the lag counts.
    fn cost_with(&self, lag: Duration, now: Instant) -> f64 {
        let (then, last_lag) = self.delivered;
        let free = (now - then).min(MAX_FREE_INTERVAL).as_secs_f64() * FREE_SHARE;
        (self.cost + lag.as_secs_f64() - last_lag.as_secs_f64() - free).max(0.0)
    }
}

impl Patience {
    pub fn new(params: Params, terms: &Terms, grant: &Grant, now: Instant) -> Self {
        let path = PathTiming {
            round_trip_here: Duration::ZERO,
            round_trip_there: Duration::ZERO,
            has_connected: false,
            alive_at: now,
            lied_at: None,
            debt: None,
            delivered: (now, Duration::ZERO),
            cost: 0.0,
            costless_at: now,
            taken_back_at: None,
            rest: Duration::ZERO,
            resting_until: now,
        };
        Self {
            params,
            min_silence: if terms.mode == Mode::Pure { PURE_MIN_SILENCE } else { MIN_SILENCE },
            // The bound only keeps a peer's number from overflowing the clock.
            fixed: terms.patience.map(|time| time.min(Duration::from_secs(1 << 30))),
            longest: grant.timeout.min(terms.timeout) / 2,
            shared_round_trip: Duration::ZERO,
            are_others_busy: false,
            lagging: PathSet::default(),
            idle: PathSet::default(),
            paths: vec![path; params.paths()],
            recent: VecDeque::new(),
        }
    }

    pub fn awaited(&self) -> PathSet {
        self.params.all_paths() - self.lagging - self.idle
    }

    pub fn idle(&self) -> PathSet {
        self.idle
    }

    /// A path that has just been put to use owes nothing from before.
    pub fn set_idle(&mut self, idle: PathSet, now: Instant) {
        for path in (std::mem::replace(&mut self.idle, idle) - idle).iter() {
            (self.paths[path].alive_at, self.paths[path].cost) = (now, 0.0);
        }
    }

    pub fn connected(&self) -> PathSet {
        (0..self.paths.len()).filter(|&path| self.paths[path].has_connected).collect()
    }

    pub fn set_round_trip_here(&mut self, path: usize, time: Duration) {
        self.paths[path].round_trip_here = time;
    }

    pub fn set_round_trips_there(&mut self, times: impl Iterator<Item = Duration>) {
        self.paths.iter_mut().zip(times).for_each(|(path, time)| path.round_trip_there = time);
    }

    /// The longest round trip of the awaited paths, and the longest that no T of them can fake.
    pub fn longest_round_trips(&self) -> [Duration; 2] {
        let mut times: Vec<_> = self.awaited().iter().map(|path| self.round_trip(path)).collect();
        times.sort_unstable_by(|a, b| b.cmp(a));
        [0, self.params.tolerate()]
            .map(|rank| times.get(rank).copied().unwrap_or(self.shared_round_trip))
    }

    /// The awaited paths that owe a block below `block`.
    pub fn owing_below(&self, block: u64) -> PathSet {
        let owes = |&path: &usize| self.paths[path].debt.is_some_and(|debt| debt.block < block);
        self.awaited().iter().filter(owes).collect()
    }

    /// When `path` will count as silent, if it has owed something from `since`.
    pub fn silent_at(&self, path: usize, since: Instant) -> Instant {
        let silence = if self.paths[path].has_connected {
            self.round_trip(path).mul_f64(SILENT_ROUND_TRIPS)
        } else {
            let far = (self.shared_round_trip * CONNECTING_ROUND_TRIPS).min(MAX_CONNECTING);
            far.max(self.round_trip(path).mul_f64(SILENT_ROUND_TRIPS))
        };
        since.max(self.paths[path].alive_at) + silence.max(self.min_silence).min(self.longest)
    }

    pub fn on_connect(&mut self, path: usize, now: Instant) {
        let timing = &mut self.paths[path];
        if !std::mem::replace(&mut timing.has_connected, true) {
            timing.alive_at = now;
            if self.lagging.contains(path) && self.fixed.is_none() {
                self.take_back(path, Duration::ZERO, now);
            }
        }
    }

    /// Some of a packet has arrived.
    pub fn on_life(&mut self, path: usize, now: Instant) {
        self.paths[path].alive_at = now;
    }

    pub fn on_lie(&mut self, path: usize, now: Instant) {
        self.paths[path].lied_at = Some(now);
    }

    /// A whole packet has arrived. `is_open` says that its block is not decoded yet.
    pub fn on_packet(&mut self, path: usize, block: u64, is_open: bool, now: Instant) {
        self.on_life(path, now);
        if self.lagging.contains(path) {
            let missed = self.recent.iter().rfind(|missed| missed.block == block);
            let lag = if is_open { Some(Duration::ZERO) } else { missed.map(|it| now - it.due) };
            let in_time = lag.filter(|&lag| lag <= self.fixed.unwrap_or(self.allowance(path)));
            let has_rested = now >= self.paths[path].resting_until;
            if in_time.is_some() && has_rested || self.is_vouched_for(path, now) {
                self.take_back(path, lag.unwrap_or_default(), now);
            }
            return;
        }
        let timing = &mut self.paths[path];
        if is_open && timing.debt.is_none_or(|debt| block <= debt.block) {
            let lag = timing.debt.map_or(Duration::ZERO, |debt| now - debt.due);
            (timing.cost, timing.delivered) = (timing.cost_with(lag, now), (now, lag));
            timing.costless_at = if timing.cost > 0.0 { timing.costless_at } else { now };
        }
    }

    /// Notes that the other paths stood idle for `seconds`, because `path` held the window. `seconds` is a
    /// noisy estimate, and may be negative.
    pub fn charge(&mut self, path: usize, seconds: f64) {
        self.paths[path].cost = (self.paths[path].cost + seconds).max(0.0);
    }

    pub fn went_without(&mut self, missed: Debt) {
        if self.recent.len() == MAX_RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back(missed);
    }

    /// Notes what `path` owes now, and gives up on it if need be. Returns when to look again.
    pub fn review(&mut self, path: usize, debt: Option<Debt>, now: Instant) -> Option<Instant> {
        self.paths[path].debt = debt;
        let due = debt.filter(|_| self.awaited().contains(path))?.due;
        let (slow_at, silent_at) = match self.fixed {
            Some(patience) => (Some(due + patience), None),
            None => (self.slow_at(path, due, now), Some(self.silent_at(path, due))),
        };
        let deadline = slow_at.into_iter().chain(silent_at).min()?;
        if now < deadline {
            return Some(deadline);
        }
        self.lagging.insert(path);
        let silence = deadline - due.max(self.paths[path].alive_at).min(deadline);
        let is_habit = |at| now < at + silence.div_f64(FREE_SHARE);
        if slow_at.is_some_and(|at| at <= now) {
            self.send_to_rest(path, now);
        } else if self.paths[path].taken_back_at.is_some_and(is_habit) {
            // Falling silent again and again must not cost more than the free share either.
            self.paths[path].resting_until = now + silence.div_f64(FREE_SHARE);
        }
        None
    }

    /// The earliest that `path` can count as slow.
    fn slow_at(&self, path: usize, due: Instant, now: Instant) -> Option<Instant> {
        let cost = Duration::from_secs_f64(self.paths[path].cost_with(now - due, now));
        let left = (self.allowance(path) + self.swing(path, now)).saturating_sub(cost);
        let left = if left < Duration::from_millis(1) { Duration::ZERO } else { left };
        (!self.is_vouched_for(path, now)).then_some(now + left)
    }

    fn swing(&self, path: usize, now: Instant) -> Duration {
        let PathTiming { costless_at, rest, .. } = self.paths[path];
        let swing = (now - costless_at).mul_f64(SWING_SHARE).min(MAX_SWING).min(self.longest / 2);
        if self.are_others_busy && rest.is_zero() { swing } else { Duration::ZERO }
    }

    fn send_to_rest(&mut self, path: usize, now: Instant) {
        let allowance = self.allowance(path).as_secs_f64();
        let timing = &mut self.paths[path];
        let has_relapsed = timing.taken_back_at.is_some_and(|at| now < at + RELAPSE);
        // Each further chance for a slow path stalls the other paths, so the chance is shorter after a relapse.
        let probation = allowance * if has_relapsed { 0.75 } else { 0.5 };
        timing.rest =
            if has_relapsed { (timing.rest * 2).clamp(MIN_REST, MAX_REST) } else { Duration::ZERO };
        (timing.resting_until, timing.cost) = (now + timing.rest, probation);
    }

    fn take_back(&mut self, path: usize, lag: Duration, now: Instant) {
        let timing = &mut self.paths[path];
        (timing.taken_back_at, timing.delivered, timing.costless_at) = (Some(now), (now, lag), now);
        self.lagging.remove(path);
    }

    /// Whether T other paths have just lied. `path` is then honest, and is needed however slow.
    fn is_vouched_for(&self, path: usize, now: Instant) -> bool {
        let liars = self.recent_liars(now);
        self.fixed.is_none() && !liars.contains(path) && liars.len() >= self.params.tolerate()
    }

    pub fn recent_liars(&self, now: Instant) -> PathSet {
        let has_lied =
            |&path: &usize| self.paths[path].lied_at.is_some_and(|at| now < at + LIE_MEMORY);
        (0..self.paths.len()).filter(has_lied).collect()
    }

    fn round_trip(&self, path: usize) -> Duration {
        let PathTiming { round_trip_here, round_trip_there, .. } = self.paths[path];
        round_trip_here.max(round_trip_there).max(self.shared_round_trip).min(MAX_ROUND_TRIP)
    }

    fn allowance(&self, path: usize) -> Duration {
        (self.min_silence * ALLOWED_SILENCES + self.round_trip(path) * ALLOWED_ROUND_TRIPS)
            .min(self.longest)
    }
}
