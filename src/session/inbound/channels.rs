//! The live channels of a flow, each with its own playout.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::playout::{LiveCounts, MAX_HELD, Played, Playout};
use crate::wire::frame::PacketFrame;
use crate::wire::live::Channel;

#[derive(Default)]
pub(in crate::session) struct Channels {
    /// Each playout, and whether it had a block to give at the last tick.
    open: BTreeMap<Channel, (Playout, bool)>,
    /// How long the process has been paused. The session's clock leaves pauses out and deadlines do not, so
    /// this is added to that clock.
    pub time_paused: Duration,
}

impl Channels {
    pub fn open(
        &mut self,
        channel: Channel,
        playout: impl FnOnce(Instant) -> Playout,
        now: Instant,
    ) {
        self.open.insert(channel, (playout(now + self.time_paused), false));
    }

    pub fn close(&mut self, channel: Channel) {
        self.open.remove(&channel);
    }

    /// An honest path may bring a packet before its channel is open, or after it has closed.
    pub fn on_packet(&mut self, path: usize, frame: &PacketFrame, now: Instant) {
        let held: usize = self.open.values().map(|(playout, _)| playout.held(path)).sum();
        if let Some((playout, _)) =
            self.open.get_mut(&Channel::of_block(frame.block)).filter(|_| held < MAX_HELD)
        {
            playout.on_packet(path, frame.block, frame.packet(), now + self.time_paused);
        }
    }

    /// Notes which channels have a block due, and returns when one of the others next may.
    pub fn tick(&mut self, now: Instant) -> Option<Instant> {
        let real = now + self.time_paused;
        let wait = |(playout, is_due): &mut (Playout, bool)| {
            let wait = playout.review(real).saturating_duration_since(real);
            *is_due = wait.is_zero();
            (!*is_due).then_some(now + wait)
        };
        self.open.values_mut().filter_map(wait).min()
    }

    pub fn has_block(&self, channel: Channel) -> bool {
        self.open.get(&channel).is_some_and(|(_, is_due)| *is_due)
    }

    pub fn poll_block(&mut self, channel: Channel, now: Instant) -> Option<Played> {
        self.open.get_mut(&channel)?.0.poll(now + self.time_paused)
    }

    pub fn take_counts(&mut self, channel: Channel) -> LiveCounts {
        self.open
            .get_mut(&channel)
            .map(|(it, _)| std::mem::take(&mut it.counts))
            .unwrap_or_default()
    }
}
