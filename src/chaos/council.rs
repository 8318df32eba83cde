//! Where the paths of a block meet, so that an attack can read all of it before any goes on.
//!
//! Honest paths wait here too. Otherwise the time spent on a forgery would make the forger late,
//! and the receiver would go on without it. Paths may carry blocks in different orders, so a packet
//! takes its seat as soon as it is read, while those ahead of it may still be waiting.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{OnceCell, watch};
use tokio::time::{Instant, timeout};

use super::record::BlockId;
use crate::code::{Params, PathSet};
use crate::sync::Lock;

/// More blocks than a few senders have under way, so that a lagging path still finds its lie.
const MAX_SITTINGS: usize = 256;
/// Without a quorum the receiver cannot decode either, so this wait costs the transfer little.
const QUORUM_TIMEOUT: Duration = Duration::from_secs(2);

/// One slot for each path.
pub(super) type Packets = Vec<Option<Bytes>>;

#[derive(Default)]
pub(super) struct Council(Mutex<VecDeque<(BlockId, Arc<Sitting>)>>);

struct Sitting {
    params: Params,
    table: watch::Sender<Table>,
    /// What each rule has decided, by its id.
    decisions: Mutex<HashMap<u64, Arc<OnceCell<Decision>>>>,
}

struct Table {
    packets: Packets,
    /// The paths whose packet has come and left, or will never come.
    gone: PathSet,
}

struct Decision {
    lies: Mutex<Packets>,
    has_lies: bool,
    at: Instant,
}

/// A packet's place at its block's sitting, for as long as it is in the proxy.
pub(super) struct Seat {
    sitting: Arc<Sitting>,
    path: usize,
}

/// What one path takes away.
pub(super) struct Ruling {
    pub lie: Option<Bytes>,
    /// Whether any path was given one.
    pub has_lies: bool,
    /// When the block's paths were let go.
    pub at: Instant,
}

impl Council {
    /// Seats the packet of `path`. `paths` are those that can come at all.
    pub fn seat(
        &self,
        (params, paths): (Params, PathSet),
        id: BlockId,
        path: usize,
        packet: Bytes,
    ) -> Seat {
        let mut sittings = self.0.locked();
        let known = sittings.iter().rev().find(|(known, _)| *known == id).map(|(_, s)| s.clone());
        let sitting = known.unwrap_or_else(|| {
            if sittings.len() == MAX_SITTINGS {
                sittings.pop_front();
            }
            let table =
                Table { packets: vec![None; params.paths()], gone: params.all_paths() - paths };
            let sitting = Arc::new(Sitting {
                params,
                table: watch::Sender::new(table),
                decisions: Mutex::default(),
            });
            sittings.push_back((id, sitting.clone()));
            sitting
        });
        sitting.table.send_modify(|table| {
            table.packets[path] = Some(packet);
            table.gone.remove(path);
        });
        Seat { sitting, path }
    }
}

impl Seat {
    /// Waits for N − T packets. Then one path's `plot` decides for them all.
    pub async fn confer(
        &self,
        rule: u64,
        plot: impl FnOnce(Packets) -> Packets + Send + 'static,
    ) -> Ruling {
        let decide = async || {
            let lies = match timeout(QUORUM_TIMEOUT, self.sitting.quorum()).await {
                Ok(Some(packets)) => tokio::task::spawn_blocking(|| plot(packets)).await.ok(),
                _ => None,
            };
            let lies = lies.unwrap_or_default();
            Decision {
                has_lies: lies.iter().any(Option::is_some),
                lies: Mutex::new(lies),
                at: Instant::now(),
            }
        };
        let decision = self.sitting.decisions.locked().entry(rule).or_default().clone();
        let Decision { lies, has_lies, at } = decision.get_or_init(decide).await;
        Ruling {
            lie: lies.locked().get_mut(self.path).and_then(Option::take),
            has_lies: *has_lies,
            at: *at,
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.sitting.table.send_modify(|table| {
            table.packets[self.path] = None;
            table.gone.insert(self.path);
        });
    }
}

impl Sitting {
    /// The packets, unless so many passed before the attack began that too few are left.
    async fn quorum(&self) -> Option<Packets> {
        let is_full = |table: &Table| PathSet::filled(&table.packets).len() >= self.params.quorum();
        let is_settled =
            |table: &Table| is_full(table) || table.gone.len() > self.params.tolerate();
        let mut changes = self.table.subscribe();
        let table = changes.wait_for(is_settled).await.ok()?;
        is_full(&table).then(|| table.packets.clone())
    }
}
