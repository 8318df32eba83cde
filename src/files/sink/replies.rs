//! Gathers what the survey finds into notes for the sender.

use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use super::Replier;
use crate::files::Stopped;
use crate::wire::records::{MAX_UNSETTLED, Reply, ZERO_CHUNK_HASH};

/// Replies wait no longer than this for their note to fill.
const MAX_AGE: Duration = Duration::from_millis(20);
/// A note is sent at this size. With one more reply it still fits a control message.
const NOTE_FULL: usize = 40 << 10;
/// The most bytes of a reply, but for its path.
const REPLY_BYTES: usize = 48;
/// The most bytes of a change, but for its path and its target.
const CHANGE_BYTES: usize = 64;

pub(super) struct Replies {
    replier: Replier,
    waiting: Vec<Reply>,
    bytes: usize,
    oldest: Instant,
}

impl Replies {
    pub fn new(replier: Replier) -> Self {
        Self { replier, waiting: Vec::new(), bytes: 0, oldest: Instant::now() }
    }

    pub fn chunk(&mut self, hash: [u8; 32]) -> Result<(), Stopped> {
        if hash == *ZERO_CHUNK_HASH { self.zeros(1) } else { self.push(Reply::Chunk(hash)) }
    }

    /// Tells of `count` whole chunks of zeros.
    pub fn zeros(&mut self, count: u64) -> Result<(), Stopped> {
        match self.waiting.last_mut() {
            _ if count == 0 => Ok(()),
            Some(Reply::Zeros(run)) => {
                *run += count;
                self.flush_if_due()
            }
            _ => self.push(Reply::Zeros(count)),
        }
    }

    /// Ends the replies for one entry.
    pub fn done(&mut self) -> Result<(), Stopped> {
        self.push(Reply::Done)
    }

    /// The next item of `queue`. The gathered replies are sent before any wait for the queue.
    pub fn next_of<T>(&mut self, queue: &Receiver<T>) -> Result<T, Stopped> {
        queue.try_recv().or_else(|_| self.flush().and_then(|()| queue.recv().map_err(|_| Stopped)))
    }

    fn flush(&mut self) -> Result<(), Stopped> {
        match self.waiting.is_empty() {
            true => Ok(()),
            false => (self.replier)(std::mem::take(&mut self.waiting)),
        }
    }

    pub fn push(&mut self, reply: Reply) -> Result<(), Stopped> {
        if self.waiting.is_empty() {
            (self.oldest, self.bytes) = (Instant::now(), 0);
        }
        self.bytes += match &reply {
            Reply::Done | Reply::Has | Reply::Declines => 1,
            Reply::Change(change) => CHANGE_BYTES + change.weight(),
            Reply::Unsure(doubt) => {
                let changes = doubt.if_same.iter().chain(&doubt.if_changed);
                REPLY_BYTES + changes.map(|change| CHANGE_BYTES + change.weight()).sum::<usize>()
            }
            _ => REPLY_BYTES,
        };
        self.waiting.push(reply);
        self.flush_if_due()
    }

    fn flush_if_due(&mut self) -> Result<(), Stopped> {
        let is_due = self.bytes >= NOTE_FULL
            || self.waiting.len() >= MAX_UNSETTLED / 2
            || self.oldest.elapsed() >= MAX_AGE;
        if is_due { self.flush() } else { Ok(()) }
    }
}
