use super::{MAX_BLOCK_LEN, MAX_PATHS, PathSet};

/// How many paths there are (N), and how many of them may be faulty (T).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Params {
    paths: usize,
    tolerate: usize,
}

/// Why a code cannot be made, or cannot take a block.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// N is zero or above [`MAX_PATHS`].
    #[error("{paths} paths cannot be used: choose from 1 to {MAX_PATHS}")]
    #[non_exhaustive]
    PathCount {
        /// N, the number of paths.
        paths: usize,
    },
    /// N is below 2T + 1.
    #[error(
        "{paths} paths cannot outvote {tolerate} faulty ones: N must be at least 2T + 1, \
         so add paths or tolerate at most {}",
        (paths - 1) / 2
    )]
    #[non_exhaustive]
    TooFewPaths {
        /// N, the number of paths.
        paths: usize,
        /// T, the number of paths that may be faulty.
        tolerate: usize,
    },
    /// The cyclic window has no checked bound at these parameters.
    #[error("the cyclic window needs N = 2T + 1, T of at most 4, and a gap from 1 to T")]
    NoWindow,
    /// The two codes cannot share a block.
    #[error("time-sharing takes two unmixed codes of the same N and T, and a share from 0 to 1")]
    CannotMix,
    /// The block is longer than [`MAX_BLOCK_LEN`].
    #[error("a block of {len} bytes is above the limit of {MAX_BLOCK_LEN}")]
    #[non_exhaustive]
    BlockTooLong {
        /// The block's length in bytes.
        len: usize,
    },
}

impl Params {
    /// Checks that 2T + 1 ≤ N ≤ 16.
    pub fn new(paths: usize, tolerate: usize) -> Result<Self, CodeError> {
        if !(1..=MAX_PATHS).contains(&paths) {
            return Err(CodeError::PathCount { paths });
        }
        if tolerate > (paths - 1) / 2 {
            return Err(CodeError::TooFewPaths { paths, tolerate });
        }
        Ok(Self { paths, tolerate })
    }

    /// N, the number of paths.
    pub fn paths(self) -> usize {
        self.paths
    }

    /// T, the number of paths that may be faulty.
    pub fn tolerate(self) -> usize {
        self.tolerate
    }

    /// k = N − T, the number of packets that are sure to be honest.
    pub fn quorum(self) -> usize {
        self.paths - self.tolerate
    }

    /// F(T), the most packets that T liars can keep the decoder from certifying.
    pub fn uncertain(self) -> usize {
        Self::uncertain_with(self.tolerate)
    }

    /// F(T), which does not depend on N.
    pub(crate) fn uncertain_with(tolerate: usize) -> usize {
        match tolerate {
            0 => 0,
            liars => liars + liars * liars / 4 + 1,
        }
    }

    /// Whether the polytope code keeps some of every block under the worst attack.
    pub fn has_floor(self) -> bool {
        self.paths > self.uncertain()
    }

    pub(crate) fn all_paths(self) -> PathSet {
        (0..self.paths).collect()
    }
}
