//! Live blocks on their way out. Each is sent, and sent again, only while it can still arrive in time.
//!
//! A coded block's packets leave at the pace of their source, each on its own path. A bonded block waits for the
//! path that will deliver it soonest, which `spill.rs` picks. Each path reports on itself alone. So a path can
//! have only its own losses sent again, and a path that falls silent moves a block at most once to each other path.

mod channel;
mod fit;
mod rate;
mod spill;
#[cfg(test)]
mod tests;
mod track;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::channel::Sending;
use self::fit::Fit;
pub(crate) use self::fit::{Bonding, Misfit};
pub(super) use self::spill::Choice;
use self::track::{HEADERS, Track};
use crate::code::{Params, PathSet};
use crate::wire::blocks::Sealed;
use crate::wire::live::{Channel, MAX_CHANNELS, Report};
use crate::wire::plan::{Deadline, Placement};

/// A path's own queue may take this part of the shortest latency, up to `MAX_QUEUE`.
const QUEUES_IN_LATENCY: u32 = 6;
const MAX_QUEUE: Duration = Duration::from_millis(50);
/// Bulk makes way for live blocks for this long, which spans a video's key frames.
const MEMORY: Duration = Duration::from_secs(3);

pub(in crate::session) struct Timely {
    channels: BTreeMap<Channel, Sending>,
    /// No channel is opened twice, since no number may be sealed twice.
    ever_opened: BTreeSet<Channel>,
    /// The channels that keep any block.
    busy: BTreeSet<Channel>,
    lanes: Vec<Lane>,
    choice: Choice,
    /// The paths that had a stream and were not silent at the last tick.
    awake: PathSet,
    /// The channel whose bonded block last had a turn. Turns keep a busy channel from crowding out the others.
    last_served: Option<Channel>,
    fit: Fit,
    /// When a block was last added, and when bonded blocks last had to wait long.
    added_at: Option<Instant>,
    pressed_at: Option<Instant>,
}

struct Lane {
    track: Track,
    /// The bonded blocks that the path has been given, and has not written yet.
    unwritten: VecDeque<Departure>,
    /// The channel whose coded packet last had a turn.
    last_served: Option<Channel>,
}

/// One sending of a block on one path.
pub(super) struct Departure {
    pub block: Arc<Sealed>,
    pub serial: u64,
    pub is_repeat: bool,
}

impl Timely {
    pub fn new(params: Params, now: Instant) -> Self {
        let lane =
            |_| Lane { track: Track::new(now), unwritten: VecDeque::new(), last_served: None };
        let (channels, ever_opened, busy, awake, last_served) = Default::default();
        let choice = Choice { in_use: params.all_paths(), ..Choice::default() };
        let (lanes, fit) = ((0..params.paths()).map(lane).collect(), Fit::new(params, now));
        Self {
            channels,
            ever_opened,
            busy,
            lanes,
            choice,
            awake,
            last_served,
            fit,
            added_at: None,
            pressed_at: None,
        }
    }

    pub fn unused_channel(&self) -> Option<Channel> {
        Channel::new(self.ever_opened.last().map_or(0, |it| it.id() + 1))
    }

    /// Tells whether the channel is new, and there is room for it.
    pub fn open(&mut self, channel: Channel, latency: Duration) -> bool {
        let sending = Sending::new(channel, latency, self.lanes.len());
        self.channels.len() < MAX_CHANNELS
            && self.ever_opened.insert(channel)
            && self.channels.insert(channel, sending).is_none()
    }

    pub fn close(&mut self, channel: Channel) {
        self.channels.remove(&channel);
        self.busy.remove(&channel);
    }

    pub fn reserve(&mut self, channel: Channel) -> Option<u64> {
        self.channels.get_mut(&channel)?.numbers_left.next()
    }

    pub fn take_misfit(&mut self) -> Option<Misfit> {
        self.fit.misfit.take()
    }

    pub fn add_block(&mut self, block: Sealed, now: Instant) {
        let (number, channel) = (block.number, Channel::of_block(block.number));
        let Some(sending) = self.channels.get_mut(&channel) else { return };
        self.busy.insert(channel);
        self.added_at = Some(now);
        self.fit.offered += block.ciphertext.len() as f64;
        if block.plan.placement == Placement::Soonest {
            sending.queue_bonded(number, block.part_len(0));
            return sending.keep(block, PathSet::default(), now);
        }
        for path in self.choice.in_use.iter() {
            self.fit.asked[path] += (block.part_len(path) + HEADERS) as f64;
            sending.coded[path].insert(number);
        }
        sending.keep(block, self.choice.in_use, now);
    }

    /// Whatever was in the path's old stream, or beside it, may have been lost.
    pub fn on_stream_change(&mut self, path: usize, now: Instant) {
        self.lanes[path].unwritten.clear();
        let blocks = self.lanes[path].track.restart(now);
        self.give_up(path, blocks);
    }

    pub fn on_report(&mut self, path: usize, report: &Report, now: Instant) {
        for fate in self.lanes[path].track.on_report(report, now) {
            self.fit.carried[path] += if fate.has_arrived { fate.len as f64 } else { 0.0 };
            let Some(sending) = self.channels.get_mut(&Channel::of_block(fate.block)) else {
                continue;
            };
            let Some(parcel) = sending.blocks.get_mut(&fate.block) else { continue };
            let is_bonded = parcel.sealed.plan.placement == Placement::Soonest;
            if fate.has_arrived || is_bonded && fate.was_relied_on {
                parcel.relied_on.remove(path);
            }
            match (fate.has_arrived, parcel.relied_on.is_empty()) {
                (true, is_last) if is_bonded || is_last => sending.forget(fate.block),
                (true, _) => {}
                (false, _) if !is_bonded => _ = sending.lost[path].insert(fate.block),
                (false, is_last) => {
                    parcel.lost_on.insert(path);
                    if is_last {
                        let len = parcel.sealed.part_len(0);
                        sending.queue_bonded(fate.block, len);
                    }
                }
            }
        }
    }

