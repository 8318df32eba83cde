//! The pieces that the receiver has of one file.

use std::collections::HashMap;

use crate::wire::sync::{Grain, Piece};

/// They take about 50 MB, and cover 2 TB. Any more are not used.
const MAX_PIECES: usize = 450_000;

pub(super) struct Pieces {
    pub grain: Grain,
    /// In the order of the receiver's file.
    all: Vec<Piece>,
    /// By the start of their hashes.
    index: HashMap<u64, u32>,
}

impl Pieces {
    pub fn new(grain: Grain) -> Self {
        Self { grain, all: Vec::new(), index: HashMap::new() }
    }

    pub fn add(&mut self, piece: Piece) {
        if self.all.len() < MAX_PIECES {
            self.index.entry(key(&piece.hash)).or_insert(self.all.len() as u32);
            self.all.push(piece);
        }
    }

    /// A piece with these bytes. One at `start` is best, since the receiver may not need to move it.
    pub fn find(&self, start: u64, bytes: &[u8]) -> Option<Piece> {
        let hash = blake3::hash(bytes).into();
        let in_place = self.all.binary_search_by_key(&start, |piece| piece.start).ok();
        let anywhere = self.index.get(&key(&hash)).map(|at| *at as usize);
        let mut candidates = in_place.into_iter().chain(anywhere).map(|at| self.all[at]);
        candidates.find(|piece| piece.hash == hash && piece.len as usize == bytes.len())
    }
}

fn key(hash: &[u8; 32]) -> u64 {
    u64::from_le_bytes(hash.as_chunks().0[0])
}
