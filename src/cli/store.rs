//! `vpec store`: its arguments, and the command that each leads to.

mod folders;
mod init;
mod init_backends;
mod node;
mod objects;
mod recover;
mod serve;
mod upkeep;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use serde_json::{Value, json};

use super::output::path_numbers;
use super::services::{self, AdminArgs};
use super::{Exit, Failure, Outcome, Output, values};
use crate::config::ConfigFile;
use crate::files::outputs::is_stdout;
use crate::store::config;
use crate::store::{Blame, Client, DiskError, Name, Source, StoreError, Wanted};
use crate::sys::notice_interrupts;
use crate::text::escape_path;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    command: Command,
    /// The client's configuration file, or the node's for `node` and `repair`
    #[arg(short, long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make the keys and configuration files of a new store
    Init(init::Args),
    /// Make a store's configuration again, from its secret and what its back ends or nodes hold
    Recover(recover::Args),
    /// Run one storage node
    Node(AdminArgs),
    /// Store a file, replacing any object of that name, or what has changed in a folder as NAME/PATH
    Put {
        /// The file or folder to store, or - for standard input
        file: PathBuf,
        #[arg(value_parser = name())]
        name: Name,
        /// With -, store the output of this shell command, which counts only if its whole pipeline succeeds
        #[arg(long, value_name = "CMD")]
        from_command: Option<OsString>,
        #[command(flatten)]
        limit: Limit,
    },
    /// Read an object into a file, or every object NAME/PATH into a folder
    Get {
        #[arg(value_parser = name())]
        name: Name,
        /// The file or folder to write, or - for standard output
        file: PathBuf,
        /// Read this version, as `ls --versions` shows it
        #[arg(long, value_name = "NUMBER")]
        version: Option<u64>,
        /// Start this many bytes into the object
        #[arg(long, value_name = "SIZE", value_parser = offset)]
        offset: Option<u64>,
        /// Read at most this many bytes
        #[arg(long, value_name = "SIZE", value_parser = values::size)]
        length: Option<u64>,
        #[command(flatten)]
        limit: Limit,
    },
    /// List the objects
    Ls {
        /// List only the names that start with this
        prefix: Option<OsString>,
        /// List the earlier versions too, and each version's number
        #[arg(long)]
        versions: bool,
        #[command(flatten)]
        limit: Limit,
    },
    /// Remove an object
    Rm {
        #[arg(value_parser = name())]
        name: Name,
        #[command(flatten)]
        limit: Limit,
    },
    /// Let restic back up to the store
    Serve(serve::Args),
    /// Delete the records of removed names and, from back ends, the earlier versions whose time is up
    Prune(upkeep::PruneArgs),
    /// Check every share on every back end or node
    Scrub(upkeep::ScrubArgs),
    /// Rebuild the shares that a new or stale back end or node lacks
    Repair(upkeep::RepairArgs),
}

#[derive(clap::Args, Clone, Copy)]
struct Limit {
    /// How long to wait for a back end or node that is needed [default: 30s]
    #[arg(long, value_parser = values::timeout)]
    timeout: Option<Duration>,
}

fn name() -> impl TypedValueParser<Value = Name> {
    OsStringValueParser::new().try_map(|text| Name::new(text.into_vec()))
}

fn offset(text: &str) -> Result<u64, values::BadValue> {
    if text.trim() == "0" { Ok(0) } else { values::size(text) }
}

impl Args {
    /// Whether standard output carries the data.
    pub fn uses_stdout(&self) -> bool {
        matches!(&self.command, Command::Get { file, .. } if is_stdout(file))
    }
}

