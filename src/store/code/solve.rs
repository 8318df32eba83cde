//! Finds the one source that a set of rows encodes.

use super::matrix::{copied_row, left_inverse, reduce};
use super::rows::{LANE_CARRY_BITS, Rows, symbol};
use crate::code::kernel::{self, Row, RowMut, TILE, Tile, tiles};
use crate::code::{SYMBOL_BYTES, SYMBOL_MASK};

/// Products of a weight and a lane have 124 bits, so this many can be summed before reducing.
const TERMS_AT_ONCE: usize = 8;

/// A source row that no received row copies, as weights on the working tiles.
struct Recovery {
    row: usize,
    terms: Vec<(usize, u64)>,
}

/// The source, if the rank is full and every row is exactly what its weights say.
pub(super) fn solve(rows: &Rows) -> Option<Vec<u8>> {
    let width = rows.weights.width();
    let mut copies: Vec<Option<usize>> = vec![None; width];
    let mut coded: Vec<usize> = Vec::new();
    for (index, weights) in rows.weights.rows().enumerate() {
        match copied_row(weights) {
            Some(row) if copies[row].is_none() => copies[row] = Some(index),
            _ => coded.push(index),
        }
    }
    // The working tiles are the r source rows, and then the coded rows.
    let copied = copies.iter().enumerate().filter_map(|(tile, index)| Some((tile, (*index)?)));
    let placed: Vec<(usize, usize)> = copied.chain((width..).zip(coded.iter().copied())).collect();
    let recoveries = recoveries(rows, &copies, &placed)?;

    let row_len = rows.symbols * SYMBOL_BYTES;
    let mut source = Vec::with_capacity(width * row_len);
    for copy in &copies {
        match copy {
            Some(index) => source.extend_from_slice(&rows.data[*index]),
            None => source.resize(source.len() + row_len, 0),
        }
    }
    if coded.is_empty() {
        return Some(source);
    }
    let received: Vec<Row<'_>> = (0..rows.data.len()).map(|index| rows.row(index)).collect();
    let mut work = vec![Tile::ZERO; width + coded.len()];
    for (start, len) in tiles(rows.symbols) {
        for &(tile, index) in &placed {
            load(received[index].skip(start), &mut work[tile].0[..len]);
        }
        for Recovery { row, terms } in &recoveries {
            work[*row] = recover(terms, &work, len)?;
            let mut out = RowMut::new(&mut source[row * row_len..][..row_len], rows.symbols, 0);
            kernel::best().pack(&work[*row].0[..len], out.skip(start));
        }
        for (&index, tile) in coded.iter().zip(&work[width..]) {
            let row = received[index].skip(start);
            if !encodes(rows.weights.row(index), &work[..width], row, &tile.0[..len]) {
                return None;
            }
        }
    }
    Some(source)
}

/// `placed` pairs each working tile with the received row in it.
fn recoveries(
    rows: &Rows,
    copies: &[Option<usize>],
    placed: &[(usize, usize)],
) -> Option<Vec<Recovery>> {
    if copies.iter().all(Option::is_some) {
        return Some(Vec::new());
    }
    let weights: Vec<&[u64]> = placed.iter().map(|&(_, index)| rows.weights.row(index)).collect();
    let inverse = left_inverse(copies.len(), &weights)?;
    let recovery = |row: usize| {
        let terms = placed.iter().zip(&inverse[row]).map(|(&(tile, _), &weight)| (tile, weight));
        Recovery { row, terms: terms.filter(|&(_, weight)| weight != 0).collect() }
    };
    Some((0..copies.len()).filter(|&row| copies[row].is_none()).map(recovery).collect())
}

/// Symbols that are too wide for a lane are loaded as their remainders.
fn load(row: Row<'_>, lanes: &mut [u64]) {
    if row.carry_bits <= LANE_CARRY_BITS {
        return kernel::best().unpack(row, lanes);
    }
    lanes.iter_mut().enumerate().for_each(|(at, lane)| *lane = reduce(symbol(row, at)));
}

/// One tile of a source row, unless a symbol comes out of range.
fn recover(terms: &[(usize, u64)], work: &[Tile], len: usize) -> Option<Tile> {
    let mut solved = Tile::ZERO;
    for group in terms.chunks(TERMS_AT_ONCE) {
        let mut sums: [u128; TILE] = solved.0.map(u128::from);
        for &(tile, weight) in group {
            for (sum, &lane) in sums.iter_mut().zip(&work[tile].0[..len]) {
                *sum += u128::from(weight) * u128::from(lane);
            }
        }
        solved.0 = sums.map(reduce);
    }
    solved.0.iter().all(|&lane| lane <= SYMBOL_MASK).then_some(solved)
}

/// Whether `row`, which was loaded into `lanes`, is exactly `weights` times the source.
fn encodes(weights: &[u64], source: &[Tile], row: Row<'_>, lanes: &[u64]) -> bool {
    if row.carry_bits <= LANE_CARRY_BITS {
        let mut expected = Tile::ZERO;
        kernel::best().combine(weights, source, &mut expected.0[..lanes.len()]);
        return expected.0[..lanes.len()] == *lanes;
    }
    (0..lanes.len()).all(|at| {
        let terms = weights.iter().zip(source);
        let sum: u128 = terms.map(|(&w, tile)| u128::from(w) * u128::from(tile.0[at])).sum();
        sum == symbol(row, at)
    })
}
