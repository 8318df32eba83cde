//! Back ends cannot help each other, so the client rebuilds what one lacks.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::BackendClient;
use super::checkpoint::Checkpoint;
use super::layout::NAMES;
use super::place::Purpose;
use super::prune::Holdings;
use super::readiness::Readiness;
use super::record::Record;
use super::survey::{History, Shown, Survey};
use crate::code::PathSet;
use crate::store::code::Finding;
use crate::store::error::StoreError;
use crate::store::packet::{self, Decoded, Finish};
use crate::store::record::Object;
use crate::store::report::{Moved, RepairTally};
use crate::store::rounds::Wait;

pub(super) const AT_ONCE: usize = 4;

/// All that the back ends list.
pub(super) struct Inventory {
    pub survey: Survey,
    pub holdings: Holdings,
    /// The back ends that listed both their records and their shares.
    pub nodes: PathSet,
}

impl BackendClient {
    /// Labels the back ends in `to_mend` that need a label, and frees what space it can.
    pub(super) async fn prepare_upkeep(
        &self,
        to_mend: PathSet,
        named: PathSet,
    ) -> Result<Readiness, StoreError> {
        let ready = self.ready_with(to_mend, named).await?;
        if !to_mend.is_empty()
            && let Err(error) = self.prune(None, false).await
        {
            tracing::warn!("cannot prune first: {error}");
        }
        Ok(ready)
    }

    pub(super) async fn list_everything(&self, ready: Readiness) -> Result<Inventory, StoreError> {
        // Shares are written before their record, so they are listed after it.
        let mut survey = self.survey(ready.readable, NAMES, self.thorough()).await?;
        let holdings = self.holdings(survey.answered).await;
        let nodes = PathSet::filled(&holdings);
        self.rounds.note_missed(self.rounds.nodes - nodes);
        self.complete_names(survey.histories.iter_mut().collect(), b"").await;
        Ok(Inventory { survey, holdings, nodes })
    }

    /// The back ends whose listings lack some of this version, or give a wrong size.
    pub(super) fn lacking(&self, inventory: &Inventory, shown: &Shown) -> PathSet {
        let has_shares = |node: usize, object| {
            let (geometry, held) = (self.geometry(object), inventory.holdings[node].as_ref());
            geometry.segments().all(|run| {
                let size = held.and_then(|it| it.get(&geometry.segment_of(run.start)));
                size.map(|it| it.size) == Some(geometry.bytes(node, &run).end)
            })
        };
        let object = shown.record.object(&self.store.code);
        let is_whole =
            |node| shown.nodes().contains(node) && object.is_none_or(|it| has_shares(node, it));
        inventory.nodes.iter().filter(|node| !is_whole(*node)).collect()
    }

    pub(super) async fn copy_checkpoint(&self, checkpoint: &Checkpoint, targets: PathSet) {
        if let Some((key, body)) = checkpoint.seal(&self.keys) {
            self.put_each(targets, Wait::All, &key, Purpose::Upkeep, |_| vec![body.clone()]).await;
        }
    }

    /// Whether a prune has taken this version since it was listed.
    async fn has_gone(&self, record: &Record) -> bool {
        let Ok(survey) = self.survey(self.rounds.nodes, &record.folder, self.brisk()).await else {
            return false;
        };
        !survey
            .histories
            .iter()
            .flat_map(|it| self.kept(it))
            .any(|it| it.record.version == record.version)
    }

    /// Gives `targets` this version as `sources` have it: the shares, and then the record.
    pub(super) async fn rewrite(
        &self,
        record: &Record,
        sources: PathSet,
        mut targets: PathSet,
    ) -> Result<Moved, StoreError> {
        let (wanted, mut moved) = (targets, Moved::default());
        if record.name.is_none() {
            return Err(StoreError::DamagedName);
        }
        if let Some(object) = record.object(&self.store.code) {
            targets = self.rewrite_shares(object, sources, targets, &mut moved).await?;
        }
        let (key, body) = (record.key(&self.keys), record.body(&self.keys));
        let holders =
            self.put_each(targets, Wait::All, &key, Purpose::Record, |_| vec![body.clone()]).await;
        match (wanted - holders).iter().next() {
            Some(node) => {
                let reason = self.rounds.reason(node).unwrap_or_default();
                Err(StoreError::Backend { action: "write to", node, reason })
            }
            None => Ok(moved),
        }
    }

