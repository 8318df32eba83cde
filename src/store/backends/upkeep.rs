//! Scrubs and repairs. Back ends cannot help each other, so the client rebuilds what one lacks.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::BackendClient;
use super::layout::{NAMES, Record};
use super::prune::{Holdings, orphans};
use super::read::RUN;
use super::survey::{Shown, Survey};
use crate::code::PathSet;
use crate::store::code::Finding;
use crate::store::error::StoreError;
use crate::store::message::RepairTally;
use crate::store::packet::{self, Decoded, Finish};
use crate::store::record::Object;
use crate::store::report::{Blame, Damage, Moved, ScrubOptions, Scrubbed};
use crate::store::rounds::Wait;

const AT_ONCE: usize = 4;

/// All that the back ends list.
struct Inventory {
    survey: Survey,
    holdings: Holdings,
    /// Those that gave both listings.
    nodes: PathSet,
    writable: PathSet,
    unlabelled: PathSet,
}

impl BackendClient {
    /// First it labels those of `to_mend` that need it, and frees what space it can.
    async fn inventory(&self, to_mend: PathSet) -> Result<Inventory, StoreError> {
        let ready = self.ready_with(to_mend).await?;
        if !to_mend.is_empty()
            && let Err(error) = self.prune(None, false).await
        {
            tracing::warn!("cannot prune first: {error}");
        }
        // Shares are written before their record, so they are listed after it.
        let survey = self.survey(ready.readable, NAMES, self.thorough()).await?;
        let holdings = self.holdings(survey.answered).await;
        let (nodes, writable) = (PathSet::filled(&holdings), ready.writable);
        self.rounds.note_missed(self.rounds.nodes - nodes);
        if let Some((key, body)) = survey.checkpoint.seal(&self.keys) {
            self.put_each(to_mend & writable & nodes, Wait::All, &key, |_| vec![body.clone()])
                .await;
        }
        Ok(Inventory { survey, holdings, nodes, writable, unlabelled: ready.unlabelled })
    }

