//! The command line: arguments, configuration files, progress and reports.

mod attack;
mod chaos;
mod check;
mod cp;
mod drill;
#[cfg(test)]
mod golden;
mod init;
mod invite;
mod keys;
mod logging;
mod manuals;
mod output;
mod output_file;
mod ping;
mod plan;
mod progress;
mod receive;
mod relay;
mod reload;
mod send;
mod services;
mod setup_files;
mod shares;
mod status;
mod store;
mod store_drill;
mod summary;
mod tips;
mod tunnel;
mod values;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

#[cfg(any(test, fuzzing))]
use crate::config;
use crate::copy::{DETOUR_COMMAND, Detour, SERVER_COMMAND};
use logging::Voice;
use output::{Exit, Failure, Outcome, Output};

/// Moves files and streams over N paths, and gets them right while T of them lie
#[derive(Parser)]
#[command(name = "vpec", version, after_help = AFTER_HELP, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON object a line, for scripts
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
    #[command(flatten)]
    logging: logging::Args,
}

const AFTER_HELP: &str = "\
To copy to or from a host that you can reach with ssh, use `vpec cp` as you would rsync. To set up \
services, start with `vpec init`. To see it under attack, run `vpec drill`.

Exit codes: 0 complete and verified, 1 failed, 2 bad usage or configuration, \
3 delivered with erasures.";

#[derive(Subcommand)]
enum Command {
    /// Copy files to or from a host that ssh reaches, as rsync does
    Cp(Box<cp::Args>),
    /// The far end of `vpec cp`, which ssh starts. With --only, it confines a key to one folder
    #[command(name = SERVER_COMMAND)]
    CpServer(cp::ServerArgs),
    /// ssh's connection, where `vpec cp` logs in over one of its paths
    #[command(name = DETOUR_COMMAND, hide = true)]
    CpDetour { host: String, port: u16, interface: Option<String> },
    /// Write keys and configuration for a sender, a receiver and any relays
    Init(init::Args),
    /// Add a sender to a receiver, with its own keys and folder, or revoke one
    Invite(invite::Args),
    /// Send files, folders or a stream
    Send(send::Args),
    /// Receive into a folder, standard output or a socket, and end tunnels
    Receive(receive::Args),
    /// Carry TCP connections or UDP datagrams both ways, to what the receiver permits
    Tunnel(tunnel::Args),
    /// Pass one path on to its next hop
    Relay(relay::Args),
    /// Check a configuration file and its keys
    Check(check::Args),
    /// Try each path as far as the receiver, and say why any fails
    Ping(ping::Args),
    /// Make a key, or show its public half
    #[command(subcommand)]
    Key(keys::Command),
    /// Stand in for relays, and attack some of their paths
    Chaos(chaos::Args),
    /// Add, list and remove the attacks of a running proxy
    Attack(attack::Args),
    /// Attack a set-up on this machine, or your own, and check the promises
    Drill(Box<drill::Args>),
    /// Show the paths of a running service
    Status(status::Args),
    /// Have a running service read its configuration again, and say whether it took it
    Reload(reload::Args),
    /// Show what a choice of N, T and bearable loss costs
    Plan(plan::Args),
    /// Split a file into N share files
    Encode(shares::EncodeArgs),
    /// Rebuild a file from its share files
    Decode(shares::DecodeArgs),
    /// Keep files on N nodes of which T may lie
    Store(store::Args),
    /// Print a completion script for a shell
    Completions(manuals::CompletionsArgs),
    /// Write the manual pages
    Man(manuals::ManArgs),
}

impl Command {
    /// Whether standard output carries data, so that results must go to standard error.
    fn uses_stdout(&self) -> bool {
        match self {
            Self::Cp(args) => args.uses_stdout(),
            Self::Receive(args) => args.stdout,
            Self::Tunnel(args) => args.uses_stdout(),
            Self::Relay(args) => args.stdio,
            Self::Decode(args) => args.uses_stdout(),
            Self::Store(args) => args.uses_stdout(),
            _ => false,
        }
    }
}

