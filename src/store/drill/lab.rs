//! Real nodes on loopback, with their folders in a temporary one.

use std::io::{self, Cursor, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use tempfile::TempDir;
use tokio::task::JoinSet;

use super::DrillError;
use super::forgery::Bait;
use crate::link::PublicKey;
use crate::store::client::Put;
use crate::store::code::{Finding, Matrix};
use crate::store::keys::TAG_LEN;
use crate::store::nodes::client::NodeClient;
use crate::store::nodes::reader::{Plan, Reader};
use crate::store::nodes::server::{Corruption, Server, Settings};
use crate::store::packet::Decoded;
use crate::store::packet::{self, StripeOf};
use crate::store::record::Version;
use crate::store::{
    Blame, Client, Keys, Member, Name, Object, Roster, Store, StoreError, Timing, Wanted,
};
use crate::sync::Lock;
use crate::wire::{Secret, random_bytes};

pub(super) struct Lab {
    pub roster: Roster,
    keys: Arc<Keys>,
    pure: bool,
    nodes: Vec<Arc<Server>>,
    _serving: JoinSet<()>,
    root: TempDir,
}

/// Collects what a `get` writes.
#[derive(Clone, Default)]
struct Collected(Arc<Mutex<Vec<u8>>>);

impl Lab {
    pub fn start(
        store: Arc<Store>,
        keys: Keys,
        timing: Timing,
        pure: bool,
        corruption: Arc<dyn Corruption>,
    ) -> Result<Self, DrillError> {
        let root = tempfile::Builder::new().prefix("vpec-drill-").tempdir()?;
        let secrets: Vec<Secret> = (0..store.shape().nodes()).map(|_| Secret::generate()).collect();
        let member = |key| Member { address: String::new(), keys: vec![PublicKey::of(key)] };
        let members = secrets.iter().map(member).collect();
        let mut roster = Roster { store, members, key: Secret::generate(), timing };
        let settings = |roster: &Roster, index: usize| Settings {
            keep: std::time::Duration::ZERO,
            roster: Roster { key: secrets[index].clone(), ..roster.clone() },
            index,
            listen: "127.0.0.1:0".to_owned(),
            folder: root.path().join(index.to_string()),
            client_keys: vec![PublicKey::of(&roster.key)],
        };
        let mut nodes = Vec::new();
        for index in 0..secrets.len() {
            let node = Server::bind_with(settings(&roster, index), Some(corruption.clone()))?;
            roster.members[index].address = node.local_addr().to_string();
            nodes.push(Arc::new(node));
        }
        // Only now are all the ports known.
        let mut serving = JoinSet::new();
        for (index, node) in nodes.iter().enumerate() {
            node.reload(settings(&roster, index));
            let node = node.clone();
            serving.spawn(async move { node.serve().await });
        }
        Ok(Self { roster, keys: Arc::new(keys), pure, nodes, _serving: serving, root })
    }

    pub fn folder(&self, node: usize) -> PathBuf {
        self.root.path().join(node.to_string())
    }

    /// A client that has no opinion of any node yet.
    pub fn client(&self) -> Result<NodeClient, StoreError> {
        NodeClient::new(&self.roster, self.keys.clone())
    }

    /// A client for the times when the adversary is away, and every node is worth waiting for.
    pub fn patient_client(&self) -> Result<NodeClient, StoreError> {
        let timing = self.roster.timing.with_patience(self.roster.timing.timeout);
        NodeClient::new(&Roster { timing, ..self.roster.clone() }, self.keys.clone())
    }

    pub async fn put(
        &self,
        client: &NodeClient,
        name: &Name,
        data: Bytes,
    ) -> Result<Blame, StoreError> {
        Self::put_with(client, name, data, |object| Object { pure: self.pure, ..object }).await
    }

    async fn put_with(
        client: &NodeClient,
        name: &Name,
        data: Bytes,
        adjust: impl FnOnce(Object) -> Object,
    ) -> Result<Blame, StoreError> {
        let put =
            Put { name, source: Box::new(Cursor::new(data)), attributes: None, progress: &drop };
        Ok(put.run_with(client, adjust).await?.blame)
    }

    /// What a `get` wrote, even if it then failed.
    pub async fn get(
        &self,
        client: &NodeClient,
        name: &Name,
    ) -> (Vec<u8>, Result<Blame, StoreError>) {
        let (output, client) = (Collected::default(), Client::Nodes(client.clone()));
        let get = async {
            client
                .get(
                    name,
                    client.find(name, None).await?,
                    &Wanted::default(),
                    output.clone(),
                    |_, _| {},
                )
                .await
        };
        let outcome = get.await;
        let written = std::mem::take(&mut *output.0.locked());
        (written, outcome.map(|moved| moved.blame))
    }

    /// Stores an object whose one stripe enters the code as a bait, and returns its bytes. Where
    /// objects are sealed, that takes the key: the bytes are the bait under the key stream.
    pub async fn put_bait(
        &self,
        name: &Name,
        rng: &mut fastrand::Rng,
    ) -> Result<Bytes, StoreError> {
        let (bait, salt) = (Bait { rows: self.roster.store.shape().rows() }, random_bytes());
        let mut data = bait.source(rng);
        let len = data.len() - TAG_LEN;
        if !self.pure {
            self.keys.cipher(self.keys.id(name), Version { number: 0, salt }).seal(0, &mut data);
        }
        let data = Bytes::from(data).slice(..len);
        let adjust = |it: Object| Object {
            symbols: bait.symbols(),
            pure: self.pure,
            put: Version { salt, ..it.put },
            ..it
        };
        Self::put_with(&self.patient_client()?, name, data.clone(), adjust).await?;
        Ok(data)
    }

    /// An object of one stripe, and that stripe as it entered the code.
    pub async fn source(&self, name: &Name) -> Result<(Object, Bytes), StoreError> {
        let client = self.patient_client()?;
        let survey = client.cluster.lookup(self.keys.id(name), 0).await?;
        let missing = || StoreError::NotFound(name.clone());
        let object = survey.record.and_then(|record| record.object()).ok_or_else(missing)?;
        let source = |decoded: Decoded<'_>| match decoded.finding {
            Finding::Source(source) => Ok(Some(Bytes::from(source))),
            Finding::Certified(_) => Ok(None),
        };
        let mut reader = Reader::new(&client.cluster, object, survey.holders, Plan::Every, source);
        Ok((object, reader.next().await?.ok_or_else(missing)?))
    }

    /// The weights in the first packet of `object` on the disk of `node`.
    pub fn weights(&self, node: usize, object: &Object) -> Option<Matrix> {
        let store = &self.roster.store;
        let mut file = self.nodes[node].node.disk.read_share(object).ok()?;
        let packet = file.read(packet::max_len(store, object.symbols)).ok()?;
        let share = StripeOf { store, object, stripe: 0 }.share(node, None, &packet)?;
        Some(share.weights().clone())
    }
}

impl Write for Collected {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.locked().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
