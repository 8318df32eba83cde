//! Rival blocks: other sources that have the true block's header, inner products included.
//!
//! They are the only lies that reach the decoder's ambiguous branch. There is no I/O here.

mod forge;
mod lattice;
#[cfg(test)]
mod tests;
mod worst_case;

use std::ops::Range;

use bytes::Bytes;
use num_integer::Integer;

use crate::code::header::Layout;
use crate::code::linear::Linear;
use crate::code::scheme::Segment;
use crate::code::{Params, PathSet, SYMBOL_BYTES, decode};

pub(crate) use forge::{MAX_FORGE_QUORUM, forge};
pub(crate) use worst_case::{worst_case, worst_case_source};

/// A block as an attacker who sees N − T of its packets knows it.
pub(crate) struct Exposed {
    params: Params,
    layout: Layout,
    header: Vec<u8>,
    source: Vec<u8>,
}

/// Another source, and the paths that are to vouch for it.
pub(crate) struct Rival {
    source: Vec<u8>,
    paths: PathSet,
}

impl Exposed {
    /// Decodes the sender's packets, of which `packets[i]` came by path i.
    pub fn new(params: Params, packets: &[Option<Bytes>]) -> Option<Self> {
        let packet = packets.iter().flatten().next()?;
        let layout = Layout::parse(params, packet)?;
        let header = packet.get(..layout.header_len())?.to_vec();
        let source = decode(params, packets, None).ok()?.block;
        (source.len() == layout.source_len()).then_some(Self { params, layout, header, source })
    }

    /// What each path sends in place of its packet: a rival's symbols under the true header.
    pub fn lies(&self, rivals: Vec<Rival>) -> Vec<Option<Bytes>> {
        let mut lies = vec![None; self.params.paths()];
        for Rival { source, paths } in rivals {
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

/// Each segment, with its bytes in the block.
fn segments(layout: &Layout) -> impl Iterator<Item = (&Segment, Range<usize>)> {
    let mut start = 0;
    layout.segments.iter().zip(&layout.parts).map(move |(segment, &(_, len))| {
        start += len;
        (segment, start - len..start)
    })
}

/// In a cyclic window, changes every byte that `witness` does not carry, so that it vouches for
/// the result as well.
fn fill_gap(segment: &Segment, witness: usize, source: &mut [u8]) {
    let Segment::Window(code) = segment else { return };
    for part in (1..=code.gap).map(|back| (witness + code.paths - back) % code.paths) {
        source[part * code.part_len..][..code.part_len].iter_mut().for_each(|byte| *byte ^= 0xff);
    }
}

/// The smallest change to a column of `layer` that the `kept` paths cannot see.
/// They are one fewer than the code has source rows.
fn blind_change(code: &Linear, layer: usize, kept: &[usize]) -> Vec<i128> {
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
struct Rows<'a> {
    symbols: &'a mut [[u8; SYMBOL_BYTES]],
    height: usize,
    stride: usize,
    /// The columns that hold no padding, which must stay zero.
    columns: usize,
}

impl<'a> Rows<'a> {
    fn of(code: &Linear, segment: &'a mut [u8], layer: usize) -> Self {
        let end = segment.len().min((layer + 1) * code.layer_len());
        let symbols = segment[layer * code.layer_len()..end].as_chunks_mut().0;
        let (height, stride) = (code.generator.width(), code.symbols);
        let columns = symbols.len().saturating_sub((height - 1) * stride);
        Self { symbols, height, stride, columns }
    }

    fn get(&self, row: usize, column: usize) -> i128 {
        let mut lane = [0; 8];
        lane[..SYMBOL_BYTES].copy_from_slice(&self.symbols[row * self.stride + column]);
        u64::from_le_bytes(lane).into()
    }

    fn set(&mut self, row: usize, column: usize, symbol: i128) {
        self.symbols[row * self.stride + column]
            .copy_from_slice(&symbol.to_le_bytes()[..SYMBOL_BYTES]);
    }

    /// Adds `times × change` to a column.
    fn shift(&mut self, column: usize, change: &[i128], times: i128) {
        for (row, step) in change.iter().enumerate() {
            self.set(row, column, self.get(row, column) + times * step);
        }
    }
}
