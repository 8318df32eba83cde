//! `vpec send`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use axum::Router;
use tokio_util::sync::CancellationToken;

use super::services::{self, AdminArgs};
use super::{Exit, Failure, Outcome, Output, config, progress, summary, values};
use crate::code::{Code, Ratio};
use crate::files::source::{Excludes, Roots, Walker};
use crate::service::admin::Admin;
use crate::text::escape_path;
use crate::transfer::Report;
use crate::transfer::send::{SendOptions, Sender, Source, StreamListener, WatchOptions, Watcher};
use crate::transfer::socket::SocketAddress;
use crate::wire::handshake::Mode;
use crate::wire::records::Entry;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub(super) struct Args {
    /// The sender's configuration
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Files and folders, or - for standard input
    #[arg(value_name = "PATH", group = "source")]
    paths: Vec<PathBuf>,
    /// Stay up, and deliver whatever appears or changes in this folder
    #[arg(long, value_name = "DIR", group = "source")]
    watch: Option<PathBuf>,
    /// Stay up, and carry each connection to this TCP address or Unix socket as a stream
    #[arg(long, value_name = "ADDR", group = "source", value_parser = values::socket_address)]
    listen: Option<SocketAddress>,
    /// Leave out what matches this pattern, written as in .gitignore. It may be repeated
    #[arg(long, value_name = "PATTERN", conflicts_with = "listen")]
    exclude: Vec<String>,
    /// What a receiver that writes to a folder calls standard input [default: stdin]
    #[arg(long, conflicts_with_all = ["watch", "listen"])]
    name: Option<OsString>,
    /// With --watch, remove each file once the receiver has it on disk
    #[arg(long, conflicts_with_all = ["paths", "listen"])]
    remove_source_files: bool,
    /// With --watch, how long a closed file must stay the same before it is sent
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = values::duration)]
    #[arg(conflicts_with_all = ["paths", "listen"])]
    settle: Duration,
    /// Use the polytope code alone: contents get no fingerprint, and relays can read them
    #[arg(long)]
    pure: bool,
    /// Deliver an incomplete block with its erasures, and do not send it again
    #[arg(long)]
    no_repair: bool,
    /// Use the cheapest code whose worst case erases at most this share: 0.25, 25% or 1/4
    #[arg(long, value_name = "D", value_parser = values::share)]
    max_erasure: Option<Ratio>,
    /// The most source bytes a second, such as 5MB
    #[arg(long, value_name = "RATE", value_parser = values::size)]
    rate_limit: Option<u64>,
    /// How long a transfer may go without progress
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::timeout)]
    timeout: Duration,
    /// How long the receiver waits for a late path [default: it follows each path's round trip]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    patience: Option<Duration>,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    let config = config::sender(&args.config)?;
    let params = config.params;
    let code = Code::cheapest(params, args.max_erasure.unwrap_or(Ratio::ONE));
    if code.max_erasure() == Ratio::ONE {
        summary::warn_without_floor(params);
    }
    let mode = if args.pure { Mode::Pure } else { Mode::Default };
    let options = SendOptions {
        mode,
        repair: !args.no_repair,
        rate_limit: args.rate_limit,
        timeout: args.timeout,
        patience: args.patience,
        ..SendOptions::new(code)
    };
    let excludes = Excludes::new(&args.exclude)
        .map_err(|error| Failure::usage(format_args!("bad --exclude: {error}")))?;
    let excludes = Arc::new(excludes);
    let source = (!args.paths.is_empty()).then(|| source(args, excludes.clone())).transpose()?;

    services::block_on_paths(params, async {
        let (sender, stop) = (Sender::new(config, options), services::stop_signal()?);
        let admin = args.admin.serve(&sender.monitor, Router::new()).await?;
        let _watching = (source.is_none() || admin.is_some()).then(|| sender.watch_paths());
        if let Some(source) = source {
            let report = send_once(&sender, source, &stop).await;
            return Ok(summary::tell(&report, params, false, output));
        }
        let reloading = services::on_hangup(|| {
            sender.reload(config::sender(&args.config)?).map_err(Failure::usage)
        })?;
        let tell = |report: Report| _ = summary::tell(&report, params, true, output);
        let serving = serve(args, &sender, excludes, &stop, (output, admin.as_ref()), tell);
        tokio::select! {
            outcome = serving => outcome,
            never = reloading => never,
        }
    })
}

fn source(args: &Args, excludes: Arc<Excludes>) -> Result<Source, Failure> {
    match (args.paths.iter().any(|path| path.as_os_str() == "-"), &args.name) {
        (true, _) if args.paths.len() > 1 => {
            Err(Failure::usage("- cannot be sent with other paths; for a file named -, write ./-"))
        }
        (true, name) => {
            let input = io::stdin().as_fd().try_clone_to_owned().map_err(Failure::failed)?;
            Ok(Source::Stream {
                input: input.into(),
                name: name.clone().map_or(b"stdin".to_vec(), OsString::into_vec),
            })
        }
        (false, Some(_)) => Err(Failure::usage("--name is for standard input, so it goes with -")),
        (false, None) => Ok(Source::Tree {
            roots: Roots::named(&args.paths).map_err(Failure::usage)?,
            selection: excludes,
        }),
    }
}

async fn send_once(sender: &Sender, source: Source, stop: &CancellationToken) -> Report {
    let (sent, total) = (Arc::<AtomicU64>::default(), Arc::<std::sync::OnceLock<u64>>::default());
    // Sending does not wait for the total, which takes a walk of its own.
    if let Source::Tree { roots, selection } = source.clone()
        && io::stderr().is_terminal()
    {
        let total = total.clone();
        let size = |(entry, _)| if let Entry::File { size, .. } = entry { size } else { 0 };
        std::thread::spawn(move || {
            Walker::new(roots, selection).map(|walker| total.set(walker.map(size).sum()))
        });
    }
    progress::follow(sent.clone(), || total.get().copied(), sender.send(source, sent, stop)).await
}

async fn serve(
    args: &Args,
    sender: &Arc<Sender>,
    excludes: Arc<Excludes>,
    stop: &CancellationToken,
    (output, admin): (&Output, Option<&Admin>),
    tell: impl FnMut(Report),
) -> Outcome {
    if let Some(address) = &args.listen {
        let listener = StreamListener::bind(address).await.map_err(|error| {
            Failure::failed(format_args!("cannot listen on {address}: {error}"))
        })?;
        services::ready(
            output,
            "carrying connections from",
            &[listener.address.to_string()],
            admin,
        );
        listener.run(sender, stop, tell).await;
    } else if let Some(folder) = &args.watch {
        let options = WatchOptions {
            folder: folder.clone(),
            excludes,
            settle: args.settle,
            remove: args.remove_source_files,
        };
        let shown = escape_path(folder);
        let mut watcher = Watcher::new(options)
            .map_err(|error| Failure::usage(format_args!("cannot watch {shown}: {error}")))?;
        services::ready(output, "watching", &[shown], admin);
        watcher.run(sender, stop, tell).await;
    }
    Ok(Exit::Complete)
}
