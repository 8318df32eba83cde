//! The report: one page that needs no script and no network.

mod pictures;

use super::table;
use crate::chaos::drill::{BlockGraph, Run};
use crate::text::{count, escape};

/// The report as HTML. `runs` must not be empty.
pub(super) fn page(runs: &[Run]) -> String {
    let passed = runs.iter().all(|run| run.breaches().is_empty());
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
        verdict = html(&table::verdict(runs)),
        introduction = paragraph("", &table::introduction(&runs[0].plan).replace('\n', " ")),
        overview = overview(runs),
        sections = runs.iter().enumerate().map(section).collect::<Vec<_>>().join("\n"),
        version = env!("CARGO_PKG_VERSION"),
        seed = runs[0].plan.seed,
    )
}

fn overview(runs: &[Run]) -> String {
    let row = |(index, run): (usize, &Run)| {
        let [_, paths, doing] = table::describe(&run.plan);
        let cells = [paths, doing, table::seen(run), run.delivery.wrong_bytes.to_string()];
        format!(
            r##"<tr><td><a href="#run-{index}">{}</a></td>{}<td class="{}">{}</td></tr>"##,
            html(&table::title(run)),
            cells.map(|cell| format!("<td>{}</td>", html(&cell))).concat(),
            class(run.breaches().is_empty()),
            html(&table::result(run)),
        )
    };
    let titles = ["Attack", "Paths", "What they do", "Blamed", "Wrong bytes", "The data"];
    format!(
        r#"<div class="scroll"><table><tr>{}</tr>{}</table></div>"#,
        titles.map(|title| format!("<th>{title}</th>")).concat(),
        runs.iter().enumerate().map(row).collect::<String>(),
    )
}

fn section((index, run): (usize, &Run)) -> String {
    let (paths, delivery) = (run.plan.code.params().paths(), &run.delivery);
    let breaches = run.breaches().into_iter().map(|why| paragraph("broken", &why.to_string()));
    let notes: String =
        breaches.chain(table::failures(run).map(|why| paragraph("", &why))).collect();
    let graph = run.observed.example.as_ref().map(|example| graph(run, example));
    let gap = if run.has_stopped() { "not delivered" } else { "erased" };
    let beyond =
        "<p class=\"note\">More than T paths were attacked, so the bound does not apply.</p>";
    format!(
        r#"<section id="run-{index}">
<h2>{title}: {result}</h2>
<p class="note">The attack fired {fired}. {repaired} sent again.</p>{notes}
<h3>Paths by blocks</h3>{blocks}{keys}
<h3>Erasure map</h3>{map}{map_keys}
<div class="pair">{graph}<div><h3>Erased share against the bound</h3>{share}
<p class="note">The bound is the most that any attacker on T paths can erase,
even one who breaks the cryptography.</p>{beyond}</div></div>
</section>"#,
        title = html(&table::title(run)),
        result = html(&table::result(run)),
        fired = count(run.fired.iter().sum(), "time"),
        repaired = count(run.receiver.tally.repaired_blocks, "block"),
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
