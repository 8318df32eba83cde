//! Scrubs and repairs. Back ends cannot help each other, so the client rebuilds what one lacks.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::BackendClient;
use super::layout::{NAMES, Record};
use super::place::Purpose;
use super::prune::{Holdings, orphans};
use super::read::RUN;
use super::readiness::Readiness;
use super::survey::{History, Shown, Survey};
use crate::code::PathSet;
use crate::store::code::Finding;
use crate::store::error::StoreError;
use crate::store::message::RepairTally;
use crate::store::packet::{self, Decoded, Finish};
use crate::store::record::Object;
use crate::store::report::{Blame, Damage, Moved, ScrubOptions, Scrubbed};
use crate::store::rounds::Wait;

const AT_ONCE: usize = 4;
/// A write that a scrub has met halfway gets this long to end, before a back end is blamed.
const SECOND_LOOK: Duration = Duration::from_secs(1);

/// All that the back ends list.
struct Inventory {
    survey: Survey,
    holdings: Holdings,
    /// Those that gave both listings.
    nodes: PathSet,
}

/// One version that counts, with the other records of its name.
type Kept<'a> = (&'a History, &'a Shown);

impl Inventory {
    fn kept(&self, client: &BackendClient) -> Vec<Kept<'_>> {
        let histories = self.survey.histories.iter();
        histories
            .flat_map(|history| client.kept(history).map(move |shown| (history, shown)))
            .collect()
    }
}

impl BackendClient {
    /// Labels those of `to_mend` that need it, and frees what space it can.
    async fn prepare(&self, to_mend: PathSet, named: PathSet) -> Result<Readiness, StoreError> {
        let ready = self.ready_with(to_mend, named).await?;
        if !to_mend.is_empty()
            && let Err(error) = self.prune(None, false).await
        {
            tracing::warn!("cannot prune first: {error}");
        }
        Ok(ready)
    }

    async fn inventory(&self, ready: Readiness) -> Result<Inventory, StoreError> {
        // Shares are written before their record, so they are listed after it.
        let survey = self.survey(ready.readable, NAMES, self.thorough()).await?;
        let holdings = self.holdings(survey.answered).await;
        let nodes = PathSet::filled(&holdings);
        self.rounds.note_missed(self.rounds.nodes - nodes);
        Ok(Inventory { survey, holdings, nodes })
    }

    async fn named(&self, (history, shown): Kept<'_>) -> Record {
        Record { name: self.name_of(history).await, ..shown.record.clone() }
    }

    /// The back ends whose listings lack some of this version, or give a wrong size.
    fn lacking(&self, inventory: &Inventory, shown: &Shown) -> PathSet {
        let has_shares = |node: usize, object| {
            let (geometry, held) = (self.geometry(object), inventory.holdings[node].as_ref());
            geometry.segments().all(|run| {
                let size = held.and_then(|it| it.get(&geometry.segment_of(run.start)));
                size.map(|it| it.size) == Some(geometry.bytes(node, &run).end)
            })
        };
        let object = shown.record.object(&self.store.code);
        let is_whole =
            |node| shown.nodes.contains(node) && object.is_none_or(|it| has_shares(node, it));
        inventory.nodes.iter().filter(|node| !is_whole(*node)).collect()
    }

