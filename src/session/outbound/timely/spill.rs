//! Which path carries each bonded live block. The path with the least delay fills first, and spills to the others.

use std::time::{Duration, Instant};

use super::track::HEADERS;
use super::{Departure, Timely};
use crate::code::PathSet;
use crate::wire::live::{Channel, MAX_REPORT_GAP};
use crate::wire::plan::Deadline;

/// A path whose link has not taken this many packets is given no more.
const MAX_UNWRITTEN: usize = 64;
/// Overflow paths are used once blocks wait for this part of their latency.
const OVERFLOW_PART: u32 = 8;
/// If blocks have had to wait for over the latency divided by `CROWDED_PART`, for `STANDING_LATENCIES` latencies on
/// end, one datagram is dropped. A VPN's TCP then slows down, and leaves time to send lost blocks again.
const CROWDED_PART: u32 = 4;
const STANDING_LATENCIES: u32 = 4;

/// The paths that may carry live blocks now.
#[derive(Clone, Copy, Default)]
pub(in crate::session::outbound) struct Choice {
    pub in_use: PathSet,
    /// Paths that are not in use: those for when the others are full, and those for when the others are silent.
    pub overflow: PathSet,
    pub backup: PathSet,
}

impl Timely {
    /// Tells whether a datagram of `len` bytes could arrive in time. One that could not is better left out now,
    /// since the other end would wait for a block that had been given a number.
    pub fn admits(&mut self, channel: Channel, len: usize, now: Instant) -> bool {
        let Some(sending) = self.channels.get(&channel) else { return false };
        let (latency, paths) = (sending.latency, self.usable(true));
        if sending.bonded_bytes == 0 || paths.is_empty() {
            self.channels.entry(channel).and_modify(|it| it.crowded_since = None);
            return true;
        }
        let shares =
            self.busy.iter().map(|it| self.channels[it].bonded_bytes.min(sending.bonded_bytes));
        let wait = self.time_for(shares.sum(), paths);
        let soonest = paths.iter().map(|path| self.lanes[path].track.arrival(len, now)).min();
        let is_in_time = soonest
            .is_some_and(|at| at + wait <= now + self.nearest() + Deadline::longest_wait(latency));
        let Some(sending) = self.channels.get_mut(&channel) else { return false };
        if !is_in_time || wait > latency / CROWDED_PART {
            self.pressed_at = Some(now);
        }
        let since = &mut sending.crowded_since;
        *since = (wait > latency / CROWDED_PART).then(|| since.unwrap_or(now));
        let has_stood =
            since.take_if(|since| now > *since + latency * STANDING_LATENCIES).is_some();
        let left_out = if is_in_time && !has_stood { 0.0 } else { len as f64 };
        (self.fit.offered, self.fit.left_out) =
            (self.fit.offered + left_out, self.fit.left_out + left_out);
        is_in_time && !has_stood
    }

    /// Gives waiting blocks to the paths that have room, and returns when a path will next have room.
    pub(super) fn give_out(&mut self, now: Instant) -> Option<Instant> {
        loop {
            let channel = self.next_turn(self.last_served, |it| it.bonded_bytes > 0)?;
            let sending = &self.channels[&channel];
            let ((number, len), latency) = (sending.next_bonded()?, sending.latency);
            let parcel = sending.blocks.get(&number)?;
            let waiting = self.busy.iter().map(|it| self.channels[it].bonded_bytes).sum();
            let is_pressed = self.time_for(waiting, self.usable(false)) > latency / OVERFLOW_PART;
            let (usable, due) =
                (self.usable(is_pressed), parcel.pushed_at + latency + self.nearest());
            let arrival = |path: usize| self.lanes[path].track.arrival(len, now);
            let allowed = usable - (parcel.tried - parcel.lost_on);
            let in_time: PathSet = allowed.iter().filter(|&path| arrival(path) <= due).collect();
            let is_repeat = !parcel.tried.is_empty();
            let choices =
                [in_time - parcel.lost_on, in_time, if is_repeat { in_time } else { allowed }];
            let paths = choices.into_iter().find(|it| !it.is_empty()).unwrap_or_default();
            let Some(soonest) = paths.iter().map(arrival).min() else {
                if !is_repeat {
                    return None;
                }
                self.channels.get_mut(&channel)?.unqueue_bonded(number);
                continue;
            };
            // A later path is worth using only if the waiting blocks would keep the soonest busy until then.
            let worth = soonest + self.time_for(waiting - len, usable);
            let paths: PathSet = paths.iter().filter(|&path| arrival(path) <= worth).collect();
            let has_room = |&path: &usize| self.has_room(path, now);
            let Some(path) = paths.iter().filter(has_room).min_by_key(|&path| arrival(path)) else {
                paths.iter().for_each(|path| self.lanes[path].track.note_full());
                let room_at = usable.iter().map(|path| self.lanes[path].track.room_at());
                return room_at.filter(|at| now < *at).min();
            };
            let spare = (waiting == len && !is_repeat).then(|| self.spare_for(path, len, due, now));
            let trials = self.choice.in_use.iter();
            let trials =
                trials.filter(|&it| !is_repeat && self.lanes[it].track.is_due_for_trial(now));
            let paths: PathSet = trials.chain(spare.flatten()).chain([path]).collect();
            self.give(channel, number, paths, now)?;
        }
    }

