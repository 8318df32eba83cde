//! `vpec chaos`: stands in for relays, and attacks some of their paths.

pub(super) mod orders;
mod routes;

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::{Value, json};

use self::orders::{AttackArgs, Field, Settings, catalogue};
use super::output::path_numbers;
use super::services::{self, AdminArgs};
use super::{Exit, Failure, Outcome, Output};
use crate::chaos::attacks::Need;
use crate::chaos::{Adversary, Order, OrderError, Proxy, Rule};
use crate::code::PathSet;
use crate::config::{self, RelayConfig};
use crate::link::Transport;
use crate::text::{count, escape_path};

#[derive(clap::Args)]
#[command(after_help = catalogue())]
pub(super) struct Args {
    /// The configuration of a relay to stand in for. Give it once for each relay
    #[arg(short, long, value_name = "FILE", required = true)]
    config: Vec<PathBuf>,
    #[command(flatten)]
    attacks: AttackArgs,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(super) fn run(args: Args, output: &Output) -> Outcome {
    let (relays, field) = relays(&args.config)?;
    let orders = args.attacks.orders(field)?;
    let can_be_told = args.admin.admin.is_some() && args.attacks.settings == Settings::default();
    if orders.is_empty() && !can_be_told {
        return Err(Failure::usage(
            "name an --attack or a --scenario, or give only --admin and add attacks over HTTP",
        ));
    }
    let is_tcp = |relay: &&RelayConfig| Transport::of(&relay.listen.address).0 == Transport::Tcp;
    let on_tcp = relays.iter().filter(is_tcp).map(|relay| relay.path).collect();
    let adversary = Adversary::new(field.params, field.paths, on_tcp, args.attacks.seed);
    for order in orders {
        take(&adversary, order)?;
    }
    services::block_on(async {
        let stop = services::stop_signal()?;
        let proxy = Proxy::start(&adversary, relays).map_err(Failure::failed)?;
        let admin = args.admin.serve(&proxy.monitor, routes::routes(adversary.clone())).await?;
        services::ready(output, "standing in for relays on", &proxy.addresses, admin.as_ref());
        stop.cancelled().await;
        for rule in adversary.rules.list().iter() {
            output.event("attack", describe(rule));
            tracing::info!("{} fired {}", rule.order.attack.name, count(rule.fired(), "time"));
        }
        Ok(Exit::Complete)
    })
}

/// Reads the relays' files, and returns the relays in the order of their paths.
fn relays(files: &[PathBuf]) -> Result<(Vec<RelayConfig>, Field), Failure> {
    let mut relays: Vec<RelayConfig> = Vec::new();
    for file in files {
        let relay = config::relay(file)?;
        let refuse = |why| Failure::usage(format_args!("{}: {why}", escape_path(file)));
        if relays.iter().any(|other| other.path == relay.path) {
            return Err(refuse("another -c is for the same path; give each relay's file once"));
        }
        if relays.iter().any(|other| other.params != relay.params) {
            return Err(refuse(
                "its `paths` and `tolerate` differ from those of the files before it",
            ));
        }
        relays.push(relay);
    }
    relays.sort_by_key(|relay| relay.path);
    let paths: PathSet = relays.iter().map(|relay| relay.path).collect();
    // clap insists on at least one file.
    let params = relays[0].params;
    Ok((relays, Field { params, paths }))
}

fn take(adversary: &Adversary, order: Order) -> Result<Arc<Rule>, Failure> {
    if order.attack.needs.contains(&Need::ChosenSource) {
        return Err(Failure::usage(OrderError::ChoosesSource(order.attack.name)));
    }
    let rule = adversary.take(order).map_err(Failure::usage)?;
    tracing::info!("attack {}: {}; paths: {}", rule.id, order.attack.name, order.paths);
    Ok(rule)
}

/// A rule as JSON, with its times in seconds.
fn describe(rule: &Rule) -> Value {
    let order = &rule.order;
    json!({
        "id": rule.id,
        "name": order.attack.name,
        "paths": path_numbers(order.paths),
        "at_once": order.width(),
        "start": order.start.as_secs_f64(),
        "length": order.length.map(|length| length.as_secs_f64()),
        "probability": order.probability,
        "delay": order.delay.as_secs_f64(),
        "rate": order.rate,
        "active": rule.is_active(),
        "fired": rule.fired(),
    })
}

/// Reads `file` as a scenario, and as the body of a request that adds an attack.
#[cfg(any(test, fuzzing))]
pub(super) fn fuzz(file: &std::path::Path) {
    let Ok(params) = crate::code::Params::new(5, 2) else { return };
    let field = Field { params, paths: params.all_paths() };
    let body = std::fs::read(file).unwrap_or_default();
    let posted = serde_json::from_slice::<orders::Entry>(&body).ok();
    let posted = posted.and_then(|entry| entry.order(field).ok());
    let adversary = Adversary::new(params, field.paths, PathSet::default(), 0);
    for order in orders::scenario(file, field).unwrap_or_default().into_iter().chain(posted) {
        let _ = adversary.take(order).map(|rule| describe(&rule));
    }
}
