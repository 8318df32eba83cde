//! Holds the packets of one live channel until their block is whole or due, and gives out the blocks in order.
//!
//! A block is due one latency after the fastest path could have brought its oldest datagram. Only the
//! block says when it was sent, so it is decoded as soon as N − T packets allow, and again with more.
//! A coded block is whole once every path has brought its packet, but for those that are absent or keep missing
//! their deadlines. A bonded block is whole in one packet.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::attendance::Attendance;
use super::decoding::{Backing, Decoder, Decoding, Material};
use super::lag::Lag;
use super::round::Round;
use crate::code::{MAX_PATHS, Params, PathSet};
use crate::wire::blocks::BlockKeys;
use crate::wire::control::Flow;
use crate::wire::frame::{Kind, PacketFrame};
use crate::wire::live::{Channel, Timing};
use crate::wire::piece::Piece;
use crate::wire::plan::Cut;

/// The most bytes held for one path's packets, over all of a session's channels. Each packet counts as `PACKET_COST` more than its length.
pub(super) const MAX_HELD: usize = 32 << 20;
const PACKET_COST: usize = 256;
/// How long after its deadline a packet still counts as late, and not as lost.
const LATE: Duration = Duration::from_secs(1);
/// Timers ring up to this late, so blocks are given out that much before they are due.
const TIMER_SLACK: Duration = Duration::from_millis(2);
/// A block that came in time is still given out this long after its deadline, in case this process was held up.
const HICCUP: Duration = Duration::from_millis(100);
/// Blocks that were held up behind another leave at this many times their pace. All at once, they
/// would overflow the socket of the program that takes them.
const CATCH_UP: u64 = 2;

pub(crate) struct Playout {
    params: Params,
    decoder: Decoder,
    is_bonded: bool,
    pub(super) attendance: Attendance,
    latency: Duration,
    lag: Lag,
    /// Every block below this is settled.
    next: u64,
    waiting: BTreeMap<u64, Slot>,
    /// The waiting blocks that have new packets and at least N − T in all, and the waiting blocks that have
    /// decoded.
    changed: BTreeSet<u64>,
    decoded: BTreeSet<u64>,
    held: Vec<usize>,
    swept_at: Instant,
    /// Settled blocks that some path has yet to bring.
    incomplete: BTreeMap<u64, Incomplete>,
    /// When the latest block was given out, and when it was sent.
    pace: Option<(Instant, u64)>,
    /// What has happened since the caller last took these counts.
    pub counts: LiveCounts,
}

#[derive(Default)]
pub(crate) struct LiveCounts {
    /// Blocks that were given out on their fingerprint alone, where T is not 0.
    pub unprotected_blocks: u64,
    pub paths: [LivePath; MAX_PATHS],
    /// The latency that would have been enough for all the blocks that came late.
    pub needed_latency: Option<Duration>,
}

/// What became of one path's packets. Each packet that the path was to bring adds to one of these counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LivePath {
    pub delivered_packets: u64,
    pub lost_packets: u64,
    pub late_packets: u64,
    pub false_packets: u64,
}

/// A live block whose turn has come.
pub(crate) struct Played {
    pub bytes: Vec<u8>,
    /// The block has missed its deadline, and serves only to say which datagrams are left out.
    pub is_late: bool,
}

struct Slot {
    round: Round,
    arrivals: Vec<Instant>,
    block: Option<Block>,
}

struct Block {
    bytes: Vec<u8>,
    sent_at: u64,
    liars: PathSet,
    /// No T liars can have made the block.
    is_certain: bool,
    deadline: Instant,
    /// When N − T true packets had come.
    ready_at: Instant,
}

struct Incomplete {
    deadline: Instant,
    missing: PathSet,
    /// If the block is certain, the packets that made it so. Late packets are judged against them.
    packets: Option<Vec<Option<Bytes>>>,
}

impl Playout {
    pub fn new(
        params: Params,
        keys: Arc<BlockKeys>,
        channel: Channel,
        latency: Duration,
        now: Instant,
    ) -> Self {
        let (waiting, changed, decoded, incomplete, pace, counts) = Default::default();
        Self {
            params,
            is_bonded: keys.plan(Kind::Live).cut == Cut::Pieces,
            attendance: Attendance::default(),
            // A flow's direction matters only to audits.
            decoder: Decoder::new(params, Flow::Forward, keys),
            latency,
            lag: Lag::new(now),
            next: channel.blocks().start,
            waiting,
            changed,
            decoded,
            held: vec![0; params.paths()],
            swept_at: now,
            incomplete,
            pace,
            counts,
        }
    }

    /// Returns false for a piece that is false.
    pub fn on_frame(&mut self, path: usize, frame: &PacketFrame, now: Instant) -> bool {
        if !self.is_bonded {
            self.on_packet(path, frame.block, frame.packet(), now);
            return true;
        }
        let is_true = |it: &Piece| {
            it.shape.pieces() == 1
                && self.decoder.keys.true_fingerprint(path, frame, it) == it.fingerprint
        };
        let piece = Piece::parse(frame.kind, frame.packet()).filter(is_true);
        self.counts.paths[path].false_packets += u64::from(piece.is_none());
        piece.map(|it| self.on_packet(path, frame.block, it.bytes, now)).is_some()
    }

