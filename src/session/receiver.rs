//! The receiving end of one transfer.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use humantime::format_duration;

use super::channel::{Channel, Status};
use super::credit::Credit;
use super::gather::{Job, Round, Verdict};
use super::motion::Motion;
use super::pace::{Debt, Pace};
use super::slot::Slot;
use super::{
    MAX_ROUND_TRIP, Machine, NO_PROGRESS, NOTE_WINDOW, Outage, describe_liars, heartbeat,
    max_repairs, name_paths,
};
use crate::code::{Decoded, MAX_PATHS, Params, PathSet};
use crate::wire::Capabilities;
use crate::wire::blocks::BlockKeys;
use crate::wire::control::{
    Farewell, Receipt, ReceiverMessage, ReceiverStatus, SenderStatus, Tally,
};
use crate::wire::frame::{Frame, Kind, MAX_PACKET, PacketFrame};
use crate::wire::handshake::{Grant, Responder};
use crate::wire::records::Reply;

/// The least time between statuses is an eighth of a round trip, within these bounds. It gathers a
/// few blocks' news, which spares a slow way back.
const MIN_STATUS_GAP: Duration = Duration::from_millis(4);
const MAX_STATUS_GAP: Duration = Duration::from_millis(50);
/// How long bad news is offered to a sender that does not answer.
const FAILURE_LINGER: Duration = Duration::from_secs(1);
/// A live sender is heard more often than this.
const SILENCE: Duration = Duration::from_millis(1500);
/// Both of those are longer by this many round trips, in which a lost message is sent again.
const SPARE_ROUND_TRIPS: u32 = 3;
/// Blocks are sealed side by side, so this many may overtake one that is not lost.
const MAX_OVERTAKING: u64 = 8;

/// A decoded block.
#[derive(Debug)]
pub(crate) struct Delivery {
    pub kind: Kind,
    pub bytes: Vec<u8>,
    pub erased: Vec<Range<usize>>,
}

pub(crate) struct Receiver {
    params: Params,
    repair: bool,
    timeout: Duration,
    keys: Arc<BlockKeys>,
    answer: Bytes,
    channel: Channel<ReceiverMessage>,
    lanes: Vec<Lane>,
    pace: Pace,
    credit: Credit,
    motion: Motion,
    /// Blocks from `confirmed` on that have any packet.
    gathering: BTreeMap<u64, Slot>,
    /// Decoded blocks that the sink has yet to take.
    decoded: BTreeMap<u64, Delivery>,
    /// Blocks below these are decoded, and are taken by the sink.
    confirmed: u64,
    taken: u64,
    /// The newest notes, which the sender may not have yet.
    notes: VecDeque<Frame>,
    notes_sent: u64,
    sender: SenderStatus,
    tally: Tally,
    began: Instant,
    /// The latest time that `tick` was given.
    now: Instant,
    progress_at: Instant,
    /// When it last waited for a path that it could have done without. That is no time-out.
    waited_at: Instant,
    stopped: Option<String>,
    /// The result, and until when it is offered.
    receipt: Option<(Receipt, Instant)>,
}

#[derive(Clone)]
struct Lane {
    outage: Option<Outage>,
    greeted: bool,
    next_note: u64,
}

impl Receiver {
    /// Accepts a hello that T + 1 paths have carried.
    pub fn new(
        params: Params,
        responder: Responder,
        timeout: Duration,
        window: u64,
        now: Instant,
    ) -> Self {
        let terms = responder.terms;
        let grant = Grant { limit: window, timeout, accepted: terms.shared().into() };
        let (keys, answer) = responder.accept(grant);
        let lane = Lane {
            outage: Some(Outage::Down("it has not connected".to_owned())),
            greeted: false,
            next_note: 0,
        };
        Self {
            params,
            repair: terms.repair,
            timeout,
            keys: keys.blocks,
            answer,
            channel: Channel::new(params, keys.control, heartbeat(timeout, terms.timeout)),
            lanes: vec![lane; params.paths()],
            pace: Pace::new(params, &terms, timeout, now),
            credit: Credit::new(window, terms.shared().contains(Capabilities::PATH_TIMING), now),
            motion: Motion::new(params),
            gathering: BTreeMap::new(),
            decoded: BTreeMap::new(),
            confirmed: 0,
            taken: 0,
            notes: VecDeque::new(),
            notes_sent: 0,
            sender: SenderStatus::default(),
            tally: Tally::default(),
            began: now,
            now,
            progress_at: now,
            waited_at: now,
            stopped: None,
            receipt: None,
        }
    }

