//! Short blocks of a bonded tunnel, which come whole on every path in use. Of T + 1 equal copies one is true, so
//! they need an audit only where a path withholds its copy.

use std::collections::{BTreeMap, VecDeque};

use crate::code::{Params, PathSet};
use crate::wire::piece::Piece;

/// How many settled blocks are remembered, so that a liar is named even when it is not among the fastest paths.
const MAX_SETTLED: usize = 64;

pub(super) struct Copies {
    params: Params,
    /// By block, each path's copy.
    blocks: BTreeMap<u64, Vec<Option<Piece>>>,
    byte_credit: usize,
    held: Vec<usize>,
    settled: VecDeque<(u64, [u8; 32])>,
}

impl Copies {
    pub fn new(params: Params, byte_credit: usize) -> Self {
        let (blocks, settled) = Default::default();
        Self { params, blocks, byte_credit, held: vec![0; params.paths()], settled }
    }

    /// Keeps a path's first copy of the block. Returns `None` if no honest path could have brought `piece`.
    pub fn add(&mut self, path: usize, block: u64, piece: Piece) -> Option<()> {
        let held = self.held[path] + piece.bytes.len();
        (piece.shape.pieces() == 1 && held <= self.byte_credit).then_some(())?;
        match &mut self.blocks.entry(block).or_insert_with(|| vec![None; self.params.paths()])[path]
        {
            Some(first) => return (first.bytes == piece.bytes).then_some(()),
            empty => (*empty, self.held[path]) = (Some(piece), held),
        }
        Some(())
    }

    /// A copy of `block` that at least `needed` paths have brought.
    pub fn agreed(&self, block: u64, needed: usize) -> Option<Piece> {
        let copies = self.blocks.get(&block)?.iter().flatten();
        let is_backed =
            |copy: &&Piece| copies.clone().filter(|it| it.bytes == copy.bytes).count() >= needed;
        copies.clone().find(is_backed).cloned()
    }

    pub fn has(&self, block: u64) -> bool {
        self.blocks.contains_key(&block)
    }

    /// Each copy of the blocks below `end`, with its block and its path.
    pub fn below(&self, end: u64) -> impl Iterator<Item = (u64, usize, &Piece)> {
        self.blocks.range(..end).flat_map(|(&block, copies)| {
            copies
                .iter()
                .enumerate()
                .filter_map(move |(path, it)| Some((block, path, it.as_ref()?)))
        })
    }

    pub fn waiting(&self) -> Vec<u64> {
        self.blocks.keys().copied().collect()
    }

    /// Drops the copies of a block that is accepted, and returns the paths whose copies differ from `truth`.
    /// The block was not short if there is no `truth`.
    pub fn settle(&mut self, block: u64, truth: Option<&Piece>) -> PathSet {
        let mut differing = PathSet::default();
        for (path, copy) in self.blocks.remove(&block).into_iter().flatten().enumerate() {
            let Some(copy) = copy else { continue };
            self.held[path] -= copy.bytes.len();
            if truth.is_none_or(|it| it.bytes != copy.bytes) {
                differing.insert(path);
            }
        }
        differing
    }

    /// Only a block that is proved can show a late copy to be false.
    pub fn remember(&mut self, block: u64, truth: &Piece) {
        self.settled.truncate(MAX_SETTLED - 1);
        self.settled.push_front((block, truth.fingerprint));
    }

    pub fn is_false(&self, block: u64, late: &Piece) -> bool {
        self.settled.iter().any(|(number, truth)| *number == block && *truth != late.fingerprint)
    }

    pub fn clear(&mut self) {
        self.blocks.clear();
    }

    #[cfg(test)]
    pub fn held_bytes(&self) -> usize {
        self.held.iter().sum()
    }
}
