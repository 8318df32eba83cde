//! What the commands need of nodes.

mod prune;
mod repair;
mod scrub;
mod upload;

use std::ops::Range;
use std::sync::Arc;

use super::cluster::{Cluster, Roster};
use super::message::Call;
use super::reader::{Plan, Reader};
use super::record::{Body, Content, Record, folders_of};
use super::survey::Survey;
use crate::code::PathSet;
use crate::store::error::StoreError;
use crate::store::keys::Keys;
use crate::store::machine::{Machine, ThisMachine};
use crate::store::packet::Decoded;
use crate::store::places::{Context, Places, Prepared, Stored};
use crate::store::record::{Name, Object, ObjectId, Version, time_of};
use crate::store::report::{Blame, Found, Listed};
use crate::store::rounds::Wait;
use crate::store::sink::Sink;
pub(crate) use repair::repair;

/// One command's view of the store.
#[derive(Clone)]
pub(crate) struct NodeClient {
    pub(in crate::store) cluster: Arc<Cluster>,
    keys: Arc<Keys>,
    machine: Arc<dyn Machine>,
}

impl NodeClient {
    pub fn new(roster: &Roster, keys: Arc<Keys>) -> Result<Self, StoreError> {
        if keys.signing_key() != roster.store.signing_key {
            return Err(StoreError::WrongSecret);
        }
        Ok(Self::over(
            Cluster::new(roster, roster.store.shape().all_nodes()),
            keys,
            Arc::new(ThisMachine),
        ))
    }

    pub(in crate::store) fn over(
        cluster: Cluster,
        keys: Arc<Keys>,
        machine: Arc<dyn Machine>,
    ) -> Self {
        Self { cluster: Arc::new(cluster), keys, machine }
    }

    /// A record that says what the current record of `survey` does, under another version.
    fn sign_again(&self, survey: &Survey, version: Version) -> Record {
        let removal = Body {
            id: survey.id,
            version,
            content: None,
            folders: None,
            written: self.machine.seconds(),
        };
        let body = survey.record.clone().map_or(removal, |it| Body { version, ..it.body });
        let name = body.content.as_ref().and_then(|content| content.name(&self.keys));
        let folders = name.map(|it| folders_of(&self.keys, it.as_bytes())).or(body.folders);
        Record::sign(&self.cluster.store, &self.keys, Body { folders, ..body })
    }

    /// Hands a record to the nodes. Returns the nodes that have it on disk.
    async fn hand_out(&self, record: Record) -> Result<PathSet, StoreError> {
        let (cluster, quorum) = (&self.cluster, self.cluster.shape().write_quorum());
        let call = Call::Commit(record.bytes);
        let nodes =
            cluster.ask::<()>(cluster.reachable(), &call, Wait::Thorough(quorum)).await.nodes();
        let confirmed = cluster.require(nodes, quorum, "confirm it");
        confirmed.map_err(|error| StoreError::InDoubt(error.into()))?;
        Ok(nodes)
    }

    /// Finishes a write that was interrupted, so that later readers see what this one saw.
    async fn settle(&self, survey: &Survey) {
        let missing = self.cluster.shape().write_quorum().saturating_sub(survey.current.len());
        if let Some(record) = survey.record.as_ref().filter(|_| missing > 0) {
            let behind = (survey.answered - survey.current) & self.cluster.prompt();
            let call = Call::Commit(record.bytes.clone());
            self.cluster.ask::<()>(behind, &call, Wait::Thorough(missing)).await;
        }
    }

    fn found(&self, record: &Record, holders: PathSet, blame: Blame) -> Option<Found> {
        let content = record.content.as_ref()?;
        Some(Found {
            object: content.object,
            attributes: content.attributes(&self.keys),
            holders,
            blame,
        })
    }

    fn listed(&self, record: &Record, is_current: bool) -> Option<Listed> {
        let content = record.content.as_ref()?;
        let (name, attributes) = (content.name(&self.keys)?, content.attributes(&self.keys));
        Some(Listed {
            name,
            object: content.object,
            attributes,
            stored_at: time_of(record.written),
            is_current,
        })
    }
}

impl Places for NodeClient {
    type Upload<'a> = upload::Uploads<'a>;

