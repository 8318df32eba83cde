//! The receiving end of a flow.
//!
//! A block is *gathering* from its first packet, and *due* once N − T paths have delivered it. It is
//! handed out to be decoded when every awaited path has too. If that fails, more packets or a repair give
//! it another try. One that is not certain by its code then waits for an audit. Once accepted it waits for
//! the application, and earns new credit. A bonded flow gathers pieces instead, in `assembly.rs`.

mod assembly;
mod credit;
mod decoding;
mod deliveries;
mod messages;
mod motion;
mod notes;
mod patience;
mod report;
mod round;
mod settled;
mod slot;
mod verdicts;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::assembly::Assembly;
use self::credit::Credit;
pub(crate) use self::decoding::BlockSeen;
use self::decoding::{Decoder, Material};
pub(super) use self::decoding::{Decoding, Outcome};
use self::deliveries::Deliveries;
pub(crate) use self::deliveries::Delivery;
use self::messages::Messages;
use self::motion::Motion;
use self::notes::Notes;
use self::patience::{Debt, Patience};
use self::round::Round;
use self::slot::Slot;
use self::verdicts::Candidate;
use super::application::{Application, Carriage};
use super::books::{Books, Standing};
use super::handshake::FlowTerms;
use super::limits::{MAX_ROUND_TRIP, NOTE_WINDOW, byte_credit, max_repairs};
use super::status::Statuses;
use crate::code::{MAX_PATHS, Params, PathSet};
use crate::wire::Malformed;
use crate::wire::audit::Answer;
use crate::wire::control::{ControlCipher, InboundMessage, OutboundStatus, Tally};
use crate::wire::frame::{Frame, MAX_PACKET, PacketFrame};
use crate::wire::ledger::note_mark;
use crate::wire::piece::Piece;

/// Blocks are sealed side by side, so this many may overtake one that is not lost.
const MAX_OVERTAKING: u64 = 8;

type Message<A> = InboundMessage<<A as Application>::Note, <A as Application>::Receipt>;

