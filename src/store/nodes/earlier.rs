//! Finds the versions that have been replaced or removed, and that nodes still keep.

use std::collections::BTreeMap;
use std::time::Duration;

use super::cluster::Cluster;
use super::message::{Call, MAX_BUCKET_LEN, Shelf};
use crate::code::PathSet;
use crate::store::error::StoreError;
use crate::store::nodes::record::Record;
use crate::store::record::Object;
use crate::store::rounds::Wait;

/// Nodes drop a version at slightly different times. So in the last 1/`LAST_SHARE` of its `keep`, no node is
/// expected to have the version.
const LAST_SHARE: u64 = 10;

pub(in crate::store) struct Earlier {
    pub record: Record,
    pub object: Object,
    /// How long ago the version was replaced.
    pub age: Duration,
    pub answered: PathSet,
    pub holders: PathSet,
    /// The nodes that should have the version by their own `keep`, and do not.
    pub lacking: PathSet,
    /// More than T nodes have the version, so liars alone have not made it young again.
    is_vouched_for: bool,
}

impl Earlier {
    /// Whether a node that keeps versions for `keep` seconds should have this one.
    pub fn is_due(&self, keep: u64) -> bool {
        self.is_vouched_for && self.age.as_secs().saturating_add(1) < keep - keep / LAST_SHARE
    }
}

impl Cluster {
    /// The earlier versions of the ids that start with `bucket`, where enough nodes keep a version to read it.
    pub async fn earlier(&self, bucket: u8) -> Result<Vec<Earlier>, StoreError> {
        let (call, wait) = (Call::Earlier(bucket), Wait::Brisk(self.worth_waiting_for()));
        let ask = |node| self.call::<Shelf>(node, &call, MAX_BUCKET_LEN);
        let answers = self.each(self.reachable(), wait, ask).await;
        let (answered, shape) = (answers.nodes(), self.shape());
        self.require(answered, shape.spanning(), "list earlier versions")?;
        let mut ages = BTreeMap::<&[u8], BTreeMap<usize, u64>>::new();
        for (node, shelf) in answers.values.iter().enumerate() {
            for (record, age) in shelf.iter().flat_map(|shelf| &shelf.versions) {
                ages.entry(record).or_default().insert(node, *age);
            }
        }
        let describe = |(bytes, ages): (&[u8], BTreeMap<usize, u64>)| {
            let record = Record::verify(&self.store, bytes).filter(|it| it.id[0] == bucket)?;
            let holders: PathSet = ages.keys().copied().collect();
            let mut ages: Vec<u64> = ages.into_values().collect();
            ages.sort_unstable();
            // Liars cannot make a version older than an honest node says, and so keep it from being mended.
            let age = Duration::from_secs(ages[ages.len().saturating_sub(shape.tolerate() + 1)]);
            let (object, lacking, is_vouched_for) =
                (record.object()?, PathSet::default(), holders.len() > shape.tolerate());
            let version =
                Earlier { record, object, age, answered, holders, lacking, is_vouched_for };
            let wants = |node: &usize| {
                answers.values[*node].as_ref().is_some_and(|it| version.is_due(it.keep))
            };
            Some(Earlier {
                lacking: (answered - holders).iter().filter(wants).collect(),
                ..version
            })
        };
        let readable = ages.into_iter().filter(|(_, ages)| ages.len() >= shape.spanning());
        Ok(readable.filter_map(describe).collect())
    }

    /// The earlier versions of every id.
    pub async fn all_earlier(&self) -> Result<Vec<Earlier>, StoreError> {
        Ok(self
            .in_every_bucket(|bucket| self.earlier(bucket))
            .await?
            .into_iter()
            .flatten()
            .collect())
    }
}