    fn context(&self) -> Context<'_> {
        Context {
            store: &self.cluster.store,
            keys: &self.keys,
            rounds: &self.cluster,
            machine: &*self.machine,
        }
    }

    async fn find(&self, name: &Name, version: Option<u64>) -> Result<Option<Found>, StoreError> {
        let survey = self.cluster.lookup(self.keys.id(name), 0).await?;
        self.settle(&survey).await;
        let is_wanted = |it: &Found| {
            it.object.id == survey.id && version.is_none_or(|v| v == it.object.version())
        };
        let current =
            survey.record.as_ref().and_then(|it| self.found(it, survey.holders, survey.blame()));
        let current = current.filter(is_wanted);
        if current.is_some() || version.is_none() {
            return Ok(current);
        }
        let earlier = self.cluster.earlier(survey.id[0]).await?.into_iter();
        Ok(earlier
            .filter_map(|it| self.found(&it.record, it.holders, Blame::default()))
            .find(is_wanted))
    }

    async fn list(
        &self,
        prefix: &[u8],
        with_earlier: bool,
    ) -> Result<(Vec<Listed>, Blame), StoreError> {
        let (mut listed, mut blame) = (Vec::new(), Blame::default());
        let folder = folders_of(&self.keys, prefix).pop();
        for survey in self.cluster.list(folder, 0).await? {
            let found = survey.record.as_ref().and_then(|record| self.listed(record, true));
            let found = found.filter(|it| it.name.as_bytes().starts_with(prefix));
            let folders = survey.record.as_ref().and_then(|record| record.folders.as_ref());
            let is_inside = |folder| folders.map(|folders| folders.contains(&folder));
            let is_inside =
                folder.map_or(Some(true), is_inside).or(found.is_some().then_some(true));
            // A node is right to leave out a name that lies elsewhere.
            if is_inside != Some(false) {
                self.settle(&survey).await;
            }
            if is_inside == Some(true) || survey.record.is_none() {
                blame |= survey.blame();
            }
            listed.extend(found);
        }
        if with_earlier {
            let earlier = self.cluster.all_earlier().await?;
            listed.extend(earlier.iter().filter_map(|it| self.listed(&it.record, false)));
        }
        Ok((listed, blame))
    }

    async fn read(
        &self,
        found: &Found,
        stripes: Range<u64>,
        sink: &mut Sink<'_>,
    ) -> Result<(), StoreError> {
        let keys = self.keys.clone();
        let open = move |decoded: Decoded<'_>| Ok(decoded.open(&keys));
        let reader = Reader::new(&self.cluster, found.object, found.holders, Plan::Read, open);
        let mut reader = reader.starting_at(stripes.start).ending_before(stripes.end);
        while let Some(data) = reader.next().await? {
            sink.take(data).await?;
        }
        sink.moved.wire_bytes += reader.wire_bytes;
        sink.moved.blame |= reader.blame;
        Ok(())
    }

    async fn prepare(&self, name: &Name) -> Result<Prepared, StoreError> {
        let quorum = self.cluster.shape().write_quorum();
        let survey = self.cluster.lookup(self.keys.id(name), quorum).await?;
        self.cluster.require(survey.answered, quorum, "answer")?;
        let has_object = survey.record.as_ref().is_some_and(|it| it.content.is_some());
        Ok(Prepared {
            floor: survey.floor(),
            has_object,
            nodes: survey.answered,
            liars: survey.liars,
        })
    }

    fn new_object(&self, id: ObjectId, put: Version) -> Object {
        Object {
            id,
            put,
            size: 0,
            symbols: Object::usual_symbols(&self.cluster.store.code),
            pure: false,
        }
    }

    fn upload(&self, _: Object, nodes: PathSet) -> Self::Upload<'_> {
        upload::Uploads::new(&self.cluster, nodes)
    }

    /// A node without the share takes the record too, since that says which version to repair.
    async fn commit(
        &self,
        name: &Name,
        version: Version,
        content: Option<Stored>,
        _: PathSet,
    ) -> Result<PathSet, StoreError> {
        let body = Body {
            id: self.keys.id(name),
            version,
            content: content.map(|it| Content::seal(&self.keys, name, it)),
            folders: Some(folders_of(&self.keys, name.as_bytes())),
            written: self.machine.seconds(),
        };
        self.hand_out(Record::sign(&self.cluster.store, &self.keys, body)).await
    }
}
