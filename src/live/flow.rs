//! Both directions of one forward, on its channel.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::{sleep, timeout, timeout_at};

use super::advice::describe;
use super::packer::Packer;
use super::unpacker::Unpacker;
use crate::code::Params;
use crate::service::{Gap, LiveSnapshot, Monitor};
use crate::session::{Event, Session};
use crate::sync::Lock;
use crate::text::count;
use crate::throttled_log::ThrottledLog;
use crate::tunnel::{Streams, Tunnel};
use crate::wire::frame::Kind;
use crate::wire::live::Channel;

/// How often the monitor hears of what has happened. An idle flow reports only now and then.
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
const IDLE_REPORT_INTERVAL: Duration = Duration::from_secs(2);
const UNPROTECTED: &str = "a path's packets did not come in time, so some datagrams rest on their \
                           fingerprint alone; /status counts them";

/// The direction that a warning is about, as this end sees it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    Outgoing,
    Incoming,
}

pub(super) struct Flow {
    tunnel: Tunnel,
    pub channel: Channel,
    terms: FlowTerms,
    packer: Mutex<Packer>,
    has_open_block: Notify,
    has_news: Notify,
    is_bonded: bool,
    unpacker: Mutex<Unpacker>,
}

#[derive(Clone)]
pub(super) struct FlowTerms {
    pub params: Params,
    pub latency: Duration,
    pub monitor: Monitor,
    /// The target, as `udp:HOST:PORT`.
    pub label: String,
    /// At the exit, the sender's name.
    pub sender: Option<String>,
}

impl Flow {
    /// With no `channel`, an unused one is picked. Fails if the channel has been used before, or the session
    /// has no room for another.
    pub fn start(tunnel: &Tunnel, channel: Option<Channel>, terms: FlowTerms) -> Option<OpenFlow> {
        let channel = tunnel.driver.update(|session, now| {
            let channel = channel.or_else(|| session.unused_channel())?;
            session.open_channel(channel, terms.latency, now).map(|()| channel)
        })?;
        let is_bonded = tunnel.driver.look(Session::is_bonded);
        Some(OpenFlow(Arc::new(Self {
            tunnel: tunnel.clone(),
            channel,
            packer: Packer::new(terms.params, is_bonded, terms.latency, Instant::now()).into(),
            terms,
            has_open_block: Notify::new(),
            has_news: Notify::new(),
            is_bonded,
            unpacker: Mutex::default(),
        })))
    }

    pub fn send(&self, client: u32, bytes: &[u8], age: Duration) {
        let (mut packer, real) = (self.packer.locked(), Instant::now());
        let alarm = packer.alarm();
        let is_sent = self.tunnel.driver.update(|session, now| {
            let is_sent =
                age < self.terms.latency && session.admits_datagram(self.channel, bytes.len(), now);
            packer.fit_datagrams(session.datagram_room());
            match is_sent {
                true => packer.push(client, bytes, age, real),
                false => packer.leave_out(bytes.len(), real),
            }
            self.send_blocks(&mut packer, session, now);
            is_sent
        });
        if alarm.is_none_or(|old| packer.alarm().is_some_and(|new| new < old)) {
            self.has_open_block.notify_one();
        }
        self.has_news.notify_one();
        self.terms.monitor.count_live(|counts| match is_sent {
            true => counts.sent_datagrams += 1,
            false => counts.dropped_datagrams += 1,
        });
    }

    fn send_blocks(&self, packer: &mut Packer, session: &mut Session<Streams>, now: Instant) {
        packer.tick(Instant::now());
        while let Some(block) = packer.poll_block() {
            let Some((number, keys)) = session.reserve_live(self.channel) else { continue };
            session.push(keys.seal(packer.code, number, Kind::Live, block), now);
        }
    }

    /// Runs until the future is dropped. `deliver` tells whether the socket took
    /// the datagram, and `warn` gets what users should know.
    pub async fn run<Never>(
        &self,
        deliver: impl FnMut(u32, &[u8]) -> bool,
        warn: impl FnMut(Way, String),
    ) -> Never {
        tokio::select! {
            never = self.keep_sending() => never,
            never = self.keep_delivering(deliver) => never,
            never = self.keep_reporting(warn) => never,
        }
    }

