//! The symbols on which candidates differ, and the byte ranges that report them.

use std::ops::Range;

use super::SYMBOL_BYTES;
use super::header::Layout;

/// Beyond this many, a row's nearest ranges are merged, so that an attacker cannot inflate the map.
pub(crate) const MAX_RANGES_PER_ROW: usize = 64;

/// The intersection of the candidates seen so far.
pub(super) struct Intersection {
    block: Vec<u8>,
    /// One flag for each symbol. The list stays empty until there is a second candidate.
    disputed: Vec<bool>,
}

impl Intersection {
    pub fn new(block: Vec<u8>) -> Self {
        Self { block, disputed: Vec::new() }
    }

    /// The intersection of more candidates than can be listed.
    pub fn nothing(len: usize) -> Self {
        Self { block: vec![0; len], disputed: vec![true; len.div_ceil(SYMBOL_BYTES)] }
    }

    pub fn add(&mut self, candidate: &[u8]) {
        self.disputed.resize(candidate.len().div_ceil(SYMBOL_BYTES), false);
        let (ours, our_tail) = self.block.as_chunks::<SYMBOL_BYTES>();
        let (theirs, their_tail) = candidate.as_chunks::<SYMBOL_BYTES>();
        let differs = ours.iter().zip(theirs).map(|(a, b)| a != b).chain([our_tail != their_tail]);
        self.disputed.iter_mut().zip(differs).for_each(|(flag, differs)| *flag |= differs);
    }

    /// The block with its erased bytes zeroed, and their ranges.
    pub fn finish(mut self, layout: &Layout) -> (Vec<u8>, Vec<Range<usize>>) {
        let mut erased = Vec::new();
        let (mut flags, mut offset) = (&self.disputed[..], 0);
        for segment in &layout.segments {
            let (own, rest) = flags.split_at(flags.len().min(segment.padded_len() / SYMBOL_BYTES));
            for row in own.chunks(segment.row_len() / SYMBOL_BYTES) {
                let byte = |symbol: usize| self.block.len().min(offset + symbol * SYMBOL_BYTES);
                erased
                    .extend(row_ranges(row).into_iter().map(|run| byte(run.start)..byte(run.end)));
                offset += segment.row_len();
            }
            flags = rest;
        }
        merge(&mut erased, 0);
        erased.iter().for_each(|range| self.block[range.clone()].fill(0));
        (self.block, erased)
    }
}

/// The ranges to erase in one row. A row with any dispute is uncertified, so erasing more of it leaves the
/// promised share intact.
fn row_ranges(disputed: &[bool]) -> Vec<Range<usize>> {
    let mut runs = Vec::new();
    let mut start = 0;
    for run in disputed.chunk_by(|a, b| a == b) {
        if run[0] {
            runs.push(start..start + run.len());
        }
        start += run.len();
    }
    let mut gap = 1;
    while runs.len() > MAX_RANGES_PER_ROW {
        merge(&mut runs, gap);
        gap *= 2;
    }
    runs
}

/// Joins sorted ranges that are at most `gap` apart.
fn merge(ranges: &mut Vec<Range<usize>>, gap: usize) {
    ranges.dedup_by(|next, last| {
        let near = next.start - last.end <= gap;
        if near {
            last.end = next.end;
        }
        near
    });
}
