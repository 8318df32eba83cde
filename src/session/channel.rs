//! Control messages in both directions: sealed once, sent on all paths, and believed from T + 1.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::Serialize;

use super::ballot::Ballot;
use crate::code::Params;
use crate::wire::control::ControlCipher;
use crate::wire::frame::Frame;

/// A blocked path keeps this many statuses. Keeping only the newest would leave slow paths with
/// none in common to vote for.
const MAX_QUEUED_STATUSES: usize = 64;

/// What one end announces about itself.
pub(super) trait Status: Serialize {
    /// Whether the peer should hear of the change from `last` before the next heartbeat. Nothing
    /// that one path can change at will may count.
    fn is_news(&self, last: &Self) -> bool;
}

pub(super) struct Channel<S> {
    pub cipher: ControlCipher,
    heartbeat: Duration,
    announced: Option<(S, Frame, Instant)>,
    queues: Vec<VecDeque<Frame>>,
    ballot: Ballot,
    /// The number of the newest status believed, and when it came.
    heard: Option<(u64, Instant)>,
}

impl<S: Status> Channel<S> {
    pub fn new(params: Params, cipher: ControlCipher, heartbeat: Duration) -> Self {
        let queues = vec![VecDeque::new(); params.paths()];
        Self {
            cipher,
            heartbeat,
            announced: None,
            queues,
            ballot: Ballot::new(params),
            heard: None,
        }
    }

    pub fn seal(&mut self, message: &impl Serialize) -> Frame {
        let (number, sealed) = self.cipher.seal(message);
        Frame::Control { number, sealed }
    }

    #[cfg(test)]
    pub fn seal_ahead(&self, message: &S) -> Frame {
        let (number, sealed) = self.cipher.seal_ahead(message);
        Frame::Control { number, sealed }
    }

    /// Sends `status` if a heartbeat is due, or if it is news and `gap` has passed since the last.
    /// Returns when to offer it again.
    pub fn announce(&mut self, status: S, gap: Duration, now: Instant) -> Instant {
        if let Some((last, _, at)) = &self.announced {
            let due = *at + if status.is_news(last) { gap } else { self.heartbeat };
            if now < due {
                return due;
            }
        }
        let frame = self.seal(&status);
        for queue in &mut self.queues {
            if queue.len() == MAX_QUEUED_STATUSES {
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

    pub fn poll(&mut self, path: usize) -> Option<Frame> {
        self.queues[path].pop_front()
    }

    /// Counts a path's vote for a status of the peer's, and tells whether to act on it now.
    pub fn believe(&mut self, path: usize, number: u64, sealed: Bytes, now: Instant) -> bool {
        let believed = self.heard.is_none_or(|(newest, _)| number > newest)
            && self.ballot.vote(path, number, sealed);
        if believed {
            self.heard = Some((number, now));
            self.ballot.forget_through(number);
        }
        believed
    }

    pub fn heard_at(&self) -> Option<Instant> {
        self.heard.map(|(_, at)| at)
    }
}
