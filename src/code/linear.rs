//! Linear codes over the integers: the layered polytope code, and both MDS codes.
//!
//! A block is cut into layers of k source rows. In each layer a path carries one generator row,
//! and the next layer rotates the rows down by one path.

use std::ops::Range;

use bytes::Bytes;

use super::generator::{Generator, Recovery};
use super::kernel::{self, Kernel, Row, RowMut, Tile, row_len, tiles};
use super::products::{self, products_len};
use super::{Packet, PathSet, SYMBOL_BITS, SYMBOL_BYTES, SYMBOL_MASK};

#[derive(Clone, Debug)]
pub(crate) struct Linear {
    pub generator: Generator,
    pub layers: usize,
    /// The number of symbols in every row.
    pub symbols: usize,
    pub has_products: bool,
}

impl Linear {
    fn paths(&self) -> usize {
        self.generator.height()
    }

    fn width(&self) -> usize {
        self.generator.width()
    }

    pub fn source_row_len(&self) -> usize {
        self.symbols * SYMBOL_BYTES
    }

    pub fn layer_len(&self) -> usize {
        self.width() * self.source_row_len()
    }

    fn layer_products_len(&self) -> usize {
        if self.has_products { products_len(self.width()) } else { 0 }
    }

    pub fn products_len(&self) -> usize {
        self.layers * self.layer_products_len()
    }

    /// The generator row that `path` carries in `layer`.
    pub fn generator_row(&self, path: usize, layer: usize) -> usize {
        (path + self.paths() - layer) % self.paths()
    }

    fn parity_weights(&self) -> Vec<&[u64]> {
        (self.width()..self.paths()).map(|row| self.generator.weights(row)).collect()
    }

    fn coded_row_len(&self, row: usize) -> usize {
        row_len(self.symbols, self.generator.carry_bits(row))
    }

    /// Where `layer` starts in the body of `path`. One past the last layer gives the body's length.
    pub fn row_offset(&self, path: usize, layer: usize) -> usize {
        (0..layer).map(|above| self.coded_row_len(self.generator_row(path, above))).sum()
    }

    fn row_range(&self, path: usize, layer: usize) -> Range<usize> {
        self.row_offset(path, layer)..self.row_offset(path, layer + 1)
    }

