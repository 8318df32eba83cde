//! Control messages. A status repeats everything that matters, so only the newest need arrive.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use snow::StatelessTransportState;

use super::records::Reply;
use super::{Appended, Malformed, serialize};
use crate::code::{MAX_PATHS, PathSet};
use crate::text;

/// The most bytes in one message for people, and the most such messages in a receipt.
const MAX_TEXT: usize = 1500;
const MAX_NOTICES: usize = 16;
const TAG_BYTES: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SenderStatus {
    /// Every block below this has been handed to the paths.
    pub sent: u64,
    /// Every note below these has arrived, and has been used.
    pub notes_received: u64,
    pub notes_taken: u64,
    pub farewell: Option<Farewell>,
    /// Each path's round trip in milliseconds as the sender has measured it, or 0 until it has.
    pub round_trips: Appended<Vec<u16>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Farewell {
    /// The receipt has arrived.
    Done,
    /// The sender gives up, for this reason.
    Abort(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ReceiverMessage {
    Status(Box<ReceiverStatus>),
    /// What the receiver already has of the files on offer. Notes are used in order.
    Note {
        index: u64,
        replies: Vec<Reply>,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReceiverStatus {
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
    /// It rises while a packet is arriving or is waited for, though no block is decoded.
    pub pulse: Appended<u64>,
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

/// How the transfer ended at the receiver. What it counts as stored is on disk.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub files: u64,
    /// Source bytes, counting those that were already there and those that were erased.
    pub bytes: u64,
    pub reused_bytes: u64,
    pub erased_bytes: u64,
    /// How many entries could not be delivered.
    pub failed_entries: u64,
    pub first_failed_entry: Option<String>,
    /// The first few things that the receiver has to tell the sender's user.
    pub notices: Vec<String>,
    /// Why the transfer stopped early, if it did.
    pub failure: Option<String>,
}

impl Receipt {
    pub fn failed(why: &str) -> Self {
        Self { failure: Some(bounded(why)), ..Self::default() }
    }

    pub fn fail_entry(&mut self, why: &str) {
        self.failed_entries += 1;
        self.first_failed_entry.get_or_insert_with(|| bounded(why));
    }

    /// Whether everything was delivered, with no erasure.
    pub fn is_whole(&self) -> bool {
        self.failure.is_none() && self.failed_entries == 0 && self.erased_bytes == 0
    }

    pub fn notice(&mut self, text: &str) {
        if self.notices.len() < MAX_NOTICES {
            self.notices.push(bounded(text));
        }
    }
}

/// A message for people that fits a control message.
pub(crate) fn bounded(text: &str) -> String {
    text::shorten(text, MAX_TEXT)
}

/// Seals with one direction's Noise key, and opens with the other's. The number is the nonce.
pub(crate) struct ControlCipher {
    transport: StatelessTransportState,
    next_number: u64,
}

impl ControlCipher {
    pub fn new(transport: StatelessTransportState) -> Self {
        Self { transport, next_number: 0 }
    }

    pub fn seal(&mut self, message: &impl Serialize) -> (u64, Bytes) {
        let number = self.next_number;
        self.next_number += 1;
        (number, self.seal_as(number, message))
    }

    /// Seals a message under a number that is newer than any that this end will use.
    #[cfg(test)]
    pub fn seal_ahead(&self, message: &impl Serialize) -> (u64, Bytes) {
        (1 << 40, self.seal_as(1 << 40, message))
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
