//! The packets of one block, as they arrive and until it is decoded.

use std::time::Instant;

use bytes::Bytes;

use crate::code::{Params, PathSet};
use crate::wire::frame::Kind;

/// One sending of a block: the first, or a repair.
pub(super) struct Round {
    pub number: u8,
    packets: Vec<Option<(Kind, Bytes)>>,
    /// When the round first had N − T packets.
    pub quorum_at: Option<Instant>,
    /// The paths whose packets the last attempt to decode had.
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

    /// Each path's packet, whatever kind it claims.
    pub fn packets(&self) -> Vec<Option<Bytes>> {
        self.packets.iter().map(|slot| slot.as_ref().map(|(_, packet)| packet.clone())).collect()
    }

    /// Keeps a path's first packet. A second is a resend after a redial, or a lie.
    pub fn add(&mut self, params: Params, path: usize, kind: Kind, packet: Bytes, now: Instant) {
        self.packets[path].get_or_insert((kind, packet));
        if self.present().len() >= params.quorum() {
            self.quorum_at.get_or_insert(now);
        }
    }

    pub fn remove(&mut self, path: usize) -> Option<Bytes> {
        self.packets[path].take().map(|(_, packet)| packet)
    }

    /// Whether the other paths can add nothing. In the (N, N − 2T) code, N − T packets that agree
    /// include enough honest ones to fix the block.
    pub fn settles_early(&self, params: Params) -> bool {
        let correcting = self.packets.iter().flatten().filter(|(kind, _)| *kind == Kind::Metadata);
        self.may_settle_early && correcting.count() >= params.quorum()
    }

    /// The length of the round's packets, taken so that no T paths can raise it.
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

    /// The block's kind, and its packets for an attempt to decode.
    pub fn attempt(&mut self, params: Params) -> (Kind, Vec<Option<Bytes>>) {
        self.tried = self.present();
        let count = |kind| self.packets.iter().flatten().filter(|(own, _)| *own == kind).count();
        let kind = if count(Kind::Data) >= params.quorum() { Kind::Data } else { Kind::Metadata };
        // A packet of the outvoted kind goes in empty, so that the decoder calls it a lie.
        let of_kind = |(own, packet): &(Kind, Bytes)| {
            if *own == kind { packet.clone() } else { Bytes::new() }
        };
        (kind, self.packets.iter().map(|slot| slot.as_ref().map(of_kind)).collect())
    }

    #[cfg(test)]
    pub fn held_bytes(&self) -> usize {
        self.packets.iter().flatten().map(|(_, packet)| packet.len()).sum()
    }
}
