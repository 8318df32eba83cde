//! Each code's strongest attack, for an attacker who also chooses the source.
//!
//! Against the polytope code there are ⌈T/2⌉ + 1 stories, the first of them true. Every row is a
//! constant plus one square wave for each story, and a story turns its own wave over. The waves
//! are orthogonal, so all stories have the same inner products. Each is told by N − T paths, and
//! between them they dispute the rows of F paths.

use super::{Exposed, Rival, Rows, blind_change, fill_gap, segments};
use crate::code::header::Layout;
use crate::code::linear::Linear;
use crate::code::scheme::{Scheme, Segment};
use crate::code::{Code, Params, PathSet, SYMBOL_BITS};

/// The columns in one period of the waves. It leaves room for seven stories, and T = 7 needs five.
const PERIOD: usize = 8;
/// The height of each story's wave. They are primes, so that two waves cancel in no symbol.
const HEIGHTS: [i128; PERIOD - 1] = [1009, 1013, 1019, 1021, 1031, 1033, 1039];

/// A full block of `code` against which `worst_case` is at its strongest.
pub(crate) fn worst_case_source(code: &Code, liars: PathSet, rng: &mut fastrand::Rng) -> Vec<u8> {
    let layout = code.layout(code.block_len());
    let mut source = vec![0; code.block_len()];
    rng.fill(&mut source);
    let Some(cast) = Cast::new(code.params(), &layout, liars) else {
        return source;
    };
    cast.each_layer(&layout, &mut source, |rows, changes| {
        for start in (0..rows.columns - rows.columns % PERIOD).step_by(PERIOD) {
            for row in 0..rows.height {
                let level = rng.i128(1 << (SYMBOL_BITS - 2)..3 << (SYMBOL_BITS - 2));
                (start..start + PERIOD).for_each(|column| rows.set(row, column, level));
            }
        }
        for (story, change) in changes.iter().enumerate() {
            add_wave(rows, story, change, if story == 0 { -1 } else { 1 });
        }
    });
    source
}

/// What `liars` send for a block that `worst_case_source` made for them. They are at least T.
pub(crate) fn worst_case(block: &Exposed, liars: PathSet) -> Vec<Rival> {
    let Some(cast) = Cast::new(block.params, &block.layout, liars) else {
        return Vec::new();
    };
    let tell = |story: usize| {
        let mut source = block.source.clone();
        cast.each_layer(&block.layout, &mut source, |rows, changes| {
            add_wave(rows, 0, &changes[0], 2);
            add_wave(rows, story, &changes[story], -2);
        });
        for (segment, range) in segments(&block.layout) {
            fill_gap(segment, cast.witness, &mut source[range]);
        }
        // The liars that head no story are the true story's tail, on which all the others agree.
        let head = PathSet::from_iter([cast.heads[story]]);
        let others = liars - cast.heads[1..].iter().copied().collect();
        Rival { source, paths: if story == 1 { head | others } else { head } }
    };
    (1..cast.heads.len()).map(tell).collect()
}

fn add_wave(rows: &mut Rows<'_>, story: usize, change: &[i128], times: i128) {
    for column in 0..rows.columns - rows.columns % PERIOD {
        let is_up = ((story + 1) & column).count_ones().is_multiple_of(2);
        rows.shift(column, change, HEIGHTS[story] * if is_up { times } else { -times });
    }
}

/// Which path plays which part. A story's wave shows on every head and on its own tail, T + 1
/// paths in all. So it is contradicted by T: the other heads, and its tail.
struct Cast {
    /// One path for each story, which tells only that one.
    heads: Vec<usize>,
    /// For each story, the paths that its wave leaves alone.
    blind: Vec<Vec<usize>>,
    /// An honest path that sides with the liars, where only two stories are told.
    witness: usize,
}

impl Cast {
    fn new(params: Params, layout: &Layout, liars: PathSet) -> Option<Self> {
        let t = params.tolerate();
        if t == 0 || liars.len() < t || layout.parts.is_empty() {
            return None;
        }
        // The liars come first, and those beyond the budget stand where honest paths would.
        let order: Vec<usize> = liars.iter().chain((params.all_paths() - liars).iter()).collect();
        // The window is at its worst only if all liars tell one story. Up to T = 3 that is as bad
        // for the polytope code as more stories are.
        let all_polytope = layout.parts[0].0 == Scheme::Polytope
            && !layout.segments.iter().any(|segment| matches!(segment, Segment::Window(_)));
        let false_stories = if all_polytope { t.div_ceil(2) } else { 1 };
        let heads: Vec<usize> = [&order[t..=t], &order[..false_stories]].concat();
        let rest: Vec<usize> = [&order[false_stories..t], &order[t + 1..]].concat();
        let tail_len = t - false_stories;
        let blind = |story: usize| {
            // Where N < F the tails overlap, and every path is in dispute.
            let tail: Vec<usize> = (story * tail_len..(story + 1) * tail_len)
                .map(|at| if at < rest.len() { at } else { at - (rest.len() - tail_len) })
                .collect();
            (0..rest.len()).filter(|at| !tail.contains(at)).map(|at| rest[at]).collect()
        };
        let blind = (0..heads.len()).map(blind).collect();
        Some(Self { heads, blind, witness: order[order.len() - 1] })
    }

    /// Visits each layer that carries waves, with the change that each story's wave makes there.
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

    /// Fewer paths can be blind in the (N, N − 2T) code, so its rival is one path short of a
    /// quorum.
    fn changes(&self, code: &Linear, layer: usize) -> Vec<Vec<i128>> {
        let count = code.generator.width() - 1;
        self.blind.iter().map(|b| blind_change(code, layer, &b[b.len() - count..])).collect()
    }
}
