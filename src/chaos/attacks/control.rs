//! Attacks on the course of a transfer. The proxy has no end-to-end key, so what it forges is
//! well formed but not sealed.

use bytes::Bytes;
use serde::Serialize;

use crate::chaos::context::{Context, Onward, payload};
use crate::chaos::half_stream::{Direction, Stop};
use crate::chaos::random::noise;
use crate::chaos::record::Deed;
use crate::wire::control::{Farewell, InboundMessage, InboundStatus, OutboundStatus};
use crate::wire::frame::{Frame, Kind, MAX_CONTROL_FRAME, MAX_PACKET, PacketFrame, Refuse};
use crate::wire::receipt::Receipt;

/// The length of the tag that a sealed message ends in.
const TAG_BYTES: usize = 16;
/// A message number newer than that of any true control message of the forward flow.
const LATE_NUMBER: u64 = u64::MAX >> 1;
/// The fewest false frames that a flood sends for each true frame.
const FLOOD_BURST: usize = 8;
/// How far ahead a flood claims blocks that the receiver might find room for.
const FLOOD_REACH: u64 = 64;

fn unsealed(message: &impl Serialize) -> Bytes {
    let mut bytes = postcard::to_stdvec(message).unwrap_or_default();
    bytes.extend([0; TAG_BYTES]);
    bytes.into()
}

pub(super) async fn false_receipt(context: &mut Context<'_>, frame: Frame) -> Onward {
    match (&frame, context.stream.direction) {
        (Frame::Packet(_), _) => {
            context.note(Deed::Dropped);
            Ok(None)
        }
        (Frame::Control { .. }, Direction::ToSender) => {
            let receipt = unsealed(&InboundMessage::<(), _>::Status(Box::new(InboundStatus {
                confirmed: u64::MAX,
                limit: u64::MAX,
                receipt: Some(Receipt { files: 1, ..Receipt::default() }),
                ..InboundStatus::default()
            })));
            // A sender that believed this number would take every true message for an old one.
            context
                .stream
                .send(Frame::Control { number: LATE_NUMBER, sealed: receipt.clone() })
                .await?;
            context.replace(frame, receipt)
        }
        (Frame::Accept(_), _) if context.stream.origin.is_rejoin => {
            context.note(Deed::Altered);
            Ok(Some(Frame::Refuse(Refuse::Forgotten)))
        }
        _ => Ok(Some(frame)),
    }
}

pub(super) async fn early_end(context: &mut Context<'_>, frame: Frame) -> Onward {
    if !context.is_under_way() {
        return Ok(Some(frame));
    }
    context.note(Deed::Dropped);
    if let Frame::Packet(packet) = frame {
        context.note_about(None, Deed::Injected);
        let farewell = Some(Farewell::Done);
        let status = OutboundStatus { sent: packet.block, farewell, ..OutboundStatus::default() };
        context
            .stream
            .send(Frame::Control { number: LATE_NUMBER, sealed: unsealed(&status) })
            .await?;
    }
    Err(Stop::Finish)
}

pub(super) async fn reset(context: &mut Context<'_>, frame: Frame) -> Onward {
    context.cut(frame, Stop::Reset)
}

/// Sends false frames for all the time between one true frame and the next.
pub(super) async fn flood(context: &mut Context<'_>, frame: Frame) -> Onward {
    if payload(&frame).is_none() {
        return Ok(Some(frame));
    }
    let junk = noise(&mut context.rng, MAX_PACKET);
    let latest =
        if let Frame::Packet(packet) = &frame { packet.block } else { context.stream.count };
    context.stream.send(frame).await?;
    for sent in 0.. {
        let is_due = !context.stream.inbox.is_empty() || context.stream.inbox.is_closed();
        if sent >= FLOOD_BURST && is_due || !context.activity.is_active() {
            break;
        }
        let frame = flood_frame(context, latest, &junk);
        context.stream.send(frame).await?;
        tokio::task::yield_now().await;
    }
    Ok(None)
}

fn flood_frame(context: &mut Context<'_>, latest: u64, junk: &Bytes) -> Frame {
    let round = if context.rng.bool() { 0 } else { context.rng.u8(..4) };
    let packet = |block| {
        Frame::Packet(PacketFrame {
            block,
            kind: Kind::Data,
            round,
            serial: 0,
            chunks: vec![junk.clone()],
        })
    };
    match (context.stream.direction, context.rng.u8(..3)) {
        (Direction::ToReceiver, 0) => {
            let block = latest.saturating_add(context.rng.u64(1..FLOOD_REACH));
            context.note_about(Some((block, round)), Deed::Injected);
            packet(block)
        }
        (Direction::ToReceiver, 1) => {
            context.note_about(None, Deed::Injected);
            packet(context.rng.u64(1 << 48..))
        }
        _ => {
            context.note_about(None, Deed::Injected);
            let sealed = junk.slice(..context.rng.usize(..MAX_CONTROL_FRAME / 2));
            Frame::Control { number: context.rng.u64(..), sealed }
        }
    }
}
