//! Finds the current version of names. Records are signed, so liars can only withhold them, and a
//! lookup quorum has an honest node that does not.

use std::collections::BTreeMap;

use super::cluster::Cluster;
use super::error::{Fault, StoreError};
use super::keys::Store;
use super::message::{self, Call, Entry, MAX_BUCKET_LEN};
use super::record::{Object, ObjectId, Record};
use super::report::Blame;
use super::rounds::{Retries, Wait};
use crate::code::PathSet;
use crate::link::Stream;

/// No clock reaches this. More than T liars could otherwise use up a name's versions.
const IMPLAUSIBLE_VERSION: u64 = 1 << 62;

/// What the nodes say about one name.
#[derive(Clone, Debug)]
pub(super) struct Survey {
    pub id: ObjectId,
    /// The newest record that any node showed.
    pub record: Option<Record>,
    pub answered: PathSet,
    /// The nodes that showed that record.
    pub current: PathSet,
    /// The nodes that say they have a share of its object.
    pub holders: PathSet,
    /// The nodes that showed a record which the client did not sign for this name.
    pub liars: PathSet,
    /// The puts above the record that more than T nodes have staged, and those nodes. Each is
    /// under way or was interrupted, perhaps after its record reached only a liar.
    pub unfinished: Vec<(Object, PathSet)>,
}

impl Survey {
    /// `entries` are by node. One that `answered` without an entry has nothing.
    pub fn of(store: &Store, id: ObjectId, answered: PathSet, entries: &[Option<Entry>]) -> Self {
        let shown = |node: usize| entries[node].as_ref()?.record.as_ref();
        let showing = |bytes: &Vec<u8>| -> PathSet {
            answered.iter().filter(|&node| shown(node) == Some(bytes)).collect()
        };
        let mut distinct: Vec<&Vec<u8>> = answered.iter().filter_map(shown).collect();
        distinct.sort();
        distinct.dedup();
        let (mut record, mut liars) = (None::<Record>, PathSet::default());
        for bytes in distinct {
            match Record::verify(store, bytes).filter(|found| found.id == id) {
                Some(found) => record = record.into_iter().chain([found]).max_by_key(|r| r.version),
                None => liars |= showing(bytes),
            }
        }
        let mut shares: BTreeMap<Object, PathSet> = BTreeMap::new();
        for node in answered.iter() {
            let listed = entries[node].iter().flat_map(|entry| &entry.shares);
            listed.for_each(|object| shares.entry(*object).or_default().insert(node));
        }
        let object = record.as_ref().and_then(Record::object);
        let holders = object.and_then(|object| shares.remove(&object)).unwrap_or_default();
        shares.retain(|object, nodes| {
            nodes.len() > store.shape().tolerate()
                && record.as_ref().is_none_or(|record| record.version < object.put)
                && object.id == id
                && object.put.number < IMPLAUSIBLE_VERSION
                && object.is_well_formed(&store.code)
        });
        let current = record.as_ref().map_or(answered, |record| showing(&record.bytes));
        let unfinished = shares.into_iter().collect();
        Self { id, record, answered, current, holders, liars, unfinished }
    }

    /// The next write must have a higher version number than this.
    pub fn floor(&self) -> u64 {
        let staged = self.unfinished.iter().map(|(object, _)| object.put);
        let known = staged.chain(self.record.as_ref().map(|record| record.version));
        known.max().map_or(0, |version| version.number)
    }

    pub fn blame(&self) -> Blame {
        let has_object = self.record.as_ref().is_some_and(|record| record.content.is_some());
        let complete = if has_object { self.current & self.holders } else { self.current };
        Blame {
            liars: self.liars,
            stale: self.answered - complete - self.liars,
            ..Blame::default()
        }
    }
}

impl Cluster {
    /// Surveys one name. It waits for the `wanted` nodes that the caller will need, if they are
    /// more than a read needs.
    pub async fn lookup(&self, id: ObjectId, wanted: usize) -> Result<Survey, StoreError> {
        let wait = Wait::Brisk(self.worth_waiting_for().max(wanted));
        let answers = self.ask::<Entry>(self.reachable(), &Call::Lookup(id), wait).await;
        self.expect_all(&answers);
        self.require(answers.nodes(), self.lookup_quorum(), "answer")?;
        Ok(Survey::of(&self.store, id, answers.nodes(), &answers.values))
    }

