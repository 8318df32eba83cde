//! `vpec init`: keys and configuration files for a sender, a receiver and any relays.

mod address;
mod compose;

use std::path::{Path, PathBuf};

use serde_json::json;

pub(super) use self::address::{Address, one_or_more};
use self::compose::{Layout, SECRET_FILE};
pub(super) use self::compose::{PEERS_COMMENT, tolerate_line};
use super::check::warn_of_shared_fate;
use super::{Exit, Failure, Outcome, Output, summary};
use crate::code::Params;
use crate::config::flaws::{first_clash, is_same_address};
use crate::link::Transport;
use crate::sys::sockets::is_loopback_host;
use crate::text::{escape, escape_path, quote};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder to write in. Nothing in it is overwritten
    #[arg(long)]
    dir: PathBuf,
    /// The number of paths [default: 3, or the number of --path]
    #[arg(long, value_name = "N")]
    paths: Option<usize>,
    /// How many paths may be faulty [default: 1, or 0 with fewer than 3 paths]
    #[arg(long, value_name = "T")]
    tolerate: Option<usize>,
    /// The receiver takes N UDP ports from here on, and the relays the next N
    #[arg(long, value_name = "P", default_value_t = 4400)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    base_port: u16,
    /// The receiver's address on one path, and the uplink to leave by. Give it once for each. Paths may share
    /// a port [default: loopback]
    #[arg(long, value_name = "[tcp://]HOST:PORT[%INTERFACE]", value_parser = Address::parse)]
    path: Vec<Address>,
    /// Route each path through a relay
    #[arg(long)]
    relays: bool,
    /// A relay's address, and the sender's uplink to it. Give it once for each path. It implies --relays [default: loopback]
    #[arg(long, value_name = "[tcp://]HOST:PORT[%INTERFACE]", value_parser = Address::parse)]
    relay: Vec<Address>,
    /// Have the receiver dial the relays, so that neither end opens a port. It implies --inline-keys
    #[arg(long, conflicts_with = "path")]
    receiver_dials: bool,
    /// Write one private file for each host, with its keys inside
    #[arg(long)]
    inline_keys: bool,
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    let layout = lay_out(args)?;
    summary::warn_without_floor(layout.params);
    let first_hops = if layout.relays.is_empty() { &layout.receivers } else { &layout.relays };
    warn_of_shared_fate(Vec::from_iter(first_hops.iter().map(Address::route)).iter());
    let files = layout.compose();
    files.write(&args.dir)?;
    files.announce(&args.dir, json!({}), output);

    let (paths, tolerate) = (layout.params.paths(), layout.params.tolerate());
    let dir = escape_path(&args.dir);
    output.say(format_args!("Wrote {paths} paths, of which {tolerate} may be faulty, to {dir}. Give each host only its own files:\n"));
    for host in hosts(&layout) {
        output.say(host.instructions(&args.dir, layout.has_keys_inside));
    }
    if layout.has_keys_inside {
        output.say(format_args!(
            "\nWith the package, a host can run its part as a service instead. At the receiver:\n\n          \
             sudo install -D -o vpec -g vpec -m 600 -t /etc/vpec receiver.toml\n          sudo systemctl enable --now vpec-receive\n\n\
             The others are vpec-relay@1 and so on, and vpec-send. Afterwards, delete the files in {dir}."
        ));
    }
    let open: Vec<Host> =
        hosts(&layout).into_iter().filter(|it| !it.addresses.is_empty()).collect();
    let is_a_trial = |it: &Address| is_loopback_host(&it.host) && it.transport == Transport::Udp;
    if !open.iter().flat_map(|it| it.addresses).all(is_a_trial) {
        output.say("\nOpen these ports:\n");
        open.iter().for_each(|host| output.say(format_args!("{:10}{}", host.name, host.ports())));
    }
    Ok(Exit::Complete)
}