    /// Has other paths carry the bonded `blocks` that `path` was relied on for.
    fn give_up(&mut self, path: usize, blocks: Vec<u64>) {
        for number in blocks {
            if let Some(sending) = self.channels.get_mut(&Channel::of_block(number))
                && let Some(parcel) = sending.blocks.get_mut(&number)
                && parcel.sealed.plan.placement == Placement::Soonest
            {
                parcel.relied_on.remove(path);
                if parcel.relied_on.is_empty() {
                    let len = parcel.sealed.part_len(0);
                    sending.queue_bonded(number, len);
                }
            }
        }
    }

    /// Does what is due, and returns when something next will be. `round_trip` is each path's, by its links.
    pub(super) fn tick(
        &mut self,
        choice: Choice,
        round_trip: impl Fn(usize) -> Duration,
        now: Instant,
    ) -> Option<Instant> {
        self.choice = choice;
        self.fit.tick(!choice.backup.is_empty(), now);
        let mut shortest = None::<Duration>;
        self.busy.retain(|channel| {
            let Some(sending) = self.channels.get_mut(channel) else { return false };
            sending.forget_stale(now);
            shortest = Some(shortest.map_or(sending.latency, |it| it.min(sending.latency)));
            !sending.blocks.is_empty()
        });
        let longest_queue = (shortest? / QUEUES_IN_LATENCY).min(MAX_QUEUE);
        for path in 0..self.lanes.len() {
            let track = &mut self.lanes[path].track;
            (track.guess, track.longest_queue) = (round_trip(path), longest_queue);
            track.overdue_after = shortest? / 2;
            if track.silent_at().is_some_and(|at| at <= now) {
                let blocks = track.fall_silent();
                self.give_up(path, blocks);
            }
            if self.lanes[path].track.queue() > shortest? {
                self.fit.swamped.insert(path);
            }
            self.queue_repeat(path, now);
        }
        // A block that found only silent paths gets another chance with each path that wakes.
        let awake = (choice.in_use | choice.overflow | choice.backup) - self.silent();
        if !awake.is_subset(std::mem::replace(&mut self.awake, awake)) {
            self.channels.values_mut().for_each(Sending::queue_abandoned);
        }
        let room_at = self.give_out(now);
        self.lanes
            .iter()
            .filter_map(|lane| lane.track.silent_at())
            .chain(room_at)
            .filter(|at| now < *at)
            .min()
    }

    /// Queues one coded packet that `path` has lost. A repeat must not take the room of packets that have not had
    /// their first chance, and many repeats at once would be lost again.
    fn queue_repeat(&mut self, path: usize, now: Instant) -> Option<()> {
        let (lane, is_idle) = (&self.lanes[path], !self.has_packet(path));
        (is_idle && (!lane.track.is_overloaded() || lane.track.is_drained(now))).then_some(())?;
        let channel = self.next_turn(lane.last_served, |it| !it.lost[path].is_empty())?;
        let sending = self.channels.get_mut(&channel)?;
        let number = sending.lost[path].pop_first()?;
        sending.coded[path].insert(number);
        Some(())
    }

    fn silent(&self) -> PathSet {
        (0..self.lanes.len()).filter(|&path| self.lanes[path].track.is_silent).collect()
    }

    /// Whether there have lately been live blocks, and whether they have been short of room.
    pub fn lately(&self, now: Instant) -> (bool, bool) {
        let is_recent = |time: Option<Instant>| time.is_some_and(|at| now < at + MEMORY);
        (is_recent(self.added_at), is_recent(self.pressed_at))
    }

    pub fn is_busy(&self) -> bool {
        !self.busy.is_empty()
    }

    pub fn has_packet(&self, path: usize) -> bool {
        !self.lanes[path].unwritten.is_empty()
            || self.busy.iter().any(|it| !self.channels[it].coded[path].is_empty())
    }

    pub(super) fn next_departure(&mut self, path: usize, now: Instant) -> Option<Departure> {
        if let Some(departure) = self.lanes[path].unwritten.pop_front() {
            return Some(departure);
        }
        loop {
            let channel =
                self.next_turn(self.lanes[path].last_served, |it| !it.coded[path].is_empty())?;
            let (lane, sending) = (&mut self.lanes[path], self.channels.get_mut(&channel)?);
            lane.last_served = Some(channel);
            let parcel = sending.blocks.get_mut(&sending.coded[path].pop_first()?)?;
            let (block, is_repeat) = (parcel.sealed.clone(), parcel.tried.contains(path));
            if now <= parcel.pushed_at + Deadline::longest_wait(sending.latency) {
                parcel.tried.insert(path);
                let serial = lane.track.give(block.number, block.part_len(path), now);
                return Some(Departure { block, serial, is_repeat });
            }
        }
    }

    /// The next channel after `last`, going round, that `is_waiting`.
    fn next_turn(
        &self,
        last: Option<Channel>,
        is_waiting: impl Fn(&Sending) -> bool,
    ) -> Option<Channel> {
        let later =
            self.busy.range((last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        later.chain(&self.busy).copied().find(|it| is_waiting(&self.channels[it]))
    }
}
