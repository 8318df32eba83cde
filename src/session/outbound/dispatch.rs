//! Which path carries each piece of a bonded flow: the one that will deliver it soonest.
//!
//! A piece is *waiting* while the other end does not hold it and no path is relied on for it. The other
//! end's newest status is the only word on what it holds, so a piece that it has lost waits again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::lane::{Lane, PieceId};
use super::pace::Urgency;
use crate::code::PathSet;
use crate::session::roster::Duty;
use crate::wire::control::InboundStatus;
use crate::wire::piece::{MAX_BONDED_BLOCK, PIECE_LEN, Shape};

/// How many pieces an unused path is given as a trial.
const TRIAL_PIECES: usize = 2;
/// The paths in use are full once pieces have waited for them for this long, which outlasts a slow start. A pause
/// in the waiting counts `PAUSE_WEIGHT` times against that.
const FULL: Duration = Duration::from_secs(1);
const PAUSE_WEIGHT: u32 = 4;
/// A tunnel's block holds what the paths carry in this time, which keeps audits few and short.
const BLOCK_TIME: Duration = Duration::from_millis(30);
/// A tunnel's waiting pieces stand ahead of every other connection's bulk, so they may take only this long to send.
const MAX_WAITING: Duration = Duration::from_secs(1);
const MAX_WAITING_IF_INTERACTIVE: Duration = Duration::from_millis(250);

pub(super) struct Dispatch {
    blocks: BTreeMap<u64, Block>,
    lanes: Vec<Lane>,
    /// The blocks that every path is to carry in full.
    repairs: Vec<u64>,
    /// When to look again, if ever. The outer `None` means that something has changed since the last look.
    settled_until: Option<Option<Instant>>,
    duty: Duty,
    pub urgency: Urgency,
    /// The bytes that were left waiting at the last look, and when that look was.
    waiting: (usize, Instant),
    /// For how long pieces have lately had to wait.
    pressure: Duration,
    /// Whether a tunnel should make another block, and what the usable paths carry in a second.
    pub wants_more: bool,
    bytes_per_second: f64,
}

/// `held` and `relied_on` have a bit for each piece.
struct Block {
    shape: Shape,
    held: u32,
    relied_on: u32,
}

impl Block {
    fn waiting(&self) -> u32 {
        self.shape.all() & !self.held & !self.relied_on
    }
}

impl Dispatch {
    pub fn new(paths: usize, now: Instant) -> Self {
        let lanes = (0..paths).map(|_| Lane::default()).collect();
        let (blocks, repairs, settled_until, duty, urgency, pressure) = Default::default();
        let (waiting, wants_more, bytes_per_second) = ((0, now), true, 0.0);
        Self {
            blocks,
            lanes,
            repairs,
            settled_until,
            duty,
            urgency,
            waiting,
            pressure,
            wants_more,
            bytes_per_second,
        }
    }

    /// The length that suits a tunnel's next block. All its pieces may go on one path, whose credit allows for one packet.
    pub fn block_len(&self) -> usize {
        let pieces = (self.bytes_per_second * BLOCK_TIME.as_secs_f64()) as usize / PIECE_LEN;
        (pieces.max(2) * PIECE_LEN).min(MAX_BONDED_BLOCK / 2)
    }

    pub fn add_block(&mut self, number: u64, shape: Shape) {
        self.blocks.insert(number, Block { shape, held: 0, relied_on: 0 });
        self.settled_until = None;
    }

    pub fn on_stream(&mut self, path: usize, is_up: bool) {
        let pieces = self.lanes[path].restart(is_up);
        self.release(pieces);
        self.lanes[path].repairs = self.pieces_of(&self.repairs).filter(|_| is_up).collect();
    }

    /// `liars` are the paths that the status newly blames.
    pub fn on_status<Receipt>(
        &mut self,
        status: &InboundStatus<Receipt>,
        repairs: Vec<u64>,
        liars: PathSet,
        now: Instant,
    ) {
        self.blocks = self.blocks.split_off(&status.confirmed);
        self.blocks.values_mut().for_each(|block| block.held = 0);
        for held in &status.held {
            match (self.blocks.get_mut(&held.block), held.shape) {
                (Some(block), None) => block.held = u32::MAX,
                (Some(block), Some(shape)) if shape == block.shape.number() => {
                    block.held = held.pieces
                }
                _ => {}
            }
        }
        self.set_repairs(repairs);
        for (path, serial) in status.serials.iter().enumerate().take(self.lanes.len()) {
            let mut pieces = self.lanes[path].on_serial(*serial, now);
            if liars.contains(path) || pieces.iter().any(|piece| self.is_needed(*piece)) {
                pieces.extend(self.lanes[path].punish(now));
            }
            self.release(pieces);
        }
        self.settled_until = None;
    }

