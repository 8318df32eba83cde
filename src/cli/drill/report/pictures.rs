//! The report's pictures, as SVG. They hold only numbers and fixed words, so nothing needs
//! escaping.

use std::f64::consts::TAU;
use std::ops::Range;

use crate::chaos::drill::{BlockGraph, Decoding, Moment, Plan};
use crate::cli::progress::show_rate;
use crate::code::PathSet;
use crate::service::PathState;

const WIDTH: f64 = 1000.0;
/// The most columns in a grid of paths by blocks. In longer transfers several blocks share a column.
const MAX_COLUMNS: usize = 200;
/// How many stripes the erasure map has.
const STRIPES: u64 = 1000;

fn svg(class: &str, label: &str, (width, height): (f64, f64), shapes: &str) -> String {
    let frame = format!(r#"viewBox="0 0 {width} {height}""#);
    format!(r#"<svg class="{class}" role="img" aria-label="{label}" {frame}>{shapes}</svg>"#)
}

fn rect(class: &str, (x, y): (f64, f64), (width, height): (f64, f64), tip: &str) -> String {
    let place = format!(r#"x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}""#);
    format!(r#"<rect class="{class}" {place}><title>{tip}</title></rect>"#)
}

fn text(anchor: &str, (x, y): (f64, f64), words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

/// Two grids of paths by blocks: what the proxy did, and what the receiver made of it.
pub(super) fn paths_by_blocks(paths: usize, decodings: &[Decoding]) -> String {
    type Layer = (&'static str, &'static str, fn(&Decoding) -> PathSet);
    let grids: [(&str, &[Layer]); 2] = [
        (
            "What the proxy did",
            &[
                ("lie", "altered", |s| s.altered | s.injected),
                ("late", "held back", |s| s.withheld),
                ("doubt", "disturbed", |s| s.disturbed),
            ],
        ),
        (
            "What the receiver concluded",
            &[
                ("lie", "liar", |s| s.liars),
                ("doubt", "suspect", |s| s.suspects),
                ("late", "late", |s| s.missing),
            ],
        ),
    ];
    let mut blocks: Vec<Decoding> = decodings.iter().copied().filter(|s| s.is_data).collect();
    blocks.sort_by_key(|s| s.block);
    let blocks: Vec<&[Decoding]> = blocks.chunk_by(|a, b| a.block == b.block).collect();
    let per_column = blocks.len().div_ceil(MAX_COLUMNS).max(1);
    let columns: Vec<Vec<Decoding>> = blocks.chunks(per_column).map(<[_]>::concat).collect();

    let (left, row) = (60.0, 16.0);
    let step = (WIDTH - left) / columns.len().max(1) as f64;
    let (mut shapes, mut y) = (String::new(), 0.0);
    for (title, layers) in grids {
        shapes += &text("start", (left, y + 14.0), title);
        y += 20.0;
        for path in 0..paths {
            shapes += &text("start", (0.0, y + 12.0), &format!("path {}", path + 1));
            for (index, column) in columns.iter().enumerate() {
                let shows = |layer: &&Layer| column.iter().any(|s| layer.2(s).contains(path));
                let (class, word) =
                    layers.iter().find(shows).map_or(("calm", "sound"), |l| (l.0, l.1));
                let tip = format!("block {}: {word}", column[0].block);
                let size = (step - (step / 8.0).min(2.0), row - 2.0);
                shapes += &rect(class, (left + index as f64 * step, y), size, &tip);
            }
            y += row;
        }
        y += 4.0;
    }
    svg("blocks", "Lies and lateness, by path and block", (WIDTH, y), &shapes)
}

/// A lane for each path, with its rate as bars, its state as a strip below them, and its attacks behind them.
pub(super) fn time_axis(plan: &Plan, moments: &[Moment]) -> String {
    const LEFT: f64 = 60.0;
    const LANE: f64 = 76.0;
    const BARS: f64 = 44.0;
    let end = moments.last().map_or(1.0, |it| it.at.as_secs_f64());
    let x = |seconds: f64| LEFT + (WIDTH - LEFT) * seconds.min(end) / end;
    let highest = moments.iter().flat_map(|it| &it.paths).map(|it| it.0).fold(1.0, f64::max);
    let (paths, mut shapes) = (plan.code.params().paths(), String::new());
    for path in 0..paths {
        let (top, floor) = (path as f64 * LANE, path as f64 * LANE + 16.0 + BARS);
        shapes += &text("start", (0.0, floor), &format!("path {}", path + 1));
        for order in plan.orders.iter().filter(|it| it.paths.contains(path)) {
            let start = order.start.as_secs_f64();
            let (left, right) =
                (x(start), x(order.length.map_or(end, |it| start + it.as_secs_f64())));
            shapes +=
                &rect("doubt attack", (left, top), (right - left, floor - top), order.attack.name);
            shapes += &text("start", (left + 3.0, top + 12.0), order.attack.name);
        }
        let mut left = LEFT;
        for moment in moments {
            let (right, (rate, state)) = (x(moment.at.as_secs_f64()), moment.paths[path]);
            let (height, width) = (BARS * rate / highest, right - left);
            let class = match state {
                PathState::Idle | PathState::Up => "sound",
                PathState::Lying => "lie",
                PathState::Late => "late",
                PathState::Down => "gap",
            };
            shapes += &rect("rate", (left, floor - height), (width, height), &show_rate(rate));
            shapes += &rect(class, (left, floor + 2.0), (width, 7.0), state.name());
            left = right;
        }
    }
    let bottom = paths as f64 * LANE + 10.0;
    for second in
        (0..end as u64 + 1).step_by(end as usize / 12 + 1).filter(|it| x(*it as f64) < WIDTH - 15.0)
    {
        shapes += &text("middle", (x(second as f64), bottom), &format!("{second} s"));
    }
    shapes +=
        &text("end", (WIDTH, bottom + 18.0), &format!("A full bar is {}", show_rate(highest)));
    svg("time", "Rate and state of each path over time", (WIDTH, bottom + 24.0), &shapes)
}

/// The file from left to right. Each stripe is as dark as its erased share, and never invisible.
pub(super) fn erasure_map(len: u64, gaps: &[Range<u64>]) -> String {
    let edge = |stripe: u64| (u128::from(len) * u128::from(stripe) / u128::from(STRIPES)) as u64;
    let shade = |stripe: u64| {
        let (start, end) = (edge(stripe), edge(stripe + 1));
        let nearby = gaps[gaps.partition_point(|gap| gap.end <= start)..].iter();
        let overlaps = nearby.take_while(|gap| gap.start < end);
        let erased: u64 = overlaps.map(|gap| gap.end.min(end) - gap.start.max(start)).sum();
        if erased == 0 { 0 } else { 30 + 70 * erased / (end - start) }
    };
    let shades: Vec<u64> = (0..STRIPES).map(shade).collect();
    let (mut shapes, mut x) = (rect("calm", (0.0, 0.0), (WIDTH, 28.0), "delivered"), 0);
    for run in shades.chunk_by(|a, b| a == b) {
        if run[0] > 0 {
            let stripes = rect("gap", (x as f64, 0.0), (run.len() as f64, 28.0), "erased");
            shapes += &format!(r#"<g opacity="{}%">{stripes}</g>"#, run[0]);
        }
        x += run.len();
    }
    shapes += &text("start", (0.0, 43.0), "0");
    shapes += &text("end", (WIDTH, 43.0), &format!("{len} bytes"));
    svg("map", "Erasure map", (WIDTH, 48.0), &shapes)
}

/// A bar for the erased share, with a mark at the bound.
pub(super) fn share_against_bound(gap: &'static str, share: f64, bound: f64) -> String {
    let (left, width) = (2.0, 476.0);
    let mark = left + bound * width;
    let shapes = [
        rect("calm", (left, 22.0), (width, 26.0), "the whole file"),
        rect("gap", (left, 22.0), (share * width, 26.0), "erased"),
        format!(r#"<line class="bound" x1="{mark:.1}" x2="{mark:.1}" y1="17" y2="53"/>"#),
        text(
            if bound < 0.5 { "start" } else { "end" },
            (mark, 13.0),
            &format!("bound {:.1}%", 100.0 * bound),
        ),
        text("start", (left, 66.0), &format!("{gap} {:.1}%", 100.0 * share)),
    ];
    svg("share", "Erased share against the bound", (480.0, 72.0), &shapes.concat())
}

/// The paths on a ring, joined where their packets have the stated inner product.
pub(super) fn syndrome_graph(paths: usize, example: &BlockGraph) -> String {
    let BlockGraph { graph, decoding, .. } = example;
    let place = |path: usize, radius: f64| {
        let angle = TAU * path as f64 / paths as f64;
        (150.0 + radius * angle.sin(), 150.0 - radius * angle.cos())
    };
    let (mut edges, mut nodes, certified) = (String::new(), String::new(), graph.certified());
    for path in 0..paths {
        let ((x, y), (loop_x, loop_y)) = (place(path, 112.0), place(path, 133.0));
        if graph.has_edge(path, path) {
            edges += &format!(r#"<circle class="edge" cx="{loop_x:.1}" cy="{loop_y:.1}" r="11"/>"#);
        }
        for (x2, y2) in (0..path).filter(|&p| graph.has_edge(path, p)).map(|p| place(p, 112.0)) {
            edges += &format!(
                r#"<line class="edge" x1="{x:.1}" y1="{y:.1}" x2="{x2:.1}" y2="{y2:.1}"/>"#
            );
        }
        let fill = if certified.contains(path) { "certified" } else { "calm" };
        let ring = if decoding.altered.contains(path) { " attacked" } else { "" };
        nodes += &format!(r#"<circle class="node {fill}{ring}" cx="{x:.1}" cy="{y:.1}" r="16"/>"#);
        nodes += &text("middle", (x, y + 4.5), &(path + 1).to_string());
    }
    let lowest = (0..paths).map(|path| place(path, 133.0).1).fold(150.0, f64::max);
    svg("graph", "Syndrome graph", (300.0, (lowest + 16.0).round()), &(edges + &nodes))
}
