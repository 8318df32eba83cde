//! Keeps one end's [`Ledger`] of a bonded flow.

use std::collections::BTreeMap;

use crate::wire::audit::Answer;
use crate::wire::ledger::{Ledger, Mark, block_mark};

#[derive(Default)]
pub(super) struct Books {
    pub ledger: Ledger,
    /// The mark of each unconfirmed block's last audit.
    pending: BTreeMap<u64, Mark>,
}

impl Books {
    pub fn on_audit(&mut self, answer: &Answer) {
        if answer.question.block >= self.ledger.blocks.count {
            self.pending.insert(answer.question.block, block_mark(answer));
        }
    }

    pub fn on_confirmed(&mut self, count: u64) {
        let (blocks, unconfirmed) = (&mut self.ledger.blocks, self.pending.split_off(&count));
        std::mem::replace(&mut self.pending, unconfirmed).values().for_each(|it| blocks.add(*it));
        blocks.count = blocks.count.max(count);
    }

    pub fn on_note(&mut self, mark: Mark) {
        self.ledger.notes.add(mark);
        self.ledger.notes.count += 1;
    }
}
