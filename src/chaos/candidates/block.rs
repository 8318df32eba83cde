//! A block that the attacker has read, and the false packets that it makes for one.

use bytes::Bytes;

use crate::code::header::Layout;
use crate::code::{Params, PathSet, decode};

/// A block as an attacker who sees N − T of its packets knows it.
pub(crate) struct KnownBlock {
    pub(super) params: Params,
    pub(super) layout: Layout,
    header: Vec<u8>,
    pub(super) source: Vec<u8>,
}

/// Another source, and the paths that are to vouch for it.
pub(crate) struct FalseCandidate {
    pub(super) source: Vec<u8>,
    pub(super) paths: PathSet,
}

impl KnownBlock {
    /// Decodes the sender's packets, of which `packets[i]` came by path i.
    pub fn new(params: Params, packets: &[Option<Bytes>]) -> Option<Self> {
        let packet = packets.iter().flatten().next()?;
        let layout = Layout::parse(params, packet)?;
        let header = packet.get(..layout.header_len())?.to_vec();
        let source = decode(params, packets, None).ok()?.block;
        (source.len() == layout.source_len()).then_some(Self { params, layout, header, source })
    }

    /// What each path sends in place of its packet: a candidate's symbols under the true header.
    pub fn lies(&self, candidates: Vec<FalseCandidate>) -> Vec<Option<Bytes>> {
        let mut lies = vec![None; self.params.paths()];
        for FalseCandidate { source, paths } in candidates {
            let packets = self.layout.encode(self.params, &source.into(), Default::default());
            for path in paths.iter() {
                let mut packet = packets[path].to_vec();
                packet[..self.header.len()].copy_from_slice(&self.header);
                lies[path] = Some(packet.into());
            }
        }
        lies
    }
}
