//! The attacks that know the code's layout, as they are made on a bonded transfer, which has no code.

use crate::chaos::context::{Context, Onward, payload};
use crate::wire::frame::Frame;
use crate::wire::piece::{BYTES_AT, Piece, SHAPE_AT};

pub(in crate::chaos) fn is_piece(frame: &Frame) -> bool {
    matches!(frame, Frame::Packet(packet) if Piece::parse(packet.kind, packet.packet()).is_some())
}

/// Changes a bit of the block, and leaves the fingerprint.
pub(super) fn alter(context: &mut Context<'_>, frame: Frame) -> Onward {
    edit(context, frame, |lie, rng| {
        if lie.len() > BYTES_AT {
            lie[rng.usize(BYTES_AT..lie.len())] ^= 1 << rng.u8(..8);
        }
    })
}

pub(super) fn substitute(context: &mut Context<'_>, frame: Frame) -> Onward {
    edit(context, frame, |lie, rng| rng.fill(&mut lie[BYTES_AT..]))
}

pub(super) fn header(context: &mut Context<'_>, frame: Frame) -> Onward {
    edit(context, frame, |lie, rng| lie[rng.usize(SHAPE_AT..BYTES_AT)] ^= 1 << rng.u8(..8))
}

/// Claims the place of the neighbouring piece, which another path may carry.
pub(super) fn impersonate(context: &mut Context<'_>, frame: Frame) -> Onward {
    edit(context, frame, |lie, _| lie[SHAPE_AT + 4] ^= 1)
}

/// Applies `change` to a piece on an attacked path. Some attacks see the pieces of honest paths
/// too, and those pass unchanged.
fn edit(
    context: &mut Context<'_>,
    frame: Frame,
    change: fn(&mut [u8], &mut fastrand::Rng),
) -> Onward {
    let Some(truth) = payload(&frame).filter(|_| context.targets.contains(context.path())) else {
        return Ok(Some(frame));
    };
    let mut lie = truth.to_vec();
    change(&mut lie, &mut context.rng);
    context.replace(frame, lie)
}
