//! What an attack has to work with while one frame is in its hands.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use tokio::time::{Instant, sleep_until};

use super::activity::Activity;
use super::barrier::{Packets, Release};
use super::half_stream::{Arrival, Direction, HalfStream, Stop};
use super::record::{BlockId, Deed, Entry};
use crate::code::{Params, PathSet};
use crate::wire::frame::Frame;

/// The frame to pass on, if there is one.
pub(super) type Onward = Result<Option<Frame>, Stop>;

/// How often a long wait checks whether its attack has been called off.
const WAKE_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Context<'a> {
    pub stream: &'a mut HalfStream,
    pub arrival: &'a Arrival,
    /// The block and round, where the frame is a packet.
    pub packet: Option<(u64, u8)>,
    pub rule_id: u64,
    pub activity: &'a Activity,
    /// The name of the rule's attack, or of the attack that `roam` has drawn for this block.
    pub attack: &'static str,
    /// The user's `--delay`.
    pub delay: Duration,
    /// The user's `--rate`, in bytes a second.
    pub rate: u64,
    /// The paths that attack this frame.
    pub targets: PathSet,
    /// Gives the same random numbers on every path, so that the paths can collude.
    pub shared: Rng,
    pub rng: Rng,
}

impl Context<'_> {
    pub fn path(&self) -> usize {
        self.stream.path.index
    }

    pub fn params(&self) -> Params {
        self.stream.path.params
    }

    /// Whether enough frames have passed for a cut to fall in the middle of a transfer. A path that
    /// has rejoined gets further before it is cut, so that it is cut off again and again.
    pub fn is_under_way(&self) -> bool {
        let at_first =
            self.stream.direction == Direction::ToReceiver && !self.stream.origin.is_rejoin;
        self.stream.count >= if at_first { 2 } else { 8 }
    }

    /// Ends the stream as `stop` says once it is under way, and until then passes `frame` on.
    pub fn cut(&self, frame: Frame, stop: Stop) -> Onward {
        if !self.is_under_way() {
            return Ok(Some(frame));
        }
        self.note(Deed::Dropped);
        Err(stop)
    }

    /// Records what was done to this frame.
    pub fn note(&self, deed: Deed) {
        self.note_about(self.packet, deed);
    }

    /// Records what was done to a round of some block, or with `None` to something else.
    pub fn note_about(&self, packet: Option<(u64, u8)>, deed: Deed) {
        let (record, transfer) = (&self.stream.path.record, self.stream.origin.transfer);
        self.activity.fire();
        if matches!(deed, Deed::Altered | Deed::Injected) {
            record.add_liar(self.path());
        }
        if matches!(deed, Deed::Delayed | Deed::Dropped) {
            self.stream.has_withheld.store(true, Ordering::Relaxed);
            record.set_blocked(self.path(), true);
        }
        if let Some((block, round)) = packet {
            let (attack, paths) = (self.attack, PathSet::from_iter([self.path()]));
            record.add(BlockId { transfer, block }, Entry { attack, deed, round, paths });
        }
    }

    /// Passes on `lie` in place of the packet or the sealed message. Only a real change is
    /// recorded.
    pub fn replace(&self, mut frame: Frame, lie: impl Into<Bytes>) -> Onward {
        let lie = lie.into();
        if payload(&frame).is_some_and(|truth| truth != lie) {
            self.note(Deed::Altered);
            match &mut frame {
                Frame::Packet(packet) => packet.chunks = vec![lie],
                Frame::Control { sealed, .. } => *sealed = lie,
                _ => {}
            }
        }
        Ok(Some(frame))
    }

    /// Waits until `end`, or for ever if that is `None`, but no longer than the attack lasts.
    pub async fn hold(&self, end: Option<Instant>) {
        self.note(Deed::Delayed);
        while self.activity.is_active() && end.is_none_or(|end| Instant::now() < end) {
            let wake = Instant::now() + WAKE_INTERVAL;
            sleep_until(end.map_or(wake, |end| end.min(wake))).await;
        }
    }

    /// Waits at the block's barrier, if this frame is the first sending of a packet.
    pub async fn wait_for_block(
        &self,
        make_lies: impl FnOnce(Packets) -> Packets + Send + 'static,
    ) -> Option<Release> {
        let is_target = self.targets.contains(self.path());
        let waiting = self.arrival.waiting.as_ref().filter(|it| is_target || !it.is_live)?;
        Some(waiting.wait(self.rule_id, make_lies).await)
    }
}

/// The packet or the sealed message in a frame.
pub(super) fn payload(frame: &Frame) -> Option<Bytes> {
    match frame {
        Frame::Packet(packet) => Some(packet.packet()),
        Frame::Control { sealed, .. } => Some(sealed.clone()),
        _ => None,
    }
}
