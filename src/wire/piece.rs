//! In a bonded session a packet holds one piece of a block, with no code.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::frame::Kind;

pub(crate) const PIECE_LEN: usize = 16 << 10;
/// One bit of a u32 stands for each piece.
pub(crate) const MAX_BONDED_BLOCK: usize = 32 * PIECE_LEN;
/// The offsets, in an encoded piece, of the shape and of the block's bytes.
pub(crate) const SHAPE_AT: usize = 1;
pub(crate) const BYTES_AT: usize = SHAPE_AT + 5 + 32;
/// The first byte of every piece. No coded packet starts with this byte.
const TAG: u8 = 0xb0;

/// A block's kind and length, which say what pieces it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub kind: Kind,
    pub len: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Piece {
    pub shape: Shape,
    pub index: usize,
    pub fingerprint: [u8; 32],
    pub bytes: Bytes,
}

impl Shape {
    pub fn pieces(self) -> usize {
        self.len.div_ceil(PIECE_LEN).max(1)
    }

    /// A bit for each piece.
    pub fn all(self) -> u32 {
        u32::MAX >> (32 - self.pieces())
    }

    pub fn range(self, index: usize) -> Range<usize> {
        index * PIECE_LEN..self.len.min((index + 1) * PIECE_LEN)
    }

    pub fn number(self) -> u32 {
        (self.len as u32) << 2 | self.kind as u32
    }
}

impl Piece {
    pub fn encode(self) -> Vec<Bytes> {
        let mut head = vec![TAG];
        head.put_u32_le(self.shape.len as u32);
        head.put_u8(self.index as u8);
        head.put_slice(&self.fingerprint);
        vec![head.into(), self.bytes]
    }

    pub fn parse(kind: Kind, mut bytes: Bytes) -> Option<Self> {
        bytes.try_get_u8().ok().filter(|tag| *tag == TAG)?;
        let shape = Shape { kind, len: bytes.try_get_u32_le().ok()? as usize };
        let (index, mut fingerprint) = (bytes.try_get_u8().ok()?.into(), [0; 32]);
        bytes.try_copy_to_slice(&mut fingerprint).ok()?;
        let fits = shape.len <= MAX_BONDED_BLOCK
            && index < shape.pieces()
            && bytes.len() == shape.range(index).len();
        fits.then_some(Self { shape, index, fingerprint, bytes })
    }
}
