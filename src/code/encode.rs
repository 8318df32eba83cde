use std::fmt;

use bytes::Bytes;

use super::fingerprint::FINGERPRINT_BYTES;
use super::header::Layout;
use super::plan::PACKET_TARGET;
use super::scheme::Scheme;
use super::{CodeError, Fingerprint, MAX_BLOCK_LEN, Params, Ratio};

/// A way to turn a block into N packets: one code, or two that share each block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code {
    params: Params,
    /// Of the two schemes, the one that may erase more.
    first: Scheme,
    second: Scheme,
    first_share: Ratio,
}

/// What one path carries of a block. It shares memory with the source where it can.
#[derive(Clone, Debug)]
pub struct Packet {
    pub(crate) chunks: Vec<Bytes>,
}

impl Packet {
    /// The packet's bytes, in pieces to be written one after another.
    pub fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        self.chunks.iter().map(|chunk| &chunk[..])
    }

    /// The packet's bytes, copied into one buffer.
    pub fn to_vec(&self) -> Vec<u8> {
        self.chunks.concat()
    }

    pub(crate) fn push(&mut self, chunk: Bytes) {
        self.chunks.push(chunk);
    }
}

impl Code {
    /// The paper's layered polytope code: R = 1/(N − T), D = min(1, F/N).
    pub fn polytope(params: Params) -> Self {
        Self::plain(params, Scheme::Polytope)
    }

    /// The (N, N − T) MDS code, which detects lies and may erase everything: R = 1/(N − T), D = 1.
    pub fn detecting(params: Params) -> Self {
        Self::plain(params, Scheme::Detecting)
    }

    /// The (N, N − 2T) MDS code, which never erases: R = 1/(N − 2T), D = 0.
    pub fn correcting(params: Params) -> Self {
        Self::plain(params, Scheme::Correcting)
    }

    /// The cyclic window, in which each packet lacks `gap` of N parts: R = 1 − gap/N, D = gap/N.
    pub fn cyclic_window(params: Params, gap: usize) -> Result<Self, CodeError> {
        Self::new(params, Scheme::Window(gap))
    }

    /// Codes `share` of each block with `self`, and the rest with `other`.
    pub fn time_share(self, other: Self, share: Ratio) -> Result<Self, CodeError> {
        let unmixed = self.first == self.second && other.first == other.second;
        if !unmixed || self.params != other.params || share > Ratio::ONE {
            return Err(CodeError::CannotMix);
        }
        if self.max_erasure() < other.max_erasure() {
            return other.time_share(self, share.blend(Ratio::ZERO, Ratio::ONE));
        }
        Ok(match share {
            _ if self == other => self,
            Ratio::ONE => self,
            Ratio::ZERO => other,
            first_share => Self { second: other.first, first_share, ..self },
        })
    }

    pub(crate) fn new(params: Params, scheme: Scheme) -> Result<Self, CodeError> {
        scheme.suits(params).then(|| Self::plain(params, scheme)).ok_or(CodeError::NoWindow)
    }

    fn plain(params: Params, scheme: Scheme) -> Self {
        Self { params, first: scheme, second: scheme, first_share: Ratio::ONE }
    }

    /// N and T.
    pub fn params(&self) -> Params {
        self.params
    }

    /// R: one packet's bytes over the block's, for long blocks and without carries.
    pub fn rate(&self) -> Ratio {
        self.first_share.blend(self.first.rate(self.params), self.second.rate(self.params))
    }

    /// D: the most that T faulty paths can erase of a block, whatever they know and can compute.
    pub fn max_erasure(&self) -> Ratio {
        self.first_share
            .blend(self.first.max_erasure(self.params), self.second.max_erasure(self.params))
    }

    /// A block length that suits this code. Any other length up to [`MAX_BLOCK_LEN`] works too.
    pub fn block_len(&self) -> usize {
        let (packet, block) = self.rate().parts();
        let len = (PACKET_TARGET as u128 * block / packet) as usize;
        // Rows of a multiple of eight symbols waste no carry bits.
        len - len % (8 * Scheme::Polytope.column_len(self.params))
    }

