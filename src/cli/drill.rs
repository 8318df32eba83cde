//! `vpec drill`: runs attacks against a throwaway set-up or the user's own, and says whether the promises held.

mod deployed;
mod links;
mod plans;
mod report;
mod table;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::signal::unix::SignalKind;

use self::deployed::Deployment;
use self::links::LinkArgs;
use self::table::Table;
use super::chaos::orders::{AttackArgs, catalogue};
use super::output::path_numbers;
use super::output_file::{OutputFile, write_document};
use super::store_drill::{self, StoreDrill};
use super::{Exit, Failure, Outcome, Output, progress, services, summary, values};
use crate::chaos::drill::{self, Cargo, OnBlock, Plan, Run};
use crate::code::Ratio;
use crate::config;
use crate::text::{escape, escape_path};

const OWN: &str = "Your own set-up";
const GATE: &str = "What else every run must do";

#[derive(clap::Args)]
#[command(after_help = catalogue(false) + "\n\nWith no --attack, all are run: by default, with --pure and with --bond.")]
pub(super) struct Args {
    /// The file to send [default: a few megabytes of random data]
    file: Option<PathBuf>,
    /// The number of paths, N [default: 2T + 1]
    #[arg(long, value_name = "N")]
    paths: Option<usize>,
    /// How many of them may be faulty, T [default: 1]
    #[arg(long, value_name = "T")]
    tolerate: Option<usize>,
    #[command(flatten)]
    attacks: AttackArgs,
    /// What to send, one or more [default: files, or with -c all three]
    #[arg(long, value_name = "WHAT", value_delimiter = ',', conflicts_with = "store")]
    carry: Vec<Cargo>,
    /// Use the paper's code alone, with no cipher and no fingerprint
    #[arg(long)]
    pure: bool,
    /// Send each piece once, on one path
    #[arg(long, conflicts_with_all = ["pure", "no_repair", "max_erasure", "store"])]
    bond: bool,
    /// Leave erased bytes erased
    #[arg(long)]
    no_repair: bool,
    /// Compress, and give the receiver an older copy in which part of the data has moved
    #[arg(long, conflicts_with_all = ["no_repair", "store"])]
    sync: bool,
    /// Use the cheapest code that never erases more than this share: 0.25, 25% or 1/4
    #[arg(long, value_name = "D", value_parser = values::share)]
    max_erasure: Option<Ratio>,
    /// How long a transfer may go without progress
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = values::timeout)]
    timeout: Duration,
    /// Also write the results as one self-contained page
    #[arg(long, value_name = "FILE.html", conflicts_with = "store")]
    report: Option<PathBuf>,
    /// Drill the storage system, with --paths nodes. It has attacks of its own
    #[arg(long, conflicts_with_all = ["scenario", "Settings", "no_repair", "max_erasure", "Links"])]
    #[arg(conflicts_with = "timeout")]
    store: bool,
    /// Run every hop over TLS and TCP, and leave out the attacks on datagrams
    #[arg(long, conflicts_with_all = ["store", "Links"])]
    tcp: bool,
    /// Have the receiver dial its relays, as one behind NAT does
    #[arg(long, conflicts_with = "store")]
    receiver_dials: bool,
    /// Drill the deployed set-up that this sender's file leads to
    #[arg(short, long, value_name = "FILE", requires = "chaos", help_heading = OWN)]
    #[arg(conflicts_with_all = ["file", "paths", "tolerate", "scenario", "pure", "no_repair", "sync", "max_erasure"])]
    #[arg(conflicts_with_all = ["store", "tcp", "receiver_dials", "Links"])]
    config: Option<PathBuf>,
    /// The admin endpoint of a proxy that stands in for a relay. Give it once for each proxy
    #[arg(long, value_name = "ADDR", value_parser = values::local_address, requires = "config", help_heading = OWN)]
    chaos: Vec<String>,
    /// Deliver everything, even where more than T paths are attacked
    #[arg(long, conflicts_with = "store", help_heading = GATE)]
    must_deliver: bool,
    /// Carry files at least this fast, such as 20Mbit or 2.5MB
    #[arg(long, value_name = "RATE", value_parser = values::link_rate, conflicts_with = "store", help_heading = GATE)]
    min_rate: Option<u64>,
    /// Bring each message or datagram back within this time [default: for a connection, half of --timeout]
    #[arg(long, value_name = "TIME", value_parser = values::duration, conflicts_with = "store", help_heading = GATE)]
    max_delay: Option<Duration>,
    #[command(flatten)]
    links: LinkArgs,
}

