//! Orders a node to repair itself, and follows its progress. This needs no secret.

use tokio::time::timeout;

use crate::code::PathSet;
use crate::store::cluster::{Blame, Cluster, Roster};
use crate::store::error::{Fault, StoreError};
use crate::store::message::{self, Call, MAX_MESSAGE_LEN, RepairOrder, RepairTally};

/// Returns once `node` has been through every object, whether or not it could rebuild them all.
pub(crate) async fn repair(
    roster: &Roster,
    node: usize,
    order: RepairOrder,
    progress: impl Fn(&RepairTally),
) -> Result<RepairTally, StoreError> {
    Cluster::new(roster, roster.store.shape().all_nodes()).order(node, order, progress).await
}

impl Cluster {
    pub(super) async fn order(
        &self,
        node: usize,
        order: RepairOrder,
        progress: impl Fn(&RepairTally),
    ) -> Result<RepairTally, StoreError> {
        let limit = self.timing.timeout;
        let follow = async {
            let opened = timeout(limit, self.open(node, Call::Repair(order))).await;
            let mut stream = opened.map_err(|_| Fault::Late)??;
            loop {
                let next = timeout(limit, message::receive(&mut stream.reader, MAX_MESSAGE_LEN));
                let mut tally: RepairTally = next.await.map_err(|_| Fault::Late)??;
                tally.first_failure = tally.first_failure.as_deref().map(message::printable);
                progress(&tally);
                if tally.finished {
                    return Ok(tally);
                }
            }
        };
        follow.await.map_err(|fault| StoreError::Node { node, fault })
    }
}

impl RepairTally {
    /// What the node says of its helpers.
    pub fn blame(&self) -> Blame {
        let [liars, suspects, down] = [self.liars, self.suspects, self.down].map(PathSet);
        Blame { liars, suspects, down, stale: PathSet::default() }
    }
}
