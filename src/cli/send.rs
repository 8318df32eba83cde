//! `vpec send`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio_util::sync::CancellationToken;

use super::services::{self, AdminArgs};
use super::{Exit, Failure, Outcome, Output, progress, summary, values};
use crate::code::Ratio;
use crate::config;
use crate::files::filter::Rule;
use crate::files::source::{FileOptions, Pipe, Progress, Roots, misplaced_patterns};
use crate::files::{Filter, OnChange};
use crate::runtime::Client;
use crate::service::Monitor;
use crate::service::admin::Admin;
use crate::sys::notice_interrupts;
use crate::text::escape_path;
use crate::transfer::send::{Removal, Sender, StreamListener, WatchOptions, Watcher, total_size};
use crate::transfer::socket::SocketAddress;
use crate::transfer::{Description, Report, Source};
use crate::wire::handshake::Mode;
use crate::wire::plan::Cut;
use crate::wire::records::Omitted;
use crate::wire::sync::{Comparison, SyncOptions};

/// The name that a stream arrives under, unless `--name` gives another.
const STREAM_NAME: &str = "stdin";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true).multiple(true))]
pub(super) struct Args {
    /// The sender's configuration
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Files, folders and pipes, or - for standard input
    #[arg(value_name = "PATH", group = "source")]
    paths: Vec<PathBuf>,
    /// Send the output of this shell command as a stream, which counts only if its whole pipeline succeeds
    #[arg(long, value_name = "CMD", group = "source")]
    from_command: Option<OsString>,
    /// Stay up, and deliver whatever appears or changes in this folder
    #[arg(long, value_name = "DIR", group = "source")]
    #[arg(conflicts_with_all = ["paths", "from_command", "listen"])]
    watch: Option<PathBuf>,
    /// Stay up, and carry each connection to this TCP address or Unix socket as a stream
    #[arg(long, value_name = "ADDR", group = "source", value_parser = values::socket_address)]
    #[arg(conflicts_with_all = ["paths", "from_command"])]
    listen: Option<SocketAddress>,
    /// Leave out what matches this pattern, written as in .gitignore. It may be repeated
    #[arg(long, value_name = "PATTERN", conflicts_with_all = ["from_command", "listen"])]
    exclude: Vec<String>,
    /// What a receiver that writes to a folder calls a stream [default: stdin]
    #[arg(long, conflicts_with_all = ["watch", "listen"])]
    name: Option<OsString>,
    /// Write in this folder, within the one that the receiver gives this sender
    #[arg(long, value_name = "FOLDER")]
    to: Option<PathBuf>,
    /// List what would be done, and change nothing
    #[arg(long, conflicts_with_all = ["from_command", "listen", "watch"])]
    dry_run: bool,
    /// Delete what the folders that are sent do not have. The receiver needs --allow-delete
    #[arg(long, conflicts_with_all = ["from_command", "listen", "watch", "remove_source_files"])]
    delete: bool,
    /// Let --delete empty the copy of a folder that is empty, as a mount point is without its disk
    #[arg(long)]
    allow_empty_source: bool,
    /// Skip files of the same size and time, unread, unless they have changed since their copy was made
    #[arg(long, conflicts_with_all = ["from_command", "listen", "remove_source_files"])]
    quick_check: bool,
    /// Compress what shrinks, with zstd
    #[arg(long, conflicts_with = "no_repair")]
    compress: bool,
    /// Keep owners and groups, by name where the receiver knows it. The receiver needs --allow-owners
    #[arg(long, conflicts_with_all = ["from_command", "listen"])]
    owners: bool,
    /// Keep extended attributes. The receiver needs --allow-xattrs
    #[arg(long, conflicts_with_all = ["from_command", "listen"])]
    xattrs: bool,
    /// Remove each file once the receiver has it on disk, if no program has it open for writing
    #[arg(long, conflicts_with_all = ["from_command", "listen"])]
    remove_source_files: bool,
    /// Send a file that changes as it was read, and pass over one that vanishes. Each is named
    #[arg(long, conflicts_with_all = ["from_command", "listen"])]
    allow_changes: bool,
    /// Do not set permissions: a file that exists keeps its own, and a new one follows the umask
    #[arg(long)]
    no_perms: bool,
    /// Do not set modification times
    #[arg(long)]
    no_times: bool,
    /// With --watch, give the folder's group the use of what is created in it, whatever the umask
    #[arg(long, conflicts_with_all = ["paths", "from_command", "listen"])]
    share_with_group: bool,
    /// With --watch, how long a closed file must stay the same before it is sent
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = values::duration)]
    #[arg(conflicts_with_all = ["paths", "from_command", "listen"])]
    settle: Duration,
    /// Add the paths' rates together: each piece goes once, on one path. The receiver needs --allow-bond.
    /// Paths that tolerate no liar are always bonded
    #[arg(long, conflicts_with_all = ["pure", "no_repair", "max_erasure"])]
    bond: bool,
    /// Use the polytope code alone: contents get no fingerprint, and relays can read them
    #[arg(long)]
    pure: bool,
    /// Deliver an incomplete block with its erasures, and do not send it again
    #[arg(long)]
    no_repair: bool,
    /// Use the cheapest code whose worst case erases at most this share: 0.25, 25% or 1/4
    #[arg(long, value_name = "D", value_parser = values::share)]
    max_erasure: Option<Ratio>,
    /// The most bytes a second, of contents and of lists, such as 5MB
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

