//! `vpec relay`.

use std::path::PathBuf;

use axum::Router;

use super::services::{self, AdminArgs};
use super::{Exit, Failure, Outcome, Output};
use crate::config;
use crate::runtime::relay::{self, Relay};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The relay's configuration
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Serve one link on standard input and output, for a path's `command`, and do not listen
    #[arg(long, conflicts_with = "admin")]
    pub stdio: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    let config = config::relay(&args.config)?;
    if args.stdio {
        let next_hop = config.forward.ok_or_else(|| {
            Failure::usage("a relay that the receiver dials must listen, so it cannot use --stdio")
        })?;
        let serving =
            async { relay::serve_stdio(&config.listen, next_hop).await.map_err(Failure::failed) };
        return services::block_on(serving).map(|()| Exit::Complete);
    }
    let (path, doing) = (config.path + 1, format!("relaying to {} from", config.next_hop()));
    services::block_on(async {
        let stop = services::stop_signal()?;
        let relay = Relay::bind(config)
            .map_err(|error| Failure::failed(format_args!("path {path}: {error}")))?;
        let admin = args.admin.serve(&relay.monitor, Router::new()).await?;
        let reloading = services::on_hangup(|| {
            relay.reload(config::relay(&args.config)?).map_err(Failure::usage)
        })?;
        services::ready(output, &doing, &[relay.address()], admin.as_ref());
        tokio::select! {
            () = relay.run(&stop, relay::forward) => Ok(Exit::Complete),
            never = reloading => never,
        }
    })
}
