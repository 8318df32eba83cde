//! One direction of one stream through the proxy, as the attacks see it.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

use super::barrier::WaitingPacket;
pub(super) use super::record::Direction;
use super::record::Record;
use super::replay_buffer::ReplayBuffer;
use crate::code::Params;
use crate::link::PublicKey;
use crate::link::{DatagramWriter, LinkError, MessageWriter};
use crate::runtime::relay::NextHop;
use crate::wire::frame::Frame;

pub(super) struct HalfStream {
    pub path: Arc<ProxyPath>,
    pub direction: Direction,
    pub origin: Origin,
    /// Frames that have been read, and wait for the attacks.
    pub inbox: mpsc::Receiver<(Frame, Arrival)>,
    /// How many packets have come in or, on the way to the sender, how many control messages.
    pub count: u64,
    /// Frames that `reorder` holds back to be overtaken. They go out after the next frame that passes.
    pub held: Vec<Frame>,
    /// Whether an attack has delayed or dropped the frame in hand.
    pub has_withheld: AtomicBool,
    writer: MessageWriter,
    datagrams: Option<DatagramWriter>,
}

/// What all streams of one path share.
pub(super) struct ProxyPath {
    /// The path's number, counting from 0.
    pub index: usize,
    pub params: Params,
    pub record: Arc<Record>,
    pub receiver: NextHop,
    /// The key of the latest stream's sender, under which recordings are played.
    pub sender: Mutex<PublicKey>,
    /// One buffer for each direction.
    pub replay_buffers: [Mutex<ReplayBuffer>; 2],
}

/// Why forwarding stops before its stream ends.
pub(super) enum Stop {
    /// The next hop is gone, or no longer reads.
    Broken,
    /// An attack ends both directions as if all were well.
    Finish,
    /// An attack resets both directions.
    Reset,
    /// An attack closes the path's connections, and serves none for this long.
    GoDown(Duration),
}

impl From<LinkError> for Stop {
    fn from(_: LinkError) -> Self {
        Self::Broken
    }
}

/// What the first frame of a stream says about it.
#[derive(Clone, Copy, Default)]
pub(super) struct Origin {
    /// The transfer's number, or 0 for a stream that belongs to no transfer.
    pub transfer: u64,
    pub is_rejoin: bool,
    /// How many streams the path had before this one.
    pub stream: u64,
}

/// When a frame was read, and its place at a barrier if it has one.
pub(super) struct Arrival {
    pub at: Instant,
    pub waiting: Option<WaitingPacket>,
}

impl HalfStream {
    pub fn new(
        path: Arc<ProxyPath>,
        direction: Direction,
        origin: Origin,
        inbox: mpsc::Receiver<(Frame, Arrival)>,
        writer: MessageWriter,
        datagrams: Option<DatagramWriter>,
    ) -> Self {
        let (count, held, has_withheld) = Default::default();
        Self { path, direction, origin, inbox, count, held, has_withheld, writer, datagrams }
    }

    pub fn replay_buffer(&self) -> &Mutex<ReplayBuffer> {
        &self.path.replay_buffers[self.direction as usize]
    }

    /// Sends a frame now, ahead of the one in hand.
    pub async fn send(&mut self, frame: Frame) -> Result<(), LinkError> {
        let message = match self.datagrams.as_ref().filter(|_| frame.is_live()) {
            Some(datagrams) => datagrams.send(frame.encode()).await.err(),
            None => Some(frame.encode()),
        };
        let Some(message) = message else { return Ok(()) };
        self.writer.write(message).await.map(drop)
    }

    /// Sends bytes as they are, with no length before them.
    pub async fn send_unframed(&mut self, bytes: &[u8]) -> Result<(), LinkError> {
        self.writer.write_bytes(&mut [bytes.to_vec().into()]).await
    }

    pub fn finish(&mut self) {
        self.writer.finish();
    }

    pub fn reset(&mut self) {
        self.writer.reset();
    }
}
