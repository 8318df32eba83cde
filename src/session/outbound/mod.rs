//! The sending end of a flow.
//!
//! Each block is *reserved*, which gives it a number, then *sealed* by the caller on any thread, and then
//! *pushed*. Its [plan](crate::wire::plan::Plan) says where it goes from there:
//!
//! | Deadline | Placement | Its parts wait in |
//! |---|---|---|
//! | confirmed | one on each path | `queues.rs` |
//! | confirmed | soonest | `dispatch.rs` |
//! | latency | either | `timely/` |
//!
//! A block that is to be confirmed is *retained* until then, for new streams, audits and repairs.

mod answers;
mod backlog;
mod dispatch;
mod lane;
mod pace;
mod queues;
mod repairs;
mod timely;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::answers::Answers;
pub(super) use self::answers::Hashing;
use self::backlog::Backlog;
use self::dispatch::Dispatch;
use self::pace::Urgency;
use self::queues::Queues;
pub(super) use self::repairs::Encoding;
use self::repairs::Repairs;
pub(crate) use self::timely::{Bonding, Misfit};
use self::timely::{Choice, Departure, Timely};
use super::application::{Application, Carriage};
use super::books::Books;
use super::handshake::FlowTerms;
use super::job::Work;
use super::limits::{
    MAX_MESSAGES, MAX_ROUND_TRIP, MAX_WINDOW_GROWTH, NOTE_WINDOW, byte_credit, max_repairs,
    max_window,
};
use super::paths::{PathState, Paths};
use super::roster::Duty;
use super::status::{Cadence, Statuses};
use super::votes::Votes;
use crate::code::{Packet, Params, PathSet};
use crate::wire::Malformed;
use crate::wire::audit::Answer;
use crate::wire::blocks::{BlockKeys, Sealed};
use crate::wire::control::{
    ControlCipher, Farewell, Flow, InboundMessage, InboundStatus, OutboundStatus, Tally, Tempo,
};
use crate::wire::frame::{Frame, Kind, MAX_PACKET, PacketFrame};
use crate::wire::ledger::{Mark, block_mark, note_mark};
use crate::wire::piece::PIECE_LEN;
use crate::wire::plan::{Cut, Deadline, Placement, Proof};

/// The usual least time between statuses. Nothing but the flow of notes waits for those statuses.
const STATUS_GAP: Duration = Duration::from_millis(20);
/// The shorter gap for statuses that blocks wait for: those that answer audits, or call blocks of pieces sent.
const AUDIT_GAP: Duration = Duration::from_millis(2);
/// A short message does not wait for bulk while the unconfirmed short messages hold less than this. More would be
/// a stream, which must not be copied onto every path.
const MAX_SHORT_BYTES: usize = 32 << 10;
/// A message of this length is a keystroke, however many others are on their way.
const KEYSTROKE_LEN: usize = 128;

pub(super) struct Outbound<A: Application> {
    params: Params,
    flow: Flow,
    pub keys: Arc<BlockKeys>,
    pub statuses: Statuses<OutboundStatus>,
    duty: Duty,
    queues: Queues,
    dispatch: Dispatch,
    pub timely: Timely,
    pacing: Pacing,
    /// How long the process has been paused. Live blocks go by the real time.
    pub time_paused: Duration,
    /// Until when bulk must leave room for short messages.
    pub interactive_until: Instant,
    /// One past the newest block whose audit waits for a status that calls it sent.
    to_audit: u64,
    books: Books,
    /// T + 1 paths have confirmed a block that was never made, so the other end took a false one.
    pub is_deceived: bool,
    answers: Answers,
    /// The handshake's round trip, or one that T + 1 paths have shown since.
    round_trip: Duration,
    retained: BTreeMap<u64, Sealed>,
    repairs: Repairs,
    /// The oldest block to be repaired, if none has been decoded since. An end that has given up
    /// lists no repairs, and its reason may come too late.
    undecodable: Option<u64>,
    reserved: u64,
    note_votes: Votes,
    /// Notes that have arrived and are not yet used.
    notes: BTreeMap<u64, (A::Note, Mark)>,
    /// The first copy of each note that too few paths have carried, for when the quorum is lowered.
    unbacked_notes: BTreeMap<u64, (A::Note, Mark)>,
    status: OutboundStatus,
    /// The other end's newest status.
    pub peer: InboundStatus<A::Receipt>,
    /// When the flow last moved, or was known to have nothing to move.
    pub progress_at: Instant,
}

