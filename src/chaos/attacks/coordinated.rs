//! Attacks that need several paths to act as one.

use fastrand::Rng;

use super::{Act, find};
use crate::chaos::council::{Packets, Ruling};
use crate::chaos::rivals::{self, Exposed, Rival};
use crate::chaos::turn::{Flow, Turn};
use crate::code::PathSet;
use crate::wire::frame::{Frame, Kind};

/// What `roam` draws from. They all lie, and none withholds: a path that lags from one block
/// would spend one of the T in the next.
pub(super) const ROAMING: [&str; 7] =
    ["flip", "substitute", "forge", "header", "truncate", "replay", "impersonate"];

pub(super) async fn forge(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let liars = turn.targets;
    let plot = move |block: &Exposed, rng: &mut Rng| rivals::forge(block, liars, liars, rng);
    let ruling = plot_rivals(turn, &frame, plot).await;
    obey(turn, frame, ruling)
}

pub(super) async fn worst_case(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let liars = turn.targets;
    let ruling = plot_rivals(turn, &frame, move |block, _| rivals::worst_case(block, liars)).await;
    obey(turn, frame, ruling)
}

/// The first path forges, so that the N − T packets that arrive in time are a false codeword.
pub(super) async fn late_and_forge(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let (forger, all): (PathSet, _) = (turn.targets.iter().take(1).collect(), turn.targets);
    let plot = move |block: &Exposed, rng: &mut Rng| rivals::forge(block, forger, all, rng);
    let ruling = plot_rivals(turn, &frame, plot).await;
    if let Some(ruling) = &ruling
        && ruling.has_lies
        && (all - forger).contains(turn.path())
    {
        turn.hold(Some(ruling.at + turn.rule.order.delay)).await;
    }
    obey(turn, frame, ruling)
}

pub(super) async fn impersonate(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    let liars = turn.targets;
    let plot = move |packets: Packets| {
        let present = PathSet::filled(&packets);
        let stolen = |path| {
            let victim = (present - liars).iter().chain(present.iter()).find(|&p| p != path)?;
            packets[victim].clone().filter(|_| liars.contains(path))
        };
        (0..packets.len()).map(stolen).collect()
    };
    let ruling = turn.confer(plot).await;
    obey(turn, frame, ruling)
}

pub(super) async fn roam(turn: &mut Turn<'_>, frame: Frame) -> Flow {
    if let Frame::Packet(_) = frame
        && let Some(attack) = turn.shared.choice(ROAMING).and_then(find)
        && let Act::Frames(act) = attack.act
    {
        turn.attack = attack;
        if turn.is_involved() {
            return act(turn, frame).await;
        }
    }
    Ok(Some(frame))
}

/// Only file contents can be put in doubt: metadata travels in a code that never erases.
async fn plot_rivals(
    turn: &mut Turn<'_>,
    frame: &Frame,
    rivals: impl FnOnce(&Exposed, &mut Rng) -> Vec<Rival> + Send + 'static,
) -> Option<Ruling> {
    if !matches!(frame, Frame::Packet(packet) if packet.kind == Kind::Data) {
        return None;
    }
    let (params, mut rng) = (turn.params(), turn.shared.fork());
    let plot = move |packets: Packets| match Exposed::new(params, &packets) {
        Some(block) => block.lies(rivals(&block, &mut rng)),
        None => Packets::new(),
    };
    turn.confer(plot).await
}

fn obey(turn: &Turn<'_>, frame: Frame, ruling: Option<Ruling>) -> Flow {
    match ruling.and_then(|ruling| ruling.lie) {
        Some(lie) => turn.replace(frame, lie),
        None => Ok(Some(frame)),
    }
}
