//! Counters for the connections that tunnels carry.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::snapshot::TunnelSnapshot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ConnectionEnd {
    Closed,
    Reset,
    NotPermitted,
    Unreachable,
}

#[derive(Default)]
pub(super) struct Connections {
    open: AtomicU64,
    /// How many connections have ended in each way, indexed by [`ConnectionEnd`].
    ended: [AtomicU64; 4],
    sent_bytes: AtomicU64,
    received_bytes: AtomicU64,
}

/// A connection, which counts as open until it is dropped, and then as having ended as `end` says.
pub(crate) struct Connection {
    totals: Arc<Connections>,
    pub end: ConnectionEnd,
}

impl Connections {
    pub fn open(self: Arc<Self>) -> Connection {
        self.open.fetch_add(1, Relaxed);
        Connection { totals: self, end: ConnectionEnd::Reset }
    }

    pub fn snapshot(&self, sessions: u64) -> TunnelSnapshot {
        let [closed, reset, not_permitted, unreachable] =
            self.ended.each_ref().map(|it| it.load(Relaxed));
        TunnelSnapshot {
            sessions,
            open: self.open.load(Relaxed),
            closed,
            reset,
            not_permitted,
            unreachable,
            sent_bytes: self.sent_bytes.load(Relaxed),
            received_bytes: self.received_bytes.load(Relaxed),
        }
    }
}

impl Connection {
    pub fn add_sent(&self, bytes: usize) {
        self.totals.sent_bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn add_received(&self, bytes: usize) {
        self.totals.received_bytes.fetch_add(bytes as u64, Relaxed);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.totals.ended[self.end as usize].fetch_add(1, Relaxed);
        self.totals.open.fetch_sub(1, Relaxed);
    }
}
