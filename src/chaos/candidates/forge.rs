//! Forges a false candidate for a block that the attacker did not choose.
//!
//! Reflecting every row of a layer in one vector v keeps all inner products. Where v is
//! orthogonal to the rows of k − 1 honest paths, those paths vouch for the reflection too. Lattice
//! reduction finds such vectors so short that about one in |v|² reflects to whole numbers.

use super::block::{FalseCandidate, KnownBlock};
use super::edit::{Rows, blind_change, fill_gap, segments};
use super::lattice::Lattice;
use crate::code::linear::Linear;
use crate::code::scheme::{Scheme, Segment};
use crate::code::{PathSet, SYMBOL_BITS};

/// The largest N − T at which a forgery takes well under a time-out. Each further row adds 56 bits
/// that the lattice must cancel.
pub(crate) const MAX_FORGE_QUORUM: usize = 9;

/// The most sums of basis vectors that are tried in one block.
const MAX_TRIES: usize = 1 << 22;
const SHORT_BLOCK: usize = 64 << 10;
const TERMS: usize = 5;
const SYMBOL_LIMIT: i128 = 1 << SYMBOL_BITS;

/// A false candidate for `liars` to send, which as many paths vouch for as the code allows. The
/// vouching paths are chosen outside `attacked` where possible.
///
/// Some data has no false candidate: a row of zeros, for example, is the only row with its norm.
pub(crate) fn forge(
    block: &KnownBlock,
    liars: PathSet,
    attacked: PathSet,
    rng: &mut fastrand::Rng,
) -> Vec<FalseCandidate> {
    let mut witnesses: Vec<usize> = (block.params.all_paths() - attacked).iter().collect();
    rng.shuffle(&mut witnesses);
    witnesses.extend((attacked - liars).iter().chain(liars.iter()));
    let mut source = block.source.clone();
    let forged = match segments(&block.layout).next() {
        Some((window @ Segment::Window(_), range)) => {
            fill_gap(window, witnesses[0], &mut source[range]);
            true
        }
        // A short block may fall back on the code that never erases, where a lie only gives the liar away.
        _ if is_fallback(block) => false,
        Some((Segment::Linear(code), range)) if code.generator.width() <= MAX_FORGE_QUORUM => {
            let (kept, first) =
                (&witnesses[..code.generator.width() - 1], rng.usize(..code.layers));
            (0..code.layers).map(|step| (first + step) % code.layers).any(|layer| {
                let mut rows = Rows::of(code, &mut source[range.clone()], layer);
                forge_layer(code, layer, kept, &mut rows, rng)
            })
        }
        _ => false,
    };
    Vec::from_iter(forged.then_some(FalseCandidate { source, paths: liars }))
}

fn is_fallback(block: &KnownBlock) -> bool {
    matches!(block.layout.parts[..], [(Scheme::Correcting, len)] if len < SHORT_BLOCK)
}

fn forge_layer(
    code: &Linear,
    layer: usize,
    kept: &[usize],
    rows: &mut Rows<'_>,
    rng: &mut fastrand::Rng,
) -> bool {
    let dimension = 16 + 8 * kept.len();
    let columns = roomiest_columns(rows, dimension);
    // With fewer columns the vectors are too long, and the search would only hold up the paths.
    if columns.len() < dimension {
        return false;
    }
    let mut lattice = Lattice::new(columns.len());
    for &path in kept {
        let weights = code.generator.weights(code.generator_row(path, layer));
        let symbol = |&column: &usize| -> i128 {
            weights.iter().enumerate().map(|(row, &w)| i128::from(w) * rows.get(row, column)).sum()
        };
        lattice.impose(&columns.iter().map(symbol).collect::<Vec<_>>());
    }
    let change = blind_change(code, layer, kept);
    let mirrors = Mirrors::new(lattice.into_basis(), rows, &columns, &change);
    let in_range = |pattern: &Vec<i128>| {
        columns.iter().zip(pattern).all(|(&column, times)| {
            let moved = change.iter().enumerate().map(|(row, c)| rows.get(row, column) + times * c);
            moved.into_iter().all(|symbol| (0..SYMBOL_LIMIT).contains(&symbol))
        })
    };
    let tries = mirrors.tries().min(MAX_TRIES / code.layers);
    let Some(pattern) = (0..tries).filter_map(|_| mirrors.draw(rng)).find(in_range) else {
        return false;
    };
    columns.iter().zip(pattern).for_each(|(&column, times)| rows.shift(column, &change, times));
    true
}

/// The columns whose symbols can move furthest before they leave their range.
fn roomiest_columns(rows: &Rows<'_>, count: usize) -> Vec<usize> {
    let off_centre =
        |column| (0..rows.height).map(|row| (rows.get(row, column) - SYMBOL_LIMIT / 2).abs()).max();
    let mut columns: Vec<_> =
        (0..rows.columns).map(|column| (off_centre(column), column)).collect();
    columns.sort_unstable();
    // Equal columns would only add vectors that reflect nothing.
    columns.dedup_by_key(|(distance, _)| *distance);
    columns.into_iter().take(count).map(|(_, column)| column).collect()
}

/// Vectors v for which source row i and v multiply to `m × change[i]`.
struct Mirrors {
    basis: Vec<Vec<i128>>,
    /// The m of each basis vector.
    multiples: Vec<i128>,
    gram: Vec<Vec<i128>>,
}

impl Mirrors {
    fn new(basis: Vec<Vec<i128>>, rows: &Rows<'_>, columns: &[usize], change: &[i128]) -> Self {
        let dot = |a: &[i128], b: &[i128]| a.iter().zip(b).map(|(x, y)| x * y).sum::<i128>();
        let row = change.iter().position(|&step| step != 0).unwrap_or_default();
        let symbols: Vec<i128> = columns.iter().map(|&column| rows.get(row, column)).collect();
        Self {
            multiples: basis.iter().map(|v| dot(v, &symbols) / change[row]).collect(),
            gram: basis.iter().map(|a| basis.iter().map(|b| dot(a, b)).collect()).collect(),
            basis,
        }
    }

    /// How many draws it takes to expect some dozens of whole reflections, if there are any.
    fn tries(&self) -> usize {
        if self.multiples.iter().all(|&m| m == 0) {
            return 0;
        }
        let longest = (0..self.basis.len()).map(|i| self.gram[i][i]).max().unwrap_or_default();
        (longest * 256).min(MAX_TRIES as i128) as usize
    }

    /// The reflection in a random sum of basis vectors, as −2mv/|v|², if that is whole.
    fn draw(&self, rng: &mut fastrand::Rng) -> Option<Vec<i128>> {
        let terms: [(usize, i128); TERMS] = std::array::from_fn(|_| {
            (rng.usize(..self.basis.len()), if rng.bool() { 1 } else { -1 })
        });
        let (mut twice_m, mut norm) = (0, 0);
        for (i, sign) in terms {
            twice_m += 2 * sign * self.multiples[i];
            for (j, other) in terms {
                norm += if sign == other { self.gram[i][j] } else { -self.gram[i][j] };
            }
        }
        if twice_m == 0 || twice_m.checked_rem(norm) != Some(0) {
            return None;
        }
        let coordinate = |at| terms.iter().map(|&(i, sign)| sign * self.basis[i][at]).sum::<i128>();
        Some((0..self.basis[0].len()).map(|at| -twice_m / norm * coordinate(at)).collect())
    }
}
