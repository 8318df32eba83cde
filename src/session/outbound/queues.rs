//! Which packet each path sends next.

use std::collections::BTreeSet;

use crate::code::Params;

/// The blocks whose packets each path has yet to take.
pub(super) struct Queues {
    params: Params,
    each: Vec<Queue>,
}

#[derive(Clone, Default)]
struct Queue {
    blocks: BTreeSet<u64>,
    repairs: BTreeSet<u64>,
    /// One past the newest block that this path has taken.
    front: u64,
}

impl Queues {
    pub fn new(params: Params) -> Self {
        Self { params, each: vec![Queue::default(); params.paths()] }
    }

    pub fn add_block(&mut self, block: u64) {
        self.each.iter_mut().for_each(|queue| queue.blocks.extend([block]));
    }

    pub fn add_repair(&mut self, block: u64) {
        self.each.iter_mut().for_each(|queue| queue.repairs.extend([block]));
    }

    /// A new stream must carry everything again.
    pub fn refill(&mut self, path: usize, blocks: BTreeSet<u64>, repairs: BTreeSet<u64>) {
        self.each[path] = Queue { blocks, repairs, front: self.each[path].front };
    }

    pub fn prune(&mut self, confirmed: u64, is_under_repair: impl Fn(&u64) -> bool) {
        for queue in &mut self.each {
            queue.blocks = queue.blocks.split_off(&confirmed);
            queue.repairs.retain(&is_under_repair);
        }
    }

    pub fn is_empty(&self, path: usize) -> bool {
        self.each[path].blocks.is_empty() && self.each[path].repairs.is_empty()
    }

    /// The oldest repair that `path` has not sent. First packets of blocks under repair go before
    /// it, since each is smaller and may settle its block.
    pub fn next_repair(&mut self, path: usize) -> Option<u64> {
        let queue = &mut self.each[path];
        queue.repairs.is_disjoint(&queue.blocks).then(|| queue.repairs.pop_first())?
    }

    /// The oldest block that `path` has not sent. A path that is no longer waited for starts where
    /// the others are, so that it can catch up, and sends the rest when it is idle.
    pub fn next_block(&mut self, path: usize, is_lagging: bool) -> Option<u64> {
        let mut start = 0;
        if is_lagging {
            let mut fronts: Vec<u64> = self.each.iter().map(|queue| queue.front).collect();
            start = *fronts.select_nth_unstable(self.params.tolerate()).1;
        }
        let queue = &mut self.each[path];
        let urgent = queue.repairs.intersection(&queue.blocks).next();
        let block = *urgent.or(queue.blocks.range(start..).next()).or(queue.blocks.last())?;
        queue.blocks.remove(&block);
        queue.front = queue.front.max(block + 1);
        Some(block)
    }
}
