//! What the client asks of a folder or a bucket.

use std::ops::Range;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};

use crate::store::error::Fault;

/// The longest body, which is that of a checkpoint.
pub(super) const MAX_BODY: usize = 128 << 20;

pub(super) type Reply<'a, T> = BoxFuture<'a, Result<T, Fault>>;

/// One key of a listing.
pub(super) struct Entry {
    pub key: String,
    pub size: u64,
    /// When the key was written, in seconds since 1970 by the place's own clock.
    pub stamp: u64,
}

/// What a write is for. A disk that fills up refuses writes in this order, so that it can still be freed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Share,
    Record,
    Removal,
    Upkeep,
}

/// Each request fails by itself if the place hangs. A write may go on after its caller has stopped waiting.
pub(super) trait Place: Send + Sync {
    /// Returns once the key is durable.
    fn put<'a>(&'a self, key: &'a str, body: Vec<Bytes>, purpose: Purpose) -> Reply<'a, ()>;

    /// What there is of `range`, which may be less, or all of a key. `None` says that the key is absent.
    fn get<'a>(&'a self, key: &'a str, range: Option<Range<u64>>) -> Reply<'a, Option<Bytes>>;

    /// The keys below `folder`. A listing shows every key that is there throughout. Of a key that is deleted
    /// meanwhile, it shows that key or a higher one of the same folder that was written before the deletion.
    fn list<'a>(&'a self, folder: &'a str) -> BoxStream<'a, Result<Entry, Fault>>;

    /// A key that is absent is as good as deleted.
    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, ()>;

    /// A folder goes by this machine's clock, and an empty one may be where a disk should be mounted.
    fn is_folder(&self) -> bool {
        false
    }

    /// Sets room aside for when the place is full, unless the place needs no reserve or has one.
    fn keep_reserve(&self) -> Reply<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    /// Deletes the leftovers of writes that were killed before the given time. No listing shows such leftovers.
    fn drop_drafts(&self, _before: SystemTime) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

/// `Place::get`, through `object_store`.
pub(super) async fn get(
    objects: &dyn ObjectStore,
    path: &Path,
    range: Option<Range<u64>>,
) -> object_store::Result<Option<Bytes>> {
    match objects.get_opts(path, GetOptions::new().with_range(range)).await {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Ok(found) if found.range.end - found.range.start > MAX_BODY as u64 => Ok(None),
        found => found?.bytes().await.map(Some),
    }
}

/// `Place::delete`, through `object_store`.
pub(super) async fn delete(objects: &dyn ObjectStore, path: &Path) -> object_store::Result<()> {
    match objects.delete(path).await {
        Err(object_store::Error::NotFound { .. }) => Ok(()),
        deleted => deleted,
    }
}
