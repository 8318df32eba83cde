//! The sending end of a flow.
//!
//! Each block is *reserved*, which gives it a number, then *sealed* by the caller on any thread, and
//! then *pushed*, which queues its packets. It is *retained*, for new streams and for repairs, until
//! the other end has confirmed it.

mod backlog;
mod queues;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::backlog::Backlog;
use self::queues::Queues;
use super::application::{Application, Carriage};
use super::handshake::FlowTerms;
use super::limits::{
    MAX_MESSAGES, MAX_WINDOW_GROWTH, NOTE_WINDOW, byte_credit, max_repairs, max_window,
};
use super::paths::{PathState, Paths};
use super::status::Statuses;
use super::votes::Votes;
use crate::code::{Packet, Params, PathSet};
use crate::wire::Malformed;
use crate::wire::blocks::{BlockKeys, Sealed};
use crate::wire::control::{
    ControlCipher, Farewell, InboundMessage, InboundStatus, OutboundStatus,
};
use crate::wire::frame::{Frame, MAX_PACKET, PacketFrame};

/// The least time between statuses. Nothing but the flow of notes waits for them.
const STATUS_GAP: Duration = Duration::from_millis(20);

pub(super) struct Outbound<A: Application> {
    params: Params,
    keys: Arc<BlockKeys>,
    statuses: Statuses<OutboundStatus>,
    queues: Queues,
    retained: BTreeMap<u64, Sealed>,
    repairs: BTreeMap<u64, (u8, Vec<Packet>)>,
    /// The oldest block to be repaired, if none has been decoded since. An end that has given up
    /// lists no repairs, and its reason may come too late.
    undecodable: Option<u64>,
    reserved: u64,
    /// What is left of a flow of messages' credit. A reserved block counts as the longest there is.
    byte_credit: isize,
    /// Only a flow of messages has one.
    backlog: Option<Backlog>,
    note_votes: Votes,
    /// Notes that have arrived and are not yet used.
    notes: BTreeMap<u64, A::Note>,
    status: OutboundStatus,
    /// The other end's newest status.
    pub peer: InboundStatus<A::Receipt>,
    /// When the flow last moved, or was known to have nothing to move.
    pub progress_at: Instant,
}

fn longest_packet(block: &Sealed) -> isize {
    let len = |packet: &Packet| packet.chunks().map(<[u8]>::len).sum::<usize>();
    block.packets.iter().map(len).max().unwrap_or(0) as isize
}

impl<A: Application> Outbound<A> {
    pub fn new(terms: &FlowTerms, now: Instant) -> Self {
        let params = terms.params;
        Self {
            params,
            keys: terms.keys.clone(),
            statuses: Statuses::new(params, terms.flow, terms.heartbeat()),
            queues: Queues::new(params),
            retained: BTreeMap::new(),
            repairs: BTreeMap::new(),
            undecodable: None,
            reserved: 0,
            byte_credit: byte_credit(params, terms.grant.limit) as isize,
            backlog: (terms.carriage == Carriage::Messages).then(|| Backlog::new(now)),
            note_votes: Votes::new(params),
            notes: BTreeMap::new(),
            status: OutboundStatus::default(),
            peer: InboundStatus { limit: terms.first_limit(), ..InboundStatus::default() },
            progress_at: now,
        }
    }

    pub fn has_room(&self) -> bool {
        let window = match &self.backlog {
            None => max_window(self.params) * MAX_WINDOW_GROWTH,
            Some(it) if it.has_room() && self.byte_credit >= MAX_PACKET as isize => MAX_MESSAGES,
            Some(_) => 0,
        };
        self.reserved < self.peer.limit.min(self.peer.confirmed.saturating_add(window))
    }

    /// The length that suits the next block, if the flow cares.
    pub fn block_len(&self) -> Option<usize> {
        self.backlog.as_ref().map(Backlog::block_len)
    }

    pub fn note_interactive(&mut self, now: Instant) {
        self.backlog.iter_mut().for_each(|backlog| backlog.note_interactive(now));
    }

    pub fn reserve(&mut self) -> Option<(u64, Arc<BlockKeys>)> {
        self.has_room().then(|| {
            self.reserved += 1;
            self.byte_credit -= MAX_PACKET as isize;
            (self.reserved - 1, self.keys.clone())
        })
    }

    pub fn push(&mut self, block: Sealed, now: Instant) {
        self.queues.add_block(block.number);
        self.byte_credit += MAX_PACKET as isize - longest_packet(&block);
        if let Some(backlog) = &mut self.backlog {
            backlog.on_sent(block.number, block.ciphertext.len(), now);
        }
        self.status.sent = self.status.sent.max(block.number + 1);
        self.retained.insert(block.number, block);
    }

    pub fn has_note(&self) -> bool {
        self.notes.contains_key(&self.status.notes_taken)
    }

