//! Attacks that one path can make on its own packets, and on the control messages beside them.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::time::timeout;

use super::pieces::{self, is_piece};
use crate::chaos::context::{Context, Onward, payload};
use crate::chaos::random::noise;
use crate::chaos::record::Deed;
use crate::code::SYMBOL_BYTES;
use crate::code::header::Layout;
use crate::link::{LinkError, PublicKey};
use crate::runtime::relay::NextHop;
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
fn laid_out(context: &Context<'_>, frame: &Frame) -> Option<(Bytes, Layout)> {
    let Frame::Packet(packet) = frame else { return None };
    let packet = packet.packet();
    let layout = Layout::parse(context.params(), &packet)?;
    (packet.len() == layout.packet_len(context.path())).then_some((packet, layout))
}

pub(super) async fn flip(context: &mut Context<'_>, mut frame: Frame) -> Onward {
    if is_piece(&frame) {
        return pieces::alter(context, frame);
    }
    if let Some((bytes, layout)) = laid_out(context, &frame)
        && let Frame::Packet(packet) = &mut frame
        && bytes.len() > layout.header_len()
    {
        // With no other handle on the bytes, they are changed where they lie.
        packet.chunks.clear();
        let mut bytes = BytesMut::from(bytes);
        let mut at = layout.header_len() + context.rng.usize(..SYMBOL_BYTES);
        while let Some(byte) = bytes.get_mut(at) {
            *byte ^= 1 << context.rng.u8(..8);
            at += context.rng.usize(1..FLIP_SPACING);
        }
        packet.chunks.push(bytes.freeze());
        context.note(Deed::Altered);
    }
    Ok(Some(frame))
}

/// Sends a packet of another, random block, which has its own inner products and claims the true
/// block's fingerprint.
pub(super) async fn substitute(context: &mut Context<'_>, frame: Frame) -> Onward {
    if is_piece(&frame) {
        return pieces::substitute(context, frame);
    }
    let Some((packet, layout)) = laid_out(context, &frame) else { return Ok(Some(frame)) };
    let fingerprint = packet[layout.fingerprint_offset()..].first_chunk().copied();
    let other = noise(&mut context.shared, layout.source_len());
    let codeword = layout.encode(context.params(), &other, fingerprint.unwrap_or_default());
    context.replace(frame, codeword[context.path()].to_vec())
}

/// All attacked paths state the same falsehood, to gather as many votes for it as they can.
pub(super) async fn header(context: &mut Context<'_>, frame: Frame) -> Onward {
    if is_piece(&frame) {
        return pieces::header(context, frame);
    }
    let Some((packet, layout)) = laid_out(context, &frame) else { return Ok(Some(frame)) };
    let (mut lie, rng) = (packet.to_vec(), &mut context.shared);
    let fingerprint = layout.fingerprint_offset();
    let products = fingerprint + FINGERPRINT_BYTES;
    let fields = [0..fingerprint, fingerprint..products, products..layout.header_len()];
    let fields: Vec<_> = fields.into_iter().filter(|field| !field.is_empty()).collect();
    let field = fields[rng.usize(..fields.len())].clone();
    match rng.bool() {
        true => lie[rng.usize(field)] ^= 1 << rng.u8(..8),
        false => lie[field].fill(0xff),
    }
    context.replace(frame, lie)
}

pub(super) async fn truncate(context: &mut Context<'_>, frame: Frame) -> Onward {
    let Some(truth) = payload(&frame) else { return Ok(Some(frame)) };
    // Lengths of every order of magnitude, so that some cuts fall inside the header.
    let len = context.rng.usize(..truth.len().max(1)) >> context.rng.u8(..12);
    context.replace(frame, truth.slice(..len))
}

pub(super) async fn garbage(context: &mut Context<'_>, frame: Frame) -> Onward {
    let Some(truth) = payload(&frame) else { return Ok(Some(frame)) };
    let len = context.rng.usize(..=truth.len());
    let junk = noise(&mut context.rng, len);
    if !context.is_under_way() || context.rng.u8(..4) > 0 {
        return context.replace(frame, junk);
    }
    // These bytes are not even framed, so the first four pass for a length.
    context.note(Deed::Injected);
    context.stream.send_unframed(&junk).await?;
    Ok(None)
}

pub(super) async fn replay(context: &mut Context<'_>, frame: Frame) -> Onward {
    let (earlier, last_packet, last_control) = {
        let mut buffer = context.stream.replay_buffer().locked();
        buffer.advance_to(context.stream.origin.transfer);
        let before =
            (buffer.earlier.clone(), buffer.last_packet.clone(), buffer.last_control.clone());
        buffer.push(&frame);
        before
    };
    match &frame {
        Frame::Open { .. } if !earlier.is_empty() => {
            context.note(Deed::Repeated);
            let (receiver, sender) =
                (context.stream.path.receiver.clone(), *context.stream.path.sender.locked());
            tokio::spawn(timeout(REPLAY_TIME, play(receiver, sender, earlier)));
        }
        Frame::Control { .. } => {
            let stale = earlier.into_iter().filter(|old| matches!(old, Frame::Control { .. }));
            for old in last_control.into_iter().chain(context.rng.choice(stale.collect::<Vec<_>>()))
            {
                context.note(Deed::Injected);
                context.stream.send(old).await?;
            }
        }
        Frame::Packet(packet) => {
            // The best disguise is the block that had this number in the earlier transfer.
            let namesake = earlier.into_iter().find_map(|old| match old {
                Frame::Packet(old) if old.block == packet.block => Some(old),
                _ => None,
            });
            if let Some(old) = namesake.or(last_packet.clone()) {
                repeat(context, last_packet).await?;
                return context.replace(frame, old.packet());
            }
        }
        _ => {}
    }
    Ok(Some(frame))
}

async fn repeat(context: &mut Context<'_>, packet: Option<PacketFrame>) -> Result<(), LinkError> {
    let Some(packet) = packet else { return Ok(()) };
    context.note_about(Some((packet.block, packet.round)), Deed::Repeated);
    context.stream.send(Frame::Packet(packet)).await
}

/// Plays a recording to the receiver on a connection of its own.
async fn play(
    receiver: NextHop,
    sender: PublicKey,
    recording: Vec<Frame>,
) -> Result<(), LinkError> {
    let receiver = receiver.connect(sender).await?;
    let mut stream = receiver.open().await?;
    for frame in recording {
        stream.writer.write_frame(frame).await?;
    }
    while stream.reader.read(MAX_CONTROL_FRAME).await?.is_some() {}
    Ok(())
}

pub(super) async fn duplicate(context: &mut Context<'_>, frame: Frame) -> Onward {
    if payload(&frame).is_some() {
        context.note(Deed::Repeated);
        context.stream.send(frame.clone()).await?;
    }
    Ok(Some(frame))
}

pub(super) async fn reorder(context: &mut Context<'_>, frame: Frame) -> Onward {
    let room = match frame {
        Frame::Packet(_) => REORDER_DEPTH,
        Frame::Control { .. } => 1,
        _ => 0,
    };
    if context.stream.held.len() >= room {
        return Ok(Some(frame));
    }
    context.note(Deed::Delayed);
    context.stream.held.push(frame);
    Ok(None)
}
