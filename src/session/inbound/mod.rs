//! The receiving end of a flow.
//!
//! A block is *gathering* from its first packet, and *due* once N − T paths have delivered it. It is
//! handed out as a [`Job`] when every awaited path has too. If the job's verdict is bad, more packets
//! or a repair give it another try. Once decoded it waits for the application, and earns new credit.

mod credit;
mod deliveries;
mod messages;
mod motion;
mod notes;
mod patience;
mod round;
mod settled;
mod slot;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::credit::Credit;
use self::deliveries::Deliveries;
pub(crate) use self::deliveries::Delivery;
use self::messages::Messages;
use self::motion::Motion;
use self::notes::Notes;
use self::patience::{Debt, Patience};
use self::round::Round;
pub(crate) use self::round::{BlockSeen, Job, Verdict};
use self::slot::Slot;
use super::application::{Application, Carriage};
use super::handshake::FlowTerms;
use super::limits::{MAX_ROUND_TRIP, NOTE_WINDOW, max_repairs};
use super::paths::name_paths;
use super::status::Statuses;
use crate::code::{Decoded, MAX_PATHS, Params, PathSet};
use crate::wire::blocks::BlockKeys;
use crate::wire::control::{ControlCipher, InboundMessage, InboundStatus, OutboundStatus, Tally};
use crate::wire::frame::{Frame, MAX_PACKET, PacketFrame};
use crate::wire::{Appended, Capabilities, Malformed};

/// The least time between statuses is an eighth of a round trip, within these bounds. It gathers a
/// few blocks' news, which spares a slow way back.
const MIN_STATUS_GAP: Duration = Duration::from_millis(4);
const MAX_STATUS_GAP: Duration = Duration::from_millis(50);
/// Blocks are sealed side by side, so this many may overtake one that is not lost.
const MAX_OVERTAKING: u64 = 8;

type Message<A> = InboundMessage<<A as Application>::Note, <A as Application>::Receipt>;

pub(super) struct Inbound<A: Application> {
    params: Params,
    repair: bool,
    keys: Arc<BlockKeys>,
    statuses: Statuses<Message<A>>,
    patience: Patience,
    credit: Credit,
    motion: Motion,
    /// Blocks that have any packet, and are not decoded.
    gathering: BTreeMap<u64, Slot>,
    deliveries: Deliveries,
    notes: Notes,
    /// Only a flow of messages has these.
    messages: Option<Messages>,
    /// The other end's newest status.
    pub peer: OutboundStatus,
    pub tally: Tally,
    began: Instant,
    /// When the flow last moved, or was known to have nothing to move.
    pub progress_at: Instant,
    /// When it last heard the other end, while it waited for a path that it could have done
    /// without. Such a wait is no time-out.
    waited_at: Instant,
    is_stopped: bool,
    pub receipt: Option<A::Receipt>,
}

impl<A: Application> Inbound<A> {
    pub fn new(flow: &FlowTerms, round_trip: Duration, now: Instant) -> Self {
        let FlowTerms { params, terms, grant, .. } = *flow;
        let is_sequence = flow.carriage == Carriage::Sequence;
        let may_grow = is_sequence && terms.shared().contains(Capabilities::PATH_TIMING);
        let mut patience = Patience::new(params, &terms, &grant, now);
        patience.shared_round_trip = round_trip.min(MAX_ROUND_TRIP);
        Self {
            params,
            // A message with a hole in it is of no use.
            repair: terms.repair || !is_sequence,
            keys: flow.keys.clone(),
            statuses: Statuses::new(params, flow.flow, flow.heartbeat()),
            patience,
            credit: Credit::new(flow.first_limit(), may_grow, now),
            motion: Motion::new(params),
            gathering: BTreeMap::new(),
            deliveries: Deliveries::new(is_sequence),
            notes: Notes::new(params.paths()),
            messages: (!is_sequence).then(|| Messages::new(flow)),
            peer: OutboundStatus::default(),
            tally: Tally::default(),
            began: now,
            progress_at: now,
            waited_at: now,
            is_stopped: false,
            receipt: None,
        }
    }

    /// When the other end last gave a sign of life, once it has been heard under this session's keys.
    pub fn heard_at(&self) -> Option<Instant> {
        self.statuses.heard_at().map(|at| at.max(self.progress_at))
    }

