//! The configuration files of a store. `config/store-*.toml` explain every key.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};

use crate::config::{Address, ConfigError, ConfigFile, OneOrMore, flaws, parsed, values};
use crate::link::PublicKey;
use crate::store::backends::{self, BackendClient, Credentials, Location};
use crate::store::code::{Code, Counts, Shape};
use crate::store::nodes::client::NodeClient;
use crate::store::nodes::server::Settings;
use crate::store::{Client, Keys, Member, Roster, SigningKey, Store, Timing};
use crate::wire::Secret;

pub(crate) const CLIENT_ROLE: &str = "store-client";
pub(crate) const NODE_ROLE: &str = "store-node";
pub(crate) const USUAL_KEEP: Duration = Duration::from_secs(7 * values::DAY);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ClientFile {
    #[serde(rename = "version")]
    _version: Option<u32>,
    #[serde(rename = "role")]
    _role: Option<String>,
    key: PathBuf,
    secret: PathBuf,
    timeout: Option<Wait>,
    patience: Option<Wait>,
    store: StoreSection,
    node: Vec<NodeSection>,
}

/// A client's file is of this kind if it has any `[[backend]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BackendsFile {
    #[serde(rename = "version")]
    _version: Option<u32>,
    #[serde(rename = "role")]
    _role: Option<String>,
    secret: PathBuf,
    seen: Option<PathBuf>,
    keep: Option<Keep>,
    timeout: Option<Wait>,
    patience: Option<Wait>,
    store: BackendStoreSection,
    backend: Vec<BackendSection>,
}

