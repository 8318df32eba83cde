//! Each end's part in the handshake, and what it settles.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::application::Carriage;
use super::limits::{MAX_MESSAGES, heartbeat, long_heartbeat};
use super::votes::Votes;
use crate::code::Params;
use crate::wire::blocks::BlockKeys;
use crate::wire::control::Flow;
use crate::wire::frame::Frame;
use crate::wire::handshake::{Grant, Initiator, Keys, Terms};
use crate::wire::{Malformed, Secret};

/// The wait before a quorum is lowered: several heartbeats, and time for a lost or queued message to come.
const LOWERING_WAIT: Duration = Duration::from_secs(2);
const LOWERING_ROUND_TRIPS: u32 = 6;

pub(super) enum Handshake {
    /// This end has dialled, and waits for T + 1 paths to carry the same answer.
    Dialling {
        hello: Bytes,
        initiator: Box<Initiator>,
        votes: Votes,
    },
    Answered {
        hello: Bytes,
        answer: Bytes,
    },
    /// The other end has dialled.
    Accepted {
        answer: Bytes,
    },
}

/// What the handshake has settled for one flow.
pub(super) struct FlowTerms {
    pub params: Params,
    pub flow: Flow,
    pub carriage: Carriage,
    pub keys: Arc<BlockKeys>,
    pub terms: Terms,
    pub grant: Grant,
}

impl Handshake {
    pub fn dial(params: Params, secret: &Secret, terms: &Terms) -> Self {
        let (initiator, hello) = Initiator::start(secret, terms);
        Self::Dialling { hello, initiator: initiator.into(), votes: Votes::new(params) }
    }

    pub fn has_dialled(&self) -> bool {
        !matches!(self, Self::Accepted { .. })
    }

    /// The first frame of each of this end's streams.
    pub fn greeting(&self) -> Frame {
        match self {
            Self::Dialling { hello, .. } => Frame::open(false, hello.clone()),
            Self::Answered { hello, .. } => Frame::open(true, hello.clone()),
            Self::Accepted { answer } => Frame::Accept(answer.clone()),
        }
    }

    /// Returns the keys when this answer completes the handshake, and an error if it is false.
    pub fn on_answer(
        &mut self,
        path: usize,
        answer: Bytes,
    ) -> Result<Option<(Keys, Grant)>, Malformed> {
        match self {
            Self::Dialling { hello, initiator, votes } => {
                if !votes.vote(path, 0, answer.clone()) {
                    return Ok(None);
                }
                let settled = initiator.finish(&answer)?;
                *self = Self::Answered { hello: hello.clone(), answer };
                Ok(Some(settled))
            }
            Self::Answered { answer: taken, .. } if *taken == answer => Ok(None),
            _ => Err(Malformed("handshake")),
        }
    }
}

impl FlowTerms {
    pub fn heartbeat(&self) -> Duration {
        heartbeat(self.terms.timeout, self.grant.timeout)
    }

    pub fn long_heartbeat(&self) -> Duration {
        long_heartbeat(self.terms.timeout, self.grant.timeout)
    }

    /// A quorum of one cannot be lowered.
    pub fn lowering(&self) -> Option<Lowering> {
        let longest = self.terms.timeout.min(self.grant.timeout) / 2;
        let least = self.terms.patience.unwrap_or_default();
        (self.terms.is_bonded && self.params.tolerate() > 0).then_some(Lowering { longest, least })
    }

    /// The blocks that may be sent before any status has come.
    pub fn first_limit(&self) -> u64 {
        match self.carriage {
            Carriage::Messages if self.grant.limit > 0 => MAX_MESSAGES,
            _ => self.grant.limit,
        }
    }
}

/// When a bonded session lowers its quorum.
#[derive(Clone, Copy)]
pub(super) struct Lowering {
    longest: Duration,
    /// The sender's `--patience`.
    least: Duration,
}

impl Lowering {
    /// For how long statuses must have come with no T + 1 copies that agree, before a single copy is believed.
    pub fn wait(self, round_trip: Duration) -> Duration {
        (LOWERING_WAIT + round_trip * LOWERING_ROUND_TRIPS).min(self.longest).max(self.least)
    }
}
