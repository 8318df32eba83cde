//! One channel's live blocks, for as long as they may have to be sent.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::code::PathSet;
use crate::wire::blocks::Sealed;
use crate::wire::live::Channel;
use crate::wire::plan::{Deadline, Placement};

/// The most blocks that a channel keeps. The limit matters only with a long latency.
const MAX_BLOCKS: usize = 16 << 10;

pub(super) struct Sending {
    pub numbers_left: Range<u64>,
    pub latency: Duration,
    pub blocks: BTreeMap<u64, Parcel>,
    /// By path, the coded blocks that wait for it.
    pub coded: Vec<BTreeSet<u64>>,
    /// By path, the coded blocks that it has lost, until it has room for them.
    pub lost: Vec<BTreeSet<u64>>,
    /// The bonded blocks that wait for any path, and their bytes.
    bonded: BTreeMap<u64, usize>,
    pub bonded_bytes: usize,
    /// Since when bonded blocks have had to wait long.
    pub crowded_since: Option<Instant>,
}

pub(super) struct Parcel {
    pub sealed: Arc<Sealed>,
    pub pushed_at: Instant,
    /// The paths that have been given the block, and those that are relied on to bring it.
    pub tried: PathSet,
    pub relied_on: PathSet,
    /// The paths that have reported the block's loss, and so may be given it again.
    pub lost_on: PathSet,
}

impl Sending {
    pub fn new(channel: Channel, latency: Duration, paths: usize) -> Self {
        let (blocks, bonded, bonded_bytes, crowded_since) = Default::default();
        let (numbers_left, coded) = (channel.blocks(), vec![BTreeSet::new(); paths]);
        let lost = coded.clone();
        Self { numbers_left, latency, blocks, coded, lost, bonded, bonded_bytes, crowded_since }
    }

    pub fn keep(&mut self, sealed: Sealed, relied_on: PathSet, now: Instant) {
        let (number, tried, lost_on) = (sealed.number, PathSet::default(), PathSet::default());
        let parcel = Parcel { sealed: sealed.into(), pushed_at: now, tried, relied_on, lost_on };
        self.blocks.insert(number, parcel);
    }

    /// The oldest bonded block that waits, and its length.
    pub fn next_bonded(&self) -> Option<(u64, usize)> {
        self.bonded.first_key_value().map(|(number, len)| (*number, *len))
    }

    pub fn queue_bonded(&mut self, number: u64, len: usize) {
        self.bonded_bytes += len - self.bonded.insert(number, len).unwrap_or(0);
    }

    /// Queues the bonded blocks that no path is relied on for.
    pub fn queue_abandoned(&mut self) {
        let is_abandoned = |it: &&Parcel| {
            it.sealed.plan.placement == Placement::Soonest && it.relied_on.is_empty()
        };
        let abandoned = self.blocks.values().filter(is_abandoned);
        for (number, len) in
            Vec::from_iter(abandoned.map(|it| (it.sealed.number, it.sealed.part_len(0))))
        {
            self.queue_bonded(number, len);
        }
    }

    pub fn unqueue_bonded(&mut self, number: u64) {
        self.bonded_bytes -= self.bonded.remove(&number).unwrap_or(0);
    }

    pub fn forget(&mut self, number: u64) {
        self.blocks.remove(&number);
        self.coded.iter_mut().chain(&mut self.lost).for_each(|queue| _ = queue.remove(&number));
        self.unqueue_bonded(number);
    }

    pub fn forget_stale(&mut self, now: Instant) {
        while let Some((&number, oldest)) = self.blocks.first_key_value()
            && (self.blocks.len() > MAX_BLOCKS
                || now > oldest.pushed_at + Deadline::kept_for(self.latency))
        {
            self.forget(number);
        }
    }
}
