//! Forwards one direction of one stream and its datagrams: frames come in, pass the attacks, and go out.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::adversary::Adversary;
use super::attacks::{Act, is_piece};
use super::barrier::WaitingPacket;
use super::context::Context;
use super::half_stream::{Arrival, Direction, HalfStream, Origin, ProxyPath, Stop};
use super::random::seeded;
use super::record::BlockId;
use super::rules::Rule;
use crate::link::{DatagramReader, DatagramWriter, MessageReader, MessageWriter};
use crate::wire::frame::{Frame, PacketFrame, max_frame};

/// Frames are read this far ahead, so that a delay adds latency and does not set the rate.
const READ_AHEAD: usize = 16;

/// Reading starts with `new`, and `run` does the rest. A forwarder is *forwarding* until it is:
///
/// - *finished*, because the incoming stream ended cleanly and all its frames have passed;
/// - *reset*, because either hop failed; or
/// - *stopped* by an attack. That concerns both directions, so the caller carries it out.
pub(super) struct Forwarder {
    adversary: Arc<Adversary>,
    stream: HalfStream,
    /// The task that reads frames. Its result is whether the stream ended cleanly.
    reading: AbortOnDropHandle<bool>,
}

impl Forwarder {
    /// `first` is a frame that was already taken from `reader`.
    pub fn new(
        (adversary, path): (Arc<Adversary>, Arc<ProxyPath>),
        (direction, origin): (Direction, Origin),
        (first, mut reader, datagrams): (Option<Frame>, MessageReader, Option<DatagramReader>),
        writer: (MessageWriter, Option<DatagramWriter>),
    ) -> Self {
        let (arrivals, inbox) = mpsc::channel(READ_AHEAD);
        let (shared, index, limit) = (adversary.clone(), path.index, max_frame(path.params));
        let reading = AbortOnDropHandle::new(tokio::spawn(async move {
            let hand_over = async |frame: Frame, at: Instant| {
                let waiting = join_barrier(&shared, index, direction, origin, &frame);
                arrivals.send((frame, Arrival { at, waiting })).await.is_ok()
            };
            let from_stream = async {
                let mut next = first;
                loop {
                    if let Some(frame) = next
                        && !hand_over(frame, Instant::now()).await
                    {
                        return false;
                    }
                    match reader.read_frame(limit).await {
                        Ok(Some(frame)) => next = Some(frame),
                        end => return end.is_ok(),
                    }
                }
            };
            let from_datagrams = async {
                let Some(mut datagrams) = datagrams else { return std::future::pending().await };
                loop {
                    let (message, waited) = datagrams.read().await;
                    if let Ok(frame) = Frame::parse(message) {
                        hand_over(frame, Instant::now() - waited).await;
                    }
                }
            };
            tokio::select! { biased; ended = from_stream => ended, never = from_datagrams => never }
        }));
        let stream = HalfStream::new(path, direction, origin, inbox, writer.0, writer.1);
        Self { adversary, stream, reading }
    }

    /// Runs until the stream ends, and passes that end on. An error is an attack's wish to stop.
    pub async fn run(&mut self) -> Result<(), Stop> {
        while let Some((frame, arrival)) = self.stream.inbox.recv().await {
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
            Ok(true) => self.stream.finish(),
            _ => self.reset(),
        }
        Ok(())
    }

    pub fn reset(&mut self) {
        self.stream.reset();
    }

    async fn pass(&mut self, mut frame: Frame, arrival: &Arrival) -> Result<(), Stop> {
        self.stream.count += u64::from(match self.stream.direction {
            Direction::ToReceiver => matches!(frame, Frame::Packet(_)),
            Direction::ToSender => matches!(frame, Frame::Control { .. }),
        });
        *self.stream.has_withheld.get_mut() = false;
        // A probe or a ping has none of these frames.
        if matches!(
            frame,
            Frame::Open { rejoin: false, .. } | Frame::Packet(_) | Frame::Control { .. }
        ) {
            self.adversary.rules.start_clocks();
        }
        for rule in self.adversary.rules.list().iter() {
            let Act::Frames(act) = rule.order.attack.act else { continue };
            let Some(mut context) = self.context(rule, &frame, arrival) else { continue };
            match act(&mut context, frame).await? {
                Some(next) => frame = next,
                None => return Ok(()),
            }
        }
        let stream = &mut self.stream;
        if stream.direction == Direction::ToReceiver && !*stream.has_withheld.get_mut() {
            self.adversary.record.set_blocked(stream.path.index, false);
        }
        stream.send(frame).await?;
        while let Some(frame) = stream.held.pop() {
            stream.send(frame).await?;
        }
        Ok(())
    }

    /// What the rule's attack gets with `frame`, unless the rule lets the frame pass unseen.
    fn context<'a>(
        &'a mut self,
        rule: &'a Rule,
        frame: &Frame,
        arrival: &'a Arrival,
    ) -> Option<Context<'a>> {
        let (stream, order) = (&mut self.stream, &rule.order);
        let (kind, number, packet) = match frame {
            // A live block's repeats are decoded with its first packets, so the same paths attack both.
            Frame::Packet(p) if frame.is_live() => (0, p.block, Some((p.block, p.round))),
            Frame::Packet(p) => (u64::from(p.round), p.block, Some((p.block, p.round))),
            Frame::Control { number, .. } => (256 + stream.direction as u64, *number, None),
            _ => (258 + stream.direction as u64, stream.origin.stream, None),
        };
        let mut shared = seeded(&[self.adversary.seed, rule.id, kind, number]);
        if !rule.is_active()
            || !order.ways.include(stream.direction)
            || shared.f64() >= order.probability
        {
            return None;
        }
        let targets =
            shared.choose_multiple(order.paths.iter(), order.width()).into_iter().collect();
        let rng = seeded(&[shared.u64(..), stream.path.index as u64]);
        let context = Context {
            stream,
            arrival,
            packet,
            rule_id: rule.id,
            activity: &rule.activity,
            attack: order.attack.name,
            delay: order.delay,
            rate: order.rate,
            targets,
            shared,
            rng,
        };
        order.attack.applies_to(&context).then_some(context)
    }
}

/// Adds a packet to its block's barrier. Repairs join no barrier, since their code leaves nothing
/// in doubt, and nor do pieces.
fn join_barrier(
    adversary: &Adversary,
    path: usize,
    direction: Direction,
    origin: Origin,
    frame: &Frame,
) -> Option<WaitingPacket> {
    let Frame::Packet(packet @ PacketFrame { round: 0, .. }) = frame else { return None };
    if is_piece(frame) {
        return None;
    }
    let id = (BlockId { transfer: origin.transfer, block: packet.block }, direction, packet.kind);
    let waiting =
        adversary.barriers.join(adversary.params, adversary.paths, id, path, packet.packet());
    // A packet that leaves at once still tells an attack added later not to wait for it.
    adversary.rules.read_blocks().then_some(waiting)
}