/// What holds the next block back, beside the other end's limit.
enum Pacing {
    /// Nothing else holds back a block of a sequence.
    Sequence,
    Messages {
        /// In a bonded flow the dispatch has this part.
        backlog: Option<Backlog>,
        short_bytes: usize,
        /// The bytes that a path may still be given. A reserved block counts as the longest there is.
        credit: isize,
    },
}

/// The most of a block that one path may have to hold.
fn longest_packet(block: &Sealed) -> isize {
    let len = |packet: &Packet| packet.chunks().map(<[u8]>::len).sum::<usize>();
    block.packets().iter().map(len).max().unwrap_or(block.ciphertext.len()) as isize
}

fn short_len(block: &Sealed) -> usize {
    if block.kind == Kind::Metadata { block.ciphertext.len() } else { 0 }
}

impl<A: Application> Outbound<A> {
    pub fn new(terms: &FlowTerms, round_trip: Duration, now: Instant) -> Self {
        let params = terms.params;
        Self {
            params,
            keys: terms.keys.clone(),
            flow: terms.flow,
            statuses: Statuses::new(terms, now),
            duty: Duty::default(),
            dispatch: Dispatch::new(params.paths(), now),
            timely: Timely::new(params, now),
            time_paused: Duration::ZERO,
            interactive_until: now,
            to_audit: 0,
            pacing: match terms.carriage {
                Carriage::Sequence => Pacing::Sequence,
                Carriage::Messages => Pacing::Messages {
                    backlog: (!terms.terms.is_bonded).then(|| Backlog::new(now)),
                    short_bytes: 0,
                    credit: byte_credit(params, terms.grant.limit) as isize,
                },
            },
            books: Books::new(terms),
            is_deceived: false,
            answers: Answers::default(),
            round_trip: round_trip.min(MAX_ROUND_TRIP),
            unbacked_notes: BTreeMap::new(),
            queues: Queues::new(params),
            retained: BTreeMap::new(),
            repairs: Repairs::default(),
            undecodable: None,
            reserved: 0,
            note_votes: Votes::new(params),
            notes: BTreeMap::new(),
            status: OutboundStatus::default(),
            peer: InboundStatus { limit: terms.first_limit(), ..InboundStatus::default() },
            progress_at: now,
        }
    }

    /// Whether the other end would take another block.
    fn has_credit(&self) -> bool {
        let window = match &self.pacing {
            Pacing::Sequence => max_window(self.params) * MAX_WINDOW_GROWTH,
            Pacing::Messages { credit, .. } if *credit >= MAX_PACKET as isize => MAX_MESSAGES,
            Pacing::Messages { .. } => 0,
        };
        self.reserved < self.peer.limit.min(self.peer.confirmed.saturating_add(window))
    }

    pub fn has_room(&self) -> bool {
        self.has_credit()
            && match &self.pacing {
                Pacing::Sequence => true,
                Pacing::Messages { backlog: Some(backlog), .. } => backlog.has_room(),
                Pacing::Messages { backlog: None, .. } => self.dispatch.wants_more,
            }
    }

    pub fn has_room_for_short(&self) -> bool {
        self.has_credit() && self.short_bytes() < MAX_SHORT_BYTES
    }

    fn short_bytes(&self) -> usize {
        if let Pacing::Messages { short_bytes, .. } = self.pacing { short_bytes } else { 0 }
    }

    /// The kind for a message of `len` bytes that someone waits for.
    pub fn prompt_kind(&self, len: usize) -> Kind {
        let may_copy =
            len <= KEYSTROKE_LEN || len <= PIECE_LEN && self.short_bytes() < MAX_SHORT_BYTES;
        if may_copy || !self.sends_pieces() { Kind::Metadata } else { Kind::Data }
    }

    /// The length that suits the next block, if the flow cares.
    pub fn block_len(&self) -> Option<usize> {
        let Pacing::Messages { backlog, .. } = &self.pacing else { return None };
        Some(backlog.as_ref().map_or_else(|| self.dispatch.block_len(), Backlog::block_len))
    }

    fn sends_pieces(&self) -> bool {
        self.keys.plan(Kind::Data).cut == Cut::Pieces
    }

    pub fn has_work(&self) -> bool {
        self.reserved > self.peer.confirmed || self.timely.is_busy()
    }

    pub fn reserve(&mut self) -> Option<u64> {
        self.has_credit().then(|| {
            if let Pacing::Messages { credit, .. } = &mut self.pacing {
                *credit -= MAX_PACKET as isize;
            }
            self.reserved += 1;
            self.reserved - 1
        })
    }