    /// Every record that counts.
    fn kept<'a>(&self, survey: &'a Survey) -> Vec<&'a Shown> {
        let earlier =
            |it: &'a super::survey::History| it.earlier(self.keep, self.shape().tolerate());
        survey.histories.iter().flat_map(|it| earlier(it).chain(it.current())).collect()
    }

    /// The back ends whose listings lack some of this version, or give a wrong size.
    fn lacking(&self, inventory: &Inventory, shown: &Shown) -> PathSet {
        let has_shares = |node: usize, object| {
            let (geometry, held) = (self.geometry(object), inventory.holdings[node].as_ref());
            geometry.segments().all(|run| {
                let size = held.and_then(|it| it.get(&geometry.segment_of(run.start)));
                size == Some(&geometry.bytes(node, &run).end)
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
        let inventory = &self.inventory(to_mend).await?;
        let (kept, survey) = (self.kept(&inventory.survey), &inventory.survey);
        let current = survey.histories.iter().filter_map(|it| it.current()?.record.size);
        let mut report = Scrubbed {
            objects: current.count() as u64,
            bytes: kept.iter().filter_map(|it| it.record.size).sum(),
            unfinished: orphans(survey, &inventory.holdings).len() as u64,
            ..Scrubbed::default()
        };
        let check = async |shown: &Shown| {
            (shown.record.size, self.scrub_one(inventory, shown, options).await)
        };
        let (mut checking, mut done) = (stream::iter(kept).map(check).buffer_unordered(AT_ONCE), 0);
        while let Some((size, (damage, failure))) = checking.next().await {
            report.damage.extend(Some(damage).filter(|damage| !damage.is_none()));
            report.failures.extend(failure.map(|error| error.to_string()));
            done += size.unwrap_or(0);
            progress(done, report.bytes);
        }
        report.damage.sort_by(|a, b| a.name.cmp(&b.name));
        report.failures.sort();
        report.failures.dedup();
        if options.sweep {
            let pruned = self.prune(None, true).await?;
            (report.swept, report.unfinished) = (pruned.swept, pruned.unfinished);
        }
        // One that lacks its label alone has no damage to be named for.
        let damaged = report.damage.iter().flat_map(|it| it.nodes().iter()).collect::<PathSet>();
        report.down = self.rounds.down() | (inventory.unlabelled - damaged);
        Ok(report)
    }

    /// Also returns why it could not be mended.
    async fn scrub_one(
        &self,
        inventory: &Inventory,
        shown: &Shown,
        options: ScrubOptions,
    ) -> (Damage, Option<StoreError>) {
        let record = self.named(shown).await;
        let mut damage = self.check_version(&record, inventory.nodes).await;
        damage.blame |= Blame { stale: self.lacking(inventory, shown), ..Blame::default() };
        if damage.is_none() || self.has_gone(&record).await {
            return (Damage::default(), None);
        }
        if !options.mend || damage.unreadable.is_some() {
            return (damage, None);
        }
        let rewritten =
            self.rewrite(&record, inventory.nodes, damage.nodes() & inventory.writable).await;
        // What was written is read again: a back end's word is not taken.
        let is_sound = self.check_version(&record, inventory.nodes).await.is_none();
        damage.mended = is_sound && damage.nodes().is_subset(self.rounds.prompt());
        (damage, rewritten.err())
    }

    /// Whether a prune has taken this version since it was listed.
    async fn has_gone(&self, record: &Record) -> bool {
        let Ok(survey) = self.survey(self.rounds.nodes, &record.folder, self.brisk()).await else {
            return false;
        };
        !self.kept(&survey).iter().any(|it| it.record.version == record.version)
    }

    /// Reads a record and all its shares at `nodes`.
    async fn check_version(&self, record: &Record, nodes: PathSet) -> Damage {
        let mut damage = Damage { id: record.id, name: record.name.clone(), ..Damage::default() };
        let (key, body) = (&record.key(&self.keys), record.body(&self.keys));
        let get =
            |node: usize| self.rounds.persist(node, move || self.backends[node].get(key, None));
        let answers = self.rounds.each(nodes & self.rounds.reachable(), self.thorough(), get).await;
        for (node, found) in answers.values.into_iter().enumerate() {
            match found {
                Some(None) => damage.blame.stale.insert(node),
                Some(Some(found)) if found != body => damage.blame.liars.insert(node),
                _ => {}
            }
        }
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
        if let Some(object) = record.object(&self.store.code) {
            targets = self.rewrite_shares(object, sources, targets, &mut moved).await?;
        }
        let (key, body) = (record.key(&self.keys), record.body(&self.keys));
        let holders = self.put_each(targets, Wait::All, &key, |_| vec![body.clone()]).await;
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
            targets = self.put_each(targets, Wait::All, &key, body).await;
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
        let inventory = &self.inventory(wanted).await?;
        let targets = wanted & inventory.nodes & inventory.writable;
        let lacks =
            |shown| (shown, if again { targets } else { self.lacking(inventory, shown) & targets });
        let mut work: Vec<_> = self.kept(&inventory.survey).into_iter().map(lacks).collect();
        work.retain(|(_, targets)| !targets.is_empty());
        let total_bytes = work.iter().filter_map(|(shown, _)| shown.record.size).sum();
        let mut tally = RepairTally { total_bytes, ..RepairTally::default() };
        let mend = async |(shown, targets): (&Shown, PathSet)| {
            let record = self.named(shown).await;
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
            let reason = self.rounds.reason(node).unwrap_or_default();
            return Err(StoreError::Backend(format!(
                "cannot repair back end {} ({reason})",
                node + 1
            )));
        }
        Ok(RepairTally { finished: true, down: self.rounds.down().0, ..tally })
    }
}
