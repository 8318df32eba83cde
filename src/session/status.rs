//! Statuses: each is sealed once, sent on all paths that are in use, and believed once T + 1 have carried it.
//!
//! A bonded session *lowers* that quorum when single copies keep coming and no T + 1 agree. It then takes the
//! first copy of each status. The next status that T + 1 paths carry restores the quorum, whatever its
//! number.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::Serialize;

use super::handshake::{FlowTerms, Lowering};
use super::votes::Votes;
use crate::code::PathSet;
use crate::wire::control::{ControlCipher, Flow};
use crate::wire::frame::Frame;

/// A blocked path keeps this many statuses. Keeping only the newest would leave slow paths with
/// none in common to vote for.
const MAX_QUEUED: usize = 64;

/// Where and how often statuses go now, and what is expected of the other end's.
#[derive(Clone, Copy)]
pub(super) struct Cadence {
    /// The other paths get a status only at the long heartbeat.
    pub paths: PathSet,
    pub is_quiet: bool,
    /// Before this time the other end may rightly be silent.
    pub excused_until: Instant,
}

/// One end's statuses about one flow, and the other end's. This end's are of type `S`.
pub(super) struct Statuses<S> {
    flow: Flow,
    heartbeat: Duration,
    long_heartbeat: Duration,
    cadence: Cadence,
    /// The last status went out at another tempo.
    has_changed_tempo: bool,
    /// When a status last went on every path.
    broadcast_at: Instant,
    announced: Option<(S, Frame, Instant)>,
    queues: Vec<VecDeque<Frame>>,
    votes: Votes,
    /// The number of the newest status that T + 1 paths have carried.
    agreed: Option<u64>,
    /// The number of the last status believed, and when it came.
    heard: Option<(u64, Instant)>,
    /// `None` in a session whose quorum is never lowered.
    lowering: Option<Lowering>,
    /// When the first and the last copy of a status came, since T + 1 paths last agreed on one.
    unbacked: Option<(Instant, Instant)>,
    pub was_lowered: bool,
}

impl<S: Serialize> Statuses<S> {
    pub fn new(terms: &FlowTerms, now: Instant) -> Self {
        Self {
            flow: terms.flow,
            heartbeat: terms.heartbeat(),
            long_heartbeat: terms.long_heartbeat(),
            cadence: Cadence {
                paths: terms.params.all_paths(),
                is_quiet: false,
                excused_until: now,
            },
            has_changed_tempo: false,
            broadcast_at: now,
            announced: None,
            queues: vec![VecDeque::new(); terms.params.paths()],
            votes: Votes::new(terms.params),
            agreed: None,
            heard: None,
            lowering: terms.lowering(),
            unbacked: None,
            was_lowered: false,
        }
    }

    pub fn set_cadence(&mut self, cadence: Cadence) {
        let old = std::mem::replace(&mut self.cadence, cadence);
        (cadence.paths - old.paths).iter().for_each(|path| self.rejoin(path));
        self.has_changed_tempo |= cadence.is_quiet != old.is_quiet;
    }

    fn gap(&self) -> Duration {
        if self.cadence.is_quiet { self.long_heartbeat } else { self.heartbeat }
    }

    pub fn seal(&self, cipher: &mut ControlCipher, message: &impl Serialize) -> Frame {
        let (number, sealed) = cipher.seal(self.flow, message);
        Frame::Control { number, sealed }
    }

    /// When the next status is due: at the next heartbeat or, if there is news since the last one, after
    /// the gap that suits that news. Nothing that one path can change at will may count as news.
    pub fn due(&self, gap_for_news: impl FnOnce(&S) -> Option<Duration>) -> Option<Instant> {
        let (last, _, at) = self.announced.as_ref().filter(|_| !self.has_changed_tempo)?;
        Some(*at + gap_for_news(last).map_or(self.gap(), |gap| gap.min(self.heartbeat)))
    }

    /// Queues `status`, and returns the time of the next heartbeat.
    pub fn announce(&mut self, cipher: &mut ControlCipher, status: S, now: Instant) -> Instant {
        let frame = self.seal(cipher, &status);
        let is_for_all = self.cadence.is_quiet || now >= self.broadcast_at + self.long_heartbeat;
        self.broadcast_at = if is_for_all { now } else { self.broadcast_at };
        let queues = self.queues.iter_mut().enumerate();
        for (_, queue) in
            queues.filter(|(path, _)| is_for_all || self.cadence.paths.contains(*path))
        {
            if queue.len() == MAX_QUEUED {
                queue.pop_front();
            }
            queue.push_back(frame.clone());
        }
        (self.announced, self.has_changed_tempo) = (Some((status, frame, now)), false);
        now + self.gap()
    }

    /// Starts a new stream off with the newest status.
    pub fn rejoin(&mut self, path: usize) {
        self.queues[path] = self.announced.iter().map(|(_, frame, _)| frame.clone()).collect();
    }

    pub fn has_frame(&self, path: usize) -> bool {
        !self.queues[path].is_empty()
    }

    pub fn poll_frame(&mut self, path: usize) -> Option<Frame> {
        self.queues[path].pop_front()
    }

    /// Counts a path's vote for a status of the other end's, and tells whether to act on it now. No T
    /// paths may be able to shorten `round_trip`.
    pub fn believe(
        &mut self,
        path: usize,
        number: u64,
        sealed: Bytes,
        round_trip: Duration,
        now: Instant,
    ) -> bool {
        if self.agreed.is_some_and(|newest| number <= newest) {
            return false;
        }
        if self.votes.vote(path, number, sealed) {
            (self.agreed, self.unbacked) = (Some(number), None);
            self.votes.forget_through(number);
        } else if self.has_waited_in_vain(round_trip, now)
            && self.heard.is_some_and(|(last, _)| number > last)
        {
            self.was_lowered = true;
        } else {
            return false;
        }
        self.heard = Some((number, now));
        true
    }

    /// Notes a copy that too few paths back, and tells whether such copies have come for long enough to lower
    /// the quorum. The first status is part of the handshake, so `believe` never takes it from one path.
    fn has_waited_in_vain(&mut self, round_trip: Duration, now: Instant) -> bool {
        let Some(wait) = self.lowering.map(|it| it.wait(round_trip)) else { return false };
        // After an outage of all paths, the first to return must wait for the others afresh.
        let recent = self.unbacked.filter(|(_, last)| now - *last < wait || self.is_lowered());
        let (first, _) = *self.unbacked.insert((recent.map_or(now, |(first, _)| first), now));
        self.is_lowered() || now >= first.max(self.cadence.excused_until) + wait
    }

    /// For how long statuses have come that too few paths back.
    pub fn unbacked_for(&self) -> Duration {
        let since = |first: Instant| first.max(self.cadence.excused_until);
        self.unbacked.map_or(Duration::ZERO, |(first, last)| last - since(first).min(last))
    }

    pub fn may_be_lowered(&self) -> bool {
        self.lowering.is_some()
    }

    /// Whether the last status believed came on too few paths.
    pub fn is_lowered(&self) -> bool {
        self.heard.map(|(number, _)| number) != self.agreed
    }

    pub fn heard_at(&self) -> Option<Instant> {
        self.heard.map(|(_, at)| at)
    }
}
