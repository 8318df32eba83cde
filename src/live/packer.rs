//! Puts datagrams into blocks whose packets each fit one QUIC datagram.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::code::scheme::Scheme;
use crate::code::{Code, Params};
use crate::link::MAX_DATAGRAM_MESSAGE;
use crate::wire::live::{Contents, MAX_HEAD, MAX_SLICE_HEAD, Position, Slice, Timing};
use crate::wire::plan::Cut;
use crate::wire::serialize;

const FRAME_HEAD: usize = 10;
const MAX_BLOCK: usize = 8 << 10;
/// Where the code's header leaves less room than this in a datagram, blocks go by the stream.
const MIN_BLOCK: usize = 512;
/// A small datagram waits for others for the latency divided by this: at most `MAX_GATHER`, and not at all if
/// that is under `MIN_GATHER`.
const GATHER_SHARE: u32 = 10;
const MIN_GATHER: Duration = Duration::from_millis(1);
const MAX_GATHER: Duration = Duration::from_millis(2);
/// An idle flow sends an empty block this often. The block reveals a gap at the end of a burst, and lets the
/// other end follow this end's clock.
pub(super) const BEAT: Duration = Duration::from_millis(400);

pub(super) struct Packer {
    pub code: Code,
    latency: Duration,
    /// The bytes for slices in one block.
    room: usize,
    began: Instant,
    finished_at: Instant,
    /// The place after the latest datagram.
    end: Position,
    open: Option<OpenBlock>,
    finished: VecDeque<Vec<u8>>,
}

struct OpenBlock {
    contents: Contents,
    since: Instant,
    /// The age of the block's first datagram when the block was opened.
    age: Duration,
    room: usize,
}

impl Packer {
    pub fn new(params: Params, latency: Duration, now: Instant) -> Self {
        let code = Cut::chosen_code(params, None);
        let fits = |len: &usize| {
            let layout = code.layout(padded_len(code, *len));
            (0..params.paths()).all(|it| FRAME_HEAD + layout.packet_len(it) <= MAX_DATAGRAM_MESSAGE)
        };
        let longest = (MIN_BLOCK..=MAX_BLOCK).step_by(32).take_while(fits).last();
        Self {
            code,
            latency,
            room: longest.unwrap_or(MAX_BLOCK) - MAX_HEAD,
            began: now,
            finished_at: now,
            end: Position::default(),
            open: None,
            finished: VecDeque::new(),
        }
    }

    /// Returns whether a datagram of this `age` is still worth sending. If not, the other end sees a gap.
    pub fn push(&mut self, client: u32, datagram: &[u8], age: Duration, now: Instant) -> bool {
        let (start, need) = (self.end, datagram.len() + MAX_SLICE_HEAD);
        let is_fresh = age < self.latency;
        // A datagram that is split is lost with either block, so none is split that need not be.
        if self.open.as_ref().is_some_and(|block| block.room < need || !is_fresh) {
            self.finish_block(now);
        }
        self.end = start.after(datagram.len());
        if !is_fresh {
            return false;
        }
        let part_len = self.room - MAX_SLICE_HEAD;
        for skipped in (0..datagram.len().max(1)).step_by(part_len) {
            let bytes = datagram[skipped..datagram.len().min(skipped + part_len)].to_vec();
            let contents = Contents { start, skipped: skipped as u16, ..Contents::default() };
            let block = OpenBlock { contents, since: now, age, room: self.room };
            let block = self.open.get_or_insert(block);
            block.room -= bytes.len() + MAX_SLICE_HEAD;
            block.contents.slices.push(Slice { client, len: datagram.len() as u16, bytes });
            // The next datagram is most likely as long as this one.
            if block.room < need {
                self.finish_block(now);
            }
        }
        true
    }

    /// When `tick` must next be called.
    pub fn alarm(&self) -> Instant {
        let gather = Some(self.latency / GATHER_SHARE).filter(|time| *time >= MIN_GATHER);
        match &self.open {
            Some(block) => block.since + gather.unwrap_or_default().min(MAX_GATHER),
            None => self.finished_at + BEAT,
        }
    }

    pub fn tick(&mut self, now: Instant) {
        if now >= self.alarm() {
            self.finish_block(now);
        }
    }

    pub fn poll_block(&mut self) -> Option<Vec<u8>> {
        self.finished.pop_front()
    }

    fn finish_block(&mut self, now: Instant) {
        let (mut contents, waited) = match self.open.take() {
            Some(block) => (block.contents, block.age + (now - block.since)),
            None => (Contents { start: self.end, ..Contents::default() }, Duration::ZERO),
        };
        let waited = waited.as_micros().try_into().unwrap_or(u32::MAX);
        contents.timing = Timing { sent_at: (now - self.began).as_micros() as u64, waited };
        let mut block = serialize(&contents);
        block.resize(padded_len(self.code, block.len()), 0);
        self.finished.push_back(block);
        self.finished_at = now;
    }
}

/// Pads to whole columns, unless the code is certain: a remainder would need a code and a header of its own.
fn padded_len(code: Code, len: usize) -> usize {
    match code.layout(len).is_certain() {
        true => len,
        false => len.next_multiple_of(Scheme::Polytope.column_len(code.params())),
    }
}