pub(super) struct Inbound<A: Application> {
    params: Params,
    repair: bool,
    decoder: Decoder,
    pub is_fingerprint_broken: bool,
    statuses: Statuses<Message<A>>,
    patience: Patience,
    credit: Credit,
    motion: Motion,
    /// Blocks that have any packet, and are not decoded.
    gathering: BTreeMap<u64, Slot>,
    /// In a bonded flow it stands in for those.
    assembly: Option<Assembly>,
    /// Only a bonded flow has them.
    books: Option<Books>,
    /// Decoded blocks, each with the answer that the sender must give.
    audits: BTreeMap<u64, (Answer, Candidate)>,
    deliveries: Deliveries,
    notes: Notes,
    /// Only a flow of messages has these.
    messages: Option<Messages>,
    /// The other end's newest status.
    pub peer: OutboundStatus,
    /// T + 1 paths have said that the blocks below this were sent.
    surely_sent: u64,
    tally: Tally,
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
        let bytes = if is_sequence { usize::MAX } else { byte_credit(params, grant.limit) };
        let mut patience = Patience::new(params, &terms, &grant, now);
        patience.shared_round_trip = round_trip.min(MAX_ROUND_TRIP);
        Self {
            params,
            // A message with a hole in it is of no use.
            repair: terms.repair || !is_sequence,
            decoder: Decoder {
                params,
                flow: flow.flow,
                keys: flow.keys.clone(),
                has_audits: flow.has_audits(),
            },
            is_fingerprint_broken: false,
            statuses: Statuses::new(flow),
            patience,
            credit: Credit::new(flow.first_limit(), is_sequence, now),
            motion: Motion::new(params),
            gathering: BTreeMap::new(),
            assembly: terms.is_bonded.then(|| Assembly::new(params.paths(), bytes, now)),
            books: terms.is_bonded.then(Books::default),
            audits: BTreeMap::new(),
            deliveries: Deliveries::new(is_sequence),
            notes: Notes::new(params.paths()),
            messages: (!is_sequence).then(|| Messages::new(flow)),
            peer: OutboundStatus::default(),
            surely_sent: 0,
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

    pub fn has_job(&self) -> bool {
        match &self.assembly {
            Some(assembly) => assembly.has_trial(self.peer.sent),
            None => self.next_round().is_some(),
        }
    }

    /// The first block that is ready to be decoded, and its round.
    fn next_round(&self) -> Option<(u64, u8)> {
        let (params, lagging) = (self.params, self.params.all_paths() - self.patience.awaited());
        let ready = |round: &&Round| {
            round.untried_since().is_some() && round.owed_by(params).is_subset(lagging)
        };
        let mut idle = self.gathering.iter().filter(|(_, slot)| !slot.decoding);
        idle.find_map(|(&block, slot)| Some((block, slot.rounds().find(ready)?.number)))
    }

    pub fn poll_job(&mut self) -> Option<Decoding> {
        let (block, round, kind, material) = match &mut self.assembly {
            Some(assembly) => {
                let (block, round, kind, pieces) =
                    assembly.begin_trial(self.peer.sent, self.surely_sent)?;
                (block, round, kind, Material::Pieces(pieces))
            }
            None => {
                let (block, number) = self.next_round()?;
                let slot = self.gathering.get_mut(&block)?;
                slot.decoding = true;
                let round = slot.rounds_mut().find(|round| round.number == number)?;
                if let Some(due) =
                    round.quorum_at.filter(|_| round.present() != self.params.all_paths())
                {
                    self.patience.went_without(Debt { block, due });
                }
                let (kind, packets) = round.attempt(self.params);
                (block, number, kind, Material::Packets(packets))
            }
        };
        let (decoder, is_fingerprint_broken) = (self.decoder.clone(), self.is_fingerprint_broken);
        Some(Decoding { decoder, is_fingerprint_broken, block, round, kind, material })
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
        let frame = self.statuses.seal(cipher, &message);
        if let (Some(books), Frame::Control { sealed, .. }) = (&mut self.books, &frame) {
            books.on_note(note_mark(sealed));
        }
        self.notes.push(frame);
    }

    pub fn standing(&self) -> Standing {
        match (&self.books, &self.peer.ledger) {
            _ if self.statuses.is_lowered() => Standing::Lowered,
            (Some(ours), Some(theirs)) => ours.compare(theirs),
            (Some(_), None) if self.statuses.was_lowered => Standing::Comparing,
            _ => Standing::Sound,
        }
    }

    /// Takes no more packets. Blocks that are decoded are still delivered.
    pub fn stop(&mut self) {
        self.is_stopped = true;
        self.gathering.clear();
        self.audits.clear();
        self.assembly.iter_mut().for_each(Assembly::clear);
    }

    #[cfg(test)]
    pub fn switch_off_audits(&mut self) {
        self.decoder.has_audits = false;
    }

    #[cfg(test)]
    pub fn window(&self) -> u64 {
        self.credit.window()
    }

    #[cfg(test)]
    pub fn awaited_answers(&self) -> impl Iterator<Item = Answer> {
        self.audits.values().map(|(answer, _)| *answer)
    }

    #[cfg(test)]
    pub fn held_bytes(&self) -> usize {
        self.gathering.values().flat_map(Slot::rounds).map(Round::held_bytes).sum::<usize>()
            + self.assembly.as_ref().map_or(0, Assembly::held_bytes)
            + self.audits.values().map(|(_, it)| it.delivery.bytes.len()).sum::<usize>()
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

    pub fn on_carried(&mut self, path: usize, bytes: usize, time: Duration) {
        self.tally.carried[path].bytes += bytes as u64;
        self.tally.carried[path].micros += time.as_micros() as u64;
    }

    /// Returns whether an honest path could have carried this.
    pub fn on_packet(&mut self, path: usize, frame: &PacketFrame, now: Instant) -> bool {
        let (params, block, packet) = (self.params, frame.block, frame.packet());
        if block >= self.credit.limit || frame.round == 0 && packet.len() > MAX_PACKET {
            return false;
        }
        let open = !self.deliveries.is_decoded(block) && !self.is_stopped;
        if self.assembly.is_some() {
            return self.on_piece(path, frame, open, now).is_some();
        }
        self.patience.on_packet(path, block, open && !self.audits.contains_key(&block), now);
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

    /// Returns `None` if no honest path could have carried this.
    fn on_piece(
        &mut self,
        path: usize,
        frame: &PacketFrame,
        is_open: bool,
        now: Instant,
    ) -> Option<()> {
        let (assembly, mut piece) =
            (self.assembly.as_mut()?, Piece::parse(frame.kind, frame.packet())?);
        assembly.on_heard(path, piece.serial, now);
        let fingerprint = self.decoder.keys.true_fingerprint(frame.block, &piece)?;
        (self.is_fingerprint_broken || fingerprint == piece.fingerprint).then_some(())?;
        piece.fingerprint = fingerprint.into();
        if is_open && assembly.add(path, (frame.block, frame.round), piece, now)? {
            self.progress_at = now;
        }
        Some(())
    }

    pub fn on_control(
        &mut self,
        cipher: &ControlCipher,
        path: usize,
        (number, sealed): (u64, Bytes),
        now: Instant,
    ) -> Result<(), Malformed> {
        let status: OutboundStatus = cipher.open(number, &sealed)?;
        let (is_first, [_, round_trip]) =
            (self.statuses.heard_at().is_none(), self.patience.longest_round_trips());
        self.assembly.iter_mut().for_each(|assembly| assembly.on_heard(path, 0, now));
        if self.statuses.believe(path, (number, sealed), round_trip, now) {
            if is_first {
                let waited = (now - self.began).min(MAX_ROUND_TRIP);
                self.patience.shared_round_trip = self.round_trip().max(waited);
            }
            let round_trips = status.round_trips.iter();
            self.patience
                .set_round_trips_there(round_trips.map(|&ms| Duration::from_millis(ms.into())));
            let idle = status.sent <= self.deliveries.confirmed
                && status.notes_received >= self.notes.sent;
            if idle || status.notes_received > self.peer.notes_received {
                self.progress_at = now;
            }
            if !self.statuses.is_lowered() {
                self.surely_sent = status.sent;
            }
            self.tally.protection.was_lowered |= status.was_lowered;
            status.answers.iter().for_each(|answer| self.on_answer(answer, now));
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
        // An audit takes a round trip more, during which the paths must not stand idle.
        let waiting = (self.audits.len() as u64).min(self.credit.window());
        self.credit.grant(self.deliveries.taken + waiting, holders, now);
        if let Some(assembly) = &mut self.assembly {
            self.credit.advance(self.deliveries.confirmed.saturating_sub(1), now);
            assembly.open_repairs(max_repairs(self.params), self.deliveries.confirmed);
        }
        let repair_due = self.open_repairs(now);
        [patience_due, repair_due]
            .into_iter()
            .flatten()
            .fold(self.announce(cipher, now), Instant::min)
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
}
