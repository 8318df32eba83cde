//! What a scrub checks on back ends: the checkpoint, and every version's record and segments.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::BackendClient;
use super::checkpoint::Checkpoint;
use super::prune::orphans;
use super::read::RUN;
use super::record::Record;
use super::repair::AT_ONCE;
use super::survey::History;
use crate::code::PathSet;
use crate::store::error::StoreError;
use crate::store::packet::{Decoded, Finish};
use crate::store::places::{Inspection, Subject};
use crate::store::report::{Blame, Damage};

pub(in crate::store) struct Item {
    what: What,
    /// The back ends that have listed what they hold.
    nodes: PathSet,
}

enum What {
    /// The store's checkpoint, which every read needs.
    Checkpoint(Arc<Checkpoint>),
    /// One version, and all the records of its name.
    Version(Box<Record>, Arc<History>),
}

impl Inspection for BackendClient {
    type Detail = Item;

    async fn inventory(&self) -> Result<(Vec<Subject<Item>>, u64), StoreError> {
        let mut inventory = self.list_everything(self.ready().await?).await?;
        let (unfinished, nodes) =
            (orphans(&inventory.survey, &inventory.holdings).len() as u64, inventory.nodes);
        let subject = |key, what| Subject {
            key,
            size: None,
            is_current: true,
            answered: nodes,
            blame: Blame::default(),
            detail: Item { what, nodes },
        };
        let checkpoint = inventory.survey.checkpoint.clone();
        let mut subjects = vec![subject(([0; 32], checkpoint.floor), What::Checkpoint(checkpoint))];
        for history in std::mem::take(&mut inventory.survey.histories).into_iter().map(Arc::new) {
            let current = history.current().map(|it| it.record.version);
            subjects.extend(self.kept(&history).map(|shown| {
                let Record { id, version, size, .. } = shown.record;
                let what = What::Version(shown.record.clone().into(), history.clone());
                let blame = Blame { stale: self.lacking(&inventory, shown), ..Blame::default() };
                Subject {
                    size,
                    is_current: Some(version) == current,
                    blame,
                    ..subject((id, Some(version)), what)
                }
            }));
        }
        Ok((subjects, unfinished))
    }

    async fn check(&self, Item { what, nodes }: &Item) -> Damage {
        match what {
            What::Version(record, history) => {
                self.check_version(&self.named(record, history).await, *nodes).await
            }
            What::Checkpoint(checkpoint) => {
                let Some((key, body)) = checkpoint.seal(&self.keys) else {
                    return Damage::default();
                };
                let blame = self.check_key(*nodes, &key, Some(&body)).await;
                Damage { is_checkpoint: true, blame, ..Damage::default() }
            }
        }
    }

    async fn mend(&self, damaged: &[(Subject<Item>, Damage)]) -> Vec<String> {
        let ready = match self.ready().await {
            Ok(ready) => ready,
            Err(error) => return vec![error.to_string()],
        };
        let mend = async |(Subject { detail, .. }, damage): &(Subject<Item>, Damage)| {
            let targets = damage.nodes() & ready.writable;
            match &detail.what {
                What::Checkpoint(checkpoint) => self.copy_checkpoint(checkpoint, targets).await,
                What::Version(record, history) => {
                    self.rewrite(&self.named(record, history).await, detail.nodes, targets).await?;
                }
            }
            Ok(())
        };
        let outcomes: Vec<Result<(), StoreError>> =
            stream::iter(damaged).map(mend).buffer_unordered(AT_ONCE).collect().await;
        let left_alone = ready.unlabelled.iter().map(|node| self.cannot_mend(ready, node));
        outcomes
            .into_iter()
            .filter_map(Result::err)
            .chain(left_alone)
            .map(|it| it.to_string())
            .collect()
    }

    async fn sweep(&self) -> Result<(u64, u64), StoreError> {
        self.prune(None, true).await.map(|it| (it.swept, it.unfinished))
    }
}

impl BackendClient {
    /// Waits for every back end, and returns those that are left without a label.
    pub(in crate::store) async fn prepare_scrub(&self, mends: bool) -> Result<PathSet, StoreError> {
        let to_mend = if mends { self.rounds.nodes } else { PathSet::default() };
        Ok(self.prepare_upkeep(to_mend, PathSet::default()).await?.unlabelled)
    }

    async fn named(&self, record: &Record, history: &History) -> Record {
        Record { name: self.name_of(history).await, ..record.clone() }
    }

    /// Blames those of `nodes` that lack `key`, or have another body than the true one, if that is known.
    async fn check_key(&self, nodes: PathSet, key: &str, body: Option<&Bytes>) -> Blame {
        let get =
            |node: usize| self.rounds.persist(node, move || self.backends[node].get(key, None));
        let answers = self.rounds.each(nodes & self.rounds.reachable(), self.thorough(), get).await;
        let mut blame = Blame::default();
        answers
            .faults
            .iter()
            .filter(|(_, it)| !it.is_silence())
            .for_each(|(node, _)| blame.stale.insert(*node));
        for (node, found) in answers.values.into_iter().enumerate() {
            match found {
                Some(None) => blame.stale.insert(node),
                Some(Some(found)) if body.is_some_and(|it| *it != found) => {
                    blame.liars.insert(node)
                }
                _ => {}
            }
        }
        blame
    }

    /// Reads a record and all its shares at `nodes`.
    async fn check_version(&self, record: &Record, nodes: PathSet) -> Damage {
        let mut damage = Damage { name: record.name.clone(), ..Damage::default() };
        let body = record.name.as_ref().map(|_| record.body(&self.keys));
        damage.blame = self.check_key(nodes, &record.key(&self.keys), body.as_ref()).await;
        let Some(object) = record.object(&self.store.code) else { return damage };
        let keys = self.keys.clone();
        let open: Arc<Finish<()>> = Arc::new(move |it: Decoded<'_>| Ok(it.open(&keys).map(drop)));
        for run in self.geometry(object).runs(0..object.stripes(&self.store.code), RUN) {
            match self.fetch(nodes, self.thorough(), object, run, open.clone()).await {
                Ok((_, moved)) => damage.blame |= moved.blame,
                Err(error) => return Damage { unreadable: Some(error), ..damage },
            }
        }
        damage
    }
}