#[derive(Deserialize)]
struct AnyFile {
    backend: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BackendStoreSection {
    signing_key: SigningKey,
    backends: usize,
    tolerate: usize,
    parity: Vec<Vec<u64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BackendSection {
    #[serde(deserialize_with = "location")]
    url: Location,
    access_key_id: Option<String>,
    secret_access_key: Option<String>,
    session_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NodeFile {
    #[serde(rename = "version")]
    _version: Option<u32>,
    #[serde(rename = "role")]
    _role: Option<String>,
    number: usize,
    listen: Address,
    key: PathBuf,
    data: Option<PathBuf>,
    client: OneOrMore<PublicKey>,
    keep: Option<Keep>,
    timeout: Option<Wait>,
    patience: Option<Wait>,
    store: StoreSection,
    node: Vec<NodeSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StoreSection {
    signing_key: SigningKey,
    nodes: usize,
    read: usize,
    helpers: usize,
    tolerate: usize,
    alpha: usize,
    beta: usize,
    parity: Vec<Vec<u64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NodeSection {
    address: Address,
    public_key: OneOrMore<PublicKey>,
}

struct Wait(Duration);

impl<'de> Deserialize<'de> for Wait {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parsed(input, values::timeout).map(Self)
    }
}

struct Keep(Duration);

impl<'de> Deserialize<'de> for Keep {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parsed(input, values::retention).map(Self)
    }
}

fn location<'de, D: Deserializer<'de>>(input: D) -> Result<Location, D::Error> {
    parsed(input, str::parse)
}

pub(crate) fn client(file: &ConfigFile, timeout: Option<Duration>) -> Result<Client, ConfigError> {
    if let Some(client) = backend_client(file, timeout)? {
        return Ok(Client::Backends(client));
    }
    let (mut roster, secret) = client_roster(file)?;
    roster.timing.timeout = timeout.unwrap_or(roster.timing.timeout);
    let keys = Arc::new(Keys::new(&file.secret(&secret)?));
    NodeClient::new(&roster, keys).map(Client::Nodes).map_err(|error| file.invalid(error))
}

/// `None` means that the store is kept on nodes, and not on back ends.
pub(crate) fn backend_client(
    file: &ConfigFile,
    timeout: Option<Duration>,
) -> Result<Option<BackendClient>, ConfigError> {
    if file.parse::<AnyFile>()?.backend.is_none() {
        return Ok(None);
    }
    let parsed: BackendsFile = file.parse_as(CLIENT_ROLE)?;
    let BackendStoreSection { signing_key, backends: count, tolerate, parity } = parsed.store;
    let shape = Shape::passive(count, tolerate).map_err(|error| file.invalid(error))?;
    let code = Code::new(shape, &parity).map_err(|error| file.invalid(error))?;
    if parsed.backend.len() != count {
        let found = parsed.backend.len();
        return Err(file.invalid(format_args!(
            "the store has {count} back ends, and {found} [[backend]] entries"
        )));
    }
    if let Some((first, second)) = Location::first_overlap(parsed.backend.iter().map(|it| &it.url))
    {
        return Err(
            file.invalid(format_args!("back ends {first} and {second} are in the same place"))
        );
    }
    if parsed.backend.iter().any(|it| it.secret_access_key.is_some()) && file.is_public() {
        tracing::warn!(
            "{}",
            file.invalid("other users can read its credentials; run chmod 600 on it")
        );
    }
    let backends = (1..).zip(parsed.backend).map(|(number, section)| {
        section.with_credentials().ok_or_else(|| {
            let cause =
                "needs both `access_key_id` and `secret_access_key`, in plain ASCII, or neither";
            file.invalid(format_args!("back end {number} {cause}"))
        })
    });
    let timing = timing(parsed.timeout, parsed.patience);
    let settings = backends::Settings {
        store: Arc::new(Store::new(code, signing_key)),
        backends: backends.collect::<Result<_, _>>()?,
        timing: Timing { timeout: timeout.unwrap_or(timing.timeout), ..timing },
        keep: parsed.keep.map_or(USUAL_KEEP, |keep| keep.0),
        seen_file: file
            .resolve(&parsed.seen.unwrap_or_else(|| parsed.secret.with_extension("seen"))),
    };
    let keys = Arc::new(Keys::new(&file.secret(&parsed.secret)?));
    BackendClient::new(settings, keys).map(Some).map_err(|error| file.invalid(error))
}

impl BackendSection {
    fn with_credentials(self) -> Option<(Location, Option<Credentials>)> {
        let credentials = match (self.access_key_id, self.secret_access_key, self.session_token) {
            (None, None, None) => Credentials::from_environment(),
            (id, secret, token) => Some(Credentials::new(&id?, &secret?, token.as_deref())?),
        };
        Some((self.url, credentials))
    }
}

/// The client's way to the nodes, and the name of its secret, which is not read.
pub(crate) fn client_roster(file: &ConfigFile) -> Result<(Roster, PathBuf), ConfigError> {
    let parsed: ClientFile = file.parse_as(CLIENT_ROLE)?;
    let timing = timing(parsed.timeout, parsed.patience);
    let roster = roster(file, parsed.store, parsed.node, file.secret(&parsed.key)?, timing)?;
    Ok((roster, parsed.secret))
}

pub(crate) fn node(file: &ConfigFile) -> Result<Settings, ConfigError> {
    let parsed: NodeFile = file.parse_as(NODE_ROLE)?;
    let (number, timing) = (parsed.number, timing(parsed.timeout, parsed.patience));
    let roster = roster(file, parsed.store, parsed.node, file.secret(&parsed.key)?, timing)?;
    let index = number.wrapping_sub(1);
    let Some(member) = roster.members.get(index) else {
        return Err(
            file.invalid(format_args!("`number` must be from 1 to {}", roster.members.len()))
        );
    };
    let public_key = PublicKey::of(&roster.key);
    if !member.keys.contains(&public_key) {
        return Err(file.invalid(format_args!(
            "`key` holds {public_key}, which is not the public_key of [[node]] {number}"
        )));
    }
    let client_keys = parsed.client.0;
    if roster.members.iter().any(|member| member.keys.iter().any(|key| client_keys.contains(key))) {
        return Err(file.invalid("the client and a node have the same key; each needs its own"));
    }
    let folder = file.resolve(&parsed.data.unwrap_or_else(|| format!("node-{number}").into()));
    let keep = parsed.keep.map_or(USUAL_KEEP, |keep| keep.0);
    Ok(Settings { roster, index, listen: parsed.listen.0, folder, client_keys, keep })
}

/// Loads either kind of file with its keys, and sums it up in a line.
pub(crate) fn check(file: &ConfigFile) -> Result<String, ConfigError> {
    if let Some(client) = backend_client(file, None)? {
        return Ok(format!("the client of a store with {} back ends", client.count()));
    }
    let (who, roster) = if file.role().as_deref() == Some(NODE_ROLE) {
        let settings = node(file)?;
        (format!("node {}", settings.index + 1), settings.roster)
    } else {
        client(file, None)?;
        ("the client".to_owned(), client_roster(file)?.0)
    };
    let is_repeated = |a: &Member, b: &Member| flaws::is_same_address(&a.address, &b.address);
    if let Some((first, second)) = flaws::first_clash(&roster.members, is_repeated) {
        return Err(file.invalid(format_args!(
            "{} is listed twice, for nodes {first} and {second}; each needs its own port or host",
            roster.members[second - 1].address
        )));
    }
    let Counts { nodes, read, helpers, tolerate } = roster.store.shape().counts();
    Ok(format!("{who} of a store with N = {nodes}, k = {read}, d = {helpers} and T = {tolerate}"))
}

fn timing(timeout: Option<Wait>, patience: Option<Wait>) -> Timing {
    let usual = Timing::default();
    let usual = Timing { timeout: timeout.map_or(usual.timeout, |wait| wait.0), ..usual };
    patience.map_or(usual, |wait| usual.with_patience(wait.0))
}

fn roster(
    file: &ConfigFile,
    store: StoreSection,
    sections: Vec<NodeSection>,
    key: Secret,
    timing: Timing,
) -> Result<Roster, ConfigError> {
    let StoreSection { signing_key, nodes, read, helpers, tolerate, alpha, beta, parity } = store;
    let shape = Shape::new(Counts { nodes, read, helpers, tolerate }, alpha, beta);
    let code = Code::new(shape.map_err(|error| file.invalid(error))?, &parity);
    let store = Arc::new(Store::new(code.map_err(|error| file.invalid(error))?, signing_key));
    if sections.len() != nodes {
        let found = sections.len();
        return Err(
            file.invalid(format_args!("the store has {nodes} nodes, and {found} [[node]] entries"))
        );
    }
    let member = |node: NodeSection| Member { address: node.address.0, keys: node.public_key.0 };
    let members: Vec<Member> = sections.into_iter().map(member).collect();
    // One key for two nodes would let one liar answer twice.
    let share_a_key = |a: &Member, b: &Member| a.keys.iter().any(|key| b.keys.contains(key));
    if let Some((first, second)) = flaws::first_clash(&members, share_a_key) {
        return Err(file.invalid(format_args!(
            "nodes {first} and {second} have the same key; each needs its own"
        )));
    }
    Ok(Roster { store, members, key, timing })
}
