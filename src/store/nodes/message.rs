//! What a node is asked, and what it answers. Each call has a QUIC stream to itself.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::link::{LinkError, MessageReader, MessageWriter};
use crate::store::code::{MAX_MIX_WEIGHT, Matrix, Shape};
use crate::store::error::{Fault, printable};
use crate::store::keys::StoreId;
use crate::store::nodes::record::Folder;
use crate::store::record::{Object, ObjectId, Version};
use crate::wire::serialize;

pub(in crate::store) const MAX_MESSAGE_LEN: usize = 64 << 10;
/// The most bytes in one bucket of a listing. This bounds a store at about ten million names.
pub(in crate::store) const MAX_BUCKET_LEN: usize = 16 << 20;
/// The most objects that one repair order can name.
pub(in crate::store) const MAX_ORDERED: usize = 1024;
/// The first byte of a request. A node answers any other byte with a refusal that starts with `OTHER_VERSION`.
pub(in crate::store) const PROTOCOL: u8 = 2;
pub(in crate::store) const OTHER_VERSION: &str = "it speaks version";

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::store) struct Request {
    pub protocol: u8,
    pub store: StoreId,
    /// The node that the caller believes it is speaking to, from 0.
    pub node: usize,
    pub call: Call,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::store) enum Call {
    /// Answered by a [`Looked`].
    Lookup(ObjectId),
    /// Answered by 256 lists of entries, one for each first byte of an id. Given a folder, a node may
    /// leave out the records that are known to lie outside it.
    List(Option<Folder>),
    /// Answered by `()`, and then by one packet for each stripe. An empty packet ends a damaged share.
    Fetch(Fetch),
    /// Followed by the packets, an empty message and their [`Object`], whose size is known only
    /// by then. Answered by `()` once they are on disk.
    Stage,
    /// Drops staged shares for which no record will be signed. Answered by `()`.
    Discard(Object),
    /// Makes a record current, unless a newer one is. Answered by `()` once the record is on disk.
    Commit(Vec<u8>),
    /// Answered by a `RepairTally` every so often, until one is finished.
    Repair(RepairOrder),
    /// Goes on with a `Stage` whose connection was lost, and whose first packet starts with these
    /// bytes. Answered by the number of packets that the node has, and then as `Stage`.
    Continue(StageTag),
    /// Answered by a [`Shelf`] of the ids with this first byte.
    Earlier(u8),
    /// Answered by `()` once the fence is on disk, and no put below it can be staged.
    Fence(Vec<u8>),
    /// Followed by a checkpoint. Answered by the bytes that the node has freed, once the checkpoint is on disk.
    Prune,
    /// Answered by the newest checkpoint of the ids with this first byte, if there is one.
    Checkpoint(u8),
    /// Closes a name to further records up to this version. Answered by `()` once the bar is on disk.
    Bar(ObjectId, Version),
}

/// A name's entry, and the node's fence if it has one.
pub(in crate::store) type Looked = (Entry, Option<Vec<u8>>);

/// The earlier versions at one node. Times are in seconds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(in crate::store) struct Shelf {
    pub keep: u64,
    /// Each record, and how long ago it was replaced.
    pub versions: Vec<(Vec<u8>, u64)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::store) struct Fetch {
    pub object: Object,
    pub first_stripe: u64,
    /// β × α weights, row by row. Without them the node sends its whole share.
    pub projection: Option<Vec<u64>>,
    /// The stripe before which to stop.
    pub end: u64,
}

/// The start of a signature, and so different for every put.
pub(in crate::store) type StageTag = [u8; 16];

pub(in crate::store) fn stage_tag(packet: &[u8]) -> StageTag {
    packet.first_chunk().copied().unwrap_or_default()
}

/// What a node says it holds under one name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::store) struct Entry {
    pub id: ObjectId,
    pub record: Option<Vec<u8>>,
    /// The puts of which the node has a whole share.
    pub shares: Vec<Object>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct RepairOrder {
    /// `None` means every object.
    pub(in crate::store) only: Option<Vec<ObjectId>>,
    /// Rebuild even the shares that the node has.
    pub(in crate::store) again: bool,
    /// Fetch α rows from each helper and not β, which never needs mixing.
    pub(in crate::store) whole: bool,
}

impl RepairOrder {
    pub fn everything(again: bool, whole: bool) -> Self {
        Self { only: None, again, whole }
    }
}

/// The matrix of a [`Fetch`], if it has the right size and small weights.
pub(in crate::store) fn projection(shape: Shape, weights: &[u64]) -> Option<Matrix> {
    let fits = weights.len() == shape.beta() * shape.alpha()
        && weights.iter().all(|&weight| weight <= MAX_MIX_WEIGHT);
    fits.then(|| Matrix::from_rows(shape.alpha(), [weights]))
}

pub(in crate::store) async fn send(
    writer: &mut MessageWriter,
    value: &impl Serialize,
) -> Result<(), LinkError> {
    writer.write(vec![serialize(value).into()]).await.map(drop)
}

/// `Refused` is encoded alike in every protocol version, so that any two versions can name
/// themselves to each other.
#[derive(Serialize, Deserialize)]
pub(in crate::store) enum CallResult<T> {
    Given(T),
    Refused(String),
    /// A refusal for want of room.
    Full(String),
}

pub(in crate::store) async fn answer(
    writer: &mut MessageWriter,
    value: impl Serialize,
) -> Result<(), LinkError> {
    writer.write(vec![serialize(&CallResult::Given(value)).into()]).await.map(drop)
}

/// A node that is stopping ends its streams cleanly, so an early end is no lie.
pub(in crate::store) async fn receive_bytes(
    reader: &mut MessageReader,
    limit: usize,
) -> Result<Bytes, Fault> {
    let ended = || LinkError::Closed("it ended the call early".to_owned());
    Ok(reader.read(limit).await?.ok_or_else(ended)?)
}

pub(in crate::store) async fn receive<T: DeserializeOwned>(
    reader: &mut MessageReader,
    limit: usize,
) -> Result<T, Fault> {
    let bytes = receive_bytes(reader, limit).await?;
    match postcard::from_bytes(&bytes).map_err(|_| Fault::Garbled)? {
        CallResult::Given(value) => Ok(value),
        CallResult::Refused(why) if why.starts_with(OTHER_VERSION) => {
            let versions = why.split(';').next().unwrap_or_default();
            Err(Fault::Declined(format!("{}; upgrade the older vpec", printable(versions))))
        }
        CallResult::Refused(why) => Err(Fault::Declined(printable(&why))),
        CallResult::Full(why) => Err(Fault::Full(printable(&why))),
    }
}
