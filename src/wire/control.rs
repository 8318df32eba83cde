//! Control messages. A status repeats everything that matters, so only the newest need arrive.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use snow::StatelessTransportState;

use super::audit::{Answer, Question};
use super::ledger::Ledger;
use super::live::Report;
use super::{Malformed, serialize};
use crate::code::{MAX_PATHS, PathSet};
use crate::text;

/// The most bytes in one message for people.
const MAX_TEXT: usize = 1500;
const TAG_BYTES: usize = 16;

/// Which way a flow of blocks goes. Forward is away from the end that dialled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    Forward,
    Backward,
}

impl Flow {
    /// A control message's number is its nonce, so no path can move it to the other flow.
    pub fn of_control(number: u64) -> Self {
        if number >> 63 == 0 { Self::Forward } else { Self::Backward }
    }
}

/// From the end that sends a flow's blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct OutboundStatus {
    /// One past the newest block that has been handed to the paths. The bytes of all earlier blocks are fixed.
    pub sent: u64,
    /// Every note below `notes_received` has arrived, and every note below `notes_taken` has been used.
    pub notes_received: u64,
    pub notes_taken: u64,
    pub farewell: Option<Farewell>,
    /// Each path's round trip in milliseconds as the sender has measured it, or 0 until it has.
    pub round_trips: Vec<u16>,
    pub answers: Vec<Answer>,
    pub was_lowered: bool,
    /// The sender's ledger, which is sent only once either end has lowered its quorum.
    pub ledger: Option<Ledger>,
    pub tempo: Tempo,
}

/// How often an end sends its statuses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Tempo {
    /// The end has work, and wants to hear from the other end often.
    #[default]
    Busy,
    /// The end has no work, and is heard often because the other end is busy.
    Following,
    /// The end's next status may come only after the long heartbeat.
    Quiet,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Farewell {
    /// The receipt has arrived, or none is wanted.
    Done,
    /// The sender gives up, for this reason.
    Abort(String),
}

/// From the end that receives a flow's blocks. The application defines notes and the receipt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum InboundMessage<Note, Receipt> {
    Status(Box<InboundStatus<Receipt>>),
    /// Notes are used in order.
    Note {
        index: u64,
        note: Note,
    },
    Report(Report),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct InboundStatus<Receipt> {
    /// Every block below this is decoded, so the sender may drop its packets.
    pub confirmed: u64,
    /// The sender may send the blocks below this.
    pub limit: u64,
    /// Blocks to send again in the (N, N − 2T) code, each with its round.
    pub repairs: Vec<(u64, u8)>,
    /// The paths that the receiver does not wait for, a bit for each.
    pub lagging: u16,
    pub notes_sent: u64,
    pub tally: Tally,
    pub receipt: Option<Receipt>,
    /// A number that rises while a packet is arriving or is waited for, even though no block is decoded.
    pub pulse: u64,
    /// In a flow of messages, one past the newest block that N − T paths have delivered.
    pub arrived: u64,
    pub questions: Vec<Question>,
    /// What each path has carried. It is sent only beside a receipt.
    pub carried: Vec<Carried>,
    /// In a bonded session: what has come of the blocks from `confirmed` on, and the serial number of
    /// the last piece on each path.
    pub held: Vec<Held>,
    pub serials: Vec<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Held {
    pub block: u64,
    /// The number of the shape that these pieces claim. With `None`, the block needs no more pieces.
    pub shape: Option<u32>,
    /// A bit for each piece that has come.
    pub pieces: u32,
}

/// What became of the blocks that were not certain by their code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Protection {
    /// Blocks whose audit T + 1 paths have answered.
    pub audited_blocks: u64,
    pub unprotected_blocks: u64,
    /// Some message was taken from fewer than T + 1 paths.
    pub was_lowered: bool,
}

/// The packets that came on one path, and how long they took from their first byte to their last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Carried {
    pub bytes: u64,
    pub micros: u64,
}

