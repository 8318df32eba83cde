//! The header that every packet of a block repeats. `proto/block.md` gives its bytes.

use bytes::{Buf, BufMut};

use super::fingerprint::FINGERPRINT_BYTES;
use super::scheme::{Scheme, Segment};
use super::{MAX_BLOCK_LEN, Params};

/// A block has segments for two time-shared codes, and for the remainder that fills a column of neither.
const MAX_SEGMENTS: usize = 3;
const WINDOW_TAG: u8 = 16;

/// Which code covers which bytes of a block.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    /// Each segment's code and its source bytes.
    pub parts: Vec<(Scheme, usize)>,
    pub segments: Vec<Segment>,
}

impl Layout {
    pub fn new(params: Params, mut parts: Vec<(Scheme, usize)>) -> Self {
        parts.retain(|(_, len)| *len > 0);
        let segments =
            parts.iter().map(|&(scheme, len)| Segment::new(params, scheme, len)).collect();
        Self { parts, segments }
    }

    pub fn source_len(&self) -> usize {
        self.parts.iter().map(|(_, len)| len).sum()
    }

    /// Whether N − T packets that agree fix the block, even if T of them lie. At least N − 2T of them are
    /// honest.
    pub fn is_certain(&self) -> bool {
        self.parts.iter().all(|(scheme, _)| *scheme == Scheme::Correcting)
    }

    /// Where the fingerprint starts. The inner products follow it.
    pub fn fingerprint_offset(&self) -> usize {
        1 + 5 * self.parts.len()
    }

    pub fn header_len(&self) -> usize {
        let products: usize = self.segments.iter().map(Segment::products_len).sum();
        self.fingerprint_offset() + FINGERPRINT_BYTES + products
    }

    pub fn packet_len(&self, path: usize) -> usize {
        self.header_len() + self.segments.iter().map(|s| s.body_len(path)).sum::<usize>()
    }

    /// The bytes of all N packets.
    pub fn coded_len(&self, params: Params) -> usize {
        (0..params.paths()).map(|path| self.packet_len(path)).sum()
    }

    pub fn write(&self, header: &mut Vec<u8>) {
        header.push(self.parts.len() as u8);
        for &(scheme, len) in &self.parts {
            header.push(match scheme {
                Scheme::Polytope => 0,
                Scheme::Detecting => 1,
                Scheme::Correcting => 2,
                Scheme::Window(gap) => WINDOW_TAG + gap as u8,
            });
            header.put_u32_le(len as u32);
        }
    }

    /// Reads the layout at the start of a packet, or `None` where no sender would write it.
    pub fn parse(params: Params, mut packet: &[u8]) -> Option<Self> {
        let count = usize::from(packet.try_get_u8().ok()?);
        if count > MAX_SEGMENTS {
            return None;
        }
        let mut parts = Vec::new();
        let mut room = MAX_BLOCK_LEN;
        for index in 0..count {
            let scheme = match packet.try_get_u8().ok()? {
                0 => Scheme::Polytope,
                1 => Scheme::Detecting,
                2 => Scheme::Correcting,
                tag => Scheme::Window(tag.checked_sub(WINDOW_TAG)?.into()),
            };
            let len = packet.try_get_u32_le().ok()? as usize;
            room = room.checked_sub(len)?;
            let may_pad = scheme == Scheme::Correcting && index + 1 == count;
            if len == 0
                || !scheme.suits(params)
                || !(may_pad || len.is_multiple_of(scheme.column_len(params)))
            {
                return None;
            }
            parts.push((scheme, len));
        }
        Some(Self::new(params, parts))
    }
}
