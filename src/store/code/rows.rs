//! Coded rows, and the arithmetic that makes new ones from them.
//!
//! Rows that fit a 64-bit lane go through the SIMD kernel. Only mixing makes wider ones.

use bytes::Bytes;
use num_bigint::BigUint;

use super::matrix::{Matrix, copied_row};
use crate::code::kernel::{self, ProductSums, Row, RowMut, Tile, row_len, tiles};
use crate::code::products;
use crate::code::weights::carry_bits;
use crate::code::{SYMBOL_BITS, SYMBOL_BYTES};

/// The most carry bits that the kernel takes.
pub(super) const LANE_CARRY_BITS: usize = 7;

/// Rows of one stripe, each said to be the source times its weights.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Rows {
    pub weights: Matrix,
    pub data: Vec<Bytes>,
    pub symbols: usize,
}

impl Rows {
    /// Cuts a source into its own rows.
    pub fn source(source: &Bytes, count: usize) -> Self {
        let len = source.len() / count;
        let data = (0..count).map(|row| source.slice(row * len..(row + 1) * len)).collect();
        Self { weights: Matrix::selection(count, count), data, symbols: len / SYMBOL_BYTES }
    }

    /// Cuts `bytes` into rows with these weights, if that leaves nothing over.
    pub fn parse(weights: Matrix, symbols: usize, mut bytes: Bytes) -> Option<Self> {
        let mut cut = |row: &[u64]| {
            let len = row_len(symbols, carry_bits(row));
            (len <= bytes.len()).then(|| bytes.split_to(len))
        };
        let data = weights.rows().map(&mut cut).collect::<Option<_>>()?;
        bytes.is_empty().then_some(Self { weights, data, symbols })
    }

    /// All the rows of `parts`, which have `width` weights and `symbols` symbols each.
    pub fn stack<'a>(
        width: usize,
        symbols: usize,
        parts: impl Iterator<Item = &'a Self> + Clone,
    ) -> Self {
        Self {
            weights: Matrix::from_rows(width, parts.clone().flat_map(|part| part.weights.rows())),
            data: parts.flat_map(|part| part.data.iter().cloned()).collect(),
            symbols,
        }
    }

    /// Groups of `height` rows.
    pub fn split(&self, height: usize) -> impl Iterator<Item = Self> {
        self.data.chunks(height).enumerate().map(move |(group, data)| {
            let rows = self.weights.rows().skip(group * height).take(height);
            let weights = Matrix::from_rows(self.weights.width(), rows);
            Self { weights, data: data.to_vec(), symbols: self.symbols }
        })
    }

    pub fn row(&self, index: usize) -> Row<'_> {
        Row::new(&self.data[index], self.symbols, carry_bits(self.weights.row(index)))
    }

    /// `mix` times these rows. Copied rows share their bytes. `sums` takes the inner products of
    /// these rows on the way, which must then be a source.
    pub fn mix(&self, mix: &Matrix, sums: Option<&mut ProductSums>) -> Self {
        let weights = mix.times(&self.weights);
        let mut computed: Vec<Output<'_>> = (mix.rows().zip(weights.rows()))
            .filter(|(mix, _)| copied_row(mix).is_none())
            .map(|(mix, weights)| {
                let carry_bits = carry_bits(weights);
                Output { mix, carry_bits, bytes: vec![0; row_len(self.symbols, carry_bits)] }
            })
            .collect();
        if self.weights.carry_bits().max(weights.carry_bits()) > LANE_CARRY_BITS {
            computed.iter_mut().for_each(|output| self.mix_wide(output));
        } else if sums.is_some() || !computed.is_empty() {
            self.mix_in_lanes(&mut computed, sums);
        }
        let mut computed = computed.into_iter().map(|output| Bytes::from(output.bytes));
        let data = mix.rows().filter_map(|mix| match copied_row(mix) {
            Some(row) => Some(self.data[row].clone()),
            None => computed.next(),
        });
        Self { data: data.collect(), weights, symbols: self.symbols }
    }

    fn mix_in_lanes(&self, outputs: &mut [Output<'_>], mut sums: Option<&mut ProductSums>) {
        let kernel = kernel::best();
        let rows: Vec<Row<'_>> = (0..self.data.len()).map(|row| self.row(row)).collect();
        let (mut inputs, mut mixed) = (vec![Tile::ZERO; rows.len()], Tile::ZERO);
        for (start, len) in tiles(self.symbols) {
            for (tile, row) in inputs.iter_mut().zip(&rows) {
                kernel.unpack(row.skip(start), &mut tile.0[..len]);
            }
            for Output { mix, carry_bits, bytes } in outputs.iter_mut() {
                kernel.combine(mix, &inputs, &mut mixed.0[..len]);
                let mut row = RowMut::new(bytes, self.symbols, *carry_bits);
                kernel.pack(&mixed.0[..len], row.skip(start));
            }
            if let Some(sums) = &mut sums {
                sums.add(kernel, &inputs, len);
            }
        }
    }

    fn mix_wide(&self, output: &mut Output<'_>) {
        let rows: Vec<Row<'_>> = (0..self.data.len()).map(|row| self.row(row)).collect();
        let mut out = RowMut::new(&mut output.bytes, self.symbols, output.carry_bits);
        for at in 0..self.symbols {
            let terms = output.mix.iter().zip(&rows);
            let sum = terms.map(|(&weight, &row)| u128::from(weight) * symbol(row, at)).sum();
            set_symbol(&mut out, at, sum);
        }
    }
}

/// A row that is being computed.
struct Output<'a> {
    mix: &'a [u64],
    carry_bits: usize,
    bytes: Vec<u8>,
}

/// One symbol of a row of any width. The carries are a little-endian stream of bit fields.
pub(super) fn symbol(row: Row<'_>, at: usize) -> u128 {
    let word = |bytes: &[u8], len: usize| {
        bytes.iter().take(len).rfold(0u64, |word, &byte| word << 8 | u64::from(byte))
    };
    let first_bit = at * row.carry_bits;
    let field = word(&row.carries[first_bit / 8..], 8) >> (first_bit % 8);
    let carry = field & ((1 << row.carry_bits) - 1);
    u128::from(carry) << SYMBOL_BITS | u128::from(word(&row.low[at * SYMBOL_BYTES..], SYMBOL_BYTES))
}

/// Writes one symbol of a row that started as zeroes.
fn set_symbol(row: &mut RowMut<'_>, at: usize, value: u128) {
    row.low[at * SYMBOL_BYTES..][..SYMBOL_BYTES]
        .copy_from_slice(&value.to_le_bytes()[..SYMBOL_BYTES]);
    let first_bit = at * row.carry_bits;
    let carry = (value >> SYMBOL_BITS) as u64 & ((1 << row.carry_bits) - 1);
    let field = (carry << (first_bit % 8)).to_le_bytes();
    row.carries[first_bit / 8..].iter_mut().zip(field).for_each(|(byte, bits)| *byte |= bits);
}

/// The exact inner product of two rows.
pub(super) fn inner_product(a: Row<'_>, b: Row<'_>) -> BigUint {
    if a.carry_bits.max(b.carry_bits) <= LANE_CARRY_BITS {
        return products::observed(a, b);
    }
    (0..a.symbols()).map(|at| BigUint::from(symbol(a, at)) * symbol(b, at)).sum()
}
