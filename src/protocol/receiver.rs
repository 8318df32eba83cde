//! The receiving end of one transfer.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use humantime::format_duration;

use super::channel::Channel;
use super::gather::{Job, Round, Verdict};
use super::pace::Pace;
use super::{Machine, NOTE_WINDOW, Outage, describe_liars, heartbeat, max_repairs, name_paths};
use crate::code::{Decoded, Params, PathSet};
use crate::wire::blocks::BlockKeys;
use crate::wire::control::{
    Farewell, Receipt, ReceiverMessage, ReceiverStatus, SenderStatus, Tally,
};
use crate::wire::frame::{Frame, Kind, MAX_PACKET, PacketFrame};
use crate::wire::handshake::{Grant, Responder};
use crate::wire::records::Reply;

/// The least time between statuses. It gathers a few blocks' news on a fast path.
const STATUS_GAP: Duration = Duration::from_millis(4);
/// The pause before asking again after a repair that failed too.
const REPAIR_PAUSE: Duration = Duration::from_millis(500);
/// How long bad news is offered to a sender that does not answer.
const FAILURE_LINGER: Duration = Duration::from_secs(1);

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
    /// Blocks from `confirmed` up to `limit` that have any packet.
    gathering: BTreeMap<u64, Slot>,
    /// Decoded blocks that the sink has yet to take.
    decoded: BTreeMap<u64, Delivery>,
    /// Blocks below these are decoded, are taken by the sink, and may be sent.
    confirmed: u64,
    taken: u64,
    limit: u64,
    window: u64,
    /// The newest notes, which the sender may not have yet.
    notes: VecDeque<Frame>,
    notes_sent: u64,
    sender: SenderStatus,
    tally: Tally,
    progress_at: Instant,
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

struct Slot {
    first: Round,
    repair: Option<Round>,
    decoding: bool,
    /// When to ask for a repair, or another one.
    repair_at: Option<Instant>,
}

