//! A service's counters, and the state of each of its paths.

mod active;

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::broadcast;

pub(crate) use self::active::Active;
use self::active::SessionKind;
use super::connections::{Connection, Connections};
use super::live::{Gap, LiveSnapshot};
use super::senders::{Refusal, SenderSnapshot};
use super::snapshot::{AttackSnapshot, PathSnapshot, PathState, Snapshot};
use crate::link::{Link, Stats};
use crate::sync::Lock;

/// How long a path counts as lying after a lie, and as late after a block went without it.
const LIE_MEMORY: Duration = Duration::from_secs(60);
const LATE_MEMORY: Duration = Duration::from_secs(5);

/// A sender that leaves closes its paths one by one, and a lost close takes this long to notice.
const CLOSING: Duration = Duration::from_secs(5);

/// A reader of gaps that falls further behind than this misses some, so that it never holds up a flow.
const UNREAD_GAPS: usize = 1024;

/// A service's counters. Clones share them.
#[derive(Clone)]
pub(crate) struct Monitor(Arc<Mutex<Counters>>);

struct Counters {
    /// Everything but the traffic of open connections, which they count themselves.
    totals: Snapshot,
    paths: Vec<PathWatch>,
    backlog: Option<Backlog>,
    tunnels: u64,
    connections: Arc<Connections>,
    gaps: Option<broadcast::Sender<Gap>>,
    /// Links count these refusals themselves.
    refused_keys: Vec<Arc<AtomicU64>>,
    attacks: Option<Box<dyn Fn() -> Vec<AttackSnapshot> + Send>>,
}

/// What a watcher has seen and has yet to deliver, or to remove.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backlog {
    pub entries: u64,
    pub bytes: u64,
    /// When the entry that has waited longest began to wait.
    pub oldest: Option<Instant>,
}

#[derive(Default)]
struct PathWatch {
    connections: HashMap<usize, Arc<dyn Link>>,
    failing: bool,
    /// All of the latest blocks were decoded without this path, and it has shown no sign of life since.
    /// Between senders, only this tells a receiver's dead path from an idle one.
    missed: bool,
    /// How many sessions hear nothing on this path.
    silent_in: usize,
    /// The state of a store's place, to which the service keeps no link.
    reported: Option<PathState>,
    last_close: Option<Instant>,
    last_lie: Option<Instant>,
    last_late: Option<Instant>,
}

impl Monitor {
    /// A monitor for one path at each of `addresses`.
    pub fn new(role: &str, addresses: impl IntoIterator<Item = String>, tolerate: usize) -> Self {
        let path = |(path, address)| PathSnapshot { path, address, ..PathSnapshot::default() };
        let sees_transfers = !matches!(role, "relay" | "chaos" | "tunnel");
        let totals = Snapshot {
            role: role.to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            delivering: sees_transfers.then_some(true),
            tunnel: matches!(role, "tunnel" | "receiver").then(Default::default),
            tolerate,
            paths: (1..).zip(addresses).map(path).collect(),
            ..Snapshot::default()
        };
        let paths = totals.paths.iter().map(|_| PathWatch::default()).collect();
        Self(Arc::new(Mutex::new(Counters {
            totals,
            paths,
            backlog: None,
            tunnels: 0,
            connections: Arc::default(),
            gaps: None,
            refused_keys: Vec::new(),
            attacks: None,
        })))
    }

    /// Calls the paths by these numbers, from 0, for a service that has only some of a set-up's paths.
    pub fn numbered(self, numbers: impl IntoIterator<Item = usize>) -> Self {
        for (path, number) in self.0.locked().totals.paths.iter_mut().zip(numbers) {
            path.path = number + 1;
        }
        self
    }

