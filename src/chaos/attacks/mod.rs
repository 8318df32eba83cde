//! The attacks. To add one, write its function and give it a line in `ALL` and in `docs/drills.md`.

mod control;
mod coordinated;
mod datagrams;
mod packets;
mod timing;

use std::pin::Pin;

use super::turn::{Flow, Turn};
use crate::wire::frame::Frame;

pub(crate) struct Attack {
    pub name: &'static str,
    /// What the attacked paths do.
    pub summary: &'static str,
    pub needs: &'static [Need],
    pub reach: Reach,
    /// The chance that it takes, unless it is given another.
    pub probability: f64,
    pub(super) act: Act,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// It sees the frames of honest paths too.
    AllPaths,
    /// It reduces a lattice, which limits N − T.
    Lattice,
    /// The source must come from `rivals::worst_case_source`, and enter the code as it is.
    ChosenSource,
    /// It is at its worst once an earlier transfer has passed.
    EarlierTransfer,
}

/// The paths that an attack takes where none are named.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    Nowhere,
    /// T of them.
    Budget,
    /// T + 1 of them.
    BeyondBudget,
    /// All of them, T at a time.
    Roaming,
}

type FrameAct =
    for<'a, 'b> fn(&'a mut Turn<'b>, Frame) -> Pin<Box<dyn Future<Output = Flow> + Send + 'a>>;

#[derive(Clone, Copy)]
pub(super) enum Act {
    Nothing,
    /// Gets each frame, in both directions.
    Frames(FrameAct),
    /// Tells whether a datagram is lost.
    Datagrams(fn(Datagram) -> bool),
}

#[derive(Clone, Copy)]
pub(super) struct Datagram {
    pub len: usize,
    /// How many came before it.
    pub number: u64,
}

/// Boxes the future of an `async fn`, so that all attacks have one type.
macro_rules! frames {
    ($act:path) => {
        Act::Frames(|turn, frame| Box::pin($act(turn, frame)))
    };
}

#[rustfmt::skip]
pub(crate) static ALL: [Attack; 26] = [
    Attack::new("none", Act::Nothing, "forward faithfully").reach(Reach::Nowhere),
    Attack::new("flip", frames!(packets::flip), "change bits of each packet's symbols"),
    Attack::new("substitute", frames!(packets::substitute), "agree on a codeword of another block"),
    Attack::new("silent", frames!(timing::silent), "stay connected and forward nothing"),
    Attack::new("forge", frames!(coordinated::forge), "lie, but keep the inner products true")
        .needs(&[Need::AllPaths, Need::Lattice]),
    Attack::new("worst-case", frames!(coordinated::worst_case), "choose the data, and erase the most")
        .needs(&[Need::AllPaths, Need::ChosenSource]),
    Attack::new("header", frames!(packets::header), "falsify lengths, products or hashes"),
    Attack::new("truncate", frames!(packets::truncate), "cut packets and messages short"),
    Attack::new("garbage", frames!(packets::garbage), "send random bytes"),
    Attack::new("replay", frames!(packets::replay), "resend earlier blocks and transfers")
        .needs(&[Need::EarlierTransfer]),
    Attack::new("duplicate", frames!(packets::duplicate), "send everything twice"),
    Attack::new("reorder", frames!(packets::reorder), "let frames overtake each other"),
    Attack::new("impersonate", frames!(coordinated::impersonate), "send another path's packet")
        .needs(&[Need::AllPaths]),
    Attack::new("false-receipt", frames!(control::false_receipt), "swallow the data, and claim delivery"),
    Attack::new("early-end", frames!(control::early_end), "end early, as if all were sent"),
    Attack::new("flood", frames!(control::flood), "send endless frames of future blocks"),
    Attack::new("reset", frames!(control::reset), "reset the stream, repeatedly"),
    Attack::new("delay", frames!(timing::delay), "hold every frame back, with jitter"),
    Attack::new("throttle", frames!(timing::throttle), "forward slowly"),
    Attack::new("stall", frames!(timing::stall), "stop in the middle of a frame"),
    Attack::new("flap", frames!(timing::flap), "go down and come back, repeatedly"),
    Attack::new("loss", Act::Datagrams(datagrams::any), "lose one datagram in ten").probability(0.1),
    Attack::new("blackhole", Act::Datagrams(datagrams::any), "lose every datagram"),
    Attack::new("mtu", Act::Datagrams(datagrams::too_long), "lose datagrams above a shrinking size"),
    Attack::new("roam", frames!(coordinated::roam), "change path and lie for each block")
        .needs(&[Need::AllPaths]).reach(Reach::Roaming),
    Attack::new("late-and-forge", frames!(coordinated::late_and_forge), "forge on one while T others are late")
        .needs(&[Need::AllPaths, Need::Lattice]).reach(Reach::BeyondBudget),
];

pub(crate) fn find(name: &str) -> Option<&'static Attack> {
    ALL.iter().find(|attack| attack.name == name)
}

impl Attack {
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
