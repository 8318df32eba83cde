//! Statuses: each is sealed once, sent on all paths, and believed once T + 1 have carried it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::Serialize;

use super::votes::Votes;
use crate::code::Params;
use crate::wire::control::{ControlCipher, Flow};
use crate::wire::frame::Frame;

/// A blocked path keeps this many statuses. Keeping only the newest would leave slow paths with
/// none in common to vote for.
const MAX_QUEUED: usize = 64;

/// One end's statuses about one flow, and the other end's. This end's are of type `S`.
pub(super) struct Statuses<S> {
    flow: Flow,
    heartbeat: Duration,
    announced: Option<(S, Frame, Instant)>,
    queues: Vec<VecDeque<Frame>>,
    votes: Votes,
    /// The number of the newest status believed, and when it came.
    heard: Option<(u64, Instant)>,
}

impl<S: Serialize> Statuses<S> {
    pub fn new(params: Params, flow: Flow, heartbeat: Duration) -> Self {
        let (queues, votes) = (vec![VecDeque::new(); params.paths()], Votes::new(params));
        Self { flow, heartbeat, announced: None, queues, votes, heard: None }
    }

    pub fn seal(&self, cipher: &mut ControlCipher, message: &impl Serialize) -> Frame {
        let (number, sealed) = cipher.seal(self.flow, message);
        Frame::Control { number, sealed }
    }

    /// When the next status is due: at the next heartbeat or, if there is news since the last one,
    /// `gap` after that. Nothing that one path can change at will may count as news.
    pub fn due(&self, gap: Duration, is_news: impl FnOnce(&S) -> bool) -> Option<Instant> {
        let (last, _, at) = self.announced.as_ref()?;
        Some(*at + if is_news(last) { gap.min(self.heartbeat) } else { self.heartbeat })
    }

    /// Queues `status` on every path, and returns the time of the next heartbeat.
    pub fn announce(&mut self, cipher: &mut ControlCipher, status: S, now: Instant) -> Instant {
        let frame = self.seal(cipher, &status);
        for queue in &mut self.queues {
            if queue.len() == MAX_QUEUED {
                queue.pop_front();
            }
            queue.push_back(frame.clone());
        }
        self.announced = Some((status, frame, now));
        now + self.heartbeat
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

    /// Counts a path's vote for a status of the other end's, and tells whether to act on it now.
    pub fn believe(&mut self, path: usize, number: u64, sealed: Bytes, now: Instant) -> bool {
        let believed = self.heard.is_none_or(|(newest, _)| number > newest)
            && self.votes.vote(path, number, sealed);
        if believed {
            self.heard = Some((number, now));
            self.votes.forget_through(number);
        }
        believed
    }

    pub fn heard_at(&self) -> Option<Instant> {
        self.heard.map(|(_, at)| at)
    }
}
