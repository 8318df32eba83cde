//! Reads every share of every object, and has nodes rebuild those that are wrong.

use std::collections::BTreeSet;

use tokio::task::JoinSet;

use super::NodeClient;
use crate::code::PathSet;
use crate::store::code::Finding;
use crate::store::earlier::Earlier;
use crate::store::error::StoreError;
use crate::store::joined;
use crate::store::message::{MAX_ORDERED, RepairOrder};
use crate::store::packet::Decoded;
use crate::store::reader::{Plan, Reader};
use crate::store::record::{Content, Object, ObjectId, Version};
use crate::store::report::{Blame, Damage, ScrubOptions, Scrubbed};
use crate::store::survey::Survey;
use crate::wire::random_bytes;

/// Objects that are checked at once, so that small ones do not each cost a round trip.
const AT_ONCE: usize = 4;

/// A name's current version or an earlier one, as the nodes have listed it.
#[derive(Default, PartialEq)]
struct Subject {
    id: ObjectId,
    earlier: Option<Object>,
    content: Option<Content>,
    answered: PathSet,
    holders: PathSet,
    blame: Blame,
}

impl From<Survey> for Subject {
    fn from(survey: Survey) -> Self {
        let (&Survey { id, answered, holders, .. }, blame) = (&survey, survey.blame());
        Self {
            id,
            earlier: None,
            content: survey.record.and_then(|it| it.content),
            answered,
            holders,
            blame,
        }
    }
}

impl From<Earlier> for Subject {
    fn from(Earlier { record, object, answered, holders, lacking, .. }: Earlier) -> Self {
        let blame = Blame { stale: lacking, ..Blame::default() };
        Self {
            id: record.id,
            earlier: Some(object),
            content: record.content,
            answered,
            holders,
            blame,
        }
    }
}

impl NodeClient {
    /// `progress` gets the bytes of the objects that are checked, and of them all.
    pub async fn scrub(
        &self,
        options: ScrubOptions,
        progress: impl Fn(u64, u64),
    ) -> Result<Scrubbed, StoreError> {
        let surveys = self.cluster.list(None, 0).await?;
        let unfinished: Vec<ObjectId> =
            surveys.iter().filter(|survey| !survey.unfinished.is_empty()).map(|s| s.id).collect();
        let mut subjects: Vec<Subject> = surveys.into_iter().map(Subject::from).collect();
        subjects.extend(self.cluster.all_earlier().await?.into_iter().map(Subject::from));
        let size = |subject: &Subject| Some(subject.content.as_ref()?.object.size);
        let mut report = Scrubbed {
            objects: subjects.iter().filter_map(size).count() as u64,
            bytes: subjects.iter().filter_map(size).sum(),
            ..Scrubbed::default()
        };
        let (mut waiting, mut checking, mut done) = (subjects.into_iter(), JoinSet::new(), 0);
        loop {
            for subject in waiting.by_ref().take(AT_ONCE - checking.len()) {
                let client = self.clone();
                checking
                    .spawn(async move { (size(&subject), client.check_steadily(subject).await) });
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

    /// As `check`, but what was replaced or has expired since the listing is not taken for damaged.
    async fn check_steadily(&self, subject: Subject) -> Result<Damage, StoreError> {
        let damage = self.check(&subject).await;
        if damage.is_none() {
            return Ok(damage);
        }
        let later = self.look_again(&damage).await?;
        Ok(if later == subject { damage } else { self.check(&later).await })
    }

    async fn look_again(&self, damage: &Damage) -> Result<Subject, StoreError> {
        let Some(object) = damage.earlier else {
            return Ok(self.cluster.lookup(damage.id, 0).await?.into());
        };
        let mut kept = self.cluster.earlier(damage.id[0]).await?.into_iter();
        Ok(kept.find(|it| it.object == object).map(Subject::from).unwrap_or_default())
    }

    async fn check(&self, subject: &Subject) -> Damage {
        let content = subject.content.as_ref();
        let mut damage = Damage {
            id: subject.id,
            name: content.and_then(|content| content.name(&self.keys)),
            earlier: subject.earlier,
            blame: subject.blame,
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
        let source = (content.object, subject.holders);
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
            let ids: BTreeSet<ObjectId> = wrong.map(|damage| damage.id).collect();
            orders.spawn(self.clone().mend_node(node, ids.into_iter().collect()));
        }
        report.failures = orders.join_all().await.concat();
        report.failures.sort();
        for damage in report.damage.iter_mut().filter(|damage| damage.unreadable.is_none()) {
            let later = self.look_again(damage).await?;
            let is_sound = self.check(&later).await.is_none();
            let checked = later.answered & self.cluster.prompt();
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
    pub(super) async fn sweep(&self, id: ObjectId) -> Result<bool, StoreError> {
        let nodes = self.cluster.shape().nodes();
        let survey = self.cluster.lookup(id, nodes).await?;
        // A node that is down may have committed the put, and dropped the share that it replaced.
        self.cluster.require(survey.answered, nodes, "answer a sweep")?;
        if !survey.unfinished.is_empty() {
            let version = Version::after(survey.floor(), random_bytes());
            self.commit(self.sign_again(&survey, version)).await?;
        }
        Ok(!survey.unfinished.is_empty())
    }
}
