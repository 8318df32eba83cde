//! Rebuilds a block of which more than T packets are damaged, but each in other places.
//!
//! A column of a linear code depends on no other column. So each narrow strip of columns is solved
//! from the shares whose hints show no damage there.

use std::ops::Range;

use super::key::Part;
use crate::code::header::Layout;
use crate::code::linear::Linear;
use crate::code::scheme::Segment;
use crate::code::{PathSet, SYMBOL_BYTES};

/// Symbols in a strip. Carries are stored for groups of eight.
const STRIP: usize = 64;

/// One share's packet, and the bytes of it that its hints doubt.
pub(super) struct Packet {
    pub bytes: Vec<u8>,
    /// The part of the key that stands before the packet, if the set is secret.
    pub part: Option<Part>,
    pub doubtful: Vec<Range<usize>>,
}

impl AsRef<[u8]> for Packet {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Packet {
    fn sound(&self, range: Range<usize>) -> Option<&[u8]> {
        let is_doubted = |it: &Range<usize>| it.start < range.end && range.start < it.end;
        let is_sound = range.is_empty() || !self.doubtful.iter().any(is_doubted);
        is_sound.then(|| self.bytes.get(range))?
    }
}

/// The block that the sound parts of the packets give. Nothing has checked it yet.
pub(super) fn salvage(layout: &Layout, packets: &[Option<Packet>]) -> Option<Vec<u8>> {
    let (mut block, mut starts) = (Vec::new(), vec![layout.header_len(); packets.len()]);
    for segment in &layout.segments {
        let Segment::Linear(code) = segment else { return None };
        for layer in 0..code.layers {
            let mut rows = vec![Vec::<u8>::new(); code.generator.width()];
            for first in (0..code.symbols).step_by(STRIP) {
                let columns = first..code.symbols.min(first + STRIP);
                let strip = solve_strip(code, layer, &columns, packets, &starts)?;
                let parts = strip.chunks(columns.len() * SYMBOL_BYTES);
                rows.iter_mut().zip(parts).for_each(|(row, part)| row.extend(part));
            }
            block.extend(rows.concat());
        }
        starts.iter_mut().enumerate().for_each(|(path, start)| *start += segment.body_len(path));
    }
    block.truncate(layout.source_len());
    Some(block)
}

/// `starts` are where the segment begins in each packet.
fn solve_strip(
    code: &Linear,
    layer: usize,
    columns: &Range<usize>,
    packets: &[Option<Packet>],
    starts: &[usize],
) -> Option<Vec<u8>> {
    // The strip is solved as a code of one layer, in which path i has generator row i.
    let strip = Linear { layers: 1, symbols: columns.len(), has_products: false, ..code.clone() };
    let mut rows = vec![None; packets.len()];
    for (path, packet) in packets.iter().enumerate() {
        let (row, low) =
            (code.generator_row(path, layer), starts[path] + code.row_offset(path, layer));
        let (bits, high) = (code.generator.carry_bits(row), low + code.source_row_len());
        let symbols = low + columns.start * SYMBOL_BYTES..low + columns.end * SYMBOL_BYTES;
        let carries = high + columns.start / 8 * bits..high + columns.end.div_ceil(8) * bits;
        rows[row] =
            packet.as_ref().and_then(|it| Some([it.sound(symbols)?, it.sound(carries)?].concat()));
    }
    let (sound, mut source) = (PathSet::filled(&rows), Vec::new());
    let bodies: Vec<&[u8]> = rows.iter().map(|row| row.as_deref().unwrap_or_default()).collect();
    let is_solved = sound.len() >= code.generator.width()
        && strip.rebuild_layer(&bodies, sound, 0, &mut source);
    is_solved.then_some(source)
}
