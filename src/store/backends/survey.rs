//! Finds the versions of names. Liars can only withhold records, and a lookup quorum has an honest back
//! end that does not.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::checkpoint::{Checkpoint, Standing};
use super::layout::{MARKS, Mark};
use super::place::Entry;
use super::record::Record;
use super::{BackendClient, NO_LIMIT};
use crate::code::PathSet;
use crate::store::error::{Fault, StoreError};
use crate::store::record::Version;
use crate::store::report::Blame;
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
    pub stamps: Stamps,
    pub standing: Standing,
}

/// When each back end that has a key says that it got that key.
#[derive(Default)]
pub(super) struct Stamps(Vec<(usize, u64)>);

impl Stamps {
    pub fn set(&mut self, node: usize, stamp: u64) {
        self.0.push((node, stamp));
    }

    pub fn at(&self, node: usize) -> Option<u64> {
        self.iter().find(|it| it.0 == node).map(|it| it.1)
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, u64)> {
        self.0.iter().copied()
    }

    pub fn nodes(&self) -> PathSet {
        self.iter().map(|it| it.0).collect()
    }

    pub fn without(&self, stamp: u64) -> Self {
        Self(self.iter().filter(|it| it.1 != stamp).collect())
    }
}

impl Shown {
    /// The back ends that list the record.
    pub fn nodes(&self) -> PathSet {
        self.stamps.nodes()
    }
}

impl Survey {
    /// The next write must have a higher version number than this.
    pub fn floor(&self) -> u64 {
        let records = self.histories.iter().flat_map(|it| &it.0).map(|it| it.record.version);
        records.chain(self.marks.last().map(|it| it.floor)).max().map_or(0, |it| it.number)
    }
}

impl History {
    /// The name's current record, which may be the record of a removal.
    pub fn current(&self) -> Option<&Shown> {
        let newest = self.0.iter().rfind(|it| it.standing != Standing::Void);
        newest.filter(|it| it.standing == Standing::Open)
    }

    /// The versions that were replaced and have not been pruned, each with the records after it. A version
    /// that only `tolerate` back ends show was never acknowledged, or has been pruned.
    pub fn earlier(&self, tolerate: usize) -> impl Iterator<Item = (&Shown, &[Shown])> {
        let last = self.0.iter().rposition(|it| it.standing != Standing::Void).unwrap_or(0);
        let earlier = (0..last).map(|index| (&self.0[index], &self.0[index + 1..]));
        earlier.filter(move |(it, _)| it.standing != Standing::Void && it.nodes().len() > tolerate)
    }

    pub fn blame(&self, answered: PathSet) -> Blame {
        let stale = self.current().map_or(PathSet::default(), |it| answered - it.nodes());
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
                    let parse = |it: &Entry| Some((Record::parse(&self.keys, &it.key)?, it.stamp));
                    let records = self.backends[node].list_as(folder, parse).await?;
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
        Err(StoreError::NoCheckpoint)
    }

    pub(super) async fn marks_at(&self, node: usize) -> Result<Vec<Mark>, Fault> {
        self.backends[node].list_as(MARKS, |it| Mark::parse(&self.keys, &it.key)).await
    }

    /// Merges the listings, which are indexed by back end. `None` if fewer than a lookup quorum answered in full.
    async fn weigh(
        &self,
        records: Vec<Option<Vec<(Record, u64)>>>,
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
            for (record, stamp) in records.into_iter().flatten() {
                let standing = checkpoint.standing(record.version);
                let place = all.entry((record.folder.clone(), record.version));
                let shown = place.or_insert(Shown { record, stamps: Stamps::default(), standing });
                shown.stamps.set(node, stamp);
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

    /// Reads `key` at one of `nodes` after another, until `open` accepts a body.
    pub(super) async fn first_true_body<T>(
        &self,
        nodes: PathSet,
        key: &str,
        open: impl Fn(&[u8]) -> Option<T>,
    ) -> Option<T> {
        let get =
            |node: usize| self.rounds.persist(node, move || self.backends[node].get(key, None));
        // If all of them may be liars, they could draw an answer out for ever.
        let limit = if nodes.len() > self.shape().tolerate() {
            NO_LIMIT
        } else {
            self.rounds.timing.timeout
        };
        tokio::time::timeout(limit, self.rounds.first(nodes, get, |body| open(&body?)))
            .await
            .ok()?
    }

    /// Enough back ends that one of them is honest and has the last write.
    pub(super) fn lookup_quorum(&self) -> usize {
        2 * self.shape().tolerate() + 1
    }
}
