//! `vpec check`: reads a configuration file and its keys as the service would. It also fails on
//! flaws that the service would start with.

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::json;

use super::chaos::orders::check_scenario;
use super::{Exit, Outcome, Output, summary};
use crate::code::Params;
use crate::config::{self, Account, ConfigFile, Inlet, flaws};
use crate::link::DialSpec;
use crate::store;
use crate::sys::is_interface;
use crate::text::{count, escape, escape_path};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The file to check
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    let file = ConfigFile::read(&args.config)?;
    let role = file.role().unwrap_or_default();
    let refuse = |flaw: Option<String>| flaw.map_or(Ok(()), |flaw| Err(file.invalid(flaw)));
    let description = match role.as_str() {
        "sender" => {
            let sender = config::sender(&args.config)?;
            warn_of_shared_fate(sender.paths.iter());
            let named = sender.paths.iter().flat_map(|it| &it.interface);
            for name in named.filter(|name| !is_interface(name)) {
                tracing::warn!("this host has no interface {} now", escape(name));
            }
            refuse(
                sender.paths.iter().find_map(|it| flaws::unusable_program("command", &it.command)),
            )?;
            format!(
                "a sender {}",
                describe(sender.params, sender.paths.iter().map(|path| &path.address))
            )
        }
        "receiver" => {
            let receiver = config::read_receiver(&file)?;
            refuse(flaws::unusable_program("on_complete", &receiver.on_complete))?;
            let relays = || receiver.paths.iter().filter_map(Inlet::relay);
            refuse(relays().find_map(|it| flaws::unusable_program("command", &it.command)))?;
            if relays().count() == receiver.paths.len() {
                warn_of_shared_fate(relays());
            }
            let paths = describe(receiver.params, receiver.paths.iter().map(Inlet::address));
            let senders = count(receiver.senders.len() as u64, "sender");
            format!("a receiver for {senders} {paths}{}", describe_folders(&receiver.senders))
        }
        "relay" => {
            let relay = config::relay(&args.config)?;
            let (listen, forward) = (&relay.listen.address, relay.next_hop());
            refuse(relay.forward.and_then(|it| flaws::unusable_program("command", &it.command)))?;
            refuse(flaws::is_same_address(listen, &forward).then(|| {
                format!("{listen} is listed twice, so the relay would forward to itself")
            }))?;
            format!("the relay of path {}, from {listen} to {forward}", relay.path + 1)
        }
        "scenario" => check_scenario(&file)?,
        _ if role.starts_with("store") => store::config::check(&file)?,
        _ => {
            return Err(file.invalid(
                "it needs a `role`, such as \"sender\", \"receiver\", \"relay\" or \"scenario\", at \
                 the top of the file, above the first table",
            ).into());
        }
    };
    output.event("check", json!({ "role": role, "description": description }));
    output.say(format_args!("{} is good: {}", escape_path(&args.config), escape(description)));
    Ok(Exit::Complete)
}

pub(super) fn warn_of_shared_fate<'a>(paths: impl Iterator<Item = &'a DialSpec>) {
    if let Some(flaw) = flaws::shared_fate(&Vec::from_iter(paths)) {
        tracing::warn!("{}", escape(flaw));
    }
}

fn describe_folders(senders: &[Arc<Account>]) -> String {
    let describe = |it: &Arc<Account>| match escape_path(&it.folder) {
        folder if folder.is_empty() && it.folder_by_name.is_some() => {
            format!("; {} writes in --out, unless another sender has had that first", it.name)
        }
        folder if folder.is_empty() => format!("; {} writes in --out", it.name),
        folder => format!("; {} writes in {folder}", it.name),
    };
    senders.iter().filter(|_| senders.len() > 1).map(describe).collect()
}

fn describe<'a>(params: Params, addresses: impl Iterator<Item = &'a String>) -> String {
    summary::warn_without_floor(params);
    let addresses: Vec<&str> = addresses.map(String::as_str).collect();
    let paths = count(params.paths() as u64, "path");
    format!("with {paths} ({}), of which {} may be faulty", addresses.join(", "), params.tolerate())
}
