//! Changes to a source that chosen paths cannot see.

use std::ops::Range;

use num_integer::Integer;

use crate::code::SYMBOL_BYTES;
use crate::code::header::Layout;
use crate::code::linear::Linear;
use crate::code::scheme::Segment;

/// Each segment, with its bytes in the block.
pub(super) fn segments(layout: &Layout) -> impl Iterator<Item = (&Segment, Range<usize>)> {
    let mut start = 0;
    layout.segments.iter().zip(&layout.parts).map(move |(segment, &(_, len))| {
        start += len;
        (segment, start - len..start)
    })
}

/// In a cyclic window, changes every byte that `witness` does not carry, so that it vouches for
/// the result as well.
pub(super) fn fill_gap(segment: &Segment, witness: usize, source: &mut [u8]) {
    let Segment::Window(code) = segment else { return };
    for part in (1..=code.gap).map(|back| (witness + code.paths - back) % code.paths) {
        source[part * code.part_len..][..code.part_len].iter_mut().for_each(|byte| *byte ^= 0xff);
    }
}

/// The smallest change to a column of `layer` that the `kept` paths cannot see.
/// `kept` has one path fewer than the code has source rows.
pub(super) fn blind_change(code: &Linear, layer: usize, kept: &[usize]) -> Vec<i128> {
    let cofactor = |skipped: usize| {
        let minor = kept.iter().map(|&path| {
            let weights = code.generator.weights(code.generator_row(path, layer));
            let others = weights.iter().enumerate().filter(|(column, _)| *column != skipped);
            others.map(|(_, &weight)| i128::from(weight)).collect()
        });
        determinant(minor.collect()) * if skipped.is_multiple_of(2) { 1 } else { -1 }
    };
    let change: Vec<i128> = (0..code.generator.width()).map(cofactor).collect();
    // The generator is eligible, so some cofactor is not zero.
    let divisor = change.iter().fold(0, |divisor, value| value.gcd(&divisor));
    change.iter().map(|value| value / divisor).collect()
}

/// Bareiss's elimination, in which every division is exact.
fn determinant(mut rows: Vec<Vec<i128>>) -> i128 {
    let (mut sign, mut last_pivot) = (1, 1);
    for step in 0..rows.len() {
        let Some(found) = (step..rows.len()).find(|&row| rows[row][step] != 0) else {
            return 0;
        };
        if found != step {
            rows.swap(step, found);
            sign = -sign;
        }
        let top = rows[step].clone();
        for row in &mut rows[step + 1..] {
            let factor = row[step];
            for (value, above) in row.iter_mut().zip(&top) {
                *value = (*value * top[step] - factor * above) / last_pivot;
            }
        }
        last_pivot = top[step];
    }
    sign * last_pivot
}

/// The source rows of one layer, as symbols.
pub(super) struct Rows<'a> {
    symbols: &'a mut [[u8; SYMBOL_BYTES]],
    pub height: usize,
    stride: usize,
    /// How many columns hold no padding. Only these may change, since padding must stay zero.
    pub columns: usize,
}

impl<'a> Rows<'a> {
    pub fn of(code: &Linear, segment: &'a mut [u8], layer: usize) -> Self {
        let end = segment.len().min((layer + 1) * code.layer_len());
        let symbols = segment[layer * code.layer_len()..end].as_chunks_mut().0;
        let (height, stride) = (code.generator.width(), code.symbols);
        let columns = symbols.len().saturating_sub((height - 1) * stride);
        Self { symbols, height, stride, columns }
    }

    pub fn get(&self, row: usize, column: usize) -> i128 {
        let mut bytes = [0; 8];
        bytes[..SYMBOL_BYTES].copy_from_slice(&self.symbols[row * self.stride + column]);
        u64::from_le_bytes(bytes).into()
    }

    pub fn set(&mut self, row: usize, column: usize, symbol: i128) {
        self.symbols[row * self.stride + column]
            .copy_from_slice(&symbol.to_le_bytes()[..SYMBOL_BYTES]);
    }

    /// Adds `times × change` to a column.
    pub fn shift(&mut self, column: usize, change: &[i128], times: i128) {
        for (row, step) in change.iter().enumerate() {
            self.set(row, column, self.get(row, column) + times * step);
        }
    }
}
