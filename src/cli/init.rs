//! `vpec init`: keys and configuration files for a sender, a receiver and any relays.

use std::fmt;
use std::path::PathBuf;

use serde_json::json;

use super::setup_files::SetupFiles;
use super::{Exit, Failure, Outcome, Output, summary, values};
use crate::code::Params;
use crate::link::{PublicKey, Transport};
use crate::text::escape_path;

const SECRET_FILE: &str = "end-to-end.key";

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
    /// The receiver's address on one path. Give it once for each [default: loopback]
    #[arg(long, value_name = "[tcp://]HOST:PORT", value_parser = Address::parse)]
    path: Vec<Address>,
    /// Route each path through a relay
    #[arg(long)]
    relays: bool,
    /// A relay's address. Give it once for each path. It implies --relays [default: loopback]
    #[arg(long, value_name = "[tcp://]HOST:PORT", value_parser = Address::parse)]
    relay: Vec<Address>,
}

/// Where a receiver or a relay is dialled.
#[derive(Clone, PartialEq, Eq)]
struct Address {
    transport: Transport,
    host: String,
    port: u16,
}

impl Address {
    fn parse(text: &str) -> Result<Self, values::BadValue> {
        let (transport, place) = Transport::of(text.trim());
        let checked = values::host_and_port(place)
            .map_err(|_| values::BadValue::Expected("expected HOST:PORT, such as example.org:4400 or [2001:db8::1]:4400, with tcp:// before it for TCP"))?;
        let (host, port) = checked.rsplit_once(':').unwrap_or_default();
        let (host, port) = (host.to_owned(), port.parse().unwrap_or_default());
        Ok(Self { transport, host, port })
    }

    fn loopback(port: u16) -> Self {
        Self { transport: Transport::Udp, host: "127.0.0.1".to_owned(), port }
    }

    /// The address to listen on. A host behind NAT does not have its public address, so it listens
    /// on all its addresses, unless this one is loopback or one of `neighbours` has the same port.
    /// TCP and UDP each have their own ports.
    fn to_listen_on(&self, neighbours: &[Self]) -> Self {
        let is_loopback = crate::sys::sockets::is_loopback_host(&self.host);
        let shares_port = neighbours.iter().any(|other| {
            other != self && (other.transport, other.port) == (self.transport, self.port)
        });
        let host = if is_loopback || shares_port { &self.host } else { "*" };
        Self { host: host.to_owned(), ..*self }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.transport.address(format_args!("{}:{}", self.host, self.port)))
    }
}

pub(super) fn run(args: &Args, output: &Output) -> Outcome {
    let given = [args.path.len(), args.relay.len()].into_iter().find(|&count| count > 0);
    let paths = args.paths.or(given).unwrap_or(3);
    let params = Params::new(paths, args.tolerate.unwrap_or(usize::from(paths >= 3)))?;
    summary::warn_without_floor(params);
    let receivers = addresses(args, "--path", &args.path, params, 0)?;
    let has_relays = args.relays || !args.relay.is_empty();
    let relays =
        has_relays.then(|| addresses(args, "--relay", &args.relay, params, paths)).transpose()?;
    let files = compose(params, &receivers, relays.as_deref());
    files.write(&args.dir)?;
    files.announce(&args.dir, json!({}), output);

    let dir = escape_path(&args.dir);
    output.say(format_args!(
        "Wrote {paths} paths, of which {} may be faulty, to {dir}. Give each host only its own \
         files:\n\n\
         receiver  receiver.toml receiver-*.key {SECRET_FILE}\n          vpec receive -c \
         {dir}/receiver.toml --out DIR\n\
         sender    sender.toml sender-*.key {SECRET_FILE}\n          vpec send -c \
         {dir}/sender.toml FILE",
        params.tolerate()
    ));
    for i in (1..=paths).filter(|_| has_relays) {
        output.say(format_args!(
            "{:10}relay-{i}.toml relay-{i}.key\n          vpec relay -c {dir}/relay-{i}.toml",
            format!("relay {i}")
        ));
    }
    let relays = relays.unwrap_or_default();
    if receivers.iter().chain(&relays).any(|address| address.transport == Transport::Tcp) {
        output.say(format_args!("\nOpen these ports:\n\nreceiver  {}", ports(&receivers)));
        for (i, relay) in (1..).zip(relays) {
            output.say(format_args!("{:10}{}", format!("relay {i}"), ports(&[relay])));
        }
    }
    Ok(Exit::Complete)
}

fn ports(addresses: &[Address]) -> String {
    let port = |at: &Address| format!("{} {}", at.transport, at.port);
    addresses.iter().map(port).collect::<Vec<_>>().join(", ")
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
    let is_repeated = |&(index, address): &(usize, &Address)| given[..index].contains(address);
    if let Some((_, address)) = given.iter().enumerate().find(is_repeated) {
        return Err(Failure::usage(format_args!(
            "{flag} {address} is given twice; each path needs its own port or host"
        )));
    }
    if let Some(address) = given.iter().find(|address| address.host == "*" || address.port == 0) {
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

fn compose(params: Params, receivers: &[Address], relays: Option<&[Address]>) -> SetupFiles {
    let mut files = SetupFiles::default();
    files.new_key(SECRET_FILE);
    let tolerate = format!(
        "# How many of the paths may lie, stall or die.\ntolerate = {}\n",
        params.tolerate()
    );
    let mut sender = format!("{tolerate}secret = \"{SECRET_FILE}\"\n");
    let mut receiver = tolerate;
    let mut peers = String::new();
    let hop = |address: &Address, key: &str, peer: PublicKey| {
        format!("address = \"{address}\"\nkey = \"{key}\"\npeer = \"{peer}\"\n")
    };
    for (i, address) in (1..).zip(receivers) {
        let [sender_key, relay_key, receiver_key] =
            ["sender", "relay", "receiver"].map(|role| format!("{role}-{i}.key"));
        let (mut last_hop, mut first_hop) =
            (files.new_key(&sender_key), (address, files.new_key(&receiver_key)));
        if let Some(relay) = relays.map(|relays| &relays[i - 1]) {
            let (listen, forward) =
                (relay.to_listen_on(&[]), hop(address, &relay_key, first_hop.1));
            let text = format!(
                "path = {i}\npaths = {}\ntolerate = {}\nlisten = \"{listen}\"\nkey = \
                 \"{relay_key}\"\npeer = \"{last_hop}\"\n\n[forward]\n{forward}",
                params.paths(),
                params.tolerate()
            );
            files.add_config(&format!("relay-{i}.toml"), "relay", &text);
            last_hop = files.new_key(&relay_key);
            first_hop = (relay, last_hop);
        }
        sender += &format!("\n[[path]]\n{}", hop(first_hop.0, &sender_key, first_hop.1));
        receiver += &format!(
            "\n[[path]]\nlisten = \"{}\"\nkey = \"{receiver_key}\"\n",
            address.to_listen_on(receivers)
        );
        peers += &format!("    \"{last_hop}\",\n");
    }
    receiver += &format!(
        "\n[[sender]]\nname = \"default\"\nsecret = \"{SECRET_FILE}\"\n\
         # The key that this sender's traffic arrives under, on each path in turn.\npeers = [\n\
         {peers}]\n"
    );
    files.add_config("sender.toml", "sender", &sender);
    files.add_config("receiver.toml", "receiver", &receiver);
    files.list_keys_last();
    files
}
