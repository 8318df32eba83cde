//! Attacks that one path can make on its own packets, and on the control messages beside them.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::time::timeout;

use crate::chaos::lane::Stop;
use crate::chaos::record::Deed;
use crate::chaos::turn::{Flow, Turn, noise, payload};
use crate::code::SYMBOL_BYTES;
use crate::code::header::Layout;
use crate::link::{DialSpec, LinkError, Service};
use crate::sync::Lock;
use crate::wire::frame::{Frame, MAX_CONTROL_FRAME, PacketFrame};

/// The most bytes between two flipped bits.
const FLIP_SPACING: usize = 8 << 10;
const FINGERPRINT_BYTES: usize = blake3::OUT_LEN;
/// The most packets that wait to be overtaken.
const REORDER_DEPTH: usize = 3;
/// How long a replayed transfer stays open.
const REPLAY_TIME: Duration = Duration::from_secs(5);

/// A packet's bytes, and how its header says that they are laid out.
fn laid_out(turn: &Turn<'_>, frame: &Frame) -> Option<(Bytes, Layout)> {
    let Frame::Packet(packet) = frame else { return None };
    let packet = packet.packet();
    let layout = Layout::parse(turn.params(), &packet)?;
    (packet.len() == layout.packet_len(turn.path())).then_some((packet, layout))
}

pub(super) async fn flip(turn: &mut Turn<'_>, mut frame: Frame) -> Flow {
    if let Some((bytes, layout)) = laid_out(turn, &frame)
        && let Frame::Packet(packet) = &mut frame
        && bytes.len() > layout.header_len()
    {
        // With no other handle on the bytes, they are changed where they lie.
        packet.chunks.clear();
        let mut bytes = BytesMut::from(bytes);
        let mut at = layout.header_len() + turn.rng.usize(..SYMBOL_BYTES);
        while let Some(byte) = bytes.get_mut(at) {
            *byte ^= 1 << turn.rng.u8(..8);
            at += turn.rng.usize(1..FLIP_SPACING);
        }
        packet.chunks.push(bytes.freeze());
        turn.note(Deed::Altered);
    }
    Ok(Some(frame))
}

/// The other block has its own inner products, and claims the true one's fingerprint.
pub(super) async fn substitute(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let Some((packet, layout)) = laid_out(turn, &frame) else { return Ok(Some(frame)) };
    let fingerprint = packet[layout.fingerprint_offset()..].first_chunk().copied();
    let other = noise(&mut turn.shared, layout.source_len());
    let codeword = layout.encode(turn.params(), &other, fingerprint.unwrap_or_default());
    turn.replace(frame, codeword[turn.path()].to_vec())
}

/// All attacked paths state the same falsehood, to gather as many votes for it as they can.
pub(super) async fn header(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let Some((packet, layout)) = laid_out(turn, &frame) else { return Ok(Some(frame)) };
    let (mut lie, rng) = (packet.to_vec(), &mut turn.shared);
    let fingerprint = layout.fingerprint_offset();
    let products = fingerprint + FINGERPRINT_BYTES;
    let fields = [0..fingerprint, fingerprint..products, products..layout.header_len()];
    let fields: Vec<_> = fields.into_iter().filter(|field| !field.is_empty()).collect();
    let field = fields[rng.usize(..fields.len())].clone();
    match rng.bool() {
        true => lie[rng.usize(field)] ^= 1 << rng.u8(..8),
        false => lie[field].fill(0xff),
    }
    turn.replace(frame, lie)
}

pub(super) async fn truncate(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let Some(truth) = payload(&frame) else { return Ok(Some(frame)) };
    // Lengths of every order of magnitude, so that some cuts fall inside the header.
    let len = turn.rng.usize(..truth.len().max(1)) >> turn.rng.u8(..12);
    turn.replace(frame, truth.slice(..len))
}

pub(super) async fn garbage(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let Some(truth) = payload(&frame) else { return Ok(Some(frame)) };
    let len = turn.rng.usize(..=truth.len());
    let junk = noise(&mut turn.rng, len);
    if !turn.is_under_way() || turn.rng.u8(..4) > 0 {
        return turn.replace(frame, junk);
    }
    // These bytes are not even framed, so the first four pass for a length.
    turn.note(Deed::Injected);
    turn.lane.writer.0.write_all(&junk).await.map_err(LinkError::from)?;
    Ok(None)
}

pub(super) async fn replay(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let (earlier, last_packet, last_control) = {
        let mut tape = turn.lane.tape().locked();
        tape.wind_to(turn.lane.origin.transfer);
        let before = (tape.earlier.clone(), tape.last_packet.clone(), tape.last_control.clone());
        tape.record(&frame);
        before
    };
    match &frame {
        Frame::Open { .. } if !earlier.is_empty() => {
            turn.note(Deed::Repeated);
            tokio::spawn(timeout(REPLAY_TIME, play(turn.lane.link.receiver.clone(), earlier)));
        }
        Frame::Control { .. } => {
            let stale = earlier.into_iter().filter(|old| matches!(old, Frame::Control { .. }));
            for old in last_control.into_iter().chain(turn.rng.choice(stale.collect::<Vec<_>>())) {
                turn.note(Deed::Injected);
                turn.send(old).await?;
            }
        }
        Frame::Packet(packet) => {
            // The best disguise is the block that had this number in the earlier transfer.
            let namesake = earlier.into_iter().find_map(|old| match old {
                Frame::Packet(old) if old.block == packet.block => Some(old),
                _ => None,
            });
            if let Some(old) = namesake.or(last_packet.clone()) {
                repeat(turn, last_packet).await?;
                return turn.replace(frame, old.packet());
            }
        }
        _ => {}
    }
    Ok(Some(frame))
}

async fn repeat(turn: &mut Turn<'_>, packet: Option<PacketFrame>) -> Result<(), Stop> {
    let Some(packet) = packet else { return Ok(()) };
    turn.note_about(Some((packet.block, packet.round)), Deed::Repeated);
    turn.send(Frame::Packet(packet)).await
}

/// Plays a recording to the receiver on a connection of its own.
async fn play(receiver: DialSpec, recording: Vec<Frame>) -> Result<(), LinkError> {
    let receiver = receiver.dial(Service::Transfer).await?;
    let mut stream = receiver.open().await?;
    for frame in recording {
        stream.writer.write_frame(frame).await?;
    }
    while stream.reader.read(MAX_CONTROL_FRAME).await?.is_some() {}
    Ok(())
}

pub(super) async fn duplicate(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    if payload(&frame).is_some() {
        turn.note(Deed::Repeated);
        turn.send(frame.clone()).await?;
    }
    Ok(Some(frame))
}

pub(super) async fn reorder(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let room = match frame {
        Frame::Packet(_) => REORDER_DEPTH,
        Frame::Control { .. } => 1,
        _ => 0,
    };
    if turn.lane.held.len() >= room {
        return Ok(Some(frame));
    }
    turn.note(Deed::Delayed);
    turn.lane.held.push(frame);
    Ok(None)
}
