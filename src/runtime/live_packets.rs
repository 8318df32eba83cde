//! Live packets, which pass a session by: none is confirmed, or sent again.

use std::collections::VecDeque;
use std::sync::{Mutex, OnceLock};
use std::time::Instant;

use bytes::Bytes;
use tokio::sync::Notify;

use crate::code::MAX_PATHS;
use crate::sync::Lock;
use crate::wire::frame::{Frame, PacketFrame};

/// On each path. It matters only with a long latency, since stale packets are dropped anyway.
const MAX_UNSENT: usize = 16 << 10;

type Listener = Box<dyn Fn(usize, PacketFrame) + Send + Sync>;

#[derive(Default)]
pub(crate) struct LivePackets {
    unsent: [Unsent; MAX_PATHS],
    listener: OnceLock<Listener>,
}

#[derive(Default)]
struct Unsent {
    /// Each with the time at which it goes stale.
    packets: Mutex<VecDeque<(Instant, PacketFrame)>>,
    has_more: Notify,
}

impl LivePackets {
    /// From now on `listener` gets each packet that arrives, with its path. Only the first counts.
    pub fn listen(&self, listener: impl Fn(usize, PacketFrame) + Send + Sync + 'static) {
        let _ = self.listener.set(Box::new(listener));
    }

    /// Sends `packet`, unless the path cannot take it before it is stale.
    pub fn send(&self, path: usize, packet: PacketFrame, stale_at: Instant) {
        let Unsent { packets, has_more } = &self.unsent[path];
        let (mut packets, now) = (packets.locked(), Instant::now());
        while packets.len() >= MAX_UNSENT || packets.front().is_some_and(|(at, _)| *at < now) {
            packets.pop_front();
        }
        packets.push_back((stale_at, packet));
        has_more.notify_one();
    }

    /// The next frame for `path`. Cancel-safe.
    pub(super) async fn next(&self, path: usize) -> Vec<Bytes> {
        let Unsent { packets, has_more } = &self.unsent[path];
        loop {
            let next = packets.locked().pop_front();
            match next {
                Some((at, packet)) if Instant::now() <= at => {
                    return Frame::Packet(packet).encode();
                }
                Some(_) => {}
                None => has_more.notified().await,
            }
        }
    }

    /// Takes `frame` if it is a live packet, and otherwise gives it back.
    pub(super) fn take(&self, path: usize, frame: Frame) -> Option<Frame> {
        match (frame.is_live(), frame) {
            (true, Frame::Packet(packet)) => {
                self.listener.get()?(path, packet);
                None
            }
            (_, other) => Some(other),
        }
    }
}