    /// The bytes of all N packets for a block of `block_len` bytes, headers and carries included.
    pub fn coded_len(&self, block_len: usize) -> usize {
        self.layout(block_len).coded_len(self.params)
    }

    /// Makes the N packets of `block`. Packet i goes on path i.
    pub fn encode(
        &self,
        block: Vec<u8>,
        fingerprint: Option<Fingerprint>,
    ) -> Result<Vec<Packet>, CodeError> {
        match block.len() {
            0..=MAX_BLOCK_LEN => Ok(self.encode_shared(&block.into(), fingerprint)),
            len => Err(CodeError::BlockTooLong { len }),
        }
    }

    /// As `encode`, for a block that the caller keeps a handle to. The block must be within `MAX_BLOCK_LEN`.
    pub(crate) fn encode_shared(
        &self,
        block: &Bytes,
        fingerprint: Option<Fingerprint>,
    ) -> Vec<Packet> {
        let digest = fingerprint.map_or([0; FINGERPRINT_BYTES], |f| f.of(block).into());
        self.layout(block.len()).encode(self.params, block, digest)
    }

    /// Splits a block between the codes. Each takes whole columns, and the (N, N − 2T) code takes
    /// what is left over, so rounding never adds to the erased share.
    pub(crate) fn layout(&self, len: usize) -> Layout {
        let fitted = |scheme: Scheme, len: usize| match scheme {
            Scheme::Correcting => 0,
            _ => len - len % scheme.column_len(self.params),
        };
        let first = fitted(self.first, self.first_share.share_of(len));
        let second = fitted(self.second, len - first);
        let parts = vec![
            (self.first, first),
            (self.second, second),
            (Scheme::Correcting, len - first - second),
        ];
        let planned = Layout::new(self.params, parts);
        if self.params.tolerate() == 0 {
            return planned;
        }
        // On a short block the products outweigh the data, so the (N, N − 2T) code is also the smaller.
        let safe = Layout::new(self.params, vec![(Scheme::Correcting, len)]);
        if safe.coded_len(self.params) < planned.coded_len(self.params) { safe } else { planned }
    }
}

impl Layout {
    /// Encodes a block of this layout's length, with `digest` as its fingerprint.
    pub fn encode(
        &self,
        params: Params,
        block: &Bytes,
        digest: [u8; FINGERPRINT_BYTES],
    ) -> Vec<Packet> {
        let mut header = Vec::with_capacity(self.header_len());
        self.write(&mut header);
        header.extend(digest);
        let mut packets = vec![Packet { chunks: vec![Bytes::new()] }; params.paths()];
        let mut rest = block.clone();
        for (segment, &(_, len)) in self.segments.iter().zip(&self.parts) {
            let mut source = rest.split_to(len);
            if len < segment.padded_len() {
                let mut padded = vec![0; segment.padded_len()];
                padded[..len].copy_from_slice(&source);
                source = padded.into();
            }
            segment.encode(&source, &mut header, &mut packets);
        }
        let header = Bytes::from(header);
        packets.iter_mut().for_each(|packet| packet.chunks[0] = header.clone());
        packets
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (n, k) = (self.params.paths(), self.params.quorum());
        let name = |scheme| match scheme {
            _ if self.params.tolerate() == 0 => "plain striping".to_owned(),
            Scheme::Polytope => "layered polytope code".to_owned(),
            Scheme::Detecting => format!("({n}, {k}) MDS code"),
            Scheme::Correcting => format!("({n}, {}) MDS code", 2 * k - n),
            Scheme::Window(gap) => format!("cyclic window with gap {gap}"),
        };
        match self.first_share {
            Ratio::ONE => f.pad(&name(self.first)),
            share => write!(
                f,
                "{} for {share} of each block, {} for the rest",
                name(self.first),
                name(self.second)
            ),
        }
    }
}
