//! `vpec tunnel`.

mod forward;
mod stdio;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

pub(super) use self::forward::Forward;
use super::services::{self, AdminArgs};
use super::{Exit, Failure, Outcome, Output, summary, values};
use crate::config::{self, Target};
use crate::live::{LATENCIES, LiveEntrance};
use crate::runtime::Client;
use crate::tunnel::Entrance;
use crate::wire::handshake::Terms;
use crate::wire::live::MAX_CHANNELS;

const USUAL_LATENCY: Duration = Duration::from_millis(120);
/// How long `ready` waits for the receiver's first answer, since datagrams that come before it are dropped.
const FIRST_ANSWER: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("way").required(true))]
pub(super) struct Args {
    /// The sender's configuration
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Listen on PORT here, and have the receiver connect to HOST:PORT. With udp: it carries datagrams,
    /// and BIND may be a multicast GROUP[%INTERFACE]. It may be repeated
    #[arg(short = 'L', value_name = "[udp:][BIND:]PORT:HOST:PORT", group = "way")]
    forwards: Vec<Forward>,
    /// Join standard input and output to HOST:PORT at the receiver, as for ssh's ProxyCommand
    #[arg(short = 'W', value_name = "HOST:PORT", group = "way")]
    target: Option<Target>,
    /// How long a datagram may wait for slower paths and for repeats, before it is left out [default: 120ms]
    #[arg(long, value_name = "TIME", value_parser = latency)]
    latency: Option<Duration>,
    /// Add the paths' rates together: each piece goes once, on one path. The receiver needs --allow-bond.
    /// Paths that tolerate no liar are always bonded
    #[arg(long)]
    bond: bool,
    /// How long connections outlive an outage of the paths
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::timeout)]
    timeout: Duration,
    #[command(flatten)]
    admin: AdminArgs,
}

impl Args {
    pub fn uses_stdout(&self) -> bool {
        self.target.is_some()
    }
}

fn latency(text: &str) -> Result<Duration, values::BadValue> {
    let time = values::duration(text).ok().filter(|time| LATENCIES.contains(time));
    time.ok_or(values::BadValue::Expected("expected a time from 1ms to 10s, such as 40ms"))
}

fn check(args: &Args) -> Result<(), Failure> {
    let udp_forwards = args.forwards.iter().filter(|forward| forward.target.is_udp).count();
    if udp_forwards > MAX_CHANNELS {
        return Err(Failure::usage(format_args!(
            "a tunnel carries at most {MAX_CHANNELS} UDP forwards, and {udp_forwards} are given; start a second tunnel"
        )));
    }
    Err(Failure::usage(match () {
        () if args.target.as_ref().is_some_and(|target| target.is_udp) => {
            "-W carries a stream; for datagrams use -L udp:PORT:HOST:PORT"
        }
        () if args.latency.is_some() && udp_forwards == 0 => {
            "--latency is for -L udp:PORT:HOST:PORT"
        }
        () => return Ok(()),
    }))
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    check(args)?;
    let config = config::sender(&args.config)?;
    services::block_on_paths(config.params, async {
        let terms = Terms::tunnel(config.params, args.timeout, args.bond);
        let entrance = Arc::new(Entrance::new(Client::new("tunnel", config), terms));
        let outcome = match &args.target {
            Some(target) => {
                let _admin = args.admin.serve(&entrance.client.monitor, Router::new()).await?;
                stdio::carry(&entrance, target, args.timeout).await
            }
            None => listen(args, &entrance, output).await,
        };
        entrance.close(Duration::ZERO).await;
        outcome
    })
}

async fn listen(args: &Args, entrance: &Arc<Entrance>, output: &Output) -> Outcome {
    let (client, stop) = (&entrance.client, services::stop_signal()?);
    let (mut addresses, mut listeners, mut live) = (Vec::new(), Vec::new(), Vec::new());
    for forward in &args.forwards {
        let address = if forward.target.is_udp {
            let latency = args.latency.unwrap_or(USUAL_LATENCY);
            let mut it = LiveEntrance::new(entrance.clone(), &forward.target, latency);
            let address =
                forward.bind(|address| it.listen(address, forward.interface.as_deref())).await?;
            live.push(Arc::new(it));
            address
        } else {
            let listen = |at| listeners.push_mut((forward, forward::listen(at)?)).1.local_addr();
            forward.bind(listen).await?
        };
        addresses.push(address.to_string());
    }
    if !entrance.terms.is_bonded && !listeners.is_empty() {
        summary::warn_without_floor(client.params);
    }
    if entrance.terms.is_bonded && !live.is_empty() && client.params.tolerate() > 0 {
        tracing::warn!(
            "bonded datagrams rest on their fingerprint alone, so one path that has the end-to-end secret could \
             alter them; /status counts them as unprotected"
        );
    }
    let admin = args.admin.serve(&client.monitor, Router::new()).await?;
    let reloading = services::on_hangup(|| {
        client.reload(config::sender(&args.config)?).map_err(Failure::usage)
    })?;
    let (_watching, _gaps) = (client.watch_paths(), services::print_gaps(&client.monitor, output));
    let _carrying: JoinSet<()> = live.iter().cloned().map(LiveEntrance::run).collect();
    let (doing, loss) = match (listeners.is_empty(), live.is_empty()) {
        (true, _) => ("carrying datagrams from", "datagrams are dropped"),
        (false, true) => ("carrying connections from", "connections are reset"),
        (false, false) => (
            "carrying connections and datagrams from",
            "connections are reset and datagrams dropped",
        ),
    };
    let serve =
        |(forward, listener): (&Forward, _)| forward.clone().serve(listener, entrance.clone());
    let _listening: JoinSet<()> = listeners.into_iter().map(serve).collect();
    let serving = async {
        let deadline = Instant::now() + FIRST_ANSWER;
        for forward in live.iter() {
            let _ = timeout_at(deadline, forward.answered()).await;
        }
        services::ready(output, doing, &addresses, admin.as_ref());
        output.say("ready");
        reloading.await
    };
    tokio::select! {
        refusal = entrance.stay_connected(loss) => Err(Failure::failed(refusal)),
        () = stop.cancelled() => Ok(Exit::Complete),
        never = serving => never,
    }
}
