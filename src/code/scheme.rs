//! The one interface behind which every code stands.

use bytes::Bytes;

use super::generator::Generator;
use super::linear::Linear;
use super::window::Window;
use super::{Packet, Params, PathSet, Ratio, SYMBOL_BYTES};

/// The largest T at which a test checks the cyclic window's bound exhaustively.
pub(crate) const MAX_WINDOW_TOLERANCE: usize = 4;

/// One of the codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    /// The paper's layered polytope code.
    Polytope,
    /// The (N, N − T) MDS code, which only detects lies.
    Detecting,
    /// The (N, N − 2T) MDS code, which T liars cannot disturb.
    Correcting,
    /// The cyclic window with this gap.
    Window(usize),
}

impl Scheme {
    pub fn suits(self, params: Params) -> bool {
        let t = params.tolerate();
        match self {
            Self::Window(gap) => {
                params.paths() == 2 * t + 1 && t <= MAX_WINDOW_TOLERANCE && (1..=t).contains(&gap)
            }
            _ => true,
        }
    }

    /// R: one path's bytes over the source's.
    pub fn rate(self, params: Params) -> Ratio {
        match self {
            Self::Polytope | Self::Detecting => Ratio::of(1, params.quorum()),
            Self::Correcting => Ratio::of(1, params.quorum() - params.tolerate()),
            Self::Window(gap) => Ratio::of(params.paths() - gap, params.paths()),
        }
    }

    /// D: the share that the strongest attacker can erase.
    pub fn max_erasure(self, params: Params) -> Ratio {
        match self {
            _ if params.tolerate() == 0 => Ratio::ZERO,
            Self::Polytope => Ratio::of(params.uncertain(), params.paths()).min(Ratio::ONE),
            Self::Detecting => Ratio::ONE,
            Self::Correcting => Ratio::ZERO,
            Self::Window(gap) => Ratio::of(gap, params.paths()),
        }
    }

    /// The source bytes in one symbol of every row. A source's length is a multiple of this.
    pub fn column_len(self, params: Params) -> usize {
        SYMBOL_BYTES
            * match self {
                Self::Polytope | Self::Detecting => params.paths() * params.quorum(),
                Self::Correcting => params.quorum() - params.tolerate(),
                Self::Window(_) => params.paths(),
            }
    }
}

/// A code laid over a stretch of a block.
#[derive(Clone, Debug)]
pub(crate) enum Segment {
    Linear(Linear),
    Window(Window),
}

impl Segment {
    /// The segment for `len` source bytes, padded up to a whole column.
    pub fn new(params: Params, scheme: Scheme, len: usize) -> Self {
        let (paths, symbols) = (params.paths(), len.div_ceil(scheme.column_len(params)));
        let (width, layers) = match scheme {
            Scheme::Window(gap) => {
                return Self::Window(Window { paths, gap, part_len: symbols * SYMBOL_BYTES });
            }
            Scheme::Polytope | Scheme::Detecting => (params.quorum(), paths),
            // Nothing is ever erased here, so there is no loss for layers to spread.
            Scheme::Correcting => (params.quorum() - params.tolerate(), 1),
        };
        let has_products = scheme != Scheme::Detecting && params.tolerate() > 0;
        Self::Linear(Linear {
            generator: Generator::standard(paths, width),
            layers,
            symbols,
            has_products,
        })
    }

    /// The number of layers, which are checked one at a time. The cyclic window's layers are its parts.
    pub fn layers(&self) -> usize {
        match self {
            Self::Linear(code) => code.layers,
            Self::Window(code) => code.paths,
        }
    }

    /// The length of the rows that the code certifies or erases as a whole.
    pub fn row_len(&self) -> usize {
        match self {
            Self::Linear(code) => code.source_row_len(),
            Self::Window(code) => code.part_len,
        }
    }

    pub fn padded_len(&self) -> usize {
        match self {
            Self::Linear(code) => code.layers * code.layer_len(),
            Self::Window(code) => code.paths * code.part_len,
        }
    }

    pub fn products_len(&self) -> usize {
        match self {
            Self::Linear(code) => code.products_len(),
            Self::Window(_) => 0,
        }
    }

    pub fn body_len(&self, path: usize) -> usize {
        match self {
            Self::Linear(code) => code.row_offset(path, code.layers),
            Self::Window(code) => code.body_len(),
        }
    }

    /// Whether packets that fit in pairs are sure to encode one source.
    pub fn pairs_suffice(&self) -> bool {
        !matches!(self, Self::Linear(code) if !code.has_products)
    }

    pub fn encode(&self, source: &Bytes, products: &mut Vec<u8>, packets: &mut [Packet]) {
        match self {
            Self::Linear(code) => code.encode(source, products, packets),
            Self::Window(code) => code.encode(source, packets),
        }
    }

    /// Whether a pair of packets passes the code's test in `layer`.
    pub fn fits(
        &self,
        products: &[u8],
        bodies: &[&[u8]],
        pair: (usize, usize),
        layer: usize,
    ) -> bool {
        match self {
            Self::Linear(code) => code.fits(products, bodies, pair, layer),
            Self::Window(code) => code.fits(bodies, pair, layer),
        }
    }

    /// Appends the one source that all of `paths` encode, or returns a layer that has none.
    pub fn rebuild(
        &self,
        bodies: &[&[u8]],
        paths: PathSet,
        out: &mut Vec<u8>,
    ) -> Result<(), usize> {
        match self {
            Self::Linear(code) => code.rebuild(bodies, paths, out),
            Self::Window(code) => code.rebuild(bodies, paths, out),
        }
    }
}
