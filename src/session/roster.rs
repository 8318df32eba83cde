//! Which paths are in use.
//!
//! A *spare* path is one that the user has marked as `overflow` or `backup`. It carries only a status now and then,
//! until it is *called*: by this end, because too few other paths work, or by the other end. A call comes on the
//! path that it is about, so no path can put another to use.

use std::time::{Duration, Instant};

use super::limits::heartbeat;
use super::paths::Paths;
use crate::code::{Params, PathSet};
use crate::wire::handshake::Terms;

/// A path has stopped working once it has missed this many heartbeats, and two round trips.
const MISSED_HEARTBEATS: f64 = 2.5;
/// An idle session speaks at least every 10 s, so this covers two of its statuses.
const MISSED_WHILE_IDLE: Duration = Duration::from_secs(15);
/// If the session is stuck though enough paths seem to work, one of them lies. All paths are then used for this long.
const ALL_PATHS: Duration = Duration::from_secs(10);

pub(super) struct Roster {
    needed: usize,
    overflow: PathSet,
    backup: PathSet,
    pub heartbeat: Duration,
    pub duty: Duty,
    all_until: Instant,
    each: Vec<Member>,
}

/// What the paths are used for now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Duty {
    /// The paths that carry statuses and blocks.
    pub in_use: PathSet,
    /// The paths that have a stream and are not in use, by their kind.
    pub overflow: PathSet,
    pub backup: PathSet,
    /// The spare paths that are not in use, whether or not they have a stream.
    pub idle: PathSet,
    /// The paths that have no stream, or have been silent for too long.
    pub down: PathSet,
}

#[derive(Clone, Copy)]
struct Member {
    /// The path's silence counts from no earlier than this.
    awaited_since: Instant,
    called_by_peer_until: Instant,
    next_call: Instant,
    owes_call: bool,
}

/// How the flows are doing, as far as that bears on the choice of paths.
pub(super) struct Health {
    pub unreliable: PathSet,
    pub is_stuck: bool,
    pub excused_until: Instant,
}

impl Roster {
    pub fn new(params: Params, terms: &Terms, now: Instant) -> Self {
        let (all, spares) = (params.all_paths(), terms.spares);
        let member = Member {
            awaited_since: now,
            called_by_peer_until: now,
            next_call: now,
            owes_call: false,
        };
        Self {
            needed: Terms::paths_needed(params, terms.is_bonded),
            overflow: PathSet(spares.overflow) & all,
            backup: PathSet(spares.backup & !spares.overflow) & all,
            heartbeat: heartbeat(terms.timeout, terms.timeout),
            duty: Duty { in_use: all - spares.all(), idle: all & spares.all(), ..Duty::default() },
            all_until: now,
            each: vec![member; params.paths()],
        }
    }

    /// The silence that shows a path with this round trip to have stopped.
    pub fn silence(&self, round_trip: Duration) -> Duration {
        self.heartbeat.mul_f64(MISSED_HEARTBEATS) + round_trip * 2
    }

    /// No status is due before the handshake has ended.
    pub fn begin(&mut self, heartbeat: Duration, now: Instant) {
        self.heartbeat = heartbeat;
        self.each.iter_mut().for_each(|member| member.awaited_since = now);
    }

    pub fn on_call(&mut self, path: usize, now: Instant) {
        self.each[path].called_by_peer_until = now + self.silence(Duration::ZERO);
    }

    pub fn owes_call(&self, path: usize) -> bool {
        self.each[path].owes_call
    }

    pub fn take_call(&mut self, path: usize) -> bool {
        std::mem::take(&mut self.each[path].owes_call)
    }

    /// The paths in use that have stopped, or have missed the statuses that an idle peer has sent on others.
    pub fn silent(&self, paths: &Paths) -> PathSet {
        let heard_at = |path: usize| paths[path].heard_at.max(Some(self.each[path].awaited_since));
        let newest = paths.iter().filter_map(|path| path.heard_at).max();
        let has_missed = |path: &usize| heard_at(*path).map(|at| at + MISSED_WHILE_IDLE) < newest;
        (self.duty.down | self.duty.in_use.iter().filter(has_missed).collect()) & self.duty.in_use
    }

    /// Chooses the paths afresh, and returns when that choice may next change by itself.
    pub fn tick(
        &mut self,
        paths: &Paths,
        health: &Health,
        is_quiet: bool,
        now: Instant,
    ) -> Option<Instant> {
        let (all, spares) = (paths.with(|_| true), self.overflow | self.backup);
        let up = paths.with(|path| path.up_since.is_some());
        self.duty.idle.iter().for_each(|path| self.each[path].awaited_since = now);
        let stops_at = |path: usize| {
            let (state, since) = (&paths[path], self.each[path].awaited_since);
            let heard_at =
                state.heard_at.map_or(since, |at| at.max(since)).max(health.excused_until);
            // A path that has never had a stream may be dialling still.
            let has_failed =
                state.up_since.is_none() && (state.trouble.is_some() || spares.contains(path));
            (!has_failed).then(|| heard_at + self.silence(state.round_trip().unwrap_or_default()))
        };
        let down: PathSet =
            all.iter().filter(|&path| stops_at(path).is_none_or(|at| at <= now)).collect();
        let wake = (self.duty.in_use - down)
            .iter()
            .filter_map(stops_at)
            .min()
            .filter(|_| !spares.is_empty());
        let working = all - down - health.unreliable;
        if health.is_stuck && (working & self.duty.in_use).len() >= self.needed {
            self.all_until = now + ALL_PATHS;
        }
        let mut in_use = all - spares;
        for path in (self.overflow & up).iter().chain((self.backup & up).iter()) {
            let member = &mut self.each[path];
            let is_called = (in_use & working).len() < self.needed || now < self.all_until;
            if is_called && !is_quiet && now >= member.next_call {
                (member.owes_call, member.next_call) = (true, now + self.heartbeat);
            }
            if is_called {
                in_use.insert(path);
            }
        }
        in_use |=
            (spares & up).iter().filter(|&it| now < self.each[it].called_by_peer_until).collect();
        let (overflow, backup) = ((self.overflow & up) - in_use, (self.backup & up) - in_use);
        self.duty = Duty { in_use, overflow, backup, idle: all - in_use, down };
        wake
    }
}