    /// Counts `path` as connected, and counts its traffic, until the guard is dropped.
    pub fn track(&self, path: usize, link: &Arc<dyn Link>) -> Tracked {
        let id = Arc::as_ptr(link).addr();
        let watch = &mut self.0.locked().paths[path];
        watch.connections.insert(id, link.clone());
        (watch.failing, watch.missed) = (false, false);
        Tracked { monitor: self.clone(), path, id }
    }

    /// Notes that `path` is wanted and cannot be had, so it is down and not idle.
    pub fn set_failing(&self, path: usize) {
        self.0.locked().paths[path].failing = true;
    }

    /// Says how a store's place has fared in the latest requests.
    pub fn report(&self, path: usize, state: PathState) {
        let Counters { totals, paths, .. } = &mut *self.0.locked();
        if state == PathState::Lying {
            totals.paths[path].lies += 1;
            paths[path].last_lie = Some(Instant::now());
        }
        paths[path].reported = Some(if state == PathState::Lying { PathState::Up } else { state });
    }

    pub fn set_address(&self, path: usize, address: String) {
        self.0.locked().totals.paths[path].address = address;
    }

    /// Adds `counter` to the refusals for a key, unless it is there already.
    pub fn count_refused_keys(&self, counter: Arc<AtomicU64>) {
        let Counters { totals, refused_keys, .. } = &mut *self.0.locked();
        totals.refused.get_or_insert_default();
        refused_keys.retain(|it| !Arc::ptr_eq(it, &counter));
        refused_keys.push(counter);
    }

    pub fn note_refusal(&self, why: Refusal, sender: Option<&str>) {
        let totals = &mut self.0.locked().totals;
        totals.refused.get_or_insert_default().add(why);
        find_sender(&mut totals.senders, sender).into_iter().for_each(|it| it.refused += 1);
    }

    /// Senders that were listed before keep their counts.
    pub fn list_senders<'a>(&self, names: impl Iterator<Item = &'a str>) {
        let senders = &mut self.0.locked().totals.senders;
        let mut old: HashMap<_, _> = senders.drain(..).map(|it| (it.name.clone(), it)).collect();
        let new =
            |name: &str| SenderSnapshot { name: name.to_owned(), ..SenderSnapshot::default() };
        senders.extend(names.map(|name| old.remove(name).unwrap_or_else(|| new(name))));
    }

    /// A watcher calls this after each scan and each transfer.
    pub fn set_backlog(&self, backlog: Backlog) {
        let mut counters = self.0.locked();
        counters.backlog = Some(backlog);
        // With an empty backlog, whatever failed has been taken away, and no transfer will come to show that
        // all is well.
        if backlog.entries == 0 {
            counters.totals.delivering = Some(true);
        }
    }

    /// Counts a transfer as active until the guard is dropped, and then as failed or done.
    pub fn transfer(&self) -> Active {
        self.0.locked().totals.transfers_active += 1;
        Active::new(self, SessionKind::Transfer)
    }

    /// Counts a tunnel's session until the guard is dropped.
    pub fn tunnel(&self) -> Active {
        self.0.locked().tunnels += 1;
        Active::new(self, SessionKind::Tunnel)
    }

    /// Counts what a drill shows of the paths. It is no transfer, so it hides no lack of real ones.
    pub fn drill(&self) -> Active {
        Active::new(self, SessionKind::Drill)
    }

    /// Has each snapshot list the attacks that `list` gives.
    pub fn show_attacks(&self, list: impl Fn() -> Vec<AttackSnapshot> + Send + 'static) {
        self.0.locked().attacks = Some(Box::new(list));
    }

    pub fn connection(&self) -> Connection {
        self.0.locked().connections.clone().open()
    }

    pub fn count_live(&self, count: impl FnOnce(&mut LiveSnapshot)) {
        let totals = &mut self.0.locked().totals;
        let paths = || vec![Default::default(); totals.paths.len()];
        count(
            totals
                .live
                .get_or_insert_with(|| LiveSnapshot { paths: paths(), ..Default::default() }),
        );
    }

    pub fn note_gap(&self, gap: Gap) {
        let _ = self.0.locked().gaps.as_ref().map(|gaps| gaps.send(gap));
    }

    pub fn gaps(&self) -> broadcast::Receiver<Gap> {
        self.0.locked().gaps.get_or_insert_with(|| broadcast::Sender::new(UNREAD_GAPS)).subscribe()
    }

    pub fn snapshot(&self) -> Snapshot {
        let counters = self.0.locked();
        let mut snapshot = counters.totals.clone();
        let in_use = counters.paths.iter().any(|path| !path.connections.is_empty());
        for (path, watch) in snapshot.paths.iter_mut().zip(&counters.paths) {
            let links: Vec<Stats> = watch.connections.values().map(|link| link.stats()).collect();
            links.iter().for_each(|stats| add_traffic(path, stats));
            path.connections = watch.connections.len();
            path.rtt_seconds =
                links.iter().map(|stats| stats.round_trip).max().map(|rtt| rtt.as_secs_f64());
            path.state = watch.state(snapshot.transfers_active + counters.tunnels > 0, in_use);
        }
        if let Some(refused) = &mut snapshot.refused {
            refused.key = counters.refused_keys.iter().map(|it| it.load(Ordering::Relaxed)).sum();
        }
        snapshot.tunnel = snapshot.tunnel.map(|_| counters.connections.snapshot(counters.tunnels));
        if let Some(Backlog { entries, bytes, oldest }) = counters.backlog {
            (snapshot.backlog, snapshot.backlog_bytes) = (Some(entries), Some(bytes));
            snapshot.backlog_seconds = Some(oldest.map_or(0, |since| since.elapsed().as_secs()));
        }
        snapshot.attacks = counters.attacks.as_ref().map(|list| list());
        let out = snapshot.paths.iter().filter(|path| path.state.is_out()).count();
        snapshot.spare_paths = snapshot.tolerate as i64 - out as i64;
        snapshot.healthy = snapshot.spare_paths >= 0;
        snapshot
    }
}

