//! The packets of live blocks. Each waits for its path only while it can still be of use, and is sent once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::wire::blocks::Sealed;
use crate::wire::frame::PacketFrame;
use crate::wire::live::Channel;
use crate::wire::plan::Deadline;

/// The most packets that wait for one path.
/// The limit matters only with a long latency, since stale packets are dropped.
const MAX_UNSENT: usize = 16 << 10;

pub(in crate::session) struct Timely {
    /// The block numbers that each open channel has left, and its latency.
    channels: BTreeMap<Channel, (Range<u64>, Duration)>,
    /// No channel is opened twice, since no number may be sealed twice.
    ever_opened: BTreeSet<Channel>,
    /// By path, each packet with the time at which it goes stale.
    unsent: Vec<VecDeque<(Instant, PacketFrame)>>,
}

impl Timely {
    pub fn new(paths: usize) -> Self {
        Self {
            channels: BTreeMap::new(),
            ever_opened: BTreeSet::new(),
            unsent: vec![VecDeque::new(); paths],
        }
    }

    pub fn unused_channel(&self) -> Option<Channel> {
        Channel::new(self.ever_opened.last().map_or(0, |it| it.id() + 1))
    }

    /// Tells whether the channel is new.
    pub fn open(&mut self, channel: Channel, latency: Duration) -> bool {
        self.ever_opened.insert(channel)
            && self.channels.insert(channel, (channel.blocks(), latency)).is_none()
    }

    pub fn close(&mut self, channel: Channel) {
        self.channels.remove(&channel);
    }

    pub fn reserve(&mut self, channel: Channel) -> Option<u64> {
        self.channels.get_mut(&channel)?.0.next()
    }

    pub fn add_block(&mut self, block: &Sealed, now: Instant) {
        let Some(&(_, latency)) = self.channels.get(&Channel::of_block(block.number)) else {
            return;
        };
        for (queue, packet) in self.unsent.iter_mut().zip(block.packets()) {
            while queue.len() >= MAX_UNSENT
                || queue.front().is_some_and(|(stale_at, _)| *stale_at < now)
            {
                queue.pop_front();
            }
            let frame = PacketFrame {
                block: block.number,
                kind: block.kind,
                round: 0,
                chunks: packet.chunks.clone(),
            };
            queue.push_back((now + Deadline::longest_wait(latency), frame));
        }
    }

    pub fn has_packet(&self, path: usize) -> bool {
        !self.unsent[path].is_empty()
    }

    pub fn next_packet(&mut self, path: usize, now: Instant) -> Option<PacketFrame> {
        let mut packets = std::iter::from_fn(|| self.unsent[path].pop_front());
        packets.find(|(stale_at, _)| now <= *stale_at).map(|(_, packet)| packet)
    }
}
