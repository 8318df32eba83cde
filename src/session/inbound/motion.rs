//! Progress within a block. On a slow link one packet can take longer than the time-out.

use std::time::Instant;

use crate::code::{Params, PathSet};

/// Fewer bytes than this are not motion, so a trickle cannot keep a transfer alive.
const STEP: usize = 4 << 10;
/// The most bytes of one path that count as motion between two decoded blocks.
/// That covers stale packets in buffers.
const MAX_BYTES: usize = 32 << 20;

pub(super) struct Motion {
    /// For each path, the bytes since the last decoded block, and when they last passed a step.
    paths: Vec<(usize, Option<Instant>)>,
}

impl Motion {
    pub fn new(params: Params) -> Self {
        Self { paths: vec![(0, None); params.paths()] }
    }

    pub fn on_bytes(&mut self, path: usize, more: usize, now: Instant) {
        let (bytes, moved_at) = &mut self.paths[path];
        if *bytes < MAX_BYTES && (*bytes + more) / STEP > *bytes / STEP {
            *moved_at = Some(now);
        }
        *bytes = bytes.saturating_add(more);
    }

    pub fn on_block(&mut self) {
        self.paths.iter_mut().for_each(|(bytes, _)| *bytes = 0);
    }

    /// When enough other paths last moved to complete a block that the `present` paths have delivered.
    pub fn towards(&self, params: Params, present: PathSet) -> Option<Instant> {
        let absent = params.all_paths() - present;
        let mut times: Vec<Instant> = absent.iter().filter_map(|path| self.paths[path].1).collect();
        times.sort_unstable();
        times.into_iter().nth_back(params.quorum().saturating_sub(present.len() + 1))
    }
}