    pub(in crate::store) async fn scrub(
        &self,
        options: ScrubOptions,
        progress: impl Fn(u64, u64),
    ) -> Result<Scrubbed, StoreError> {
        let to_mend = if options.mend { self.rounds.nodes } else { PathSet::default() };
        let ready = self.prepare(to_mend, PathSet::default()).await?;
        let inventory = &self.inventory(ready).await?;
        let (kept, survey) = (inventory.kept(self), &inventory.survey);
        let current = survey.histories.iter().filter_map(|it| it.current()?.record.size);
        let mut report = Scrubbed {
            objects: current.count() as u64,
            bytes: kept.iter().filter_map(|(_, it)| it.record.size).sum(),
            unfinished: orphans(survey, &inventory.holdings).len() as u64,
            ..Scrubbed::default()
        };
        let check = async |it: Kept<'_>| {
            (it.1.record.version, it.1.record.size, self.examine(inventory, it).await)
        };
        let (mut checking, mut done) = (stream::iter(kept).map(check).buffer_unordered(AT_ONCE), 0);
        let mut suspected = HashMap::new();
        while let Some((version, size, damage)) = checking.next().await {
            suspected.extend((!damage.is_none()).then_some((version, damage)));
            done += size.unwrap_or(0);
            progress(done, report.bytes);
        }
        if !suspected.is_empty() || !self.check_checkpoint(inventory).await.nodes().is_empty() {
            tokio::time::sleep(SECOND_LOOK).await;
            let (inventory, to_mend) = (&self.inventory(ready).await?, to_mend & ready.writable);
            let kept = inventory.kept(self).into_iter();
            let work: Vec<_> =
                kept.filter_map(|it| Some((it, suspected.remove(&it.1.record.version)?))).collect();
            let total = done + work.iter().filter_map(|((_, it), _)| it.record.size).sum::<u64>();
            let confirm = async |(it, damage): (Kept<'_>, Damage)| {
                (it.1.record.size, self.confirm(inventory, it, damage, to_mend).await)
            };
            let mut confirming = stream::iter(work).map(confirm).buffer_unordered(AT_ONCE);
            while let Some((size, (damage, failure))) = confirming.next().await {
                report.damage.push(damage);
                report.failures.extend(failure.map(|error| error.to_string()));
                done += size.unwrap_or(0);
                progress(done, total);
            }
            report.damage.push(self.scrub_checkpoint(inventory, to_mend).await);
        }
        report.damage.retain(|damage| !damage.is_none());
        report.damage.sort_by(|a, b| a.name.cmp(&b.name));
        let left_alone = (to_mend & ready.unlabelled).iter();
        report.failures.extend(left_alone.map(|node| self.cannot_mend(ready, node).to_string()));
        report.failures.sort();
        report.failures.dedup();
        if options.sweep {
            let pruned = self.prune(None, true).await?;
            (report.swept, report.unfinished) = (pruned.swept, pruned.unfinished);
        }
        // One that lacks its label alone has no damage to be named for.
        let damaged = report.damage.iter().flat_map(|it| it.nodes().iter()).collect::<PathSet>();
        report.down = self.rounds.down() | (ready.unlabelled - damaged);
        Ok(report)
    }

    async fn examine(&self, inventory: &Inventory, kept: Kept<'_>) -> Damage {
        let mut damage = self.check_version(&self.named(kept).await, inventory.nodes).await;
        damage.blame |= Blame { stale: self.lacking(inventory, kept.1), ..Blame::default() };
        damage
    }

    /// Judges `damage` again by a later inventory, and mends it. Also returns why that failed.
    async fn confirm(
        &self,
        inventory: &Inventory,
        kept: Kept<'_>,
        mut damage: Damage,
        to_mend: PathSet,
    ) -> (Damage, Option<StoreError>) {
        if damage.unreadable.is_some()
            || !damage.blame.stale.is_subset(self.lacking(inventory, kept.1))
        {
            damage = self.examine(inventory, kept).await;
        }
        if damage.is_none() || self.has_gone(&kept.1.record).await {
            return (Damage::default(), None);
        }
        let (record, targets) = (self.named(kept).await, damage.nodes() & to_mend);
        if targets.is_empty() || damage.unreadable.is_some() {
            return (damage, None);
        }
        let rewritten = self.rewrite(&record, inventory.nodes, targets).await;
        // What was written is read again: a back end's word is not taken.
        let is_sound = self.check_version(&record, inventory.nodes).await.is_none();
        damage.mended = is_sound && damage.nodes().is_subset(self.rounds.prompt());
        (damage, rewritten.err())
    }

    /// Every read needs the checkpoint.
    async fn check_checkpoint(&self, inventory: &Inventory) -> Blame {
        let Some((key, body)) = inventory.survey.checkpoint.seal(&self.keys) else {
            return Blame::default();
        };
        self.check_key(inventory.nodes, &key, Some(&body)).await
    }

    async fn scrub_checkpoint(&self, inventory: &Inventory, to_mend: PathSet) -> Damage {
        let blame = self.check_checkpoint(inventory).await;
        let targets = blame.nodes() & to_mend;
        self.copy_checkpoint(inventory, targets).await;
        let mended =
            !targets.is_empty() && self.check_checkpoint(inventory).await.nodes().is_empty();
        Damage { is_checkpoint: true, blame, mended, ..Damage::default() }
    }

    async fn copy_checkpoint(&self, inventory: &Inventory, targets: PathSet) {
        if let Some((key, body)) = inventory.survey.checkpoint.seal(&self.keys) {
            self.put_each(targets, Wait::All, (&key, Purpose::Upkeep), |_| vec![body.clone()])
                .await;
        }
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

    /// Reads a record and all its shares at `nodes`.
    async fn check_version(&self, record: &Record, nodes: PathSet) -> Damage {
        let mut damage = Damage { id: record.id, name: record.name.clone(), ..Damage::default() };
        let body = record.name.as_ref().map(|_| record.body(&self.keys));
        damage.blame = self.check_key(nodes, &record.key(&self.keys), body.as_ref()).await;
        let Some(object) = record.object(&self.store.code) else { return damage };
        let keys = self.keys.clone();
        let open: Arc<Finish<()>> = Arc::new(move |it: Decoded<'_>| Ok(it.open(&keys).map(drop)));
        for run in self.geometry(object).runs(0..object.stripes(&self.store.code), RUN) {
            match self.fetch((nodes, self.thorough()), object, run, open.clone()).await {
                Ok((_, moved)) => damage.blame |= moved.blame,
                Err(error) => return Damage { unreadable: Some(error), ..damage },
            }
        }
        damage
    }

    /// Gives `targets` this version as `sources` have it: the shares, and then the record.
    async fn rewrite(
        &self,
        record: &Record,
        sources: PathSet,
        mut targets: PathSet,
    ) -> Result<Moved, StoreError> {
        let (wanted, mut moved) = (targets, Moved::default());
        if record.name.is_none() {
            return Err(StoreError::Backend(
                "no back end can show the name of an object".to_owned(),
            ));
        }
        if let Some(object) = record.object(&self.store.code) {
            targets = self.rewrite_shares(object, sources, targets, &mut moved).await?;
        }
        let (key, body) = (record.key(&self.keys), record.body(&self.keys));
        let holders = self
            .put_each(targets, Wait::All, (&key, Purpose::Record), |_| vec![body.clone()])
            .await;
        match (wanted - holders).iter().next() {
            Some(node) => {
                let reason = self.rounds.reason(node).unwrap_or_default();
                Err(StoreError::Backend(format!(
                    "cannot write to back end {} ({reason})",
                    node + 1
                )))
            }
            None => Ok(moved),
        }
    }

    /// Returns the targets that have taken them all.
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
                self.fetch((sources, self.brisk()), object, run, packets.clone()).await?;
            moved.wire_bytes += fetched.wire_bytes;
            moved.blame.liars |= fetched.blame.liars;
            let body = |node: usize| stripes.iter().map(|it| it[node].clone()).collect();
            targets = self.put_each(targets, Wait::All, (&key, Purpose::Share), body).await;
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
        let ready = self.prepare(wanted, node.into_iter().collect()).await?;
        let inventory = &self.inventory(ready).await?;
        let targets = wanted & inventory.nodes & ready.writable;
        self.copy_checkpoint(inventory, targets).await;
        let lacks =
            |it: Kept<'_>| if again { targets } else { self.lacking(inventory, it.1) & targets };
        let mut work: Vec<_> = inventory.kept(self).into_iter().map(|it| (it, lacks(it))).collect();
        work.retain(|(_, targets)| !targets.is_empty());
        let total_bytes = work.iter().filter_map(|((_, shown), _)| shown.record.size).sum();
        let mut tally = RepairTally { total_bytes, ..RepairTally::default() };
        let mend = async |(kept, targets): (Kept<'_>, PathSet)| {
            let record = self.named(kept).await;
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
