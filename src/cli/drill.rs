//! `vpec drill`: runs attacks against a throwaway set-up, and says whether the promises held.

mod links;
mod report;
mod table;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::chaos::orders::{AttackArgs, Field, catalogue};
use super::output::path_numbers;
use super::output_file::{OutputFile, write_document};
use super::store_drill::{self, StoreDrill};
use super::{Exit, Failure, Outcome, Output, progress, services, summary, values};
use crate::chaos::attacks::{self, Need};
use crate::chaos::drill::{self, Cargo, Plan, Run};
use crate::chaos::{Order, OrderError};
use crate::code::{Params, Ratio};
use crate::link::Transport;
use crate::text::{escape, escape_path};
use crate::wire::handshake::{Mode, Terms};
use crate::wire::plan::Cut;
use links::LinkArgs;
use table::Table;

#[derive(clap::Args)]
#[command(after_help = catalogue() + "\n\nWith no --attack, all are run: by default, with --pure and with --bond.")]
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
    /// What to send: a file, or a stream of datagrams through a tunnel
    #[arg(long, value_name = "WHAT", default_value = "files", conflicts_with = "store")]
    carry: Cargo,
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
    #[command(flatten)]
    links: LinkArgs,
}

pub(super) fn run(args: Args, output: &Output) -> Outcome {
    if args.store {
        let Args { file, paths: nodes, tolerate, pure, attacks, .. } = args;
        let (attack, seed) = (attacks.attack, attacks.seed);
        return store_drill::run(&StoreDrill { file, nodes, tolerate, attack, pure, seed }, output);
    }
    let plans = args.plans(output)?;
    if let Some(report) = &args.report {
        args.check_report(report)?;
    }
    let runs = services::block_on(carry_out(plans, output))?;
    let passed = runs.iter().all(|run| run.breaches().is_empty());
    output.say(table::conclusion(&runs));
    if let Some(report) = &args.report {
        write_document(report, &report::page(&runs)).map_err(|error| {
            Failure::failed(format_args!("cannot write {}: {error}", escape_path(report)))
        })?;
        output.say(format_args!("The report is in {}.", escape_path(report)));
    }
    Ok(if passed { Exit::Complete } else { Exit::Failed })
}

async fn carry_out(plans: Vec<Plan>, output: &Output) -> Result<Vec<Run>, Failure> {
    let (stop, table) = (services::stop_signal()?, Table::new(&plans));
    output.say(table.heading());
    let bar = progress::bar(Some(plans.iter().map(Plan::source_len).sum()));
    let mut runs = Vec::new();
    let finished = |run: Run| {
        output.event("drill", event(&run));
        runs.push(run);
        if let Some(row) = table.last_row(&runs) {
            output.say(row);
        }
    };
    let drills = drill::run_all(plans, Arc::new(move |len| bar.inc(len as u64)), finished);
    match stop.run_until_cancelled(drills).await {
        Some(outcome) => outcome.map(|()| runs).map_err(Failure::failed),
        None => Err(Failure::failed("the drill was interrupted")),
    }
}

