//! One attempt to get a block from what the paths have brought.

use std::sync::Arc;

use bytes::Bytes;

use crate::code::header::Layout;
use crate::code::{Decoded, Params, PathSet, Refusal};
use crate::wire::audit::{Answer, Question};
use crate::wire::blocks::BlockKeys;
use crate::wire::control::Flow;
use crate::wire::frame::Kind;
use crate::wire::plan::Proof;

/// What all of a flow's attempts share.
#[derive(Clone)]
pub(super) struct Decoder {
    pub params: Params,
    pub flow: Flow,
    pub keys: Arc<BlockKeys>,
    /// Only a drill or the simulation sets this flag and `skips_audits`.
    pub is_fingerprint_broken: bool,
    #[cfg(test)]
    pub skips_audits: bool,
}

impl Decoder {
    pub fn new(params: Params, flow: Flow, keys: Arc<BlockKeys>) -> Self {
        Self {
            params,
            flow,
            keys,
            is_fingerprint_broken: false,
            #[cfg(test)]
            skips_audits: false,
        }
    }

    /// Whether a late packet is provably false, beside `true_packets` that have made their block certain.
    pub fn is_false(
        &self,
        block: (u64, Kind),
        true_packets: &[Option<Bytes>],
        path: usize,
        packet: Bytes,
    ) -> bool {
        let mut packets = true_packets.to_vec();
        packets[path] = Some(packet);
        self.keys
            .decode(self.params, block.0, block.1, &packets, false)
            .is_ok_and(|decoded| decoded.liars.contains(path))
    }

    fn proof(&self, kind: Kind) -> Proof {
        #[cfg(test)]
        if self.skips_audits {
            return Proof::None;
        }
        self.keys.plan(kind).proof
    }
}

pub(in crate::session) struct Decoding {
    pub(super) decoder: Decoder,
    pub(super) block: u64,
    pub(super) round: u8,
    pub(super) kind: Kind,
    pub(super) material: Material,
}

pub(super) enum Material {
    /// Each path's packet, if it has come.
    Packets(Vec<Option<Bytes>>),
    /// The block's pieces, in order.
    Pieces(Vec<Bytes>),
}

pub(in crate::session) struct Outcome {
    pub(super) block: u64,
    pub(super) round: u8,
    pub(super) kind: Kind,
    pub(super) missing: PathSet,
    pub(super) result: Result<Decoded, Refusal>,
    pub(super) backing: Backing,
}

/// What shows that T liars have not made a block.
#[derive(Clone, Copy)]
pub(super) enum Backing {
    /// The block's code has made it certain.
    Certain,
    /// The block counts once the sender has given this same answer.
    Audit(Answer),
    Nothing,
}

/// One attempt to decode, for drills to check and to draw.
#[derive(Clone, Copy)]
pub(crate) struct BlockSeen<'a> {
    pub block: u64,
    pub kind: Kind,
    pub round: u8,
    /// Each path's packet. Empty for a block of pieces.
    pub packets: &'a [Option<Bytes>],
    /// `None` if the block was refused.
    pub decoded: Option<&'a Decoded>,
}

impl Decoding {
    pub fn size(&self) -> usize {
        match &self.material {
            Material::Packets(packets) => packets.iter().flatten().map(Bytes::len).sum(),
            Material::Pieces(pieces) => pieces.iter().map(Bytes::len).sum(),
        }
    }

    pub fn run(self, observe: impl FnOnce(BlockSeen<'_>)) -> Outcome {
        let Self { decoder, block, round, kind, material } = self;
        let (&Decoder { params, flow, ref keys, is_fingerprint_broken, .. }, none) =
            (&decoder, PathSet::default());
        let (mut result, packets, missing, is_certain) = match material {
            Material::Pieces(pieces) => {
                let whole = Decoded {
                    block: pieces.concat(),
                    erased: Vec::new(),
                    liars: none,
                    suspects: none,
                };
                (Ok(whole), Vec::new(), none, params.tolerate() == 0)
            }
            Material::Packets(packets) => {
                let missing = params.all_paths() - PathSet::filled(&packets);
                let is_certain = missing.is_empty() || has_certain_code(params, &packets);
                let result = keys.decode(params, block, kind, &packets, is_fingerprint_broken);
                (result, packets, missing, is_certain)
            }
        };
        let backing = match &result {
            _ if is_certain => Backing::Certain,
            Ok(decoded) if decoder.proof(kind) == Proof::Audit => {
                Backing::Audit(Question::fresh(block).answer(flow, kind, &decoded.block))
            }
            _ => Backing::Nothing,
        };
        result.iter_mut().for_each(|decoded| keys.decrypt(block, kind, decoded));
        observe(BlockSeen { block, kind, round, packets: &packets, decoded: result.as_ref().ok() });
        Outcome { block, round, kind, missing, result, backing }
    }
}

/// Whether N − T packets name a code that is certain. Any two sets of N − T packets share one, so the answer
/// holds for the header that the decoder takes.
fn has_certain_code(params: Params, packets: &[Option<Bytes>]) -> bool {
    let layouts = packets.iter().flatten().filter_map(|packet| Layout::parse(params, packet));
    layouts.filter(Layout::is_certain).count() >= params.quorum()
}
