//! Both directions of one forward, on its session.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::{sleep, timeout_at};

use super::packer::Packer;
use super::playout::{Playout, Step};
use super::socket::Datagram;
use super::unpacker::Unpacker;
use crate::code::Params;
use crate::service::{Gap, LiveSnapshot, Monitor};
use crate::sync::Lock;
use crate::text::count;
use crate::throttled_log::ThrottledLog;
use crate::tunnel::Tunnel;
use crate::wire::frame::{Kind, PacketFrame};

/// How often the monitor hears of what has happened.
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// However short the latency, a packet may wait this long for its path's task to run.
const MIN_FRESH: Duration = Duration::from_millis(10);
const UNPROTECTED: &str = "a path's packets did not come in time, so some datagrams rest on their \
                           fingerprint alone; /status counts them";

pub(super) struct Flow {
    tunnel: Tunnel,
    terms: FlowTerms,
    packer: Mutex<Packer>,
    has_open_block: Notify,
    inbox: Arc<Inbox>,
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

struct Inbox {
    playout: Mutex<Playout>,
    has_news: Notify,
}

impl Flow {
    /// A session has at most one.
    pub fn start(tunnel: &Tunnel, terms: FlowTerms) -> Option<Arc<Self>> {
        let [sending, receiving] = tunnel.driver.update(|session, _| session.take_live_keys())?;
        let (FlowTerms { params, latency, .. }, now) = (terms.clone(), Instant::now());
        let playout = Playout::new(params, receiving, latency, now).into();
        let inbox = Arc::new(Inbox { playout, has_news: Notify::new() });
        let heard = inbox.clone();
        tunnel.driver.live.as_ref()?.listen(move |path, frame| {
            let (packet, now) = (frame.packet(), Instant::now());
            if heard.playout.locked().on_packet(path, frame.block, packet, now) {
                heard.has_news.notify_one();
            }
        });
        Some(Arc::new(Self {
            tunnel: tunnel.clone(),
            terms,
            packer: Packer::new(params, sending, latency, now).into(),
            has_open_block: Notify::new(),
            inbox,
            unpacker: Mutex::default(),
        }))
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
        while let (Some(block), Some(live)) = (packer.poll_block(), &self.tunnel.driver.live) {
            // On an overloaded path every packet waits this long, and some should still be of use.
            let stale_at = Instant::now() + (self.terms.latency * 3 / 4).max(MIN_FRESH);
            for (path, packet) in block.packets.into_iter().enumerate() {
                let (block, chunks) = (block.number, packet.chunks);
                live.send(
                    path,
                    PacketFrame { block, kind: Kind::Live, round: 0, chunks },
                    stale_at,
                );
            }
        }
    }

    /// Runs until it is dropped. `deliver` tells whether the socket took the datagram, and `warn` gets
    /// what users should know.
    pub async fn run<Never>(
        &self,
        deliver: impl FnMut(u32, &[u8]) -> bool,
        warn: impl FnMut(String),
    ) -> Never {
        let _last_report = LastReport(self);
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
            let step = self.inbox.playout.locked().poll(Instant::now());
            match step {
                Step::InTime(block) => self.unpacker.locked().take(block, |client, datagram| {
                    let is_taken = deliver(client, datagram);
                    self.terms.monitor.count_live(|counts| match is_taken {
                        true => counts.delivered_datagrams += 1,
                        false => counts.dropped_datagrams += 1,
                    });
                }),
                Step::Late(block) => self.unpacker.locked().skip(&block),
                Step::Wait(until) => {
                    let _ = timeout_at(until.into(), self.inbox.has_news.notified()).await;
                }
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn keep_reporting<Never>(&self, mut warn: impl FnMut(String)) -> Never {
        let (mut losses, mut lost, mut has_warned) = (ThrottledLog::default(), 0u64, false);
        loop {
            sleep(REPORT_INTERVAL).await;
            let counts = self.report();
            lost = lost.saturating_add(counts.lost_datagrams);
            if lost > 0 && losses.is_due() {
                let needed = self.inbox.playout.locked().needed_latency.take();
                let advice = needed.map_or(String::new(), |needed| {
                    format!(", and some needed a --latency of {}ms", needed.as_millis() + 1)
                });
                warn(format!("lost {}{advice}", count(std::mem::take(&mut lost), "datagram")));
            }
            if counts.unprotected_blocks > 0 && !std::mem::replace(&mut has_warned, true) {
                warn(UNPROTECTED.to_owned());
            }
        }
    }

    /// Tells the monitor and the session what has happened since the last time, and returns that.
    fn report(&self) -> LiveSnapshot {
        let FlowTerms { monitor, label, sender, .. } = &self.terms;
        let mut counts = std::mem::take(&mut self.inbox.playout.locked().counts);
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
        // The session tells the other end.
        self.tunnel.driver.update(|session, now| {
            for (path, counts) in counts.paths.iter().enumerate() {
                (0..counts.false_packets).for_each(|_| session.note_lie(path, now));
            }
        });
        counts
    }
}

struct LastReport<'a>(&'a Flow);

impl Drop for LastReport<'_> {
    fn drop(&mut self) {
        self.0.report();
    }
}