    fn set_repairs(&mut self, mut repairs: Vec<u64>) {
        repairs.retain(|number| self.blocks.contains_key(number));
        let new: Vec<u64> =
            repairs.iter().copied().filter(|it| !self.repairs.contains(it)).collect();
        let pieces: Vec<PieceId> = self.pieces_of(&new).collect();
        for lane in self.lanes.iter_mut().filter(|lane| lane.is_up) {
            lane.repairs.retain(|(block, _)| repairs.contains(block));
            lane.repairs.extend(&pieces);
        }
        for number in &repairs {
            self.blocks.entry(*number).and_modify(|block| block.held = u32::MAX);
        }
        self.repairs = repairs;
    }

    fn pieces_of(&self, blocks: &[u64]) -> impl Iterator<Item = PieceId> {
        let known = blocks.iter().filter_map(|number| self.blocks.get_key_value(number));
        known.flat_map(|(&number, block)| {
            (0..block.shape.pieces()).map(move |index| (number, index))
        })
    }

    fn is_needed(&self, (number, index): PieceId) -> bool {
        self.blocks.get(&number).is_some_and(|block| block.held >> index & 1 == 0)
    }

    /// Notes that no path is relied on for `pieces` any more.
    fn release(&mut self, pieces: Vec<PieceId>) {
        for (number, index) in pieces {
            self.blocks.entry(number).and_modify(|block| block.relied_on &= !(1 << index));
        }
        self.settled_until = None;
    }

    pub fn has_piece(&self, path: usize) -> bool {
        self.lanes[path].has_unwritten()
    }

    /// The next piece for `path`, its round, and its serial number.
    pub fn next_piece(&mut self, path: usize) -> Option<(PieceId, u8, u64)> {
        let (lane, blocks) = (&mut self.lanes[path], &self.blocks);
        match lane.repairs.pop_front() {
            Some(piece) => Some((piece, 1, 0)),
            None => lane
                .next_unwritten(|(number, _)| blocks.contains_key(&number))
                .map(|(piece, serial)| (piece, 0, serial)),
        }
    }

