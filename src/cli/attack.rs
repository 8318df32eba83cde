//! `vpec attack`: changes the attacks of a running proxy.

use std::time::Duration;

use serde_json::json;

use super::chaos::orders::{catalogue, named};
use super::chaos::remote::RemoteProxy;
use super::output::table;
use super::progress::show_rate;
use super::{Exit, Failure, Outcome, Output, services, values};
use crate::chaos::Ways;
use crate::config::values::BadValue;
use crate::service::AttackSnapshot;
use crate::text::{count, escape};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    command: Command,
    /// The proxy's admin endpoint. A bare port means loopback
    #[arg(long, global = true, value_name = "ADDR", value_parser = values::local_address)]
    admin: Option<String>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Start an attack
    #[command(after_help = catalogue(true))]
    Add(Addition),
    /// List the attacks, and when each ends
    #[command(visible_alias = "list")]
    Ls,
    /// End attacks
    #[command(visible_alias = "remove")]
    Rm {
        /// The numbers that `add` and `ls` show
        #[arg(value_name = "ID", required_unless_present = "all")]
        ids: Vec<u64>,
        /// End every attack
        #[arg(long, conflicts_with = "ids")]
        all: bool,
    },
}

#[derive(clap::Args)]
struct Addition {
    /// One of the attacks listed below
    name: String,
    /// The paths to attack, such as 1,2 [default: the proxy's first T]
    #[arg(long, value_name = "PATHS", value_delimiter = ',')]
    on: Option<Vec<usize>>,
    /// Attack only what goes this way. toxiproxy's upstream and downstream are taken too
    #[arg(long, value_name = "WAY", default_value = "both")]
    direction: Ways,
    /// End the attack after this long, such as 30s [default: when it is removed]
    #[arg(long, visible_alias = "for", value_name = "TIME", value_parser = time_with_unit)]
    length: Option<Duration>,
    /// The chance of attacking each block, control message or datagram, such as 0.5 or 50%
    #[arg(long, value_name = "P", value_parser = values::share)]
    probability: Option<crate::code::Ratio>,
    /// How long delay, flap and late-and-forge hold a path back [default: 400ms]
    #[arg(long, value_name = "TIME", value_parser = time_with_unit)]
    delay: Option<Duration>,
    /// The bytes a second that throttle lets through [default: 2MB]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    rate: Option<u64>,
}

/// A bare number is seconds elsewhere in vpec, and milliseconds to toxiproxy's users.
fn time_with_unit(text: &str) -> Result<Duration, BadValue> {
    match text.trim().parse::<f64>() {
        Ok(_) => Err(BadValue::Expected("give a unit, as in 200ms or 30s")),
        Err(_) => values::duration(text),
    }
}

pub(super) fn run(args: Args, output: &Output) -> Outcome {
    let address = args.admin.ok_or_else(|| Failure::usage("give the proxy's --admin ADDR"))?;
    services::block_on(async {
        let proxy = RemoteProxy::find(&address).await?;
        let tell = |attack: &AttackSnapshot| {
            output.event("attack", json!(attack));
            output.say(sentence(attack));
        };
        match args.command {
            Command::Add(it) => {
                let entry = json!({
                    "name": named(&it.name)?.name,
                    "paths": it.on,
                    "direction": it.direction.name(),
                    "length": it.length.map(|it| it.as_secs_f64()),
                    "probability": it.probability.map(|it| it.to_f64()),
                    "delay": it.delay.map(|it| it.as_secs_f64()),
                    "rate": it.rate,
                });
                tell(&proxy.add(entry).await?);
            }
            Command::Ls => {
                proxy.attacks.iter().for_each(|attack| output.event("attack", json!(attack)));
                output.say(listing(&proxy.attacks));
            }
            Command::Rm { all: true, .. } => proxy.remove_all().await?.iter().for_each(tell),
            Command::Rm { ids, .. } => {
                for id in ids {
                    tell(&proxy.remove(id).await?);
                }
            }
        }
        Ok(Exit::Complete)
    })
}

pub(super) fn listing(attacks: &[AttackSnapshot]) -> String {
    let row = |it: &AttackSnapshot| {
        vec![
            it.id.to_string(),
            name(it),
            paths(it),
            escape(&it.direction),
            it.fired.to_string(),
            stage(it),
        ]
    };
    let headings =
        ["ID", "ATTACK", "PATHS", "DIRECTION", "FIRED", "STATE"].map(String::from).to_vec();
    match attacks {
        [] => "no attacks".to_owned(),
        _ => table(&Vec::from_iter([headings].into_iter().chain(attacks.iter().map(row)))),
    }
}

pub(super) fn sentence(attack: &AttackSnapshot) -> String {
    let way = if attack.direction == "both" {
        String::new()
    } else {
        format!(", {}", escape(&attack.direction))
    };
    let fired = if attack.is_over() {
        format!("; it fired {}", count(attack.fired, "time"))
    } else {
        String::new()
    };
    format!(
        "attack {} ({} on {}{way}) is {}{fired}",
        attack.id,
        name(attack),
        paths(attack),
        stage(attack)
    )
}

/// The attack's name, with the settings that bear on it.
fn name(attack: &AttackSnapshot) -> String {
    let setting = match &*attack.name {
        "delay" | "flap" | "late-and-forge" => format!(" {:.0}ms", attack.delay * 1e3),
        "throttle" => format!(" {}", show_rate(attack.rate as f64)),
        _ => String::new(),
    };
    let chance = (attack.probability < 1.0).then(|| format!(" {:.1}%", attack.probability * 100.0));
    escape(&attack.name) + &setting + &chance.unwrap_or_default()
}

fn paths(attack: &AttackSnapshot) -> String {
    let numbers: Vec<_> = attack.paths.iter().map(ToString::to_string).collect();
    if numbers.is_empty() { "no path".to_owned() } else { numbers.join(",") }
}

fn stage(attack: &AttackSnapshot) -> String {
    let show =
        |seconds: f64| humantime::format_duration(Duration::from_secs(seconds.ceil() as u64));
    match attack.ends_in {
        _ if attack.is_over() => "over".to_owned(),
        _ if attack.awaits_traffic && (attack.length.is_some() || !attack.active) => {
            "waiting for traffic".to_owned()
        }
        _ if !attack.active => format!("due in {}", show(attack.starts_in)),
        Some(left) => format!("running for {} more", show(left)),
        None => "running until it is removed".to_owned(),
    }
}