    async fn keep_sending<Never>(&self) -> Never {
        loop {
            let alarm = {
                let mut packer = self.packer.locked();
                self.tunnel
                    .driver
                    .update(|session, now| self.send_blocks(&mut packer, session, now));
                packer.alarm()
            };
            match alarm {
                Some(at) => _ = timeout_at(at.into(), self.has_open_block.notified()).await,
                None => self.has_open_block.notified().await,
            }
        }
    }

    async fn keep_delivering<Never>(&self, mut deliver: impl FnMut(u32, &[u8]) -> bool) -> Never {
        loop {
            let due = self.tunnel.driver.when(Event::LiveBlockToRead(self.channel), |it, now| {
                it.poll_live_block(self.channel, now)
            });
            let Some(block) = due.await else { continue };
            self.unpacker.locked().unpack(&block.bytes, block.is_late, |client, datagram| {
                let is_taken = deliver(client, datagram);
                self.terms.monitor.count_live(|counts| match is_taken {
                    true => counts.delivered_datagrams += 1,
                    false => counts.dropped_datagrams += 1,
                });
            });
            self.has_news.notify_one();
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn keep_reporting<Never>(&self, mut warn: impl FnMut(Way, String)) -> Never {
        let (mut losses, mut misfits) = (ThrottledLog::default(), ThrottledLog::default());
        // A bonded tunnel has said at its start that every datagram is unprotected.
        let (mut lost, mut needed, mut has_warned) = (0u64, None, self.is_bonded);
        loop {
            let is_busy = timeout(IDLE_REPORT_INTERVAL, self.has_news.notified()).await.is_ok();
            sleep(REPORT_INTERVAL).await;
            let (counts, needed_lately) = self.report();
            needed = needed.max(needed_lately);
            lost = lost.saturating_add(counts.lost_datagrams);
            if lost > 0 && losses.is_due() {
                let advice = needed.take().map_or(String::new(), |needed| {
                    format!(", and some needed a --latency of {}ms", needed.as_millis() + 1)
                });
                warn(
                    Way::Incoming,
                    format!("lost {}{advice}", count(std::mem::take(&mut lost), "datagram")),
                );
            }
            let misfit =
                is_busy.then(|| self.tunnel.driver.update(|it, _| it.take_misfit())).flatten();
            if let Some(misfit) = misfit.filter(|_| misfits.is_due()) {
                warn(Way::Outgoing, describe(&misfit));
            }
            if counts.unprotected_blocks > 0 && !std::mem::replace(&mut has_warned, true) {
                warn(Way::Incoming, UNPROTECTED.to_owned());
            }
        }
    }

    /// Tells the monitor what has happened since the last report.
    /// Returns those counts, and the latency that late blocks needed.
    fn report(&self) -> (LiveSnapshot, Option<Duration>) {
        let FlowTerms { params, monitor, label, sender, .. } = &self.terms;
        let came =
            self.tunnel.driver.update(|session, now| session.take_live_counts(self.channel, now));
        let (unprotected_blocks, paths) =
            (came.unprotected_blocks, came.paths[..params.paths()].to_vec());
        let mut counts = LiveSnapshot { unprotected_blocks, paths, ..LiveSnapshot::default() };
        for gap in std::mem::take(&mut self.unpacker.locked().gaps) {
            let datagrams = gap.end.datagrams - gap.start.datagrams;
            counts.lost_datagrams = counts.lost_datagrams.saturating_add(datagrams);
            monitor.note_gap(Gap {
                target: label.clone(),
                sender: sender.clone(),
                first: gap.start.datagrams,
                datagrams,
                offset: gap.start.bytes,
                bytes: gap.end.bytes.saturating_sub(gap.start.bytes),
            });
        }
        monitor.count_live(|totals| totals.add(&counts));
        (counts, came.needed_latency)
    }
}

/// Dropping it closes the flow's channel.
pub(super) struct OpenFlow(pub Arc<Flow>);

impl Drop for OpenFlow {
    fn drop(&mut self) {
        self.0.report();
        self.0.tunnel.driver.update(|session, _| session.close_channel(self.0.channel));
    }
}