    /// Gives waiting pieces to paths, and returns when to look again. `round_trip` gives each path's round trip.
    pub fn tick(
        &mut self,
        duty: Duty,
        round_trip: impl Fn(usize) -> Duration,
        now: Instant,
    ) -> Option<Instant> {
        if std::mem::replace(&mut self.duty, duty) != duty {
            self.settled_until = None;
        }
        if let Some(until) = self.settled_until.filter(|until| until.is_none_or(|at| now < at)) {
            return until;
        }
        for (path, lane) in self.lanes.iter_mut().enumerate() {
            (lane.pace.guess, lane.pace.urgency) = (round_trip(path), self.urgency);
        }
        self.pressure = match self.waiting {
            (0, since) => self.pressure.saturating_sub((now - since) * PAUSE_WEIGHT),
            (_, since) => (self.pressure + (now - since)).min(FULL * 2),
        };
        let mut is_waiting = self.give_out(now);
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= now);
        while let Some(path) = self.deadlines(is_waiting, now).into_iter().position(is_due) {
            let pieces = self.lanes[path].stall();
            self.release(pieces);
            is_waiting = self.give_out(now);
        }
        self.take_stock(now);
        let mut wakes: Vec<Instant> =
            self.deadlines(is_waiting, now).into_iter().flatten().collect();
        if is_waiting {
            self.begin_trials(now);
            let lanes = self.allowed().iter().map(|path| &self.lanes[path]);
            let others = lanes.flat_map(|lane| [lane.trial_at(now), lane.resting_until(now)]);
            wakes.extend(others.flatten().filter(|at| now < *at));
        }
        *self.settled_until.insert(wakes.into_iter().min())
    }

    /// Notes what is left waiting. A tunnel wants more while a path has room, since a slow path gets pieces only
    /// if many wait.
    fn take_stock(&mut self, now: Instant) {
        let (usable, waiting) = (self.usable(now), self.waiting_bytes());
        (self.waiting, self.bytes_per_second) = ((waiting, now), self.rate_of(usable));
        let longest =
            if self.urgency == Urgency::None { MAX_WAITING } else { MAX_WAITING_IF_INTERACTIVE };
        self.wants_more = waiting < self.block_len()
            || usable.iter().any(|path| self.lanes[path].has_room())
                && (waiting as f64) < self.bytes_per_second * longest.as_secs_f64();
    }

    fn waiting_bytes(&self) -> usize {
        let share =
            |block: &Block| block.waiting().count_ones() as usize * block.shape.range(0).len();
        self.blocks.values().map(share).sum()
    }

    fn rate_of(&self, paths: PathSet) -> f64 {
        paths.iter().map(|path| self.lanes[path].pace.bytes_per_second()).sum()
    }

    /// The paths that the user lets pieces go on now.
    fn allowed(&self) -> PathSet {
        self.duty.in_use
            | if self.pressure >= FULL { self.duty.overflow } else { PathSet::default() }
    }

    /// A path that rests is used only where there is no other.
    fn usable(&self, now: Instant) -> PathSet {
        let sound: PathSet =
            self.allowed().iter().filter(|&path| self.lanes[path].is_sound()).collect();
        let trusted: PathSet =
            sound.iter().filter(|&path| self.lanes[path].resting_until(now).is_none()).collect();
        if trusted.is_empty() { sound } else { trusted }
    }

    fn deadlines(&self, is_waiting: bool, now: Instant) -> Vec<Option<Instant>> {
        let can_help =
            |lane: &Lane| lane.is_sound() && lane.is_idle() && lane.resting_until(now).is_none();
        let lanes = self.allowed().iter().map(|path| &self.lanes[path]);
        let helpers = lanes.filter(|lane| !is_waiting && can_help(lane));
        let quickest = helpers.map(|lane| lane.time_for(PIECE_LEN)).min();
        let has_helper = |lane: &Lane| quickest.is_some_and(|time| time <= lane.time_for(0) * 2);
        self.lanes.iter().map(|lane| lane.overdue_at(has_helper(lane))).collect()
    }

    /// Gives waiting pieces to the paths that have room, and tells whether any piece is left waiting.
    fn give_out(&mut self, now: Instant) -> bool {
        let usable = self.usable(now);
        let (rate, mut waiting) = (self.rate_of(usable), self.waiting_bytes());
        for (&number, block) in &mut self.blocks {
            while block.waiting() != 0 {
                let index = block.waiting().trailing_zeros() as usize;
                let len = block.shape.range(index).len();
                let times = usable.iter().map(|path| (self.lanes[path].time_for(len), path));
                let with_room =
                    times.clone().filter(|(_, path)| self.lanes[*path].has_room()).min();
                let Some(((time, path), (best, _))) = with_room.zip(times.min()) else {
                    return true;
                };
                // A slower path gets a piece only if it will deliver it well before all the waiting pieces
                // are delivered.
                if (time - best).as_secs_f64() > waiting as f64 / rate / 2.0 {
                    return true;
                }
                self.lanes[path].give((number, index), len, true, now);
                block.relied_on |= 1 << index;
                waiting = waiting.saturating_sub(len);
            }
        }
        false
    }

    /// Tries unused paths with the last pieces in line, which are the least likely to be sent twice.
    fn begin_trials(&mut self, now: Instant) {
        let last = self.blocks.iter().rev().flat_map(|(&number, block)| {
            let waiting =
                (0..block.shape.pieces()).rev().filter(|index| block.waiting() >> index & 1 == 1);
            waiting.map(move |index| ((number, index), block.shape.range(index).len()))
        });
        let pieces: Vec<_> = last.take(TRIAL_PIECES).collect();
        for path in self.allowed().iter() {
            let lane = &mut self.lanes[path];
            if lane.trial_at(now).is_some_and(|at| at <= now) {
                pieces.iter().for_each(|(piece, len)| lane.give(*piece, *len, false, now));
            }
        }
    }
}
