//! The live channels of a flow, each with its own playout, and the reports on each path's packets.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::playout::{LiveCounts, MAX_HELD, Played, Playout};
use super::reporter::Reporter;
use crate::code::PathSet;
use crate::wire::frame::PacketFrame;
use crate::wire::live::{Channel, Report};

/// The time between reviews while no channel waits for one.
const NO_REVIEW: Duration = Duration::from_secs(3600);

pub(in crate::session) struct Channels {
    /// Each playout, and when it is next to be reviewed.
    open: BTreeMap<Channel, (Playout, Instant)>,
    next_review: Instant,
    /// The channels that had a block to give at their last review.
    due: BTreeSet<Channel>,
    reporters: Vec<Reporter>,
    /// The paths that are known to bring nothing.
    absent: PathSet,
    /// By path, until when some channel holds it to be failing.
    failing_until: Vec<Option<Instant>>,
    /// How long the process has been paused. The session's clock leaves pauses out and deadlines do not, so
    /// this is added to that clock.
    pub time_paused: Duration,
}

impl Channels {
    pub fn new(paths: usize, now: Instant) -> Self {
        let (open, due, absent, time_paused) = Default::default();
        let reporters = (0..paths).map(|path| Reporter::new(path, now)).collect();
        let failing_until = vec![None; paths];
        Self { open, next_review: now, due, reporters, absent, failing_until, time_paused }
    }

    pub fn open(
        &mut self,
        channel: Channel,
        playout: impl FnOnce(Instant) -> Playout,
        now: Instant,
    ) {
        let real = now + self.time_paused;
        self.open.insert(channel, (playout(real), real));
        self.review(channel, real);
    }

    pub fn close(&mut self, channel: Channel) {
        self.open.remove(&channel);
        self.due.remove(&channel);
    }

    pub fn on_stream(&mut self, path: usize, now: Instant) {
        self.reporters[path] = Reporter::new(path, now + self.time_paused);
    }

    /// An honest path may bring a packet before its channel is open, or after it has closed.
    pub fn on_packet(&mut self, path: usize, frame: &PacketFrame, now: Instant) {
        let (channel, real) = (Channel::of_block(frame.block), now + self.time_paused);
        let held: usize = self.open.values().map(|(playout, _)| playout.held(path)).sum();
        let Some((playout, _)) = self.open.get_mut(&channel).filter(|_| held < MAX_HELD) else {
            return;
        };
        if playout.on_frame(path, frame, real) {
            playout.on_lost_packets(path, self.reporters[path].on_packet(frame.serial, real));
        }
        self.review(channel, real);
    }

    fn review(&mut self, channel: Channel, real: Instant) {
        let Some((playout, review_at)) = self.open.get_mut(&channel) else { return };
        playout.attendance.absent = self.absent;
        *review_at = playout.review(real);
        for (all, own) in self.failing_until.iter_mut().zip(playout.attendance.failing_until) {
            *all = own.max(*all);
        }
        if *review_at <= real {
            self.due.insert(channel);
        } else {
            self.due.remove(&channel);
            self.next_review = self.next_review.min(*review_at);
        }
    }

    /// Notes which channels have a block due and which paths a report, and returns when another next may.
    pub fn tick(&mut self, absent: PathSet, now: Instant) -> Option<Instant> {
        let real = now + self.time_paused;
        let has_changed = std::mem::replace(&mut self.absent, absent) != absent;
        if has_changed || real >= self.next_review {
            let is_stale =
                |(_, (_, at)): &(&Channel, &(Playout, Instant))| has_changed || *at <= real;
            for channel in self.open.iter().filter(is_stale).map(|(it, _)| *it).collect::<Vec<_>>()
            {
                self.review(channel, real);
            }
            let later = self.open.values().map(|(_, at)| *at).filter(|at| real < *at);
            self.next_review = later.min().unwrap_or(real + NO_REVIEW);
        }
        let reports = self.reporters.iter_mut().filter_map(|it| it.tick(real));
        reports.chain([self.next_review]).min().map(|at| at - self.time_paused)
    }

    /// The paths that have lately cost coded channels many of their packets.
    pub fn failing(&self, now: Instant) -> PathSet {
        let is_failing = |path: &usize| Some(now + self.time_paused) < self.failing_until[*path];
        (0..self.failing_until.len()).filter(is_failing).collect()
    }

    pub fn has_block(&self, channel: Channel) -> bool {
        self.due.contains(&channel)
    }

    pub fn poll_block(&mut self, channel: Channel, now: Instant) -> Option<Played> {
        let played = self.open.get_mut(&channel)?.0.poll(now + self.time_paused);
        self.review(channel, now + self.time_paused);
        played
    }

    pub fn has_report(&self, path: usize) -> bool {
        self.reporters[path].is_due
    }

    pub fn poll_report(&mut self, path: usize, now: Instant) -> Option<Report> {
        self.reporters[path].poll(now + self.time_paused)
    }

    pub fn take_counts(&mut self, channel: Channel) -> LiveCounts {
        self.open
            .get_mut(&channel)
            .map(|(it, _)| std::mem::take(&mut it.counts))
            .unwrap_or_default()
    }
}