    /// Whether the sender has been heard under this transfer's keys. Until it is, the hello may
    /// have been a recording.
    pub fn has_heard(&self) -> bool {
        self.channel.heard_at().is_some()
    }

    /// Whether the sender was heard, and has since said and sent nothing for too long to be alive.
    pub fn has_gone_silent(&self) -> bool {
        let heard_at = self.channel.heard_at().map(|at| at.max(self.progress_at));
        heard_at.is_some_and(|at| self.now > at + SILENCE + self.spare_time())
    }

    /// What to add to a wait that suits a short link.
    pub fn spare_time(&self) -> Duration {
        self.round_trip() * SPARE_ROUND_TRIPS
    }

    /// The paths that no stream has ever come on.
    pub fn never_connected(&self) -> PathSet {
        self.params.all_paths() - self.pace.connected()
    }

    /// Sets how many blocks may be on their way or waiting, on short links. Credit already given
    /// stands.
    pub fn set_window(&mut self, blocks: u64) {
        self.credit.base = blocks;
    }

    /// The first block that is ready to be decoded.
    pub fn poll_job(&mut self) -> Option<Job> {
        let (params, lagging) = (self.params, self.params.all_paths() - self.pace.awaited());
        let ready = |round: &&mut Round| {
            round.untried_since().is_some() && round.owed_by(params).is_subset(lagging)
        };
        let mut idle = self.gathering.iter_mut().filter(|(_, slot)| !slot.decoding);
        let (job, block, due) = idle.find_map(|(&block, slot)| {
            let round = slot.rounds_mut().find(ready)?;
            let due = round.quorum_at.filter(|_| round.present() != params.all_paths());
            let job = round.job(params, block, self.keys.clone());
            slot.decoding = true;
            Some((job, block, due))
        })?;
        if let Some(due) = due {
            self.pace.went_without(Debt { block, due });
        }
        Some(job)
    }

    pub fn on_verdict(&mut self, verdict: Verdict, now: Instant) {
        let Verdict { block, round, kind, missing, outcome } = verdict;
        let Some(slot) = self.gathering.get_mut(&block) else { return };
        slot.decoding = false;
        let Ok(Decoded { block: bytes, erased, liars, suspects, .. }) = outcome else {
            return slot.note_setback(round, false, now);
        };
        if erased.is_empty() || !self.repair {
            self.accept(block, Delivery { kind, bytes, erased }, round > 0, missing, now);
        } else {
            slot.note_setback(round, true, now);
        }
        liars.iter().for_each(|path| self.note_lie(path, now));
        suspects.iter().for_each(|path| self.tally.paths[path].suspicions += 1);
    }

    fn note_lie(&mut self, path: usize, now: Instant) {
        self.tally.paths[path].lies += 1;
        self.pace.on_lie(path, now);
    }

    fn accept(
        &mut self,
        block: u64,
        delivery: Delivery,
        repaired: bool,
        missing: PathSet,
        now: Instant,
    ) {
        self.tally.blocks += 1;
        self.tally.repaired_blocks += u64::from(repaired);
        self.tally.erased_blocks += u64::from(!delivery.erased.is_empty());
        self.tally.short_blocks += u64::from(!missing.is_empty());
        missing.iter().for_each(|path| self.tally.paths[path].late_blocks += 1);
        self.gathering.remove(&block);
        self.decoded.insert(block, delivery);
        while self.decoded.contains_key(&self.confirmed) {
            self.confirmed += 1;
        }
        self.motion.on_block();
        self.progress_at = now;
    }

