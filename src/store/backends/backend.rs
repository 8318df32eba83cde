//! One back end: a place, whose listings are not trusted.

use std::collections::HashSet;
use std::ops::Deref;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::bucket::BucketPlace;
use super::folder::FolderPlace;
use super::location::{Credentials, Kind, Location};
use super::place::{Entry, Place};
use crate::store::error::Fault;

const DELETES_AT_ONCE: usize = 8;
/// A listing may have this many keys that the client never wrote.
const MAX_STRAY_KEYS: usize = 100_000;

pub(super) struct Backend(pub Box<dyn Place>);

impl Deref for Backend {
    type Target = dyn Place;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl Backend {
    pub fn at(location: Location, credentials: Option<Credentials>, timeout: Duration) -> Self {
        Self(match location.kind {
            Kind::Folder(root) => Box::new(FolderPlace::new(root, timeout)),
            Kind::Bucket(bucket) => Box::new(BucketPlace::new(bucket, credentials, timeout)),
        })
    }

    /// What `parse` makes of the keys below `folder`.
    pub async fn list_as<T>(
        &self,
        folder: &str,
        parse: impl Fn(&Entry) -> Option<T>,
    ) -> Result<Vec<T>, Fault> {
        let mut entries = self.list(folder);
        let (mut found, mut known, mut strays) = (Vec::new(), HashSet::new(), 0);
        while let Some(entry) = entries.try_next().await? {
            let parsed = Some(&entry).filter(|it| it.key.starts_with(folder)).and_then(&parse);
            match parsed.filter(|_| known.insert(*blake3::hash(entry.key.as_bytes()).as_bytes())) {
                Some(item) => found.push(item),
                None if strays < MAX_STRAY_KEYS => strays += 1,
                None => return Err(Fault::Garbled),
            }
        }
        Ok(found)
    }

    pub async fn delete_all(&self, keys: Vec<String>) -> Result<(), Fault> {
        let delete = |key: String| async move { self.delete(&key).await };
        stream::iter(keys).map(delete).buffer_unordered(DELETES_AT_ONCE).try_collect().await
    }
}
