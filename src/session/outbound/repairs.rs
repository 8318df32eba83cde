//! Blocks that the other end has asked for again, in the code that corrects.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::code::{Packet, Params};
use crate::wire::blocks::{BlockKeys, Sealed};
use crate::wire::frame::Kind;

/// By block, the round that is asked for.
#[derive(Default)]
pub(super) struct Repairs(BTreeMap<u64, (u8, State)>);

enum State {
    Asked,
    Encoding,
    Encoded(Vec<Packet>),
}

pub(in crate::session) struct Encoding {
    params: Params,
    keys: Arc<BlockKeys>,
    block: (u64, Kind),
    ciphertext: Bytes,
}

impl Repairs {
    /// `asked` are the blocks to repair, with their rounds. All other repairs are forgotten.
    pub fn on_requests(&mut self, asked: impl Iterator<Item = (u64, u8)>) {
        let mut old = std::mem::take(&mut self.0);
        for (block, round) in asked {
            let known = old.remove(&block).filter(|(known, _)| *known == round);
            self.0.entry(block).or_insert(known.unwrap_or((round, State::Asked)));
        }
    }

    /// The oldest block that is yet to be encoded.
    pub fn next(&self) -> Option<u64> {
        self.0.iter().find(|(_, (_, state))| matches!(state, State::Asked)).map(|(block, _)| *block)
    }

    pub fn begin(
        &mut self,
        params: Params,
        keys: Arc<BlockKeys>,
        block: &Sealed,
    ) -> Option<Encoding> {
        self.0.get_mut(&block.number)?.1 = State::Encoding;
        let ciphertext = block.ciphertext.clone();
        Some(Encoding { params, keys, block: (block.number, block.kind), ciphertext })
    }

    /// Tells whether the packets are still wanted. Every round of repair has the same packets.
    pub fn on_encoded(&mut self, block: u64, packets: Vec<Packet>) -> bool {
        let waiting = self.0.get_mut(&block).filter(|it| !matches!(it.1, State::Encoded(_)));
        waiting.map(|(_, state)| *state = State::Encoded(packets)).is_some()
    }

    pub fn packets(&self, block: u64) -> Option<(u8, &Vec<Packet>)> {
        let (round, State::Encoded(packets)) = self.0.get(&block)? else { return None };
        Some((*round, packets))
    }

    pub fn encoded(&self) -> impl Iterator<Item = u64> {
        self.0.keys().copied().filter(|&block| self.packets(block).is_some())
    }
}

impl Encoding {
    pub fn size(&self) -> usize {
        self.ciphertext.len()
    }

    pub fn run(self) -> (u64, Vec<Packet>) {
        let (number, kind) = self.block;
        (number, self.keys.reseal(self.params, number, kind, &self.ciphertext))
    }
}
