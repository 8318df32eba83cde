//! Finds the versions of names. Liars can only withhold records, and a lookup quorum has an honest back
//! end that does not.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};

use super::BackendClient;
use super::checkpoint::{Checkpoint, Standing};
use super::layout::{MARKS, Mark, Record, folder_of, folder_of_prefix};
use crate::code::PathSet;
use crate::store::error::{Fault, StoreError};
use crate::store::record::{Name, Version};
use crate::store::report::{Blame, Found, Listed};
use crate::store::rounds::Wait;
use crate::sync::Lock;

pub(super) const NAMES_AT_ONCE: usize = 16;
/// How often to list again because a prune has run meanwhile.
const RESTARTS: usize = 8;

/// What the back ends hold in one folder.
pub(super) struct Survey {
    pub answered: PathSet,
    pub histories: Vec<History>,
    pub marks: BTreeSet<Mark>,
    pub checkpoint: Arc<Checkpoint>,
}

/// The records of one name, from the oldest.
#[derive(Default)]
pub(super) struct History(pub Vec<Shown>);

pub(super) struct Shown {
    pub record: Record,
    pub nodes: PathSet,
    pub standing: Standing,
}

impl Survey {
    /// The next write must have a higher version number than this.
    pub fn floor(&self) -> u64 {
        let records = self.histories.iter().flat_map(|it| &it.0).map(|it| it.record.version);
        records.chain(self.marks.last().map(|it| it.floor)).max().map_or(0, |it| it.number)
    }
}

impl History {
    /// It may be that of a removal.
    pub fn current(&self) -> Option<&Shown> {
        let newest = self.0.iter().rfind(|it| it.standing != Standing::Void);
        newest.filter(|it| it.standing == Standing::Open)
    }

    /// The earlier versions that were replaced less than `keep` ago. One that only T back ends show was
    /// never acknowledged, or has been pruned.
    pub fn earlier(&self, keep: Duration, tolerate: usize) -> impl Iterator<Item = &Shown> {
        let (now, counting) = (Version::now() / 1_000_000, self.0.iter());
        let counting = counting.filter(|it| it.standing != Standing::Void);
        let is_kept = move |(old, new): &(&Shown, &Shown)| {
            let is_recent =
                !keep.is_zero() && now <= new.record.written.saturating_add(keep.as_secs());
            is_recent && old.nodes.len() > tolerate
        };
        counting.clone().zip(counting.skip(1)).filter(is_kept).map(|(old, _)| old)
    }

    pub fn blame(&self, answered: PathSet) -> Blame {
        let stale = self.current().map_or(PathSet::default(), |it| answered - it.nodes);
        Blame { stale, ..Blame::default() }
    }
}

impl BackendClient {
    /// Lists the records below `folder` at `nodes`.
    pub(super) async fn survey(
        &self,
        nodes: PathSet,
        folder: &str,
        wait: Wait,
    ) -> Result<Survey, StoreError> {
        for _ in 0..RESTARTS {
            let known = self.checkpoint.locked().floor;
            // A checkpoint is written before the records that it stands for go, so it is looked for last.
            let list = |node: usize| {
                self.rounds.persist(node, move || async move {
                    let parse = |key: &str, _| Record::parse(&self.keys, key);
                    let records = self.backends[node].list(folder, parse).await?;
                    Ok((records, self.marks_at(node).await?))
                })
            };
            let answers = self.rounds.each(nodes & self.rounds.reachable(), wait, list).await;
            self.rounds.require(answers.nodes(), self.lookup_quorum(), "answer")?;
            let (records, marks): (Vec<_>, Vec<_>) =
                answers.values.into_iter().map(Option::unzip).unzip();
            let survey = self.weigh(records, marks).await;
            // A new checkpoint may speak of records that came after they were listed.
            match survey {
                Some(survey) if survey.checkpoint.floor == known => return Ok(survey),
                _ => {}
            }
        }
        Err(StoreError::Backend(
            "too few back ends can show the store's checkpoint; bring back those that are down"
                .into(),
        ))
    }

