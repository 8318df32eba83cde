//! Finds the current version of names. Records are signed, so liars can only withhold them, and a
//! lookup quorum has an honest node that does not.

use std::collections::BTreeMap;

use super::checkpoint::{Checkpoint, Fence};
use super::cluster::Cluster;
use super::message::{self, Call, Entry, Looked, MAX_BUCKET_LEN};
use crate::code::PathSet;
use crate::link::Stream;
use crate::store::error::{Fault, StoreError};
use crate::store::keys::Store;
use crate::store::nodes::record::{Folder, Record};
use crate::store::record::{Object, ObjectId};
use crate::store::report::Blame;
use crate::store::rounds::{Retries, Wait};

/// No clock reaches this version number, so staged puts from here up are ignored. More than T liars could
/// otherwise use up a name's versions.
const IMPLAUSIBLE_VERSION: u64 = 1 << 62;

/// What the nodes say about one name.
#[derive(Clone, Debug)]
pub(in crate::store) struct Survey {
    pub id: ObjectId,
    /// The newest record that any node showed, of those that no checkpoint has voided.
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
    /// The highest fence that any node showed. Only a lookup learns it, and a listing does not.
    pub fence: Option<Fence>,
}

impl Survey {
    /// `entries` are by node. A node that `answered` without an entry has nothing.
    pub fn of(
        store: &Store,
        checkpoint: Option<&Checkpoint>,
        id: ObjectId,
        answered: PathSet,
        entries: &[Option<Entry>],
    ) -> Self {
        let shown = |node: usize| entries[node].as_ref()?.record.as_ref();
        let showing = |bytes: &Vec<u8>| -> PathSet {
            answered.iter().filter(|&node| shown(node) == Some(bytes)).collect()
        };
        let mut distinct: Vec<&Vec<u8>> = answered.iter().filter_map(shown).collect();
        distinct.sort();
        distinct.dedup();
        let (mut record, [mut liars, mut void]) = (None::<Record>, [PathSet::default(); 2]);
        for bytes in distinct {
            match Record::verify(store, bytes).filter(|found| found.id == id) {
                Some(found) if checkpoint.is_some_and(|it| it.voids(&found)) => {
                    void |= showing(bytes)
                }
                Some(found) => record = record.into_iter().chain([found]).max_by_key(|r| r.version),
                None => liars |= showing(bytes),
            }
        }
        let mut shares: BTreeMap<Object, PathSet> = BTreeMap::new();
        for node in answered.iter() {
            let listed = entries[node].iter().flat_map(|entry| &entry.shares);
            listed.for_each(|object| shares.entry(*object).or_default().insert(node));
        }
        let object = record.as_ref().and_then(|it| it.object());
        let holders = object.and_then(|object| shares.remove(&object)).unwrap_or_default();
        shares.retain(|object, nodes| {
            nodes.len() > store.shape().tolerate()
                && record.as_ref().is_none_or(|record| record.version < object.put)
                && object.id == id
                && checkpoint.is_none_or(|it| !it.voids_put(object))
                && object.put.number < IMPLAUSIBLE_VERSION
                && object.is_well_formed(&store.code)
        });
        let current = record.as_ref().map_or(answered - void, |record| showing(&record.bytes));
        let unfinished = shares.into_iter().collect();
        Self { id, record, answered, current, holders, liars, unfinished, fence: None }
    }

    /// Whether a checkpoint may speak against this survey. Nodes that have the checkpoint show no record that it
    /// voids, but may still have staged a put that it voids.
    fn is_disputed(&self) -> bool {
        self.record.is_some() && self.current != self.answered || !self.unfinished.is_empty()
    }

    fn has_void_under(&self, checkpoint: Option<&Checkpoint>) -> bool {
        checkpoint.is_some_and(|it| {
            self.record.as_ref().is_some_and(|record| it.voids(record))
                || self.unfinished.iter().any(|(object, _)| it.voids_put(object))
        })
    }

    /// The next write must have a higher version number than this.
    pub fn floor(&self) -> u64 {
        let staged = self.unfinished.iter().map(|(object, _)| object.put);
        let known = staged.chain(self.record.as_ref().map(|record| record.version));
        known
            .map(|version| version.number)
            .chain(self.fence.as_ref().map(|it| it.floor))
            .max()
            .unwrap_or(0)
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
        self.lookup_under(None, id, wanted).await
    }

    /// The checkpoint must have been `known` before the call.
    async fn lookup_under(
        &self,
        mut known: Option<Checkpoint>,
        id: ObjectId,
        wanted: usize,
    ) -> Result<Survey, StoreError> {
        loop {
            let wait = Wait::Brisk(self.worth_waiting_for().max(wanted));
            let answers = self.ask::<Looked>(self.reachable(), &Call::Lookup(id), wait).await;
            self.expect_all(&answers);
            let answered = answers.nodes();
            self.require(answered, self.lookup_quorum(), "answer")?;
            let (entries, mut fences): (Vec<_>, Vec<_>) =
                answers.values.into_iter().map(Option::unzip).unzip();
            let survey = Survey::of(&self.store, known.as_ref(), id, answered, &entries);
            if survey.is_disputed() {
                // The checkpoint may speak of writes that came after the answers, so the nodes are asked again.
                let shown = self.checkpoint(id[0], answered).await?;
                known = shown.into_iter().chain(known).max_by_key(|it| it.floor);
                if survey.has_void_under(known.as_ref()) {
                    continue;
                }
            }
            fences.dedup();
            let verify = |fence: Option<Option<Vec<u8>>>| Fence::verify(&self.store, &fence??);
            let fence = fences.into_iter().filter_map(verify).max_by_key(|it| it.floor);
            return Ok(Survey { fence, ..survey });
        }
    }

