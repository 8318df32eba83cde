//! Gathers what the survey finds into notes for the sender.

use std::time::{Duration, Instant};

use super::Replier;
use crate::files::Stopped;
use crate::wire::records::{MAX_REPLIES, Reply, ZERO_CHUNK_HASH};

/// Replies wait no longer than this for their note to fill.
const MAX_AGE: Duration = Duration::from_millis(50);

pub(super) struct Replies {
    replier: Replier,
    /// Whether the sender takes `Reply::Zeros`.
    takes_runs: bool,
    waiting: Vec<Reply>,
    oldest: Instant,
}

impl Replies {
    pub fn new(replier: Replier, takes_runs: bool) -> Self {
        Self { replier, takes_runs, waiting: Vec::new(), oldest: Instant::now() }
    }

    pub fn chunk(&mut self, hash: [u8; 32]) -> Result<(), Stopped> {
        if hash == *ZERO_CHUNK_HASH { self.zeros(1) } else { self.push(Reply::Chunk(hash)) }
    }

    /// Tells of `count` whole chunks of zeros.
    pub fn zeros(&mut self, count: u64) -> Result<(), Stopped> {
        if count == 0 || !self.takes_runs {
            return (0..count).try_for_each(|_| self.push(Reply::Chunk(*ZERO_CHUNK_HASH)));
        }
        match self.waiting.last_mut() {
            Some(Reply::Zeros(run)) => {
                *run += count;
                self.flush_if_due()
            }
            _ => self.push(Reply::Zeros(count)),
        }
    }

    /// Ends the replies for one file.
    pub fn done(&mut self) -> Result<(), Stopped> {
        self.push(Reply::Done)
    }

    pub fn flush(&mut self) -> Result<(), Stopped> {
        match self.waiting.is_empty() {
            true => Ok(()),
            false => (self.replier)(std::mem::take(&mut self.waiting)),
        }
    }

    fn push(&mut self, reply: Reply) -> Result<(), Stopped> {
        if self.waiting.is_empty() {
            self.oldest = Instant::now();
        }
        self.waiting.push(reply);
        self.flush_if_due()
    }

    fn flush_if_due(&mut self) -> Result<(), Stopped> {
        let is_due = self.waiting.len() >= MAX_REPLIES || self.oldest.elapsed() >= MAX_AGE;
        if is_due { self.flush() } else { Ok(()) }
    }
}
