//! `vpec store serve`.

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};

use super::{Limit, config, warn_about};
use crate::cli::{Exit, Failure, Outcome, Output, services, values};
use crate::code::PathSet;
use crate::config::ConfigFile;
use crate::store::Client;
use crate::store::restic::{Options, Server};
use crate::text::{decode, escape_path, read_at_most};

const MAX_PASSWORD_FILE: u64 = 64 << 10;
const PASSWORD_VARIABLE: &str = "VPEC_RESTIC_PASSWORD";
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// How often a warning about the same nodes is repeated.
const REMINDER: Duration = Duration::from_secs(600);
const PRUNE_INTERVAL: Duration = Duration::from_secs(24 * 3600);
/// The first prune is early, for the sake of a service that never runs for a day.
const FIRST_PRUNE: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Speak restic's REST protocol here. A bare port means loopback, and any other address needs a password
    #[arg(long, value_name = "ADDR", value_parser = values::local_address)]
    restic: String,
    /// Demand the password that is this file's first line [default: $VPEC_RESTIC_PASSWORD]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Let restic add backups, and remove nothing but its locks
    #[arg(long)]
    append_only: bool,
    #[command(flatten)]
    admin: services::AdminArgs,
    #[command(flatten)]
    limit: Limit,
}

impl Args {
    fn password(&self) -> Result<Option<String>, Failure> {
        let Some(file) = &self.password_file else {
            return Ok(std::env::var(PASSWORD_VARIABLE).ok().filter(|it| !it.is_empty()));
        };
        let unusable = |why: &dyn std::fmt::Display| {
            Failure::usage(format_args!("cannot read a password from {}: {why}", escape_path(file)))
        };
        let read = File::open(file).and_then(|opened| read_at_most(opened, MAX_PASSWORD_FILE));
        let text = decode(&read.map_err(|error| unusable(&error))?);
        let text = text.ok_or_else(|| unusable(&"it is not text; save it as UTF-8"))?;
        let line = text.lines().next().filter(|it| !it.is_empty());
        Ok(Some(line.ok_or_else(|| unusable(&"its first line is empty"))?.to_owned()))
    }
}

pub(super) fn run(file: &ConfigFile, args: &Args, output: &Output) -> Outcome {
    let (client, password) = (config::client(file, args.limit.timeout)?, args.password()?);
    services::block_on(async move {
        let (stop, address) = (services::stop_signal()?, &args.restic);
        let failed = |error| Failure::failed(format_args!("cannot listen on {address}: {error}"));
        let listener =
            TcpListener::bind(address.replace("*:", "0.0.0.0:")).await.map_err(failed)?;
        let bound = listener.local_addr().map_err(failed)?;
        if password.is_none() && !bound.ip().to_canonical().is_loopback() {
            return Err(Failure::usage(format_args!(
                "{address} is not loopback, so it needs --password-file or {PASSWORD_VARIABLE}"
            )));
        }
        let server =
            Server::new(client.clone(), Options { password, is_append_only: args.append_only });
        let admin = args.admin.serve(&server.monitor, axum::Router::new()).await?;
        services::ready(output, "serving restic at", &[bound.to_string()], admin.as_ref());
        output.say("ready");
        // Nothing needs finishing: what was acknowledged is already stored.
        tokio::select! {
            () = server.clone().serve(listener) => {}
            () = report(&server, &client) => {}
            () = prune(&client) => {}
            () = stop.cancelled() => {}
        }
        client.remember().await;
        warn_about(server.take_blame(), client.noun(), |node| client.reason(node));
        Ok(Exit::Complete)
    })
}

async fn report(server: &Server, client: &Client) {
    let (mut told, mut told_at) = (PathSet::default(), Instant::now());
    loop {
        sleep(REPORT_INTERVAL).await;
        client.remember().await;
        if told_at.elapsed() > REMINDER {
            (told, told_at) = (PathSet::default(), Instant::now());
        }
        let blame = server.take_blame();
        if !blame.nodes().is_subset(told) {
            told |= blame.nodes();
            warn_about(blame, client.noun(), |node| client.reason(node));
        }
    }
}

async fn prune(client: &Client) {
    sleep(FIRST_PRUNE).await;
    loop {
        if let Err(error) = client.prune(None, false).await {
            tracing::warn!("cannot prune: {error}");
        }
        sleep(PRUNE_INTERVAL).await;
    }
}
