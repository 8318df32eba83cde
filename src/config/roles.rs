//! The files of the sender, the receiver and the relay. `config/` has an example of each.

use std::collections::HashSet;
use std::net::IpAddr;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};

use super::file::{ConfigError, ConfigFile, OneOrMore, parsed};
use super::flaws::{first_clash, share_a_port, unusable_program};
use super::permit::Permit;
use super::settings::{Account, ReceiverConfig, RelayConfig, SenderConfig};
use super::values;
use crate::code::Params;
use crate::link::{Congestion, DialSpec, ListenSpec, PublicKey, Transport, Tuning, Usage};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SenderFile {
    #[serde(default, rename = "version")]
    _version: IgnoredAny,
    #[serde(default, rename = "role")]
    _role: IgnoredAny,
    tolerate: usize,
    secret: PathBuf,
    #[serde(default)]
    network: Network,
    path: Vec<Hop>,
}

/// The next hop of a path.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Hop {
    address: Option<Address>,
    #[serde(default)]
    command: Vec<String>,
    key: PathBuf,
    peer: OneOrMore<PublicKey>,
    local_address: Option<IpAddr>,
    interface: Option<String>,
    #[serde(default, rename = "use")]
    usage: Usage,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReceiverFile {
    #[serde(default, rename = "version")]
    _version: IgnoredAny,
    #[serde(default, rename = "role")]
    _role: IgnoredAny,
    tolerate: usize,
    allow_pure: Option<bool>,
    #[serde(default)]
    allow_bond: bool,
    #[serde(default)]
    on_complete: Vec<String>,
    #[serde(default)]
    network: Network,
    path: Vec<ReceiverPath>,
    sender: Vec<SenderEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReceiverPath {
    listen: Address,
    key: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SenderEntry {
    name: String,
    secret: OneOrMore<PathBuf>,
    peers: Vec<OneOrMore<PublicKey>>,
    folder: Option<PathBuf>,
    quota: Option<Size>,
    permit: Option<Vec<Permit>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RelayFile {
    #[serde(default, rename = "version")]
    _version: IgnoredAny,
    #[serde(default, rename = "role")]
    _role: IgnoredAny,
    path: usize,
    paths: usize,
    tolerate: usize,
    listen: Address,
    key: PathBuf,
    peer: OneOrMore<PublicKey>,
    #[serde(default)]
    network: Network,
    forward: Hop,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Network {
    socket_buffer: Option<Size>,
    #[serde(default)]
    congestion: Congestion,
}

#[derive(Clone, Copy)]
struct Size(u64);

pub(crate) struct Address(pub String);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parsed(input, values::size).map(Self)
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parsed(input, values::link_address).map(Self)
    }
}

impl<'de> Deserialize<'de> for Permit {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parsed(input, str::parse)
    }
}

impl Network {
    fn tuning(self) -> Tuning {
        let socket_buffer =
            self.socket_buffer.map_or(Tuning::default().socket_buffer, |size| size.0);
        Tuning { socket_buffer, congestion: self.congestion }
    }
}

impl Hop {
    fn spec(self, file: &ConfigFile, network: Network) -> Result<DialSpec, ConfigError> {
        let Self { address, command, key, peer, local_address, interface, usage } = self;
        let has_way_out = local_address.is_some() || interface.is_some();
        let address = match (address, command.is_empty()) {
            (Some(Address(it)), true)
                if Transport::of(&it).1.starts_with('*') || it.ends_with(":0") =>
            {
                Err(format!("{it} cannot be dialled; give the next hop's host and port"))
            }
            (Some(Address(address)), true) => Ok(address),
            (None, true) => Err("a next hop needs an `address`, or else a `command`".to_owned()),
            (Some(_), false) => {
                Err("a next hop has an `address` or a `command`, not both".to_owned())
            }
            (None, false) if has_way_out => {
                Err("`interface` and `local_address` do not apply to a `command`".to_owned())
            }
            (None, false) => Ok(command.join(" ")),
        };
        let address = address.map_err(|cause| file.invalid(cause))?;
        Ok(DialSpec {
            command: file.command(command),
            local_address,
            interface,
            usage,
            tuning: network.tuning(),
            ..DialSpec::new(address, file.secret(&key)?, peer.0)
        })
    }
}

pub(crate) fn sender(path: &Path) -> Result<SenderConfig, ConfigError> {
    let file = ConfigFile::read(path)?;
    let sender: SenderFile = file.parse_as("sender")?;
    let params =
        Params::new(sender.path.len(), sender.tolerate).map_err(|error| file.invalid(error))?;
    let paths: Vec<DialSpec> = sender
        .path
        .into_iter()
        .map(|hop| hop.spec(&file, sender.network))
        .collect::<Result<_, _>>()?;
    check_distinct_keys(&file, paths.iter().map(|path| &path.peers))?;
    Ok(SenderConfig { params, secret: file.secret(&sender.secret)?, paths })
}

/// A receiver takes files even without its `on_complete` program, which may yet be installed.
pub(crate) fn receiver(path: &Path) -> Result<ReceiverConfig, ConfigError> {
    let mut receiver = read_receiver(&ConfigFile::read(path)?)?;
    receiver.own_files.push(path.to_owned());
    if let Some(flaw) = unusable_program("on_complete", &receiver.on_complete) {
        tracing::warn!("{flaw}");
    }
    Ok(receiver)
}

pub(crate) fn read_receiver(file: &ConfigFile) -> Result<ReceiverConfig, ConfigError> {
    let receiver: ReceiverFile = file.parse_as("receiver")?;
    let listens: Vec<&str> = receiver.path.iter().map(|path| path.listen.0.as_str()).collect();
    if let Some((first, second)) = first_clash(&listens, |a, b| share_a_port(a, b)) {
        return Err(file.invalid(format_args!(
            "a port is listed twice: path {first} listens on {}, and path {second} on {}; give \
             each its own",
            listens[first - 1],
            listens[second - 1]
        )));
    }
    let params =
        Params::new(receiver.path.len(), receiver.tolerate).map_err(|error| file.invalid(error))?;
    let secrets = receiver.sender.iter().flat_map(|entry| &entry.secret.0);
    let keys = secrets.chain(receiver.path.iter().map(|path| &path.key));
    let own_files = keys.map(|key| file.resolve(key)).collect();
    let mut senders: Vec<Arc<Account>> = Vec::new();
    let folders = folders_of(&receiver.sender);
    for (entry, (folder, by_name)) in receiver.sender.into_iter().zip(folders) {
        let account = entry.account(file, params, folder, by_name)?;
        let clashes = |other: &&Arc<Account>| {
            other.name == account.name || other.secrets.iter().any(|s| account.secrets.contains(s))
        };
        if let Some(other) = senders.iter().find(clashes) {
            let (a, b) = (&other.name, &account.name);
            return Err(file.invalid(format_args!(
                "the senders \"{a}\" and \"{b}\" share a name or a secret; give each its own"
            )));
        }
        senders.push(account.into());
    }
    let listen = |(index, path): (usize, ReceiverPath)| {
        let peers =
            senders.iter().flat_map(|account| account.keys[index].iter().copied()).collect();
        Ok(ListenSpec {
            address: path.listen.0,
            key: file.secret(&path.key)?,
            peers,
            tuning: receiver.network.tuning(),
        })
    };
    let paths =
        receiver.path.into_iter().enumerate().map(listen).collect::<Result<_, ConfigError>>()?;
    Ok(ReceiverConfig {
        params,
        paths,
        senders,
        allow_pure: receiver.allow_pure.unwrap_or(true),
        allow_bond: receiver.allow_bond,
        on_complete: file.command(receiver.on_complete),
        own_files,
    })
}

/// The first sender without a `folder` has the output folder, and each further one a folder of its name. So
/// two senders share a folder only where the file says so.
fn folders_of(entries: &[SenderEntry]) -> Vec<(PathBuf, Option<PathBuf>)> {
    let plain =
        |folder: &PathBuf| folder.components().filter(|it| *it != Component::CurDir).collect();
    let mut taken: HashSet<PathBuf> = entries.iter().flat_map(|it| &it.folder).map(plain).collect();
    let first = entries.iter().position(|entry| entry.folder.is_none());
    let folder_of = |(index, entry): (usize, &SenderEntry)| {
        if let Some(folder) = &entry.folder {
            return (folder.clone(), None);
        }
        let mut name = entry.name.replace(['/', '\0'], "_");
        while matches!(&*name, "" | "." | "..") || !taken.insert(name.clone().into()) {
            name.push('_');
        }
        (if Some(index) == first { PathBuf::new() } else { name.clone().into() }, Some(name.into()))
    };
    entries.iter().enumerate().map(folder_of).collect()
}

impl SenderEntry {
    fn account(
        self,
        file: &ConfigFile,
        params: Params,
        folder: PathBuf,
        folder_by_name: Option<PathBuf>,
    ) -> Result<Account, ConfigError> {
        let Self { name, secret, peers, quota, permit, .. } = self;
        if peers.len() != params.paths() {
            let (given, paths) = (peers.len(), params.paths());
            return Err(file.invalid(format_args!(
                "the sender \"{name}\" has {given} peers; give one for each of the {paths} paths"
            )));
        }
        let keys: Vec<Vec<PublicKey>> = peers.into_iter().map(|keys| keys.0).collect();
        check_distinct_keys(file, keys.iter())?;
        let secrets = secret.0.iter().map(|path| file.secret(path)).collect::<Result<_, _>>()?;
        Ok(Account {
            name,
            secrets,
            keys,
            folder,
            folder_by_name,
            quota: quota.map(|size| size.0),
            permit,
        })
    }
}

pub(crate) fn relay(path: &Path) -> Result<RelayConfig, ConfigError> {
    let file = ConfigFile::read(path)?;
    let relay: RelayFile = file.parse_as("relay")?;
    let params = Params::new(relay.paths, relay.tolerate).map_err(|error| file.invalid(error))?;
    if !(1..=relay.paths).contains(&relay.path) {
        return Err(file.invalid(format_args!("`path` must be from 1 to {}", relay.paths)));
    }
    if relay.forward.usage != Usage::Always {
        return Err(file.invalid("`use` belongs in the sender's file, under this relay's [[path]]"));
    }
    let tuning = relay.network.tuning();
    let listen = ListenSpec {
        address: relay.listen.0,
        key: file.secret(&relay.key)?,
        peers: relay.peer.0,
        tuning,
    };
    Ok(RelayConfig {
        path: relay.path - 1,
        params,
        listen,
        forward: relay.forward.spec(&file, relay.network)?,
    })
}

/// Whoever held a key that is pinned on two paths would have two votes.
fn check_distinct_keys<'a>(
    file: &ConfigFile,
    paths: impl Iterator<Item = &'a Vec<PublicKey>>,
) -> Result<(), ConfigError> {
    let paths: Vec<_> = paths.collect();
    match first_clash(&paths, |a, b| a.iter().any(|key| b.contains(key))) {
        Some((first, second)) => Err(file.invalid(format_args!(
            "paths {first} and {second} pin the same key; each path needs its own"
        ))),
        None => Ok(()),
    }
}
