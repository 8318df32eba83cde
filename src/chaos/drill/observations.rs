//! Sets what the receiver concludes about each block beside what the proxy really did to it.

use crate::chaos::adversary::Adversary;
use crate::chaos::record::{BlockId, Deed};
use crate::code::{PathSet, SyndromeGraph, syndrome_graph};
use crate::session::BlockSeen;
use crate::wire::frame::Kind;

/// The most syndrome graphs that a run computes, since each costs a pass over every pair of packets.
const MAX_GRAPHS: usize = 16;

/// One decoding of a block. A block that was repaired has several.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Decoding {
    pub block: u64,
    pub round: u8,
    pub is_data: bool,
    pub len: usize,
    /// The paths whose packet the proxy changed.
    pub altered: PathSet,
    /// The paths on which the proxy sent a false packet beside the true one, so that either may have been used.
    pub injected: PathSet,
    /// The paths whose packet the proxy delayed or dropped, or kept waiting behind a frame that it held back.
    pub withheld: PathSet,
    /// The paths on which the proxy repeated the packet, or was losing datagrams at the time.
    pub disturbed: PathSet,
    /// The paths that the receiver went on without.
    pub missing: PathSet,
    pub liars: PathSet,
    pub suspects: PathSet,
    pub erased: usize,
}

/// A block that was lied about, as the inner products alone show it.
#[derive(Clone, Debug)]
pub(crate) struct BlockGraph {
    pub decoding: Decoding,
    pub graph: SyndromeGraph,
    /// Whether V*, the set of certified packets, is too small to determine the block.
    pub is_ambiguous: bool,
}

#[derive(Default)]
pub(crate) struct Observations {
    pub decodings: Vec<Decoding>,
    /// The attempts at decoding that gave no block.
    pub refusals: Vec<Decoding>,
    /// The first ambiguous block, or failing that the first with a lie.
    pub example: Option<BlockGraph>,
    graphs: usize,
}

impl Observations {
    pub(super) fn see(&mut self, adversary: &Adversary, seen: BlockSeen<'_>) {
        let BlockSeen { block, kind, round, packets, decoded } = seen;
        let id = BlockId { transfer: adversary.latest_transfer(), block };
        let did = |deeds: &[Deed]| adversary.record.paths(id, round, deeds);
        let missing: PathSet = (0..packets.len()).filter(|&path| packets[path].is_none()).collect();
        let waiting = adversary.record.blocked() & missing;
        let decoding = Decoding {
            block,
            round,
            is_data: kind == Kind::Data,
            altered: did(&[Deed::Altered]),
            injected: did(&[Deed::Injected]),
            withheld: did(&[Deed::Delayed, Deed::Dropped]) | waiting,
            disturbed: did(&[Deed::Repeated]) | adversary.rules.losing_datagrams(),
            missing,
            ..Decoding::default()
        };
        let Some(decoded) = decoded else { return self.refusals.push(decoding) };
        let decoding = Decoding {
            len: decoded.block.len(),
            liars: decoded.liars,
            suspects: decoded.suspects,
            erased: decoded.erased.iter().map(|range| range.len()).sum(),
            ..decoding
        };
        self.decodings.push(decoding);

        let has_lie = decoding.is_data && !(decoding.altered - decoding.missing).is_empty();
        let is_wanted = !self.example.as_ref().is_some_and(|example| example.is_ambiguous);
        if has_lie && is_wanted && !packets.is_empty() && self.graphs < MAX_GRAPHS {
            self.graphs += 1;
            let Ok(graph) = syndrome_graph(adversary.params, packets) else { return };
            let is_ambiguous = graph.certified().len() < adversary.params.quorum();
            if is_ambiguous || self.example.is_none() {
                self.example = Some(BlockGraph { decoding, graph, is_ambiguous });
            }
        }
    }
}
