//! The parameters of a store, and the capacity and the quorums that follow from them.

use std::fmt;

use super::MAX_ROWS;
use crate::code::{MAX_PATHS, Params, PathSet};

/// The parameters that count nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Counts {
    /// N.
    pub nodes: usize,
    /// k, the nodes that a reader asks.
    pub read: usize,
    /// d, the helpers in a repair.
    pub helpers: usize,
    /// T.
    pub tolerate: usize,
}

/// Parameters that can store something. Only this type's own functions make a `Shape`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    counts: Counts,
    alpha: usize,
    beta: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ShapeError {
    #[error(
        "tolerating {tolerate} takes at least 3T + 1 = {} back ends, and a store has at most \
         {MAX_PATHS}; there are {count}",
        .tolerate.saturating_mul(3).saturating_add(1)
    )]
    Backends { count: usize, tolerate: usize },
    #[error("a store has from 2 to {MAX_PATHS} nodes. The nearest that works is {0}")]
    NodeCount(Counts),
    #[error(
        "a repair needs at least as many helpers as a read needs nodes, and has at most N - 1. \
         The nearest that works is {0}"
    )]
    Helpers(Counts),
    #[error(
        "these parameters store nothing: a read must ask more than the {uncertain} nodes that \
         liars can cast doubt on. The nearest that works is {nearest}"
    )]
    NoCapacity { uncertain: usize, nearest: Counts },
    #[error(
        "alpha = {alpha} and beta = {beta} cannot be used: they need 1 <= beta <= alpha <= r <= \
         {MAX_ROWS}, where r is the source rows of a stripe. Try alpha = {} and beta = {}",
        .nearest.alpha, .nearest.beta
    )]
    Rows { alpha: usize, beta: usize, nearest: Shape },
}

impl Counts {
    /// F(T), the most packets that liars can keep out of V\*. It is 0 without liars.
    fn uncertain(self) -> usize {
        Params::uncertain_with(self.tolerate.min(MAX_PATHS))
    }

    pub(super) fn works(self) -> bool {
        self.uncertain() < self.read
            && self.read <= self.helpers
            && self.helpers < self.nodes
            && self.nodes <= MAX_PATHS
    }

    pub fn usual_shape(self) -> Option<Shape> {
        self.works().then(|| Shape::minimum_storage(self).ok())?
    }

    fn check(self) -> Result<(), ShapeError> {
        if self.works() {
            Ok(())
        } else if !(2..=MAX_PATHS).contains(&self.nodes) {
            Err(ShapeError::NodeCount(self.nearest()))
        } else if self.read <= self.uncertain() {
            Err(ShapeError::NoCapacity { uncertain: self.uncertain(), nearest: self.nearest() })
        } else {
            Err(ShapeError::Helpers(self.nearest()))
        }
    }

    /// The working counts that keep T if any do, then keep N, then move k and d the least.
    fn nearest(self) -> Self {
        let sizes = || 0..=MAX_PATHS;
        let pairs = || sizes().flat_map(move |a| sizes().map(move |b| (a, b)));
        let all = pairs().flat_map(|(nodes, tolerate)| {
            pairs().map(move |(read, helpers)| Self { nodes, read, helpers, tolerate })
        });
        let distance = |other: &Self| {
            let moved = other.read.abs_diff(self.read);
            (
                other.tolerate.abs_diff(self.tolerate),
                other.nodes.abs_diff(self.nodes),
                moved.saturating_add(other.helpers.abs_diff(self.helpers)),
            )
        };
        all.filter(|counts| counts.works()).min_by_key(distance).unwrap_or(self)
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { nodes, read, helpers, tolerate } = self;
        write!(f, "--nodes {nodes} --read {read} --helpers {helpers} --tolerate {tolerate}")
    }
}

impl Shape {
    pub fn new(counts: Counts, alpha: usize, beta: usize) -> Result<Self, ShapeError> {
        let nearest = Self::minimum_storage(counts)?;
        let shape = Self { counts, alpha, beta };
        shape.fits().then_some(shape).ok_or(ShapeError::Rows { alpha, beta, nearest })
    }

