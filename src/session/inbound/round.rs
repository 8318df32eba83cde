//! The packets of one block, as they arrive and until it is decoded.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use crate::code::{Decoded, Params, PathSet, Refusal};
use crate::wire::blocks::BlockKeys;
use crate::wire::frame::Kind;

/// One sending of a block: the first, or a repair.
pub(super) struct Round {
    pub number: u8,
    packets: Vec<Option<(Kind, Bytes)>>,
    /// When the k-th packet came.
    pub quorum_at: Option<Instant>,
    /// The packets that the last attempt to decode had.
    pub tried: PathSet,
    may_settle_early: bool,
}

impl Round {
    pub fn new(params: Params, number: u8, may_settle_early: bool) -> Self {
        Self {
            number,
            packets: vec![None; params.paths()],
            quorum_at: None,
            tried: PathSet::default(),
            may_settle_early,
        }
    }

    pub fn present(&self) -> PathSet {
        PathSet::filled(&self.packets)
    }

    pub fn packet(&self, path: usize) -> Option<&(Kind, Bytes)> {
        self.packets[path].as_ref()
    }

    /// Keeps a path's first packet. A second is a resend after a redial, or a lie.
    pub fn add(&mut self, params: Params, path: usize, kind: Kind, packet: Bytes, now: Instant) {
        self.packets[path].get_or_insert((kind, packet));
        if self.present().len() >= params.quorum() {
            self.quorum_at.get_or_insert(now);
        }
    }

    /// Whether the other paths can add nothing. In the (N, N − 2T) code, N − T packets that agree
    /// include enough honest ones to fix the block.
    pub fn settles_early(&self, params: Params) -> bool {
        let correcting = self.packets.iter().flatten().filter(|(kind, _)| *kind == Kind::Metadata);
        self.may_settle_early && correcting.count() >= params.quorum()
    }

    /// A packet's length, as no T paths can raise it.
    pub fn packet_len(&self, params: Params) -> usize {
        let mut lens: Vec<usize> = self.packets.iter().flatten().map(|(_, it)| it.len()).collect();
        lens.sort_unstable();
        lens.into_iter().nth_back(params.tolerate()).unwrap_or(0)
    }

    /// When this round became due, if it has enough packets and some have not been tried.
    pub fn untried_since(&self) -> Option<Instant> {
        self.quorum_at.filter(|_| self.present() != self.tried)
    }

    /// The paths that the first attempt to decode could wait for. Later attempts wait for none.
    pub fn owed_by(&self, params: Params) -> PathSet {
        let is_waiting =
            self.quorum_at.is_some() && self.tried.is_empty() && !self.settles_early(params);
        if is_waiting { params.all_paths() - self.present() } else { PathSet::default() }
    }

    pub fn job(&mut self, params: Params, block: u64, keys: Arc<BlockKeys>) -> Job {
        self.tried = self.present();
        let data = self.packets.iter().flatten().filter(|(kind, _)| *kind == Kind::Data).count();
        let kind = if data >= params.quorum() { Kind::Data } else { Kind::Metadata };
        // A packet of the outvoted kind goes in empty, so that the decoder calls it a lie.
        let of_kind = |(own, packet): &(Kind, Bytes)| {
            if *own == kind { packet.clone() } else { Bytes::new() }
        };
        let packets = self.packets.iter().map(|slot| slot.as_ref().map(of_kind)).collect();
        Job { params, block, round: self.number, kind, packets, keys }
    }

    #[cfg(test)]
    pub fn held_bytes(&self) -> usize {
        self.packets.iter().flatten().map(|(_, packet)| packet.len()).sum()
    }
}

/// A block to decode. It is handed out so that it can run on any thread.
pub(crate) struct Job {
    params: Params,
    block: u64,
    round: u8,
    kind: Kind,
    packets: Vec<Option<Bytes>>,
    keys: Arc<BlockKeys>,
}

pub(crate) struct Verdict {
    pub(super) block: u64,
    pub(super) round: u8,
    pub(super) kind: Kind,
    pub(super) missing: PathSet,
    pub(super) outcome: Result<Decoded, Refusal>,
}

/// One attempt to decode, for drills to check and to draw.
#[derive(Clone, Copy)]
pub(crate) struct BlockSeen<'a> {
    pub block: u64,
    pub kind: Kind,
    pub round: u8,
    pub packets: &'a [Option<Bytes>],
    /// `None` if the block was refused.
    pub decoded: Option<&'a Decoded>,
}

impl Job {
    /// The bytes of its packets.
    pub fn size(&self) -> usize {
        self.packets.iter().flatten().map(Bytes::len).sum()
    }

    pub fn run(self, observe: impl FnOnce(BlockSeen<'_>)) -> Verdict {
        let Self { params, block, round, kind, packets, keys } = self;
        let outcome = keys.open(params, block, kind, &packets);
        observe(BlockSeen {
            block,
            kind,
            round,
            packets: &packets,
            decoded: outcome.as_ref().ok(),
        });
        Verdict {
            block,
            round,
            kind,
            missing: params.all_paths() - PathSet::filled(&packets),
            outcome,
        }
    }
}
