//! The direction of a stream that this end writes.
//!
//! The direction is *open* until `end` queues its last part, and *sent* once that part has left. Bytes use
//! their credit as they are queued, so nothing in the queue ever waits for the reader.

use std::collections::VecDeque;
use std::task::Waker;

use bytes::Bytes;

use super::draft::Draft;
use super::frame::{Body, Header, MAX_HEADER, MAX_TEXT, Part, Reset};

/// The bytes that each direction of a new stream may send before it is given credit.
pub(super) const FIRST_CREDIT: usize = 64 << 10;

pub(super) struct Outgoing {
    queue: VecDeque<Queued>,
    pub queued_bytes: usize,
    pub credit: usize,
    /// The room that the writer was told of, and has not used.
    pub promised: usize,
    next_number: u64,
    has_said_blocked: bool,
    was_written: bool,
    pub has_ended: bool,
    /// What the reader said as it left: whether it had read everything.
    pub reader_left: Option<bool>,
    pub waker: Option<Waker>,
}

enum Queued {
    Label(Bytes),
    Data(Bytes),
    Other(Part),
}

impl Outgoing {
    pub fn new(label: Option<Bytes>) -> Self {
        Self {
            queue: label.map(Queued::Label).into_iter().collect(),
            queued_bytes: 0,
            credit: FIRST_CREDIT,
            promised: 0,
            next_number: 0,
            has_said_blocked: false,
            was_written: false,
            has_ended: false,
            reader_left: None,
            waker: None,
        }
    }

    pub fn has_output(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn is_sent(&self) -> bool {
        self.has_ended && self.queue.is_empty()
    }

    pub fn push(&mut self, bytes: Bytes) {
        if !self.has_ended && !bytes.is_empty() {
            self.credit -= bytes.len();
            self.queued_bytes += bytes.len();
            (self.was_written, self.promised) = (true, 0);
            self.queue.push_back(Queued::Data(bytes));
        }
    }

    pub fn end(&mut self, error: Option<Reset>) {
        if !std::mem::replace(&mut self.has_ended, true) {
            self.queue.push_back(Queued::Other(error.map_or(Part::Finish, Part::Reset)));
        }
    }

    /// Tells the reader that credit has run out, once each time that it does. Returns whether this call told it.
    pub fn say_blocked(&mut self) -> bool {
        let is_new = !std::mem::replace(&mut self.has_said_blocked, true);
        self.queue.extend(is_new.then_some(Queued::Other(Part::Blocked)));
        is_new
    }

    /// If nothing was written since the last call, gives up credit that other streams could use.
    pub fn release_if_idle(&mut self) {
        let is_idle = !std::mem::take(&mut self.was_written) && self.queue.is_empty();
        // The writer may be about to use the room that it was last told of.
        let kept = self.promised.max(FIRST_CREDIT);
        if is_idle && !self.has_ended && self.credit > kept {
            let released = (self.credit - kept).min(u32::MAX as usize);
            self.credit -= released;
            self.queue.push_back(Queued::Other(Part::Release(released as u32)));
        }
    }

    pub fn on_credit(&mut self, bytes: u32) {
        self.credit = self.credit.saturating_add(bytes as usize);
        self.has_said_blocked = false;
        self.wake();
    }

    pub fn on_reader_left(&mut self, has_read_all: bool) {
        self.reader_left.get_or_insert(has_read_all);
        if !has_read_all {
            self.queue.retain(|queued| !matches!(queued, Queued::Data(_)));
            self.queued_bytes = 0;
            self.end(Some(Reset::broken()));
        }
        self.wake();
    }

    /// Appends frames to `message` for as long as it stays within `limit` bytes.
    pub fn write_frames(&mut self, stream: u64, message: &mut Draft, limit: usize) {
        while let Some(queued) = self.queue.front() {
            let room = limit.saturating_sub(message.len() + MAX_HEADER);
            let len = match queued {
                Queued::Data(_) => room.min(self.data_in_front()),
                Queued::Label(label) => label.len(),
                Queued::Other(Part::Reset(_)) => MAX_TEXT,
                Queued::Other(_) => 0,
            };
            if room == 0 || len > room {
                break;
            }
            let part = match queued {
                Queued::Data(_) => Part::Data(len as u32),
                Queued::Label(_) => Part::Open(len as u32),
                Queued::Other(part) => part.clone(),
            };
            let is_data = matches!(part, Part::Data(_));
            message.add_header(&Header {
                stream,
                body: Body::Part { number: self.next_number, part },
            });
            self.next_number += 1;
            if is_data {
                self.move_data(len, message);
            } else if let Some(Queued::Label(label)) = self.queue.pop_front() {
                message.add(label);
            }
        }
        self.wake();
    }

    fn data_in_front(&self) -> usize {
        let len = |queued: &Queued| match queued {
            Queued::Data(bytes) => Some(bytes.len()),
            _ => None,
        };
        self.queue.iter().map_while(len).sum()
    }

    fn move_data(&mut self, mut len: usize, message: &mut Draft) {
        self.queued_bytes -= len;
        while let Some(Queued::Data(bytes)) = self.queue.front_mut().filter(|_| len > 0) {
            let piece = bytes.split_to(len.min(bytes.len()));
            len -= piece.len();
            message.add(piece);
            if bytes.is_empty() {
                self.queue.pop_front();
            }
        }
    }

    pub fn wake(&mut self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}
