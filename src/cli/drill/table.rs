//! A drill's results in words: a row for each run, printed as its attack finishes, and a
//! conclusion.

use bytesize::ByteSize;

use crate::chaos::drill::{Cargo, Plan, Run};
use crate::code::PathSet;
use crate::link::Transport;
use crate::link::shape::Shape;
use crate::text::{count, escape, escape_path};

const PAGE_WIDTH: usize = 80;
const TITLES: [&str; 5] = ["attack", "run", "the data", "speed", "blamed"];
/// The columns' widths. With two spaces between them they fill the page. The third has room for
/// "100.0% erased".
const WIDTHS: [usize; 5] = [23, 13, 13, 10, 13];

pub(super) struct Table {
    introduction: String,
    /// How many runs each attack has: one for each mode.
    modes: usize,
}

impl Table {
    /// `plans` must not be empty, and the plans of one attack must be next to each other.
    pub fn new(plans: &[Plan]) -> Self {
        let modes = plans.iter().filter(|plan| plan.name == plans[0].name).count();
        Self { introduction: introduction(&plans[..modes]), modes }
    }

    pub fn heading(&self) -> String {
        let titles = side_by_side(TITLES.map(|title| vec![title.to_owned()]));
        format!("{}\n\n{titles}", paragraphs(self.introduction.lines()))
    }

    /// The rows of the attack that the last of `runs` completes, if it completes one.
    pub fn last_row(&self, runs: &[Run]) -> Option<String> {
        let runs = runs.chunks(self.modes).last().filter(|runs| runs.len() == self.modes)?;
        let [name, paths, doing] = describe(&runs[0].plan);
        let on = if runs[0].plan.paths().is_empty() { name } else { format!("{name} on {paths}") };
        let mut attack = wrap(&on, WIDTHS[0]);
        attack.extend(wrap(&doing, WIDTHS[0] - 2).iter().map(|line| format!("  {line}")));
        let mut columns = [attack, Vec::new(), Vec::new(), Vec::new(), Vec::new()];
        for run in runs {
            let [_, cells @ .., blamed] = &mut columns;
            blamed.extend(seen(run).split("; ").flat_map(|kind| wrap(kind, WIDTHS[4])));
            for (column, cell) in cells.iter_mut().zip([mode(&run.plan), result(run), speed(run)]) {
                column.push(cell);
                column.resize(blamed.len(), String::new());
            }
        }
        Some(side_by_side(columns))
    }
}

/// Lays out the lines of each column.
fn side_by_side(columns: [Vec<String>; 5]) -> String {
    let line = |index: usize| {
        let cells = columns.iter().map(|lines| lines.get(index).map_or("", String::as_str));
        let padded = cells.zip(WIDTHS).map(|(cell, width)| format!("{cell:width$}  "));
        padded.collect::<String>().trim_end().to_owned()
    };
    let height = columns.iter().map(Vec::len).max().unwrap_or(0);
    (0..height).map(line).collect::<Vec<_>>().join("\n")
}

/// Breaks `text` after spaces and commas.
fn wrap(text: &str, width: usize) -> Vec<String> {
    let (mut lines, mut line) = (Vec::new(), String::new());
    for word in text.split_inclusive([' ', ',']) {
        let is_full = line.chars().count() + word.trim_end().chars().count() > width;
        if is_full && !line.is_empty() && word != " " {
            lines.push(std::mem::take(&mut line).trim_end().to_owned());
        }
        line += word;
    }
    lines.push(line);
    lines
}

fn paragraphs<'a>(texts: impl Iterator<Item = &'a str>) -> String {
    texts.flat_map(|text| wrap(text, PAGE_WIDTH)).collect::<Vec<_>>().join("\n")
}

/// `modes` has a plan for each run of one attack.
pub(super) fn introduction(modes: &[Plan]) -> String {
    let (plan, params) = (&modes[0], modes[0].code.params());
    let data = |plan: &Plan| {
        let size = ByteSize(plan.source_len()).display().si();
        match (plan.file.as_ref().and_then(|file| file.file_name()), plan.cargo) {
            (Some(name), _) => format!("{} ({size})", escape_path(name)),
            (None, Cargo::Udp) => format!("{size} of datagrams"),
            (None, Cargo::Tunnel) => format!("{size} in a connection"),
            (None, Cargo::Files) => format!("{size} of test data"),
        }
    };
    let cargoes: Vec<_> = modes.chunk_by(|a, b| a.cargo == b.cargo).map(|it| &it[0]).collect();
    let (kind, place) = match plan.transport {
        _ if plan.is_deployed => ("path", "to your receiver"),
        Transport::Tcp => ("TCP path", "on this machine"),
        _ => ("QUIC path", "on this machine"),
    };
    format!(
        "Sending {} over {} {place}, of which {} may be faulty.\nCode: {}.\nLinks: {}.",
        Vec::from_iter(cargoes.iter().map(|it| data(it))).join(" and "),
        count(params.paths() as u64, kind),
        params.tolerate(),
        plan.code,
        links(&cargoes),
    )
}

