//! Writes the segments of a put, and records.

use bytes::Bytes;

use super::BackendClient;
use super::layout::{PLACEHOLDER, Segment};
use super::place::Purpose;
use super::record::Record;
use crate::code::PathSet;
use crate::store::error::StoreError;
use crate::store::places::{Batching, Upload};
use crate::store::record::{Object, Version};
use crate::store::rounds::Wait;

/// A put that has no record yet.
pub(in crate::store) struct Segments<'a> {
    client: &'a BackendClient,
    object: Object,
    /// The back ends that the put began with, and those that have taken every segment so far.
    asked: PathSet,
    holders: PathSet,
    /// Every key that the put has begun to write.
    keys: Vec<String>,
    next: u64,
}

impl<'a> Segments<'a> {
    pub fn new(client: &'a BackendClient, object: Object, nodes: PathSet) -> Self {
        Self { client, object, asked: nodes, holders: nodes, keys: Vec::new(), next: 0 }
    }

    async fn write(
        &mut self,
        number: u64,
        body: impl Fn(usize) -> Vec<Bytes>,
    ) -> Result<(), StoreError> {
        let key = Segment { put: self.object.put, number }.key(&self.client.keys);
        self.keys.push(key.clone());
        self.holders = self.client.put_at_quorum(self.holders, &key, Purpose::Share, body).await?;
        Ok(())
    }
}

impl Upload for Segments<'_> {
    fn batching(&self) -> Batching {
        Batching { stripes: self.client.geometry(self.object).stripes_in_segment(), ahead: 1 }
    }

    async fn announce(&mut self) -> Result<(), StoreError> {
        self.write(PLACEHOLDER, |_| Vec::new()).await
    }

    async fn send(&mut self, bodies: Vec<Vec<Bytes>>) -> Result<u64, StoreError> {
        self.write(self.next, |node| bodies[node].clone()).await?;
        self.next += 1;
        Ok(self.holders.iter().flat_map(|node| &bodies[node]).map(|chunk| chunk.len() as u64).sum())
    }

    async fn finish(self, _: &Object) -> Result<PathSet, StoreError> {
        Ok(self.holders)
    }

    async fn abandon(self) {
        self.client
            .delete_each(self.asked & self.client.rounds.prompt(), |_| self.keys.clone())
            .await;
    }
}

impl BackendClient {
    pub(super) fn for_writing(&self, writable: PathSet) -> Result<PathSet, StoreError> {
        let nodes = writable & self.rounds.reachable();
        self.rounds.require(nodes, self.shape().write_quorum(), "be ready").map(|()| nodes)
    }

    /// Writes one key, and fails unless a write quorum has it.
    pub(super) async fn put_at_quorum(
        &self,
        nodes: PathSet,
        key: &str,
        purpose: Purpose,
        body: impl Fn(usize) -> Vec<Bytes>,
    ) -> Result<PathSet, StoreError> {
        let quorum = self.shape().write_quorum();
        let holders = self.put_each(nodes, Wait::Thorough(quorum), key, purpose, body).await;
        self.rounds.require(holders, quorum, "store it").map(|()| holders)
    }

    /// Writes a record, and then makes sure that no prune can have passed it over.
    pub(super) async fn write_record(
        &self,
        record: &Record,
        nodes: PathSet,
    ) -> Result<PathSet, StoreError> {
        let (key, body) = (record.key(&self.keys), record.body(&self.keys));
        let confirmed = async {
            let purpose = if record.size.is_some() { Purpose::Record } else { Purpose::Removal };
            let holders = self.put_at_quorum(nodes, &key, purpose, |_| vec![body.clone()]).await?;
            match self.highest_fence(holders).await? {
                Some(fence) if fence.number > record.version.number => Err(StoreError::Overtaken),
                _ => Ok(holders),
            }
        };
        let holders = confirmed.await.map_err(|error| StoreError::InDoubt(error.into()))?;
        self.note_seen(record);
        Ok(holders)
    }

    /// The highest floor among the marks at `nodes`. A checkpoint counts as a fence too.
    pub(super) async fn highest_fence(
        &self,
        nodes: PathSet,
    ) -> Result<Option<Version>, StoreError> {
        let list = |node: usize| self.rounds.persist(node, move || self.marks_at(node));
        let answers = self.rounds.each(nodes, Wait::Brisk(self.lookup_quorum()), list).await;
        self.rounds.require(answers.nodes(), self.lookup_quorum(), "answer")?;
        Ok(answers.values.iter().flatten().flatten().map(|mark| mark.floor).max())
    }
}
