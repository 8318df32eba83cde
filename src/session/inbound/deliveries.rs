//! Decoded blocks, until the application takes them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::wire::frame::Kind;

/// A decoded block.
#[derive(Debug)]
pub(crate) struct Delivery {
    pub kind: Kind,
    pub bytes: Vec<u8>,
    pub erased: Vec<Range<usize>>,
}

#[derive(Default)]
pub(super) struct Deliveries {
    is_ordered: bool,
    waiting: BTreeMap<u64, Delivery>,
    /// Blocks that were taken ahead of an earlier one.
    taken_early: BTreeSet<u64>,
    /// All blocks below `confirmed` are decoded, and all below `taken` are taken.
    pub confirmed: u64,
    pub taken: u64,
}

impl Deliveries {
    pub fn new(is_ordered: bool) -> Self {
        Self { is_ordered, ..Self::default() }
    }

    pub fn is_decoded(&self, block: u64) -> bool {
        block < self.taken || self.waiting.contains_key(&block) || self.taken_early.contains(&block)
    }

    /// The blocks beyond `confirmed` that are decoded.
    pub fn decoded_ahead(&self) -> impl Iterator<Item = u64> {
        let waiting = self.waiting.range(self.confirmed..).map(|(block, _)| block);
        waiting.chain(self.taken_early.range(self.confirmed..)).copied()
    }

    pub fn add(&mut self, block: u64, delivery: Delivery) {
        self.waiting.insert(block, delivery);
        while self.is_decoded(self.confirmed) {
            self.confirmed += 1;
        }
    }

    pub fn has_next(&self) -> bool {
        let first = self.waiting.first_key_value();
        first.is_some_and(|(&block, _)| !self.is_ordered || block == self.taken)
    }

    pub fn take_next(&mut self) -> Option<Delivery> {
        let (block, delivery) = self.has_next().then(|| self.waiting.pop_first())??;
        self.taken_early.insert(block);
        while self.taken_early.remove(&self.taken) {
            self.taken += 1;
        }
        Some(delivery)
    }

    #[cfg(test)]
    pub fn held_bytes(&self) -> usize {
        self.waiting.values().map(|delivery| delivery.bytes.len()).sum()
    }
}