    pub fn push(&mut self, block: Sealed, now: Instant) {
        match (block.plan.deadline, block.plan.placement) {
            (Deadline::Latency, _) => return self.timely.add_block(block, now + self.time_paused),
            (Deadline::Confirmed, Placement::OneOnEach) => self.queues.add_block(block.number),
            (Deadline::Confirmed, Placement::Soonest) => {
                self.dispatch.add_block(block.number, block.shape());
                if block.plan.proof == Proof::Audit {
                    self.to_audit = self.to_audit.max(block.number + 1);
                }
            }
        }
        self.books.on_block(block.number, || block_mark(block.piece_fingerprints()));
        if let Pacing::Messages { backlog, short_bytes, credit } = &mut self.pacing {
            *credit += MAX_PACKET as isize - longest_packet(&block);
            *short_bytes += short_len(&block);
            backlog.iter_mut().for_each(|it| it.on_sent(block.number, block.ciphertext.len(), now));
        }
        self.status.sent = self.status.sent.max(block.number + 1);
        self.retained.insert(block.number, block);
    }

    pub fn has_job(&self) -> bool {
        self.repairs.next().is_some() || self.answers.next(&self.retained).is_some()
    }

    pub fn poll_job(&mut self) -> Option<Work> {
        if let Some(block) = self.repairs.next() {
            let block = self.retained.get(&block)?;
            return self.repairs.begin(self.params, self.keys.clone(), block).map(Work::Repair);
        }
        self.answers.begin(self.flow, self.answers.next(&self.retained)?).map(Work::Answer)
    }

    pub fn on_repair(&mut self, block: u64, packets: Vec<Packet>) {
        if self.repairs.on_encoded(block, packets) {
            self.queues.add_repair(block);
        }
    }

    pub fn on_answer(&mut self, answer: Answer) {
        self.answers.on_answer(answer);
    }

    /// What the other end has seen. A lowered quorum counts, whichever end lowered it.
    pub fn tally(&self) -> Tally {
        let mut tally = self.peer.tally.clone();
        tally.carried.iter_mut().zip(&self.peer.carried).for_each(|(ours, theirs)| *ours = *theirs);
        tally.protection.was_lowered |= self.statuses.was_lowered;
        tally
    }

    pub fn has_note(&self) -> bool {
        self.notes.contains_key(&self.status.notes_taken)
    }

    pub fn take_note(&mut self) -> Option<A::Note> {
        let (note, mark) = self.notes.remove(&self.status.notes_taken)?;
        self.books.on_note(|| mark);
        self.status.notes_taken += 1;
        Some(note)
    }

    /// Sends no more packets. Only the first farewell counts.
    pub fn end(&mut self, farewell: Farewell) {
        self.status.farewell.get_or_insert(farewell);
    }

    #[cfg(test)]
    pub fn held_blocks(&self) -> usize {
        self.retained.len()
    }

    pub fn on_stream(&mut self, path: usize, now: Instant) {
        let blocks = self.retained.values().filter(|it| it.plan.placement == Placement::OneOnEach);
        self.queues.refill(
            path,
            blocks.map(|it| it.number).collect(),
            self.repairs.encoded().collect(),
        );
        self.dispatch.on_stream(path, true);
        self.timely.on_stream_change(path, now + self.time_paused);
        self.statuses.rejoin(path);
    }

    pub fn on_stream_down(&mut self, path: usize, now: Instant) {
        self.timely.on_stream_change(path, now + self.time_paused);
        self.dispatch.on_stream(path, false);
    }

    pub fn on_control(
        &mut self,
        cipher: &ControlCipher,
        path: usize,
        number: u64,
        sealed: Bytes,
        now: Instant,
    ) -> Result<(), Malformed> {
        match cipher.open(number, &sealed)? {
            InboundMessage::Status(status) => {
                if self.statuses.believe(path, number, sealed, self.round_trip, now) {
                    self.on_status(*status, now);
                }
            }
            InboundMessage::Report(report) if usize::from(report.path) == path => {
                self.timely.on_report(path, &report, now + self.time_paused);
            }
            InboundMessage::Report(_) => return Err(Malformed("report")),
            InboundMessage::Note { index, note } => {
                // A note that was taken from a single path gives way to T + 1 copies, if it is not used yet.
                if (self.status.notes_taken..self.status.notes_taken + NOTE_WINDOW).contains(&index)
                {
                    let note = (note, note_mark(&sealed));
                    if self.note_votes.vote(path, number, sealed) {
                        self.notes.insert(index, note);
                    } else if self.statuses.may_be_lowered() {
                        self.unbacked_notes.entry(index).or_insert(note);
                    }
                }
            }
        }
        self.unbacked_notes.retain(|index, _| {
            *index >= self.status.notes_taken && !self.notes.contains_key(index)
        });
        if self.statuses.is_lowered() {
            self.notes.append(&mut self.unbacked_notes);
        }
        while self.notes.contains_key(&self.status.notes_received) {
            self.status.notes_received += 1;
            self.progress_at = now;
        }
        Ok(())
    }

