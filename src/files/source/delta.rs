//! The pieces that the receiver has of one file.

use std::collections::HashMap;

use crate::wire::sync::{Grain, Stretch};

/// The most pieces that are kept. So many take about 50 MB, and cover 2 TB. Any more are not used.
const MAX_PIECES: usize = 450_000;

pub(super) struct Pieces {
    pub grain: Grain,
    /// The pieces, in the order of the receiver's file.
    all: Vec<Stretch>,
    /// Each piece's position in `all`, by the start of its hash.
    index: HashMap<u64, u32>,
    /// How far into its file the receiver has told of its pieces.
    pub known_end: u64,
    /// The piece after the one that was last found.
    likely: Option<usize>,
}

impl Pieces {
    pub fn new(grain: Grain) -> Self {
        Self { grain, all: Vec::new(), index: HashMap::new(), known_end: 0, likely: None }
    }

    pub fn add(&mut self, piece: Stretch) {
        self.known_end = piece.start.saturating_add(piece.len.into());
        if self.all.len() < MAX_PIECES {
            self.index.entry(key(&piece.hash)).or_insert(self.all.len() as u32);
            self.all.push(piece);
        }
    }

    /// A piece with these bytes. One at `start` is best, since the receiver may not need to move it.
    pub fn find(&mut self, start: u64, bytes: &[u8]) -> Option<Stretch> {
        let hash = blake3::hash(bytes).into();
        let in_place = self.all.binary_search_by_key(&start, |piece| piece.start).ok();
        let anywhere = self.index.get(&key(&hash)).map(|at| *at as usize);
        let found = [in_place, self.likely, anywhere].into_iter().flatten().find(|&at| {
            self.all.get(at).is_some_and(|it| it.hash == hash && it.len as usize == bytes.len())
        });
        self.likely = found.map(|at| at + 1);
        found.map(|at| self.all[at])
    }

    /// A piece at the start of `ahead`, if the file goes on as the receiver's does. Mostly it does, and
    /// that spares the search for a place to cut.
    pub fn follow(&mut self, start: u64, ahead: &[u8]) -> Option<Stretch> {
        let len = self.all.get(self.likely?)?.len as usize;
        self.find(start, ahead.get(..len).filter(|bytes| !bytes.is_empty())?)
    }
}

fn key(hash: &[u8; 32]) -> u64 {
    u64::from_le_bytes(hash.as_chunks().0[0])
}
