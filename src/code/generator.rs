//! Generator matrices: k identity rows above a few rows of small parity weights.

use super::weights::{carry_bits, parity_table};

/// An N × k matrix of which every k rows are independent. The paper calls that eligible.
#[derive(Clone, Debug)]
pub(crate) struct Generator {
    rows: Vec<Vec<u64>>,
}

impl Generator {
    /// The wire format's generator with `width` source rows. `paths - width` is T or 2T.
    pub fn standard(paths: usize, width: usize) -> Self {
        let parity = parity_table(paths - width).iter().map(|row| row[..width].to_vec());
        Self::systematic(width, parity)
    }

    pub fn systematic(width: usize, parity: impl IntoIterator<Item = Vec<u64>>) -> Self {
        let identity = (0..width).map(|row| (0..width).map(|col| u64::from(row == col)).collect());
        Self { rows: identity.chain(parity).collect() }
    }

    pub fn height(&self) -> usize {
        self.rows.len()
    }

    pub fn width(&self) -> usize {
        self.rows[0].len()
    }

    pub fn weights(&self, row: usize) -> &[u64] {
        &self.rows[row]
    }

    pub fn carry_bits(&self, row: usize) -> usize {
        carry_bits(&self.rows[row])
    }

    /// How to get each source row that is not among the k generator rows `known`.
    pub fn recoveries(&self, known: &[usize]) -> Vec<Recovery> {
        let missing: Vec<usize> = (0..self.width()).filter(|row| !known.contains(row)).collect();
        // One equation for each known parity row: the missing rows on the left, and on the right
        // that parity row less the source rows that are known.
        let equation = |parity: usize| -> Vec<i128> {
            let weight = |row: usize| i128::from(self.rows[parity][row]);
            let right = known.iter().map(|&row| match row < self.width() {
                true => -weight(row),
                false => i128::from(row == parity),
            });
            missing.iter().map(|&row| weight(row)).chain(right).collect()
        };
        let parities = known.iter().filter(|&&row| row >= self.width());
        let mut system: Vec<Vec<i128>> = parities.map(|&parity| equation(parity)).collect();
        let determinant = eliminate(&mut system);
        let solved = missing.iter().zip(&system);
        solved.map(|(&row, sum)| Recovery::new(row, &sum[missing.len()..], determinant)).collect()
    }
}

/// Gauss-Jordan elimination without fractions. It leaves the determinant all along the diagonal,
/// and returns it. Every pivot is a minor of the parity rows, so none is zero.
fn eliminate(system: &mut [Vec<i128>]) -> i128 {
    let mut last_pivot = 1;
    for step in 0..system.len() {
        let pivot_row = system[step].clone();
        let pivot = pivot_row[step];
        for (_, row) in system.iter_mut().enumerate().filter(|(index, _)| *index != step) {
            let factor = row[step];
            for (value, above) in row.iter_mut().zip(&pivot_row) {
                *value = (*value * pivot - factor * above) / last_pivot;
            }
        }
        last_pivot = pivot;
    }
    last_pivot
}

/// A source row as `(Σ weight × known row) >> shift`, in wrapping arithmetic.
///
/// The determinant's odd part is divided out by its inverse. That is exact whenever the true
/// answer is whole, and gives nonsense otherwise, so the caller checks by encoding again.
pub(crate) struct Recovery {
    pub row: usize,
    pub weights: Vec<u128>,
    pub shift: u32,
}

impl Recovery {
    fn new(row: usize, numerators: &[i128], determinant: i128) -> Self {
        let shift = determinant.trailing_zeros();
        let odd = (determinant >> shift) as u128;
        // An odd number is its own inverse in the low 3 bits, and each Newton step doubles that.
        let inverse =
            (0..6).fold(odd, |x, _| x.wrapping_mul(2u128.wrapping_sub(odd.wrapping_mul(x))));
        let weights = numerators.iter().map(|&n| (n as u128).wrapping_mul(inverse)).collect();
        Self { row, weights, shift }
    }
}