    pub fn row<'a>(&self, body: &'a [u8], path: usize, layer: usize) -> Row<'a> {
        let carry_bits = self.generator.carry_bits(self.generator_row(path, layer));
        Row::new(&body[self.row_range(path, layer)], self.symbols, carry_bits)
    }

    /// Appends each path's rows to its packet. Source rows are slices of `source`, not copies.
    pub fn encode(&self, source: &Bytes, products: &mut Vec<u8>, packets: &mut [Packet]) {
        for layer in 0..self.layers {
            let rows = source.slice(layer * self.layer_len()..(layer + 1) * self.layer_len());
            let parity = self.encode_layer(&rows, products);
            let len = self.source_row_len();
            let systematic = (0..self.width()).map(|row| rows.slice(row * len..(row + 1) * len));
            for (row, bytes) in systematic.chain(parity).enumerate() {
                packets[(row + layer) % self.paths()].push(bytes);
            }
        }
    }

    /// Appends the inner products of a layer, and returns its parity rows.
    fn encode_layer(&self, rows: &[u8], products: &mut Vec<u8>) -> Vec<Bytes> {
        let weights = self.parity_weights();
        if weights.is_empty() {
            return Vec::new();
        }
        let rows = rows.chunks_exact(self.source_row_len());
        let rows: Vec<Row<'_>> = rows.map(|row| Row::new(row, self.symbols, 0)).collect();
        let encoded = kernel::encode(&rows, &weights);
        if self.has_products {
            encoded.products.write(products);
        }
        encoded.parity
    }

    /// Appends the inner products of a whole source.
    pub fn write_products(&self, source: &[u8], products: &mut Vec<u8>) {
        for rows in source.chunks_exact(self.layer_len()).filter(|_| self.has_products) {
            self.encode_layer(rows, products);
        }
    }

    /// Whether the rows of paths `i` and `j` in `layer` have the stated inner product.
    pub fn fits(
        &self,
        products: &[u8],
        bodies: &[&[u8]],
        (i, j): (usize, usize),
        layer: usize,
    ) -> bool {
        if !self.has_products {
            return true;
        }
        let stated = &products[layer * self.layer_products_len()..][..self.layer_products_len()];
        let weights = |path| self.generator.weights(self.generator_row(path, layer));
        let row = |path: usize| self.row(bodies[path], path, layer);
        products::observed(row(i), row(j)) == products::expected(stated, weights(i), weights(j))
    }

    /// Appends the one source that all of `paths` encode, or returns a layer that has none.
    pub fn rebuild(
        &self,
        bodies: &[&[u8]],
        paths: PathSet,
        out: &mut Vec<u8>,
    ) -> Result<(), usize> {
        (0..self.layers)
            .find(|&layer| !self.rebuild_layer(bodies, paths, layer, out))
            .map_or(Ok(()), Err)
    }

    /// Appends one layer's source, and tells whether all of `paths` encode it.
    pub fn rebuild_layer(
        &self,
        bodies: &[&[u8]],
        paths: PathSet,
        layer: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        let received =
            |path| (self.generator_row(path, layer), self.row(bodies[path], path, layer));
        let mut rows: Vec<(usize, Row<'_>)> = paths.iter().map(received).collect();
        // Source rows come first, so the fewest need solving for.
        rows.sort_by_key(|(index, _)| *index);
        let start = out.len();
        for index in 0..self.width() {
            match rows.iter().find(|(known, _)| *known == index) {
                Some((_, row)) => out.extend_from_slice(row.low),
                None => out.resize(out.len() + self.source_row_len(), 0),
            }
        }
        self.complete_layer(&rows, &mut out[start..])
    }

    /// Solves for the missing source rows, and tells whether every parity equation then holds.
    fn complete_layer(&self, rows: &[(usize, Row<'_>)], out: &mut [u8]) -> bool {
        let (kernel, width) = (kernel::best(), self.width());
        let first_parity = rows.partition_point(|(index, _)| *index < width);
        if first_parity == rows.len() {
            return true;
        }
        if rows.len() == self.paths() {
            let rows: Vec<Row<'_>> = rows.iter().map(|(_, row)| *row).collect();
            let (source, parity) = rows.split_at(width);
            if let Some(holds) = kernel::has_parity(source, &self.parity_weights(), parity) {
                return holds;
            }
        }
        let known: Vec<usize> = rows[..width].iter().map(|(index, _)| *index).collect();
        let recoveries = self.generator.recoveries(&known);
        // The tiles are: the solved source rows, then every received row. So the first k are
        // the source, and the k after the solved ones are the rows that they are solved from.
        let order = recoveries.iter().map(|r| r.row).chain(known[..first_parity].iter().copied());
        let checks: Vec<Vec<u64>> = (rows[first_parity..].iter())
            .map(|(row, _)| {
                order.clone().map(|source| self.generator.weights(*row)[source]).collect()
            })
            .collect();
        let (mut work, mut coded) = (vec![Tile::ZERO; recoveries.len() + rows.len()], Tile::ZERO);
        for (start, len) in tiles(self.symbols) {
            let (solved, received) = work.split_at_mut(recoveries.len());
            for (tile, (_, row)) in received.iter_mut().zip(rows) {
                kernel.unpack(row.skip(start), &mut tile.0[..len]);
            }
            for (tile, recovery) in solved.iter_mut().zip(&recoveries) {
                recover(kernel, recovery, received, &mut tile.0[..len]);
                let bytes =
                    &mut out[recovery.row * self.source_row_len()..][..self.source_row_len()];
                kernel.pack(&tile.0[..len], RowMut::new(bytes, self.symbols, 0).skip(start));
            }
            for (weights, parity) in checks.iter().zip(&work[width..]) {
                kernel.combine(weights, &work, &mut coded.0[..len]);
                if coded.0[..len] != parity.0[..len] {
                    return false;
                }
            }
        }
        true
    }
}

/// Solves for one tile of a source row. A fractional or out-of-range answer comes out wrong,
/// and then fails its parity equation.
fn recover(kernel: &dyn Kernel, recovery: &Recovery, known: &[Tile], lanes: &mut [u64]) {
    let Recovery { weights, shift, .. } = recovery;
    if shift + SYMBOL_BITS <= u64::BITS {
        let mut narrow = [0; super::MAX_PATHS];
        narrow.iter_mut().zip(weights).for_each(|(low, weight)| *low = *weight as u64);
        kernel.combine(&narrow[..weights.len()], known, lanes);
        lanes.iter_mut().for_each(|lane| *lane = *lane >> shift & SYMBOL_MASK);
        return;
    }
    // A few determinants of the widest codes have so many factors of two that a lane is too short.
    for (at, lane) in lanes.iter_mut().enumerate() {
        let terms = weights.iter().zip(known).map(|(w, tile)| w.wrapping_mul(tile.0[at].into()));
        *lane = (terms.fold(0, u128::wrapping_add) >> shift) as u64 & SYMBOL_MASK;
    }
}
