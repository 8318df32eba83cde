//! `vpec receive`.

use std::path::PathBuf;
use std::time::Duration;

use axum::Router;

use super::services::{self, AdminArgs};
use super::{Exit, Failure, Outcome, Output, progress, summary, values};
use crate::config::{self, Inlet, LocalPermit, Permit, ReceiverConfig};
use crate::files::sink::{self, Allowed, Authority};
use crate::receiver::{Destination, ReceiveOptions, Receiver};
use crate::transfer::socket::SocketAddress;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("destination"))]
pub(super) struct Args {
    /// The receiver's configuration
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Write what arrives under this folder
    #[arg(long, value_name = "DIR", group = "destination")]
    out: Option<PathBuf>,
    /// Write one stream or file to standard output, and exit
    #[arg(long, group = "destination")]
    pub stdout: bool,
    /// Write each stream to a new connection to this TCP address or Unix socket
    #[arg(long, value_name = "ADDR", group = "destination", value_parser = values::socket_address)]
    connect: Option<SocketAddress>,
    /// Let `vpec tunnel` reach this address, by TCP or with udp: by UDP. Either part may be *. It may
    /// be repeated
    #[arg(long, value_name = "[udp:]HOST:PORT")]
    permit: Vec<Permit>,
    /// Let `vpec tunnel -R` listen here. BIND is loopback unless given, and either part may be *. It may be
    /// repeated
    #[arg(long, value_name = "[BIND:]PORT")]
    permit_listen: Vec<LocalPermit>,
    /// Exit after one transfer, with its result
    #[arg(long, requires = "destination")]
    once: bool,
    /// Write a ddrescue map of the file or stream here. Transfers are then taken one at a time
    #[arg(long, value_name = "FILE", requires = "destination")]
    map: Option<PathBuf>,
    /// Let the group read and remove whatever arrives, whatever its mode was at the sender
    #[arg(long, requires = "out", conflicts_with_all = ["stdout", "connect"])]
    share_with_group: bool,
    /// Let senders use --bond, which goes on with fewer than T + 1 paths if it must
    #[arg(long)]
    allow_bond: bool,
    /// Let senders use --delete
    #[arg(long, requires = "out")]
    allow_delete: bool,
    /// Let senders use --owners, and so give files to any user and group
    #[arg(long, requires = "out")]
    allow_owners: bool,
    /// Let senders use --xattrs, for attributes that start with `user.`
    #[arg(long, requires = "out")]
    allow_xattrs: bool,
    /// How long a transfer may go without progress
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::timeout)]
    timeout: Duration,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    let read_config = || {
        let config = config::receiver(&args.config)?;
        Ok::<_, Failure>(ReceiverConfig {
            allow_bond: config.allow_bond || args.allow_bond,
            ..config
        })
    };
    let config = read_config()?;
    let (params, once, destination) = (config.params, args.once || args.stdout, destination(args)?);
    let has_permits = !args.permit.is_empty()
        || !args.permit_listen.is_empty()
        || config.senders.iter().any(|it| it.permit.is_some() || it.permit_listen.is_some());
    let doing = match config.paths.iter().filter_map(Inlet::relay).count() {
        0 => "listening on",
        dialled if dialled == params.paths() => "dialling the relays at",
        _ => "listening on, or dialling,",
    };
    if matches!(destination, Destination::Nowhere(_)) && !has_permits {
        return Err(Failure::usage(
            "give at least one of --out, --stdout, --connect and --permit, or --permit-listen",
        ));
    }
    let options = ReceiveOptions {
        once,
        map: args.map.clone(),
        share_with_group: args.share_with_group,
        authority: Authority::Sender(Allowed {
            delete: args.allow_delete,
            owners: args.allow_owners,
            xattrs: args.allow_xattrs,
        }),
        ..ReceiveOptions::new(destination, args.timeout)
    };
    services::block_on_paths(params, async {
        let stop = services::stop_signal()?;
        let mut receiver =
            Receiver::bind(config, options, &args.permit).map_err(Failure::failed)?;
        receiver.places = args.permit_listen.as_slice().into();
        let server = &receiver.server;
        let admin = args.admin.serve(server.monitor(), Router::new()).await?;
        let reloading =
            services::on_hangup(|| server.reload(read_config()?).map_err(Failure::usage))?;
        let _gaps = services::print_gaps(server.monitor(), output);
        services::ready(output, doing, &server.addresses(), admin.as_ref());

        let mut last = None;
        let serving = receiver.run(&stop, |report| {
            last = Some(summary::tell(&report, params, !once, output));
            if summary::was_interrupted(&report) {
                tracing::info!("to resume a file, send it again while this receiver is running");
            }
        });
        let position = || {
            let (bytes, file) = receiver.intake.progress();
            progress::Position { bytes: if once { bytes } else { 0 }, total: None, file }
        };
        tokio::select! {
            () = progress::follow(server.monitor(), None, position, serving) => {}
            () = reloading => {}
        }
        if once {
            last.ok_or_else(|| Failure::failed("interrupted before any transfer"))
        } else {
            Ok(Exit::Complete)
        }
    })
}

fn destination(args: &Args) -> Result<Destination, Failure> {
    if let Some(folder) = args
        .map
        .as_ref()
        .and_then(|map| map.parent())
        .filter(|folder| !std::path::Path::new(".").join(folder).is_dir())
        && args.out.as_deref() != Some(folder)
    {
        return Err(Failure::usage(format_args!(
            "cannot write --map in {}: there is no such folder",
            crate::text::escape_path(folder)
        )));
    }
    match (&args.out, &args.connect) {
        (Some(out), _) if out.exists() && !out.is_dir() => Err(Failure::usage(format_args!(
            "--out {} is not a folder",
            crate::text::escape_path(out)
        ))),
        (Some(out), _) => {
            // Only warn: the folder may be mended before a sender comes, and if not, that sender is told too.
            if let Err(error) = sink::prepare(out) {
                tracing::warn!("{error}");
            }
            Ok(Destination::Folder(out.clone()))
        }
        (None, Some(address)) => {
            if let SocketAddress::Unix(_) = address {
                tracing::warn!(
                    "a Unix socket cannot be reset, so its server cannot tell a broken stream \
                     from a whole one"
                );
            }
            Ok(Destination::Connect(address.clone()))
        }
        (None, None) if args.stdout => {
            crate::sys::standard_output().map(|_| Destination::Stdout).map_err(Failure::failed)
        }
        (None, None) => Ok(Destination::Nowhere(
            "this receiver carries only tunnels; to take files, it needs --out".to_owned(),
        )),
    }
}