impl Args {
    fn file_options(&self) -> FileOptions {
        let sync = SyncOptions {
            omitted: Omitted { perms: self.no_perms, times: self.no_times, ..Omitted::default() },
            comparison: match (self.quick_check, self.dry_run && !self.remove_source_files) {
                (true, _) => Comparison::SizeAndTime,
                (false, true) => Comparison::Hash,
                (false, false) => Comparison::Parts,
            },
            dry_run: self.dry_run,
            tells: self.dry_run,
            delete: self.delete,
            keep_both: self.remove_source_files,
            compress: self.compress,
            owners: self.owners,
            groups: self.owners,
            xattrs: self.xattrs,
            ..SyncOptions::default()
        };
        let remove = self.remove_source_files && !self.dry_run;
        let Self { allow_changes, allow_empty_source, .. } = *self;
        FileOptions { sync, allow_changes, allow_empty_source, remove, ..FileOptions::default() }
    }
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    let config = config::sender(&args.config)?;
    let params = config.params;
    let code = Cut::chosen_code(params, args.max_erasure);
    if code.max_erasure() == Ratio::ONE && !args.bond {
        summary::warn_without_floor(params);
    }
    let mode = if args.pure { Mode::Pure } else { Mode::Default };
    let rules = args.exclude.iter().cloned().map(Rule::Ignore).collect();
    let excludes = Filter::new(rules)
        .map_err(|error| Failure::usage(format_args!("bad --exclude: {error}")))?;
    let excludes = Arc::new(excludes);
    let to = args.to.clone().unwrap_or_default();
    if to.is_absolute() || to.components().any(|part| part == Component::ParentDir) {
        return Err(Failure::usage(
            "--to is a folder within the receiver's, so it has no leading / and no ..",
        ));
    }
    let description = Description {
        is_direct: false,
        files: args.file_options(),
        filter: excludes.clone(),
        storing: Default::default(),
        to: to.into_os_string().into_vec(),
        mode,
        repair: !args.no_repair,
        bond: args.bond,
        rate_limit: args.rate_limit,
        timeout: args.timeout,
        patience: args.patience,
    };
    warn_of_misplaced_excludes(args);
    let is_service = args.watch.is_some() || args.listen.is_some();
    let source = (!is_service).then(|| source(args, excludes.clone())).transpose()?;
    if source.as_ref().is_some_and(|source| !source.can_resume()) {
        notice_interrupts().map_err(Failure::failed)?;
    }

    services::block_on_paths(params, async {
        let teller = *output;
        let on_change: Option<OnChange> =
            Some(Arc::new(move |change| summary::tell_change(&change, &teller)));
        let sender = Sender::new(Client::new("sender", config), code, description, on_change);
        let stop = services::stop_signal()?;
        let admin = args.admin.serve(&sender.client.monitor, Router::new()).await?;
        let _watching = (is_service || admin.is_some() || progress::is_shown())
            .then(|| sender.client.watch_paths());
        if let Some(source) = source {
            let advice = advice_after_interrupt(source.can_resume());
            let (report, removal) = send_once(&sender, source, None, &stop).await;
            let exit = summary::tell(&report, params, false, output);
            if summary::was_interrupted(&report) {
                tracing::info!("{advice}");
            }
            removal.map_or(Ok(()), |it| it.carry_out(&report))?;
            return Ok(exit);
        }
        let reloading = services::on_hangup(|| {
            sender.client.reload(config::sender(&args.config)?).map_err(Failure::usage)
        })?;
        let tell = |report: Report| _ = summary::tell(&report, params, true, output);
        let serving = serve(args, &sender, &stop, output, admin.as_ref(), tell);
        tokio::select! {
            outcome = serving => outcome,
            never = reloading => never,
        }
    })
}