    fn on_status(&mut self, mut status: InboundStatus<A::Receipt>, now: Instant) {
        let were_made = self.books.on_confirmed(status.confirmed);
        self.is_deceived |= !were_made && !self.statuses.is_lowered();
        // Confirming blocks that do not exist yet must not widen the window.
        status.confirmed = status.confirmed.min(self.reserved);
        let idle =
            status.confirmed >= self.status.sent && status.notes_sent <= self.status.notes_received;
        let has_decoded = status.tally.blocks > self.peer.tally.blocks;
        if idle || has_decoded || status.pulse > self.peer.pulse {
            self.progress_at = now;
        }
        let oldest_repair = status.repairs.first().map(|&(block, _)| block);
        self.undecodable = oldest_repair.or(self.undecodable.filter(|_| !has_decoded));
        let unconfirmed = self.retained.split_off(&status.confirmed);
        let confirmed = std::mem::replace(&mut self.retained, unconfirmed);
        if let Pacing::Messages { backlog, short_bytes, credit } = &mut self.pacing {
            backlog
                .iter_mut()
                .for_each(|it| it.on_arrived(status.confirmed.max(status.arrived), now));
            *short_bytes -= confirmed.values().map(short_len).sum::<usize>();
            *credit += confirmed.values().map(longest_packet).sum::<isize>();
        }
        self.answers.on_questions(&status.questions);
        self.tell_placements(&status, now);
        self.peer = status;
    }

    /// Passes `status` to the queues and the dispatch. Each repairs the blocks that it has carried.
    fn tell_placements(&mut self, status: &InboundStatus<A::Receipt>, now: Instant) {
        let asked = |placement| {
            // A block of copies needs no repair. One is asked for only if a liar has passed its copy off as a piece.
            let fits = |it: &Sealed| it.plan.placement == placement && it.plan.cut != Cut::Copies;
            let is_placed = |block| self.retained.get(block).is_some_and(fits);
            let asked = status.repairs.iter().take(max_repairs(self.params) + 1);
            asked.filter(|(block, _)| is_placed(block)).copied().collect::<Vec<_>>().into_iter()
        };
        self.repairs.on_requests(asked(Placement::OneOnEach));
        self.queues.prune(status.confirmed, |&block| self.repairs.packets(block).is_some());
        let (old, new) = (&self.peer.tally.paths, &status.tally.paths);
        let liars = self.params.all_paths().iter().filter(|&it| new[it].lies > old[it].lies);
        self.dispatch.on_status(
            status,
            asked(Placement::Soonest).map(|it| it.0).collect(),
            liars.collect(),
            now,
        );
    }

    pub fn has_frame(&self, path: usize) -> bool {
        let has_part = self.has_packet(path) || self.dispatch.has_piece(path);
        self.statuses.has_frame(path) || self.status.farewell.is_none() && has_part
    }

    pub fn poll_frame(&mut self, path: usize) -> Option<Frame> {
        let status = self.statuses.poll_frame(path);
        if status.is_some() || self.status.farewell.is_some() {
            return status;
        }
        // In a bonded tunnel the packets are copies of short blocks, for which someone waits, so they go first.
        self.next_packet(path).or_else(|| self.next_piece(path)).map(Frame::Packet)
    }

    pub fn poll_live_frame(&mut self, path: usize, now: Instant) -> Option<Frame> {
        let Departure { block, serial, is_repeat } =
            self.timely.next_departure(path, now + self.time_paused)?;
        Some(Frame::Packet(self.keys.frame(&block, path, 0, is_repeat.into(), serial)))
    }

    fn has_packet(&self, path: usize) -> bool {
        self.duty.in_use.contains(path) && !self.queues.is_empty(path)
    }

    fn next_piece(&mut self, path: usize) -> Option<PacketFrame> {
        let ((block, index), round, serial) = self.dispatch.next_piece(path)?;
        Some(self.keys.frame(self.retained.get(&block)?, path, index, round, serial))
    }