    /// Which packets a bonded path was to bring shows only in its serial numbers.
    pub fn on_lost_packets(&mut self, path: usize, count: u64) {
        self.count_lost(PathSet::from_iter([path]), if self.is_bonded { count } else { 0 });
    }

    fn packets_needed(&self) -> usize {
        if self.is_bonded { 1 } else { self.params.quorum() }
    }

    /// The paths that have a packet of every block.
    fn expected(&self) -> PathSet {
        if self.is_bonded { PathSet::default() } else { self.params.all_paths() }
    }

    pub fn on_packet(&mut self, path: usize, number: u64, packet: Bytes, now: Instant) {
        if number < self.next {
            return self.on_straggler(path, number, packet, now);
        }
        if self.held[path] + cost(&packet) > MAX_HELD || number == u64::MAX {
            return;
        }
        let (params, needed) = (self.params, self.packets_needed());
        let empty = || Slot {
            round: Round::new(params, 0, false),
            arrivals: vec![now; params.paths()],
            block: None,
        };
        let Slot { round, arrivals, .. } = self.waiting.entry(number).or_insert_with(empty);
        if let Some((_, first)) = round.packet(path) {
            self.counts.paths[path].false_packets += u64::from(*first != packet);
            return;
        }
        (self.held[path], arrivals[path]) = (self.held[path] + cost(&packet), now);
        round.add(params, path, Kind::Live, packet, now);
        if round.present().len() >= needed {
            self.changed.insert(number);
        }
    }

    /// The bytes that are held for `path`.
    pub fn held(&self, path: usize) -> usize {
        self.held[path]
    }

    fn on_straggler(&mut self, path: usize, number: u64, packet: Bytes, now: Instant) {
        let Some(block) = self.incomplete.get_mut(&number).filter(|it| it.missing.contains(path))
        else {
            // Another path's copy has come first, or the block has been left out.
            self.counts.paths[path].late_packets += u64::from(self.is_bonded);
            return;
        };
        block.missing.remove(path);
        let is_false = block
            .packets
            .as_ref()
            .is_some_and(|it| self.decoder.is_false((number, Kind::Live), it, path, packet));
        self.counts.paths[path].count(is_false, now > block.deadline);
        if now <= block.deadline && !is_false {
            self.attendance.on_time(path);
        } else if block.packets.is_some() {
            self.attendance.on_missed(PathSet::from_iter([path]), now);
        }
        if block.missing.is_empty() {
            self.incomplete.remove(&number);
        }
    }

    /// Decodes what has come, and returns when to look again: by then a block may be due.
    pub fn review(&mut self, now: Instant) -> Instant {
        while let Some(number) = self.changed.pop_first() {
            self.decode(number);
        }
        self.forget(now);
        self.next_turn(now)
            .map_or(now + LATE, |(_, block, turn)| if block.is_late(now) { now } else { turn })
    }

    /// The next block, if its turn has come.
    pub fn poll(&mut self, now: Instant) -> Option<Played> {
        let (number, block, turn) = (self.review(now) <= now).then(|| self.next_turn(now))??;
        let (&Block { sent_at, is_certain, deadline, ready_at, .. }, is_late) =
            (block, block.is_late(now));
        if ready_at > deadline {
            self.counts.needed_latency =
                self.counts.needed_latency.max(Some(self.latency + (ready_at - deadline)));
        }
        self.counts.unprotected_blocks += u64::from(!is_certain && !is_late);
        self.pace = Some((turn.min(now), sent_at));
        Some(Played { bytes: self.settle_through(number, deadline, now)?, is_late })
    }

    /// The first block that has decoded, with its number and the time to give it out.
    fn next_turn(&self, now: Instant) -> Option<(u64, &Block, Instant)> {
        let number = *self.decoded.first()?;
        let slot = self.waiting.get(&number)?;
        let (block, owing) = (slot.block.as_ref()?, self.expected() - slot.round.present());
        let is_whole =
            block.is_certain || !owing.iter().any(|it| self.attendance.is_worth_waiting_for(it));
        let last_call = block.deadline - TIMER_SLACK.min(self.latency / 4);
        let turn = match self.pace {
            _ if number != self.next || !is_whole => last_call,
            None => now,
            Some((at, sent_at)) => {
                let gap = Duration::from_micros(block.sent_at.saturating_sub(sent_at) / CATCH_UP);
                (at + gap.min(self.latency)).min(last_call).max(block.ready_at)
            }
        };
        Some((number, block, turn))
    }

