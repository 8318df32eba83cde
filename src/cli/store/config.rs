//! The configuration files of a store. `config/store-*.toml` explain every key.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Deserializer};

use crate::cli::values;
use crate::config::{Address, ConfigError, ConfigFile, OneOrMore, flaws, parsed};
use crate::link::PublicKey;
use crate::store::client::Client;
use crate::store::code::{Code, Counts, Shape};
use crate::store::node::Settings;
use crate::store::{Keys, Member, Roster, SigningKey, Store, Timing};
use crate::wire::Secret;

pub(super) const CLIENT_ROLE: &str = "store-client";
pub(super) const NODE_ROLE: &str = "store-node";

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

pub(super) fn client(file: &ConfigFile, timeout: Option<Duration>) -> Result<Client, ConfigError> {
    let (mut roster, secret) = client_roster(file)?;
    roster.timing.timeout = timeout.unwrap_or(roster.timing.timeout);
    let keys = Arc::new(Keys::new(&file.secret(&secret)?));
    Client::new(&roster, keys).map_err(|error| file.invalid(error))
}

/// The client's way to the nodes, and the name of its secret, which is not read.
pub(in crate::cli) fn client_roster(file: &ConfigFile) -> Result<(Roster, PathBuf), ConfigError> {
    let parsed: ClientFile = file.parse_as(CLIENT_ROLE)?;
    let timing = timing(parsed.timeout, parsed.patience);
    let roster = roster(file, parsed.store, parsed.node, file.secret(&parsed.key)?, timing)?;
    Ok((roster, parsed.secret))
}

pub(in crate::cli) fn node(file: &ConfigFile) -> Result<Settings, ConfigError> {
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
    Ok(Settings { roster, index, listen: parsed.listen.0, folder, client_keys })
}

/// Loads either kind of file with its keys, and sums it up in a line.
pub(in crate::cli) fn check(file: &ConfigFile) -> Result<String, ConfigError> {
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
    Timing {
        timeout: timeout.map_or(usual.timeout, |wait| wait.0),
        patience: patience.map_or(usual.patience, |wait| wait.0),
    }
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
