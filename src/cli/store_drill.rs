//! `vpec drill --store`.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use bytes::Bytes;
use serde_json::json;

use super::output::{path_numbers, table};
use super::{Exit, Failure, Outcome, Output, progress, services};
use crate::code::PathSet;
use crate::store::code::{Code, MAX_GROWTH_BITS, Shape};
use crate::store::drill::{self, Attack, Drill, Report};
use crate::text::{count, escape, escape_path};

/// Every round reads the file twice and repairs it once, so only this much of it is used.
const MAX_FILE_LEN: u64 = 16 << 20;
const SAMPLE_LEN: usize = 100_000;

/// What `vpec drill --store` was given. `None` leaves the choice to the drill.
pub(crate) struct StoreDrill {
    pub file: Option<PathBuf>,
    pub nodes: Option<usize>,
    pub tolerate: Option<usize>,
    pub attack: Option<String>,
    pub pure: bool,
    pub seed: u64,
}

pub(crate) fn run(options: &StoreDrill, output: &Output) -> Outcome {
    let (shape, attacks, file) = (options.shape()?, options.attacks()?, options.file()?);
    let code = Code::search(shape).map_err(Failure::usage)?;
    output.say(format_args!(
        "{} nodes, of which the adversary holds {} at a time.\n\
         alpha = {}, beta = {}, r = {}, seed {}.\n",
        shape.nodes(),
        shape.tolerate(),
        shape.alpha(),
        shape.beta(),
        shape.rows(),
        options.seed
    ));
    let reports = services::block_on(async {
        let (stop, bar, mut reports) = (services::stop_signal()?, progress::bar(None), Vec::new());
        for attack in attacks {
            let StoreDrill { pure, seed, .. } = *options;
            let drill = Drill { code: code.clone(), attack, pure, seed, file: file.clone() };
            let running = drill.run(|round, bytes| {
                bar.set_message(format!("{}, round {round}", attack.name()));
                bar.set_position(bytes);
            });
            let finished = stop.run_until_cancelled(running).await;
            let report = finished.ok_or_else(|| Failure::failed("interrupted"))?;
            let report = report.map_err(Failure::failed)?;
            announce(&drill, &report, output);
            reports.push((attack, report));
        }
        Ok(reports)
    })?;
    summarise(&reports, output);
    let held = reports.iter().all(|(_, report)| report.promises_held());
    Ok(if held { Exit::Complete } else { Exit::Failed })
}

impl StoreDrill {
    fn shape(&self) -> Result<Shape, Failure> {
        let tolerate = self.tolerate.unwrap_or(1);
        drill::shape(self.nodes, tolerate).ok_or_else(|| match drill::shape(None, tolerate) {
            Some(least) => Failure::usage(format_args!(
                "a store drill with T = {tolerate} needs from {} to 16 nodes",
                least.nodes()
            )),
            None => Failure::usage("a store drill needs --tolerate from 1 to 4"),
        })
    }

    fn attacks(&self) -> Result<Vec<Attack>, Failure> {
        let Some(wanted) = &self.attack else { return Ok(Attack::ALL.to_vec()) };
        let attack = Attack::ALL.into_iter().find(|attack| attack.name() == wanted);
        attack.map(|attack| vec![attack]).ok_or_else(|| {
            let names = Attack::ALL.map(Attack::name).join(", ");
            Failure::usage(format_args!(
                "there is no attack \"{wanted}\" on a store; choose from {names}"
            ))
        })
    }

    fn file(&self) -> Result<Bytes, Failure> {
        let mut data = Vec::new();
        match &self.file {
            Some(path) => {
                let read = File::open(path)
                    .and_then(|file| file.take(MAX_FILE_LEN).read_to_end(&mut data));
                read.map_err(|error| {
                    Failure::usage(format_args!("cannot read {}: {error}", escape_path(path)))
                })?;
            }
            None => {
                data.resize(SAMPLE_LEN, 0);
                fastrand::Rng::with_seed(self.seed).fill(&mut data);
            }
        }
        Ok(data.into())
    }
}

fn announce(drill: &Drill, report: &Report, output: &Output) {
    let growth =
        report.growth.iter().map(|(helper, new)| json!({ "from_bits": helper, "to_bits": new }));
    output.event(
        "drill",
        json!({
            "attack": drill.attack.name(),
            "pure": drill.pure,
            "rounds": report.rounds,
            "bytes": report.bytes,
            "wrong_bytes": report.wrong_bytes,
            // A store returns an object whole or not at all, and asks for no block again.
            "erased_bytes": 0,
            "repaired_blocks": 0,
            "bound": 0,
            "wire_bytes": report.wire_bytes,
            "liars": path_numbers(report.blame.liars),
            "suspects": path_numbers(report.blame.suspects),
            "stale": path_numbers(report.blame.stale),
            "late": path_numbers(report.blame.down),
            "mixed_repairs": report.growth.len(),
            "refused_repairs": report.refused,
            "growth": growth.collect::<Vec<_>>(),
            "passed": report.promises_held(),
            "breaches": report.broken.iter().map(escape).collect::<Vec<_>>(),
        }),
    );
    for broken in &report.broken {
        output.error(&format!("{}: {broken}", drill.attack.name()));
    }
}

/// The nodes' numbers as ranges, such as "1-3,5", which keeps the table narrow.
fn ranges(nodes: PathSet) -> String {
    let numbers = path_numbers(nodes);
    let ranges = numbers.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    if numbers.is_empty() { "none".to_owned() } else { ranges.collect::<Vec<_>>().join(",") }
}

fn summarise(reports: &[(Attack, Report)], output: &Output) {
    let heading =
        ["attack", "rounds", "wrong bytes", "liars", "stale", "late", "mixed", "promises"];
    let row = |(attack, report): &(Attack, Report)| {
        vec![
            attack.name().to_owned(),
            report.rounds.to_string(),
            report.wrong_bytes.to_string(),
            ranges(report.blame.liars),
            ranges(report.blame.stale),
            ranges(report.blame.down),
            report.growth.len().to_string(),
            if report.promises_held() { "held" } else { "BROKEN" }.to_owned(),
        ]
    };
    let rows = [heading.map(str::to_owned).to_vec()].into_iter().chain(reports.iter().map(row));
    output.say(table(&rows.collect::<Vec<_>>()));
    for (_, report) in reports.iter().filter(|(_, report)| !report.growth.is_empty()) {
        let bits: Vec<String> = report.growth.iter().map(|(_, bits)| bits.to_string()).collect();
        output.say(format_args!(
            "\nMixed shares had {} bits on top of each symbol's 56.\n{} would have passed \
             the limit of {MAX_GROWTH_BITS}, and used --whole instead.",
            bits.join(", "),
            count(report.refused as u64, "repair")
        ));
    }
}
