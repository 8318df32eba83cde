//! Puts datagrams into blocks whose packets each fit one QUIC datagram.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::code::scheme::Scheme;
use crate::code::{Code, Params};
use crate::link::MIN_DATAGRAM_ROOM;
use crate::wire::frame::PACKET_HEAD;
use crate::wire::live::{Contents, MAX_SLICE_HEAD, Position, Slice, Timing};
use crate::wire::piece::BYTES_AT;
use crate::wire::plan::Cut;
use crate::wire::serialize;

/// The least room that is worth a part of a datagram.
const MIN_SLICE: usize = 64;
const MAX_BLOCK: usize = 8 << 10;
/// Where the code's header leaves less room than this in a datagram, blocks go by the stream.
const MIN_BLOCK: usize = 512;
/// Small datagrams wait to share a block for the latency divided by `GATHER_SHARE`, and at most `MAX_GATHER`. They
/// do not wait if that is under `MIN_GATHER`, or after a pause.
const GATHER_SHARE: u32 = 10;
const MIN_GATHER: Duration = Duration::from_millis(1);
const MAX_GATHER: Duration = Duration::from_millis(2);
/// After its last datagram a flow sends `BEATS` empty blocks, which reveal a loss at the end. The first comes
/// soon enough for that loss to be mended, but no sooner than `MIN_BEAT`.
const BEATS: u32 = 3;
const BEAT: Duration = Duration::from_millis(400);
const MIN_BEAT: Duration = Duration::from_millis(100);

pub(super) struct Packer {
    pub code: Code,
    latency: Duration,
    is_bonded: bool,
    longest_block: usize,
    beats_left: u32,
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
    pub fn new(params: Params, is_bonded: bool, latency: Duration, now: Instant) -> Self {
        let code = Cut::chosen_code(params, None);
        let fits = |len: &usize| {
            let layout = code.layout(padded_len(code, *len));
            (0..params.paths()).all(|it| PACKET_HEAD + layout.packet_len(it) <= MIN_DATAGRAM_ROOM)
        };
        let longest = (MIN_BLOCK..=MAX_BLOCK).step_by(32).take_while(fits).last();
        let mut packer = Self {
            code,
            is_bonded,
            latency,
            longest_block: longest.unwrap_or(MAX_BLOCK),
            beats_left: 0,
            began: now,
            finished_at: now,
            end: Position::default(),
            open: None,
            finished: VecDeque::new(),
        };
        packer.fit_datagrams(Some(MIN_DATAGRAM_ROOM));
        packer
    }

    /// Makes each bonded block fill a frame of `room` bytes, or of any length on paths that have no datagrams.
    pub fn fit_datagrams(&mut self, room: Option<usize>) {
        if self.is_bonded {
            self.longest_block =
                room.map_or(MAX_BLOCK, |it| it.max(MIN_DATAGRAM_ROOM) - PACKET_HEAD - BYTES_AT);
        }
    }

    /// Passes over a datagram, so that the other end sees a gap.
    pub fn leave_out(&mut self, len: usize, now: Instant) {
        if self.open.is_some() {
            self.finish_block(now);
        }
        (self.end, self.beats_left) = (self.end.after(len), BEATS);
    }

    /// `age` is how long the datagram has waited already.
    pub fn push(&mut self, client: u32, datagram: &[u8], age: Duration, now: Instant) {
        let (start, need) = (self.end, datagram.len() + MAX_SLICE_HEAD);
        // The block's own fields are longest with these values.
        let timing = Timing { sent_at: self.micros(now + self.latency) << 7, waited: u32::MAX };
        let head =
            serialize(&Contents { timing, start, skipped: u16::MAX, slices: Vec::new() }).len() + 1;
        let room = self.longest_block - head;
        // A datagram that is split is lost with either block, so none is split that need not be. Bonded datagrams
        // that must be split fill every block, which halves their packets.
        let least_room = if self.is_bonded && need > room { MIN_SLICE } else { need };
        if self.open.as_ref().is_some_and(|block| block.room < least_room) {
            self.finish_block(now);
        }
        self.end = start.after(datagram.len());
        let mut skipped = 0;
        loop {
            let contents = Contents { start, skipped: skipped as u16, ..Contents::default() };
            let block = self.open.get_or_insert(OpenBlock { contents, since: now, age, room });
            let bytes = datagram
                [skipped..datagram.len().min(skipped + block.room - MAX_SLICE_HEAD)]
                .to_vec();
            (block.room, skipped) =
                (block.room - bytes.len() - MAX_SLICE_HEAD, skipped + bytes.len());
            block.contents.slices.push(Slice { client, len: datagram.len() as u16, bytes });
            // The next datagram is most likely as long as this one.
            if block.room < least_room {
                self.finish_block(now);
            }
            if skipped == datagram.len() {
                return;
            }
        }
    }

    fn micros(&self, time: Instant) -> u64 {
        (time - self.began).as_micros() as u64
    }

    /// When `tick` must next be called, if it must.
    pub fn alarm(&self) -> Option<Instant> {
        let gather = Some(self.latency / GATHER_SHARE).filter(|time| *time >= MIN_GATHER);
        let wait = match self.beats_left {
            _ if self.open.is_some() => gather.unwrap_or_default().min(MAX_GATHER),
            0 => return None,
            BEATS => (self.latency / 4).clamp(MIN_BEAT, BEAT),
            _ => BEAT,
        };
        Some(self.finished_at + wait)
    }

    pub fn tick(&mut self, now: Instant) {
        if self.alarm().is_some_and(|at| now >= at) {
            self.finish_block(now);
        }
    }

    pub fn poll_block(&mut self) -> Option<Vec<u8>> {
        self.finished.pop_front()
    }

    fn finish_block(&mut self, now: Instant) {
        self.beats_left = if self.open.is_some() { BEATS } else { self.beats_left - 1 };
        let (mut contents, waited) = match self.open.take() {
            Some(block) => (block.contents, block.age + (now - block.since)),
            None => (Contents { start: self.end, ..Contents::default() }, Duration::ZERO),
        };
        let waited = waited.as_micros().try_into().unwrap_or(u32::MAX);
        contents.timing = Timing { sent_at: self.micros(now), waited };
        let mut block = serialize(&contents);
        if !self.is_bonded {
            block.resize(padded_len(self.code, block.len()), 0);
        }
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
