//! Sorts the shares of a stripe with the syndrome graph, for readers and newcomers alike.

use num_bigint::BigUint;

use super::generator::{DIGEST_LEN, subsets};
use super::rows::{Rows, inner_product};
use super::solve::solve;
use super::{Code, Share, matrix};
use crate::code::products::PRODUCT_BYTES;
use crate::code::{Fingerprint, PathSet, SyndromeGraph};

/// What arrived of one stripe.
pub(crate) struct Stripe<'a> {
    pub code: &'a Code,
    pub symbols: usize,
    /// The true fingerprint and inner products.
    pub summary: &'a [u8],
    pub fingerprint: Option<Fingerprint>,
    /// By node, the well-formed shares that came with that summary.
    pub shares: &'a [Option<Share>],
    /// The nodes that sent anything. Up to T of them lie, however many others were silent.
    pub answered: PathSet,
}

/// What the shares prove.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Sorted {
    pub finding: Finding,
    /// Nodes that differ from every candidate.
    pub liars: PathSet,
    /// Nodes that differ from some candidates, but not all.
    pub suspects: PathSet,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Finding {
    /// One candidate is left, and these are its bytes.
    Source(Vec<u8>),
    /// Several candidates are left. These nodes are V\*, and their rows are true.
    Certified(PathSet),
}

impl Stripe<'_> {
    /// Gives `None` where the shares prove nothing: too many are false, or their rank is too low.
    pub fn sort(&self) -> Option<Sorted> {
        let present = PathSet::filled(self.shares);
        let honest = self.answered.len().saturating_sub(self.code.shape().tolerate()).max(1);
        if let Some(source) = solve(&self.rows(present)) {
            // Every clique lies within these nodes, so there is no other candidate.
            let sound = self.has_fingerprint(&source) && self.can_rely_on(&[present], honest);
            return sound.then(|| self.blame(Finding::Source(source), &[present]));
        }
        let graph = self.graph(present, honest);
        self.search(&graph, honest).or_else(|| {
            // More than T shares are false. The fingerprint can still pick out any shares that span.
            self.fingerprint?;
            let fewest = self.code.shape().spanning();
            let relaxed = SyndromeGraph::build(present, fewest, |i, j| graph.has_edge(i, j));
            self.search(&relaxed, honest).filter(|s| matches!(s.finding, Finding::Source(_)))
        })
    }

    /// Lists one candidate for each largest clique. The search goes on after one matches the fingerprint,
    /// since stopping there would trust the hash.
    fn search(&self, graph: &SyndromeGraph, honest: usize) -> Option<Sorted> {
        let mut largest: Vec<PathSet> = Vec::new();
        for clique in graph.cliques() {
            if !largest.iter().any(|&larger| clique.is_subset(larger)) {
                largest.push(clique);
            }
        }
        if !self.can_rely_on(&largest, honest) {
            return None;
        }
        let mut last = None;
        largest.retain(|&clique| {
            let source = solve(&self.rows(clique)).filter(|source| self.has_fingerprint(source));
            source.map(|source| last = Some(source)).is_some()
        });
        let finding = match (last?, largest.len()) {
            (source, 1) => Finding::Source(source),
            _ => Finding::Certified(graph.certified()),
        };
        Some(self.blame(finding, &largest))
    }

    /// The proof needs the honest rows to have full rank, and any `honest` nodes of a clique may be
    /// the honest ones. The generator has that rank, but nothing promises it of projections of
    /// mixed shares, and without a fingerprint nothing else would notice.
    fn can_rely_on(&self, cliques: &[PathSet], honest: usize) -> bool {
        let shape = self.code.shape();
        let is_risky = |share: &Share| share.is_mixed() && share.weights().height() < shape.alpha();
        if self.fingerprint.is_some() && !self.shares.iter().flatten().any(is_risky) {
            return true;
        }
        let spans = |nodes: PathSet| {
            let rows = self.shares_of(nodes).flat_map(|share| share.weights().rows());
            matrix::rank(shape.rows(), rows) == shape.rows()
        };
        cliques.iter().all(|&clique| clique.len() >= honest && subsets(clique, honest).all(spans))
    }

    fn graph(&self, present: PathSet, honest: usize) -> SyndromeGraph {
        let stated = Products::parse(&self.summary[DIGEST_LEN..], self.code.shape().rows());
        let fits = |i: usize, j: usize| match (&self.shares[i], &self.shares[j]) {
            (Some(left), Some(right)) => stated.fit(&left.rows, &right.rows),
            _ => false,
        };
        let looped = present.iter().filter(|&node| fits(node, node)).collect();
        SyndromeGraph::build(looped, honest, |i, j| i == j || fits(i, j))
    }

    fn has_fingerprint(&self, source: &[u8]) -> bool {
        self.fingerprint.is_none_or(|hash| hash.of(source) == self.summary[..DIGEST_LEN])
    }

    fn blame(&self, finding: Finding, cliques: &[PathSet]) -> Sorted {
        let in_some = cliques.iter().fold(PathSet::default(), |all, &clique| all | clique);
        let in_all = cliques.iter().fold(in_some, |all, &clique| all & clique);
        Sorted { finding, liars: self.answered - in_some, suspects: in_some - in_all }
    }

    fn shares_of(&self, nodes: PathSet) -> impl Iterator<Item = &Share> + Clone {
        nodes.iter().filter_map(|node| self.shares[node].as_ref())
    }

    pub(super) fn rows(&self, nodes: PathSet) -> Rows {
        let parts = self.shares_of(nodes).map(|share| &share.rows);
        Rows::stack(self.code.shape().rows(), self.symbols, parts)
    }
}

/// The inner products of the source rows, as a symmetric matrix.
struct Products(Vec<Vec<BigUint>>);

impl Products {
    fn parse(bytes: &[u8], width: usize) -> Self {
        let mut matrix = vec![vec![BigUint::ZERO; width]; width];
        let pairs = (0..width).flat_map(|i| (i..width).map(move |j| (i, j)));
        for ((i, j), product) in pairs.zip(bytes.chunks_exact(PRODUCT_BYTES)) {
            matrix[i][j] = BigUint::from_bytes_le(product);
            matrix[j][i] = matrix[i][j].clone();
        }
        Self(matrix)
    }

    /// Whether each row of `left` has the inner product with each of `right` that it should.
    fn fit(&self, left: &Rows, right: &Rows) -> bool {
        left.weights.rows().enumerate().all(|(i, a)| {
            let with_source: Vec<BigUint> = self.0.iter().map(|row| weigh(row, a)).collect();
            let mut others = right.weights.rows().enumerate();
            others.all(|(j, b)| inner_product(left.row(i), right.row(j)) == weigh(&with_source, b))
        })
    }
}

fn weigh(values: &[BigUint], weights: &[u64]) -> BigUint {
    let terms = values.iter().zip(weights).filter(|(_, weight)| **weight != 0);
    terms.map(|(value, weight)| value * weight).sum()
}