    pub(super) async fn marks_at(&self, node: usize) -> Result<Vec<Mark>, Fault> {
        self.backends[node].list(MARKS, |key, _| Mark::parse(&self.keys, key)).await
    }

    /// The listings are by back end.
    async fn weigh(
        &self,
        records: Vec<Option<Vec<Record>>>,
        marks: Vec<Option<Vec<Mark>>>,
    ) -> Option<Survey> {
        let (mut answered, mut shown_marks) = (PathSet::filled(&marks), BTreeMap::new());
        for (node, marks) in marks.iter().enumerate() {
            for mark in marks.iter().flatten() {
                shown_marks.entry(*mark).or_insert_with(PathSet::default).insert(node);
            }
        }
        let mut checkpoint = self.checkpoint.locked().clone();
        for (mark, &nodes) in shown_marks.iter().rev().filter(|(mark, _)| mark.is_checkpoint) {
            if Some(mark.floor) > checkpoint.floor {
                // Whoever lists a checkpoint and cannot show it has not answered in full.
                let Some(newer) = self.fetch_checkpoint(*mark, nodes & answered).await else {
                    answered = answered - nodes;
                    continue;
                };
                checkpoint = newer;
            }
            break;
        }
        if answered.len() < self.lookup_quorum() {
            return None;
        }
        let mut all = BTreeMap::<(String, Version), Shown>::new();
        for (node, records) in records.into_iter().enumerate() {
            for record in records.into_iter().flatten() {
                let (nodes, standing) = (PathSet::default(), checkpoint.standing(record.version));
                let place = all.entry((record.folder.clone(), record.version));
                place.or_insert(Shown { record, nodes, standing }).nodes.insert(node);
            }
        }
        let mut histories: Vec<History> = Vec::new();
        for shown in all.into_values() {
            match histories.last_mut().filter(|it| it.0[0].record.folder == shown.record.folder) {
                Some(history) => history.0.push(shown),
                None => histories.push(History(vec![shown])),
            }
        }
        let marks = shown_marks.into_keys().collect();
        Some(Survey { answered, histories, marks, checkpoint })
    }

    async fn fetch_checkpoint(&self, mark: Mark, nodes: PathSet) -> Option<Arc<Checkpoint>> {
        let open = |body: &[u8]| Checkpoint::open(&self.keys, mark.floor, body);
        let fetched = Arc::new(self.first_true_body(nodes, &mark.key(&self.keys), open).await?);
        let mut newest = self.checkpoint.locked();
        if fetched.floor > newest.floor {
            *newest = fetched;
        }
        Some(newest.clone())
    }

    /// Reads `key` at one of `nodes` after another, until `open` takes it.
    async fn first_true_body<T>(
        &self,
        nodes: PathSet,
        key: &str,
        open: impl Fn(&[u8]) -> Option<T>,
    ) -> Option<T> {
        let prompt = self.rounds.prompt();
        let order: Vec<usize> = (nodes & prompt).iter().chain((nodes - prompt).iter()).collect();
        for node in order {
            let get =
                |node: usize| self.rounds.persist(node, move || self.backends[node].get(key, None));
            let mut answers = self.rounds.each(PathSet::from_iter([node]), Wait::All, get).await;
            if let Some(value) = answers.values[node].take().flatten().and_then(|body| open(&body))
            {
                return Some(value);
            }
        }
        None
    }

    /// The record with its name, unless that is long and no back end has it whole.
    pub(super) async fn named(&self, shown: &Shown) -> Record {
        let mut record = shown.record.clone();
        if record.name.is_none() {
            let open = |body: &[u8]| shown.record.name_in(&self.keys, body);
            record.name = self.first_true_body(shown.nodes, &record.key(&self.keys), open).await;
        }
        record
    }

