//! Attacks that need several paths to act as one.

use fastrand::Rng;

use super::pieces::{self, is_piece};
use crate::chaos::barrier::{Packets, Release};
use crate::chaos::candidates::{self, FalseCandidate, KnownBlock};
use crate::chaos::context::{Context, Onward};
use crate::code::PathSet;
use crate::wire::frame::{Frame, Kind};

pub(super) async fn forge(context: &mut Context<'_>, frame: Frame) -> Onward {
    if is_piece(&frame) {
        return pieces::alter(context, frame);
    }
    let liars = context.targets;
    let find = move |block: &KnownBlock, rng: &mut Rng| candidates::forge(block, liars, liars, rng);
    let release = lie_with_candidates(context, &frame, find).await;
    pass_on(context, frame, release)
}

pub(super) async fn worst_case(context: &mut Context<'_>, frame: Frame) -> Onward {
    if is_piece(&frame) {
        return pieces::alter(context, frame);
    }
    let liars = context.targets;
    let release =
        lie_with_candidates(context, &frame, move |block, _| candidates::worst_case(block, liars))
            .await;
    pass_on(context, frame, release)
}

/// The first path forges, so that the N − T packets that arrive in time are a false codeword.
pub(super) async fn late_and_forge(context: &mut Context<'_>, frame: Frame) -> Onward {
    forge_while_late(context, frame, 1).await
}

/// The first half of the attacked paths, usually T, forge while the others are late. The drill has
/// the receiver accept any fingerprint.
pub(super) async fn broken_hash(context: &mut Context<'_>, frame: Frame) -> Onward {
    forge_while_late(context, frame, context.targets.len() / 2).await
}

async fn forge_while_late(context: &mut Context<'_>, frame: Frame, forgers: usize) -> Onward {
    let (forger, all): (PathSet, _) =
        (context.targets.iter().take(forgers).collect(), context.targets);
    if is_piece(&frame) {
        if (all - forger).contains(context.path()) {
            context.hold(Some(context.arrival.at + context.delay)).await;
            return Ok(Some(frame));
        }
        return pieces::alter(context, frame);
    }
    let find = move |block: &KnownBlock, rng: &mut Rng| candidates::forge(block, forger, all, rng);
    let release = lie_with_candidates(context, &frame, find).await;
    if let Some(release) = &release
        && release.has_lies
        && (all - forger).contains(context.path())
    {
        context.hold(Some(release.at + context.delay)).await;
    }
    pass_on(context, frame, release)
}

pub(super) async fn impersonate(context: &mut Context<'_>, frame: Frame) -> Onward {
    if is_piece(&frame) {
        return pieces::impersonate(context, frame);
    }
    let liars = context.targets;
    let make_lies = move |packets: Packets| {
        let present = PathSet::filled(&packets);
        let stolen = |path| {
            let victim = (present - liars).iter().chain(present.iter()).find(|&p| p != path)?;
            packets[victim].clone().filter(|_| liars.contains(path))
        };
        (0..packets.len()).map(stolen).collect()
    };
    let release = context.wait_for_block(make_lies).await;
    pass_on(context, frame, release)
}

/// Waits for the whole block, and makes lies from the false candidates that `find` gives. Metadata
/// is left alone: it travels in a code that never erases, so it cannot be put in doubt.
async fn lie_with_candidates(
    context: &mut Context<'_>,
    frame: &Frame,
    find: impl FnOnce(&KnownBlock, &mut Rng) -> Vec<FalseCandidate> + Send + 'static,
) -> Option<Release> {
    if !matches!(frame, Frame::Packet(packet) if packet.kind != Kind::Metadata) {
        return None;
    }
    let (params, mut rng) = (context.params(), context.shared.fork());
    let make_lies = move |packets: Packets| match KnownBlock::new(params, &packets) {
        Some(block) => block.lies(find(&block, &mut rng)),
        None => Packets::new(),
    };
    context.wait_for_block(make_lies).await
}

fn pass_on(context: &Context<'_>, frame: Frame, release: Option<Release>) -> Onward {
    match release.and_then(|release| release.lie) {
        Some(lie) => context.replace(frame, lie),
        None => Ok(Some(frame)),
    }
}
