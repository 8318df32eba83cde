//! The storage node. It keeps what the client signs, serves it, and rebuilds what it lacks.

mod calls;
mod changes;
mod disk;
mod earlier;
mod identity;
mod listing;
mod pruning;
mod repair;
pub(in crate::store) mod share_file;
#[cfg(test)]
pub(in crate::store) mod simulated;
mod staging;
mod turns;

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::cluster::{Cluster, Roster};
use super::message::Fetch;
use crate::code::PathSet;
use crate::link::{Link, ListenSpec, Listener, PublicKey, Service};
use crate::service::Monitor;
use crate::store::error::StoreError;
use crate::store::keys::Store;
use crate::sync::Lock;
pub(in crate::store) use changes::Source;
pub(in crate::store) use disk::Disk;
pub(crate) use identity::identify;

/// The most calls that are served at once for the client, and for each other node. A lying node
/// can use up only its own allowance.
const CLIENT_CALLS: usize = 256;
const NODE_CALLS: usize = 16;
const TIDY_INTERVALS: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(300);

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub roster: Roster,
    /// Which of the roster's members this is, from 0.
    pub index: usize,
    pub listen: String,
    pub folder: PathBuf,
    pub client_keys: Vec<PublicKey>,
    /// How long to keep a version that has been replaced or removed.
    pub keep: Duration,
}

/// How a drill makes a node lie.
pub(in crate::store) trait Corruption: Send + Sync {
    fn is_silent(&self, node: usize) -> bool;

    /// The packet that `node` is to treat as the one on its disk.
    fn stored(&self, node: usize, fetch: &Fetch, stripe: u64, packet: Bytes) -> Bytes;
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Caller {
    Client,
    Node(usize),
}

/// A node, and the socket that it listens on.
pub(crate) struct Server {
    pub node: Arc<Node>,
    listener: Listener,
}

/// Connects a node to some of the others.
type Reach = Box<dyn Fn(&Roster, PathSet) -> Cluster + Send + Sync>;

pub(crate) struct Node {
    store: Arc<Store>,
    index: usize,
    settings: Mutex<Settings>,
    reach: Reach,
    pub(in crate::store) disk: Arc<Disk>,
    turns: turns::Turns,
    pub monitor: Monitor,
    client_calls: Arc<Semaphore>,
    node_calls: Vec<Arc<Semaphore>>,
    /// A lock for each first byte of an id, since two repairs must not write to one partial share.
    rebuilding: [Arc<tokio::sync::Mutex<()>>; 256],
    corruption: Option<Arc<dyn Corruption>>,
}

impl Settings {
    fn listen_spec(&self) -> ListenSpec {
        let members = self.roster.members.iter().flat_map(|member| &member.keys);
        let peers = members.chain(&self.client_keys).copied().collect();
        ListenSpec::new(self.listen.clone(), self.roster.key.clone(), peers)
    }

    fn caller(&self, key: PublicKey) -> Option<Caller> {
        let member = self.roster.members.iter().position(|member| member.keys.contains(&key));
        member.map(Caller::Node).or(self.client_keys.contains(&key).then_some(Caller::Client))
    }
}

impl Server {
    /// Opens the folder and the socket.
    pub fn bind(settings: Settings) -> Result<Self, StoreError> {
        Self::bind_with(settings, None)
    }

    pub(in crate::store) fn bind_with(
        settings: Settings,
        corruption: Option<Arc<dyn Corruption>>,
    ) -> Result<Self, StoreError> {
        let node = Node::open(settings.clone())?;
        let listener = Listener::bind(&settings.listen_spec(), Service::Store)?;
        let monitor = Monitor::new("store-node", [listener.local_addr().to_string()], 0)
            .numbered([node.index]);
        Ok(Self { node: Arc::new(Node { monitor, corruption, ..node }), listener })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.listener.local_addr()
    }

    /// Takes on new keys, addresses of other nodes and timing. It returns false, and changes
    /// nothing, if anything else differs.
    pub fn reload(&self, new: Settings) -> bool {
        let mut settings = self.node.settings.locked();
        let fixed = |s: &Settings| (s.roster.store.id, s.index, s.listen.clone(), s.folder.clone());
        let allowed = fixed(&settings) == fixed(&new);
        if allowed {
            self.listener.update(&new.listen_spec());
            *settings = new;
        }
        allowed
    }

    /// Serves until the future is dropped.
    pub async fn serve(&self) {
        let mut connections = JoinSet::new();
        connections.spawn(self.node.clone().keep_tidy());
        connections.spawn(self.node.clone().run_batches());
        while let Some(peer) = self.listener.accept().await {
            while connections.try_join_next().is_some() {}
            connections.spawn(self.node.clone().serve_peer(peer));
        }
    }
}

impl Node {
    fn open(settings: Settings) -> Result<Self, StoreError> {
        let (store, index) = (settings.roster.store.clone(), settings.index);
        let disk = Arc::new(Disk::open(&settings.folder, store.clone(), index)?);
        disk.describe();
        let calls = |count| Arc::new(Semaphore::new(count));
        Ok(Self {
            monitor: Monitor::new("store-node", [settings.listen.clone()], 0),
            client_calls: calls(CLIENT_CALLS),
            node_calls: (0..store.shape().nodes()).map(|_| calls(NODE_CALLS)).collect(),
            rebuilding: std::array::from_fn(|_| Arc::default()),
            settings: Mutex::new(settings),
            reach: Box::new(Cluster::new),
            turns: turns::Turns::default(),
            corruption: None,
            store,
            index,
            disk,
        })
    }

    /// Whether a version stays for a time after it is replaced.
    fn keeps(&self) -> bool {
        !self.settings.locked().keep.is_zero()
    }

    /// Drops what has been kept for long enough.
    async fn keep_tidy(self: Arc<Self>) {
        loop {
            let keep = self.settings.locked().keep;
            let tidy = move |disk: &Disk| {
                let tidied = disk.drop_interrupted(staging::WAIT).and(disk.drop_earlier(keep));
                tidied.map_err(|error| disk.failure(error))
            };
            if let Err(error) = self.on_disk(tidy).await {
                tracing::warn!("{error}");
            }
            let pause = if keep.is_zero() { *TIDY_INTERVALS.end() } else { keep / 10 };
            tokio::time::sleep(pause.clamp(*TIDY_INTERVALS.start(), *TIDY_INTERVALS.end())).await;
        }
    }

    /// Calls end with their connection, which QUIC closes when the caller falls silent.
    async fn serve_peer(self: Arc<Self>, peer: Arc<dyn Link>) {
        let Some(caller) = self.settings.locked().caller(peer.key()) else { return };
        let _tracked = self.monitor.track(0, &peer);
        let places = match caller {
            Caller::Client => &self.client_calls,
            Caller::Node(node) => &self.node_calls[node],
        };
        let mut calls = JoinSet::new();
        while let Ok(stream) = peer.accept().await {
            while calls.try_join_next().is_some() {}
            let (node, places, peer) = (self.clone(), places.clone(), peer.clone());
            calls.spawn(async move {
                let _place = places.acquire().await;
                node.serve_call(caller, &*peer, stream).await;
            });
        }
        calls.shutdown().await;
    }
}
