//! What a node is asked, and what it answers. Each call has a QUIC stream to itself.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::appended::Appended;
use super::code::{MAX_MIX_WEIGHT, Matrix, Shape};
use super::error::Fault;
use super::keys::StoreId;
use super::record::{Folder, Object, ObjectId};
use crate::link::{LinkError, MessageReader, MessageWriter};
use crate::text::{escape, shorten};
use crate::wire::serialize;

pub(super) const MAX_MESSAGE_LEN: usize = 64 << 10;
/// One bucket of a listing. It bounds a store at about ten million names.
pub(super) const MAX_BUCKET_LEN: usize = 16 << 20;
/// The most objects that one repair order can name.
pub(super) const MAX_ORDERED: usize = 1024;
const MAX_REASON_LEN: usize = 400;
/// What a node of any release says to a call that it does not know.
pub(super) const NOT_UNDERSTOOD: &str = "it did not understand the request";

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Request {
    pub format: u8,
    pub store: StoreId,
    /// The node that the caller believes it is speaking to, from 0.
    pub node: usize,
    pub call: Call,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Call {
    /// Answered by a [`Looked`].
    Lookup(ObjectId),
    /// Answered by 256 lists of entries, one for each first byte of an id. Given a folder, a node may
    /// leave out the records that are known to lie outside it.
    List(Appended<Folder>),
    /// Answered by `()`, and then by one packet for each stripe. An empty one ends a damaged share.
    Fetch(Fetch),
    /// Followed by the packets, an empty message and their [`Object`], whose size is known only
    /// by then. Answered by `()` once they are on disk.
    Stage,
    /// Drops staged shares for which no record will be signed. Answered by `()`.
    Discard(Object),
    /// Makes a record current, unless a newer one is. Answered by `()` once it is on disk.
    Commit(Vec<u8>),
    /// Answered by a [`RepairTally`] every so often, until one is finished.
    Repair(RepairOrder),
    /// Goes on with a `Stage` whose connection was lost, and whose first packet starts with these
    /// bytes. Answered by the number of packets that the node has, and then as `Stage`.
    Continue(StageTag),
    /// Answered by a [`Shelf`] of the ids with this first byte.
    Earlier(u8),
    /// Answered by `()` once it is on disk, and no put below it can be staged.
    Fence(Vec<u8>),
    /// Followed by a checkpoint. Answered by the bytes that it has freed, once it is on disk.
    Prune,
    /// Answered by the newest checkpoint of the ids with this first byte, if there is one.
    Checkpoint(u8),
}

/// A name's entry, and the node's fence if it has one.
pub(super) type Looked = (Entry, Appended<Vec<u8>>);

/// The earlier versions at one node. Times are in seconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Shelf {
    pub keep: u64,
    /// Each record, and how long ago it was replaced.
    pub versions: Vec<(Vec<u8>, u64)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Fetch {
    pub object: Object,
    pub first_stripe: u64,
    /// β × α weights, row by row. Without them the node sends its whole share.
    pub projection: Option<Vec<u64>>,
    /// The stripe before which to stop. The first release goes on to the last.
    pub end: Appended<u64>,
}

/// The start of a signature, and so different for every put.
pub(super) type StageTag = [u8; 16];

pub(super) fn stage_tag(packet: &[u8]) -> StageTag {
    packet.first_chunk().copied().unwrap_or_default()
}

/// What a node says it holds under one name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub id: ObjectId,
    pub record: Option<Vec<u8>>,
    /// The puts of which it has a whole share.
    pub shares: Vec<Object>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RepairOrder {
    /// `None` means every object.
    pub(super) only: Option<Vec<ObjectId>>,
    /// Rebuild even the shares that the node has.
    pub(super) again: bool,
    /// Fetch α rows from each helper and not β, which never needs mixing.
    pub(super) whole: bool,
}

impl RepairOrder {
    pub fn everything(again: bool, whole: bool) -> Self {
        Self { only: None, again, whole }
    }
}

/// How far a repair has come. Sets of nodes are bit masks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RepairTally {
    pub finished: bool,
    /// The bytes of the objects whose shares are wanted, and of the stripes that are done.
    pub total_bytes: u64,
    pub bytes: u64,
    /// What the helpers sent.
    pub wire_bytes: u64,
    pub rebuilt: u64,
    pub failed: u64,
    /// Of the failed objects, those whose share would have grown past the limit.
    pub over_limit: u64,
    pub mixed_stripes: u64,
    /// The most carry bits in a mixed row.
    pub growth_bits: usize,
    pub(super) liars: u16,
    pub(super) suspects: u16,
    pub(super) down: u16,
    pub first_failure: Option<String>,
    /// How often it has looked up a name or finished with one, which may move no other count.
    pub(super) steps: u64,
}

/// The matrix of a [`Fetch`], if it has the right size and small weights.
pub(super) fn projection(shape: Shape, weights: &[u64]) -> Option<Matrix> {
    let fits = weights.len() == shape.beta() * shape.alpha()
        && weights.iter().all(|&weight| weight <= MAX_MIX_WEIGHT);
    fits.then(|| Matrix::from_rows(shape.alpha(), [weights]))
}

pub(super) async fn send(
    writer: &mut MessageWriter,
    value: &impl Serialize,
) -> Result<(), LinkError> {
    writer.write(vec![serialize(value).into()]).await.map(drop)
}

/// Sends an answer. A refusal is `Err` with its reason.
pub(super) async fn answer<T: Serialize>(
    writer: &mut MessageWriter,
    answer: Result<T, String>,
) -> Result<(), LinkError> {
    writer.write(vec![serialize(&answer).into()]).await.map(drop)
}

/// A node that is stopping ends its streams cleanly, so an early end is no lie.
pub(super) async fn receive_bytes(
    reader: &mut MessageReader,
    limit: usize,
) -> Result<Bytes, Fault> {
    let ended = || LinkError::Closed("it ended the call early".to_owned());
    Ok(reader.read(limit).await?.ok_or_else(ended)?)
}

pub(super) async fn receive<T: DeserializeOwned>(
    reader: &mut MessageReader,
    limit: usize,
) -> Result<T, Fault> {
    let bytes = receive_bytes(reader, limit).await?;
    let answer: Result<T, String> = postcard::from_bytes(&bytes).map_err(|_| Fault::Garbled)?;
    answer.map_err(|reason| Fault::Declined(printable(&reason)))
}

/// A node's words, made safe and short.
pub(super) fn printable(reason: &str) -> String {
    escape(shorten(reason, MAX_REASON_LEN))
}