    /// Finishes a write that was interrupted, so that later readers see what this one saw. It returns
    /// the back ends that have the record.
    pub(super) async fn settle(&self, shown: &Shown, writable: PathSet) -> PathSet {
        let missing = self.shape().write_quorum().saturating_sub(shown.nodes.len());
        if missing == 0 {
            self.note_seen(&shown.record);
            return shown.nodes;
        }
        let (record, behind) = (self.named(shown).await, writable - shown.nodes);
        let (key, body) = (record.key(&self.keys), record.body(&self.keys));
        let (behind, wait) = (behind & self.rounds.reachable(), Wait::Thorough(missing));
        shown.nodes | self.put_each(behind, wait, &key, |_| vec![body.clone()]).await
    }

    /// Surveys one name, and returns that with the back ends that may be written to.
    pub(super) async fn lookup(&self, name: &Name) -> Result<(Survey, PathSet), StoreError> {
        let ready = self.ready().await?;
        let survey =
            self.survey(ready.readable, &folder_of(&self.keys, name), self.brisk()).await?;
        Ok((survey, ready.writable))
    }

    pub(in crate::store) async fn find(
        &self,
        name: &Name,
        version: Option<u64>,
    ) -> Result<Option<Found>, StoreError> {
        let (mut survey, writable) = self.lookup(name).await?;
        let mut history = survey.histories.pop().unwrap_or_default();
        history.0.iter_mut().for_each(|shown| shown.record.name = Some(name.clone()));
        let Some(current) = history.current() else { return Ok(None) };
        self.settle(current, writable).await;
        let mut kept = history.earlier(self.keep, self.shape().tolerate()).chain([current]);
        let shown = match version {
            Some(version) => kept.find(|it| it.record.version.number == version),
            None => Some(current),
        };
        let (object, holders) = (shown.and_then(|it| it.record.object(&self.store.code)), writable);
        Ok(object.map(|object| Found { object, holders, blame: history.blame(survey.answered) }))
    }

    /// The objects in the folders of `prefix`. Not all of them need start with the rest of it.
    pub(in crate::store) async fn list(
        &self,
        prefix: &[u8],
        with_earlier: bool,
    ) -> Result<(Vec<Listed>, Blame), StoreError> {
        let (ready, folder) = (self.ready().await?, folder_of_prefix(&self.keys, prefix));
        let survey = self.survey(ready.readable, &folder, self.brisk()).await?;
        let mut blame = Blame::default();
        survey.histories.iter().for_each(|history| blame |= history.blame(survey.answered));
        let keep = if with_earlier { self.keep } else { Duration::ZERO };
        let list = |history: History| self.list_one(history, keep, ready.writable);
        let listed = stream::iter(survey.histories).map(list).buffer_unordered(NAMES_AT_ONCE);
        Ok((listed.concat().await, self.rounds.with_down(blame)))
    }

    async fn list_one(&self, history: History, keep: Duration, writable: PathSet) -> Vec<Listed> {
        let Some(current) = history.current() else { return Vec::new() };
        // A copy of the record without its name could replace a whole one.
        let current = &Shown { record: self.named(current).await, ..*current };
        if current.record.name.is_some() {
            self.settle(current, writable).await;
        }
        let mut kept: Vec<&Shown> = history.earlier(keep, self.shape().tolerate()).collect();
        kept.push(current);
        let mut listed = Vec::new();
        for shown in kept {
            if let Some(object) = shown.record.object(&self.store.code) {
                let is_current = shown.record.version == current.record.version;
                let name = self.named(shown).await.name;
                listed.extend(name.map(|name| Listed { name, object, is_current }));
            }
        }
        listed
    }

    /// Enough that one of them is honest, and has the last write.
    pub(super) fn lookup_quorum(&self) -> usize {
        2 * self.shape().tolerate() + 1
    }
}
