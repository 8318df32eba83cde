//! One direction of one stream: frames come in, pass the attacks, and go out.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::attacks::Act;
use super::council::Seat;
use super::proxy::Link;
use super::record::BlockId;
use super::tape::Tape;
use super::turn::Turn;
use crate::link::{LinkError, MessageReader, MessageWriter};
use crate::wire::frame::{Frame, PacketFrame, max_frame};

/// Frames are read this far ahead, so that a delay adds latency and does not set the rate.
const READ_AHEAD: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    ToReceiver,
    ToSender,
}

/// Why a lane stops before its stream ends.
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
    /// 0 for a stream that belongs to no transfer.
    pub transfer: u64,
    pub is_rejoin: bool,
    /// How many streams the path had before this one.
    pub stream: u64,
}

/// When a frame was read, and its seat if it has one.
pub(super) struct Arrival {
    pub at: Instant,
    pub seat: Option<Seat>,
}

pub(super) struct Lane {
    pub link: Arc<Link>,
    pub direction: Direction,
    pub origin: Origin,
    pub writer: MessageWriter,
    /// The packets that have come in, or on the way to the sender, the control messages.
    pub count: u64,
    /// Frames that were overtaken. They go out after the next one.
    pub held: Vec<Frame>,
    /// Whether an attack has delayed or dropped the frame in hand.
    pub has_withheld: AtomicBool,
    pub inbox: mpsc::Receiver<(Frame, Arrival)>,
    /// Tells whether the stream ended cleanly.
    reading: AbortOnDropHandle<bool>,
}

impl Lane {
    /// `first` is a frame that was already taken from `reader`.
    pub fn new(
        link: Arc<Link>,
        (direction, origin): (Direction, Origin),
        (first, mut reader): (Option<Frame>, MessageReader),
        writer: MessageWriter,
    ) -> Self {
        let (arrivals, inbox) = mpsc::channel(READ_AHEAD);
        let limit = max_frame(link.adversary.params);
        let shared = link.clone();
        let reading = AbortOnDropHandle::new(tokio::spawn(async move {
            let mut next = first;
            loop {
                if let Some(frame) = next {
                    let arrival =
                        Arrival { at: Instant::now(), seat: seat(&shared, origin, &frame) };
                    if arrivals.send((frame, arrival)).await.is_err() {
                        return false;
                    }
                }
                match reader.read_frame(limit).await {
                    Ok(Some(frame)) => next = Some(frame),
                    end => return end.is_ok(),
                }
            }
        }));
        let (held, has_withheld) = Default::default();
        Self { link, direction, origin, writer, count: 0, held, has_withheld, inbox, reading }
    }

    /// Runs until the stream ends, and passes that end on. An error is an attack's wish to stop.
    pub async fn run(&mut self) -> Result<(), Stop> {
        while let Some((frame, arrival)) = self.inbox.recv().await {
            match self.pass(frame, &arrival).await {
                Ok(()) => {}
                Err(Stop::Broken) => {
                    self.reading.abort();
                    break;
                }
                Err(wish) => return Err(wish),
            }
        }
        match (&mut self.reading).await {
            Ok(true) => drop(self.writer.0.finish()),
            _ => self.reset(),
        }
        Ok(())
    }

    pub fn reset(&mut self) {
        let _ = self.writer.0.reset(0u32.into());
    }

    pub fn tape(&self) -> &Mutex<Tape> {
        &self.link.tapes[self.direction as usize]
    }

    async fn pass(&mut self, mut frame: Frame, arrival: &Arrival) -> Result<(), Stop> {
        self.count += u64::from(match self.direction {
            Direction::ToReceiver => matches!(frame, Frame::Packet(_)),
            Direction::ToSender => matches!(frame, Frame::Control { .. }),
        });
        *self.has_withheld.get_mut() = false;
        for rule in self.link.adversary.rules.for_traffic().iter() {
            let Act::Frames(act) = rule.order.attack.act else { continue };
            let Some(mut turn) = Turn::begin(self, rule, &frame, arrival) else { continue };
            match act(&mut turn, frame).await? {
                Some(next) => frame = next,
                None => return Ok(()),
            }
        }
        if self.direction == Direction::ToReceiver && !*self.has_withheld.get_mut() {
            self.link.adversary.record.set_blocked(self.link.path, false);
        }
        self.writer.write_frame(frame).await?;
        while let Some(frame) = self.held.pop() {
            self.writer.write_frame(frame).await?;
        }
        Ok(())
    }
}

/// Repairs take no seat: their code leaves nothing in doubt.
fn seat(link: &Link, origin: Origin, frame: &Frame) -> Option<Seat> {
    let Frame::Packet(packet @ PacketFrame { round: 0, .. }) = frame else { return None };
    let (adversary, id) =
        (&link.adversary, BlockId { transfer: origin.transfer, block: packet.block });
    let seat =
        adversary.council.seat((adversary.params, adversary.paths), id, link.path, packet.packet());
    // A seat that is given up at once still tells an attack added later not to wait for this
    // packet.
    adversary.rules.read_blocks().then_some(seat)
}
