//! The packets of live blocks. Each waits for its path only while it can still be of use, and is sent once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::wire::blocks::Sealed;
use crate::wire::frame::PacketFrame;
use crate::wire::live::Channel;
use crate::wire::plan::Deadline;

/// The most packets of one channel that wait for one path.
/// The limit matters only with a long latency, since stale packets are dropped.
const MAX_UNSENT: usize = 16 << 10;
/// The most channels that a session has open at once.
const MAX_CHANNELS: usize = 256;

pub(in crate::session) struct Timely {
    channels: BTreeMap<Channel, Sending>,
    /// No channel is opened twice, since no number may be sealed twice.
    ever_opened: BTreeSet<Channel>,
    /// By path, the channel that has last had a turn. Turns keep a busy channel from crowding out the others.
    last_served: Vec<Option<Channel>>,
}

struct Sending {
    numbers_left: Range<u64>,
    latency: Duration,
    /// By path, each packet with the time at which it goes stale.
    unsent: Vec<VecDeque<(Instant, PacketFrame)>>,
}

impl Timely {
    pub fn new(paths: usize) -> Self {
        Self {
            channels: BTreeMap::new(),
            ever_opened: BTreeSet::new(),
            last_served: vec![None; paths],
        }
    }

    pub fn unused_channel(&self) -> Option<Channel> {
        Channel::new(self.ever_opened.last().map_or(0, |it| it.id() + 1))
    }

    /// Tells whether the channel is new, and there is room for it.
    pub fn open(&mut self, channel: Channel, latency: Duration) -> bool {
        let unsent = vec![VecDeque::new(); self.last_served.len()];
        let sending = Sending { numbers_left: channel.blocks(), latency, unsent };
        self.channels.len() < MAX_CHANNELS
            && self.ever_opened.insert(channel)
            && self.channels.insert(channel, sending).is_none()
    }

    pub fn close(&mut self, channel: Channel) {
        self.channels.remove(&channel);
    }

    pub fn reserve(&mut self, channel: Channel) -> Option<u64> {
        self.channels.get_mut(&channel)?.numbers_left.next()
    }

    pub fn add_block(&mut self, block: &Sealed, now: Instant) {
        let Some(Sending { latency, unsent, .. }) =
            self.channels.get_mut(&Channel::of_block(block.number))
        else {
            return;
        };
        for (queue, packet) in unsent.iter_mut().zip(block.packets()) {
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
            queue.push_back((now + Deadline::longest_wait(*latency), frame));
        }
    }

    pub fn has_packet(&self, path: usize) -> bool {
        self.channels.values().any(|it| !it.unsent[path].is_empty())
    }

    pub fn next_packet(&mut self, path: usize, now: Instant) -> Option<PacketFrame> {
        loop {
            let waiting = || {
                self.channels
                    .iter()
                    .filter(|(_, it)| !it.unsent[path].is_empty())
                    .map(|(channel, _)| *channel)
            };
            let channel = waiting()
                .find(|it| Some(*it) > self.last_served[path])
                .or_else(|| waiting().next())?;
            self.last_served[path] = Some(channel);
            let queue = &mut self.channels.get_mut(&channel)?.unsent[path];
            let fresh =
                std::iter::from_fn(|| queue.pop_front()).find(|(stale_at, _)| now <= *stale_at);
            if let Some((_, packet)) = fresh {
                return Some(packet);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::frame::Kind;

    fn open_next(timely: &mut Timely) -> Option<Channel> {
        timely.unused_channel().filter(|it| timely.open(*it, Duration::from_secs(1)))
    }

    #[test]
    fn a_quiet_channel_takes_turns_with_a_busy_one() {
        let (mut timely, now) = (Timely::new(1), Instant::now());
        let [busy, quiet] = [100, 2].map(|packets| {
            let channel = open_next(&mut timely).unwrap();
            let frame = |block| {
                (now, PacketFrame { block, kind: Kind::Live, round: 0, chunks: Vec::new() })
            };
            timely.channels.get_mut(&channel).unwrap().unsent[0]
                .extend(channel.blocks().take(packets).map(frame));
            channel
        });
        let turns = [(); 6].map(|()| Channel::of_block(timely.next_packet(0, now).unwrap().block));
        assert_eq!(turns, [busy, quiet, busy, quiet, busy, busy]);
        assert!(timely.next_packet(0, now + Duration::from_millis(1)).is_none());
    }

    #[test]
    fn channels_are_few_and_never_open_twice() {
        let mut timely = Timely::new(1);
        let open: Vec<_> = std::iter::from_fn(|| open_next(&mut timely)).take(1000).collect();
        assert_eq!(open.len(), MAX_CHANNELS);
        timely.close(open[0]);
        assert!(!timely.open(open[0], Duration::ZERO));
        assert!(open_next(&mut timely).is_some_and(|it| !open.contains(&it)));
    }
}
