//! `vpec chaos`: stands in for relays, and attacks some of their paths.

pub(super) mod orders;
pub(super) mod remote;
mod routes;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use self::orders::{AttackArgs, Field, Settings, catalogue};
use super::services::{self, AdminArgs};
use super::{Exit, Failure, Outcome, Output, attack};
use crate::chaos::{Adversary, Order, Proxy, Rule};
use crate::code::PathSet;
use crate::config::{self, RelayConfig};
use crate::link::Transport;
use crate::service::AttackSnapshot;
use crate::text::escape_path;

#[derive(clap::Args)]
#[command(after_help = catalogue(true))]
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
            "name an --attack or a --scenario, or give only --admin and use `vpec attack`",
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
        let reloading = services::on_hangup(|| reload(&proxy, &args.config, field))?;
        services::ready(output, "standing in for relays on", &proxy.addresses, admin.as_ref());
        tokio::select! {
            () = stop.cancelled() => {}
            () = reloading => {}
            () = log_timed_changes(&adversary) => {}
        }
        end(&adversary, |_| true).iter().for_each(|attack| output.event("attack", json!(attack)));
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

fn reload(proxy: &Proxy, files: &[PathBuf], field: Field) -> Result<(), Failure> {
    let (configs, new) = relays(files)?;
    if (new.params, new.paths) != (field.params, field.paths) {
        return Err(Failure::usage("a change of the paths or of `tolerate` needs a restart"));
    }
    proxy
        .relays
        .iter()
        .zip(configs)
        .try_for_each(|(relay, config)| relay.reload(config).map_err(Failure::usage))
}

fn take(adversary: &Adversary, order: Order) -> Result<Arc<Rule>, Failure> {
    let rule =
        order.check_for_real_ends().and_then(|()| adversary.take(order)).map_err(Failure::usage)?;
    tracing::info!("{}", attack::sentence(&rule.snapshot()));
    Ok(rule)
}

/// Removes the attacks that `chosen` picks, and returns them as they were last.
fn end(adversary: &Adversary, chosen: impl Fn(&Rule) -> bool) -> Vec<AttackSnapshot> {
    let before = adversary.rules.snapshot();
    let removed: Vec<_> =
        adversary.rules.remove(chosen).iter().map(|rule| rule.snapshot()).collect();
    let was_over = |id| before.iter().any(|it| it.id == id && it.is_over());
    removed.iter().filter(|it| !was_over(it.id)).for_each(log_change);
    removed
}

/// Logs each attack as its clock begins it or ends it, for ever.
async fn log_timed_changes(adversary: &Adversary) {
    let stage = |it: &AttackSnapshot| (it.id, it.active, it.is_over());
    let mut before = adversary.rules.snapshot();
    loop {
        tokio::time::sleep(Duration::from_millis(100)).await;
        let now = adversary.rules.snapshot();
        let has_changed = |it: &&AttackSnapshot| match before.iter().find(|old| old.id == it.id) {
            Some(old) => stage(old) != stage(it),
            None => it.is_over(),
        };
        now.iter().filter(has_changed).for_each(log_change);
        before = now;
    }
}

fn log_change(attack: &AttackSnapshot) {
    match attack.is_over() && attack.fired == 0 && !attack.paths.is_empty() {
        true => tracing::warn!("{}, so it has tested nothing", attack::sentence(attack)),
        false => tracing::info!("{}", attack::sentence(attack)),
    }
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
        let _ = adversary.take(order).map(|rule| rule.snapshot());
    }
}
