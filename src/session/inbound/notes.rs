//! The notes that the receiving end of a flow sends back.

use std::collections::VecDeque;

use crate::session::limits::NOTE_WINDOW;
use crate::wire::frame::Frame;

pub(super) struct Notes {
    /// The newest notes, which the other end may not have yet.
    recent: VecDeque<Frame>,
    pub sent: u64,
    /// For each path, the index of the next note that its stream has not had.
    next: Vec<u64>,
}

impl Notes {
    pub fn new(paths: usize) -> Self {
        Self { recent: VecDeque::new(), sent: 0, next: vec![0; paths] }
    }

    pub fn push(&mut self, sealed: Frame) {
        self.recent.push_back(sealed);
        self.sent += 1;
        if self.recent.len() as u64 > NOTE_WINDOW {
            self.recent.pop_front();
        }
    }

    pub fn rejoin(&mut self, path: usize) {
        self.next[path] = 0;
    }

    /// The index of the note to send next on `path`, given that the other end has `received` some.
    pub fn due(&self, path: usize, received: u64) -> Option<u64> {
        Some(self.next[path].max(self.oldest()).max(received)).filter(|&index| index < self.sent)
    }

    pub fn poll_frame(&mut self, path: usize, received: u64) -> Option<Frame> {
        let index = self.due(path, received)?;
        self.next[path] = index + 1;
        self.recent.get((index - self.oldest()) as usize).cloned()
    }

    fn oldest(&self) -> u64 {
        self.sent - self.recent.len() as u64
    }
}
