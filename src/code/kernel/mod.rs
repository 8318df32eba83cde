//! Arithmetic on tiles of symbols, with one engine for each kind of processor.

#[cfg(target_arch = "x86_64")]
#[macro_use]
mod usual;

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx2;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx512;
mod portable;
mod sums;
#[cfg(test)]
mod tests;

use bytes::Bytes;

use super::SYMBOL_BYTES;
use super::weights::carry_bits;
pub(crate) use sums::{ProductSums, WideSum, pairs};

/// The vector engines multiply a symbol as two limbs of this many bits.
#[cfg(target_arch = "x86_64")]
const LIMB_BITS: u32 = 28;
/// The vector engines walk a row in groups of eight symbols, whose carries fill whole bytes.
#[cfg(target_arch = "x86_64")]
const GROUP_BYTES: usize = 8 * SYMBOL_BYTES;

/// Symbols in a tile. Sixteen tiles fit the L1 cache, and sums of 28-bit limbs cannot overflow.
pub(crate) const TILE: usize = 256;

/// A stretch of one row, a symbol in each lane.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct Tile(pub [u64; TILE]);

impl Tile {
    pub const ZERO: Self = Self([0; TILE]);
}

/// A row as it travels: the low seven bytes of every symbol, then the packed carries.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    pub low: &'a [u8],
    pub carries: &'a [u8],
    pub carry_bits: usize,
}

/// A row that is being written.
pub(crate) struct RowMut<'a> {
    pub low: &'a mut [u8],
    pub carries: &'a mut [u8],
    pub carry_bits: usize,
}

/// The bytes of a row of `symbols` symbols. Carries are stored for groups of eight.
pub(crate) fn row_len(symbols: usize, carry_bits: usize) -> usize {
    symbols * SYMBOL_BYTES + symbols.div_ceil(8) * carry_bits
}

/// The start and length of each tile of a row.
pub(crate) fn tiles(symbols: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..symbols).step_by(TILE).map(move |start| (start, TILE.min(symbols - start)))
}

impl<'a> Row<'a> {
    pub fn new(bytes: &'a [u8], symbols: usize, carry_bits: usize) -> Self {
        let (low, carries) = bytes.split_at(symbols * SYMBOL_BYTES);
        Self { low, carries, carry_bits }
    }

    pub fn symbols(&self) -> usize {
        self.low.len() / SYMBOL_BYTES
    }

    /// The row from symbol `start` on, which is a multiple of eight.
    pub fn skip(&self, start: usize) -> Self {
        Self {
            low: &self.low[start * SYMBOL_BYTES..],
            carries: &self.carries[start / 8 * self.carry_bits..],
            carry_bits: self.carry_bits,
        }
    }
}

impl<'a> RowMut<'a> {
    pub fn new(bytes: &'a mut [u8], symbols: usize, carry_bits: usize) -> Self {
        let (low, carries) = bytes.split_at_mut(symbols * SYMBOL_BYTES);
        Self { low, carries, carry_bits }
    }

    /// The row from symbol `start` on, which is a multiple of eight.
    pub fn skip(&mut self, start: usize) -> RowMut<'_> {
        RowMut {
            low: &mut self.low[start * SYMBOL_BYTES..],
            carries: &mut self.carries[start / 8 * self.carry_bits..],
            carry_bits: self.carry_bits,
        }
    }
}

/// One engine's arithmetic. Every slice of lanes that these methods take has at most [`TILE`] lanes.
pub(crate) trait Kernel: Sync {
    /// Reads the first symbols of `row`.
    fn unpack(&self, row: Row<'_>, lanes: &mut [u64]);

    /// Writes the first symbols of `row`. It may spoil the bytes after them, so write in order.
    fn pack(&self, lanes: &[u64], row: RowMut<'_>);

    /// The weighted sum of `tiles`, modulo 2⁶⁴.
    fn combine(&self, weights: &[u64], tiles: &[Tile], lanes: &mut [u64]);

    /// The exact inner product of two tiles of 56-bit symbols.
    fn dot(&self, a: &[u64], b: &[u64]) -> u128;
}

/// The fastest engine that this processor runs.
pub(crate) fn best() -> &'static dyn Kernel {
    #[cfg(target_arch = "x86_64")]
    if let Some(engine) = avx2::Avx2::detect() {
        return engine;
    }
    &portable::Portable
}

/// What is computed from the source rows of a layer.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Encoded {
    pub parity: Vec<Bytes>,
    pub products: ProductSums,
}

/// Encodes a layer, with one parity row for each row of `weights`.
pub(crate) fn encode(source: &[Row<'_>], weights: &[&[u64]]) -> Encoded {
    #[cfg(target_arch = "x86_64")]
    if let Some(usual) = usual::Usual::find(source, weights)
        && let Some(encoded) = usual.encoders.iter().find_map(|encode| encode(source))
    {
        return encoded;
    }
    encode_by_tiles(best(), source, weights)
}

/// Whether `parity` is what `source` encodes to, if there is a quick way to tell.
#[cfg(target_arch = "x86_64")]
pub(crate) fn has_parity(
    source: &[Row<'_>],
    weights: &[&[u64]],
    parity: &[Row<'_>],
) -> Option<bool> {
    (usual::Usual::find(source, weights)?.has_parity)(source, parity)
}

#[cfg(not(target_arch = "x86_64"))]
pub(crate) fn has_parity(_: &[Row<'_>], _: &[&[u64]], _: &[Row<'_>]) -> Option<bool> {
    None
}

fn encode_by_tiles(kernel: &dyn Kernel, source: &[Row<'_>], weights: &[&[u64]]) -> Encoded {
    let symbols = source[0].symbols();
    let mut parity: Vec<Vec<u8>> =
        weights.iter().map(|row| vec![0; row_len(symbols, carry_bits(row))]).collect();
    let mut products = ProductSums::new(source.len());
    let (mut unpacked, mut coded) = (vec![Tile::ZERO; source.len()], Tile::ZERO);
    for (start, len) in tiles(symbols) {
        for (tile, row) in unpacked.iter_mut().zip(source) {
            kernel.unpack(row.skip(start), &mut tile.0[..len]);
        }
        for (bytes, weights) in parity.iter_mut().zip(weights) {
            let mut row = RowMut::new(bytes, symbols, carry_bits(weights));
            kernel.combine(weights, &unpacked, &mut coded.0[..len]);
            kernel.pack(&coded.0[..len], row.skip(start));
        }
        products.add(kernel, &unpacked, len);
    }
    Encoded { parity: parity.into_iter().map(Bytes::from).collect(), products }
}