    /// The highest fence that the nodes show.
    pub async fn fence(&self, wanted: usize) -> Result<Option<Fence>, StoreError> {
        let survey = self.lookup([0; 32], wanted).await?;
        self.require(survey.answered, wanted, "answer").map(|()| survey.fence)
    }

    /// The newest checkpoint at `nodes`. A lookup quorum of them must answer.
    pub async fn checkpoint(
        &self,
        bucket: u8,
        nodes: PathSet,
    ) -> Result<Option<Checkpoint>, StoreError> {
        let call = Call::Checkpoint(bucket);
        let ask = |node| self.call::<Option<Vec<u8>>>(node, &call, MAX_BUCKET_LEN);
        let answers = self.each(nodes, Wait::Brisk(self.worth_waiting_for()), ask).await;
        self.require(answers.nodes(), self.lookup_quorum(), "answer")?;
        let mut shown: Vec<Vec<u8>> = answers.values.into_iter().flatten().flatten().collect();
        shown.dedup();
        let signed = shown.iter().filter_map(|bytes| Checkpoint::verify(&self.store, bytes));
        Ok(signed.filter(|it| it.bucket == bucket).max_by_key(|it| it.floor))
    }

    /// Surveys every name, removed ones included, and waits for `wanted` nodes as a lookup does. With a
    /// `folder`, names outside it may be missing, or be shown as they once were.
    pub async fn list(
        &self,
        folder: Option<Folder>,
        wanted: usize,
    ) -> Result<Vec<Survey>, StoreError> {
        let mut listings: Vec<(usize, Option<Stream>)> =
            self.reachable().iter().map(|node| (node, None)).collect();
        let (call, mut surveys) = (Call::List(folder), Vec::new());
        for bucket in 0..=self.last_bucket {
            let steps = listings
                .iter_mut()
                .map(|(node, stream)| (*node, self.bucket(*node, &call, bucket, stream)));
            let wait = Wait::Brisk(self.worth_waiting_for().max(wanted));
            let answers = self.round(steps.collect(), wait).await;
            self.expect_all(&answers);
            let answered = answers.nodes();
            self.require(answered, self.lookup_quorum().max(wanted), "answer")?;
            listings.retain(|(node, _)| answered.contains(*node));

            let mut found = self.survey_bucket(bucket, answers.values);
            if found.iter().any(Survey::is_disputed) {
                let checkpoint = self.checkpoint(bucket, answered).await?;
                let (void, sound): (Vec<Survey>, _) =
                    found.into_iter().partition(|it| it.has_void_under(checkpoint.as_ref()));
                let ids: Vec<ObjectId> = void.iter().map(|it| it.id).collect();
                found = self
                    .at_once(ids, |id| self.lookup_under(checkpoint.clone(), id, wanted))
                    .await?;
                found.iter().try_for_each(|it| self.require(it.answered, wanted, "answer"))?;
                found.extend(sound);
            }
            surveys.append(&mut found);
        }
        Ok(surveys)
    }

    /// `listed` is by node.
    fn survey_bucket(&self, bucket: u8, listed: Vec<Option<Vec<Entry>>>) -> Vec<Survey> {
        let answered = PathSet::filled(&listed);
        let mut by_id: BTreeMap<ObjectId, Vec<(usize, Entry)>> = BTreeMap::new();
        for (node, entries) in listed.into_iter().enumerate() {
            for entry in entries.into_iter().flatten().filter(|entry| entry.id[0] == bucket) {
                by_id.entry(entry.id).or_default().push((node, entry));
            }
        }
        let found = by_id.into_iter().map(|(id, listed)| {
            let mut entries = vec![None; self.shape().nodes()];
            listed.into_iter().for_each(|(node, entry)| entries[node] = Some(entry));
            Survey::of(&self.store, None, id, answered, &entries)
        });
        // What T nodes can make up is dropped here, so it cannot fill the memory.
        found.filter(|found| found.record.is_some() || !found.unfinished.is_empty()).collect()
    }

    async fn bucket(
        &self,
        node: usize,
        call: &Call,
        bucket: u8,
        listing: &mut Option<Stream>,
    ) -> Result<Vec<Entry>, Fault> {
        let mut retries = Retries::default();
        loop {
            let attempt = async {
                let (mut stream, passed) = match listing.take() {
                    Some(stream) => (stream, 0),
                    None => (self.open(node, call.clone()).await?, bucket),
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

    fn lookup_quorum(&self) -> usize {
        self.shape().lookup_quorum().min(self.nodes.len())
    }

    /// As many nodes as answer when the N - k that may fail have failed, and T are silent.
    pub fn worth_waiting_for(&self) -> usize {
        self.lookup_quorum().max(self.shape().counts().read - self.shape().tolerate())
    }
}
