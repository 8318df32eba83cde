//! The rules by which each block is first carried. Both ends choose them alike, here, and the session follows them.
//! A repair is always in the correcting code, or whole on every path.

use std::time::Duration;

use super::frame::Kind;
use super::handshake::{Mode, Purpose, Terms};
use crate::code::{Code, Params, Ratio};

/// However short the latency, a live packet may wait this long for its path's task to run.
const MIN_FRESH: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub cut: Cut,
    pub placement: Placement,
    pub proof: Proof,
    pub deadline: Deadline,
}

/// How a block is cut into parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cut {
    /// N packets of the code that the sender has chosen: the polytope code, or a relative.
    Chosen,
    /// N packets of the (N, N − 2T) code, of which any N − T that agree fix the block.
    Correcting,
    /// Plain pieces, each with a fingerprint.
    Pieces,
    /// One piece, of which each path has a copy. Any T + 1 that are equal fix the block.
    Copies,
}

/// Which path carries each part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    /// Each path that is in use carries its own part.
    OneOnEach,
    /// Each part goes on the path that will deliver it soonest.
    Soonest,
}

/// What makes a block count, where its code has not made it certain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Proof {
    /// T + 1 paths must bring the sender's answer to a fresh question about the block.
    Audit,
    /// The block is taken as it decodes, on its fingerprint if it has one. It is unprotected unless T is 0.
    None,
}

/// For how long a block is worth sending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Deadline {
    /// The sender keeps the block, and sends it again, until the receiver has confirmed it.
    Confirmed,
    /// The block is sent, and sent again, only while it can still come within its channel's latency.
    Latency,
}

impl Plan {
    pub fn of(terms: &Terms, kind: Kind) -> Self {
        let (cut, placement) = match kind {
            // A tunnel's metadata is short, and someone waits for it.
            Kind::Metadata if terms.is_bonded && terms.purpose == Purpose::Tunnel => {
                (Cut::Copies, Placement::OneOnEach)
            }
            _ if terms.is_bonded => (Cut::Pieces, Placement::Soonest),
            Kind::Metadata => (Cut::Correcting, Placement::OneOnEach),
            Kind::Data | Kind::Live => (Cut::Chosen, Placement::OneOnEach),
        };
        let (proof, deadline) = match kind {
            Kind::Live => (Proof::None, Deadline::Latency),
            // `--pure` is the paper's code alone, and at T = 0 there is no liar to audit for.
            _ if terms.mode == Mode::Pure || terms.tolerate == 0 => {
                (Proof::None, Deadline::Confirmed)
            }
            _ => (Proof::Audit, Deadline::Confirmed),
        };
        Self { cut, placement, proof, deadline }
    }
}

impl Cut {
    /// The code of `Chosen`. It is the polytope code, unless the user bounds the share that may be erased.
    pub fn chosen_code(params: Params, max_erasure: Option<Ratio>) -> Code {
        max_erasure.map_or(Code::polytope(params), |bound| Code::cheapest(params, bound))
    }
}

impl Deadline {
    /// How long a packet may wait for its path. On an overloaded path every packet waits this long, so the
    /// wait is less than the `latency`, and some packets are still of use.
    pub fn longest_wait(latency: Duration) -> Duration {
        (latency * 3 / 4).max(MIN_FRESH)
    }

    /// How long the sender keeps a live block, in case a packet of it is lost.
    pub fn kept_for(latency: Duration) -> Duration {
        latency.max(MIN_FRESH)
    }
}