fn links(cargoes: &[&Plan]) -> String {
    let show = |shape: &Shape| {
        let rate = shape
            .bytes_per_second
            .map_or("no limit".to_owned(), |it| format!("{} Mbit/s", it as f64 * 8.0 / 1e6));
        format!(
            "{rate}, a round trip of {} ms and {}% loss",
            shape.round_trip.as_millis(),
            (shape.loss * 1e4).round() / 100.0
        )
    };
    let each: Vec<_> = cargoes[0].links.iter().map(show).collect();
    match &each[..] {
        [] if cargoes[0].is_deployed => "your own".to_owned(),
        [] if cargoes.iter().any(|it| !it.shapes().is_empty()) => {
            "loopback, with some delay and loss for datagrams".to_owned()
        }
        [] => "loopback".to_owned(),
        [first, rest @ ..] if rest.iter().all(|it| it == first) => format!("each has {first}"),
        _ => Vec::from_iter((1..).zip(&each).map(|(path, link)| format!("path {path} has {link}")))
            .join("; "),
    }
}

/// Tells one run of an attack from the others.
pub(super) fn mode(plan: &Plan) -> String {
    match (plan.cargo, plan.flag()) {
        (Cargo::Files, flag) => flag.unwrap_or("default").to_owned(),
        (cargo, None) => cargo.name().to_owned(),
        (cargo, Some(flag)) => format!("{} {flag}", cargo.name()),
    }
}

pub(super) fn speed(run: &Run) -> String {
    match run.longest_delay {
        _ if run.rate() == 0 => "-".to_owned(),
        Some(delay) => format!("{} ms", delay.as_millis()),
        None => format!("{}/s", ByteSize(run.rate()).display().si()),
    }
}

/// The attack's name, its paths, and what they do.
pub(super) fn describe(plan: &Plan) -> [String; 3] {
    let (paths, doing) = match &plan.orders[..] {
        [only] if only.width() < only.paths.len() => {
            (format!("any {}", only.width()), only.attack.summary.to_owned())
        }
        [only] => (list(only.paths), only.attack.summary.to_owned()),
        orders => {
            let names: Vec<_> = orders.iter().map(|order| order.attack.name).collect();
            (list(plan.paths()), names.join(", "))
        }
    };
    [plan.name.to_owned(), paths, doing]
}

fn list(paths: PathSet) -> String {
    if paths.is_empty() { "-".to_owned() } else { paths.to_string().replace(' ', "") }
}

/// Whom the two ends blamed. Each path is named once, for the worst that it did.
pub(super) fn seen(run: &Run) -> String {
    let liars = run.named_liars();
    let suspects = (run.ever(|block| block.suspects) | run.receiver.tally.suspects()) - liars;
    let late = (run.ever(|block| block.missing)
        | run
            .late()
            .iter()
            .filter(|_| run.plan.bond || run.observed.decodings.is_empty())
            .collect())
        - liars
        - suspects;
    let kinds = [(liars, "lied"), (suspects, "suspect"), (late, "late")];
    let named = kinds.iter().filter(|(paths, _)| !paths.is_empty());
    let words: Vec<_> = named.map(|(paths, kind)| format!("{} {kind}", list(*paths))).collect();
    if words.is_empty() { "-".to_owned() } else { words.join("; ") }
}

pub(super) fn result(run: &Run) -> String {
    let word = match run.delivery.is_named {
        _ if !run.breaches().is_empty() => "FAILED",
        _ if run.delivery.wrong_bytes > 0 => "wrong",
        true if run.was_avoided() => "not attacked",
        true if run.plan.cargo != Cargo::Files => "all in order",
        true if run.receiver.tally.repaired_blocks > 0 => "repaired",
        true => "identical",
        false if run.has_stopped() => "stopped",
        false => {
            let gap = if run.plan.cargo == Cargo::Udp { "lost" } else { "erased" };
            return format!("{:.1}% {gap}", 100.0 * run.erased_share());
        }
    };
    word.to_owned()
}

