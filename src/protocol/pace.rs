//! Which paths the receiver waits for. The slowest must not set the pace.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::code::{Params, PathSet};
use crate::wire::handshake::Mode;

/// A little under the 200 ms that TCP waits before it resends, so a dead path costs less than
/// there.
const PATIENCE: Duration = Duration::from_millis(175);
/// Without the fingerprint, going on without an honest path can let a forgery through.
const PURE_PATIENCE: Duration = Duration::from_secs(5);
/// A path that falls behind again this soon after being taken back is not waited for during a
/// rest, which doubles each time. Otherwise a slow path would cost one patience again and again.
const RELAPSE: Duration = Duration::from_secs(10);
const MIN_REST: Duration = Duration::from_secs(2);
const MAX_REST: Duration = Duration::from_secs(60);
/// On fast links a whole window passes within the patience. A path that stays most of a window
/// behind for this many patiences is slow too. After a relapse, one is enough.
const TRAILING_PATIENCES: u32 = 5;
const MAX_RECENT: usize = 1024;

pub(super) struct Pace {
    pub patience: Duration,
    lagging: PathSet,
    paths: Vec<PathPace>,
    /// Blocks that were decoded without some path, each with the time by which its packet was due.
    recent: VecDeque<(u64, Instant)>,
}

#[derive(Clone, Copy, Default)]
struct PathPace {
    taken_back_at: Option<Instant>,
    rest: Duration,
    resting_until: Option<Instant>,
    trailing_since: Option<Instant>,
}

impl PathPace {
    fn is_relapsing(&self, now: Instant) -> bool {
        self.taken_back_at.is_some_and(|at| now < at + RELAPSE)
    }
}

impl Pace {
    pub fn new(params: Params, mode: Mode, timeout: Duration) -> Self {
        let patience = if mode == Mode::Pure { PURE_PATIENCE } else { PATIENCE }.min(timeout / 2);
        let paths = vec![PathPace::default(); params.paths()];
        Self { patience, lagging: PathSet::default(), paths, recent: VecDeque::new() }
    }

    pub fn lagging(&self) -> PathSet {
        self.lagging
    }

    /// Stops waiting for `paths`.
    pub fn give_up(&mut self, paths: PathSet, now: Instant) {
        for path in (paths - self.lagging).iter() {
            let relapsed = self.paths[path].is_relapsing(now);
            let rest = if relapsed {
                (self.paths[path].rest * 2).clamp(MIN_REST, MAX_REST)
            } else {
                Duration::ZERO
            };
            self.paths[path] =
                PathPace { rest, resting_until: Some(now + rest), ..PathPace::default() };
        }
        self.lagging |= paths;
    }

    /// Notes which paths are now most of a window behind.
    pub fn trailing(&mut self, paths: PathSet, now: Instant) {
        for path in 0..self.paths.len() {
            let patiences = if self.paths[path].is_relapsing(now) { 1 } else { TRAILING_PATIENCES };
            let since = &mut self.paths[path].trailing_since;
            *since = paths.contains(path).then(|| since.unwrap_or(now));
            if since.is_some_and(|since| now >= since + self.patience * patiences) {
                self.give_up(PathSet::from_iter([path]), now);
            }
        }
    }

    /// Waits for `paths` again, because a block cannot be decoded without them.
    pub fn need(&mut self, paths: PathSet) {
        self.lagging = self.lagging - paths;
    }

    /// Notes that `block` goes on without a packet that would be on time until `due`.
    pub fn went_without(&mut self, block: u64, due: Instant) {
        if self.recent.len() == MAX_RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back((block, due));
    }

    /// Takes a lagging path back if its packet of `block` would have been waited for.
    pub fn arrived(&mut self, path: usize, block: u64, still_open: bool, now: Instant) {
        let pace = &mut self.paths[path];
        if self.lagging.contains(path)
            && pace.resting_until.is_none_or(|until| now >= until)
            && (still_open
                || self.recent.iter().any(|&(recent, due)| recent == block && now <= due))
        {
            pace.taken_back_at = Some(now);
            self.lagging.remove(path);
        }
    }
}
