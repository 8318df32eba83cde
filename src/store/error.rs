use std::io;

use super::code::MAX_GROWTH_BITS;
use super::record::Name;
use crate::code::PathSet;
use crate::link::LinkError;
use crate::text::{escape, shorten};

const MAX_REASON_LEN: usize = 400;

/// Why an operation on the store failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("there is no object named {0}")]
    NotFound(Name),
    #[error("{0} has no version {1}; `vpec store ls --versions` lists those that are kept")]
    NoVersion(Name, u64),
    #[error("{needed} {noun}s must {must}, and only {got} did. The others: {reasons}")]
    Quorum { noun: &'static str, must: &'static str, got: usize, needed: usize, reasons: String },
    #[error(
        "the store is full; remove objects and drop their earlier versions, on back ends with `vpec store prune --keep 0`: {0}"
    )]
    Full(#[source] Box<StoreError>),
    #[error(
        "stripe {stripe} cannot be rebuilt, because too few nodes hold true shares of it \
         (answered: {answered}); bring back those that are down, or store the object again"
    )]
    Unreadable { stripe: u64, answered: PathSet },
    #[error(
        "mixing would add {0} bits to each symbol, and the limit is {MAX_GROWTH_BITS}; run the \
         repair again with --whole, which fetches whole shares and undoes the growth"
    )]
    Growth(usize),
    #[error("the change may or may not take effect, so make it again: {0}")]
    InDoubt(#[source] Box<StoreError>),
    #[error("cannot read the source: {0}")]
    Source(#[source] io::Error),
    #[error("cannot write the output: {0}")]
    Output(#[source] io::Error),
    #[error("node {}: {fault}", .node + 1)]
    Node {
        node: usize,
        #[source]
        fault: Fault,
    },
    #[error("this secret is not the store's: it does not match `signing_key`")]
    WrongSecret,
    #[error(
        "the back ends have lost a write of {time}, which this client has seen on them, so too many \
         have been rolled back or emptied; bring them back or, to accept them as they are, remove {file}"
    )]
    RolledBack { time: String, file: String },
    #[error("a prune or a sweep began meanwhile, and may have taken this for an interrupted write")]
    Overtaken,
    #[error("another prune is running; try again when it has ended")]
    OtherPrune,
    #[error("the store has too many versions to prune")]
    TooManyVersions,
    #[error("too few back ends can show the store's checkpoint; bring back those that are down")]
    NoCheckpoint,
    #[error("an object's name is damaged on too many back ends to be listed; `get` still reads it")]
    DamagedName,
    #[error("cannot {action} back end {} ({reason})", .node + 1)]
    Backend { action: &'static str, node: usize, reason: String },
    #[error("{location}: {why}")]
    NoLabel { location: String, why: String },
    #[error("cannot read {file}: {source}")]
    SeenFile { file: String, source: io::Error },
    #[error("most of the folders, from {0} on, must be of one store's nodes")]
    MixedFolders(String),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Net(#[from] LinkError),
}

impl StoreError {
    pub fn is_full(&self) -> bool {
        matches!(self, Self::Full(_)) || matches!(self, Self::InDoubt(cause) if cause.is_full())
    }

    /// Whether other objects may fare better.
    pub fn concerns_one_object(&self) -> bool {
        matches!(
            self,
            Self::NotFound(_) | Self::Unreadable { .. } | Self::Source(_) | Self::Output(_)
        )
    }
}

/// Why one node did not do what it was asked.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error(transparent)]
    Net(#[from] LinkError),
    /// Only back ends are `Unreachable` (no connection) or `Busy` (a refusal that may pass).
    /// The words are escaped.
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    Busy(String),
    /// The place's disk or quota has no room.
    #[error("{0}")]
    Full(String),
    #[error("it did not answer in time")]
    Late,
    #[error("its repair makes no progress")]
    Stuck,
    /// The node's own words, escaped.
    #[error("{0}")]
    Declined(String),
    #[error("its answer was malformed")]
    Garbled,
}

impl Fault {
    /// Whether there was no answer at all.
    pub(super) fn is_silence(&self) -> bool {
        !matches!(self, Self::Declined(_) | Self::Full(_) | Self::Garbled)
    }
}

/// Why a node cannot use its folder.
#[derive(Debug, thiserror::Error)]
pub(crate) enum DiskError {
    #[error("cannot use {folder}: {source}")]
    Io { folder: String, source: io::Error },
    #[error("the disk of {0} is full; free some space there, or remove objects")]
    Full(String),
    #[error("{0} is in use by another node")]
    InUse(String),
    #[error(
        "{folder} has format version {found}, and this vpec reads up to version {latest}; upgrade vpec"
    )]
    Version { folder: String, found: String, latest: u8 },
    #[error(
        "{0} belongs to another store or another node, or its `format` file is damaged; give this \
         node its own folder, or empty this one and run `vpec store repair`"
    )]
    Foreign(String),
    #[error("it holds a newer version of the object")]
    Superseded,
    #[error("a prune has ended the puts that began as early as this one; store it again")]
    Fenced,
    #[error(
        "a sweep has closed this name; if none is running, finish it with `vpec store prune --sweep`"
    )]
    Barred,
    #[error("it is taking a put that a prune would end; try again when that has finished")]
    Busy,
    #[error("another prune is running; try again when it has ended")]
    OtherPrune,
    #[error("it has no share of that version")]
    NoShare,
}

/// A place's words, made safe and short.
pub(super) fn printable(reason: &str) -> String {
    escape(shorten(reason, MAX_REASON_LEN))
}
