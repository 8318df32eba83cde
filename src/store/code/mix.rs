//! The paper's repair, for when several candidates are left: a random mix of the rows of V\*.

use super::generator::spans_with;
use super::{MAX_GROWTH_BITS, MAX_MIX_WEIGHT, Matrix, Shape, Share, Stripe};
use crate::code::PathSet;

/// A draw has low rank about once in q, so this many failures mean that every draw would fail.
const DRAWS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MixError {
    /// Symbols would need this many carry bits, which is above [`MAX_GROWTH_BITS`].
    Growth(usize),
    /// No mix leaves every k - F shares with full rank.
    Rank,
}

impl Stripe<'_> {
    /// A new share for `newcomer` from the rows of the `certified` nodes.
    ///
    /// Helpers choose their own weights, so `rng` must be unknown to them until their rows are in.
    pub fn mix(
        &self,
        certified: PathSet,
        newcomer: usize,
        rng: &mut fastrand::Rng,
    ) -> Result<Share, MixError> {
        let shape = self.code.shape();
        let stored = |node: usize| {
            let claimed = self.shares[node].as_ref().and_then(|share| share.mixed.clone());
            claimed.unwrap_or_else(|| self.code.weights(node))
        };
        let others: Vec<Matrix> =
            (0..shape.nodes()).filter(|&node| node != newcomer).map(stored).collect();
        let rows = self.rows(certified);
        if rows.data.is_empty() {
            return Err(MixError::Rank);
        }
        let mut draws = (0..DRAWS).map(|_| random(shape.alpha(), rows.data.len(), rng));
        let spans = |mix: &Matrix| {
            spans_with(&mix.times(&rows.weights), &others, shape.spanning(), shape.alpha())
        };
        let mix = draws.find(spans).ok_or(MixError::Rank)?;
        let weights = mix.times(&rows.weights);
        match weights.carry_bits() {
            bits if bits > MAX_GROWTH_BITS => Err(MixError::Growth(bits)),
            _ => Ok(Share { mixed: Some(weights), rows: rows.mix(&mix, None) }),
        }
    }
}

/// β × α weights for helpers to apply. Mixed shares keep their rank only if these are fresh.
pub(crate) fn random_projection(shape: Shape, rng: &mut fastrand::Rng) -> Matrix {
    random(shape.beta(), shape.alpha(), rng)
}

fn random(height: usize, width: usize, rng: &mut fastrand::Rng) -> Matrix {
    Matrix::from_fn(height, width, |_, _| rng.u64(1..=MAX_MIX_WEIGHT))
}
