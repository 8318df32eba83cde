//! A block that is not decoded yet: its rounds, and when to ask for another.

use std::time::{Duration, Instant};

use super::patience::Patience;
use super::round::Round;
use crate::code::{Params, PathSet};

/// The pause before asking again after a repair that failed too.
const REPAIR_PAUSE: Duration = Duration::from_millis(500);

pub(super) struct Slot {
    pub first: Round,
    pub repair: Option<Round>,
    /// An attempt to decode is under way, or its result waits for an audit.
    pub decoding: bool,
    /// How the newest round last failed.
    setback: Option<Setback>,
}

#[derive(Clone, Copy)]
struct Setback {
    at: Instant,
    /// The block was decoded with erasures, or failed its audit. A repair is sure to mend either.
    needs_repair: bool,
}

impl Slot {
    pub fn new(params: Params, may_settle_early: bool) -> Self {
        Self {
            first: Round::new(params, 0, may_settle_early),
            repair: None,
            decoding: false,
            setback: None,
        }
    }

    pub fn rounds(&self) -> impl Iterator<Item = &Round> {
        self.repair.iter().chain([&self.first])
    }

    pub fn rounds_mut(&mut self) -> impl Iterator<Item = &mut Round> {
        self.repair.iter_mut().chain([&mut self.first])
    }

    pub fn newest(&self) -> &Round {
        self.repair.as_ref().unwrap_or(&self.first)
    }

    pub fn note_setback(&mut self, round: u8, needs_repair: bool, now: Instant) {
        if round == self.newest().number {
            self.setback = Some(Setback { at: now, needs_repair });
        }
    }

    /// The paths without which this block has failed.
    pub fn needed(&self, params: Params) -> PathSet {
        let has_failed = self.setback.is_some() || self.repair.is_some();
        if has_failed { params.all_paths() - self.newest().present() } else { PathSet::default() }
    }

    /// When to ask for a repair, or another one. A packet that is on its way may yet settle the
    /// block, and a new round would discard it, so every path that owes one must first be silent.
    pub fn repair_at(&self, params: Params, patience: &Patience) -> Option<Instant> {
        let is_settled =
            !self.decoding && self.rounds().all(|round| round.untried_since().is_none());
        let Setback { at, needs_repair } = self.setback.filter(|_| is_settled)?;
        let earliest = match self.repair {
            None if needs_repair => return Some(at),
            None => at,
            Some(_) => at + REPAIR_PAUSE,
        };
        Some(
            self.needed(params)
                .iter()
                .map(|path| patience.silent_at(path, at))
                .fold(earliest, Instant::max),
        )
    }

    /// Begins the next round, unless there have been too many.
    pub fn open_repair(&mut self, params: Params) {
        if let Some(number) = self.newest().number.checked_add(1) {
            (self.repair, self.setback) = (Some(Round::new(params, number, false)), None);
        }
    }
}
