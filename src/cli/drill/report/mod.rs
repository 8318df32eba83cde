//! The report: one page that needs no script and no network.

mod pictures;

use super::table;
use crate::chaos::drill::{BlockGraph, Cargo, Plan, Run};
use crate::text::{count, escape};

/// The report as HTML. `broke_off` says why not all runs were made.
pub(super) fn page(runs: &[Run], broke_off: Option<&str>) -> String {
    let passed = broke_off.is_none() && runs.iter().all(|run| run.breaches().is_empty());
    let modes: Vec<_> = runs
        .iter()
        .take_while(|it| it.plan.name == runs[0].plan.name)
        .map(|it| it.plan.clone())
        .collect();
    let legend: String = table::legend(runs).iter().map(|line| paragraph("note", line)).collect();
    format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>vpec drill</title>
<style>{style}</style>
</head>
<body>
<h1 class="{class}">{verdict}</h1>
{introduction}
{overview}
{legend}
{sections}
<p class="note">vpec {version}, seed {seed}</p>
</body>
</html>
"#,
        style = include_str!("page.css"),
        class = class(passed),
        verdict = html(
            &broke_off
                .map_or_else(|| table::verdict(runs), |why| format!("The drill broke off: {why}"))
        ),
        introduction = paragraph(
            "",
            &modes
                .first()
                .map(|_| table::introduction(&modes))
                .unwrap_or_default()
                .replace('\n', " ")
        ),
        overview = grid(runs, &modes),
        sections = runs
            .iter()
            .enumerate()
            .map(|it| section(it, runs.len() == 1))
            .collect::<Vec<_>>()
            .join("\n"),
        version = env!("CARGO_PKG_VERSION"),
        seed = runs.first().map_or(0, |it| it.plan.seed),
    )
}

/// A row for each attack, and a column for each mode.
fn grid(runs: &[Run], modes: &[Plan]) -> String {
    let cell = |(index, run): &(usize, &Run)| {
        format!(
            r##"<td class="{}"><a href="#run-{index}">{}</a> <span class="note">{}</span></td>"##,
            class(run.breaches().is_empty()),
            html(&table::result(run)),
            html(&table::speed(run)),
        )
    };
    let row = |runs: &[(usize, &Run)]| {
        let [name, paths, doing] = table::describe(&runs[0].1.plan).map(|it| html(&it));
        format!(
            r#"<tr><th title="{doing}">{name}</th><td>{paths}</td>{}</tr>"#,
            runs.iter().map(cell).collect::<String>()
        )
    };
    let titles =
        ["Attack".to_owned(), "Paths".to_owned()].into_iter().chain(modes.iter().map(table::mode));
    format!(
        r#"<div class="scroll"><table class="grid"><tr>{}</tr>{}</table></div>"#,
        titles.map(|title| format!("<th>{title}</th>")).collect::<String>(),
        Vec::from_iter(runs.iter().enumerate())
            .chunks(modes.len().max(1))
            .map(row)
            .collect::<String>(),
    )
}

/// A section is folded up, unless its run has failed or `is_alone`. A link to what is in it unfolds it.
fn section((index, run): (usize, &Run), is_alone: bool) -> String {
    let breaches = run.breaches().into_iter().map(|why| paragraph("broken", &why.to_string()));
    let notes: String =
        breaches.chain(table::failures(run).map(|why| paragraph("", &why))).collect();
    let has_blocks = run.plan.cargo == Cargo::Files && !run.plan.is_deployed;
    format!(
        r#"<details{open}><summary>{title}: {result}</summary>
<p class="note" id="run-{index}">What was done: {doing}. The attack fired {fired}. {repaired} sent again. Blamed: {blamed}.</p>{notes}
{time_axis}{blocks}
</details>"#,
        open = if is_alone || !run.breaches().is_empty() { " open" } else { "" },
        title = html(&table::title(run)),
        result = html(&table::result(run)),
        doing = html(&table::describe(&run.plan)[2]),
        fired = count(run.fired.iter().sum(), "time"),
        repaired = count(run.receiver.tally.repaired_blocks, "block"),
        blamed = html(&table::seen(run)),
        time_axis = if run.plan.name == "scenario" { time_axis(run) } else { String::new() },
        blocks = if has_blocks { blocks(run) } else { String::new() },
    )
}

fn time_axis(run: &Run) -> String {
    let states = [
        ("sound", "up"),
        ("lie", "lying or suspect"),
        ("late", "late"),
        ("gap", "down"),
        ("doubt", "an attack"),
    ];
    format!(
        "<h3>Each path's rate and state, at the receiver</h3>{}{}",
        pictures::time_axis(&run.plan, &run.timeline),
        keys(&states)
    )
}

fn blocks(run: &Run) -> String {
    let (paths, delivery) = (run.plan.code.params().paths(), &run.delivery);
    let graph = run.observed.example.as_ref().map(|example| graph(run, example));
    let gap = if run.has_stopped() { "not delivered" } else { "erased" };
    let beyond =
        "<p class=\"note\">More than T paths were attacked, so the bound does not apply.</p>";
    format!(
        r#"<h3>Paths by blocks</h3>{blocks}{keys}
<h3>Erasure map</h3>{map}{map_keys}
<div class="pair">{graph}<div><h3>Erased share against the bound</h3>{share}
<p class="note">The bound is the most that any attacker on T paths can erase,
even one who breaks the cryptography.</p>{beyond}</div></div>"#,
        blocks = pictures::paths_by_blocks(paths, &run.observed.decodings),
        keys = keys(&[
            ("lie", "altered, or called a liar"),
            ("doubt", "repeated, losing datagrams, or suspect"),
            ("late", "held back, or late"),
            ("calm", "sound"),
        ]),
        map = pictures::erasure_map(delivery.source_len, &delivery.gaps),
        map_keys = keys(&[("gap", gap), ("calm", "delivered")]),
        graph = graph.unwrap_or_default(),
        share = pictures::share_against_bound(
            gap,
            run.erased_share(),
            run.plan.code.max_erasure().to_f64()
        ),
        beyond = if run.is_within_budget() { "" } else { beyond },
    )
}

fn graph(run: &Run, example: &BlockGraph) -> String {
    let meaning = match (example.is_ambiguous, example.decoding.erased) {
        (false, _) => "The inner products alone determine this block.",
        (true, 0) => {
            "The inner products leave this block ambiguous, and the fingerprint settled it."
        }
        (true, _) => "This block is ambiguous, so the symbols in dispute were erased.",
    };
    format!(
        "<div><h3>Syndrome graph of block {}</h3>{}{}{}</div>",
        example.decoding.block,
        pictures::syndrome_graph(run.plan.code.params().paths(), example),
        keys(&[("certified", "V*, the certified packets"), ("lie", "ring: altered by the proxy")]),
        paragraph("note", &format!("Packets are joined where they fit each other. {meaning}")),
    )
}

fn keys(keys: &[(&str, &str)]) -> String {
    let key = |(class, meaning): &(&str, &str)| {
        format!(r#"<span class="key"><i class="{class}"></i>{meaning}</span> "#)
    };
    format!(r#"<p class="note">{}</p>"#, keys.iter().map(key).collect::<String>())
}

fn class(passed: bool) -> &'static str {
    if passed { "held" } else { "broken" }
}

fn paragraph(class: &str, text: &str) -> String {
    format!(r#"<p class="{class}">{}</p>"#, html(text))
}

fn html(text: &str) -> String {
    escape(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