pub(super) fn run(args: Args, output: &Output) -> Outcome {
    if args.store {
        let Args { file, paths: nodes, tolerate, pure, attacks, .. } = args;
        if attacks.attack.len() > 1 {
            return Err(Failure::usage("--store takes one --attack, or none"));
        }
        let (attack, seed) = (attacks.attack.into_iter().next(), attacks.seed);
        return store_drill::run(&StoreDrill { file, nodes, tolerate, attack, pure, seed }, output);
    }
    if let Some(report) = &args.report {
        args.check_report(report)?;
    }
    let mut runs = Vec::new();
    let outcome = services::block_on(async {
        let (stop, mut hangup, mut deployment) =
            (services::stop_signal()?, services::listen(SignalKind::hangup())?, None);
        let outcome = tokio::select! {
            outcome = carry_out(&args, &mut deployment, &mut runs, output) => outcome,
            () = stop.cancelled() => Err(Failure::failed("the drill was interrupted")),
            _ = hangup.recv() => Err(Failure::failed("the drill has lost its terminal")),
        };
        match &mut deployment {
            Some(deployment) => outcome.and(deployment.end().await.map(drop)),
            None => outcome,
        }
    });
    let passed = runs.iter().all(|run| run.breaches().is_empty());
    match &outcome {
        Ok(()) => output.say(table::conclusion(&runs)),
        Err(_) => table::notes(&runs).iter().for_each(|note| output.say(note)),
    }
    // An earlier report must not stand for a drill that has broken off.
    let broke_off = outcome.as_ref().err();
    if let Some(report) =
        args.report.as_ref().filter(|_| broke_off.is_none_or(|it| it.exit != Exit::Usage))
    {
        write_document(report, &report::page(&runs, broke_off.map(|it| &*it.message))).map_err(
            |error| Failure::failed(format_args!("cannot write {}: {error}", escape_path(report))),
        )?;
        output.say(format_args!("The report is in {}.", escape_path(report)));
    }
    outcome?;
    Ok(if passed { Exit::Complete } else { Exit::Failed })
}

/// A `deployment` is left to the caller, who must end its attack however this ends.
async fn carry_out(
    args: &Args,
    deployment: &mut Option<Deployment>,
    runs: &mut Vec<Run>,
    output: &Output,
) -> Result<(), Failure> {
    let plans = match &args.config {
        None => args.local_plans(output)?,
        Some(file) => {
            let found =
                deployment.insert(Deployment::find(config::sender(file)?, &args.chaos).await?);
            args.deployed_plans(found, output).await?
        }
    };
    if plans.is_empty() {
        return Err(Failure::usage("every attack was left out, so nothing would be tested"));
    }
    let table = Table::new(&plans);
    output.say(table.heading());
    let bar = progress::bar(Some(plans.iter().map(Plan::source_len).sum()));
    let on_block: OnBlock = Arc::new(move |len| bar.inc(len as u64));
    let mut finished = |run: Run| {
        output.event("drill", event(&run));
        runs.push(run);
        if let Some(row) = table.last_row(runs) {
            output.say(row);
        }
    };
    match deployment {
        None => drill::run_all(plans, on_block, finished).await.map_err(Failure::failed)?,
        Some(deployment) => {
            for plan in plans {
                finished(deployment.run(plan, &on_block).await?);
            }
            // This also shows the receiver that the last attacked path is back.
            deployment.check_whole().await?;
        }
    }
    Ok(())
}

impl Args {
    /// Finds out before the drill, and not after it, whether the report can be written.
    fn check_report(&self, report: &Path) -> Result<(), Failure> {
        let refuse = |why: &dyn std::fmt::Display| {
            Failure::usage(format_args!("cannot write --report {}: {why}", escape_path(report)))
        };
        let inputs = self
            .file
            .iter()
            .chain(&self.attacks.scenario)
            .chain(&self.config)
            .flat_map(fs::canonicalize);
        if fs::canonicalize(report)
            .is_ok_and(|report| inputs.into_iter().any(|file| file == report))
        {
            return Err(refuse(&"the drill reads that file; choose another name"));
        }
        OutputFile::document(report).map(drop).map_err(|error| refuse(&error))
    }
}

fn event(run: &Run) -> Value {
    let (plan, breaches) = (&run.plan, run.breaches());
    let mut fields = summary::done_fields(&run.sender);
    let more = json!({
        "attack": plan.name,
        "on": path_numbers(plan.paths()),
        "carry": plan.cargo.name(),
        "rate": run.rate(),
        "longest_delay": run.longest_delay.map(|it| it.as_secs_f64()),
        "missing_bytes": run.delivery.missing_bytes(),
        "pure": plan.pure,
        "bond": plan.bond,
        "wrong_bytes": run.delivery.wrong_bytes,
        "bound": plan.code.max_erasure().to_f64(),
        "fired": run.fired.iter().sum::<u64>(),
        "within_budget": run.is_within_budget(),
        "failure": run.failures().next().map(|(_, why)| escape(why)),
        "passed": breaches.is_empty(),
        "breaches": breaches.iter().map(ToString::to_string).collect::<Vec<_>>(),
    });
    if let (Some(fields), Value::Object(more)) = (fields.as_object_mut(), more) {
        fields.extend(more);
    }
    fields
}
