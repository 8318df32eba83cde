//! One path of a bonded flow: the pieces that it has been given, and how far it is trusted.
//!
//! A path that is overdue with a piece is *stalled*: its pieces go on others, and it gets no more until it
//! has caught up. A path that lies or loses a piece must *rest*, twice as long each time. Either starts again
//! slowly.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::pace::{Arrival, Pace, STATUS_JITTER};

const MIN_REST: Duration = Duration::from_secs(1);
const MAX_REST: Duration = Duration::from_secs(60);
/// An offence is forgotten this long after the path's rest has ended.
const FORGIVEN_AFTER: Duration = Duration::from_secs(30);
/// A piece is overdue after twice its expected time, two delays and this long.
const OVERDUE_EXTRA: Duration = Duration::from_millis(150);
/// How often a path that gets no pieces is tried with some that nothing waits for.
const TRIAL_INTERVAL: Duration = Duration::from_secs(1);
/// A path that takes trial pieces and never delivers one gets no more than this many.
const MAX_FLIGHTS_ON_TRIAL: usize = 4096;

/// A block's number, and a piece's within it.
pub(super) type PieceId = (u64, usize);

#[derive(Default)]
pub(super) struct Lane {
    pub is_up: bool,
    pub pace: Pace,
    flights: VecDeque<Flight>,
    bytes: usize,
    /// How many of the last flights have not been written yet.
    unwritten: usize,
    last_serial: u64,
    last_given: Option<Instant>,
    /// While the path is stalled, the serial number that it must reach.
    stalled_until: Option<u64>,
    /// When the path's last rest ends, and how long that rest is.
    rest: Option<(Instant, Duration)>,
    /// The pieces of blocks that every path is to carry in full.
    pub repairs: VecDeque<PieceId>,
}

struct Flight {
    serial: u64,
    piece: PieceId,
    len: usize,
    given_at: Instant,
    expected: Duration,
    was_alone: bool,
    /// No other path has been given the piece since.
    is_relied_on: bool,
}

impl Lane {
    pub fn is_sound(&self) -> bool {
        self.is_up && self.stalled_until.is_none()
    }

    pub fn resting_until(&self, now: Instant) -> Option<Instant> {
        self.rest.map(|(until, _)| until).filter(|until| now < *until)
    }

    pub fn is_idle(&self) -> bool {
        self.flights.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.bytes < self.pace.window()
    }

    pub fn time_for(&self, len: usize) -> Duration {
        self.pace.time_for(len, self.bytes)
    }

    pub fn give(&mut self, piece: PieceId, len: usize, is_relied_on: bool, now: Instant) {
        let (serial, expected, was_alone) =
            (self.last_serial + 1, self.time_for(len), self.is_idle());
        self.flights.push_back(Flight {
            serial,
            piece,
            len,
            given_at: now,
            expected,
            was_alone,
            is_relied_on,
        });
        (self.last_serial, self.last_given) = (serial, Some(now));
        (self.bytes, self.unwritten) = (self.bytes + len, self.unwritten + 1);
        self.pace.on_sent(now);
    }

    pub fn has_unwritten(&self) -> bool {
        self.unwritten > 0 || !self.repairs.is_empty()
    }

    /// The next piece to write, and its serial number. Pieces that fail `is_needed` are dropped.
    pub fn next_unwritten(
        &mut self,
        is_needed: impl Fn(PieceId) -> bool,
    ) -> Option<(PieceId, u64)> {
        while self.unwritten > 0 {
            let at = self.flights.len() - self.unwritten;
            self.unwritten -= 1;
            let Flight { piece, serial, len, .. } = self.flights[at];
            if is_needed(piece) {
                return Some((piece, serial));
            }
            self.flights.remove(at);
            self.bytes -= len;
        }
        None
    }

    /// Notes that the other end has seen `serial`. Returns the pieces up to that one that were relied on.
    pub fn on_serial(&mut self, serial: u64, now: Instant) -> Vec<PieceId> {
        let written = self.flights.iter().take(self.flights.len() - self.unwritten);
        let count = written.take_while(|flight| flight.serial <= serial).count();
        let arrived: Vec<Flight> = self.flights.drain(..count).collect();
        let Some(newest) = arrived.last() else { return Vec::new() };
        let arrival = Arrival {
            bytes: arrived.iter().map(|flight| flight.len).sum(),
            delay: now - newest.given_at,
            was_alone: arrived[0].was_alone && arrived[0].given_at == newest.given_at,
            was_overdue: self.stalled_until.is_some(),
            leaves_idle: self.flights.is_empty(),
        };
        self.bytes -= arrival.bytes;
        self.pace.on_arrival(&arrival, now);
        self.stalled_until.take_if(|until| *until <= newest.serial);
        arrived.iter().filter(|flight| flight.is_relied_on).map(|flight| flight.piece).collect()
    }

    /// When the oldest piece that is relied on will be overdue. That is sooner if another path has nothing to do.
    pub fn overdue_at(&self, has_idle_helper: bool) -> Option<Instant> {
        let oldest = self.flights.iter().find(|flight| flight.is_relied_on)?;
        let slack = match has_idle_helper {
            true => self.pace.delay() + STATUS_JITTER,
            false => oldest.expected + self.pace.delay() * 2 + OVERDUE_EXTRA,
        };
        Some(oldest.given_at + oldest.expected + slack)
    }

    /// Returns the pieces that were relied on, for other paths to carry.
    pub fn stall(&mut self) -> Vec<PieceId> {
        let relied = self
            .flights
            .iter_mut()
            .filter_map(|it| std::mem::take(&mut it.is_relied_on).then_some(it.piece));
        let pieces = relied.collect();
        let unwritten =
            self.flights.drain(self.flights.len() - std::mem::take(&mut self.unwritten)..);
        self.bytes -= unwritten.map(|flight| flight.len).sum::<usize>();
        self.stalled_until = self.flights.back().map(|flight| flight.serial);
        pieces
    }

    /// As `stall`, for a stream that has ended or is new. What was in the old one is lost.
    pub fn restart(&mut self, is_up: bool) -> Vec<PieceId> {
        let pieces = self.stall();
        *self = Self { is_up, last_serial: self.last_serial, rest: self.rest, ..Self::default() };
        pieces
    }

    /// As `stall`, for a path that has lied. More lies during its rest add nothing.
    pub fn punish(&mut self, now: Instant) -> Vec<PieceId> {
        if self.resting_until(now).is_some() {
            return Vec::new();
        }
        let last = self.rest.filter(|(until, _)| now < *until + FORGIVEN_AFTER);
        let rest = last.map_or(MIN_REST, |(_, rest)| (rest * 2).min(MAX_REST));
        (self.rest, self.pace) = (Some((now + rest, rest)), Pace::default());
        self.stall()
    }

    /// When to try the path with pieces that nothing waits for, so that it can show how it delivers now.
    pub fn trial_at(&self, now: Instant) -> Option<Instant> {
        let is_unused = self.is_idle() || self.stalled_until.is_some() && self.unwritten == 0;
        let interval = TRIAL_INTERVAL.max(self.pace.delay() * 2);
        let at = self
            .last_given
            .map_or(now, |given| given + interval)
            .max(self.resting_until(now).unwrap_or(now));
        (self.is_up && is_unused && self.flights.len() < MAX_FLIGHTS_ON_TRIAL).then_some(at)
    }
}
