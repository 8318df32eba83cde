//! The receiving end of a flow.
//!
//! A part of a block goes where the block's [plan](crate::wire::plan::Plan) says:
//!
//! | Deadline | Cut | Its parts gather in |
//! |---|---|---|
//! | confirmed | packets | `packets.rs` |
//! | confirmed | pieces | `assembly.rs` |
//! | confirmed | copies | `copies.rs` |
//! | latency | any | `playout.rs`, one for each channel |
//!
//! A block of packets is *due* once N − T paths have delivered it, and is decoded
//! when every awaited path has too. If that fails, more packets or a repair give it another try. In `verdicts.rs`
//! a block that is not certain by its code waits for its proof. Once accepted it waits for the application, and earns
//! new credit. A live block has no time for a proof, and its playout gives it out when it is whole or due.

mod assembly;
mod attendance;
mod channels;
mod copies;
mod credit;
mod decoding;
mod deliveries;
mod lag;
mod messages;
mod motion;
mod notes;
mod packets;
mod patience;
mod playout;
mod report;
mod reporter;
mod round;
mod settled;
mod slot;
mod verdicts;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::assembly::Assembly;
use self::channels::Channels;
use self::copies::Copies;
use self::credit::Credit;
pub(crate) use self::decoding::BlockSeen;
use self::decoding::{Decoder, Material};
pub(super) use self::decoding::{Decoding, Outcome};
use self::deliveries::Deliveries;
pub(crate) use self::deliveries::Delivery;
use self::messages::Messages;
use self::motion::Motion;
use self::notes::Notes;
use self::patience::Patience;
pub(crate) use self::playout::{LiveCounts, LivePath, Played, Playout};
use self::round::Round;
use self::slot::Slot;
use self::verdicts::Candidate;
use super::application::{Application, Carriage};
use super::books::{Books, Standing};
use super::handshake::FlowTerms;
use super::limits::{MAX_ROUND_TRIP, NOTE_WINDOW, byte_credit, max_repairs};
use super::roster::Duty;
use super::status::{Cadence, Statuses};
use crate::code::{Params, PathSet};
use crate::wire::Malformed;
use crate::wire::audit::Answer;
use crate::wire::control::{ControlCipher, InboundMessage, OutboundStatus, Tally};
use crate::wire::frame::{Frame, MAX_PACKET, PacketFrame};
use crate::wire::ledger::note_mark;
use crate::wire::live::Channel;
use crate::wire::piece::Piece;
use crate::wire::plan::{Cut, Deadline};

type Message<A> = InboundMessage<<A as Application>::Note, <A as Application>::Receipt>;

pub(super) struct Inbound<A: Application> {
    params: Params,
    mode: Mode,
    decoder: Decoder,
    pub statuses: Statuses<Message<A>>,
    duty: Duty,
    patience: Patience,
    credit: Credit,
    motion: Motion,
    /// Blocks that have any packet, and are not decoded.
    gathering: BTreeMap<u64, Slot>,
    assembly: Assembly,
    copies: Copies,
    pub channels: Channels,
    books: Books,
    /// Decoded blocks, each with the answer that the sender must give.
    audits: BTreeMap<u64, (Answer, Candidate)>,
    deliveries: Deliveries,
    notes: Notes,
    /// The other end's newest status.
    pub peer: OutboundStatus,
    /// T + 1 paths have said that the blocks below this were sent.
    surely_sent: u64,
    tally: Tally,
    began: Instant,
    /// When the flow last moved, or was known to have nothing to move.
    pub progress_at: Instant,
    /// When the flow last heard the other end, while waiting for a path that it could have done without. Such
    /// a wait does not count towards the time-out.
    waited_at: Instant,
    /// The oldest block that is not decoded, and since when it has been passed over.
    passed_over: Option<(u64, Instant)>,
    is_stopped: bool,
    pub receipt: Option<A::Receipt>,
}

enum Mode {
    Sequence {
        /// Under `--no-repair` a block is delivered with its erasures.
        repairs_erasures: bool,
    },
    /// A message with a hole in it is of no use, so erasures are always repaired.
    Messages(Box<Messages>),
}

