//! Each code's strongest attack, for an attacker who also chooses the source.
//!
//! Against the polytope code there are ⌈T/2⌉ + 1 candidates, the first of them true. Every row is a
//! constant plus one square wave for each candidate, and a candidate turns its own wave over. The
//! waves are orthogonal, so all candidates have the same inner products. N − T paths vouch for
//! each, and between them they dispute the rows of F paths.

use super::block::{FalseCandidate, KnownBlock};
use super::edit::{Rows, blind_change, fill_gap, segments};
use crate::code::header::Layout;
use crate::code::linear::Linear;
use crate::code::scheme::{Scheme, Segment};
use crate::code::{Code, Params, PathSet, SYMBOL_BITS};

/// The columns in one period of the waves. A period has room for seven waves, and T = 7 needs five.
const PERIOD: usize = 8;
/// The height of each candidate's wave. The heights are primes, so that two waves cancel in no symbol.
const HEIGHTS: [i128; PERIOD - 1] = [1009, 1013, 1019, 1021, 1031, 1033, 1039];

/// A full block of `code` against which `worst_case` is at its strongest.
pub(crate) fn worst_case_source(code: &Code, liars: PathSet, rng: &mut fastrand::Rng) -> Vec<u8> {
    let layout = code.layout(code.block_len());
    let mut source = vec![0; code.block_len()];
    rng.fill(&mut source);
    let Some(roles) = Roles::new(code.params(), &layout, liars) else {
        return source;
    };
    roles.each_layer(&layout, &mut source, |rows, changes| {
        for start in (0..rows.columns - rows.columns % PERIOD).step_by(PERIOD) {
            for row in 0..rows.height {
                let level = rng.i128(1 << (SYMBOL_BITS - 2)..3 << (SYMBOL_BITS - 2));
                (start..start + PERIOD).for_each(|column| rows.set(row, column, level));
            }
        }
        for (candidate, change) in changes.iter().enumerate() {
            add_wave(rows, candidate, change, if candidate == 0 { -1 } else { 1 });
        }
    });
    source
}

/// What `liars` send for a block that `worst_case_source` made for them. There must be at least T liars.
pub(crate) fn worst_case(block: &KnownBlock, liars: PathSet) -> Vec<FalseCandidate> {
    let Some(roles) = Roles::new(block.params, &block.layout, liars) else {
        return Vec::new();
    };
    let make = |candidate: usize| {
        let mut source = block.source.clone();
        roles.each_layer(&block.layout, &mut source, |rows, changes| {
            add_wave(rows, 0, &changes[0], 2);
            add_wave(rows, candidate, &changes[candidate], -2);
        });
        for (segment, range) in segments(&block.layout) {
            fill_gap(segment, roles.witness, &mut source[range]);
        }
        // The liars that head no candidate are the true candidate's tail, on which all false candidates agree.
        let head = PathSet::from_iter([roles.heads[candidate]]);
        let others = liars - roles.heads[1..].iter().copied().collect();
        FalseCandidate { source, paths: if candidate == 1 { head | others } else { head } }
    };
    (1..roles.heads.len()).map(make).collect()
}

fn add_wave(rows: &mut Rows<'_>, candidate: usize, change: &[i128], times: i128) {
    for column in 0..rows.columns - rows.columns % PERIOD {
        let is_up = ((candidate + 1) & column).count_ones().is_multiple_of(2);
        rows.shift(column, change, HEIGHTS[candidate] * if is_up { times } else { -times });
    }
}

/// Which path plays which part. A candidate's wave shows on every head and on the candidate's own
/// tail, T + 1 paths in all. So T paths contradict each candidate: the other heads, and its tail.
struct Roles {
    /// For each candidate, its head: the path that vouches for that candidate alone.
    heads: Vec<usize>,
    /// For each candidate, the paths that its wave leaves alone.
    blind: Vec<Vec<usize>>,
    /// An honest path that sides with the liars, where there are only two candidates.
    witness: usize,
}

impl Roles {
    fn new(params: Params, layout: &Layout, liars: PathSet) -> Option<Self> {
        let t = params.tolerate();
        if t == 0 || liars.len() < t || layout.parts.is_empty() {
            return None;
        }
        // The liars come first in this order, and any liars beyond T stand where honest paths would.
        let order: Vec<usize> = liars.iter().chain((params.all_paths() - liars).iter()).collect();
        // The window is at its worst only if all liars send one candidate. Up to T = 3 that is as
        // bad for the polytope code as more candidates are.
        let all_polytope = layout.parts[0].0 == Scheme::Polytope
            && !layout.segments.iter().any(|segment| matches!(segment, Segment::Window(_)));
        let false_candidates = if all_polytope { t.div_ceil(2) } else { 1 };
        let heads: Vec<usize> = [&order[t..=t], &order[..false_candidates]].concat();
        let rest: Vec<usize> = [&order[false_candidates..t], &order[t + 1..]].concat();
        let tail_len = t - false_candidates;
        let blind = |candidate: usize| {
            // Where N < F the tails overlap, and every path is in dispute.
            let tail: Vec<usize> = (candidate * tail_len..(candidate + 1) * tail_len)
                .map(|at| if at < rest.len() { at } else { at - (rest.len() - tail_len) })
                .collect();
            (0..rest.len()).filter(|at| !tail.contains(at)).map(|at| rest[at]).collect()
        };
        let blind = (0..heads.len()).map(blind).collect();
        Some(Self { heads, blind, witness: order[order.len() - 1] })
    }

    /// Visits each layer that carries waves, with the change that each wave makes there.
    fn each_layer(
        &self,
        layout: &Layout,
        source: &mut [u8],
        mut visit: impl FnMut(&mut Rows<'_>, &[Vec<i128>]),
    ) {
        // A linear segment after the first is in the (N, N − 2T) code. It cannot be disputed, and
        // a lie there would only give the liars away.
        let Some((Segment::Linear(code), range)) = segments(layout).next() else {
            return;
        };
        for layer in 0..code.layers {
            visit(
                &mut Rows::of(code, &mut source[range.clone()], layer),
                &self.changes(code, layer),
            );
        }
    }

    /// Fewer paths can be blind in the (N, N − 2T) code, so its false candidate is one path
    /// short of a quorum.
    fn changes(&self, code: &Linear, layer: usize) -> Vec<Vec<i128>> {
        let count = code.generator.width() - 1;
        self.blind.iter().map(|b| blind_change(code, layer, &b[b.len() - count..])).collect()
    }
}
