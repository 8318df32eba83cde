//! What the client asks of a store's places. Nodes and back ends each answer in their own way, and
//! `client/` builds the commands on these traits.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::attributes::Attributes;
use super::error::StoreError;
use super::keys::{Keys, Store};
use super::machine::Machine;
use super::record::{Name, Object, ObjectId, Version};
use super::report::{Blame, Damage, Found, Listed};
use super::rounds::Rounds;
use super::sink::Sink;
use crate::code::PathSet;

pub(super) trait Places: Sync {
    type Upload<'a>: Upload
    where
        Self: 'a;

    fn context(&self) -> Context<'_>;

    /// The current version of `name`, or the one of that number. It finishes a write that was interrupted,
    /// so that later readers see what this one saw.
    async fn find(&self, name: &Name, version: Option<u64>) -> Result<Option<Found>, StoreError>;

    /// As `find`, for the folder that `prefix` lies in. Not all the names need start with the rest of `prefix`.
    async fn list(
        &self,
        prefix: &[u8],
        with_earlier: bool,
    ) -> Result<(Vec<Listed>, Blame), StoreError>;

    async fn read(
        &self,
        found: &Found,
        stripes: Range<u64>,
        sink: &mut Sink<'_>,
    ) -> Result<(), StoreError>;

    /// Looks `name` up before a write. Fails unless a write quorum is ready.
    async fn prepare(&self, name: &Name) -> Result<Prepared, StoreError>;

    /// An object of no size yet, cut as suits these places.
    fn new_object(&self, id: ObjectId, put: Version) -> Object;

    fn upload(&self, object: Object, nodes: PathSet) -> Self::Upload<'_>;

    /// Makes `version` current, and returns the places that have its record. With no `content` it is a removal.
    async fn commit(
        &self,
        name: &Name,
        version: Version,
        content: Option<Stored>,
        nodes: PathSet,
    ) -> Result<PathSet, StoreError>;
}

/// The shares of one put, which no reader sees until it is committed.
pub(super) trait Upload {
    fn batching(&self) -> Batching;

    /// Tells the places of a put whose source is slow to start, so that a prune leaves it alone.
    async fn announce(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Sends each place its packets of one batch, and gives up on those that do not take them. Returns the bytes sent.
    async fn send(&mut self, bodies: Vec<Vec<Bytes>>) -> Result<u64, StoreError>;

    /// Returns the places that have all of their share on disk, which are a write quorum.
    async fn finish(self, object: &Object) -> Result<PathSet, StoreError>;

    /// Has the places drop what they were sent.
    async fn abandon(self);
}

/// What a scrub asks of the places, beyond `Places`.
pub(super) trait Inspection: Places {
    /// All that the places need to check one subject.
    type Detail;

    /// Everything that a read may need, and the number of unfinished puts.
    async fn inventory(&self) -> Result<(Vec<Subject<Self::Detail>>, u64), StoreError>;

    /// Reads every copy and share of one subject.
    async fn check(&self, detail: &Self::Detail) -> Damage;

    /// Has the wrong shares written again, and returns what went wrong.
    async fn mend(&self, damaged: &[(Subject<Self::Detail>, Damage)]) -> Vec<String>;

    /// Drops what unfinished puts have left. Returns how many went, and how many stay.
    async fn sweep(&self) -> Result<(u64, u64), StoreError>;
}

#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub store: &'a Arc<Store>,
    pub keys: &'a Arc<Keys>,
    pub rounds: &'a Rounds,
    pub machine: &'a dyn Machine,
}

/// What a write to one name starts from.
pub(super) struct Prepared {
    /// The write must have a higher version number than this.
    pub floor: u64,
    pub has_object: bool,
    pub nodes: PathSet,
    pub liars: PathSet,
}

#[derive(Clone, Copy)]
pub(super) struct Stored {
    pub object: Object,
    pub attributes: Option<Attributes>,
}

#[derive(Clone, Copy)]
pub(super) struct Batching {
    /// The stripes that are sent together.
    pub stripes: u64,
    /// The batches that are being encoded while one is sent.
    pub ahead: usize,
}

/// One thing that a scrub checks, as the places have listed it.
pub(super) struct Subject<D> {
    /// Identifies the subject, and is the same in every inventory.
    pub key: (ObjectId, Option<Version>),
    /// Only an object has a size. A removal or a checkpoint has none.
    pub size: Option<u64>,
    pub is_current: bool,
    pub answered: PathSet,
    /// What the listings alone show.
    pub blame: Blame,
    pub detail: D,
}
