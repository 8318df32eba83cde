//! Attacks on the course of a transfer. The proxy has no end-to-end key, so what it forges is
//! well formed but not sealed.

use bytes::Bytes;
use serde::Serialize;

use crate::chaos::lane::{Direction, Stop};
use crate::chaos::record::Deed;
use crate::chaos::turn::{Flow, Turn, noise, payload};
use crate::wire::control::{Farewell, Receipt, ReceiverMessage, ReceiverStatus, SenderStatus};
use crate::wire::frame::{Frame, Kind, MAX_CONTROL_FRAME, MAX_PACKET, PacketFrame, Refuse};

/// The length of the tag that a sealed message ends in.
const TAG_BYTES: usize = 16;
/// The least that a flood sends for each true frame.
const FLOOD_BURST: usize = 8;
/// How far ahead a flood claims blocks that the receiver might find room for.
const FLOOD_REACH: u64 = 64;

fn unsealed(message: &impl Serialize) -> Bytes {
    let mut bytes = postcard::to_stdvec(message).unwrap_or_default();
    bytes.extend([0; TAG_BYTES]);
    bytes.into()
}

pub(super) async fn false_receipt(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    match (&frame, turn.lane.direction) {
        (Frame::Packet(_), _) => {
            turn.note(Deed::Dropped);
            Ok(None)
        }
        (Frame::Control { .. }, Direction::ToSender) => {
            let receipt = unsealed(&ReceiverMessage::Status(Box::new(ReceiverStatus {
                confirmed: u64::MAX,
                limit: u64::MAX,
                receipt: Some(Receipt { files: 1, ..Receipt::default() }),
                ..ReceiverStatus::default()
            })));
            // A sender that believed this number would take every true message for an old one.
            turn.send(Frame::Control { number: u64::MAX - 1, sealed: receipt.clone() }).await?;
            turn.replace(frame, receipt)
        }
        (Frame::Accept(_), _) if turn.lane.origin.is_rejoin => {
            turn.note(Deed::Altered);
            Ok(Some(Frame::Refuse(Refuse::Forgotten)))
        }
        _ => Ok(Some(frame)),
    }
}

pub(super) async fn early_end(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    if !turn.is_under_way() {
        return Ok(Some(frame));
    }
    turn.note(Deed::Dropped);
    if let Frame::Packet(packet) = frame {
        turn.note_about(None, Deed::Injected);
        let farewell = Some(Farewell::Done);
        let status = SenderStatus { sent: packet.block, farewell, ..SenderStatus::default() };
        turn.send(Frame::Control { number: u64::MAX - 1, sealed: unsealed(&status) }).await?;
    }
    Err(Stop::Finish)
}

pub(super) async fn reset(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    turn.cut(frame, Stop::Reset)
}

/// Fills all the time between true frames.
pub(super) async fn flood(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    if payload(&frame).is_none() {
        return Ok(Some(frame));
    }
    let junk = noise(&mut turn.rng, MAX_PACKET);
    let latest = if let Frame::Packet(packet) = &frame { packet.block } else { turn.lane.count };
    turn.send(frame).await?;
    for sent in 0.. {
        let is_due = !turn.lane.inbox.is_empty() || turn.lane.inbox.is_closed();
        if sent >= FLOOD_BURST && is_due || !turn.rule.is_active() {
            break;
        }
        let frame = flood_frame(turn, latest, &junk);
        turn.send(frame).await?;
        tokio::task::yield_now().await;
    }
    Ok(None)
}

fn flood_frame(turn: &mut Turn<'_>, latest: u64, junk: &Bytes) -> Frame {
    let round = if turn.rng.bool() { 0 } else { turn.rng.u8(..4) };
    let packet = |block| {
        Frame::Packet(PacketFrame { block, kind: Kind::Data, round, chunks: vec![junk.clone()] })
    };
    match (turn.lane.direction, turn.rng.u8(..3)) {
        (Direction::ToReceiver, 0) => {
            let block = latest.saturating_add(turn.rng.u64(1..FLOOD_REACH));
            turn.note_about(Some((block, round)), Deed::Injected);
            packet(block)
        }
        (Direction::ToReceiver, 1) => {
            turn.note_about(None, Deed::Injected);
            packet(turn.rng.u64(1 << 48..))
        }
        _ => {
            turn.note_about(None, Deed::Injected);
            let sealed = junk.slice(..turn.rng.usize(..MAX_CONTROL_FRAME / 2));
            Frame::Control { number: turn.rng.u64(..), sealed }
        }
    }
}
