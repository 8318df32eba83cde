//! Holds packets until their block is whole or due, and gives out the blocks in order.
//!
//! A block is due one latency after the fastest path could have brought its oldest datagram. Only the
//! block says when it was sent, so it is decoded as soon as N − T packets allow, and again with more.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::lag::Lag;
use crate::code::header::Layout;
use crate::code::{Params, PathSet};
use crate::service::LiveSnapshot;
use crate::wire::blocks::BlockKeys;
use crate::wire::frame::Kind;
use crate::wire::live::Contents;

/// What one path's packets may take, and what each is counted as beyond its bytes.
const MAX_HELD: usize = 32 << 20;
const PACKET_COST: usize = 256;
/// How long after its time a packet still counts as late, and not as lost.
const LATE: Duration = Duration::from_secs(1);
/// Timers ring up to this late, so blocks are given out that much before they are due.
const TIMER_SLACK: Duration = Duration::from_millis(2);
/// A block that came in time is still given out if this process was held up for this long.
const HICCUP: Duration = Duration::from_millis(100);
/// Blocks that were held up behind another leave at this many times their pace. All at once, they
/// would overflow the socket of the program that takes them.
const CATCH_UP: u64 = 2;

pub(super) struct Playout {
    params: Params,
    keys: Arc<BlockKeys>,
    latency: Duration,
    lag: Lag,
    /// Every block below this is settled.
    next: u64,
    waiting: BTreeMap<u64, Slot>,
    /// Those of the waiting that have new packets and N − T in all, and those that have decoded.
    changed: BTreeSet<u64>,
    decoded: BTreeSet<u64>,
    held: Vec<usize>,
    swept_at: Instant,
    /// Settled blocks that some path has yet to bring.
    incomplete: BTreeMap<u64, Incomplete>,
    /// When the latest block was given out, and when it was sent.
    pace: Option<(Instant, u64)>,
    /// What has happened since the caller last took it.
    pub counts: LiveSnapshot,
    /// The latency that the latest of the late blocks would have needed.
    pub needed_latency: Option<Duration>,
}

pub(super) enum Step {
    InTime(Contents),
    Late(Contents),
    /// Nothing happens until this time, or the next packet.
    Wait(Instant),
}

struct Slot {
    packets: Vec<Option<Bytes>>,
    arrivals: Vec<Instant>,
    block: Option<Block>,
}

struct Block {
    contents: Contents,
    liars: PathSet,
    /// N − T packets that agree fix it, so the rest need not be waited for.
    is_certain: bool,
    deadline: Instant,
    /// When N − T true packets had come.
    ready_at: Instant,
}

struct Incomplete {
    deadline: Instant,
    missing: PathSet,
    /// Those of a certain block, by which the rest are judged.
    packets: Option<Vec<Option<Bytes>>>,
}

impl Playout {
    pub fn new(params: Params, keys: Arc<BlockKeys>, latency: Duration, now: Instant) -> Self {
        let (waiting, changed, decoded, incomplete, pace, counts, needed_latency) =
            Default::default();
        Self {
            params,
            keys,
            latency,
            lag: Lag::new(now),
            next: 0,
            waiting,
            changed,
            decoded,
            held: vec![0; params.paths()],
            swept_at: now,
            incomplete,
            pace,
            counts,
            needed_latency,
        }
    }

    /// Returns whether `poll` may now have something new.
    pub fn on_packet(&mut self, path: usize, number: u64, packet: Bytes, now: Instant) -> bool {
        if number < self.next {
            self.on_straggler(path, number, packet, now);
            return false;
        }
        if self.held[path] + cost(&packet) > MAX_HELD || number == u64::MAX {
            return false;
        }
        let paths = self.params.paths();
        let empty = || Slot { packets: vec![None; paths], arrivals: vec![now; paths], block: None };
        let slot = self.waiting.entry(number).or_insert_with(empty);
        if let Some(first) = &slot.packets[path] {
            self.counts.path(path).false_packets += u64::from(*first != packet);
            return false;
        }
        self.held[path] += cost(&packet);
        (slot.packets[path], slot.arrivals[path]) = (Some(packet), now);
        slot.present().len() >= self.params.quorum() && self.changed.insert(number)
    }

    fn on_straggler(&mut self, path: usize, number: u64, packet: Bytes, now: Instant) {
        let Some(block) = self.incomplete.get_mut(&number).filter(|it| it.missing.contains(path))
        else {
            return;
        };
        block.missing.remove(path);
        let is_false = block.packets.as_mut().is_some_and(|packets| {
            packets[path] = Some(packet);
            let decoded = self.keys.decode(self.params, (number, Kind::Live), packets, false);
            packets[path].take().is_some() && decoded.is_ok_and(|it| it.liars.contains(path))
        });
        self.counts.path(path).count(is_false, now > block.deadline);
        if block.missing.is_empty() {
            self.incomplete.remove(&number);
        }
    }