    /// The next block in order or, once there are none, why no more will come.
    pub fn poll_delivery(&mut self) -> Option<Result<Delivery, String>> {
        let Some(delivery) = self.decoded.remove(&self.taken) else {
            return self.stopped.clone().map(Err);
        };
        self.taken += 1;
        Some(Ok(delivery))
    }

    /// Whether the sender has room for another note.
    pub fn can_note(&self) -> bool {
        self.notes_sent < self.sender.notes_taken.saturating_add(NOTE_WINDOW)
    }

    pub fn note(&mut self, replies: Vec<Reply>) {
        self.notes.push_back(
            self.channel.seal(&ReceiverMessage::Note { index: self.notes_sent, replies }),
        );
        self.notes_sent += 1;
        if self.notes.len() as u64 > NOTE_WINDOW {
            self.notes.pop_front();
        }
    }

    /// Takes no more packets. Blocks that are decoded are still delivered.
    pub fn stop(&mut self, why: String) {
        self.stopped.get_or_insert(why);
        self.gathering.clear();
    }

    pub fn stopped(&self) -> Option<&str> {
        self.stopped.as_deref()
    }

    /// Gives the sender the result. What it counts as stored must be on disk.
    pub fn finish(&mut self, receipt: Receipt, now: Instant) {
        let linger = if receipt.failure.is_some() {
            FAILURE_LINGER + self.spare_time()
        } else {
            self.timeout
        };
        self.stop("the transfer has ended".to_owned());
        self.receipt = Some((receipt, now + linger));
    }

    /// Whether the sender has the receipt, or will never get it.
    pub fn is_over(&self) -> bool {
        self.receipt
            .as_ref()
            .is_some_and(|(_, until)| self.sender.farewell.is_some() || self.now >= *until)
    }

    /// What an attacker who has the keys could make.
    #[cfg(test)]
    pub fn false_receipt(&mut self) -> Frame {
        let status = ReceiverStatus { receipt: Some(Receipt::default()), ..self.status() };
        self.channel.seal_ahead(&ReceiverMessage::Status(status.into()))
    }

    #[cfg(test)]
    pub fn window(&self) -> u64 {
        self.credit.window()
    }

    #[cfg(test)]
    pub fn held_bytes(&self) -> usize {
        self.gathering.values().flat_map(Slot::rounds).map(Round::held_bytes).sum::<usize>()
            + self.decoded.values().map(|d| d.bytes.len()).sum::<usize>()
    }

    /// Returns whether an honest path could have carried this.
    fn on_packet(&mut self, path: usize, frame: PacketFrame, now: Instant) -> bool {
        let (params, packet) = (self.params, frame.packet());
        if frame.block >= self.credit.limit || frame.round == 0 && packet.len() > MAX_PACKET {
            return false;
        }
        let open = frame.block >= self.confirmed
            && !self.decoded.contains_key(&frame.block)
            && self.stopped.is_none();
        self.pace.on_packet(path, frame.block, open, now);
        if !open {
            return true;
        }
        let slot = self.gathering.entry(frame.block).or_insert_with(|| Slot::new(params));
        if let Some(round) = slot.rounds_mut().find(|round| round.number == frame.round) {
            round.add(params, path, frame.kind, packet, now);
        }
        if slot.first.quorum_at.is_some()
            && let Some((holders, idle_seconds)) = self.credit.advance(frame.block, now)
        {
            self.pace.charge(holders, idle_seconds);
        }
        frame.round <= slot.newest().number
    }

    /// Returns whether an honest path could have carried this.
    fn on_control(&mut self, path: usize, number: u64, sealed: Bytes, now: Instant) -> bool {
        let Ok(status) = self.channel.cipher.open::<SenderStatus>(number, &sealed) else {
            return false;
        };
        let is_first = !self.has_heard();
        if self.channel.believe(path, number, sealed, now) {
            if is_first {
                self.pace.shared_round_trip = (now - self.began).min(MAX_ROUND_TRIP);
            }
            let round_trips = status.round_trips.0.iter().flatten();
            self.pace
                .set_round_trips_there(round_trips.map(|&ms| Duration::from_millis(ms.into())));
            let idle = status.sent <= self.confirmed && status.notes_received >= self.notes_sent;
            if idle || status.notes_received > self.sender.notes_received {
                self.progress_at = now;
            }
            if let Some(Farewell::Abort(why)) = &status.farewell {
                self.stop(format!("the sender stopped: {why}"));
            }
            self.sender = status;
        }
        true
    }

