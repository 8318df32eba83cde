//! Blocks that are cut into pieces, as their pieces arrive.
//!
//! Pieces that claim one shape make one *copy*, whichever paths they came on. A whole copy is audited.
//! If it fails, every path is asked for all of the block, and each path's copy is kept apart and audited in
//! its turn. The one that passes shows whose pieces were false.
//!
//! One liar can make a whole copy of a block that does not exist yet. So a trial, which draws the audit's
//! key, waits until the sender has said that the block was sent.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::code::PathSet;
use crate::wire::control::Held;
use crate::wire::frame::Kind;
use crate::wire::ledger::{Mark, block_mark};
use crate::wire::piece::{Piece, Shape};

/// The pieces of a path that has forged a fingerprint are ignored for this long.
const FORGER_MEMORY: Duration = Duration::from_secs(60);
/// A path that has brought nothing for this long counts as late. Statuses come more often.
const SILENCE: Duration = Duration::from_millis(1500);

pub(super) struct Assembly {
    blocks: BTreeMap<u64, Block>,
    /// The most bytes of first-round pieces that are held for one path.
    byte_credit: usize,
    paths: Vec<PathState>,
    /// Some piece has come, so the sender wants to hear of pieces.
    pub is_in_use: bool,
}

#[derive(Clone, Copy)]
struct PathState {
    serial: u64,
    held_bytes: usize,
    heard_at: Instant,
    forged_at: Option<Instant>,
}

#[derive(Default)]
struct Block {
    copies: Vec<BlockCopy>,
    /// The copy that is being decoded or audited.
    on_trial: Option<usize>,
    /// When the current trial began, T + 1 paths had said that the block was sent.
    was_surely_sent: bool,
    /// Every path has been asked for the whole block.
    is_under_repair: bool,
}

struct BlockCopy {
    shape: Shape,
    round: u8,
    /// The path that brought the copy's first piece. A repair's copy has no piece from any other path.
    first_path: usize,
    /// Each piece that has come, with the path that it came on.
    pieces: Vec<Option<(usize, Bytes)>>,
    fingerprints: Vec<[u8; 32]>,
    /// A bit for each piece that is here.
    held: u32,
    trials: u32,
    is_false: bool,
}

impl BlockCopy {
    fn new(shape: Shape, round: u8, first_path: usize) -> Self {
        let (pieces, fingerprints) = (vec![None; shape.pieces()], vec![[0; 32]; shape.pieces()]);
        Self { shape, round, first_path, pieces, fingerprints, held: 0, trials: 0, is_false: false }
    }

    fn put(&mut self, path: usize, piece: Piece) {
        self.pieces[piece.index] = Some((path, piece.bytes));
        self.fingerprints[piece.index] = piece.fingerprint;
        self.held |= 1 << piece.index;
    }
}

impl Block {
    fn next_trial(&self) -> Option<usize> {
        let ready = self
            .copies
            .iter()
            .enumerate()
            .filter(|(_, it)| it.held == it.shape.all() && !it.is_false);
        ready
            .min_by_key(|(_, copy)| copy.trials)
            .map(|(index, _)| index)
            .filter(|_| self.on_trial.is_none())
    }

    fn has_failed(&self) -> bool {
        self.copies
            .iter()
            .enumerate()
            .any(|(index, it)| it.trials > u32::from(self.on_trial == Some(index)))
    }
}

impl Assembly {
    pub fn new(paths: usize, byte_credit: usize, now: Instant) -> Self {
        let path = PathState { serial: 0, held_bytes: 0, heard_at: now, forged_at: None };
        Self { blocks: BTreeMap::new(), byte_credit, paths: vec![path; paths], is_in_use: false }
    }

    /// Notes that something has come on `path`. `serial` is a piece's serial number, or 0 for anything else.
    pub fn on_heard(&mut self, path: usize, serial: u64, now: Instant) {
        let state = &mut self.paths[path];
        (state.heard_at, state.serial) = (now, if serial > 0 { serial } else { state.serial });
    }

    pub fn silent_paths(&self, round_trip: Duration, now: Instant) -> PathSet {
        let is_silent = |path: &usize| now > self.paths[*path].heard_at + SILENCE + round_trip;
        (0..self.paths.len()).filter(is_silent).collect()
    }

    /// Tells whether the piece is new, or with `None` that no honest path could have brought it.
    pub fn add(
        &mut self,
        path: usize,
        number: u64,
        round: u8,
        piece: Piece,
        now: Instant,
    ) -> Option<bool> {
        self.is_in_use = true;
        let (state, len) = (&mut self.paths[path], piece.bytes.len());
        if round == 0 && state.forged_at.is_some_and(|at| now < at + FORGER_MEMORY) {
            return Some(false);
        }
        if round > 0 && !self.blocks.get(&number).is_some_and(|block| block.is_under_repair)
            || round > 1
        {
            return None;
        }
        let copies = &mut self.blocks.entry(number).or_default().copies;
        let is_own = |copy: &BlockCopy| copy.round == round && copy.first_path == path;
        let fits = |copy: &BlockCopy| {
            copy.shape == piece.shape && (is_own(copy) || round + copy.round == 0)
        };
        let index = match copies.iter().position(fits) {
            Some(index) => index,
            None if copies.iter().any(is_own) => return None,
            None => {
                copies.push(BlockCopy::new(piece.shape, round, path));
                copies.len() - 1
            }
        };
        let copy = &mut copies[index];
        if copy.pieces[piece.index].is_some() {
            return Some(false);
        }
        if round == 0 {
            state.held_bytes =
                Some(state.held_bytes + len).filter(|held| *held <= self.byte_credit)?;
        }
        copy.put(path, piece);
        Some(true)
    }

