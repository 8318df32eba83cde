//! `vpec plan`.

mod plot;

use std::path::PathBuf;

use bytesize::ByteSize;
use serde_json::json;

use super::output::table;
use super::output_file::write_document;
use super::{Exit, Failure, Outcome, Output, values};
use crate::code::{Code, MAX_PATHS, Params, Ratio};
use crate::text::escape_path;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    code: CodeArgs,
    /// Each link's rate, such as 50Mbit,20Mbit,5Mbit. It shows what they carry, coded and bonded
    #[arg(long, value_name = "RATE", value_delimiter = ',', value_parser = values::link_rate)]
    link_rate: Vec<u64>,
    /// Draw the rate-distortion curve, with this choice marked
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

/// The arguments that pick a code.
#[derive(clap::Args)]
pub(super) struct CodeArgs {
    /// How many paths or shares there are [default: 3]
    #[arg(long, value_name = "N")]
    paths: Option<usize>,
    /// How many of them may be missing or false [default: 1]
    #[arg(long, value_name = "T")]
    tolerate: Option<usize>,
    /// The most that the strongest attacker may erase, as 0.25, 25% or 1/4 [default: whatever the
    /// lowest rate gives]
    #[arg(long, value_name = "D", value_parser = values::share)]
    max_erasure: Option<Ratio>,
}

impl CodeArgs {
    /// The cheapest code that suits these arguments. Warns if that code has no floor, and so may
    /// lose whole blocks.
    pub fn choose(&self) -> Result<Code, Failure> {
        let params = Params::new(self.paths.unwrap_or(3), self.tolerate.unwrap_or(1))?;
        let code = Code::cheapest(params, self.max_erasure.unwrap_or(Ratio::ONE));
        if code.max_erasure() == Ratio::ONE {
            tracing::warn!("{}", no_floor(params));
        }
        Ok(code)
    }
}

fn no_floor(params: Params) -> String {
    let (paths, tolerate, uncertain) = (params.paths(), params.tolerate(), params.uncertain());
    let has_floor = |&fewer: &usize| Params::new(paths, fewer).is_ok_and(Params::has_floor);
    let fewer = (0..tolerate).rfind(has_floor).unwrap_or(0);
    let more_paths = match uncertain < MAX_PATHS {
        true => format!("--paths {}, ", uncertain + 1),
        false => String::new(),
    };
    format!(
        "this choice has no floor: N = {paths} is not above F = {uncertain}, so the strongest \
         attacker could erase whole blocks, though never alter one. \
         For a floor, use {more_paths}--tolerate {fewer} or a --max-erasure below 1"
    )
}

pub(super) fn run(mut args: Args, output: &Output) -> Outcome {
    if let count @ 2.. = args.link_rate.len() {
        args.code.paths.get_or_insert(count);
        args.code.tolerate.get_or_insert((count >= 3).into());
    }
    let code = args.code.choose()?;
    let rates = Rates::of(code, &args.link_rate)?;
    let corners = corners(code.params());
    if let Some(file) = &args.plot {
        let svg = plot::draw(code, &corners).map_err(Failure::failed)?;
        write_document(file, &svg).map_err(|error| {
            Failure::failed(format_args!("cannot write {}: {error}", escape_path(file)))
        })?;
    }
    output.event(
        "plan",
        json!({
            "paths": code.params().paths(),
            "tolerate": code.params().tolerate(),
            "code": code.to_string(),
            "rate": code.rate().to_f64(),
            "max_erasure": code.max_erasure().to_f64(),
            "has_floor": code.max_erasure() < Ratio::ONE,
            "bandwidth": bandwidth(code),
            "block_bytes": code.block_len(),
            "overhead": overhead(code),
            "coded_bytes_per_second": rates.as_ref().map(|it| it.coded[0]),
            "bonded_bytes_per_second": rates.as_ref().map(|it| it.bonded[0]),
        }),
    );
    output.say(describe(code));
    rates.inspect(|rates| output.say(format_args!("\n{}", rates.describe(code.params()))));
    if corners.len() > 1 {
        output.say(format_args!(
            "\n--max-erasure picks any point between these:\n{}",
            list(&corners)
        ));
    }
    Ok(Exit::Complete)
}

/// The source bytes a second that the links carry: first with all links, then without the T fastest.
struct Rates {
    coded: [f64; 2],
    bonded: [f64; 2],
}

