//! Orders a node to repair itself, and follows its progress. This needs no secret.

use tokio::time::{Instant, timeout};

use crate::store::error::{Fault, StoreError, printable};
use crate::store::nodes::cluster::{Cluster, Roster};
use crate::store::nodes::message::{self, Call, MAX_MESSAGE_LEN, RepairOrder};
use crate::store::report::RepairTally;

/// A node may itself wait a time-out for a helper, and another for those that replace it.
const STUCK_TIMEOUTS: u32 = 4;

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
    pub(in crate::store) async fn order(
        &self,
        node: usize,
        order: RepairOrder,
        progress: impl Fn(&RepairTally),
    ) -> Result<RepairTally, StoreError> {
        let limit = self.timing.timeout;
        // Listing a whole store moves no counter, and takes as long as the store is large.
        let may_idle = order.only.is_none();
        let (order, progress) = (&order, &progress);
        // A repair that is ordered again goes on where it stopped.
        let follow = || async move {
            let opened = timeout(limit, self.open(node, Call::Repair(order.clone()))).await;
            let mut stream = opened.map_err(|_| Fault::Late)??;
            let (mut counters, mut moved_at) = (None, Instant::now());
            loop {
                let next = timeout(limit, message::receive(&mut stream.reader, MAX_MESSAGE_LEN));
                let mut tally: RepairTally = next.await.map_err(|_| Fault::Late)??;
                tally.first_failure = tally.first_failure.as_deref().map(printable);
                progress(&tally);
                if tally.finished {
                    return Ok(tally);
                }
                let now = Some((tally.bytes, tally.wire_bytes, tally.steps));
                if may_idle || std::mem::replace(&mut counters, now) != now {
                    moved_at = Instant::now();
                } else if moved_at.elapsed() > limit.saturating_mul(STUCK_TIMEOUTS) {
                    return Err(Fault::Stuck);
                }
            }
        };
        self.persist(node, follow).await.map_err(|fault| StoreError::Node { node, fault })
    }
}
