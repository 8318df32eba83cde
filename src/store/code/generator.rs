//! The weights that nodes start with, and the encoder.

use bytes::Bytes;

use super::matrix::{self, Matrix};
use super::rows::{LANE_CARRY_BITS, Rows};
use super::{GROUP, Shape, Share};
use crate::code::generator::Generator;
use crate::code::kernel::ProductSums;
use crate::code::products::products_len;
use crate::code::{Fingerprint, PathSet, SYMBOL_BYTES};

/// The bytes of a fingerprint, which comes first in a summary.
pub(super) const DIGEST_LEN: usize = blake3::OUT_LEN;

/// Draws of one node's weights before larger ones are allowed, and at the largest size.
const DRAWS: (usize, usize) = (24, 2000);

/// A shape with its αN × r generator: the identity, and small parity weights below it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Code {
    shape: Shape,
    generator: Matrix,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum GeneratorError {
    #[error(
        "parity must be {rows} rows of {width} weights, and no row may sum to more than {}",
        1 << LANE_CARRY_BITS
    )]
    Malformed { rows: usize, width: usize },
    #[error("no small weights give these parameters full rank: choose fewer nodes or rows")]
    NotFound,
}

impl Code {
    /// The code with these parity rows, as [`Code::search`] found them.
    pub fn new(shape: Shape, parity: &[Vec<u64>]) -> Result<Self, GeneratorError> {
        let width = shape.rows();
        let rows = shape.nodes() * shape.alpha() - width;
        let fits = |row: &Vec<u64>| {
            let sum = row.iter().fold(0, |sum: u64, &weight| sum.saturating_add(weight));
            row.len() == width && sum <= 1 << LANE_CARRY_BITS
        };
        if parity.len() != rows || !parity.iter().all(fits) {
            return Err(GeneratorError::Malformed { rows, width });
        }
        let identity = Matrix::selection(width, width);
        let rows = identity.rows().chain(parity.iter().map(Vec::as_slice));
        Ok(Self { shape, generator: Matrix::from_rows(width, rows) })
    }

