//! The attacks. To add one, write its function and give it a line in `ALL` and in `docs/drills.md`.

mod control;
mod coordinated;
mod datagrams;
mod packets;
mod pieces;
mod timing;

use std::pin::Pin;

use super::context::{Context, Onward};
use crate::wire::frame::Frame;

pub(super) use datagrams::Datagram;
pub(super) use pieces::is_piece;

pub(crate) struct Attack {
    pub name: &'static str,
    /// What the attacked paths do.
    pub summary: &'static str,
    pub needs: &'static [Need],
    pub reach: Reach,
    /// The chance of attacking each block, control message or datagram, unless an order gives another.
    pub probability: f64,
    pub(super) act: Act,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// The attack sees the frames of honest paths too.
    AllPaths,
    /// The attack reduces a lattice, which limits N − T.
    Lattice,
    /// The source must come from `candidates::worst_case_source`, and enter the code as it is.
    ChosenSource,
    /// The attack is at its worst once an earlier transfer has passed through the proxy.
    EarlierTransfer,
    /// The receiver must take every fingerprint for right, as if the attacker had the secret and could
    /// break the hash.
    BrokenFingerprint,
}

/// The paths that an attack takes where none are named.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    Nowhere,
    /// T paths.
    Budget,
    /// T + 1 paths.
    BeyondBudget,
    /// 2T paths.
    TwiceBudget,
    /// All paths, T at a time.
    Roaming,
}

type FrameAct =
    for<'a, 'b> fn(&'a mut Context<'b>, Frame) -> Pin<Box<dyn Future<Output = Onward> + Send + 'a>>;

#[derive(Clone, Copy)]
pub(super) enum Act {
    Nothing,
    /// Gets each frame, in both directions.
    Frames(FrameAct),
    /// Tells whether a datagram is lost.
    Datagrams(fn(Datagram) -> bool),
}

/// Makes an attack on frames. The future of its `async fn` is boxed, so that all attacks have one type.
macro_rules! frames {
    ($name:literal, $act:path, $summary:literal) => {
        Attack::new($name, Act::Frames(|context, frame| Box::pin($act(context, frame))), $summary)
    };
}

pub(crate) static ALL: [Attack; 27] = [
    Attack::new("none", Act::Nothing, "forward faithfully").reach(Reach::Nowhere),
    frames!("flip", packets::flip, "change bits of each packet's symbols"),
    frames!("substitute", packets::substitute, "agree on a codeword of another block"),
    frames!("silent", timing::silent, "stay connected and forward nothing"),
    frames!("forge", coordinated::forge, "lie, but keep the inner products true")
        .needs(&[Need::AllPaths, Need::Lattice]),
    frames!("worst-case", coordinated::worst_case, "choose the data, and erase the most")
        .needs(&[Need::AllPaths, Need::ChosenSource]),
    frames!("header", packets::header, "falsify lengths, products or hashes"),
    frames!("truncate", packets::truncate, "cut packets and messages short"),
    frames!("garbage", packets::garbage, "send random bytes"),
    frames!("replay", packets::replay, "resend earlier blocks and transfers")
        .needs(&[Need::EarlierTransfer]),
    frames!("duplicate", packets::duplicate, "send everything twice"),
    frames!("reorder", packets::reorder, "let frames overtake each other"),
    frames!("impersonate", coordinated::impersonate, "send another path's packet")
        .needs(&[Need::AllPaths]),
    frames!("false-receipt", control::false_receipt, "swallow the data, and claim delivery"),
    frames!("early-end", control::early_end, "end early, as if all were sent"),
    frames!("flood", control::flood, "send endless frames of future blocks"),
    frames!("reset", control::reset, "reset the stream, repeatedly"),
    frames!("delay", timing::delay, "hold every frame back, with jitter"),
    frames!("throttle", timing::throttle, "forward slowly"),
    frames!("stall", timing::stall, "stop in the middle of a frame"),
    frames!("flap", timing::flap, "go down and come back, repeatedly"),
    Attack::new("loss", Act::Datagrams(datagrams::any), "lose one datagram in ten")
        .probability(0.1),
    Attack::new("blackhole", Act::Datagrams(datagrams::any), "lose every datagram"),
    Attack::new(
        "mtu",
        Act::Datagrams(datagrams::too_long),
        "lose datagrams above a shrinking size",
    ),
    frames!("roam", roam, "change path and lie for each block")
        .needs(&[Need::AllPaths])
        .reach(Reach::Roaming),
    frames!("late-and-forge", coordinated::late_and_forge, "forge on one while T others are late")
        .needs(&[Need::AllPaths, Need::Lattice])
        .reach(Reach::BeyondBudget),
    frames!("broken-hash", coordinated::broken_hash, "forge the hash too, while T others are late")
        .needs(&[Need::AllPaths, Need::Lattice, Need::BrokenFingerprint])
        .reach(Reach::TwiceBudget),
];

/// The attacks that `roam` draws from. All of them lie, and none withholds: a path that lags from
/// one block would still count among the T faulty paths in the next.
const ROAMING: [&str; 7] =
    ["flip", "substitute", "forge", "header", "truncate", "replay", "impersonate"];

pub(crate) fn find(name: &str) -> Option<&'static Attack> {
    ALL.iter().find(|attack| attack.name == name)
}

/// Runs an attack from `ROAMING`, drawn afresh for each block. `roam` is in this file because it needs `ALL`.
async fn roam(context: &mut Context<'_>, frame: Frame) -> Onward {
    if let Frame::Packet(_) = frame
        && let Some(attack) = context.shared.choice(ROAMING).and_then(find)
        && let Act::Frames(act) = attack.act
    {
        context.attack = attack.name;
        if attack.applies_to(context) {
            return act(context, frame).await;
        }
    }
    Ok(Some(frame))
}

impl Attack {
    /// Whether this attack gets the frame. An attack that reads whole blocks gets honest paths' frames too.
    pub(super) fn applies_to(&self, context: &Context<'_>) -> bool {
        context.targets.contains(context.path()) || self.needs.contains(&Need::AllPaths)
    }

    /// Whether the attack needs the sender's data to be chosen, or the receiver's hash to be broken.
    pub fn needs_own_ends(&self) -> bool {
        self.needs.iter().any(|need| matches!(need, Need::ChosenSource | Need::BrokenFingerprint))
    }

    /// Whether the attack spoils or withholds every packet that it meets, so that the ends must notice it.
    pub fn is_evident(&self) -> bool {
        ["flip", "substitute", "header", "truncate", "silent", "false-receipt", "blackhole"]
            .contains(&self.name)
    }

    pub(super) fn is_on_datagrams(&self) -> bool {
        matches!(self.act, Act::Datagrams(_))
    }

    /// Whether an attacked path is sound again at the next block. A path that was held back or cut off is not.
    pub(super) fn ends_with_its_block(&self) -> bool {
        self.reach == Reach::Roaming
            || self.needs.contains(&Need::ChosenSource)
            || ROAMING.contains(&self.name)
    }

    const fn new(name: &'static str, act: Act, summary: &'static str) -> Self {
        Self { name, summary, needs: &[], reach: Reach::Budget, probability: 1.0, act }
    }

    const fn needs(self, needs: &'static [Need]) -> Self {
        Self { needs, ..self }
    }

    const fn reach(self, reach: Reach) -> Self {
        Self { reach, ..self }
    }

    const fn probability(self, probability: f64) -> Self {
        Self { probability, ..self }
    }
}
