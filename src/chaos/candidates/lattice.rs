//! Short integer vectors that are orthogonal to given rows, by Lenstra-Lenstra-Lovász reduction.
//!
//! The basis is exact, and only the Gram-Schmidt figures that steer the reduction are rounded.
//! A row is brought in a few bits at a time, so that a double always has the precision for them.

/// How much heavier a row weighs in each round of reduction.
const GROWTH: f64 = 1024.0;
/// A residue has under 100 bits, so this many rounds of reduction bring in all of them.
const MAX_ROUNDS: usize = 12;
/// Lovász's δ. Nearer to 1 gives shorter vectors, and takes longer.
const DELTA: f64 = 0.98;
/// The most steps in one round, which ends a round that rounding errors have sent in circles.
const MAX_STEPS: usize = 1 << 20;

/// A basis of the integer vectors that are orthogonal to every row imposed so far.
pub(super) struct Lattice {
    /// The coordinates are small whole numbers, which doubles hold exactly.
    basis: Vec<Vec<f64>>,
}

impl Lattice {
    pub fn new(dimension: usize) -> Self {
        let unit = |axis| (0..dimension).map(|at| f64::from(at == axis)).collect();
        Self { basis: (0..dimension).map(unit).collect() }
    }

    /// Keeps only the vectors that are orthogonal to `row`, whose entries fit 64 bits.
    pub fn impose(&mut self, row: &[i128]) {
        let mut weight = None;
        for _ in 0..MAX_ROUNDS {
            let residues: Vec<f64> = self.basis.iter().map(|v| residue(v, row) as f64).collect();
            if residues.iter().filter(|&&residue| residue != 0.0).count() <= 1 {
                break;
            }
            let largest = residues.iter().fold(0.0, |largest, r| r.abs().max(largest));
            let weight = *weight.insert(weight.unwrap_or(1.0 / largest) * GROWTH);
            let extra: Vec<f64> = residues.iter().map(|residue| residue * weight).collect();
            Reduction::new(&mut self.basis, &extra).run();
        }
        self.basis.retain(|vector| residue(vector, row) == 0);
    }

    pub fn into_basis(self) -> Vec<Vec<i128>> {
        self.basis.iter().map(|vector| vector.iter().map(|&x| whole(x)).collect()).collect()
    }
}

/// A coordinate as an integer. It saturates at 32 bits, so that a reduction gone astray cannot
/// overflow a product.
fn whole(coordinate: f64) -> i128 {
    (coordinate as i32).into()
}

fn residue(vector: &[f64], row: &[i128]) -> i128 {
    vector.iter().zip(row).map(|(&x, entry)| whole(x) * entry).sum()
}

/// One run of LLL on the basis, with one more coordinate for each vector.
struct Reduction<'a> {
    basis: &'a mut [Vec<f64>],
    /// `mu[i][j]` is how much of orthogonal vector j is in basis vector i, for j < i.
    mu: Vec<Vec<f64>>,
    /// The squared lengths of the orthogonal vectors.
    norms: Vec<f64>,
}

impl<'a> Reduction<'a> {
    fn new(basis: &'a mut [Vec<f64>], extra: &[f64]) -> Self {
        let (mut mu, mut norms) = (Vec::<Vec<f64>>::new(), Vec::new());
        for i in 0..basis.len() {
            let product = |j: usize| dot(&basis[i], &basis[j]) + extra[i] * extra[j];
            let mut projections = Vec::with_capacity(i);
            for (j, earlier) in mu.iter().enumerate() {
                projections.push(product(j) - dot(earlier, &projections));
            }
            let shares: Vec<f64> = projections.iter().zip(&norms).map(|(p, n)| p / n).collect();
            norms.push(product(i) - dot(&shares, &projections));
            mu.push(shares);
        }
        Self { basis, mu, norms }
    }

    fn run(mut self) {
        let mut i = 1;
        for _ in 0..MAX_STEPS {
            if i >= self.basis.len() {
                return;
            }
            self.shorten(i, i - 1);
            if self.norms[i] < (DELTA - self.mu[i][i - 1].powi(2)) * self.norms[i - 1] {
                self.swap_down(i);
                i = (i - 1).max(1);
            } else {
                (0..i - 1).rev().for_each(|j| self.shorten(i, j));
                i += 1;
            }
        }
    }

    /// Takes the nearest multiple of vector j from vector i.
    fn shorten(&mut self, i: usize, j: usize) {
        if self.mu[i][j].abs() > 0.51 {
            let times = self.mu[i][j].round();
            subtract(self.basis, i, j, times);
            subtract(&mut self.mu, i, j, times);
            self.mu[i][j] -= times;
        }
    }

    /// Exchanges vectors i and i − 1.
    fn swap_down(&mut self, i: usize) {
        self.basis.swap(i - 1, i);
        self.mu.swap(i - 1, i);
        let old = self.mu[i - 1].pop().unwrap_or_default();
        let norm = self.norms[i] + old * old * self.norms[i - 1];
        let new = old * self.norms[i - 1] / norm;
        self.mu[i].push(new);
        self.norms[i] *= self.norms[i - 1] / norm;
        self.norms[i - 1] = norm;
        for later in &mut self.mu[i + 1..] {
            let share = later[i];
            later[i] = later[i - 1] - old * share;
            later[i - 1] = share + new * later[i];
        }
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(x, y)| x * y).sum()
}

/// Takes `times` row j from the later row i.
fn subtract(rows: &mut [Vec<f64>], i: usize, j: usize, times: f64) {
    let (earlier, later) = rows.split_at_mut(i);
    later[0].iter_mut().zip(&earlier[j]).for_each(|(x, y)| *x -= times * y);
}
