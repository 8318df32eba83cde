//! The files of the sender, the receiver and the relay. `config/` has an example of each.

use std::collections::HashSet;
use std::net::IpAddr;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};

use super::file::{ConfigError, ConfigFile, OneOrMore, parsed, spelled};
use super::flaws::{first_clash, is_same_address, share_a_port, unusable_program};
use super::permit::{LocalPermit, Permit};
use super::settings::{Account, Inlet, ReceiverConfig, RelayConfig, SenderConfig};
use super::values;
use crate::code::Params;
use crate::link::{
    Congestion, DialSpec, ListenSpec, PublicKey, Transport, Tuning, Usage, WaitSpec,
};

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
    #[serde(default)]
    sender: Vec<SenderEntry>,
    #[serde(default)]
    revoked: Vec<Revoked>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Revoked {
    folder: PathBuf,
    #[serde(default)]
    invited: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ReceiverPath {
    listen: Option<Address>,
    key: PathBuf,
    // A receiver that dials a relay has these in place of `listen`.
    address: Option<Address>,
    #[serde(default)]
    command: Vec<String>,
    peer: Option<OneOrMore<PublicKey>>,
    local_address: Option<IpAddr>,
    interface: Option<String>,
    // Only `vpec invite` uses these.
    invite_address: Option<Address>,
    invite_peer: Option<PublicKey>,
}

/// What a receiver's file tells a new sender of one path.
pub(crate) struct Invitation {
    /// Where senders dial.
    pub address: Option<String>,
    /// The key of a relay that dials the receiver.
    pub relay: Option<PublicKey>,
    pub has_key_inside: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SenderEntry {
    name: String,
    secret: OneOrMore<PathBuf>,
    peers: Vec<OneOrMore<PublicKey>>,
    folder: Option<PathBuf>,
    #[serde(default)]
    invited: bool,
    quota: Option<Size>,
    permit: Option<Vec<Permit>>,
    permit_listen: Option<Vec<LocalPermit>>,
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
    peer: Option<OneOrMore<PublicKey>>,
    receiver: Option<OneOrMore<PublicKey>>,
    #[serde(default)]
    network: Network,
    forward: Option<Hop>,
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

impl<'de> Deserialize<'de> for LocalPermit {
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

impl ReceiverPath {
    /// `senders` are the keys that the senders list for this path.
    fn inlet(
        self,
        file: &ConfigFile,
        network: Network,
        senders: Vec<PublicKey>,
    ) -> Result<Inlet, ConfigError> {
        let Self { listen, key, address, command, peer, local_address, interface, .. } = self;
        let dials = address.is_some() || !command.is_empty();
        match (listen, peer) {
            (Some(Address(listen)), None) if !dials && local_address.is_none() && interface.is_none() => {
                let spec = ListenSpec::new(listen, file.secret(&key)?, senders);
                Ok(ListenSpec { tuning: network.tuning(), ..spec }.into())
            }
            (None, Some(peer)) if dials => {
                let hop = Hop { address, command, key, peer, local_address, interface, usage: Usage::Always };
                Ok(Inlet::Wait(WaitSpec { relay: hop.spec(file, network)?, senders }))
            }
            _ => Err(file.invalid(
                "a receiver's path has either `listen`, or else the `address` or `command` of a relay to dial, with that relay's key as `peer`",
            )),
        }
    }
}

impl Invitation {
    /// One for each of the paths in a receiver's file.
    pub fn read(file: &ConfigFile) -> Result<Vec<Self>, ConfigError> {
        let of_path = |path: ReceiverPath| Self {
            address: path.invite_address.or(path.address).map(|it| it.0),
            relay: path.invite_peer,
            has_key_inside: spelled(&path.key).is_some(),
        };
        Ok(file.parse_as::<ReceiverFile>("receiver")?.path.into_iter().map(of_path).collect())
    }
}

pub(crate) fn sender(path: &Path) -> Result<SenderConfig, ConfigError> {
    read_sender(&ConfigFile::read(path)?)
}

pub(crate) fn read_sender(file: &ConfigFile) -> Result<SenderConfig, ConfigError> {
    let sender: SenderFile = file.parse_as("sender")?;
    let params =
        Params::new(sender.path.len(), sender.tolerate).map_err(|error| file.invalid(error))?;
    let paths: Vec<DialSpec> = sender
        .path
        .into_iter()
        .map(|hop| hop.spec(file, sender.network))
        .collect::<Result<_, _>>()?;
    check_distinct_keys(file, paths.iter().map(|path| &path.peers))?;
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
    let params =
        Params::new(receiver.path.len(), receiver.tolerate).map_err(|error| file.invalid(error))?;
    let secrets = receiver.sender.iter().flat_map(|entry| &entry.secret.0);
    let keys = secrets.chain(receiver.path.iter().map(|path| &path.key));
    let own_files =
        keys.filter(|key| spelled(key).is_none()).map(|key| file.resolve(key)).collect();
    let mut senders: Vec<Arc<Account>> = Vec::new();
    let folders = folders_of(&receiver.sender);
    let invited = receiver.sender.iter().filter(|it| it.invited).flat_map(|it| &it.folder);
    let revoked = receiver.revoked.iter().filter(|it| it.invited).map(|it| &it.folder);
    let invited_folders = invited.chain(revoked).cloned().collect();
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
    let inlet = |(index, path): (usize, ReceiverPath)| {
        let keys = senders.iter().flat_map(|account| account.keys[index].iter().copied());
        path.inlet(file, receiver.network, keys.collect())
    };
    let paths: Vec<Inlet> =
        receiver.path.into_iter().enumerate().map(inlet).collect::<Result<_, _>>()?;
    check_inlets(file, &paths)?;
    Ok(ReceiverConfig {
        params,
        paths,
        senders,
        former_folders: receiver.revoked.into_iter().map(|it| it.folder).collect(),
        invited_folders,
        allow_pure: receiver.allow_pure.unwrap_or(true),
        allow_bond: receiver.allow_bond,
        on_complete: file.command(receiver.on_complete),
        own_files,
    })
}

/// Paths may share a port if they name it alike. A link's key then says which path it is.
fn check_inlets(file: &ConfigFile, paths: &[Inlet]) -> Result<(), ConfigError> {
    let shares_port = |a: &Inlet, b: &Inlet| {
        a.relay().or(b.relay()).is_none() && share_a_port(a.address(), b.address())
    };
    let overlaps =
        |a: &Inlet, b: &Inlet| shares_port(a, b) && !is_same_address(a.address(), b.address());
    if let Some((first, second)) = first_clash(paths, overlaps) {
        return Err(file.invalid(format_args!(
            "a port is listed twice: path {first} listens on {}, and path {second} on {}; give both the same \
             `listen`, or each its own port",
            paths[first - 1].address(),
            paths[second - 1].address()
        )));
    }
    let is_ambiguous = |a: &Inlet, b: &Inlet| {
        let keys: HashSet<_> = a.senders().iter().collect();
        shares_port(a, b) && b.senders().iter().any(|key| keys.contains(key))
    };
    if let Some((first, second)) = first_clash(paths, is_ambiguous) {
        return Err(file.invalid(format_args!(
            "paths {first} and {second} share a port and pin the same key; there each path needs its own"
        )));
    }
    let none = Vec::new();
    check_distinct_keys(file, paths.iter().map(|it| it.relay().map_or(&none, |it| &it.peers)))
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
        let Self { name, secret, peers, quota, permit, permit_listen, .. } = self;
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
            permit_listen,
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
    let listen = ListenSpec::new(relay.listen.0, file.secret(&relay.key)?, Vec::new());
    let listen = ListenSpec { tuning: relay.network.tuning(), ..listen };
    let (listen, forward) = match (relay.peer, relay.forward, relay.receiver) {
        (_, Some(forward), _) if forward.usage != Usage::Always => {
            return Err(
                file.invalid("`use` belongs in the sender's file, under this relay's [[path]]")
            );
        }
        (Some(OneOrMore(peers)), Some(forward), None) => {
            (ListenSpec { peers, ..listen }, Some(forward.spec(&file, relay.network)?))
        }
        (None, None, Some(OneOrMore(receivers))) => {
            (ListenSpec { receivers, awaits_receiver: true, ..listen }, None)
        }
        _ => {
            return Err(file.invalid(
                "a relay has either `peer` and a [forward] table, or else only `receiver`, if the receiver dials it",
            ));
        }
    };
    Ok(RelayConfig { path: relay.path - 1, params, listen, forward })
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