    /// A block that decodes to more than one candidate is left out: a datagram is whole or useless.
    fn decode(&mut self, block: u64) {
        let needed = self.packets_needed();
        let Some(slot) = self.waiting.get_mut(&block) else { return };
        let known = slot.block.take().map(|it| it.deadline);
        self.decoded.remove(&block);
        let (decoder, packets) = (self.decoder.clone(), slot.round.packets());
        let material = match self.is_bonded {
            true => Material::Pieces(packets.into_iter().flatten().take(1).collect()),
            false => Material::Packets(packets),
        };
        let outcome = Decoding { decoder, block, round: 0, kind: Kind::Live, material }.run(|_| ());
        let Ok(decoded) = outcome.result else { return };
        let Some(Timing { sent_at, waited }) = Timing::parse(&decoded.block) else { return };
        // A false packet can come at any time, so only true ones tell the time.
        let mut honest: Vec<Instant> =
            (slot.round.present() - decoded.liars).iter().map(|it| slot.arrivals[it]).collect();
        honest.sort();
        let Some(&ready_at) = honest.get(needed - 1) else { return };
        let deadline = known.unwrap_or_else(|| {
            self.lag.earliest(sent_at, honest[0])
                + self.latency.saturating_sub(Duration::from_micros(waited.into()))
        });
        let (liars, is_certain) = (decoded.liars, matches!(outcome.backing, Backing::Certain));
        slot.block =
            Some(Block { bytes: decoded.block, sent_at, liars, is_certain, deadline, ready_at });
        self.decoded.insert(block);
    }

    /// Gives up on the blocks before `last`, counts what each path did, and returns the bytes of `last`.
    fn settle_through(&mut self, last: u64, deadline: Instant, now: Instant) -> Option<Vec<u8>> {
        let (mut unseen, mut bytes) = (last + 1 - self.next, None);
        while let Some(entry) = self.waiting.first_entry().filter(|entry| *entry.key() <= last) {
            let (number, Slot { round, arrivals, block }) = entry.remove_entry();
            let liars = block.as_ref().map(|block| block.liars).unwrap_or_default();
            for path in round.present().iter() {
                self.held[path] -= round.packet(path).map_or(0, |(_, packet)| cost(packet));
                self.counts.paths[path].count(liars.contains(path), arrivals[path] > deadline);
            }
            let missing = self.expected() - round.present();
            let is_in_time = |path: &usize| block.is_some() && arrivals[*path] <= deadline;
            let in_time: PathSet = round.present().iter().filter(is_in_time).collect();
            in_time.iter().for_each(|path| self.attendance.on_time(path));
            // A certain block leaves early, so its missing packets may yet come in time.
            let is_certain = block.as_ref().is_some_and(|it| it.is_certain);
            let due = if is_certain { round.present() } else { self.expected() };
            let missed = if block.is_some() { due - in_time } else { self.at_fault(&round) };
            self.attendance.on_missed(missed & self.expected(), now);
            if !missing.is_empty() {
                let packets = is_certain.then(|| round.packets());
                self.incomplete.insert(number, Incomplete { deadline, missing, packets });
            }
            (unseen, bytes) = (unseen - 1, block.map(|block| block.bytes));
        }
        self.count_lost(self.expected(), unseen);
        self.decoded.remove(&last);
        self.next = last + 1;
        bytes
    }

    /// The paths to hold against a block that has not decoded. Where enough packets came, any may be false.
    fn at_fault(&self, round: &Round) -> PathSet {
        match round.present().len() < self.packets_needed() {
            true => self.expected() - round.present(),
            false => self.expected(),
        }
    }

    fn count_lost(&mut self, paths: PathSet, blocks: u64) {
        for path in paths.iter() {
            let lost = &mut self.counts.paths[path].lost_packets;
            *lost = lost.saturating_add(blocks);
        }
    }

    /// Stops waiting for stragglers, and drops old packets from which no block was decoded.
    fn forget(&mut self, now: Instant) {
        while let Some(entry) = self.incomplete.first_entry()
            && now > entry.get().deadline + LATE
        {
            let Incomplete { missing, packets, .. } = entry.remove();
            self.count_lost(missing, 1);
            packets.inspect(|_| self.attendance.on_missed(missing, now));
        }
        if now < self.swept_at + LATE {
            return;
        }
        self.swept_at = now;
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.retain(|_, slot| {
            let at_fault = self.at_fault(&slot.round);
            for path in slot.round.present().iter().filter(|_| slot.block.is_none()) {
                if now > slot.arrivals[path] + self.latency + LATE {
                    self.held[path] -= slot.round.remove(path).as_ref().map_or(0, cost);
                }
            }
            let is_gone = slot.round.present().is_empty();
            if is_gone {
                self.attendance.on_missed(at_fault, now);
            }
            !is_gone
        });
        self.waiting = waiting;
    }

    /// How many entries for blocks the playout keeps.
    #[cfg(any(test, fuzzing))]
    pub fn blocks_held(&self) -> usize {
        self.waiting.len() + self.incomplete.len() + self.decoded.len()
    }
}

impl Block {
    fn is_late(&self, now: Instant) -> bool {
        self.ready_at > self.deadline || now > self.deadline + HICCUP
    }
}

impl LivePath {
    fn count(&mut self, is_false: bool, is_late: bool) {
        *match (is_false, is_late) {
            (true, _) => &mut self.false_packets,
            (_, true) => &mut self.late_packets,
            _ => &mut self.delivered_packets,
        } += 1;
    }
}

fn cost(packet: &Bytes) -> usize {
    packet.len() + PACKET_COST
}