    /// Takes a block that is whole in one piece as the path's own copy, kept apart like a repair's.
    pub fn add_whole(&mut self, path: usize, number: u64, piece: &Piece) {
        let copies = &mut self.blocks.entry(number).or_default().copies;
        if !copies.iter().any(|copy| copy.round == 1 && copy.first_path == path) {
            let mut copy = BlockCopy::new(piece.shape, 1, path);
            copy.put(path, piece.clone());
            copies.push(copy);
        }
    }

    /// Whether a copy is ready for its trial.
    /// The quorum in force has said that the blocks below `sent` were sent.
    pub fn has_trial(&self, sent: u64) -> bool {
        self.blocks.range(..sent).any(|(_, block)| block.next_trial().is_some())
    }

    /// The block, the round, the kind and the pieces of the first copy that is ready.
    pub fn begin_trial(
        &mut self,
        sent: u64,
        surely_sent: u64,
    ) -> Option<(u64, u8, Kind, Vec<Bytes>)> {
        let (&number, block) =
            self.blocks.range_mut(..sent).find(|(_, it)| it.next_trial().is_some())?;
        (block.on_trial, block.was_surely_sent) = (block.next_trial(), number < surely_sent);
        let copy = &mut block.copies[block.on_trial?];
        copy.trials += 1;
        let pieces = copy.pieces.iter().flatten().map(|(_, bytes)| bytes.clone());
        let round = copy.round.min(block.is_under_repair.into());
        Some((number, round, copy.shape.kind, pieces.collect()))
    }

    /// Whether the key of the block's audit is known to have been drawn after the sender made the block.
    pub fn was_surely_sent(&self, number: u64) -> bool {
        self.blocks.get(&number).is_some_and(|block| block.was_surely_sent)
    }

    /// Ends a failed trial. Unless the failure `is_proved`, the copy may be tried again.
    pub fn fail_trial(&mut self, number: u64, is_proved: bool) {
        if let Some(block) = self.blocks.get_mut(&number)
            && let Some(index) = block.on_trial.take()
        {
            block.copies[index].is_false = is_proved;
        }
    }

    /// Drops the block, whose copy on trial has passed. Returns its mark, and the paths whose pieces differ.
    pub fn pass_trial(&mut self, number: u64) -> Option<(Mark, PathSet)> {
        let Block { copies, on_trial, .. } = self.blocks.remove(&number)?;
        let index = on_trial?;
        let (truth, mut liars) = (&copies[index], PathSet::default());
        for (other, copy) in copies.iter().enumerate() {
            for (at, piece) in copy.pieces.iter().enumerate() {
                let Some((path, bytes)) = piece else { continue };
                self.paths[*path].held_bytes -= if copy.round == 0 { bytes.len() } else { 0 };
                let is_true = || {
                    copy.shape == truth.shape
                        && truth.pieces[at].as_ref().is_some_and(|it| it.1 == bytes)
                };
                if other != index && !is_true() {
                    liars.insert(*path);
                }
            }
        }
        Some((block_mark(&truth.fingerprints), liars))
    }

    /// Drops a block that has been accepted from its copies. Returns the paths that passed it off as data.
    pub fn discard(&mut self, number: u64) -> PathSet {
        let mut forgers = PathSet::default();
        for copy in self.blocks.remove(&number).into_iter().flat_map(|it| it.copies) {
            for (path, bytes) in copy.pieces.into_iter().flatten() {
                self.paths[path].held_bytes -= if copy.round == 0 { bytes.len() } else { 0 };
                if copy.shape.kind == Kind::Data {
                    forgers.insert(path);
                }
            }
        }
        forgers
    }

    /// Drops the pieces that `path` has put in untried first-round copies, or each of those would need a repair.
    pub fn distrust(&mut self, path: usize, now: Instant) {
        self.paths[path].forged_at = Some(now);
        let copies = self.blocks.values_mut().flat_map(|block| &mut block.copies);
        for copy in copies.filter(|copy| copy.round == 0 && copy.trials == 0) {
            for (at, piece) in copy.pieces.iter_mut().enumerate() {
                if let Some((_, bytes)) = piece.take_if(|(from, _)| *from == path) {
                    self.paths[path].held_bytes -= bytes.len();
                    copy.held &= !(1 << at);
                }
            }
        }
    }

    /// Opens up to `limit` repairs, and one for the `oldest` block, which holds up all the others.
    pub fn open_repairs(&mut self, limit: usize, oldest: u64) {
        let mut open = self.repairs().count();
        for (&number, block) in self.blocks.iter_mut().filter(|(_, it)| !it.is_under_repair) {
            block.is_under_repair = (open < limit || number == oldest) && block.has_failed();
            open += usize::from(block.is_under_repair);
        }
    }

    pub fn repairs(&self) -> impl Iterator<Item = (u64, u8)> {
        self.blocks
            .iter()
            .filter(|(_, block)| block.is_under_repair)
            .map(|(number, _)| (*number, 1))
    }

    pub fn held(&self) -> impl Iterator<Item = Held> {
        self.blocks.iter().flat_map(|(&block, state)| {
            let first = state.copies.iter().filter(|copy| copy.round == 0 && copy.held != 0);
            first.map(move |copy| Held {
                block,
                shape: Some(copy.shape.number()),
                pieces: copy.held,
            })
        })
    }

    pub fn serials(&self) -> Vec<u64> {
        self.paths.iter().filter(|_| self.is_in_use).map(|path| path.serial).collect()
    }

    pub fn clear(&mut self) {
        self.blocks.clear();
    }

    #[cfg(test)]
    pub fn held_bytes(&self) -> usize {
        let pieces = self.blocks.values().flat_map(|it| &it.copies).flat_map(|it| &it.pieces);
        pieces.flatten().map(|(_, bytes)| bytes.len()).sum()
    }
}
