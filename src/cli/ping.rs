//! `vpec ping`: tries each path as far as the receiver, and the secret on each, and starts no transfer.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::json;
use tokio::time::timeout;

use super::{Exit, Failure, Outcome, Output, services, values};
use crate::code::Params;
use crate::config::{self, ConfigFile};
use crate::link::{DialSpec, LinkError, Service};
use crate::runtime::{Proof, probe, prove_secret};
use crate::text::{count, escape};
use crate::wire::frame::Refuse;
use crate::wire::{Secret, VERSION};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A sender's configuration, or a relay's to try the rest of its path
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// How long the receiver may take to answer, once the next hop has
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = values::timeout)]
    timeout: Duration,
}

/// Why a path does not work, and what to do about it.
struct Trouble {
    cause: String,
    cure: &'static str,
}

const LOOK_FURTHER: &str =
    "read the next hop's log and, if it is a relay, run `vpec ping` there with the relay's file";

impl From<LinkError> for Trouble {
    fn from(error: LinkError) -> Self {
        Self { cause: escape(error.to_string()), cure: error.cure().unwrap_or(LOOK_FURTHER) }
    }
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    let (first, paths, sender) = match ConfigFile::read(&args.config)?.role().as_deref() {
        Some("relay") => {
            let relay = config::relay(&args.config)?;
            let next_hop = relay.forward.ok_or_else(|| {
                Failure::usage("the receiver dials this relay, so it has no next hop to try; ping from a sender")
            })?;
            (relay.path + 1, vec![next_hop], None)
        }
        _ => {
            let sender = config::sender(&args.config)?;
            (1, sender.paths, Some((sender.params, sender.secret)))
        }
    };
    let failed = services::block_on(async {
        let start =
            |spec: &DialSpec| tokio::spawn(ping(spec.clone(), sender.clone(), args.timeout));
        let pings: Vec<_> = paths.iter().map(start).collect();
        let mut failed = 0;
        for ((number, spec), ping) in (first..).zip(&paths).zip(pings) {
            let outcome = ping.await.map_err(Failure::failed)?;
            failed += usize::from(outcome.is_err());
            tell(number, &escape(&spec.address), &outcome, output);
        }
        Ok(failed)
    })?;
    let consequence = match sender.map(|(params, _)| params.tolerate()) {
        _ if failed == 0 => return Ok(Exit::Complete),
        None => String::new(),
        Some(tolerate) if failed > tolerate => ", which is too many for a transfer".to_owned(),
        Some(tolerate) if failed == tolerate => "; transfers work, but no more may fail".to_owned(),
        Some(tolerate) => format!("; transfers work, and {} more may fail", tolerate - failed),
    };
    let all = count(paths.len() as u64, "path");
    Err(Failure::failed(format_args!("{failed} of {all} failed{consequence}")))
}

fn tell(path: usize, address: &str, outcome: &Result<Duration, Trouble>, output: &Output) {
    let trouble = outcome.as_ref().err();
    output.event(
        "ping",
        json!({
            "path": path,
            "address": address,
            "rtt_seconds": outcome.as_ref().ok().map(Duration::as_secs_f64),
            "failure": trouble.map(|trouble| &trouble.cause),
            "cure": trouble.map(|trouble| trouble.cure),
        }),
    );
    let result = match outcome {
        Ok(round_trip) => format!("{:.1} ms", round_trip.as_secs_f64() * 1e3),
        Err(Trouble { cause, cure }) => format!("FAILED: {cause}\n    {cure}"),
    };
    output.say(format_args!("path {path} ({address}): {result}"));
}

/// Times the round trip to the receiver itself, since a relay answers even if it cannot reach the receiver.
async fn ping(
    spec: DialSpec,
    sender: Option<(Params, Secret)>,
    limit: Duration,
) -> Result<Duration, Trouble> {
    let link = spec.dial(Service::Transfer).await?;
    let round_trip = async {
        // The first probe also waits for each relay to dial onwards.
        probe(&*link).await?;
        let started = Instant::now();
        probe(&*link).await?;
        let round_trip = started.elapsed();
        if let Some((params, secret)) = &sender {
            judge(prove_secret(&*link, *params, secret).await?)?;
        }
        Ok(round_trip)
    };
    match timeout(limit, round_trip).await {
        Ok(outcome) => outcome,
        Err(_) => Err(Trouble {
            cause: "the next hop answers, but passes on no answer from the receiver".to_owned(),
            cure: LOOK_FURTHER,
        }),
    }
}

fn judge(proof: Proof) -> Result<(), Trouble> {
    let (cause, cure) = match proof {
        Proof::Accepted => return Ok(()),
        Proof::OtherParams => (
            "the receiver has another number of paths, or another `tolerate`".to_owned(),
            "make the two files agree",
        ),
        Proof::Refused(Refuse::Version(theirs)) => (
            format!(
                "the receiver speaks wire version {theirs}, and this sender speaks version {VERSION}"
            ),
            "install the same vpec at both ends",
        ),
        Proof::Refused(Refuse::Secret) => (
            "the receiver refused our end-to-end secret".to_owned(),
            "the receiver's file must have a [[sender]] with this secret, and with this path's key among its `peers`",
        ),
        Proof::Refused(_) | Proof::Forged => (
            "the answer was not made with the end-to-end secret".to_owned(),
            "something on this path is faulty, or poses as the receiver",
        ),
    };
    Err(Trouble { cause, cure })
}
