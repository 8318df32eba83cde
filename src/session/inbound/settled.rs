//! Blocks that were settled early. Their late packets are still checked, so that a liar is named
//! even when it is not among the fastest paths.

use std::collections::VecDeque;

use bytes::Bytes;

use super::decoding::Decoder;
use super::round::Round;
use crate::code::PathSet;
use crate::wire::frame::Kind;

const MAX_BLOCKS: usize = 64;
const MAX_PACKET: usize = 32 << 10;

pub(super) struct Settled {
    decoder: Decoder,
    blocks: VecDeque<Block>,
}

struct Block {
    number: u64,
    true_packets: Vec<Option<Bytes>>,
    unchecked: PathSet,
}

impl Settled {
    pub fn new(decoder: Decoder) -> Self {
        Self { decoder, blocks: VecDeque::new() }
    }

    /// `round` was decoded from the packets that it has tried, and those of `liars` were false.
    /// Returns the liars among the packets that have come since.
    pub fn keep(&mut self, number: u64, round: &Round, liars: PathSet) -> PathSet {
        let true_packet = |path| {
            let (_, packet) =
                round.packet(path).filter(|_| (round.tried - liars).contains(path))?;
            Some(packet.clone())
        };
        let true_packets: Vec<_> = (0..self.decoder.params.paths()).map(true_packet).collect();
        let unchecked = self.decoder.params.all_paths() - round.tried;
        if unchecked.is_empty() || true_packets.iter().flatten().any(|it| it.len() > MAX_PACKET) {
            return PathSet::default();
        }
        if self.blocks.len() == MAX_BLOCKS {
            self.blocks.pop_front();
        }
        self.blocks.push_back(Block { number, true_packets, unchecked });
        let has_lied = |&path: &usize| {
            round.packet(path).is_some_and(|packet| self.is_false(number, path, packet.clone()))
        };
        unchecked.iter().filter(has_lied).collect()
    }

    /// Whether `packet` is provably false, for a block that was settled early. Each path is checked only once.
    pub fn is_false(&mut self, number: u64, path: usize, (kind, packet): (Kind, Bytes)) -> bool {
        let is_it = |block: &&mut Block| block.number == number && block.unchecked.contains(path);
        let Some(block) = self.blocks.iter_mut().rfind(is_it) else { return false };
        block.unchecked.remove(path);
        kind != Kind::Metadata
            || self.decoder.is_false((number, kind), &block.true_packets, path, packet)
    }
}