    /// The handshake's round trip, which needed T + 1 paths.
    pub fn round_trip(&self) -> Duration {
        self.patience.shared_round_trip
    }

    /// The paths that no stream has ever come on.
    pub fn never_connected(&self) -> PathSet {
        self.params.all_paths() - self.patience.connected()
    }

    pub fn set_window(&mut self, blocks: u64) {
        self.credit.base = blocks;
    }

    /// The first block that is ready to be decoded, and its round.
    pub fn next_job(&self) -> Option<(u64, u8)> {
        let (params, lagging) = (self.params, self.params.all_paths() - self.patience.awaited());
        let ready = |round: &&Round| {
            round.untried_since().is_some() && round.owed_by(params).is_subset(lagging)
        };
        let mut idle = self.gathering.iter().filter(|(_, slot)| !slot.decoding);
        idle.find_map(|(&block, slot)| Some((block, slot.rounds().find(ready)?.number)))
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        let (block, number) = self.next_job()?;
        let slot = self.gathering.get_mut(&block)?;
        slot.decoding = true;
        let round = slot.rounds_mut().find(|round| round.number == number)?;
        if let Some(due) = round.quorum_at.filter(|_| round.present() != self.params.all_paths()) {
            self.patience.went_without(Debt { block, due });
        }
        Some(round.job(self.params, block, self.keys.clone()))
    }

    pub fn on_verdict(&mut self, verdict: Verdict, now: Instant) {
        let Verdict { block, round, kind, mut missing, outcome } = verdict;
        let Some(slot) = self.gathering.get_mut(&block) else { return };
        slot.decoding = false;
        let Ok(Decoded { block: bytes, erased, mut liars, suspects, .. }) = outcome else {
            return slot.note_setback(round, false, now);
        };
        if erased.is_empty() || !self.repair {
            if let Some(messages) = &mut self.messages {
                messages.on_decoded(block, &slot.first);
                if round == 0 && slot.first.settles_early(self.params) {
                    liars |= messages.settled.keep(block, &slot.first, liars);
                    missing = PathSet::default();
                }
            }
            self.accept(block, Delivery { kind, bytes, erased }, round > 0, missing, now);
        } else {
            slot.note_setback(round, true, now);
        }
        liars.iter().for_each(|path| self.note_lie(path, now));
        suspects.iter().for_each(|path| self.tally.paths[path].suspicions += 1);
    }

    pub fn note_lie(&mut self, path: usize, now: Instant) {
        self.tally.paths[path].lies += 1;
        self.patience.on_lie(path, now);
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
        self.deliveries.add(block, delivery);
        self.motion.on_block();
        self.progress_at = now;
    }

    pub fn has_delivery(&self) -> bool {
        self.deliveries.has_next()
    }

    pub fn poll_delivery(&mut self) -> Option<Delivery> {
        self.deliveries.take_next()
    }

    pub fn has_room_for_note(&self) -> bool {
        self.notes.sent < self.peer.notes_taken.saturating_add(NOTE_WINDOW)
    }

    pub fn send_note(&mut self, cipher: &mut ControlCipher, note: A::Note) {
        let message = Message::<A>::Note { index: self.notes.sent, note };
        self.notes.push(self.statuses.seal(cipher, &message));
    }

    /// Takes no more packets. Blocks that are decoded are still delivered.
    pub fn stop(&mut self) {
        self.is_stopped = true;
        self.gathering.clear();
    }

    #[cfg(test)]
    pub fn window(&self) -> u64 {
        self.credit.window()
    }

    #[cfg(test)]
    pub fn held_bytes(&self) -> usize {
        self.gathering.values().flat_map(Slot::rounds).map(Round::held_bytes).sum::<usize>()
            + self.deliveries.held_bytes()
    }

    pub fn on_stream(&mut self, path: usize, now: Instant) {
        self.notes.rejoin(path);
        self.statuses.rejoin(path);
        self.patience.on_connect(path, now);
    }

    pub fn set_round_trip(&mut self, path: usize, time: Duration) {
        self.patience.set_round_trip_here(path, time);
    }