    fn next_packet(&mut self, path: usize) -> Option<PacketFrame> {
        if !self.has_packet(path) {
            return None;
        }
        let Some(block) = self.queues.next_repair(path) else {
            let block = self.queues.next_block(path, self.lagging().contains(path))?;
            return Some(self.keys.frame(self.retained.get(&block)?, path, 0, 0, 0));
        };
        let (kind, (round, packets)) =
            (self.retained.get(&block)?.kind, self.repairs.packets(block)?);
        Some(PacketFrame { block, kind, round, serial: 0, chunks: packets[path].chunks.clone() })
    }

    /// The paths that the other end does not wait for.
    pub fn lagging(&self) -> PathSet {
        PathSet(self.peer.lagging) & self.params.all_paths()
    }

    pub fn set_duty(&mut self, duty: Duty, cadence: Cadence, tempo: Tempo) {
        (self.duty, self.status.tempo) = (duty, tempo);
        self.statuses.set_cadence(cadence);
    }

    /// Does what is due, and returns when something next will be.
    pub fn tick(&mut self, cipher: &mut ControlCipher, paths: &Paths, now: Instant) -> Instant {
        let quorum_round_trip = paths.quorum_round_trip(self.params.all_paths() - self.lagging());
        self.round_trip = self.round_trip.max(quorum_round_trip);
        let (has_live, is_live_pressed) = self.timely.lately(now + self.time_paused);
        let urgency = match has_live || now < self.interactive_until {
            _ if is_live_pressed => Urgency::Yielding,
            true => Urgency::Interactive,
            false => Urgency::None,
        };
        self.dispatch.urgency = urgency;
        if let Pacing::Messages { backlog: Some(backlog), .. } = &mut self.pacing {
            (backlog.least_round_trip, backlog.is_interactive) =
                (quorum_round_trip, urgency != Urgency::None);
        }
        let own_round_trip = |path: usize| paths[path].round_trip().unwrap_or_default();
        let dispatch_due =
            self.dispatch.tick(self.duty, |path| own_round_trip(path).max(self.round_trip), now);
        let Duty { in_use, overflow, backup, .. } = self.duty;
        let choice =
            Choice { in_use: in_use & paths.with(|it| it.up_since.is_some()), overflow, backup };
        let live_due = self.timely.tick(choice, own_round_trip, now + self.time_paused);
        let others = dispatch_due.into_iter().chain(live_due.map(|at| at - self.time_paused));
        others.fold(self.announce(cipher, paths, now), Instant::min)
    }

    fn announce(&mut self, cipher: &mut ControlCipher, paths: &Paths, now: Instant) -> Instant {
        let (status, measured) = (&self.status, paths.with(|path| path.round_trip().is_some()));
        let is_sequence = matches!(self.pacing, Pacing::Sequence);
        let gap = |last: &OutboundStatus| {
            let were_measured = last.round_trips.iter().filter(|&&ms| ms > 0).count();
            let holds_up_audits = self.to_audit > last.sent
                || self.answers.ready().any(|answer| !last.answers.contains(&answer));
            // Every extra packet can be lost and hold up a keystroke, so in a flow of messages `sent` waits
            // for a heartbeat.
            let is_news = status.sent != last.sent && is_sequence
                || status.tempo != last.tempo
                || (status.notes_received, status.notes_taken, measured.len())
                    != (last.notes_received, last.notes_taken, were_measured);
            match status.farewell != last.farewell {
                true => Some(Duration::ZERO),
                false if holds_up_audits => Some(AUDIT_GAP),
                false => is_news.then_some(STATUS_GAP),
            }
        };
        if let Some(due) = self.statuses.due(gap).filter(|due| now < *due) {
            return due;
        }
        let millis =
            |path: &PathState| path.round_trip().map_or(0, |time| time.as_millis().max(1) as u16);
        let status = OutboundStatus {
            round_trips: paths.iter().map(millis).collect(),
            answers: self.answers.ready().collect(),
            was_lowered: self.statuses.was_lowered,
            ledger: self.books.ledger().filter(|_| self.tally().protection.was_lowered),
            ..status.clone()
        };
        self.statuses.announce(cipher, status, now)
    }

    /// What the flow is waiting for, in words.
    pub fn diagnosis(&self, peer: &str) -> String {
        match self.undecodable {
            Some(block) => {
                format!("the {peer} cannot decode block {block}, so too many paths are faulty")
            }
            None if self.sends_pieces() => {
                format!("the {peer} has not confirmed block {}", self.peer.confirmed)
            }
            None => format!(
                "the {peer} has not confirmed block {}, which needs {}",
                self.peer.confirmed,
                crate::text::count(self.params.quorum() as u64, "path")
            ),
        }
    }
}
