//! One node's part of a stripe, whole or projected, and its bytes.

use bytes::{Buf, Bytes};

use super::rows::Rows;
use super::{Code, MAX_GROWTH_BITS, MAX_MIX_WEIGHT, Matrix};
use crate::code::kernel::row_len;
use crate::code::weights::carry_bits;

const STANDARD: u8 = 0;
const MIXED: u8 = 1;

/// The rows that a node stores of a stripe, or those that it sends to a newcomer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Share {
    /// The α × r weights that the node says it stores, unless they are the generator's.
    pub(super) mixed: Option<Matrix>,
    pub(super) rows: Rows,
}

impl Share {
    pub(super) fn standard(rows: Rows) -> Self {
        Self { mixed: None, rows }
    }

    /// The share of `source` under weights of the caller's choosing.
    pub fn with_weights(source: &Bytes, weights: Matrix) -> Self {
        let rows = Rows::source(source, weights.width()).mix(&weights, None);
        Self { mixed: Some(weights), rows }
    }

    /// Reads what `node` stores, or sent under `projection`. Anything malformed gives `None`.
    pub fn parse(
        code: &Code,
        node: usize,
        symbols: usize,
        projection: Option<&Matrix>,
        mut bytes: Bytes,
    ) -> Option<Self> {
        let (height, width) = (code.shape().alpha(), code.shape().rows());
        let mixed = match bytes.try_get_u8().ok()? {
            STANDARD => None,
            MIXED if bytes.len() >= height * width * size_of::<u32>() => {
                let weights = Matrix::from_fn(height, width, |_, _| bytes.get_u32_le().into());
                Some(Some(weights).filter(|weights| weights.carry_bits() <= MAX_GROWTH_BITS)?)
            }
            _ => return None,
        };
        let stored = mixed.clone().unwrap_or_else(|| code.weights(node));
        let weights = projection.map(|matrix| matrix.times(&stored)).unwrap_or(stored);
        Some(Self { mixed, rows: Rows::parse(weights, symbols, bytes)? })
    }

    /// The bytes of the share, in pieces that need no copying.
    pub fn chunks(&self) -> impl Iterator<Item = Bytes> {
        let mut prefix = vec![if self.mixed.is_some() { MIXED } else { STANDARD }];
        // Stored weights are within the growth limit, so they fit.
        let weights = self.mixed.iter().flat_map(Matrix::cells);
        prefix.extend(weights.flat_map(|&weight| (weight as u32).to_le_bytes()));
        [Bytes::from(prefix)].into_iter().chain(self.rows.data.iter().cloned())
    }

    /// What a helper sends: `projection` times its rows.
    pub fn project(&self, projection: &Matrix) -> Self {
        Self { mixed: self.mixed.clone(), rows: self.rows.mix(projection, None) }
    }

    /// The same data under other weights: `mix` times the rows, offered as a stored share.
    pub fn remix(&self, mix: &Matrix) -> Self {
        let rows = self.rows.mix(mix, None);
        Self { mixed: Some(rows.weights.clone()), rows }
    }

    /// The most bytes that a share with rows of `symbols` symbols can take, whole or projected.
    pub fn max_len(code: &Code, symbols: usize) -> usize {
        let (height, width) = (code.shape().alpha(), code.shape().rows());
        let projection_bits = carry_bits(&[MAX_MIX_WEIGHT * height as u64]);
        let row = row_len(symbols, MAX_GROWTH_BITS + projection_bits);
        1 + height * (width * size_of::<u32>() + row)
    }

    /// The weights of the rows that are here.
    pub fn weights(&self) -> &Matrix {
        &self.rows.weights
    }

    pub fn is_mixed(&self) -> bool {
        self.mixed.is_some()
    }
}