fn lay_out(args: &Args) -> Result<Layout, Failure> {
    let given = [args.path.len(), args.relay.len()].into_iter().find(|&count| count > 0);
    let paths = args.paths.or(given).unwrap_or(3);
    let params = Params::new(paths, args.tolerate.unwrap_or(usize::from(paths >= 3)))?;
    let receivers = match args.receiver_dials {
        true => Vec::new(),
        false => addresses(args, "--path", &args.path, params, 0)?,
    };
    let relays = match args.relays || !args.relay.is_empty() {
        true => addresses(args, "--relay", &args.relay, params, paths)?,
        false if args.receiver_dials => {
            return Err(Failure::usage(
                "--receiver-dials needs relays to dial; give --relay once for each path",
            ));
        }
        false => Vec::new(),
    };
    if let Some((first, _)) =
        first_clash(&relays, |a, b| is_same_address(&a.to_string(), &b.to_string()))
    {
        return Err(Failure::usage(format_args!(
            "--relay {} is given twice; each relay needs its own port or host",
            relays[first - 1]
        )));
    }
    Ok(Layout {
        params,
        receivers,
        relays,
        has_keys_inside: args.inline_keys || args.receiver_dials,
    })
}

/// One host of a set-up, for telling the user what to do there.
struct Host<'a> {
    name: String,
    /// The name of its configuration file, without `.toml`.
    stem: String,
    /// Its key files, where the keys are apart.
    keys: String,
    /// The command's word, and what follows the configuration.
    command: (&'static str, &'static str),
    /// Where it listens.
    addresses: &'a [Address],
}

fn hosts(layout: &Layout) -> Vec<Host<'_>> {
    let end = |role: &str, command, addresses| {
        let keys = format!("{role}-*.key {SECRET_FILE}");
        Host { name: role.to_owned(), stem: role.to_owned(), keys, command, addresses }
    };
    let relays = (1..).zip(layout.relays.chunks(1)).map(|(number, addresses)| Host {
        name: format!("relay {number}"),
        stem: format!("relay-{number}"),
        keys: format!("relay-{number}.key"),
        command: ("relay", ""),
        addresses,
    });
    let ends = [
        end("receiver", ("receive", " --out DIR"), &layout.receivers[..]),
        end("sender", ("send", " FILE"), &[]),
    ];
    ends.into_iter().chain(relays).collect()
}

impl Host<'_> {
    fn instructions(&self, dir: &Path, has_keys_inside: bool) -> String {
        let Self { name, stem, keys, command: (word, rest), addresses } = self;
        let file = escape(quote(&dir.join(format!("{stem}.toml")).to_string_lossy()));
        if !has_keys_inside {
            return format!("{name:10}{stem}.toml {keys}\n          vpec {word} -c {file}{rest}");
        }
        let known = addresses.first().map(|it| it.host.clone()).filter(|it| !is_loopback_host(it));
        let host = known.unwrap_or(stem.to_uppercase());
        format!("{name:10}scp {file} {host}:\n          vpec {word} -c {stem}.toml{rest}")
    }

    fn ports(&self) -> String {
        let mut ports: Vec<_> =
            self.addresses.iter().map(|at| format!("{} {}", at.transport, at.port)).collect();
        ports.dedup();
        ports.join(", ")
    }
}

/// The addresses that `flag` gave, or else loopback ports from `offset` past the base.
fn addresses(
    args: &Args,
    flag: &str,
    given: &[Address],
    params: Params,
    offset: usize,
) -> Result<Vec<Address>, Failure> {
    let (paths, first) = (params.paths(), usize::from(args.base_port) + offset);
    if let Some(address) = given.iter().find(|address| !address.can_be_dialled()) {
        return Err(Failure::usage(format_args!(
            "{flag} {address} cannot be dialled; give a host and a port"
        )));
    }
    match given.len() {
        0 if first + paths > 1 << 16 => {
            Err(Failure::usage("the ports would pass 65535; lower --base-port"))
        }
        0 => Ok((first..first + paths).map(|port| Address::loopback(port as u16)).collect()),
        count if count == paths => Ok(given.to_vec()),
        count => Err(Failure::usage(format_args!(
            "{flag} is given {count} times; give it once for each of the {paths} paths"
        ))),
    }
}
