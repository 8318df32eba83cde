//! `vpec tunnel`.

mod forward;
mod stdio;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

pub(super) use self::forward::Forward;
use super::services::{self, AdminArgs};
use super::{Exit, Failure, Outcome, Output, summary, values};
use crate::config::{self, Local, Target};
use crate::live::{LATENCIES, LiveEntrance};
use crate::runtime::Client;
use crate::tunnel::{self, Entrance, Entry, Reverse, bind_each};
use crate::wire::handshake::Terms;
use crate::wire::live::MAX_CHANNELS;

const USUAL_LATENCY: Duration = Duration::from_millis(120);
/// How long `ready` waits for the receiver's first answer, since datagrams that come before it are dropped.
const FIRST_ANSWER: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("way").required(true).multiple(true))]
pub(super) struct Args {
    /// The sender's configuration
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Listen on PORT here, and have the receiver connect to HOST:PORT. With udp: it carries datagrams,
    /// and BIND may be a multicast GROUP[%INTERFACE]. It may be repeated
    #[arg(short = 'L', value_name = "[udp:][BIND:]PORT:HOST:PORT", group = "way")]
    forwards: Vec<Forward>,
    /// Have the receiver listen on PORT, and connect to HOST:PORT from here. It may be repeated
    #[arg(short = 'R', value_name = "[BIND:]PORT:HOST:PORT", group = "way")]
    reverses: Vec<Forward>,
    /// Listen on PORT here as a SOCKS5 proxy, whose connections the receiver makes. It may be repeated
    #[arg(short = 'D', value_name = "[BIND:]PORT", group = "way")]
    proxies: Vec<Local>,
    /// Join standard input and output to HOST:PORT at the receiver, as for ssh's ProxyCommand
    #[arg(short = 'W', value_name = "HOST:PORT", group = "way")]
    #[arg(conflicts_with_all = ["forwards", "reverses", "proxies"])]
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
        () if args.reverses.iter().any(|it| it.target.is_udp) => "-R carries only TCP",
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
            let listen = |address| it.listen(address, forward.interface.as_deref());
            let address = bind_each(&forward.place, listen).await.map_err(Failure::failed)?;
            live.push(Arc::new(it));
            address
        } else {
            let entry = Entry::bind(&forward.place).await.map_err(Failure::failed)?;
            let address = entry.address;
            listeners.push((entry, Some(forward.target.clone())));
            address
        };
        addresses.push(address.to_string());
    }
    for place in &args.proxies {
        let entry = Entry::bind(place).await.map_err(Failure::failed)?;
        addresses.push(entry.address.to_string());
        listeners.push((entry, None));
    }
    let reverse = |it: &Forward| Reverse {
        place: it.place.clone(),
        target: it.target.clone(),
        port: Default::default(),
    };
    let reverses: Vec<Reverse> = args.reverses.iter().map(reverse).collect();
    let has_connections = !listeners.is_empty() || !reverses.is_empty();
    if !entrance.terms.is_bonded && has_connections {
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
    let (doing, loss) = match (!has_connections, live.is_empty()) {
        (true, _) => ("carrying datagrams from", "datagrams are dropped"),
        (false, true) => ("carrying connections from", "connections are reset"),
        (false, false) => (
            "carrying connections and datagrams from",
            "connections are reset and datagrams dropped",
        ),
    };
    let serve = |(entry, target)| tunnel::forward(entry, target, entrance.clone());
    let _listening: JoinSet<()> = listeners.into_iter().map(serve).collect();
    let serving = async {
        let deadline = Instant::now() + FIRST_ANSWER;
        for forward in live.iter() {
            let _ = timeout_at(deadline, forward.answered()).await;
        }
        for Reverse { place, port, .. } in &reverses {
            let _ = timeout_at(deadline, port.subscribe().wait_for(Option::is_some)).await;
            addresses.push(format!(
                "{}:{} at the receiver",
                place.host,
                port.borrow().unwrap_or(place.port)
            ));
        }
        services::ready(output, doing, &addresses, admin.as_ref());
        output.say("ready");
        reloading.await
    };
    let mut reversing: FuturesUnordered<_> = reverses.iter().map(|it| it.run(entrance)).collect();
    tokio::select! {
        Some(refusal) = reversing.next() => Err(Failure::failed(refusal)),
        refusal = entrance.stay_connected(loss) => Err(Failure::failed(refusal)),
        () = stop.cancelled() => Ok(Exit::Complete),
        never = serving => never,
    }
}
