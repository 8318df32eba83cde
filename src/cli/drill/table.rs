//! A drill's results in words: a row for each run, printed as its attack finishes, and a
//! conclusion.

use bytesize::ByteSize;

use crate::chaos::drill::{Cargo, Plan, Run};
use crate::code::PathSet;
use crate::link::Transport;
use crate::text::{count, escape, escape_path};

const PAGE_WIDTH: usize = 80;
const TITLES: [&str; 4] = ["attack, and what its paths do", "run", "the data", "blamed"];
/// The columns' widths. With two spaces between them they fill the page. The third has room for
/// "100.0% erased".
const WIDTHS: [usize; 4] = [40, 7, 13, 14];

pub(super) struct Table {
    introduction: String,
    /// How many runs each attack has: one for each mode.
    modes: usize,
}

impl Table {
    /// `plans` must not be empty, and the plans of one attack must be next to each other.
    pub fn new(plans: &[Plan]) -> Self {
        let modes = plans.iter().filter(|plan| plan.name == plans[0].name).count();
        Self { introduction: introduction(&plans[0]), modes }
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
        let (mut modes, mut results, mut blamed) = (Vec::new(), Vec::new(), Vec::new());
        for run in runs {
            modes.push(run.plan.flag().unwrap_or("default").to_owned());
            results.push(result(run));
            blamed.extend(seen(run).split("; ").flat_map(|kind| wrap(kind, WIDTHS[3])));
            modes.resize(blamed.len(), String::new());
            results.resize(blamed.len(), String::new());
        }
        Some(side_by_side([attack, modes, results, blamed]))
    }
}

/// Lays out the lines of each column.
fn side_by_side(columns: [Vec<String>; 4]) -> String {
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

pub(super) fn introduction(plan: &Plan) -> String {
    let (params, size) = (plan.code.params(), ByteSize(plan.source_len()).display().si());
    let data = match plan.file.as_ref().and_then(|file| file.file_name()) {
        Some(name) => format!("{} ({size})", escape_path(name)),
        None if plan.cargo == Cargo::Udp => format!("{size} of datagrams"),
        None => format!("{size} of test data"),
    };
    format!(
        "Sending {data} over {} on this machine, of which {} may be faulty.\nCode: {}.",
        count(
            params.paths() as u64,
            if plan.transport == Transport::Tcp { "TCP path" } else { "QUIC path" }
        ),
        params.tolerate(),
        plan.code
    )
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
        | run.receiver.tally.late().iter().filter(|_| run.plan.bond).collect())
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
        true if run.plan.cargo == Cargo::Udp => "all in order",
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
    format!(
        "{}{}",
        run.plan.name,
        run.plan.flag().map(|flag| format!(" with {flag}")).unwrap_or_default()
    )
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
        ("all in order", "every datagram came once, whole and in its turn"),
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

pub(super) fn conclusion(runs: &[Run]) -> String {
    let mut lines = vec![String::new()];
    lines.extend(legend(runs));
    for run in runs {
        let mut notes: Vec<_> = run.breaches().iter().map(|why| escape(why.to_string())).collect();
        if notes.is_empty() {
            notes.extend(failures(run).take(if runs.len() == 1 { 2 } else { 1 }));
        }
        lines.extend(notes.iter().map(|note| format!("{}: {note}", title(run))));
    }
    lines.extend([String::new(), verdict(runs)]);
    paragraphs(lines.iter().map(String::as_str))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_blame_fits_its_column() {
        let blame = "1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16 suspect";
        let lines = wrap(blame, WIDTHS[3]);
        assert_eq!(lines.concat().replace(' ', ""), blame.replace(' ', ""));
        let table = side_by_side([vec![], vec![], vec![], lines]);
        assert_eq!(table.lines().map(str::len).max(), Some(PAGE_WIDTH));
    }
}