    /// The shape for back ends: the client reads all of them, and does the repairs. It needs N ≥ 3T + 1, or one
    /// outage would stop all writes.
    pub fn passive(nodes: usize, tolerate: usize) -> Result<Self, ShapeError> {
        let counts = Counts { nodes, read: nodes, helpers: nodes, tolerate };
        let works = (1..=MAX_PATHS).contains(&nodes) && tolerate <= (nodes - 1) / 3;
        let shape = Self { counts, alpha: 1, beta: 1 };
        works.then_some(shape).ok_or(ShapeError::Backends { count: nodes, tolerate })
    }

    /// The point that stores least, and among those the one whose repairs send least.
    pub fn minimum_storage(counts: Counts) -> Result<Self, ShapeError> {
        counts.check()?;
        // One row for each node always has the least storage: r = k - F.
        let mut best = Self { counts, alpha: 1, beta: 1 };
        for alpha in 2..=MAX_ROWS {
            for shape in (1..alpha).map(|beta| Self { counts, alpha, beta }) {
                if shape.fits()
                    && shape.rows() == alpha * shape.spanning()
                    && shape.beta * best.rows() < best.beta * shape.rows()
                {
                    best = shape;
                }
            }
        }
        Ok(best)
    }

    /// The same counts with another α and β, if those fit.
    pub fn with_rows(self, alpha: usize, beta: usize) -> Option<Self> {
        Some(Self { alpha, beta, ..self }).filter(|shape| shape.fits())
    }

    fn fits(self) -> bool {
        (1..=self.alpha).contains(&self.beta)
            && self.alpha <= MAX_ROWS
            && (self.alpha..=MAX_ROWS).contains(&self.rows())
    }

    pub fn counts(self) -> Counts {
        self.counts
    }

    pub fn nodes(self) -> usize {
        self.counts.nodes
    }

    pub fn all_nodes(self) -> PathSet {
        (0..self.nodes()).collect()
    }

    pub fn tolerate(self) -> usize {
        self.counts.tolerate
    }

    /// The rows of a stripe that each node stores.
    pub fn alpha(self) -> usize {
        self.alpha
    }

    /// The rows of a stripe that each helper sends.
    pub fn beta(self) -> usize {
        self.beta
    }

    /// r, the source rows of a stripe: the capacity that the paper's theorem achieves.
    pub fn rows(self) -> usize {
        let from_honest_helpers = (self.counts.helpers - self.tolerate()) * self.beta;
        self.cut(self.counts.uncertain()).min(from_honest_helpers)
    }

    /// The most source rows that any code could hold.
    pub fn upper_bound(self) -> usize {
        self.cut(2 * self.tolerate())
    }

    /// The smallest cut of the flow graph when `lost` of the nodes asked count for nothing.
    fn cut(self, lost: usize) -> usize {
        let Counts { read, helpers, .. } = self.counts;
        (lost..read).map(|before| ((helpers - before) * self.beta).min(self.alpha)).sum()
    }

    /// k - F. This many true shares determine a stripe.
    pub fn spanning(self) -> usize {
        self.counts.read - self.counts.uncertain()
    }

    /// How many nodes may fail beside the T liars.
    pub fn failures(self) -> usize {
        self.nodes() - self.counts.read
    }

    /// The nodes that must hold a write. Without the liars and the failures, k - 2T are left,
    /// which is enough to span. With 2T + 1 of them, silent liars cannot block a lookup.
    pub fn write_quorum(self) -> usize {
        (self.nodes() - self.tolerate()).max(2 * self.tolerate() + 1)
    }

    /// The nodes that must answer a lookup, so that one of them is honest and has the last write.
    pub fn lookup_quorum(self) -> usize {
        (self.nodes() - self.write_quorum() + self.tolerate() + 1).max(self.spanning())
    }
}
