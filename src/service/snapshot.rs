use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::live::LiveSnapshot;
use super::senders::{Refusals, SenderSnapshot};

/// A service's state at one moment. It is the body of `/status`, and feeds the metrics.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Snapshot {
    pub role: String,
    pub version: String,
    pub healthy: bool,
    /// False from a transfer that fails until one that ends whole. A relay cannot tell.
    pub delivering: Option<bool>,
    /// When a transfer last ended whole, in seconds since 1970.
    pub last_success: Option<u64>,
    /// The entries that a watcher has yet to deliver, their size, and how long the oldest has
    /// waited. Other services have none of the three.
    pub backlog: Option<u64>,
    pub backlog_bytes: Option<u64>,
    pub backlog_seconds: Option<u64>,
    pub tolerate: usize,
    /// How many more paths may fail. It is negative once more than T are out.
    pub spare_paths: i64,
    pub transfers_active: u64,
    pub transfers_done: u64,
    pub transfers_failed: u64,
    pub blocks_decoded: u64,
    pub blocks_repaired: u64,
    pub blocks_erased: u64,
    pub audited_blocks: u64,
    pub unprotected_blocks: u64,
    /// Bonded sessions that have gone on with fewer than T + 1 paths.
    pub quorums_lowered: u64,
    pub paths: Vec<PathSnapshot>,
    /// Only a service that can carry connections has this.
    pub tunnel: Option<TunnelSnapshot>,
    /// Only a service that has had a forward of datagrams has this.
    pub live: Option<LiveSnapshot>,
    /// Only a receiver and a relay have this.
    pub refused: Option<Refusals>,
    /// A receiver's senders, as its file lists them.
    pub senders: Vec<SenderSnapshot>,
    /// Only a chaos proxy has this.
    pub attacks: Option<Vec<AttackSnapshot>>,
}

/// An attack that a proxy has been given. Its times are in seconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct AttackSnapshot {
    pub id: u64,
    pub name: String,
    pub paths: Vec<usize>,
    pub direction: String,
    pub at_once: usize,
    pub start: f64,
    pub length: Option<f64>,
    pub probability: f64,
    pub delay: f64,
    pub rate: u64,
    pub active: bool,
    /// The attack's clock stands still until the first traffic.
    pub awaits_traffic: bool,
    pub starts_in: f64,
    /// This is 0 once the attack is over, and `None` if it has no end.
    pub ends_in: Option<f64>,
    pub fired: u64,
}

impl AttackSnapshot {
    pub fn is_over(&self) -> bool {
        self.ends_in == Some(0.0)
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct TunnelSnapshot {
    /// The tunnels' sessions that are established.
    pub sessions: u64,
    /// Connections, by their state or by how they ended.
    pub open: u64,
    pub closed: u64,
    pub reset: u64,
    pub not_permitted: u64,
    pub unreachable: u64,
    /// The connections' own bytes, into the tunnel and out of it.
    pub sent_bytes: u64,
    pub received_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PathSnapshot {
    /// The path's number, counting from 1.
    pub path: usize,
    pub address: String,
    pub state: PathState,
    pub connections: usize,
    pub rtt_seconds: Option<f64>,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub sent_packets: u64,
    pub lost_packets: u64,
    pub lies: u64,
    pub suspicions: u64,
    pub late_blocks: u64,
}

impl PathSnapshot {
    /// The bytes a second, both ways, in the `time` since an `earlier` snapshot.
    pub fn rate_since(&self, earlier: &Self, time: Duration) -> f64 {
        let [old, new] =
            [earlier, self].map(|path| path.sent_bytes.saturating_add(path.received_bytes));
        new.saturating_sub(old) as f64 / time.as_secs_f64()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum PathState {
    /// Nothing is connected on any path, nothing is trying to be, and the latest blocks did not miss this path.
    #[default]
    Idle,
    Up,
    Late,
    Lying,
    Down,
}

impl PathState {
    pub const ALL: [Self; 5] = [Self::Idle, Self::Up, Self::Late, Self::Lying, Self::Down];

    /// Whether the path counts as one of the T that may be faulty.
    pub fn is_out(self) -> bool {
        !matches!(self, Self::Idle | Self::Up)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Up => "up",
            Self::Late => "late",
            Self::Lying => "lying",
            Self::Down => "down",
        }
    }
}
