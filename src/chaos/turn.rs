//! What an attack has to work with while one frame is in its hands.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use tokio::time::{Instant, sleep_until};

use super::attacks::{Attack, Need};
use super::council::{Packets, Ruling};
use super::lane::{Arrival, Direction, Lane, Stop};
use super::record::{BlockId, Deed, Entry};
use super::rules::Rule;
use crate::code::{Params, PathSet};
use crate::wire::frame::Frame;

/// The frame to pass on, if there is one.
pub(super) type Flow = Result<Option<Frame>, Stop>;

/// How often a long wait looks whether its attack has been called off.
const WAKE_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Turn<'a> {
    pub lane: &'a mut Lane,
    pub rule: &'a Rule,
    /// The rule's attack, or the one that it has drawn for this block.
    pub attack: &'static Attack,
    /// The paths that attack this frame.
    pub targets: PathSet,
    /// Gives the same numbers on every path, so that they can collude.
    pub shared: Rng,
    pub rng: Rng,
    pub arrival: &'a Arrival,
    /// The block and round, where the frame is a packet.
    packet: Option<(u64, u8)>,
}

/// A generator that depends on all of `values`, and on nothing else.
pub(super) fn seeded(values: &[u64]) -> Rng {
    Rng::with_seed(values.iter().fold(0, |seed, value| Rng::with_seed(seed ^ value).u64(..)))
}

impl<'a> Turn<'a> {
    /// The rule's turn with `frame`, unless it lets the frame pass unseen.
    pub fn begin(
        lane: &'a mut Lane,
        rule: &'a Rule,
        frame: &Frame,
        arrival: &'a Arrival,
    ) -> Option<Self> {
        let (kind, number, packet) = match frame {
            Frame::Packet(p) => (u64::from(p.round), p.block, Some((p.block, p.round))),
            Frame::Control { number, .. } => (256 + lane.direction as u64, *number, None),
            _ => (258 + lane.direction as u64, lane.origin.stream, None),
        };
        let order = &rule.order;
        let mut shared = seeded(&[lane.link.adversary.seed, rule.id, kind, number]);
        if !rule.is_active() || shared.f64() >= order.probability {
            return None;
        }
        let targets =
            shared.choose_multiple(order.paths.iter(), order.width()).into_iter().collect();
        let rng = seeded(&[shared.u64(..), lane.link.path as u64]);
        let turn = Self { lane, rule, attack: order.attack, targets, shared, rng, arrival, packet };
        turn.is_involved().then_some(turn)
    }

    pub fn is_involved(&self) -> bool {
        self.targets.contains(self.path()) || self.attack.needs.contains(&Need::AllPaths)
    }

    pub fn path(&self) -> usize {
        self.lane.link.path
    }

    pub fn params(&self) -> Params {
        self.lane.link.adversary.params
    }

    /// Whether enough has passed for a cut to fall in the middle of things. A path that has
    /// rejoined gets further, so that it is cut off again and again.
    pub fn is_under_way(&self) -> bool {
        let at_first = self.lane.direction == Direction::ToReceiver && !self.lane.origin.is_rejoin;
        self.lane.count >= if at_first { 2 } else { 8 }
    }

    /// Stops the lane in this way, once it is under way.
    pub fn cut(&self, frame: Frame, stop: Stop) -> Flow {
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
        let (record, transfer) = (&self.lane.link.adversary.record, self.lane.origin.transfer);
        self.rule.fire();
        if matches!(deed, Deed::Altered | Deed::Injected) {
            record.add_liar(self.path());
        }
        if matches!(deed, Deed::Delayed | Deed::Dropped) {
            self.lane.has_withheld.store(true, Ordering::Relaxed);
            record.set_blocked(self.path(), true);
        }
        if let Some((block, round)) = packet {
            let (attack, paths) = (self.attack.name, PathSet::from_iter([self.path()]));
            record.add(BlockId { transfer, block }, Entry { attack, deed, round, paths });
        }
    }

    /// Passes on `lie` in place of the packet or the sealed message. Only a real change is
    /// recorded.
    pub fn replace(&self, mut frame: Frame, lie: impl Into<Bytes>) -> Flow {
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

    /// Sends a frame now, ahead of the one in hand.
    pub async fn send(&mut self, frame: Frame) -> Result<(), Stop> {
        self.lane.writer.write_frame(frame).await?;
        Ok(())
    }

    /// Waits until `end`, or without one for ever, but no longer than the attack lasts.
    pub async fn hold(&self, end: Option<Instant>) {
        self.note(Deed::Delayed);
        while self.rule.is_active() && end.is_none_or(|end| Instant::now() < end) {
            let wake = Instant::now() + WAKE_INTERVAL;
            sleep_until(end.map_or(wake, |end| end.min(wake))).await;
        }
    }

    /// Meets the block's other paths, if this frame is the first sending of a packet.
    pub async fn confer(
        &self,
        plot: impl FnOnce(Packets) -> Packets + Send + 'static,
    ) -> Option<Ruling> {
        Some(self.arrival.seat.as_ref()?.confer(self.rule.id, plot).await)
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

pub(super) fn noise(rng: &mut Rng, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes.into()
}