    /// Gives up on the paths whose time has run out, and returns when the next one's may.
    fn review_paths(&mut self, now: Instant) -> Option<Instant> {
        let (mut debts, awaited) = ([None; MAX_PATHS], self.pace.awaited());
        for (&block, slot) in &self.gathering {
            for round in slot.rounds() {
                for path in round.owed_by(self.params).iter() {
                    debts[path] = debts[path].or(round.quorum_at.map(|due| Debt { block, due }));
                    if round.number == 0 && awaited.contains(path) {
                        self.waited_at = now;
                    }
                }
            }
        }
        (0..self.params.paths()).filter_map(|path| self.pace.review(path, debts[path], now)).min()
    }

    /// Opens the repairs that are due, oldest block first, and returns when the next will be.
    fn open_repairs(&mut self, now: Instant) -> Option<Instant> {
        let mut open = self.gathering.values().filter(|slot| slot.repair.is_some()).count();
        let mut later = Vec::new();
        for (&block, slot) in &mut self.gathering {
            let Some(at) = slot.repair_at(self.params, &self.pace) else { continue };
            // The oldest block holds up all the others, so it never waits for a place.
            let has_place =
                slot.repair.is_some() || open < max_repairs(self.params) || block == self.confirmed;
            if at > now {
                later.push(at);
            } else if has_place {
                open += usize::from(slot.repair.is_none());
                slot.open_repair(self.params);
            }
        }
        later.into_iter().min()
    }

    /// The paths that may skip blocks to catch up: those that are neither awaited nor needed.
    fn free_to_skip(&self) -> PathSet {
        let (params, awaited) = (self.params, self.pace.awaited());
        let oldest_is_lost = self.credit.front > self.confirmed + MAX_OVERTAKING
            && self
                .gathering
                .get(&self.confirmed)
                .is_none_or(|slot| slot.first.quorum_at.is_none());
        if oldest_is_lost || awaited.len() < params.quorum() {
            return PathSet::default();
        }
        let lagging = params.all_paths() - awaited;
        self.gathering.values().fold(lagging, |paths, slot| paths - slot.needed(params))
    }

    /// The time-out counts from here.
    fn excused_at(&self) -> Instant {
        self.progress_at.max(self.waited_at)
    }

    fn status(&self) -> ReceiverStatus {
        let repairs = self
            .gathering
            .iter()
            .filter_map(|(&block, slot)| Some((block, slot.repair.as_ref()?.number)));
        ReceiverStatus {
            confirmed: self.confirmed,
            limit: self.credit.limit,
            repairs: repairs.collect(),
            lagging: self.free_to_skip().0,
            notes_sent: self.notes_sent,
            tally: self.tally.clone(),
            receipt: self.receipt.as_ref().map(|(receipt, _)| receipt.clone()),
            pulse: ((self.excused_at() - self.began).as_millis() as u64).into(),
        }
    }
}

impl Status for ReceiverMessage {
    fn is_news(&self, last: &Self) -> bool {
        let (Self::Status(new), Self::Status(old)) = (self, last) else { return true };
        (new.confirmed, new.limit, new.lagging, new.notes_sent)
            != (old.confirmed, old.limit, old.lagging, old.notes_sent)
            || (&new.repairs, &new.receipt) != (&old.repairs, &old.receipt)
    }
}

impl Machine for Receiver {
    fn link_up(&mut self, path: usize, now: Instant) {
        self.lanes[path] = Lane { outage: None, greeted: false, next_note: 0 };
        self.channel.rejoin(path);
        self.pace.on_connect(path, now);
    }

    fn set_round_trip(&mut self, path: usize, time: Duration) {
        self.pace.set_round_trip_here(path, time);
    }

    fn link_down(&mut self, path: usize, outage: Outage) {
        self.tally.paths[path].lies += u64::from(matches!(outage, Outage::Garbled(_)));
        self.lanes[path].outage = Some(outage);
    }

