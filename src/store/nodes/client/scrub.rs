//! What a scrub checks on nodes. Each node rebuilds its own wrong shares.

use std::collections::BTreeSet;

use futures_util::future::join_all;

use super::NodeClient;
use crate::code::PathSet;
use crate::store::code::Finding;
use crate::store::error::StoreError;
use crate::store::nodes::earlier::Earlier;
use crate::store::nodes::message::{MAX_ORDERED, RepairOrder};
use crate::store::nodes::reader::{Plan, Reader};
use crate::store::nodes::record::Content;
use crate::store::nodes::survey::Survey;
use crate::store::packet::Decoded;
use crate::store::places::{Inspection, Subject};
use crate::store::record::ObjectId;
use crate::store::report::{Blame, Damage};

pub(in crate::store) struct Shares {
    /// A removal has no content.
    content: Option<Content>,
    holders: PathSet,
}

impl Shares {
    fn into_subject(
        self,
        id: ObjectId,
        is_current: bool,
        answered: PathSet,
        blame: Blame,
    ) -> Subject<Self> {
        let object = self.content.as_ref().map(|it| it.object);
        let (key, size) = ((id, object.map(|it| it.put)), object.map(|it| it.size));
        Subject { key, size, is_current, answered, blame, detail: self }
    }
}

impl Inspection for NodeClient {
    type Detail = Shares;

    async fn inventory(&self) -> Result<(Vec<Subject<Shares>>, u64), StoreError> {
        let (surveys, earlier) =
            (self.cluster.list(None, 0).await?, self.cluster.all_earlier().await?);
        let unfinished = surveys.iter().filter(|it| !it.unfinished.is_empty()).count() as u64;
        let of_current = |it: Survey| {
            let blame = it.blame();
            let content = it.record.and_then(|it| it.body.content);
            Shares { content, holders: it.holders }.into_subject(it.id, true, it.answered, blame)
        };
        let of_earlier = |Earlier { record, object, answered, holders, lacking, .. }| {
            let blame = Blame { stale: lacking, ..Blame::default() };
            Shares { content: record.body.content, holders }
                .into_subject(object.id, false, answered, blame)
        };
        Ok((
            surveys
                .into_iter()
                .map(of_current)
                .chain(earlier.into_iter().map(of_earlier))
                .collect(),
            unfinished,
        ))
    }

    async fn check(&self, Shares { content, holders }: &Shares) -> Damage {
        let Some(content) = content else { return Damage::default() };
        let (keys, mut mixed) = (self.keys.clone(), PathSet::default());
        let mixed_nodes = move |decoded: Decoded<'_>| {
            let Finding::Source(source) = decoded.finding else { return Ok(None) };
            let shares = decoded.shares.shares;
            let is_mixed = |&node: &usize| shares[node].as_ref().is_some_and(|s| s.is_mixed());
            let mixed: PathSet = (0..shares.len()).filter(is_mixed).collect();
            Ok(decoded.place.open(&keys, source).map(|_| mixed))
        };
        let mut reader =
            Reader::new(&self.cluster, content.object, *holders, Plan::Every, mixed_nodes);
        let unreadable = loop {
            match reader.next().await {
                Ok(Some(nodes)) => mixed |= nodes,
                end => break end.err(),
            }
        };
        let (name, blame) = (content.name(&self.keys), reader.blame);
        Damage { name, blame, mixed: mixed - blame.liars, unreadable, ..Damage::default() }
    }

    /// The nodes work at once, so that one that is stuck keeps no other from being mended.
    async fn mend(&self, damaged: &[(Subject<Shares>, Damage)]) -> Vec<String> {
        let mend = |node| {
            let wrong = damaged.iter().filter(|(_, damage)| damage.nodes().contains(node));
            let ids: BTreeSet<ObjectId> = wrong.map(|(subject, _)| subject.key.0).collect();
            self.mend_node(node, ids.into_iter().collect())
        };
        join_all(self.cluster.prompt().iter().map(mend)).await.concat()
    }

    async fn sweep(&self) -> Result<(u64, u64), StoreError> {
        let mut swept = 0;
        for survey in self.cluster.list(None, 0).await? {
            swept += u64::from(self.sweep_name(&survey).await?);
        }
        Ok((swept, 0))
    }
}

impl NodeClient {
    /// Returns what went wrong.
    async fn mend_node(&self, node: usize, ids: Vec<ObjectId>) -> Vec<String> {
        let mut failures = Vec::new();
        for ids in ids.chunks(MAX_ORDERED) {
            let order = RepairOrder { only: Some(ids.to_vec()), again: true, whole: true };
            match self.cluster.order(node, order, |_| {}).await {
                Ok(tally) => failures
                    .extend(tally.first_failure.map(|why| format!("node {}: {why}", node + 1))),
                Err(error) => {
                    failures.push(error.to_string());
                    break;
                }
            }
        }
        failures
    }
}