/// A run's title, such as "flip" or "flip with --pure".
pub(super) fn title(run: &Run) -> String {
    match mode(&run.plan).as_str() {
        "default" => run.plan.name.to_owned(),
        mode => format!("{} with {mode}", run.plan.name),
    }
}

/// Why each end failed, if it did.
pub(super) fn failures(run: &Run) -> impl Iterator<Item = String> {
    run.failures().map(|(end, why)| format!("the {end} said: {}", escape(why)))
}

/// What each of the table's words means, for the words that these runs use.
pub(super) fn legend(runs: &[Run]) -> Vec<String> {
    let bound = runs.first().map_or(0.0, |run| 100.0 * run.plan.code.max_erasure().to_f64());
    let erased =
        format!("left out, with a true map of the gaps; the code allows up to {bound:.1}%");
    let meanings = [
        ("identical", "the same as the source, byte for byte, with no block sent twice"),
        ("repaired", "identical too, after the blocks that were in doubt were sent again"),
        ("erased", &erased),
        ("not attacked", "all arrived, but bonding gave the attacked path nothing to attack"),
        (
            "all in order",
            "all came once, whole and in its turn; the speed is the longest round trip",
        ),
        ("lost", "datagrams that did not come in time; the others came whole and in order"),
        ("stopped", "more than T paths were attacked, so the transfer gave up and said why"),
        ("wrong", "more than T paths were attacked, and there --pure promises nothing"),
    ];
    let results: Vec<String> = runs.iter().map(result).collect();
    let used = meanings.iter().filter(|(word, _)| results.iter().any(|cell| cell.ends_with(word)));
    let mut lines: Vec<_> = used.map(|(word, meaning)| format!("{word}: {meaning}.")).collect();
    if runs.iter().any(|run| run.plan.pure) {
        lines.push(
            "--pure: the polytope code alone, with no cipher and no hash to help it.".to_owned(),
        );
    }
    if runs.iter().any(|run| run.plan.bond) {
        lines.push(
            "--bond: no code. Each piece goes on one path, and again if it is false or late."
                .to_owned(),
        );
    }
    lines
}

pub(super) fn verdict(runs: &[Run]) -> String {
    let failed = runs.iter().filter(|run| !run.breaches().is_empty()).count();
    let transfers = count(runs.len() as u64, "transfer");
    let stopped = runs.iter().filter(|run| run.has_stopped()).count();
    match runs.iter().map(|run| run.delivery.wrong_bytes).sum::<u64>() {
        _ if failed > 0 => format!("The drill failed in {failed} of {transfers}."),
        0 if !runs.iter().any(Run::has_promise) => {
            "No promise applies to --pure with more than T faulty paths.".to_owned()
        }
        0 if stopped > 0 => {
            format!("Every promise held: no wrong byte in {transfers}, of which {stopped} stopped.")
        }
        0 => format!("Every promise held: no wrong byte in {transfers}."),
        _ => format!("No promise was broken in {transfers}, but see those marked wrong."),
    }
}

/// Why each run that failed or stopped did so.
pub(super) fn notes(runs: &[Run]) -> Vec<String> {
    let mut lines = Vec::new();
    for run in runs {
        let mut notes: Vec<_> = run.breaches().iter().map(|why| escape(why.to_string())).collect();
        if notes.is_empty() {
            notes.extend(failures(run).take(if runs.len() == 1 { 2 } else { 1 }));
        }
        lines.extend(notes.iter().map(|note| format!("{}: {note}", title(run))));
    }
    lines
}

pub(super) fn conclusion(runs: &[Run]) -> String {
    let lines =
        [vec![String::new()], legend(runs), notes(runs), vec![String::new(), verdict(runs)]]
            .concat();
    paragraphs(lines.iter().map(String::as_str))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_blame_fits_its_column() {
        let blame = "1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16 suspect";
        let mut lines = wrap(blame, WIDTHS[4]);
        assert_eq!(lines.concat().replace(' ', ""), blame.replace(' ', ""));
        lines.extend(wrap("1,2,3 suspect", WIDTHS[4]));
        let table = side_by_side([vec![], vec![], vec![], vec![], lines]);
        assert_eq!(table.lines().map(str::len).max(), Some(PAGE_WIDTH));
    }
}
