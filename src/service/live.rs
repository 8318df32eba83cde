//! Counters for live datagrams. Each end counts what it receives.

use serde::{Deserialize, Serialize};

use crate::session::LivePath;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LiveSnapshot {
    pub sent_datagrams: u64,
    pub delivered_datagrams: u64,
    /// Datagrams that were left out, in gaps.
    pub lost_datagrams: u64,
    /// Datagrams that this end had, and could not pass on.
    pub dropped_datagrams: u64,
    /// Blocks that were given out without every path, and are not certain by their code.
    pub unprotected_blocks: u64,
    /// Each path's counts of packets, in the order of the paths.
    pub paths: Vec<LivePath>,
}

/// Datagrams in a row that were left out. `first` and `offset` start from 0 with each session.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Gap {
    pub target: String,
    /// The sender's name, which only a receiver gives.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sender: Option<String>,
    pub first: u64,
    pub datagrams: u64,
    pub offset: u64,
    pub bytes: u64,
}

impl LiveSnapshot {
    fn path(&mut self, path: usize) -> &mut LivePath {
        self.paths.resize(self.paths.len().max(path + 1), LivePath::default());
        &mut self.paths[path]
    }

    pub fn add(&mut self, other: &Self) {
        let add = |total: &mut u64, more: u64| *total = total.saturating_add(more);
        add(&mut self.sent_datagrams, other.sent_datagrams);
        add(&mut self.delivered_datagrams, other.delivered_datagrams);
        add(&mut self.lost_datagrams, other.lost_datagrams);
        add(&mut self.dropped_datagrams, other.dropped_datagrams);
        add(&mut self.unprotected_blocks, other.unprotected_blocks);
        for (index, other) in other.paths.iter().enumerate() {
            let path = self.path(index);
            add(&mut path.delivered_packets, other.delivered_packets);
            add(&mut path.lost_packets, other.lost_packets);
            add(&mut path.late_packets, other.late_packets);
            add(&mut path.false_packets, other.false_packets);
        }
    }
}