impl Args {
    fn plans(&self, output: &Output) -> Result<Vec<Plan>, Failure> {
        let tolerate = self.tolerate.unwrap_or(usize::from(self.paths.is_none_or(|n| n >= 3)));
        let params = Params::new(self.paths.unwrap_or(tolerate.saturating_mul(2) | 1), tolerate)?;
        let code = Cut::chosen_code(params, self.max_erasure);
        let file = self.file.as_deref().map(readable).transpose()?;
        let links = self.links.shapes(params.paths())?;
        let is_for_files = self.pure
            || self.sync
            || self.no_repair
            || self.max_erasure.is_some()
            || file.is_some();
        if self.carry == Cargo::Udp && is_for_files {
            return Err(Failure::usage(
                "FILE, --pure, --sync, --no-repair and --max-erasure are for --carry files",
            ));
        }
        let plan = |name, orders: &[Order], (pure, bond)| Plan {
            cargo: self.carry,
            name,
            orders: orders.to_vec(),
            file: file.clone().filter(|_| chooser(orders).is_none()),
            code,
            pure,
            bond: Terms::bonds(params, if pure { Mode::Pure } else { Mode::Default }, bond),
            sync: self.sync,
            repair: !self.no_repair,
            timeout: self.timeout,
            seed: self.attacks.seed,
            links: links.clone(),
            transport: if self.tcp { Transport::Tcp } else { Transport::Udp },
            receiver_dials: self.receiver_dials,
        };
        let on_tcp = plan("", &[], (false, false)).paths_on_tcp();
        let check = |order: &Order| {
            let needs_files = |need| matches!(need, &Need::ChosenSource | &Need::BrokenFingerprint);
            match self.carry == Cargo::Udp && order.attack.needs.iter().any(needs_files) {
                true => Err(OrderError::NeedsFiles(order.attack.name)),
                false => order.check_links(on_tcp),
            }
        };
        let field = Field { params, paths: params.all_paths() };
        if self.attacks.scenario.is_some()
            || self.attacks.attack.as_ref().is_some_and(|a| a != "all")
        {
            let orders = self.attacks.orders(field)?;
            orders.iter().try_for_each(check).map_err(Failure::usage)?;
            if let Some(name) = chooser(&orders)
                && (file.is_some() || self.attacks.scenario.is_some())
            {
                return Err(Failure::usage(OrderError::ChoosesSource(name)));
            }
            let name =
                if self.attacks.scenario.is_some() { "scenario" } else { orders[0].attack.name };
            return Ok(vec![plan(name, &orders, (self.pure, self.bond))]);
        }
        let is_for_the_code = self.no_repair || self.max_erasure.is_some();
        let modes: &[(bool, bool)] = match (self.pure, self.bond) {
            (false, false) if self.carry == Cargo::Udp && tolerate == 0 => &[(false, false)],
            (false, false) if self.carry == Cargo::Udp => &[(false, false), (false, true)],
            (false, false) if is_for_the_code || tolerate == 0 => &[(false, false), (true, false)],
            (false, false) => &[(false, false), (true, false), (false, true)],
            chosen => &[chosen],
        };
        let mut plans = Vec::new();
        for attack in &attacks::ALL {
            let order = self.attacks.settings.unchecked(attack, field)?;
            match order.check(params, field.paths).and_then(|()| check(&order)) {
                Ok(()) => plans.extend(modes.iter().map(|&mode| plan(attack.name, &[order], mode))),
                Err(why) => output.say(format_args!("Left out: {why}.")),
            }
        }
        Ok(plans)
    }

    /// Finds out before the drill, and not after it, whether the report can be written.
    fn check_report(&self, report: &Path) -> Result<(), Failure> {
        let refuse = |why: &dyn std::fmt::Display| {
            Failure::usage(format_args!("cannot write --report {}: {why}", escape_path(report)))
        };
        let inputs = self.file.iter().chain(&self.attacks.scenario).flat_map(fs::canonicalize);
        if fs::canonicalize(report)
            .is_ok_and(|report| inputs.into_iter().any(|file| file == report))
        {
            return Err(refuse(&"the drill reads that file; choose another name"));
        }
        OutputFile::document(report).map(drop).map_err(|error| refuse(&error))
    }
}

/// The attack, if any, that has to choose the data.
fn chooser(orders: &[Order]) -> Option<&'static str> {
    let mut attacks = orders.iter().map(|order| order.attack);
    attacks.find(|attack| attack.needs.contains(&Need::ChosenSource)).map(|attack| attack.name)
}

fn readable(file: &Path) -> Result<PathBuf, Failure> {
    let refuse = |why: &dyn std::fmt::Display| {
        let name = escape_path(file);
        Failure::usage(format_args!("cannot drill with {name}: {why}; name a file, or none"))
    };
    let real = fs::canonicalize(file).map_err(|error| refuse(&error))?;
    if !real.is_file() {
        return Err(refuse(&"it is not a regular file"));
    }
    File::open(&real).map(|_| real).map_err(|error| refuse(&error))
}

fn event(run: &Run) -> Value {
    let (plan, breaches) = (&run.plan, run.breaches());
    let mut fields = summary::done_fields(&run.sender);
    let more = json!({
        "attack": plan.name,
        "on": path_numbers(plan.paths()),
        "carry": if plan.cargo == Cargo::Udp { "udp" } else { "files" },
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
