//! Generator matrices: k identity rows above a few rows of small parity weights.

/// An N × k matrix of which every k rows are independent. The paper calls that eligible.
#[derive(Clone, Debug)]
pub(crate) struct Generator {
    rows: Vec<Vec<u64>>,
}

/// The parity rows of the wire format, by their number. A code uses the first k columns.
///
/// A greedy search chose them so that every minor is non-zero and no row sums to more than 128,
/// which keeps a parity symbol within 63 bits.
fn parity_table(count: usize) -> &'static [&'static [u64]] {
    match count {
        1 => &[&[1; 15]],
        2 => &[
            &[1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1],
            &[1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14],
        ],
        3 => &[
            &[1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1],
            &[3, 1, 2, 4, 5, 7, 6, 8, 9, 10, 11, 12, 14],
            &[1, 3, 4, 5, 2, 6, 7, 12, 8, 13, 9, 17, 14],
        ],
        4 => &[
            &[1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1],
            &[1, 3, 4, 2, 5, 6, 7, 8, 9, 10, 11, 13],
            &[1, 2, 3, 4, 6, 7, 13, 5, 15, 8, 9, 18],
            &[1, 4, 2, 5, 3, 10, 6, 15, 11, 28, 17, 22],
        ],
        5 => &[
            &[1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1],
            &[1, 3, 2, 4, 5, 6, 7, 10, 8, 11, 9],
            &[1, 2, 3, 5, 4, 10, 11, 6, 14, 7, 19],
            &[1, 4, 5, 2, 3, 9, 6, 19, 7, 23, 16],
            &[2, 1, 5, 3, 11, 4, 8, 7, 27, 19, 15],
        ],
        6 => &[
            &[1, 1, 1, 1, 1, 1, 1, 1, 1, 1],
            &[1, 2, 3, 4, 5, 6, 7, 8, 9, 11],
            &[1, 3, 2, 5, 4, 12, 10, 6, 11, 7],
            &[1, 4, 5, 3, 8, 9, 2, 17, 23, 6],
            &[1, 5, 4, 2, 3, 11, 15, 18, 20, 17],
            &[1, 6, 8, 9, 2, 7, 24, 4, 10, 39],
        ],
        7 => &[
            &[1, 1, 1, 1, 1, 1, 1, 1, 1],
            &[1, 2, 3, 4, 5, 7, 6, 9, 8],
            &[1, 3, 2, 5, 4, 10, 12, 11, 6],
            &[3, 1, 4, 5, 2, 9, 11, 6, 15],
            &[1, 4, 8, 2, 9, 5, 17, 10, 20],
            &[2, 1, 5, 12, 3, 4, 13, 24, 27],
            &[1, 5, 7, 8, 16, 9, 18, 4, 42],
        ],
        8 => &[
            &[1, 1, 2, 2, 2, 1, 1, 1],
            &[1, 2, 1, 3, 5, 3, 4, 5],
            &[1, 3, 3, 7, 1, 10, 2, 4],
            &[1, 4, 6, 4, 3, 9, 11, 18],
            &[1, 5, 8, 9, 6, 2, 15, 26],
            &[1, 6, 4, 13, 8, 14, 9, 19],
            &[1, 7, 9, 5, 16, 4, 12, 3],
            &[1, 8, 5, 1, 14, 13, 31, 6],
        ],
        10 => &[
            &[1, 1, 1, 1, 1, 2],
            &[1, 3, 4, 5, 2, 1],
            &[1, 2, 3, 6, 7, 3],
            &[1, 4, 2, 3, 5, 7],
            &[1, 5, 8, 2, 9, 19],
            &[1, 6, 13, 8, 10, 24],
            &[1, 9, 5, 14, 8, 8],
            &[1, 7, 6, 4, 12, 31],
            &[1, 8, 7, 17, 4, 26],
            &[1, 10, 12, 9, 26, 6],
        ],
        12 => &[
            &[1, 2, 3, 1],
            &[1, 1, 1, 4],
            &[1, 4, 2, 3],
            &[1, 3, 4, 7],
            &[1, 5, 8, 2],
            &[1, 7, 5, 5],
            &[1, 6, 12, 8],
            &[1, 8, 7, 11],
            &[1, 9, 6, 10],
            &[1, 12, 9, 18],
            &[1, 10, 13, 20],
            &[1, 11, 10, 9],
        ],
        14 => &[
            &[1, 1],
            &[1, 2],
            &[1, 3],
            &[1, 4],
            &[1, 5],
            &[1, 6],
            &[1, 7],
            &[1, 8],
            &[1, 9],
            &[1, 10],
            &[1, 11],
            &[1, 13],
            &[1, 12],
            &[1, 14],
        ],
        _ => &[],
    }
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

    /// How many bits a symbol of this row can have above the 56 of a source symbol.
    pub fn carry_bits(&self, row: usize) -> usize {
        self.rows[row].iter().sum::<u64>().next_power_of_two().ilog2() as usize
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