impl PathWatch {
    fn state(&self, is_needed: bool, others_are_up: bool) -> PathState {
        let within =
            |moment: Option<Instant>, memory| moment.is_some_and(|at| at.elapsed() < memory);
        if within(self.last_lie, LIE_MEMORY) {
            return PathState::Lying;
        }
        self.reported.unwrap_or(match self.connections.is_empty() {
            true if is_needed || self.failing || self.missed => PathState::Down,
            true if others_are_up && !within(self.last_close, CLOSING) => PathState::Down,
            true => PathState::Idle,
            false if self.silent_in > 0 || within(self.last_late, LATE_MEMORY) => PathState::Late,
            false => PathState::Up,
        })
    }
}

fn find_sender<'a>(
    all: &'a mut [SenderSnapshot],
    name: Option<&str>,
) -> Option<&'a mut SenderSnapshot> {
    name.and_then(|name| all.iter_mut().find(|it| it.name == name))
}

fn add_traffic(path: &mut PathSnapshot, stats: &Stats) {
    path.sent_bytes += stats.sent_bytes;
    path.received_bytes += stats.received_bytes;
    path.sent_packets += stats.sent_packets;
    path.lost_packets += stats.lost_packets;
}

pub(crate) struct Tracked {
    monitor: Monitor,
    path: usize,
    id: usize,
}

impl Drop for Tracked {
    fn drop(&mut self) {
        let mut counters = self.monitor.0.locked();
        counters.paths[self.path].last_close = Some(Instant::now());
        if let Some(link) = counters.paths[self.path].connections.remove(&self.id) {
            let stats = link.stats();
            // A path that carried the sender's close was slow, and not dead.
            if stats.was_closed_by_peer {
                counters.paths[self.path].missed = false;
            }
            add_traffic(&mut counters.totals.paths[self.path], &stats);
        }
    }
}
