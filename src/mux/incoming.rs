//! The direction of a stream that this end reads.
//!
//! Its *window* is what it will hold: bytes that are not read yet, and bytes that the writer has
//! credit for. The window doubles when the reader has to wait while the writer lacks credit, and
//! shrinks while the reader is the slower one. It so settles near what a round trip carries.

use std::collections::{BTreeMap, VecDeque};
use std::task::Waker;

use bytes::Bytes;

use super::frame::{Part, Reset};
use super::outgoing::FIRST_CREDIT;
use crate::wire::Malformed;

/// Pieces below this are joined, so that each byte does not cost a piece's overhead.
const SMALL_PIECE: usize = 512;
/// The reader counts as the slower one when the writer was blocked this often, and it never waited.
const SLOW_READER: u32 = 5;

pub(super) struct Incoming {
    next_number: u64,
    /// Parts that have overtaken an earlier one.
    early: BTreeMap<u64, (Part, Bytes)>,
    pub label: Option<Bytes>,
    readable: VecDeque<Bytes>,
    /// The bytes in `early` and `readable`.
    held: usize,
    credit: usize,
    window: usize,
    times_blocked: u32,
    pub ending: Option<Result<(), Reset>>,
    is_discarding: bool,
    pub waker: Option<Waker>,
}

impl Incoming {
    pub fn new() -> Self {
        Self {
            next_number: 0,
            early: BTreeMap::new(),
            label: None,
            readable: VecDeque::new(),
            held: 0,
            credit: FIRST_CREDIT,
            window: FIRST_CREDIT,
            times_blocked: 0,
            ending: None,
            is_discarding: false,
            waker: None,
        }
    }

    pub fn early_parts(&self) -> usize {
        self.early.len()
    }

    /// The memory that this direction may come to need, beyond what every stream has.
    pub fn extra_bytes(&self) -> usize {
        let is_open = self.ending.is_none() && !self.is_discarding;
        let most = if is_open { self.window.max(self.held + self.credit) } else { self.held };
        most.saturating_sub(FIRST_CREDIT)
    }

    pub fn on_part(&mut self, number: u64, part: Part, mut bytes: Bytes) -> Result<(), Malformed> {
        if number < self.next_number || self.ending.is_some() || self.early.contains_key(&number) {
            return Err(Malformed("order of stream frames"));
        }
        if let Part::Data(_) = part {
            self.credit = self.credit.checked_sub(bytes.len()).ok_or(Malformed("use of credit"))?;
            if self.is_discarding {
                bytes = Bytes::new();
            }
            self.held += bytes.len();
        }
        self.early.insert(number, (part, bytes));
        while let Some((part, bytes)) = self.early.remove(&self.next_number) {
            self.apply(part, bytes)?;
            self.next_number += 1;
        }
        Ok(())
    }

    fn apply(&mut self, part: Part, bytes: Bytes) -> Result<(), Malformed> {
        match part {
            _ if self.ending.is_some() => return Err(Malformed("order of stream frames")),
            Part::Open(_) if self.next_number == 0 => self.label = Some(bytes),
            Part::Open(_) => return Err(Malformed("order of stream frames")),
            Part::Data(_) if self.is_discarding || bytes.is_empty() => self.held -= bytes.len(),
            Part::Data(_) => match self.readable.back_mut() {
                Some(last) if last.len() + bytes.len() <= SMALL_PIECE => {
                    *last = [&last[..], &bytes].concat().into();
                }
                _ => self.readable.push_back(bytes),
            },
            Part::Blocked => {
                self.times_blocked = self.times_blocked.saturating_add(1);
                if self.times_blocked >= SLOW_READER {
                    self.window = (self.window - self.window / 8).max(FIRST_CREDIT);
                }
            }
            Part::Release(bytes) => {
                self.credit =
                    self.credit.checked_sub(bytes as usize).ok_or(Malformed("use of credit"))?;
                self.window = self.window.saturating_sub(bytes as usize).max(FIRST_CREDIT);
            }
            Part::Finish => self.ending = Some(Ok(())),
            Part::Reset(why) => self.ending = Some(Err(why)),
        }
        self.wake();
        Ok(())
    }

    pub fn read(&mut self, limit: usize) -> Option<Bytes> {
        let first = self.readable.front_mut()?;
        let piece = first.split_to(limit.min(first.len()));
        if first.is_empty() {
            self.readable.pop_front();
        }
        self.held -= piece.len();
        Some(piece)
    }

    /// For a reader that has nothing to read: whether a larger window would have helped.
    pub fn wants_growth(&mut self) -> bool {
        std::mem::take(&mut self.times_blocked) > 0
    }

    pub fn grow(&mut self, at_most: usize) {
        self.window += self.window.min(at_most);
    }

    /// The credit to give now. Credit goes in steps, so that a trickle causes no traffic back.
    pub fn take_credit(&mut self) -> Option<u32> {
        let free = self.window.saturating_sub(self.held + self.credit);
        (free >= self.window / 4 && self.ending.is_none()).then(|| {
            self.credit += free;
            free as u32
        })
    }

    /// Drops what has come and will come. Returns whether everything had been read, to a clean end.
    pub fn discard(&mut self) -> bool {
        let has_read_all = self.readable.is_empty() && self.ending == Some(Ok(()));
        self.held -= self.readable.drain(..).map(|bytes| bytes.len()).sum::<usize>();
        self.is_discarding = true;
        has_read_all
    }

    pub fn wake(&mut self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}
