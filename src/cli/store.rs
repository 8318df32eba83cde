//! `vpec store`: its arguments, and the command that each leads to.

pub(super) mod config;
mod init;
mod node;
mod objects;
mod upkeep;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use serde_json::{Value, json};

use super::output::path_numbers;
use super::services::{self, AdminArgs};
use super::{Failure, Outcome, Output, values};
use crate::config::ConfigFile;
use crate::files::outputs::is_stdout;
use crate::files::source::notice_interrupts;
use crate::store::client::Client;
use crate::store::{Blame, DiskError, Name, StoreError};
pub(super) use config::check;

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
    /// Run one storage node
    Node(AdminArgs),
    /// Store a file, replacing any object of that name
    Put {
        /// The file to store, or - for standard input
        file: PathBuf,
        #[arg(value_parser = name())]
        name: Name,
        /// With -, store the output of `sh -c CMD`, which counts only if CMD exits 0
        #[arg(long, value_name = "CMD")]
        from_command: Option<OsString>,
        #[command(flatten)]
        limit: Limit,
    },
    /// Read an object into a file
    Get {
        #[arg(value_parser = name())]
        name: Name,
        /// The file to write, or - for standard output
        file: PathBuf,
        #[command(flatten)]
        limit: Limit,
    },
    /// List the objects
    Ls {
        /// List only the names that start with this
        prefix: Option<OsString>,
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
    /// Check every share on every node
    Scrub(upkeep::ScrubArgs),
    /// Have a new or stale node rebuild its shares from the others
    Repair(upkeep::RepairArgs),
}

#[derive(clap::Args, Clone, Copy)]
struct Limit {
    /// How long to wait for a node that is needed [default: 30s]
    #[arg(long, value_parser = values::timeout)]
    timeout: Option<Duration>,
}

fn name() -> impl TypedValueParser<Value = Name> {
    OsStringValueParser::new().try_map(|text| Name::new(text.into_vec()))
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
        Command::Put { file, name, from_command, limit } => {
            let client = config::client(&ConfigFile::read(path?)?, limit.timeout)?;
            let source = objects::Source::open(&file, from_command.as_deref())?;
            notice_interrupts().map_err(Failure::failed)?;
            until_signal(async move { objects::put(&client, source, &name, output).await })
        }
        Command::Get { name, file, limit } => with_client(path?, limit, async |client| {
            objects::get(client, &name, &file, output).await
        }),
        Command::Ls { prefix, limit } => {
            let prefix = prefix.unwrap_or_default().into_vec();
            with_client(path?, limit, async |client| objects::list(client, &prefix, output).await)
        }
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
    let client = config::client(&ConfigFile::read(path)?, limit.timeout)?;
    // The client is dropped inside the runtime, so that its connections are closed politely.
    until_signal(async move { command(&client).await })
}

/// Every operation can be dropped at any moment, so a signal does just that.
fn until_signal(work: impl Future<Output = Outcome>) -> Outcome {
    services::block_on(async {
        let finished = services::stop_signal()?.run_until_cancelled(work).await;
        finished.unwrap_or_else(|| Err(Failure::failed("interrupted")))
    })
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        match error {
            // A service manager must not start the node again and again on the wrong folder.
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

/// Tells the user about each node that needs attention. `reason` is why one failed, if known.
fn warn_about(blame: Blame, reason: impl Fn(usize) -> Option<String>) {
    for node in (blame.liars | blame.suspects | blame.stale | blame.down).iter() {
        let (number, mend) = (node + 1, "run `vpec store scrub --mend`");
        let cause = reason(node).map_or(String::new(), |reason| format!(" ({reason})"));
        if blame.liars.contains(node) {
            tracing::warn!("node {number} sent false data; {mend}");
        } else if blame.suspects.contains(node) {
            tracing::warn!("node {number} may have sent false data; {mend}");
        } else if blame.down.contains(node) {
            tracing::warn!("node {number} is down{cause}");
        } else {
            tracing::warn!(
                "node {number} is behind{cause}; run `vpec store repair --node {number}`"
            );
        }
    }
}
