//! `vpec tunnel`.

mod forward;
mod stdio;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio::task::JoinSet;

pub(super) use self::forward::Forward;
use super::services::{self, AdminArgs};
use super::{Exit, Failure, Outcome, Output, summary, values};
use crate::config::{self, Target};
use crate::runtime::Client;
use crate::tunnel::Entrance;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("way").required(true))]
pub(super) struct Args {
    /// The sender's configuration
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Listen on PORT here, and have the receiver connect to HOST:PORT. It may be repeated
    #[arg(short = 'L', value_name = "[BIND:]PORT:HOST:PORT", group = "way")]
    forwards: Vec<Forward>,
    /// Join standard input and output to HOST:PORT at the receiver, as for ssh's ProxyCommand
    #[arg(short = 'W', value_name = "HOST:PORT", group = "way")]
    target: Option<Target>,
    /// Add the paths' rates together: each piece goes once, on one path. The receiver needs --allow-bond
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

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    let config = config::sender(&args.config)?;
    services::block_on_paths(config.params, async {
        let entrance =
            Arc::new(Entrance::new(Client::new("tunnel", config), args.timeout, args.bond));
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
    if !args.bond {
        summary::warn_without_floor(client.params);
    }
    let (mut addresses, mut listening) = (Vec::new(), JoinSet::new());
    for forward in &args.forwards {
        let listeners = forward.bind().await?;
        addresses.push(listeners[0].local_addr().map_err(Failure::failed)?.to_string());
        listening
            .extend(listeners.into_iter().map(|it| forward.clone().serve(it, entrance.clone())));
    }
    let admin = args.admin.serve(&client.monitor, Router::new()).await?;
    let reloading = services::on_hangup(|| {
        client.reload(config::sender(&args.config)?).map_err(Failure::usage)
    })?;
    let _watching = client.watch_paths();
    services::ready(output, "carrying connections from", &addresses, admin.as_ref());
    output.say("ready");
    tokio::select! {
        refusal = entrance.stay_connected() => Err(Failure::failed(refusal)),
        () = stop.cancelled() => Ok(Exit::Complete),
        never = reloading => never,
    }
}