    pub fn take_note(&mut self) -> Option<A::Note> {
        let note = self.notes.remove(&self.status.notes_taken)?;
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

    pub fn on_stream(&mut self, path: usize) {
        let (blocks, repairs) = (self.retained.keys().copied(), self.repairs.keys().copied());
        self.queues.refill(path, blocks.collect(), repairs.collect());
        self.statuses.rejoin(path);
    }

    pub fn on_control(
        &mut self,
        cipher: &ControlCipher,
        path: usize,
        (number, sealed): (u64, Bytes),
        now: Instant,
    ) -> Result<(), Malformed> {
        match cipher.open(number, &sealed)? {
            InboundMessage::Status(status) => {
                if self.statuses.believe(path, number, sealed, now) {
                    self.on_status(*status, now);
                }
            }
            InboundMessage::Note { index, note } => {
                let wanted = self.status.notes_received..self.status.notes_taken + NOTE_WINDOW;
                if wanted.contains(&index) && self.note_votes.vote(path, number, sealed) {
                    self.notes.insert(index, note);
                    while self.notes.contains_key(&self.status.notes_received) {
                        self.status.notes_received += 1;
                        self.progress_at = now;
                    }
                }
            }
        }
        Ok(())
    }

    fn on_status(&mut self, mut status: InboundStatus<A::Receipt>, now: Instant) {
        // Confirming blocks that do not exist yet must not widen the window.
        status.confirmed = status.confirmed.min(self.reserved);
        let idle =
            status.confirmed >= self.status.sent && status.notes_sent <= self.status.notes_received;
        let has_decoded = status.tally.blocks > self.peer.tally.blocks;
        if idle || has_decoded || status.pulse.0 > self.peer.pulse.0 {
            self.progress_at = now;
        }
        let oldest_repair = status.repairs.first().map(|&(block, _)| block);
        self.undecodable = oldest_repair.or(self.undecodable.filter(|_| !has_decoded));
        if let Some(backlog) = &mut self.backlog {
            backlog.on_arrived(status.confirmed.max(status.arrived.0.unwrap_or(0)), now);
        }
        let unconfirmed = self.retained.split_off(&status.confirmed);
        let confirmed = std::mem::replace(&mut self.retained, unconfirmed);
        self.byte_credit += confirmed.values().map(longest_packet).sum::<isize>();
        self.repairs.retain(|&block, (round, _)| status.repairs.contains(&(block, *round)));
        for &(number, round) in status.repairs.iter().take(max_repairs(self.params) + 1) {
            if let Some(block) = self.retained.get(&number)
                && !self.repairs.contains_key(&number)
            {
                self.repairs.insert(number, (round, self.keys.reseal(self.params, block)));
                self.queues.add_repair(number);
            }
        }
        self.repairs.retain(|block, _| self.retained.contains_key(block));
        self.queues.prune(status.confirmed, |block| self.repairs.contains_key(block));
        self.peer = status;
    }

    pub fn has_frame(&self, path: usize) -> bool {
        self.statuses.has_frame(path)
            || self.status.farewell.is_none() && !self.queues.is_empty(path)
    }

    pub fn poll_frame(&mut self, path: usize) -> Option<Frame> {
        let status = self.statuses.poll_frame(path);
        if status.is_some() || self.status.farewell.is_some() {
            return status;
        }
        let (block, round, packets) = match self.queues.next_repair(path) {
            Some(block) => {
                self.repairs.get(&block).map(|(round, packets)| (block, *round, packets))?
            }
            None => {
                let block = self.queues.next_block(path, self.lagging().contains(path))?;
                (block, 0, &self.retained.get(&block)?.packets)
            }
        };
        let (kind, chunks) = (self.retained.get(&block)?.kind, packets[path].chunks.clone());
        Some(Frame::Packet(PacketFrame { block, kind, round, chunks }))
    }

    /// The paths that the other end does not wait for.
    pub fn lagging(&self) -> PathSet {
        PathSet(self.peer.lagging) & self.params.all_paths()
    }

    /// Sends a status if one is due, and returns when the next will be.
    pub fn tick(&mut self, cipher: &mut ControlCipher, paths: &Paths, now: Instant) -> Instant {
        let awaited = self.params.all_paths() - self.lagging();
        if let Some(backlog) = &mut self.backlog {
            backlog.least_round_trip = paths.quorum_round_trip(awaited);
        }
        let (status, measured) = (&self.status, paths.with(|path| path.round_trip().is_some()));
        let is_news = |last: &OutboundStatus| {
            let were_measured = last.round_trips.0.iter().flatten().filter(|&&ms| ms > 0).count();
            // Each packet more can be lost and hold up a keystroke, so `sent` waits for a heartbeat.
            status.sent != last.sent && self.backlog.is_none()
                || (status.notes_received, status.notes_taken, &status.farewell, measured.len())
                    != (last.notes_received, last.notes_taken, &last.farewell, were_measured)
        };
        let gap = if status.farewell.is_some() { Duration::ZERO } else { STATUS_GAP };
        if let Some(due) = self.statuses.due(gap, is_news).filter(|due| now < *due) {
            return due;
        }
        let millis =
            |path: &PathState| path.round_trip().map_or(0, |time| time.as_millis().max(1) as u16);
        let round_trips = paths.iter().map(millis).collect::<Vec<_>>().into();
        self.statuses.announce(cipher, OutboundStatus { round_trips, ..status.clone() }, now)
    }

    /// What the flow is waiting for, in words.
    pub fn diagnosis(&self, peer: &str) -> String {
        match self.undecodable {
            Some(block) => {
                format!("the {peer} cannot decode block {block}, so too many paths are faulty")
            }
            None => format!(
                "the {peer} has not confirmed block {}, which needs {} paths",
                self.peer.confirmed,
                self.params.quorum()
            ),
        }
    }
}