impl<A: Application> Inbound<A> {
    pub fn new(flow: &FlowTerms, round_trip: Duration, now: Instant) -> Self {
        let FlowTerms { params, terms, grant, .. } = *flow;
        let is_sequence = flow.carriage == Carriage::Sequence;
        let bytes = if is_sequence { usize::MAX } else { byte_credit(params, grant.limit) };
        let mut patience = Patience::new(params, &terms, &grant, now);
        patience.shared_round_trip = round_trip.min(MAX_ROUND_TRIP);
        let decoder = Decoder::new(params, flow.flow, flow.keys.clone());
        Self {
            params,
            mode: match flow.carriage {
                Carriage::Sequence => Mode::Sequence { repairs_erasures: terms.repair },
                Carriage::Messages => Mode::Messages(Messages::new(flow, decoder.clone()).into()),
            },
            decoder,
            statuses: Statuses::new(flow, now),
            duty: Duty::default(),
            patience,
            credit: Credit::new(flow.first_limit(), is_sequence, now),
            motion: Motion::new(params),
            gathering: BTreeMap::new(),
            assembly: Assembly::new(params.paths(), bytes, now),
            copies: Copies::new(params, bytes),
            channels: Channels::new(params.paths(), now),
            books: Books::new(flow),
            audits: BTreeMap::new(),
            deliveries: Deliveries::new(is_sequence),
            notes: Notes::new(params.paths()),
            peer: OutboundStatus::default(),
            surely_sent: 0,
            tally: Tally::default(),
            began: now,
            progress_at: now,
            waited_at: now,
            passed_over: None,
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

    pub fn break_fingerprints(&mut self) {
        self.decoder.is_fingerprint_broken = true;
    }

    pub fn open_channel(&mut self, channel: Channel, latency: Duration, now: Instant) {
        let playout =
            |now| Playout::new(self.params, self.decoder.keys.clone(), channel, latency, now);
        self.channels.open(channel, playout, now);
    }

    pub fn has_job(&self) -> bool {
        self.next_round().is_some() || self.assembly.has_trial(self.fixed_blocks())
    }

    /// The pieces of the blocks below this may be tried. At T = 0 a trial draws no key, and need not wait.
    fn fixed_blocks(&self) -> u64 {
        if self.params.tolerate() == 0 { u64::MAX } else { self.peer.sent }
    }

    pub fn poll_job(&mut self) -> Option<Decoding> {
        let (block, round, kind, material) = self.begin_attempt().or_else(|| {
            let (block, round, kind, pieces) =
                self.assembly.begin_trial(self.fixed_blocks(), self.surely_sent)?;
            Some((block, round, kind, Material::Pieces(pieces)))
        })?;
        Some(Decoding { decoder: self.decoder.clone(), block, round, kind, material })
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
        if let Frame::Control { sealed, .. } = &frame {
            self.books.on_note(|| note_mark(sealed));
        }
        self.notes.push(frame);
    }

    pub fn standing(&self) -> Standing {
        match &self.peer.ledger {
            _ if self.statuses.is_lowered() => Standing::Lowered,
            Some(theirs) => self.books.compare(theirs),
            None if self.statuses.was_lowered => Standing::Comparing,
            _ => Standing::Sound,
        }
    }

    /// Takes no more packets. Blocks that are decoded are still delivered.
    pub fn stop(&mut self) {
        self.is_stopped = true;
        self.gathering.clear();
        self.audits.clear();
        self.assembly.clear();
        self.copies.clear();
    }

    #[cfg(test)]
    pub fn switch_off_audits(&mut self) {
        self.decoder.skips_audits = true;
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
            + self.assembly.held_bytes()
            + self.copies.held_bytes()
            + self.audits.values().map(|(_, it)| it.delivery.bytes.len()).sum::<usize>()
            + self.deliveries.held_bytes()
    }

    pub fn on_stream(&mut self, path: usize, now: Instant) {
        self.notes.rejoin(path);
        self.channels.on_stream(path, now);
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

    /// Returns whether an honest path could have carried this packet.
    pub fn on_packet(&mut self, path: usize, frame: &PacketFrame, now: Instant) -> bool {
        let plan = self.decoder.keys.plan(frame.kind);
        if plan.deadline == Deadline::Latency {
            self.channels.on_packet(path, frame, now);
            return matches!(self.mode, Mode::Messages(_));
        }
        if frame.block >= self.credit.limit || frame.round == 0 && frame.packet().len() > MAX_PACKET
        {
            return false;
        }
        let is_open = !self.deliveries.is_decoded(frame.block) && !self.is_stopped;
        match plan.cut {
            Cut::Chosen | Cut::Correcting => self.on_coded_packet(path, frame, is_open, now),
            Cut::Pieces | Cut::Copies => self.on_piece(path, frame, is_open, now).is_some(),
        }
    }

    /// Returns `None` if no honest path could have carried this piece.
    fn on_piece(
        &mut self,
        path: usize,
        frame: &PacketFrame,
        is_open: bool,
        now: Instant,
    ) -> Option<()> {
        let mut piece = Piece::parse(frame.kind, frame.packet())?;
        self.assembly.on_heard(path, frame.serial, now);
        let fingerprint = self.decoder.keys.true_fingerprint(path, frame, &piece);
        (self.decoder.is_fingerprint_broken || fingerprint == piece.fingerprint).then_some(())?;
        piece.fingerprint = fingerprint.into();
        if self.decoder.keys.plan(frame.kind).cut == Cut::Copies {
            if !is_open {
                return (!self.copies.is_false(frame.block, &piece)).then_some(());
            }
            self.copies.add(path, frame.block, piece)?;
            self.judge_copies(frame.block, now);
        } else if is_open && self.assembly.add(path, frame.block, frame.round, piece, now)? {
            self.progress_at = now;
        }
        Some(())
    }

    /// Tells whether the status is believed.
    pub fn on_control(
        &mut self,
        cipher: &ControlCipher,
        path: usize,
        number: u64,
        sealed: Bytes,
        now: Instant,
    ) -> Result<bool, Malformed> {
        let status: OutboundStatus = cipher.open(number, &sealed)?;
        let (is_first, [_, round_trip]) =
            (self.statuses.heard_at().is_none(), self.patience.longest_round_trips());
        self.assembly.on_heard(path, 0, now);
        let is_believed = self.statuses.believe(path, number, sealed, round_trip, now);
        if is_believed {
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
            if self.statuses.is_lowered() {
                self.copies.waiting().into_iter().for_each(|block| self.judge_copies(block, now));
            }
        }
        Ok(is_believed)
    }

    pub fn has_frame(&self, path: usize) -> bool {
        self.has_note_for(path) || self.statuses.has_frame(path)
    }

    fn has_note_for(&self, path: usize) -> bool {
        self.duty.in_use.contains(path) && self.notes.due(path, self.peer.notes_received).is_some()
    }

    pub fn poll_frame(&mut self, path: usize) -> Option<Frame> {
        match self.has_note_for(path) {
            true => self.notes.poll_frame(path, self.peer.notes_received),
            false => self.statuses.poll_frame(path),
        }
    }

    pub fn poll_report(
        &mut self,
        cipher: &mut ControlCipher,
        path: usize,
        now: Instant,
    ) -> Option<Frame> {
        let report = self.channels.poll_report(path, now)?;
        Some(self.statuses.seal(cipher, &Message::<A>::Report(report)))
    }

    /// The paths that have lately lied, or failed live channels.
    pub fn unreliable(&self, now: Instant) -> PathSet {
        self.patience.recent_liars(now) | self.channels.failing(now)
    }

    pub fn set_duty(&mut self, duty: Duty, cadence: Cadence, now: Instant) {
        self.duty = duty;
        self.patience.set_idle(duty.idle, now);
        self.statuses.set_cadence(cadence);
    }

    /// Does what is due, and returns when something next will be.
    pub fn tick(&mut self, cipher: &mut ControlCipher, now: Instant) -> Instant {
        let patience_due = self.review_paths(now);
        self.credit.resize(self.patience.longest_round_trips(), now);
        let holders = self.patience.owing_below(self.credit.far_behind());
        // An audit takes a round trip more, during which the paths must not stand idle.
        let waiting = (self.audits.len() as u64).min(self.credit.window());
        self.credit.grant(self.deliveries.taken + waiting, holders, now);
        if self.assembly.is_in_use {
            self.credit.advance(self.deliveries.confirmed.saturating_sub(1), now);
            self.assembly.open_repairs(max_repairs(self.params), self.deliveries.confirmed);
        }
        let repair_due = self.open_repairs(now);
        [patience_due, repair_due, self.channels.tick(self.duty.down | self.duty.idle, now)]
            .into_iter()
            .flatten()
            .fold(self.announce(cipher, now), Instant::min)
    }

    /// The time from which the time-out counts.
    pub fn excused_at(&self) -> Instant {
        self.progress_at.max(self.waited_at)
    }
}