impl Rates {
    fn of(code: Code, given: &[u64]) -> Result<Option<Self>, Failure> {
        let params = code.params();
        let mut rates: Vec<f64> = match given.len() {
            0 => return Ok(None),
            1 => vec![given[0] as f64; params.paths()],
            count if count == params.paths() => given.iter().map(|rate| *rate as f64).collect(),
            count => {
                let paths = params.paths();
                return Err(Failure::usage(format_args!(
                    "--link-rate has {count} values for {paths} paths; give one, or one for each path"
                )));
            }
        };
        rates.sort_by(|a, b| b.total_cmp(a));
        // A coded block needs N − T packets, so the slowest of the N − T fastest links sets the pace.
        let cases = [0, params.tolerate()].map(|lost| &rates[lost..]);
        let coded = cases.map(|left| left[params.quorum() - 1] / code.rate().to_f64());
        Ok(Some(Self { coded, bonded: cases.map(|left| left.iter().sum()) }))
    }

    fn describe(&self, params: Params) -> String {
        let row = |name: &str, rates: [f64; 2]| {
            let cells = rates.map(|rate| format!("{:.1} Mbit/s", rate * 8.0 / 1e6));
            Vec::from_iter([name.to_owned()].into_iter().chain(cells))
        };
        let headings = vec![
            String::new(),
            "ALL LINKS".into(),
            format!("WITHOUT THE {} FASTEST", params.tolerate()),
        ];
        let mut rows = [headings, row("coded", self.coded), row("with --bond", self.bonded)];
        rows.iter_mut().for_each(|row| row.truncate(if params.tolerate() > 0 { 3 } else { 2 }));
        table(&rows)
    }
}

/// The unmixed codes that nothing beats, from the lowest rate to the highest.
fn corners(params: Params) -> Vec<Code> {
    let mut codes = Code::unmixed(params);
    codes.retain(|code| Code::cheapest(params, code.max_erasure()) == *code);
    codes.sort_by_key(Code::rate);
    codes
}

/// N × R: the bytes on all paths for each byte of a long source.
fn bandwidth(code: Code) -> f64 {
    code.rate().to_f64() * code.params().paths() as f64
}

/// What headers and carries add to the bandwidth, as a share of it.
fn overhead(code: Code) -> f64 {
    code.coded_len(code.block_len()) as f64 / code.block_len() as f64 / bandwidth(code) - 1.0
}

fn describe(code: Code) -> String {
    let (params, len) = (code.params(), code.block_len());
    let safe = Code::correcting(params);
    let gives_way = code.max_erasure() > Ratio::ZERO && code.coded_len(len) == safe.coded_len(len);
    let mut rows = vec![
        (
            "paths",
            format!("N = {}, of which T = {} may be faulty", params.paths(), params.tolerate()),
        ),
        ("code", code.to_string()),
        ("rate", format!("R = {} of the source on each path", code.rate())),
        ("total bandwidth", format!("{:.3} times the source", bandwidth(code))),
        ("worst erased share", format!("D = {} of a block", with_percent(code.max_erasure()))),
        (
            "real overhead",
            format!(
                "{:.1}% in blocks of {}, so {:.3} times the source",
                100.0 * overhead(code),
                ByteSize(len as u64),
                bandwidth(code) * (1.0 + overhead(code))
            ),
        ),
    ];
    if gives_way {
        rows.push((
            "note",
            format!("at this block size the {safe} is smaller, so it is used, and erases nothing"),
        ));
    }
    table(&Vec::from_iter(rows.into_iter().map(|(name, value)| vec![name.to_owned(), value])))
}

fn list(corners: &[Code]) -> String {
    let row = |code: &Code| {
        let total = format!("{:.3}", bandwidth(*code));
        vec![with_percent(code.max_erasure()), code.rate().to_string(), total, code.to_string()]
    };
    let headings = ["D", "R", "TOTAL", "CODE"].map(String::from).to_vec();
    table(&Vec::from_iter([headings].into_iter().chain(corners.iter().map(row))))
}

fn with_percent(share: Ratio) -> String {
    match share {
        Ratio::ZERO => share.to_string(),
        _ => format!("{share} ({:.1}%)", 100.0 * share.to_f64()),
    }
}