fn warn_of_misplaced_excludes(args: &Args) {
    let named = args.paths.iter().chain(&args.watch);
    let folders: Vec<_> = named.filter(|path| path.is_dir()).cloned().collect();
    for (pattern, meant) in misplaced_patterns(&args.exclude, &folders) {
        tracing::warn!(
            "--exclude {pattern} matches nothing, since a pattern starts within the folder that \
             is sent; did you mean --exclude {meant}?"
        );
    }
}

fn source(args: &Args, excludes: Arc<Filter>) -> Result<Source, Failure> {
    let dashes = args.paths.iter().filter(|path| path.as_os_str() == "-").count();
    let input = match (&args.from_command, dashes, args.paths.len()) {
        (None, 0, _) => return tree(args, excludes),
        (None, 1, 1) if args.remove_source_files => {
            return Err(Failure::usage("--remove-source-files is for files, and - is a stream"));
        }
        (None, 1, 1) if args.dry_run || args.delete => {
            return Err(Failure::usage("--dry-run and --delete are for files, and - is a stream"));
        }
        (None, 1, 1) => Pipe::stdin().map_err(Failure::failed)?,
        (None, ..) => {
            return Err(Failure::usage(
                "- cannot be sent with other paths; for a file named -, write ./-",
            ));
        }
        (Some(script), 0, 0) | (Some(script), 1, 1) => Pipe::from_command(script)
            .map_err(|error| Failure::failed(format_args!("cannot run the command: {error}")))?,
        (Some(_), ..) => {
            return Err(Failure::usage(
                "--from-command cannot be sent with paths; put the whole command in quotes",
            ));
        }
    };
    let name = args.name.clone().unwrap_or(STREAM_NAME.into()).into_vec();
    Ok(Source::Stream { input: Arc::new(input), name })
}

fn tree(args: &Args, excludes: Arc<Filter>) -> Result<Source, Failure> {
    let mut roots = Roots::named(&args.paths).map_err(Failure::usage)?;
    if let Some(name) = args.name.clone() {
        roots = roots.with_stream_name(name).ok_or_else(|| {
            Failure::usage("--name is for standard input, one pipe, or --from-command")
        })?;
    }
    Ok(Source::Tree { roots, selection: excludes })
}

pub(super) fn advice_after_interrupt(can_resume: bool) -> &'static str {
    match can_resume {
        true => "to resume, run the same command again; what has arrived is not sent twice",
        false => "a stream does not resume; run the same command again to send it from its start",
    }
}

/// Runs one transfer, and shows its progress.
pub(super) async fn send_once(
    sender: &Sender,
    source: Source,
    meter: Option<progress::Meter<'_>>,
    stop: &CancellationToken,
) -> (Report, Option<Removal>) {
    let send = |progress| sender.send_for_removal(source.clone(), progress, stop);
    follow_source(&source, &sender.client.monitor, meter, send).await
}

/// Runs `work`, and shows how far it has come with `source`.
pub(super) async fn follow_source<F: Future>(
    source: &Source,
    monitor: &Monitor,
    meter: Option<progress::Meter<'_>>,
    work: impl FnOnce(Arc<Progress>) -> F,
) -> F::Output {
    let sent = Arc::<Progress>::default();
    let total = (progress::is_shown() || meter.is_some()).then(|| total_size(source));
    let position = || progress::Position {
        bytes: sent.confirmed_bytes(),
        total: total.as_ref().and_then(|total| total.get().copied()),
        file: sent.file(),
    };
    progress::follow(monitor, meter, position, work(sent.clone())).await
}

async fn serve(
    args: &Args,
    sender: &Arc<Sender>,
    stop: &CancellationToken,
    output: &Output,
    admin: Option<&Admin>,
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
            excludes: sender.description.filter.clone(),
            settle: args.settle,
        };
        let shown = escape_path(folder);
        let mut watcher = Watcher::new(options)
            .map_err(|error| Failure::usage(format_args!("cannot watch {shown}: {error}")))?;
        if args.share_with_group
            && let Err(error) = crate::files::access::share_new_entries(folder)
        {
            tracing::warn!(
                "cannot give {shown} a default access list, so writers need a umask of 007 or \
                 less: {error}"
            );
        }
        sender.client.monitor.set_backlog(Default::default());
        services::ready(output, "watching", &[shown], admin);
        watcher.run(sender, stop, tell).await;
    }
    Ok(Exit::Complete)
}