    fn on_part(&mut self, path: usize, bytes: usize, now: Instant) {
        self.pace.on_life(path, now);
        self.motion.on_bytes(path, bytes, now);
        // Repairs that keep failing are no progress, however long each takes.
        let oldest = self.gathering.get(&self.confirmed).map(Slot::newest);
        if oldest.is_none_or(|round| round.number <= 1) {
            let moved_at =
                self.motion.towards(self.params, oldest.map(Round::present).unwrap_or_default());
            self.progress_at = self.progress_at.max(moved_at.unwrap_or(self.began));
        }
    }

    fn on_frame(&mut self, path: usize, frame: Frame, now: Instant) {
        let honest = match frame {
            Frame::Packet(packet) => self.on_packet(path, packet, now),
            Frame::Control { number, sealed } => self.on_control(path, number, sealed, now),
            _ => false,
        };
        if !honest {
            self.note_lie(path, now);
        }
    }

    fn poll_frame(&mut self, path: usize) -> Option<Frame> {
        let lane = &mut self.lanes[path];
        if !std::mem::replace(&mut lane.greeted, true) {
            return Some(Frame::Accept(self.answer.clone()));
        }
        let oldest = self.notes_sent - self.notes.len() as u64;
        lane.next_note = lane.next_note.max(oldest).max(self.sender.notes_received);
        match self.notes.get((lane.next_note - oldest) as usize) {
            Some(note) => {
                lane.next_note += 1;
                Some(note.clone())
            }
            None => self.channel.poll(path),
        }
    }

    fn tick(&mut self, now: Instant) -> Instant {
        self.now = now;
        let patience_due = self.review_paths(now);
        let deadline = self.excused_at() + self.timeout;
        if self.stopped.is_none() && now >= deadline {
            self.stop(format!(
                "{NO_PROGRESS} for {}: {}",
                format_duration(self.timeout),
                self.diagnosis()
            ));
        }
        self.credit.resize(self.pace.longest_round_trip(), now);
        self.credit.grant(self.taken, self.pace.owing_below(self.credit.far_behind()), now);
        let wakes = [patience_due, self.open_repairs(now), Some(deadline).filter(|at| *at > now)];
        let gap = if self.receipt.is_some() {
            Duration::ZERO
        } else {
            (self.round_trip() / 8).clamp(MIN_STATUS_GAP, MAX_STATUS_GAP)
        };
        let status_due =
            self.channel.announce(ReceiverMessage::Status(self.status().into()), gap, now);
        wakes.into_iter().flatten().fold(status_due, Instant::min)
    }

    fn tally(&self) -> Tally {
        self.tally.clone()
    }

    fn progress_at(&self) -> Instant {
        self.progress_at
    }

    fn round_trip(&self) -> Duration {
        self.pace.shared_round_trip
    }

    fn diagnosis(&self) -> String {
        let (block, needed) = (self.confirmed, self.params.quorum());
        let mut seen = vec![match self.gathering.get(&block).map(|slot| &slot.first) {
            Some(round)
                if round.quorum_at.is_some() && !self.pace.owing_below(block + 1).is_empty() =>
            {
                format!(
                    "block {block} has enough packets, but is safer with {}",
                    name_paths(self.pace.owing_below(block + 1))
                )
            }
            Some(round) if !round.tried.is_empty() => format!(
                "block {block} came on {}, but too few of the packets agree, so more than {} of \
                 the paths are faulty",
                name_paths(round.present()),
                self.params.tolerate()
            ),
            Some(round) => format!(
                "block {block} needs {needed} paths, and is waiting for {}",
                name_paths(self.params.all_paths() - round.present())
            ),
            None => "too few paths carry anything from the sender".to_owned(),
        }];
        let down = (1..)
            .zip(&self.lanes)
            .filter_map(|(path, lane)| Some((path, lane.outage.as_ref()?.text())));
        seen.extend(down.map(|(path, why)| format!("path {path}: {why}")));
        seen.extend(describe_liars(&self.tally));
        seen.join("; ")
    }
}