    pub fn on_part(&mut self, path: usize, bytes: usize, now: Instant) {
        self.patience.on_life(path, now);
        self.motion.on_bytes(path, bytes, now);
        // Repairs that keep failing are no progress, however long each takes.
        let oldest = self.gathering.get(&self.deliveries.confirmed).map(Slot::newest);
        if oldest.is_none_or(|round| round.number <= 1) {
            let moved_at =
                self.motion.towards(self.params, oldest.map(Round::present).unwrap_or_default());
            self.progress_at = self.progress_at.max(moved_at.unwrap_or(self.began));
        }
    }

    /// Returns whether an honest path could have carried this.
    pub fn on_packet(&mut self, path: usize, frame: &PacketFrame, now: Instant) -> bool {
        let (params, block, packet) = (self.params, frame.block, frame.packet());
        if block >= self.credit.limit || frame.round == 0 && packet.len() > MAX_PACKET {
            return false;
        }
        let open = !self.deliveries.is_decoded(block) && !self.is_stopped;
        self.patience.on_packet(path, block, open, now);
        if !open {
            let messages = self.messages.as_mut().filter(|_| frame.round == 0);
            return !messages
                .is_some_and(|it| it.settled.is_false(block, path, (frame.kind, packet)));
        }
        let is_messages = self.messages.is_some();
        let slot = self.gathering.entry(block).or_insert_with(|| Slot::new(params, is_messages));
        let is_new = frame.round == 0 && slot.first.packet(path).is_none();
        if is_new && self.messages.as_mut().is_some_and(|it| !it.charge(path, packet.len())) {
            return false;
        }
        if let Some(round) = slot.rounds_mut().find(|round| round.number == frame.round) {
            round.add(params, path, frame.kind, packet, now);
        }
        if let Some(messages) = &mut self.messages
            && (slot.first.present() - self.patience.recent_liars(now)).len() >= params.quorum()
            && block >= messages.arrived
        {
            messages.on_arrived(block, &slot.first);
        }
        if slot.first.quorum_at.is_some()
            && let Some((holders, idle_seconds)) = self.credit.advance(block, now)
        {
            self.patience.charge(holders, idle_seconds);
        }
        frame.round <= slot.newest().number
    }

    pub fn on_control(
        &mut self,
        cipher: &ControlCipher,
        path: usize,
        (number, sealed): (u64, Bytes),
        now: Instant,
    ) -> Result<(), Malformed> {
        let status: OutboundStatus = cipher.open(number, &sealed)?;
        let is_first = self.statuses.heard_at().is_none();
        if self.statuses.believe(path, number, sealed, now) {
            if is_first {
                let waited = (now - self.began).min(MAX_ROUND_TRIP);
                self.patience.shared_round_trip = self.round_trip().max(waited);
            }
            let round_trips = status.round_trips.0.iter().flatten();
            self.patience
                .set_round_trips_there(round_trips.map(|&ms| Duration::from_millis(ms.into())));
            let idle = status.sent <= self.deliveries.confirmed
                && status.notes_received >= self.notes.sent;
            if idle || status.notes_received > self.peer.notes_received {
                self.progress_at = now;
            }
            self.peer = status;
        }
        Ok(())
    }

    pub fn has_frame(&self, path: usize) -> bool {
        self.notes.due(path, self.peer.notes_received).is_some() || self.statuses.has_frame(path)
    }

    pub fn poll_frame(&mut self, path: usize) -> Option<Frame> {
        let note = self.notes.poll_frame(path, self.peer.notes_received);
        note.or_else(|| self.statuses.poll_frame(path))
    }

    /// Does what is due, and returns when something next will be.
    pub fn tick(&mut self, cipher: &mut ControlCipher, now: Instant) -> Instant {
        let patience_due = self.review_paths(now);
        self.credit.resize(self.patience.longest_round_trips(), now);
        let holders = self.patience.owing_below(self.credit.far_behind());
        self.credit.grant(self.deliveries.taken, holders, now);
        let repair_due = self.open_repairs(now);
        [patience_due, repair_due]
            .into_iter()
            .flatten()
            .fold(self.announce(cipher, now), Instant::min)
    }