    /// Surveys every name, removed ones included.
    pub async fn list(&self) -> Result<Vec<Survey>, StoreError> {
        let mut listings: Vec<(usize, Option<Stream>)> =
            self.reachable().iter().map(|node| (node, None)).collect();
        let mut surveys = Vec::new();
        for bucket in 0..=u8::MAX {
            let steps = listings
                .iter_mut()
                .map(|(node, stream)| (*node, self.bucket(*node, bucket, stream)));
            let answers = self.round(steps.collect(), Wait::Brisk(self.worth_waiting_for())).await;
            self.expect_all(&answers);
            let answered = answers.nodes();
            self.require(answered, self.lookup_quorum(), "answer")?;
            listings.retain(|(node, _)| answered.contains(*node));

            let mut by_id: BTreeMap<ObjectId, Vec<(usize, Entry)>> = BTreeMap::new();
            for (node, entries) in answers.values.into_iter().enumerate() {
                for entry in entries.into_iter().flatten().filter(|entry| entry.id[0] == bucket) {
                    by_id.entry(entry.id).or_default().push((node, entry));
                }
            }
            let found = by_id.into_iter().map(|(id, listed)| {
                let mut entries = vec![None; self.shape().nodes()];
                listed.into_iter().for_each(|(node, entry)| entries[node] = Some(entry));
                Survey::of(&self.store, id, answered, &entries)
            });
            // What T nodes can make up is dropped here, so it cannot fill the memory.
            surveys.extend(
                found.filter(|found| found.record.is_some() || !found.unfinished.is_empty()),
            );
        }
        Ok(surveys)
    }

    async fn bucket(
        &self,
        node: usize,
        bucket: u8,
        listing: &mut Option<Stream>,
    ) -> Result<Vec<Entry>, Fault> {
        let mut retries = Retries::default();
        loop {
            let attempt = async {
                let (mut stream, passed) = match listing.take() {
                    Some(stream) => (stream, 0),
                    None => (self.open(node, Call::List).await?, bucket),
                };
                for _ in 0..passed {
                    message::receive_bytes(&mut stream.reader, MAX_BUCKET_LEN).await?;
                }
                message::receive(&mut listing.insert(stream).reader, MAX_BUCKET_LEN).await
            };
            match attempt.await {
                Ok(entries) => return Ok(entries),
                Err(fault) => self.retry(node, fault, &mut retries).await?,
            }
            *listing = None;
        }
    }

    /// The earlier versions of the ids that start with `bucket`, each with the nodes that keep it.
    pub async fn earlier(&self, bucket: u8) -> Result<Vec<(Record, PathSet)>, StoreError> {
        let (call, wait) = (Call::Earlier(bucket), Wait::Brisk(self.worth_waiting_for()));
        let ask = |node| self.call::<Vec<Vec<u8>>>(node, &call, MAX_BUCKET_LEN);
        let answers = self.each(self.reachable(), wait, ask).await;
        self.require(answers.nodes(), self.shape().spanning(), "list earlier versions")?;
        let mut keepers = BTreeMap::<Vec<u8>, PathSet>::new();
        for (node, records) in answers.values.into_iter().enumerate() {
            records
                .into_iter()
                .flatten()
                .for_each(|it| keepers.entry(it).or_default().insert(node));
        }
        let readable =
            keepers.into_iter().filter(|(_, nodes)| nodes.len() >= self.shape().spanning());
        let verify =
            |(bytes, nodes): (Vec<u8>, _)| Some((Record::verify(&self.store, &bytes)?, nodes));
        Ok(readable.filter_map(verify).collect())
    }

    fn lookup_quorum(&self) -> usize {
        self.shape().lookup_quorum().min(self.nodes.len())
    }

    /// As many as answer when the stated number have failed and T are silent.
    fn worth_waiting_for(&self) -> usize {
        self.lookup_quorum().max(self.shape().counts().read - self.shape().tolerate())
    }
}
