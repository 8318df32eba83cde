//! The socket that faces the sender. Below QUIC, it can only lose datagrams, in either direction.

use std::fmt;
use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};

use super::adversary::Adversary;
use super::attacks::{Act, Datagram};
use super::random::seeded;
use super::record::Direction;
use super::rules::Rule;

pub(super) struct LossySocket {
    inner: Arc<dyn AsyncUdpSocket>,
    adversary: Arc<Adversary>,
    path: usize,
    /// How many datagrams the attacks have looked at.
    seen: AtomicU64,
    seen_bytes: AtomicU64,
}

impl LossySocket {
    pub fn wrap(
        inner: Arc<dyn AsyncUdpSocket>,
        adversary: Arc<Adversary>,
        path: usize,
    ) -> Arc<dyn AsyncUdpSocket> {
        Arc::new(Self { inner, adversary, path, seen: 0.into(), seen_bytes: 0.into() })
    }

    fn rules(&self, direction: Direction) -> Vec<Arc<Rule>> {
        let applies = |rule: &&Arc<Rule>| {
            rule.order.attack.is_on_datagrams()
                && rule.order.paths.contains(self.path)
                && rule.order.ways.include(direction)
                && rule.is_active()
        };
        self.adversary.rules.list().iter().filter(applies).cloned().collect()
    }

    fn keeps(&self, rules: &[Arc<Rule>], len: usize) -> bool {
        let number = self.seen.fetch_add(1, Ordering::Relaxed);
        let after = self.seen_bytes.fetch_add(len as u64, Ordering::Relaxed);
        let datagram = Datagram { len, after };
        let mut rng = seeded(&[self.adversary.seed, self.path as u64, number]);
        let dropper = rules.iter().find(|rule| {
            matches!(rule.order.attack.act, Act::Datagrams(drops) if drops(datagram))
                && rng.f64() < rule.order.probability
        });
        let Some(rule) = dropper else { return true };
        rule.activity.fire();
        // While datagrams are lost, no frame may come to start the clocks.
        self.adversary.rules.start_clocks();
        false
    }

    /// Removes the lost datagrams from a batch, and closes the gaps. Only a batch's last datagram can be short.
    fn thin(&self, rules: &[Arc<Rule>], batch: &mut [u8], meta: &mut RecvMeta) {
        let mut kept = 0;
        for start in (0..meta.len).step_by(meta.stride.max(1)) {
            let end = meta.len.min(start + meta.stride);
            if self.keeps(rules, end - start) {
                batch.copy_within(start..end, kept);
                kept += end - start;
            }
        }
        meta.len = kept;
    }
}

impl AsyncUdpSocket for LossySocket {
    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let rules = self.rules(Direction::ToSender);
        if rules.is_empty() {
            return self.inner.try_send(transmit);
        }
        let size = transmit.segment_size.unwrap_or(transmit.contents.len()).max(1);
        for contents in transmit.contents.chunks(size).filter(|d| self.keeps(&rules, d.len())) {
            // If this datagram must wait, QUIC sends the whole batch again, and its peer drops the duplicates.
            self.inner.try_send(&Transmit { contents, segment_size: None, ..*transmit })?;
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        bufs: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(self.inner.poll_recv(cx, bufs, meta))?;
        let rules = self.rules(Direction::ToReceiver);
        if !rules.is_empty() {
            for (batch, meta) in bufs.iter_mut().zip(meta).take(count) {
                self.thin(&rules, batch, meta);
            }
        }
        Poll::Ready(Ok(count))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.inner.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.inner.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.inner.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}

impl fmt::Debug for LossySocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LossySocket").field("path", &self.path).finish_non_exhaustive()
    }
}