    fn announce(&mut self, cipher: &mut ControlCipher, now: Instant) -> Instant {
        let new = self.status();
        let is_news = |last: &Message<A>| {
            let InboundMessage::Status(old) = last else { return true };
            let has_moved = match &self.messages {
                Some(messages) => messages.has_news(),
                None => (new.confirmed, new.limit) != (old.confirmed, old.limit),
            };
            has_moved
                || (new.lagging, new.notes_sent, &new.repairs, &new.receipt)
                    != (old.lagging, old.notes_sent, &old.repairs, &old.receipt)
        };
        let gap = match self.receipt {
            Some(_) => Duration::ZERO,
            None => (self.round_trip() / 8).clamp(MIN_STATUS_GAP, MAX_STATUS_GAP),
        };
        if let Some(due) = self.statuses.due(gap, is_news).filter(|due| now < *due) {
            return due;
        }
        self.messages.iter_mut().for_each(Messages::on_reported);
        self.statuses.announce(cipher, InboundMessage::Status(new.into()), now)
    }

    /// Gives up on the paths whose time has run out, and returns when the next one's may.
    fn review_paths(&mut self, now: Instant) -> Option<Instant> {
        let (mut debts, awaited) = ([None; MAX_PATHS], self.patience.awaited());
        for (&block, slot) in &self.gathering {
            for round in slot.rounds() {
                for path in round.owed_by(self.params).iter() {
                    debts[path] = debts[path].or(round.quorum_at.map(|due| Debt { block, due }));
                    if round.number == 0 && awaited.contains(path) {
                        self.waited_at = self.statuses.heard_at().unwrap_or(self.began);
                    }
                }
            }
        }
        (0..self.params.paths())
            .filter_map(|path| self.patience.review(path, debts[path], now))
            .min()
    }

    /// Opens the repairs that are due, oldest block first, and returns when the next will be.
    fn open_repairs(&mut self, now: Instant) -> Option<Instant> {
        let mut open = self.gathering.values().filter(|slot| slot.repair.is_some()).count();
        let mut later = Vec::new();
        for (&block, slot) in &mut self.gathering {
            let Some(at) = slot.repair_at(self.params, &self.patience) else { continue };
            // The oldest block holds up all the others, so it never waits for a place.
            let has_place = slot.repair.is_some()
                || open < max_repairs(self.params)
                || block == self.deliveries.confirmed;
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
        let (params, awaited) = (self.params, self.patience.awaited());
        let oldest_is_lost = self.credit.front > self.deliveries.confirmed + MAX_OVERTAKING
            && self
                .gathering
                .get(&self.deliveries.confirmed)
                .is_none_or(|slot| slot.first.quorum_at.is_none());
        if oldest_is_lost || awaited.len() < params.quorum() {
            return PathSet::default();
        }
        let lagging = params.all_paths() - awaited;
        self.gathering.values().fold(lagging, |paths, slot| paths - slot.needed(params))
    }

    /// The time-out counts from here.
    pub fn excused_at(&self) -> Instant {
        self.progress_at.max(self.waited_at)
    }

    pub fn status(&self) -> InboundStatus<A::Receipt> {
        let repairs = self
            .gathering
            .iter()
            .filter_map(|(&block, slot)| Some((block, slot.repair.as_ref()?.number)));
        InboundStatus {
            confirmed: self.deliveries.confirmed,
            limit: self.credit.limit,
            repairs: repairs.collect(),
            lagging: self.free_to_skip().0,
            notes_sent: self.notes.sent,
            tally: self.tally.clone(),
            receipt: self.receipt.clone(),
            pulse: ((self.excused_at() - self.began).as_millis() as u64).into(),
            arrived: Appended(self.messages.as_ref().map(|messages| messages.arrived)),
        }
    }

    /// What the flow is waiting for, in words.
    pub fn diagnosis(&self, peer: &str) -> String {
        let (block, needed) = (self.deliveries.confirmed, self.params.quorum());
        match self.gathering.get(&block).map(|slot| &slot.first) {
            Some(round)
                if round.quorum_at.is_some()
                    && !self.patience.owing_below(block + 1).is_empty() =>
            {
                format!(
                    "block {block} has enough packets, but is safer with {}",
                    name_paths(self.patience.owing_below(block + 1))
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
            None => format!("too few paths carry anything from the {peer}"),
        }
    }
}
