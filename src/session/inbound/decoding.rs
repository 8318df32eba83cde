//! One attempt to get a block from what the paths have brought.

use std::sync::Arc;

use bytes::Bytes;

use crate::code::header::Layout;
use crate::code::{Decoded, Params, PathSet, Refusal};
use crate::wire::audit::{Answer, Question};
use crate::wire::blocks::BlockKeys;
use crate::wire::control::Flow;
use crate::wire::frame::Kind;

/// What all of a flow's attempts share.
#[derive(Clone)]
pub(super) struct Decoder {
    pub params: Params,
    pub flow: Flow,
    pub keys: Arc<BlockKeys>,
    pub has_audits: bool,
}

pub(in crate::session) struct Decoding {
    pub(super) decoder: Decoder,
    pub(super) is_fingerprint_broken: bool,
    pub(super) block: u64,
    pub(super) round: u8,
    pub(super) kind: Kind,
    pub(super) material: Material,
}

pub(super) enum Material {
    /// By path.
    Packets(Vec<Option<Bytes>>),
    /// In order.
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
    /// Its code does.
    Certain,
    /// The sender must give this answer too.
    Audit(Answer),
    Nothing,
}

/// One attempt to decode, for drills to check and to draw.
#[derive(Clone, Copy)]
pub(crate) struct BlockSeen<'a> {
    pub block: u64,
    pub kind: Kind,
    pub round: u8,
    /// A bonded block has none.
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
        let Self { decoder, is_fingerprint_broken, block, round, kind, material } = self;
        let (Decoder { params, flow, keys, has_audits }, none) = (decoder, PathSet::default());
        let (mut result, packets, missing, is_certain) = match material {
            Material::Pieces(pieces) => {
                let whole = Decoded {
                    block: pieces.concat(),
                    erased: Vec::new(),
                    liars: none,
                    suspects: none,
                };
                (Ok(whole), Vec::new(), none, false)
            }
            Material::Packets(packets) => {
                let missing = params.all_paths() - PathSet::filled(&packets);
                let is_certain = missing.is_empty() || has_certain_code(params, &packets);
                let result = keys.decode(params, (block, kind), &packets, is_fingerprint_broken);
                (result, packets, missing, is_certain)
            }
        };
        let backing = match &result {
            _ if is_certain => Backing::Certain,
            Ok(decoded) if has_audits => {
                Backing::Audit(Question::fresh(block).answer(flow, kind, &decoded.block))
            }
            _ => Backing::Nothing,
        };
        result.iter_mut().for_each(|decoded| keys.decrypt(block, kind, decoded));
        observe(BlockSeen { block, kind, round, packets: &packets, decoded: result.as_ref().ok() });
        Outcome { block, round, kind, missing, result, backing }
    }
}

/// Any two sets of N − T packets share one, so this is said of the header that the decoder takes.
fn has_certain_code(params: Params, packets: &[Option<Bytes>]) -> bool {
    let layouts = packets.iter().flatten().filter_map(|packet| Layout::parse(params, packet));
    layouts.filter(Layout::is_certain).count() >= params.quorum()
}