impl Slot {
    fn rounds(&mut self) -> impl Iterator<Item = &mut Round> {
        self.repair.iter_mut().chain([&mut self.first])
    }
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
            pace: Pace::new(params, terms.mode, timeout.min(terms.timeout)),
            gathering: BTreeMap::new(),
            decoded: BTreeMap::new(),
            confirmed: 0,
            taken: 0,
            limit: window,
            window,
            notes: VecDeque::new(),
            notes_sent: 0,
            sender: SenderStatus::default(),
            tally: Tally::default(),
            progress_at: now,
            stopped: None,
            receipt: None,
        }
    }

    /// When the sender was last heard under this transfer's keys. Until it is, the hello may have
    /// been a recording.
    pub fn heard_at(&self) -> Option<Instant> {
        self.channel.heard_at().map(|at| at.max(self.progress_at))
    }

    /// Sets how many blocks may be on their way or waiting. Credit already given stands.
    pub fn set_window(&mut self, blocks: u64) {
        self.window = blocks;
    }

    /// The first block that is ready to be decoded.
    pub fn poll_job(&mut self) -> Option<Job> {
        let (params, pace) = (self.params, &self.pace);
        let ready = |round: &&mut Round| {
            round.waiting_for(params, pace).is_some_and(|(paths, _)| paths.is_empty())
        };
        let mut idle = self.gathering.iter_mut().filter(|(_, slot)| !slot.decoding);
        let (job, block, due) = idle.find_map(|(&block, slot)| {
            let round = slot.rounds().find(ready)?;
            let due = round.quorum_at.filter(|_| round.present() != params.all_paths());
            let job = round.job(params, block, self.keys.clone());
            slot.decoding = true;
            Some((job, block, due))
        })?;
        if let Some(quorum_at) = due {
            self.pace.went_without(block, quorum_at + self.pace.patience);
        }
        Some(job)
    }

    pub fn on_verdict(&mut self, verdict: Verdict, now: Instant) {
        let Verdict { block, round, kind, missing, outcome } = verdict;
        let Some(slot) = self.gathering.get_mut(&block) else { return };
        slot.decoding = false;
        if let Ok(Decoded { liars, suspects, .. }) = &outcome {
            liars.iter().for_each(|path| self.tally.paths[path].lies += 1);
            suspects.iter().for_each(|path| self.tally.paths[path].suspicions += 1);
        }
        let pause = match outcome {
            Ok(decoded) if decoded.erased.is_empty() || !self.repair => {
                let delivery = Delivery { kind, bytes: decoded.block, erased: decoded.erased };
                return self.accept(block, delivery, round > 0, missing, now);
            }
            _ if round > 0 => REPAIR_PAUSE.max(self.pace.patience),
            Err(_) if !missing.is_empty() => self.pace.patience,
            _ => Duration::ZERO,
        };
        // A late packet may yet settle the block, so the paths that owe one are waited for again.
        self.pace.need(missing);
        if round == slot.repair.as_ref().map_or(0, |repair| repair.number) {
            slot.repair_at = Some(slot.repair_at.map_or(now + pause, |at| at.min(now + pause)));
        }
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
        let linger = if receipt.failure.is_some() { FAILURE_LINGER } else { self.timeout };
        self.stop("the transfer has ended".to_owned());
        self.receipt = Some((receipt, now + linger));
    }

    /// Whether the sender has the receipt, or will never get it.
    pub fn is_over(&self, now: Instant) -> bool {
        self.receipt
            .as_ref()
            .is_some_and(|(_, until)| self.sender.farewell.is_some() || now >= *until)
    }

    /// What an attacker who has the keys could make.
    #[cfg(test)]
    pub fn false_receipt(&mut self) -> Frame {
        let status = ReceiverStatus { receipt: Some(Receipt::default()), ..self.status() };
        self.channel.seal_ahead(&ReceiverMessage::Status(status.into()))
    }

    #[cfg(test)]
    pub fn held_bytes(&self) -> usize {
        let rounds =
            self.gathering.values().flat_map(|slot| slot.repair.iter().chain([&slot.first]));
        rounds.map(Round::held_bytes).sum::<usize>()
            + self.decoded.values().map(|d| d.bytes.len()).sum::<usize>()
    }

    /// Returns whether an honest path could have carried this.
    fn on_packet(&mut self, path: usize, frame: PacketFrame, now: Instant) -> bool {
        let (params, packet) = (self.params, frame.packet());
        if frame.block >= self.limit || frame.round == 0 && packet.len() > MAX_PACKET {
            return false;
        }
        let open = frame.block >= self.confirmed
            && !self.decoded.contains_key(&frame.block)
            && self.stopped.is_none();
        self.pace.arrived(path, frame.block, open, now);
        if !open {
            return true;
        }
        let new = || Slot {
            first: Round::new(params, 0),
            repair: None,
            decoding: false,
            repair_at: None,
        };
        let slot = self.gathering.entry(frame.block).or_insert_with(new);
        if let Some(round) = slot.rounds().find(|round| round.number == frame.round) {
            round.add(params, path, frame.kind, packet, now);
        }
        slot.rounds().any(|round| frame.round <= round.number)
    }

    /// Returns whether an honest path could have carried this.
    fn on_control(&mut self, path: usize, number: u64, sealed: Bytes, now: Instant) -> bool {
        let Ok(status) = self.channel.cipher.open::<SenderStatus>(number, &sealed) else {
            return false;
        };
        if self.channel.believe(path, number, sealed, now) {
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

    /// Gives up on the paths whose time has run out, and returns when the next one's will.
    fn expire_patience(&mut self, now: Instant) -> Option<Instant> {
        let front = self.gathering.iter().rfind(|(_, slot)| slot.first.quorum_at.is_some());
        let far_behind = front.map_or(0, |(block, _)| block.saturating_sub(self.window * 3 / 4));
        let (mut trailing, mut wakes) = (PathSet::default(), Vec::new());
        for (&block, slot) in &mut self.gathering {
            for round in slot.rounds() {
                match round.waiting_for(self.params, &self.pace) {
                    Some((paths, due)) if now >= due => self.pace.give_up(paths, now),
                    Some((paths, due)) if !paths.is_empty() => {
                        wakes.push(due);
                        trailing |= if block < far_behind { paths } else { PathSet::default() };
                    }
                    _ => {}
                }
            }
        }
        self.pace.trailing(trailing, now);
        wakes.into_iter().min()
    }

    /// Opens the repairs that are due, oldest block first, and returns when the next will be.
    fn open_repairs(&mut self, now: Instant) -> Option<Instant> {
        let mut open = self.gathering.values().filter(|slot| slot.repair.is_some()).count();
        for (&block, slot) in
            self.gathering.iter_mut().filter(|(_, slot)| slot.repair_at.is_some_and(|at| at <= now))
        {
            // The oldest block holds up all the others, so it never waits for a place.
            let has_place =
                slot.repair.is_some() || open < max_repairs(self.params) || block == self.confirmed;
            let round = slot.repair.as_ref().map_or(0, |repair| repair.number).checked_add(1);
            if let Some(round) = round.filter(|_| has_place) {
                open += usize::from(slot.repair.is_none());
                (slot.repair, slot.repair_at) = (Some(Round::new(self.params, round)), None);
            }
        }
        self.gathering.values().filter_map(|slot| slot.repair_at).filter(|at| *at > now).min()
    }

    fn status(&self) -> ReceiverStatus {
        let repairs = self
            .gathering
            .iter()
            .filter_map(|(&block, slot)| Some((block, slot.repair.as_ref()?.number)));
        ReceiverStatus {
            confirmed: self.confirmed,
            limit: self.limit,
            repairs: repairs.collect(),
            lagging: self.pace.lagging().0,
            notes_sent: self.notes_sent,
            tally: self.tally.clone(),
            receipt: self.receipt.as_ref().map(|(receipt, _)| receipt.clone()),
        }
    }
}

impl Machine for Receiver {
    fn link_up(&mut self, path: usize) {
        self.lanes[path] =
            Lane { outage: None, greeted: false, next_note: self.sender.notes_received };
        self.channel.rejoin(path);
    }

    fn link_down(&mut self, path: usize, outage: Outage) {
        self.tally.paths[path].lies += u64::from(matches!(outage, Outage::Garbled(_)));
        self.lanes[path].outage = Some(outage);
    }

    fn on_frame(&mut self, path: usize, frame: Frame, now: Instant) {
        let honest = match frame {
            Frame::Packet(packet) => self.on_packet(path, packet, now),
            Frame::Control { number, sealed } => self.on_control(path, number, sealed, now),
            _ => false,
        };
        self.tally.paths[path].lies += u64::from(!honest);
    }

    fn poll_frame(&mut self, path: usize) -> Option<Frame> {
        let lane = &mut self.lanes[path];
        if !std::mem::replace(&mut lane.greeted, true) {
            return Some(Frame::Accept(self.answer.clone()));
        }
        let oldest = self.notes_sent - self.notes.len() as u64;
        lane.next_note = lane.next_note.max(oldest);
        match self.notes.get((lane.next_note - oldest) as usize) {
            Some(note) => {
                lane.next_note += 1;
                Some(note.clone())
            }
            None => self.channel.poll(path),
        }
    }

    fn tick(&mut self, now: Instant) -> Instant {
        let deadline = self.progress_at + self.timeout;
        if self.stopped.is_none() && now >= deadline {
            self.stop(format!(
                "no progress for {}: {}",
                format_duration(self.timeout),
                self.diagnosis()
            ));
        }
        self.limit = self.limit.max(self.taken + self.window);
        let wakes = [
            self.expire_patience(now),
            self.open_repairs(now),
            Some(deadline).filter(|at| *at > now),
        ];
        let gap = if self.receipt.is_some() { Duration::ZERO } else { STATUS_GAP };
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

    fn diagnosis(&self) -> String {
        let (block, needed) = (self.confirmed, self.params.quorum());
        let mut seen = vec![match self.gathering.get(&block).map(|slot| &slot.first) {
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
