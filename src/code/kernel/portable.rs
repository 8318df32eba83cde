//! The engine for any processor, and the reference for the others.

use super::{Kernel, Row, RowMut, Tile};
use crate::code::{SYMBOL_BITS, SYMBOL_BYTES};

pub(super) struct Portable;

fn little_endian(bytes: &[u8]) -> u64 {
    let mut padded = [0; 8];
    padded[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(padded)
}

impl Kernel for Portable {
    fn unpack(&self, row: Row<'_>, lanes: &mut [u64]) {
        for (lane, bytes) in lanes.iter_mut().zip(row.low.as_chunks::<SYMBOL_BYTES>().0) {
            *lane = little_endian(bytes);
        }
        let bits = row.carry_bits;
        if bits == 0 {
            return;
        }
        for (group, bytes) in lanes.chunks_mut(8).zip(row.carries.chunks_exact(bits)) {
            let fields = little_endian(bytes);
            for (index, lane) in group.iter_mut().enumerate() {
                *lane |= (fields >> (index * bits) & ((1 << bits) - 1)) << SYMBOL_BITS;
            }
        }
    }

    fn pack(&self, lanes: &[u64], row: RowMut<'_>) {
        for (lane, bytes) in lanes.iter().zip(row.low.as_chunks_mut::<SYMBOL_BYTES>().0) {
            bytes.copy_from_slice(&lane.to_le_bytes()[..SYMBOL_BYTES]);
        }
        let bits = row.carry_bits;
        if bits == 0 {
            return;
        }
        for (group, bytes) in lanes.chunks(8).zip(row.carries.chunks_exact_mut(bits)) {
            let fields = group.iter().rfold(0, |fields, lane| fields << bits | lane >> SYMBOL_BITS);
            bytes.copy_from_slice(&fields.to_le_bytes()[..bits]);
        }
    }

    fn combine(&self, weights: &[u64], tiles: &[Tile], lanes: &mut [u64]) {
        lanes.fill(0);
        for (weight, tile) in weights.iter().zip(tiles) {
            for (sum, symbol) in lanes.iter_mut().zip(&tile.0) {
                *sum = sum.wrapping_add(symbol.wrapping_mul(*weight));
            }
        }
    }

    fn dot(&self, a: &[u64], b: &[u64]) -> u128 {
        a.iter().zip(b).map(|(&x, &y)| u128::from(x) * u128::from(y)).sum()
    }
}