    /// Draws weights node by node, as small as will do, until every k - F shares have full rank
    /// and so do the first β rows of every d - T.
    pub fn search(shape: Shape) -> Result<Self, GeneratorError> {
        // With one row for each node, the block codes' table is better than any draw.
        let table = (shape.alpha() == 1).then(|| Generator::standard(shape.nodes(), shape.rows()));
        if let Some(table) = table.filter(|table| table.height() == shape.nodes()) {
            let rows = (0..table.height()).map(|row| table.weights(row));
            return Ok(Self { shape, generator: Matrix::from_rows(shape.rows(), rows) });
        }
        let mut rng = fastrand::Rng::with_seed(1);
        let mut shares: Vec<Matrix> = Vec::new();
        let least = shape.rows().next_power_of_two().ilog2() as usize;
        for node in 0..shape.nodes() {
            let mut sizes = (least..=LANE_CARRY_BITS).flat_map(|bits| {
                std::iter::repeat_n(bits, if bits < LANE_CARRY_BITS { DRAWS.0 } else { DRAWS.1 })
            });
            let share = sizes.find_map(|bits| {
                Some(draw(shape, node, bits, &mut rng)).filter(|new| extends(shape, &shares, new))
            });
            shares.push(share.ok_or(GeneratorError::NotFound)?);
        }
        let generator = Matrix::from_rows(shape.rows(), shares.iter().flat_map(Matrix::rows));
        Ok(Self { shape, generator })
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn parity(&self) -> impl Iterator<Item = &[u64]> {
        self.generator.rows().skip(self.shape.rows())
    }

    /// The weights of a share of `node` that was never mixed.
    pub fn weights(&self, node: usize) -> Matrix {
        let rows = self.generator.rows().skip(node * self.shape.alpha());
        Matrix::from_rows(self.shape.rows(), rows.take(self.shape.alpha()))
    }

    /// The bytes of a source whose rows have `symbols` symbols.
    pub fn source_len(&self, symbols: usize) -> usize {
        self.shape.rows() * symbols * SYMBOL_BYTES
    }

    /// The fewest symbols in a row that hold `len` bytes of source.
    pub fn symbols_for(&self, len: usize) -> usize {
        len.div_ceil(self.source_len(GROUP)) * GROUP
    }

    /// The bytes of a summary: the fingerprint and the inner products.
    pub fn summary_len(&self) -> usize {
        DIGEST_LEN + products_len(self.shape.rows())
    }

    /// The summary of a stripe and every node's share. `source` is r whole rows.
    pub fn encode(
        &self,
        source: &Bytes,
        fingerprint: Option<Fingerprint>,
    ) -> (Vec<u8>, Vec<Share>) {
        let mut sums = ProductSums::new(self.shape.rows());
        let coded = Rows::source(source, self.shape.rows()).mix(&self.generator, Some(&mut sums));
        let digest = fingerprint.map_or([0; DIGEST_LEN], |hash| hash.of(source).into());
        let mut summary = digest.to_vec();
        sums.write(&mut summary);
        (summary, coded.split(self.shape.alpha()).map(Share::standard).collect())
    }

    /// The share of one node, as [`Code::encode`] makes it.
    pub fn share(&self, source: &Bytes, node: usize) -> Share {
        Share::standard(Rows::source(source, self.shape.rows()).mix(&self.weights(node), None))
    }
}

/// The weights of `node`: rows of the identity while they last, then random ones within `bits`.
fn draw(shape: Shape, node: usize, bits: usize, rng: &mut fastrand::Rng) -> Matrix {
    let (width, budget) = (shape.rows(), 1u64 << bits);
    let mut row = |index: usize| -> Vec<u64> {
        if index < width {
            return (0..width).map(|column| u64::from(column == index)).collect();
        }
        // The mean weight is within the budget, so about every second draw fits.
        let most = 2 * budget / width as u64 - 1;
        loop {
            let row: Vec<u64> = (0..width).map(|_| rng.u64(1..=most)).collect();
            if row.iter().sum::<u64>() <= budget {
                return row;
            }
        }
    };
    let rows: Vec<Vec<u64>> = (0..shape.alpha()).map(|at| row(node * shape.alpha() + at)).collect();
    Matrix::from_rows(width, rows.iter().map(Vec::as_slice))
}

/// Whether `new` keeps both rank conditions among the shares drawn so far.
fn extends(shape: Shape, shares: &[Matrix], new: &Matrix) -> bool {
    let honest_helpers = shape.counts().helpers - shape.tolerate();
    spans_with(new, shares, shape.spanning(), shape.alpha())
        && spans_with(new, shares, honest_helpers, shape.beta())
}

/// Whether every `size` shares that include `new` have the highest rank that the first `height`
/// rows of each could have.
pub(super) fn spans_with(new: &Matrix, others: &[Matrix], size: usize, height: usize) -> bool {
    let (width, size) = (new.width(), size.min(others.len() + 1));
    subsets((0..others.len()).collect(), size - 1).all(|set| {
        let shares = set.iter().map(|other| &others[other]).chain([new]);
        let rows = shares.flat_map(|share| share.rows().take(height));
        matrix::rank(width, rows) == width.min(size * height)
    })
}

/// Every subset of `set` with `size` members.
pub(crate) fn subsets(set: PathSet, size: usize) -> impl Iterator<Item = PathSet> {
    let members: Vec<usize> = set.iter().collect();
    let masks = (0..1u32 << members.len()).filter(move |mask| mask.count_ones() as usize == size);
    masks.map(move |mask| {
        let chosen = members.iter().enumerate().filter(|(at, _)| mask >> at & 1 == 1);
        chosen.map(|(_, &member)| member).collect()
    })
}