/// What the decoder has seen so far.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub blocks: u64,
    pub repaired_blocks: u64,
    pub erased_blocks: u64,
    /// Blocks decoded without all N packets.
    pub short_blocks: u64,
    pub paths: [PathTally; MAX_PATHS],
    pub protection: Protection,
    /// Not serialized with the tally: a status has its own field for this, filled only beside a receipt.
    #[serde(skip)]
    pub carried: [Carried; MAX_PATHS],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PathTally {
    pub lies: u64,
    pub suspicions: u64,
    pub late_blocks: u64,
}

impl Tally {
    fn with(&self, count: impl Fn(&PathTally) -> u64) -> PathSet {
        (0..MAX_PATHS).filter(|&path| count(&self.paths[path]) > 0).collect()
    }

    pub fn add(&mut self, other: &Self) {
        let add = |total: &mut u64, more: u64| *total = total.saturating_add(more);
        add(&mut self.blocks, other.blocks);
        add(&mut self.repaired_blocks, other.repaired_blocks);
        add(&mut self.erased_blocks, other.erased_blocks);
        add(&mut self.short_blocks, other.short_blocks);
        add(&mut self.protection.audited_blocks, other.protection.audited_blocks);
        add(&mut self.protection.unprotected_blocks, other.protection.unprotected_blocks);
        self.protection.was_lowered |= other.protection.was_lowered;
        for (carried, other) in self.carried.iter_mut().zip(&other.carried) {
            add(&mut carried.bytes, other.bytes);
            add(&mut carried.micros, other.micros);
        }
        for (path, other) in self.paths.iter_mut().zip(&other.paths) {
            add(&mut path.lies, other.lies);
            add(&mut path.suspicions, other.suspicions);
            add(&mut path.late_blocks, other.late_blocks);
        }
    }

    /// A number that changes with the counts of blocks, lies and suspicions, and when a quorum is first lowered.
    pub fn revision(&self) -> u64 {
        let counts = self.paths.iter().flat_map(|path| [path.lies, path.suspicions]);
        counts.chain([self.protection.was_lowered.into()]).fold(self.blocks, u64::wrapping_add)
    }

    pub fn liars(&self) -> PathSet {
        self.with(|path| path.lies)
    }

    pub fn suspects(&self) -> PathSet {
        self.with(|path| path.suspicions) - self.liars()
    }

    pub fn late(&self) -> PathSet {
        self.with(|path| path.late_blocks)
    }
}

/// A message for people that fits a control message.
pub(crate) fn bounded(text: &str) -> String {
    text::shorten(text, MAX_TEXT)
}

/// Seals with one direction's Noise key, and opens with the other's. A message's number is its nonce.
pub(crate) struct ControlCipher {
    transport: StatelessTransportState,
    /// The number of the next message about each flow.
    next_numbers: [u64; 2],
}

impl ControlCipher {
    pub fn new(transport: StatelessTransportState) -> Self {
        Self { transport, next_numbers: [0, 1 << 63] }
    }

    pub fn seal(&mut self, flow: Flow, message: &impl Serialize) -> (u64, Bytes) {
        let number = self.next_numbers[flow as usize];
        self.next_numbers[flow as usize] += 1;
        (number, self.seal_as(number, message))
    }

    /// Seals a message under a number that is newer than any that this end will use.
    #[cfg(test)]
    pub fn seal_ahead(&self, flow: Flow, count: u64, message: &impl Serialize) -> (u64, Bytes) {
        let number = (flow as u64) << 63 | 1 << 40 | count;
        (number, self.seal_as(number, message))
    }

    /// No `number` may be used twice.
    fn seal_as(&self, number: u64, message: &impl Serialize) -> Bytes {
        let plain = serialize(message);
        let mut sealed = vec![0; plain.len() + TAG_BYTES];
        let written = self.transport.write_message(number, &plain, &mut sealed);
        written.expect("texts, notices and notes are all bounded well below Noise's 64 KiB");
        sealed.into()
    }

    pub fn open<T: DeserializeOwned>(&self, number: u64, sealed: &[u8]) -> Result<T, Malformed> {
        let mut plain = vec![0; sealed.len()];
        let len = self.transport.read_message(number, sealed, &mut plain);
        let message = len.ok().and_then(|len| postcard::from_bytes(&plain[..len]).ok());
        message.ok_or(Malformed("control message"))
    }
}
