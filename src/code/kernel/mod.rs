//! Arithmetic on tiles of symbols, with one engine for each kind of processor.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx2;
mod portable;
#[cfg(test)]
mod tests;

use super::SYMBOL_BYTES;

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

/// A parity row that is being written, with its weights.
pub(crate) struct Parity<'a> {
    pub weights: &'a [u64],
    pub row: RowMut<'a>,
}

/// Every slice of lanes here has at most [`TILE`] of them.
pub(crate) trait Kernel: Sync {
    /// Reads the first symbols of `row`.
    fn unpack(&self, row: Row<'_>, lanes: &mut [u64]);

    /// Writes the first symbols of `row`. It may spoil the bytes after them, so write in order.
    fn pack(&self, lanes: &[u64], row: RowMut<'_>);

    /// The weighted sum of `tiles`, modulo 2⁶⁴.
    fn combine(&self, weights: &[u64], tiles: &[Tile], lanes: &mut [u64]);

    /// The exact inner product of two tiles of 56-bit symbols.
    fn dot(&self, a: &[u64], b: &[u64]) -> u128;

    /// A short cut for all the above: writes the parity of the whole tile at `start`, and its
    /// inner products for each pair `i ≤ j`. Returns false where the engine has none.
    fn encode_tile(
        &self,
        _source: &[Row<'_>],
        _parity: &mut [Parity<'_>],
        _start: usize,
        _products: &mut [u128],
    ) -> bool {
        false
    }
}

/// The fastest engine that this processor runs.
pub(crate) fn best() -> &'static dyn Kernel {
    #[cfg(target_arch = "x86_64")]
    if let Some(engine) = avx2::Avx2::detect() {
        return engine;
    }
    &portable::Portable
}
