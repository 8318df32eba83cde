//! Both directions of one forward, on its channel.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::{sleep, timeout_at};

use super::packer::Packer;
use super::unpacker::Unpacker;
use crate::code::Params;
use crate::service::{Gap, LiveSnapshot, Monitor};
use crate::session::Event;
use crate::sync::Lock;
use crate::sys::udp::Datagram;
use crate::text::count;
use crate::throttled_log::ThrottledLog;
use crate::tunnel::Tunnel;
use crate::wire::frame::Kind;
use crate::wire::live::Channel;

/// How often the monitor hears of what has happened.
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
const UNPROTECTED: &str = "a path's packets did not come in time, so some datagrams rest on their \
                           fingerprint alone; /status counts them";

pub(super) struct Flow {
    tunnel: Tunnel,
    pub channel: Channel,
    terms: FlowTerms,
    packer: Mutex<Packer>,
    has_open_block: Notify,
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
        Some(OpenFlow(Arc::new(Self {
            tunnel: tunnel.clone(),
            channel,
            packer: Packer::new(terms.params, terms.latency, Instant::now()).into(),
            terms,
            has_open_block: Notify::new(),
            unpacker: Mutex::default(),
        })))
    }

    pub fn send(&self, client: u32, datagram: &Datagram<'_>) {
        let mut packer = self.packer.locked();
        let alarm = packer.alarm();
        let is_sent = packer.push(client, datagram.bytes, datagram.age, Instant::now());
        if packer.alarm() < alarm {
            self.has_open_block.notify_one();
        }
        self.send_blocks(&mut packer);
        self.terms.monitor.count_live(|counts| match is_sent {
            true => counts.sent_datagrams += 1,
            false => counts.dropped_datagrams += 1,
        });
    }

    fn send_blocks(&self, packer: &mut Packer) {
        while let Some(block) = packer.poll_block() {
            self.tunnel.driver.update(|session, now| {
                let Some((number, keys)) = session.reserve_live(self.channel) else { return };
                session.push(keys.seal(packer.code, number, Kind::Live, block), now);
            });
        }
    }

    /// Runs until the future is dropped. `deliver` tells whether the socket took
    /// the datagram, and `warn` gets what users should know.
    pub async fn run<Never>(
        &self,
        deliver: impl FnMut(u32, &[u8]) -> bool,
        warn: impl FnMut(String),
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
                packer.tick(Instant::now());
                self.send_blocks(&mut packer);
                packer.alarm()
            };
            let _ = timeout_at(alarm.into(), self.has_open_block.notified()).await;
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
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn keep_reporting<Never>(&self, mut warn: impl FnMut(String)) -> Never {
        let (mut losses, mut lost, mut has_warned) = (ThrottledLog::default(), 0u64, false);
        let mut needed = None;
        loop {
            sleep(REPORT_INTERVAL).await;
            let (counts, needed_lately) = self.report();
            needed = needed.max(needed_lately);
            lost = lost.saturating_add(counts.lost_datagrams);
            if lost > 0 && losses.is_due() {
                let advice = needed.take().map_or(String::new(), |needed| {
                    format!(", and some needed a --latency of {}ms", needed.as_millis() + 1)
                });
                warn(format!("lost {}{advice}", count(std::mem::take(&mut lost), "datagram")));
            }
            if counts.unprotected_blocks > 0 && !std::mem::replace(&mut has_warned, true) {
                warn(UNPROTECTED.to_owned());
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