/// Runs the `vpec` command. It is public only so that the binary can call it.
pub fn main() -> ExitCode {
    if let Err(error) = crate::copy::stand_in_for_ssh() {
        eprintln!("error: cannot run ssh: {error}");
        return ExitCode::FAILURE;
    }
    let (arguments, is_rsync) = arguments();
    let cli = match Cli::try_parse_from(&arguments) {
        Ok(cli) => cli,
        Err(mut error) => {
            tips::revise(&mut error, Cli::command(), arguments.into_iter().skip(1));
            if error.use_stderr() {
                logging::begin_error();
            }
            return output::usage_error(
                &error,
                if is_rsync { Exit::Rsync(cp::rsync_codes::USAGE) } else { Exit::Usage },
            );
        }
    };
    let output = Output::new(cli.json, cli.command.uses_stdout());
    let voice = match cli.command {
        Command::Drill(_) => Voice::Drill,
        Command::Cp(_) if is_rsync => Voice::Rsync,
        Command::Cp(_) => Voice::Copy,
        Command::CpServer(_) => Voice::FarEnd,
        _ => Voice::Usual,
    };
    logging::start(&cli.logging, output.shares_stderr(), voice);
    let (verbosity, is_quiet) =
        (if cli.logging.quiet { 0 } else { cli.logging.verbose }, cli.logging.quiet);
    output.conclude(run(cli.command, cp::Manner { is_rsync, verbosity, is_quiet }, &output))
}

/// The arguments, and whether the program was called by a name that ends in `rsync`. It is then `vpec cp`,
/// unless it was started as a far end.
fn arguments() -> (Vec<OsString>, bool) {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    let is_rsync = match &arguments[..] {
        [_, only] if only == SERVER_COMMAND || only == "--version" || only == "-V" => false,
        [name, ..] => name.as_encoded_bytes().ends_with(b"rsync"),
        [] => false,
    };
    if is_rsync {
        arguments.splice(..1, ["vpec", "cp"].map(OsString::from));
    }
    (arguments, is_rsync)
}

fn run(command: Command, manner: cp::Manner, output: &Output) -> Outcome {
    match command {
        Command::Cp(args) => cp::run(&args, manner, output),
        Command::CpServer(args) => cp::serve(args),
        Command::CpDetour { host, port, interface } => {
            cp::carry_login(&Detour { host, port, interface })
        }
        Command::Init(args) => init::run(&args, output),
        Command::Invite(args) => invite::run(&args, output),
        Command::Send(args) => send::run(&args, output),
        Command::Receive(args) => receive::run(&args, output),
        Command::Tunnel(args) => tunnel::run(&args, output),
        Command::Relay(args) => relay::run(&args, output),
        Command::Check(args) => check::run(&args, output),
        Command::Ping(args) => ping::run(&args, output),
        Command::Key(command) => keys::run(&command, output),
        Command::Chaos(args) => chaos::run(args, output),
        Command::Attack(args) => attack::run(args, output),
        Command::Drill(args) => drill::run(*args, output),
        Command::Status(args) => status::run(&args, output),
        Command::Reload(args) => reload::run(&args, output),
        Command::Plan(args) => plan::run(args, output),
        Command::Encode(args) => shares::encode(args, output),
        Command::Decode(args) => shares::decode(args, output),
        Command::Store(args) => store::run(args, output),
        Command::Completions(args) => manuals::completions(&args),
        Command::Man(args) => manuals::man(&args),
    }
}

/// Gives `input` to every parser of files and arguments.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let Ok(site) = tempfile::tempdir() else { return };
    let (file, key) = (site.path().join("file"), site.path().join("k"));
    let _ = (std::fs::write(&file, input), crate::link::key_file::create(&key, &[1; 32].into()));
    let _ = crate::link::key_file::load(&file);
    // Each reader refuses a file of another role, so trying every reader would only cost time.
    let read = config::ConfigFile::read(&file);
    match read.as_ref().ok().and_then(config::ConfigFile::role).as_deref() {
        Some("sender") => drop(config::sender(&file)),
        Some("receiver") => drop(config::receiver(&file)),
        Some("relay") => drop(config::relay(&file)),
        Some(role) if role.starts_with("store") => {
            drop(read.map(|file| crate::store::config::check(&file)))
        }
        _ => chaos::fuzz(&file),
    }
    crate::copy::fuzz(input);
    let _ = crate::files::Filter::new(vec![crate::files::filter::Rule::exclude(input)]);
    let _ = crate::files::filter::RuleFile::default().parse_text(input);
    let text = String::from_utf8_lossy(input);
    let _ = (values::size(&text), values::timeout(&text), values::socket_address(&text));
    let _ = (text.parse::<config::Permit>(), text.parse::<tunnel::Forward>());
    let _ = (
        text.parse::<config::LocalPermit>(),
        text.parse::<crate::files::mode_changes::ModeChanges>(),
    );
    if let (Ok(share), Ok(params)) =
        (values::share(&text), crate::code::Params::new(input.len() % 16, 2))
    {
        assert!(crate::code::Code::cheapest(params, share).max_erasure() <= share);
    }
}
