//! A session's live channels. Each carries blocks both ways that have a deadline.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Session;
use crate::session::inbound::{LiveCounts, Played};
use crate::session::{Application, Misfit};
use crate::wire::blocks::BlockKeys;
use crate::wire::frame::Frame;
use crate::wire::live::Channel;

impl<A: Application> Session<A> {
    /// One end picks each channel, and tells the other.
    pub fn unused_channel(&self) -> Option<Channel> {
        self.outbound.as_ref()?.timely.unused_channel()
    }

    /// Fails for a channel that has been open before, and in a session that has only one flow.
    pub fn open_channel(
        &mut self,
        channel: Channel,
        latency: Duration,
        now: Instant,
    ) -> Option<()> {
        let (outbound, inbound) = self.outbound.as_mut().zip(self.inbound.as_mut())?;
        outbound.timely.open(channel, latency).then(|| inbound.open_channel(channel, latency, now))
    }

    pub fn close_channel(&mut self, channel: Channel) {
        self.outbound.iter_mut().for_each(|flow| flow.timely.close(channel));
        self.inbound.iter_mut().for_each(|flow| flow.channels.close(channel));
    }

    /// As `reserve`, for the channel's next block. Live data waits for no room.
    pub fn reserve_live(&mut self, channel: Channel) -> Option<(u64, Arc<BlockKeys>)> {
        let outbound = self.outbound.as_mut().filter(|_| self.ending.is_none())?;
        Some((outbound.timely.reserve(channel)?, outbound.keys.clone()))
    }

    /// Whether to put a datagram of `len` bytes into the channel's blocks, or to leave it out for want of room.
    pub fn admits_datagram(&mut self, channel: Channel, len: usize, now: Instant) -> bool {
        self.outbound
            .as_mut()
            .is_some_and(|flow| flow.timely.admits(channel, len, now + flow.time_paused))
    }

    /// `room` is the longest frame that fits one of the path's datagrams.
    pub fn set_datagram_room(&mut self, path: usize, room: Option<usize>) {
        self.paths[path].datagram_room = room;
    }

    /// The longest frame that fits a datagram on every path that has datagrams.
    pub fn datagram_room(&self) -> Option<usize> {
        self.paths.iter().filter(|it| it.up_since.is_some()).filter_map(|it| it.datagram_room).min()
    }

    /// Says, at most once a second, that the live streams do not fit their paths.
    pub fn take_misfit(&mut self) -> Option<Misfit> {
        self.outbound.as_mut()?.timely.take_misfit()
    }

    /// As `poll_frame`, for a frame that may be lost, and should wait behind no other.
    pub fn poll_live_frame(&mut self, path: usize, now: Instant) -> Option<Frame> {
        let report = self.inbound.as_mut()?.poll_report(self.cipher.as_mut()?, path, now);
        report.or_else(|| self.outbound.as_mut()?.poll_live_frame(path, now))
    }

    pub fn poll_live_block(&mut self, channel: Channel, now: Instant) -> Option<Played> {
        self.inbound.as_mut()?.channels.poll_block(channel, now)
    }

    /// What has come on the channel since the last call. Its false packets now count as lies.
    pub fn take_live_counts(&mut self, channel: Channel, now: Instant) -> LiveCounts {
        let counts =
            self.inbound.as_mut().map(|it| it.channels.take_counts(channel)).unwrap_or_default();
        for (path, counts) in counts.paths.iter().enumerate() {
            (0..counts.false_packets).for_each(|_| self.note_lie(path, now));
        }
        counts
    }

    /// Says how far pauses of the process have put the session's clock behind the real one.
    pub fn set_time_paused(&mut self, time: Duration) {
        self.inbound.iter_mut().for_each(|flow| flow.channels.time_paused = time);
        self.outbound.iter_mut().for_each(|flow| flow.time_paused = time);
    }
}