    /// Returns the targets that have taken every segment.
    async fn rewrite_shares(
        &self,
        object: Object,
        sources: PathSet,
        mut targets: PathSet,
        moved: &mut Moved,
    ) -> Result<PathSet, StoreError> {
        let (geometry, nodes) = (self.geometry(object), self.shape().nodes());
        let packets: Arc<Finish<Vec<Bytes>>> = Arc::new(move |it: Decoded<'_>| {
            let Finding::Source(source) = it.finding else { return Ok(None) };
            let (source, code) = (source.into(), &it.place.store.code);
            let packet = |node| match targets.contains(node) {
                true => packet::join(&it.header, &code.share(&source, node)).concat().into(),
                false => Bytes::new(),
            };
            Ok(Some((0..nodes).map(packet).collect()))
        });
        for run in geometry.segments() {
            targets = targets & self.rounds.reachable();
            if targets.is_empty() {
                break;
            }
            let key = geometry.segment_of(run.start).key(&self.keys);
            let (stripes, fetched) =
                self.fetch(sources, self.brisk(), object, run, packets.clone()).await?;
            moved.wire_bytes += fetched.wire_bytes;
            moved.blame.liars |= fetched.blame.liars;
            let body = |node: usize| stripes.iter().map(|it| it[node].clone()).collect();
            targets = self.put_each(targets, Wait::All, &key, Purpose::Share, body).await;
        }
        Ok(targets)
    }

    /// Gives `node`, or every back end, what its listings lack, or with `again` everything.
    pub async fn repair(
        &self,
        node: Option<usize>,
        again: bool,
        progress: impl Fn(&RepairTally),
    ) -> Result<RepairTally, StoreError> {
        let wanted = node.map_or(self.rounds.nodes, |node| PathSet::from_iter([node]));
        let ready = self.prepare_upkeep(wanted, node.into_iter().collect()).await?;
        let inventory = &self.list_everything(ready).await?;
        let targets = wanted & inventory.nodes & ready.writable;
        self.copy_checkpoint(&inventory.survey.checkpoint, targets).await;
        let lacks = |it| if again { targets } else { self.lacking(inventory, it) & targets };
        let versions =
            |history| self.kept(history).map(move |shown| (history, shown, lacks(shown)));
        let mut work: Vec<_> = inventory.survey.histories.iter().flat_map(versions).collect();
        work.retain(|(.., targets)| !targets.is_empty());
        let total_bytes = work.iter().filter_map(|(_, shown, _)| shown.record.size).sum();
        let mut tally = RepairTally { total_bytes, ..RepairTally::default() };
        let mend = async |(history, shown, targets): (&History, &Shown, PathSet)| {
            let record = Record { name: self.name_of(history).await, ..shown.record.clone() };
            match self.rewrite(&record, inventory.nodes, targets).await {
                Err(_) if self.has_gone(&record).await => (None, Ok(Moved::default())),
                outcome => (record.size, outcome),
            }
        };
        let mut mending = stream::iter(work).map(mend).buffer_unordered(AT_ONCE);
        while let Some((size, outcome)) = mending.next().await {
            match outcome {
                Ok(moved) => {
                    tally.rebuilt += u64::from(size.is_some());
                    tally.bytes += size.unwrap_or(0);
                    tally.wire_bytes += moved.wire_bytes;
                    tally.liars |= moved.blame.liars.0;
                }
                Err(error) => {
                    tally.failed += 1;
                    tally.first_failure.get_or_insert(error.to_string());
                }
            }
            progress(&tally);
        }
        if let Some(node) = (wanted - targets).iter().next() {
            return Err(self.cannot_mend(ready, node));
        }
        Ok(RepairTally { finished: true, down: self.rounds.down().0, ..tally })
    }
}
