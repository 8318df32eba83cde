//! `vpec relay`.

use std::path::PathBuf;

use axum::Router;

use super::services::{self, AdminArgs};
use super::{Exit, Failure, Outcome, Output, config};
use crate::transfer::relay::{self, Relay};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The relay's configuration
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    let config = config::relay(&args.config)?;
    let (path, doing) = (config.path + 1, format!("relaying to {} from", config.forward.address));
    services::block_on(async {
        let stop = services::stop_signal()?;
        let relay = Relay::bind(config)
            .map_err(|error| Failure::failed(format_args!("path {path}: {error}")))?;
        let admin = args.admin.serve(&relay.monitor, Router::new()).await?;
        let reloading = services::on_hangup(|| {
            relay.reload(config::relay(&args.config)?).map_err(Failure::usage)
        })?;
        services::ready(output, &doing, &[relay.local_addr().to_string()], admin.as_ref());
        tokio::select! {
            () = relay.run(&stop, relay::forward) => Ok(Exit::Complete),
            never = reloading => never,
        }
    })
}