    pub fn poll(&mut self, now: Instant) -> Step {
        while let Some(number) = self.changed.pop_first() {
            self.decode(number);
        }
        self.forget(now);
        let idle = Step::Wait(now + LATE);
        let Some(&number) = self.decoded.first() else { return idle };
        let Some(slot @ Slot { block: Some(block), .. }) = self.waiting.get(&number) else {
            return idle;
        };
        let is_late = block.ready_at > block.deadline || now > block.deadline + HICCUP;
        let is_whole = block.is_certain || slot.present() == self.params.all_paths();
        let last_call = block.deadline - TIMER_SLACK.min(self.latency / 4);
        let turn = match self.pace {
            _ if number != self.next || !is_whole => last_call,
            None => now,
            Some((at, sent_at)) => {
                let gap = block.contents.sent_at.saturating_sub(sent_at) / CATCH_UP;
                let paced = at + Duration::from_micros(gap).min(self.latency);
                paced.min(last_call).max(block.ready_at)
            }
        };
        if now < turn && !is_late {
            return Step::Wait(turn);
        }
        if block.ready_at > block.deadline {
            let needed = self.latency + (block.ready_at - block.deadline);
            self.needed_latency = self.needed_latency.max(Some(needed));
        }
        self.counts.unprotected_blocks += u64::from(!is_whole && !is_late);
        self.pace = Some((turn.min(now), block.contents.sent_at));
        match self.settle_through(number, block.deadline) {
            Some(contents) if is_late => Step::Late(contents),
            Some(contents) => Step::InTime(contents),
            None => idle,
        }
    }

    /// A block that decodes to more than one candidate is left out: a datagram is whole or useless.
    fn decode(&mut self, number: u64) {
        let Some(slot) = self.waiting.get_mut(&number) else { return };
        let known = slot.block.take().map(|block| block.deadline);
        self.decoded.remove(&number);
        let decoded = self.keys.decode(self.params, (number, Kind::Live), &slot.packets, false);
        let Ok(mut decoded) = decoded else { return };
        self.keys.decrypt(number, Kind::Live, &mut decoded);
        let Ok(contents) = Contents::parse(&decoded.block) else { return };
        // A false packet can come at any time, so only true ones tell the time.
        let mut honest: Vec<usize> = (slot.present() - decoded.liars).iter().collect();
        honest.sort_by_key(|&path| slot.arrivals[path]);
        let Some(&last_needed) = honest.get(self.params.quorum() - 1) else { return };
        let deadline = known.unwrap_or_else(|| {
            let earliest = self.lag.earliest(contents.sent_at, slot.arrivals[honest[0]]);
            earliest + self.latency.saturating_sub(Duration::from_micros(contents.waited.into()))
        });
        let layout = slot.packets[honest[0]].as_ref().and_then(|it| Layout::parse(self.params, it));
        slot.block = Some(Block {
            contents,
            liars: decoded.liars,
            is_certain: layout.is_some_and(|layout| layout.is_certain()),
            deadline,
            ready_at: slot.arrivals[last_needed],
        });
        self.decoded.insert(number);
    }

    /// Gives up on the blocks before `last`, counts what each path did, and returns that block.
    fn settle_through(&mut self, last: u64, deadline: Instant) -> Option<Contents> {
        let (mut unseen, mut contents) = (last + 1 - self.next, None);
        while let Some(entry) = self.waiting.first_entry().filter(|entry| *entry.key() <= last) {
            let (number, slot) = entry.remove_entry();
            let liars = slot.block.as_ref().map(|block| block.liars).unwrap_or_default();
            for path in slot.present().iter() {
                self.held[path] -= slot.packets[path].as_ref().map_or(0, cost);
                self.counts.path(path).count(liars.contains(path), slot.arrivals[path] > deadline);
            }
            let missing = self.params.all_paths() - slot.present();
            if !missing.is_empty() {
                let is_certain = slot.block.as_ref().is_some_and(|block| block.is_certain);
                let packets = is_certain.then_some(slot.packets);
                self.incomplete.insert(number, Incomplete { deadline, missing, packets });
            }
            (unseen, contents) = (unseen - 1, slot.block.map(|block| block.contents));
        }
        self.count_lost(self.params.all_paths(), unseen);
        self.decoded.remove(&last);
        self.next = last + 1;
        contents
    }

    fn count_lost(&mut self, paths: PathSet, blocks: u64) {
        for path in paths.iter() {
            let lost = &mut self.counts.path(path).lost_packets;
            *lost = lost.saturating_add(blocks);
        }
    }

    /// Stops waiting for stragglers, and drops packets that no block has come of.
    fn forget(&mut self, now: Instant) {
        while let Some(entry) = self.incomplete.first_entry()
            && now > entry.get().deadline + LATE
        {
            let missing = entry.remove().missing;
            self.count_lost(missing, 1);
        }
        if now < self.swept_at + LATE {
            return;
        }
        self.swept_at = now;
        self.waiting.retain(|_, slot| {
            for path in slot.present().iter().filter(|_| slot.block.is_none()) {
                if now > slot.arrivals[path] + self.latency + LATE {
                    self.held[path] -= slot.packets[path].take().as_ref().map_or(0, cost);
                }
            }
            !slot.present().is_empty()
        });
    }

    /// The blocks that it keeps anything of.
    #[cfg(any(test, fuzzing))]
    pub fn blocks_held(&self) -> usize {
        self.waiting.len() + self.incomplete.len() + self.decoded.len()
    }
}

impl Slot {
    fn present(&self) -> PathSet {
        PathSet::filled(&self.packets)
    }
}

fn cost(packet: &Bytes) -> usize {
    packet.len() + PACKET_COST
}
