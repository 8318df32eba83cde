//! Matrices of weights, and their rank.
//!
//! Ranks and inverses are taken modulo a prime. A rank that is full there is full over the
//! integers, and the prime is above every symbol, so a solution modulo it is the source itself.

use crate::code::weights::carry_bits;

/// 2⁶¹ - 1.
pub(super) const PRIME: u64 = (1 << 61) - 1;

/// Rows of weights, all of one width.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Matrix {
    width: usize,
    cells: Vec<u64>,
}

impl Matrix {
    pub fn from_fn(height: usize, width: usize, mut cell: impl FnMut(usize, usize) -> u64) -> Self {
        Self { width, cells: (0..height * width).map(|at| cell(at / width, at % width)).collect() }
    }

    /// The first `height` rows of the identity.
    pub fn selection(height: usize, width: usize) -> Self {
        Self::from_fn(height, width, |row, column| u64::from(row == column))
    }

    pub fn from_rows<'a>(width: usize, rows: impl IntoIterator<Item = &'a [u64]>) -> Self {
        Self { width, cells: rows.into_iter().flatten().copied().collect() }
    }

    pub fn height(&self) -> usize {
        self.cells.len() / self.width
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn cells(&self) -> &[u64] {
        &self.cells
    }

    pub fn row(&self, index: usize) -> &[u64] {
        &self.cells[index * self.width..][..self.width]
    }

    pub fn rows(&self) -> impl Iterator<Item = &[u64]> + Clone {
        self.cells.chunks_exact(self.width)
    }

    /// The limits on stored and mixing weights keep every product far below 2⁶⁴.
    pub fn times(&self, right: &Self) -> Self {
        Self::from_fn(self.height(), right.width, |row, column| {
            self.row(row).iter().zip(right.rows()).map(|(weight, row)| weight * row[column]).sum()
        })
    }

    /// The most bits that a symbol of one of these rows can have above those of a source symbol.
    pub fn carry_bits(&self) -> usize {
        self.rows().map(carry_bits).max().unwrap_or(0)
    }
}

/// The source row that these weights copy, if that is all they do.
pub(super) fn copied_row(weights: &[u64]) -> Option<usize> {
    weights.iter().position(|&weight| weight == 1).filter(|_| carry_bits(weights) == 0)
}

/// The rank of `rows`, which are `width` wide.
pub(super) fn rank<'a>(width: usize, rows: impl IntoIterator<Item = &'a [u64]>) -> usize {
    let mut echelon = Echelon::new(width);
    for row in rows {
        if echelon.is_full() {
            break;
        }
        echelon.add(row.to_vec());
    }
    echelon.pivots.len()
}

/// For each source row, the weights modulo [`PRIME`] that make it from `rows`. Earlier rows are
/// preferred. There is no answer unless the rank is full.
pub(super) fn left_inverse(width: usize, rows: &[&[u64]]) -> Option<Vec<Vec<u64>>> {
    let mut echelon = Echelon::new(width);
    for (index, row) in rows.iter().enumerate() {
        let origin = (0..rows.len()).map(|other| u64::from(other == index));
        echelon.add(row.iter().copied().chain(origin).collect());
    }
    if !echelon.is_full() {
        return None;
    }
    let mut inverse = vec![Vec::new(); width];
    while let Some((column, mut row)) = echelon.pivots.pop() {
        let scale = invert(row[column]);
        row.iter_mut().for_each(|cell| *cell = multiply(*cell, scale));
        echelon.pivots.iter_mut().for_each(|(_, above)| clear(above, &row, column));
        inverse[column] = row.split_off(width);
    }
    Some(inverse)
}

/// Independent rows, each with a column in which all later ones are zero.
struct Echelon {
    width: usize,
    pivots: Vec<(usize, Vec<u64>)>,
}

impl Echelon {
    fn new(width: usize) -> Self {
        Self { width, pivots: Vec::new() }
    }

    fn is_full(&self) -> bool {
        self.pivots.len() == self.width
    }

    fn add(&mut self, mut row: Vec<u64>) {
        for (column, pivot) in &self.pivots {
            clear(&mut row, pivot, *column);
        }
        if let Some(column) = row[..self.width].iter().position(|&cell| cell != 0) {
            self.pivots.push((column, row));
        }
    }
}

/// Scales `row` and takes a multiple of `pivot` from it, so that it is zero in `column`.
fn clear(row: &mut [u64], pivot: &[u64], column: usize) {
    if row[column] == 0 {
        return;
    }
    let (scale, factor) = (u128::from(pivot[column]), u128::from(PRIME - row[column]));
    for (cell, &above) in row.iter_mut().zip(pivot) {
        *cell = reduce(u128::from(*cell) * scale + u128::from(above) * factor);
    }
}

/// The remainder modulo [`PRIME`].
#[inline]
pub(super) fn reduce(value: u128) -> u64 {
    let folded = (value as u64 & PRIME) + ((value >> 61) as u64 & PRIME) + (value >> 122) as u64;
    let folded = (folded & PRIME) + (folded >> 61);
    if folded >= PRIME { folded - PRIME } else { folded }
}

fn multiply(a: u64, b: u64) -> u64 {
    reduce(u128::from(a) * u128::from(b))
}

/// The inverse modulo [`PRIME`], by Fermat's little theorem.
fn invert(value: u64) -> u64 {
    (0..61).rev().fold(1, |power, bit| {
        let squared = multiply(power, power);
        if (PRIME - 2) >> bit & 1 == 1 { multiply(squared, value) } else { squared }
    })
}
