//! Reads every share of every object, and has nodes rebuild those that are wrong.

use tokio::task::JoinSet;

use super::NodeClient;
use crate::code::PathSet;
use crate::store::code::Finding;
use crate::store::error::StoreError;
use crate::store::joined;
use crate::store::message::{MAX_ORDERED, RepairOrder};
use crate::store::packet::Decoded;
use crate::store::reader::{Plan, Reader};
use crate::store::record::{ObjectId, Record, Version};
use crate::store::report::{Damage, ScrubOptions, Scrubbed};
use crate::store::survey::Survey;
use crate::wire::random_bytes;

/// Objects that are checked at once, so that small ones do not each cost a round trip.
const AT_ONCE: usize = 4;

impl NodeClient {
    /// `progress` gets the bytes of the objects that are checked, and of them all.
    pub async fn scrub(
        &self,
        options: ScrubOptions,
        progress: impl Fn(u64, u64),
    ) -> Result<Scrubbed, StoreError> {
        let surveys = self.cluster.list().await?;
        let size = |survey: &Survey| Some(survey.record.as_ref()?.object()?.size);
        let mut report = Scrubbed {
            objects: surveys.iter().filter_map(size).count() as u64,
            bytes: surveys.iter().filter_map(size).sum(),
            ..Scrubbed::default()
        };
        let unfinished: Vec<ObjectId> =
            surveys.iter().filter(|survey| !survey.unfinished.is_empty()).map(|s| s.id).collect();
        let (mut waiting, mut checking, mut done) = (surveys.into_iter(), JoinSet::new(), 0);
        loop {
            for survey in waiting.by_ref().take(AT_ONCE - checking.len()) {
                let client = self.clone();
                checking.spawn(async move { (size(&survey), client.check_current(survey).await) });
            }
            let Some(checked) = checking.join_next().await else { break };
            let (size, damage) = joined(checked).await;
            report.damage.extend(Some(damage?).filter(|damage| !damage.is_none()));
            done += size.unwrap_or(0);
            progress(done, report.bytes);
        }
        report.damage.sort_by(|a, b| a.name.cmp(&b.name));
        if options.mend {
            self.mend(&mut report).await?;
        }
        for id in unfinished {
            match options.sweep {
                true => report.swept += u64::from(self.sweep(id).await?),
                false => report.unfinished += 1,
            }
        }
        report.down = self.cluster.down();
        Ok(report)
    }

    /// As `check`, but an object that was replaced since the listing is not taken for damaged.
    async fn check_current(&self, survey: Survey) -> Result<Damage, StoreError> {
        let damage = self.check(&survey).await;
        if damage.is_none() {
            return Ok(damage);
        }
        let later = self.cluster.lookup(survey.id, 0).await?;
        let is_unchanged = later.record == survey.record && later.blame() == survey.blame();
        Ok(if is_unchanged { damage } else { self.check(&later).await })
    }

    async fn check(&self, survey: &Survey) -> Damage {
        let content = survey.record.as_ref().and_then(|record| record.content.as_ref());
        let mut damage = Damage {
            id: survey.id,
            name: content.and_then(|content| content.name(&self.keys)),
            blame: survey.blame(),
            ..Damage::default()
        };
        let Some(content) = content else { return damage };
        let keys = self.keys.clone();
        let mixed_nodes = move |decoded: Decoded<'_>| {
            let Finding::Source(source) = decoded.finding else { return Ok(None) };
            let shares = decoded.shares.shares;
            let is_mixed = |&node: &usize| shares[node].as_ref().is_some_and(|s| s.is_mixed());
            let mixed: PathSet = (0..shares.len()).filter(is_mixed).collect();
            Ok(decoded.place.open(&keys, source).map(|_| mixed))
        };
        let source = (content.object, survey.holders);
        let mut reader = Reader::new(&self.cluster, source, Plan::Every, mixed_nodes);
        damage.unreadable = loop {
            match reader.next().await {
                Ok(Some(mixed)) => damage.mixed |= mixed,
                end => break end.err(),
            }
        };
        damage.blame |= reader.blame;
        damage.mixed = damage.mixed - damage.blame.liars;
        damage
    }

    /// Has each node rebuild its wrong shares, and then reads them again: its word is not taken.
    async fn mend(&self, report: &mut Scrubbed) -> Result<(), StoreError> {
        // The nodes work at once, so that one that is stuck keeps no other from being mended.
        let mut orders = JoinSet::new();
        for node in self.cluster.prompt().iter() {
            let wrong =
                report.damage.iter().filter(|d| d.unreadable.is_none() && d.nodes().contains(node));
            orders.spawn(self.clone().mend_node(node, wrong.map(|damage| damage.id).collect()));
        }
        report.failures = orders.join_all().await.concat();
        report.failures.sort();
        for damage in report.damage.iter_mut().filter(|damage| damage.unreadable.is_none()) {
            let survey = self.cluster.lookup(damage.id, 0).await?;
            let is_sound = self.check(&survey).await.is_none();
            let checked = survey.answered & self.cluster.prompt();
            damage.mended = is_sound && damage.nodes().is_subset(checked);
        }
        Ok(())
    }

    /// Returns what went wrong.
    async fn mend_node(self, node: usize, ids: Vec<ObjectId>) -> Vec<String> {
        let mut failures = Vec::new();
        for ids in ids.chunks(MAX_ORDERED) {
            let order = RepairOrder { only: Some(ids.to_vec()), again: true, whole: true };
            match self.cluster.order(node, order, |_| {}).await {
                Ok(tally) => {
                    let failure = tally.first_failure;
                    failures.extend(failure.map(|why| format!("node {}: {why}", node + 1)));
                }
                Err(error) => {
                    failures.push(error.to_string());
                    break;
                }
            }
        }
        failures
    }

    /// Signs the current content again, above the unfinished put, so that nodes drop its shares.
    /// Simply deleting them would not do: a liar may be holding a record of them back.
    async fn sweep(&self, id: ObjectId) -> Result<bool, StoreError> {
        let nodes = self.cluster.shape().nodes();
        let survey = self.cluster.lookup(id, nodes).await?;
        // A node that is down may have committed the put, and dropped the share that it replaced.
        self.cluster.require(survey.answered, nodes, "answer a sweep")?;
        if !survey.unfinished.is_empty() {
            let content = survey.record.clone().and_then(|record: Record| record.content);
            self.commit(&survey, Version::after(survey.floor(), random_bytes()), content).await?;
        }
        Ok(!survey.unfinished.is_empty())
    }
}