    fn give(&mut self, channel: Channel, number: u64, paths: PathSet, now: Instant) -> Option<()> {
        let sending = self.channels.get_mut(&channel)?;
        sending.unqueue_bonded(number);
        let parcel = sending.blocks.get_mut(&number)?;
        let is_repeat = !parcel.tried.is_empty();
        for path in paths.iter() {
            let (lane, block) = (&mut self.lanes[path], parcel.sealed.clone());
            let serial = lane.track.give(number, block.part_len(path), now);
            lane.unwritten.truncate(2 * MAX_UNWRITTEN);
            lane.unwritten.push_back(Departure { block, serial, is_repeat });
            if !lane.track.is_silent {
                parcel.relied_on.insert(path);
            }
        }
        (parcel.tried, parcel.lost_on) = (parcel.tried | paths, parcel.lost_on - paths);
        self.last_served = Some(channel);
        Some(())
    }

    /// The path for a copy, if `path` loses packets and there would be no time to send this one again.
    fn spare_for(&self, path: usize, len: usize, due: Instant, now: Instant) -> Option<usize> {
        let track = &self.lanes[path].track;
        let known_at = track.arrival(len, now) + track.round_trip() * 5 / 8 + MAX_REPORT_GAP;
        let is_free = |&other: &usize| other != path && self.has_room(other, now);
        let others = (self.usable(false) & self.choice.in_use).iter().filter(is_free);
        let (arrival, other) =
            others.map(|it| (self.lanes[it].track.arrival(len, now), it)).min()?;
        (track.is_lossy(now) && known_at + self.nearest() > due && arrival <= due).then_some(other)
    }

    fn has_room(&self, path: usize, now: Instant) -> bool {
        self.lanes[path].track.room_at() <= now && self.lanes[path].unwritten.len() < MAX_UNWRITTEN
    }

    /// Spare paths serve when all others are silent, and silent ones when there is nothing else.
    fn usable(&self, is_pressed: bool) -> PathSet {
        let Choice { in_use, overflow, backup } = self.choice;
        let silent = self.silent();
        let first = if is_pressed { in_use | overflow } else { in_use };
        let ranks = [first - silent, overflow - silent, backup - silent, in_use, overflow | backup];
        ranks.into_iter().find(|it| !it.is_empty()).unwrap_or_default()
    }

    /// The delay of the nearest path, from which the other end counts the latency.
    fn nearest(&self) -> Duration {
        self.usable(false)
            .iter()
            .map(|path| self.lanes[path].track.distance())
            .min()
            .unwrap_or_default()
    }

    fn time_for(&self, bytes: usize, paths: PathSet) -> Duration {
        let rate: f64 = paths.iter().map(|path| self.lanes[path].track.bytes_per_second()).sum();
        Duration::from_secs_f64((bytes + bytes * HEADERS / 1400) as f64 / rate.max(1.0))
    }
}
