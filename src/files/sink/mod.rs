//! Turns decoded blocks back into files or a stream.

mod attributes;
mod backups;
mod claim;
mod commit;
mod compare;
mod deletions;
mod describe;
mod described;
mod dry_run;
mod entering;
mod extras;
mod fences;
mod finished;
mod folding;
mod hard_links;
mod headroom;
mod incoming;
mod listing;
mod mapped;
mod mounts;
mod names;
mod opening;
mod order;
mod own_files;
mod place;
mod plan;
mod protection;
mod quota;
mod replies;
mod rivals;
mod root;
mod scratch;
mod snapshots;
mod spelling;
mod storing;
mod strays;
mod stream;
mod surroundings;
mod survey;
mod sweep;
mod teller;
#[cfg(test)]
mod tests;
mod tree;
mod unpacker;

pub(crate) use mapped::Mapped;
pub(crate) use order::{Allowed, Authority, Opener, Order, OwnOrder};
pub(crate) use quota::Quota;
pub(crate) use root::prepare;
#[cfg(feature = "cli")]
pub(crate) use root::resolve;
#[cfg(feature = "cli")]
pub(crate) use storing::Backup;
pub(crate) use storing::Storing;
pub(crate) use stream::{StreamOut, StreamSink};
pub(crate) use surroundings::{Surroundings, open_folder};
pub(crate) use unpacker::Unpacker;

use std::fs::File;
use std::io;
use std::ops::Range;

use super::Stopped;
use crate::wire::Malformed;
use crate::wire::receipt::Receipt;
use crate::wire::records::{Record, Reply};

/// Sends replies to the sender, waiting for room.
pub(crate) type Replier = Box<dyn FnMut(Vec<Reply>) -> Result<(), Stopped> + Send>;

/// Where a transfer's records and contents go.
pub(crate) trait Sink {
    /// Takes any record but `Data`. After `End` everything is stored.
    fn record(&mut self, record: Record) -> Result<(), SinkError>;

    /// Takes the next bytes of the open file, of which the ranges `erased` are zeroed.
    fn data(&mut self, bytes: &[u8], erased: &[Range<usize>]) -> Result<(), SinkError>;

    /// Takes up to `len` next bytes of the open file from the same place in `source`, and tells how many it took.
    fn copy_from(&mut self, _source: &File, _len: u64) -> Result<u64, SinkError> {
        Ok(0)
    }

    /// What comes from now on may be from too few paths, so nothing is to be deleted for it, and the
    /// next transfer must not take its files on trust.
    fn distrust(&mut self) {}

    /// Called after `End`, unless the two ends differ about what came. `is_checked` says that they have
    /// compared it.
    fn conclude(&mut self, _is_checked: bool) -> Result<(), SinkError> {
        Ok(())
    }

    /// Called now and then, whether or not anything arrives.
    fn tick(&mut self) -> Result<(), SinkError> {
        Ok(())
    }

    /// Keeps what has arrived, whether or not `End` came, and says what that is.
    fn finish(self: Box<Self>) -> Receipt;
}

/// What ends a transfer. Trouble with one entry does not, and goes in the receipt.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SinkError {
    #[error("the sender broke the protocol: {0}")]
    Protocol(#[from] Malformed),
    #[error("refused the name \"{name}\": {why}")]
    Name { name: String, why: String },
    #[error("cannot write {place}: {source}")]
    Io { place: String, source: io::Error },
    #[error(
        "this receiver takes one file or stream, and was sent more; send one, or pipe tar into \
         `send -`"
    )]
    NotOneStream,
    #[error(
        "this receiver hands on a stream, and cannot tell that it reaches a disk; send without \
         --remove-source-files, or give the receiver --out"
    )]
    CannotKeep,
    #[error("this receiver does not allow {asked}; to allow it, start it with {flag}")]
    NotAllowed { asked: &'static str, flag: &'static str },
    #[error("--chown names the {kind} \"{name}\", which the destination's host does not know")]
    UnknownAccount { kind: &'static str, name: String },
    #[error("{0}")]
    Abandoned(String),
    #[error("the transfer has ended")]
    Stopped,
}

const OUT_OF_ORDER: Malformed = Malformed("order of records");
const TOO_LONG: Malformed = Malformed("file, which is longer than its size");
const TOO_SHORT: Malformed = Malformed("file, which is shorter than its size");
/// The largest file that Linux has.
const MAX_SIZE: u64 = i64::MAX as u64;

fn erased_len(erased: &[Range<usize>]) -> u64 {
    erased.iter().map(|range| range.len() as u64).sum()
}