pub(super) fn run(args: Args, output: &Output) -> Outcome {
    let path = args.config.as_deref().ok_or_else(|| {
        Failure::usage("give a configuration file with -c FILE; `vpec store init` makes them")
    });
    match args.command {
        Command::Init(args) => init::run(&args, output),
        Command::Node(admin) => node::run(path?, &admin, output),
        Command::Repair(args) => upkeep::repair(&ConfigFile::read(path?)?, &args, output),
        Command::Recover(args) => recover::run(&args, output),
        Command::Serve(args) => serve::run(&ConfigFile::read(path?)?, &args, output),
        Command::Put { file, name, from_command: None, limit } if file != *"-" && file.is_dir() => {
            with_client(path?, limit, async |client| {
                folders::put(client, &file, &name, output).await
            })
        }
        Command::Put { file, name, from_command, limit } => {
            let client = config::client(&ConfigFile::read(path?)?, limit.timeout)?;
            let (source, shown) = match from_command {
                None => (Source::open(&file), escape_path(&file)),
                Some(script) if file == *"-" => {
                    (Source::from_command(&script), "the source".to_owned())
                }
                Some(_) => return Err(Failure::usage("with --from-command, write - for the file")),
            };
            let source = source
                .map_err(|error| Failure::usage(format_args!("cannot read {shown}: {error}")))?;
            notice_interrupts().map_err(Failure::failed)?;
            run_with(client, async |client| {
                objects::put(client, source, &shown, &name, output).await
            })
        }
        Command::Get { name, file, version, offset, length, limit } => {
            let start = offset.unwrap_or(0);
            let wanted =
                Wanted { version, bytes: start..start.saturating_add(length.unwrap_or(u64::MAX)) };
            with_client(path?, limit, async |client| {
                objects::get(client, &name, &wanted, &file, output).await
            })
        }
        Command::Ls { prefix, versions, limit } => with_client(path?, limit, async |client| {
            objects::list(client, &prefix.unwrap_or_default().into_vec(), versions, output).await
        }),
        Command::Prune(args) => with_client(path?, args.limit, async |client| {
            upkeep::prune(client, &args, output).await
        }),
        Command::Rm { name, limit } => {
            with_client(path?, limit, async |client| objects::remove(client, &name, output).await)
        }
        Command::Scrub(args) => with_client(path?, args.limit, async |client| {
            upkeep::scrub(client, &args, output).await
        }),
    }
}

fn with_client(
    path: &Path,
    limit: Limit,
    command: impl AsyncFnOnce(&Client) -> Outcome,
) -> Outcome {
    run_with(config::client(&ConfigFile::read(path)?, limit.timeout)?, command)
}

fn run_with(client: Client, command: impl AsyncFnOnce(&Client) -> Outcome) -> Outcome {
    // The client is dropped inside the runtime, so that its connections are closed politely.
    until_signal(async move {
        let outcome = command(&client).await;
        client.remember().await;
        outcome
    })
}

/// Runs `work` until a signal drops it. Every store operation can safely be dropped at any moment.
fn until_signal(work: impl Future<Output = Outcome>) -> Outcome {
    services::block_on(async {
        let finished = services::stop_signal()?.run_until_cancelled(work).await;
        finished.unwrap_or_else(|| Err(Failure::failed("interrupted")))
    })
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        match error {
            // These count as bad usage, so that a service manager does not restart the node for
            // ever on the wrong folder.
            StoreError::Disk(DiskError::Foreign(_) | DiskError::Version { .. }) => {
                Self::usage(error)
            }
            _ => Self::failed(error),
        }
    }
}

/// Prints an event with the lists of nodes in `blame`.
fn event(output: &Output, name: &str, mut fields: Value, blame: Blame) {
    let Blame { liars, suspects, stale, down } = blame;
    for (key, nodes) in [("liars", liars), ("suspects", suspects), ("stale", stale), ("late", down)]
    {
        fields[key] = json!(path_numbers(nodes));
    }
    output.event(name, fields);
}

/// Ends a command that has succeeded.
fn conclude(client: &Client, fields: Value, blame: Blame, output: &Output) -> Outcome {
    warn_about(blame, client.noun(), |node| client.reason(node));
    event(output, "done", fields, blame);
    Ok(Exit::Complete)
}

/// Tells the user about each node that needs attention. `reason` is why one failed, if known.
fn warn_about(blame: Blame, noun: &str, reason: impl Fn(usize) -> Option<String>) {
    for node in blame.nodes().iter() {
        let (number, mend) = (node + 1, "run `vpec store scrub --mend`");
        let cause = reason(node).map_or(String::new(), |reason| format!(" ({reason})"));
        if blame.liars.contains(node) {
            tracing::warn!("{noun} {number} sent false data; {mend}");
        } else if blame.suspects.contains(node) {
            tracing::warn!("{noun} {number} may have sent false data; {mend}");
        } else if blame.down.contains(node) {
            tracing::warn!("{noun} {number} is down{cause}");
        } else if cause.contains("run `vpec") {
            tracing::warn!("{noun} {number} is behind{cause}");
        } else {
            let flag = noun.replace(' ', "");
            tracing::warn!(
                "{noun} {number} is behind{cause}; run `vpec store repair --{flag} {number}`"
            );
        }
    }
}
