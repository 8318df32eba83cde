//! Holds the packets of a block, so that an attack can read all of it before any goes on.
//!
//! Honest paths wait here too. Otherwise the time spent on a forgery would make the forger late,
//! and the receiver would go on without it. Paths may carry blocks in different orders, so a packet
//! joins its barrier as soon as it is read, while those ahead of it may still be waiting.
//!
//! Live packets on honest paths do not wait, since that would make every path late. A copy of each
//! stays at the barrier.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{OnceCell, watch};
use tokio::time::{Instant, timeout};

use super::record::{BlockId, Direction};
use crate::code::{Params, PathSet};
use crate::sync::Lock;
use crate::wire::frame::Kind;

/// More blocks than a few senders have under way, so that a lagging path still finds its lie.
const MAX_BARRIERS: usize = 256;
/// Without a quorum the receiver cannot decode either, so this wait costs the transfer little.
const QUORUM_TIMEOUT: Duration = Duration::from_secs(2);

/// One slot for each path.
pub(super) type Packets = Vec<Option<Bytes>>;

/// Names a block's barrier. Each direction numbers its blocks from 0, and its live blocks from 0 too.
type Key = (BlockId, Direction, Kind);

/// The barriers of recent blocks, one for each.
#[derive(Default)]
pub(super) struct Barriers(Mutex<VecDeque<(Key, Arc<Barrier>)>>);

/// A path's packet is *expected* at first, *present* from `Barriers::join` on, and *gone* once its
/// `WaitingPacket` is dropped. For each rule, the barrier is:
///
/// - *gathering* until N − T packets are present. If more than T are gone, or `QUORUM_TIMEOUT`
///   passes, it opens with no lies.
/// - *computing* while one path works out the lies for all.
/// - *open* from then on. Each path takes its lie, if it has one, without waiting.
struct Barrier {
    params: Params,
    presence: watch::Sender<Presence>,
    /// What each rule has decided, by its id.
    decisions: Mutex<HashMap<u64, Arc<OnceCell<Decision>>>>,
}

struct Presence {
    packets: Packets,
    /// The paths whose packet has come and left, or will never come.
    gone: PathSet,
}

struct Decision {
    lies: Mutex<Packets>,
    has_lies: bool,
    at: Instant,
}

/// Keeps a packet present at its block's barrier, for as long as it is in the proxy.
pub(super) struct WaitingPacket {
    barrier: Arc<Barrier>,
    path: usize,
    pub is_live: bool,
}

/// What one path is told when the barrier opens.
pub(super) struct Release {
    pub lie: Option<Bytes>,
    /// Whether any path was given a lie.
    pub has_lies: bool,
    /// When the block's paths were let go.
    pub at: Instant,
}

impl Barriers {
    /// Adds the packet of `path` to its block's barrier. `paths` are all the paths whose packets can come.
    pub fn join(
        &self,
        params: Params,
        paths: PathSet,
        id: Key,
        path: usize,
        packet: Bytes,
    ) -> WaitingPacket {
        let mut barriers = self.0.locked();
        let known = barriers.iter().rev().find(|(known, _)| *known == id).map(|(_, b)| b.clone());
        let barrier = known.unwrap_or_else(|| {
            if barriers.len() == MAX_BARRIERS {
                barriers.pop_front();
            }
            let presence =
                Presence { packets: vec![None; params.paths()], gone: params.all_paths() - paths };
            let barrier = Arc::new(Barrier {
                params,
                presence: watch::Sender::new(presence),
                decisions: Mutex::default(),
            });
            barriers.push_back((id, barrier.clone()));
            barrier
        });
        barrier.presence.send_modify(|presence| {
            presence.packets[path] = Some(packet);
            presence.gone.remove(path);
        });
        WaitingPacket { barrier, path, is_live: id.2 == Kind::Live }
    }
}

impl WaitingPacket {
    /// Waits for N − T packets. Then one path's `make_lies` decides for them all.
    pub async fn wait(
        &self,
        rule: u64,
        make_lies: impl FnOnce(Packets) -> Packets + Send + 'static,
    ) -> Release {
        let compute = async || {
            let lies = match timeout(QUORUM_TIMEOUT, self.barrier.quorum()).await {
                Ok(Some(packets)) => tokio::task::spawn_blocking(|| make_lies(packets)).await.ok(),
                _ => None,
            };
            let lies = lies.unwrap_or_default();
            Decision {
                has_lies: lies.iter().any(Option::is_some),
                lies: Mutex::new(lies),
                at: Instant::now(),
            }
        };
        let decision = self.barrier.decisions.locked().entry(rule).or_default().clone();
        let Decision { lies, has_lies, at } = decision.get_or_init(compute).await;
        Release {
            lie: lies.locked().get_mut(self.path).and_then(Option::take),
            has_lies: *has_lies,
            at: *at,
        }
    }
}

impl Drop for WaitingPacket {
    fn drop(&mut self) {
        if self.is_live {
            return;
        }
        self.barrier.presence.send_modify(|presence| {
            presence.packets[self.path] = None;
            presence.gone.insert(self.path);
        });
    }
}

impl Barrier {
    /// Waits for N − T packets. Gives `None` if so many passed before the attack began that too few are left.
    async fn quorum(&self) -> Option<Packets> {
        let is_full =
            |presence: &Presence| PathSet::filled(&presence.packets).len() >= self.params.quorum();
        let is_settled =
            |presence: &Presence| is_full(presence) || presence.gone.len() > self.params.tolerate();
        let mut changes = self.presence.subscribe();
        let presence = changes.wait_for(is_settled).await.ok()?;
        is_full(&presence).then(|| presence.packets.clone())
    }
}
