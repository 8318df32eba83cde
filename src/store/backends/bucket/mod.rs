//! An S3 bucket as a place.

mod answer;
mod http;
mod trust;

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};
use tokio::time::timeout;

use self::http::Http;
use super::layout::RESERVE;
use super::location::{Bucket, Credentials};
use super::place::{self, Entry, Place, Purpose, Reply};
use super::requests::{Slots, fault};
use crate::store::error::Fault;

const NO_CREDENTIALS: &str = "it has no credentials; give them under its [[backend]] in client.toml, or set \
    AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";

/// The reserve has room for some thousand removals, or the checkpoint of 30,000 versions.
const RESERVE_LEN: usize = 256 << 10;

pub(super) struct BucketPlace {
    bucket: Bucket,
    credentials: Option<Credentials>,
    timeout: Duration,
    objects: OnceLock<Result<Arc<AmazonS3>, Fault>>,
    slots: Slots,
}

impl BucketPlace {
    pub fn new(bucket: Bucket, credentials: Option<Credentials>, timeout: Duration) -> Self {
        Self { bucket, credentials, timeout, objects: OnceLock::new(), slots: Slots::default() }
    }

    fn open(&self) -> Result<Arc<AmazonS3>, Fault> {
        // Without credentials `object_store` would ask the metadata address of a cloud machine.
        let credentials =
            self.credentials.as_ref().ok_or_else(|| Fault::Declined(NO_CREDENTIALS.to_owned()))?;
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(&self.bucket.name)
            .with_region(&self.bucket.region)
            .with_virtual_hosted_style_request(self.bucket.is_in_host)
            .with_access_key_id(&credentials.access_key_id)
            .with_secret_access_key(&credentials.secret_access_key)
            .with_http_connector(Http::new(&self.bucket, credentials, self.timeout)?)
            // `Http` decides what is worth trying again. Not every provider deletes in bulk.
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_disable_bulk_delete(true);
        if let Some(endpoint) = &self.bucket.endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        builder.build().map(Arc::new).map_err(fault)
    }

    fn objects(&self) -> Result<Arc<AmazonS3>, Fault> {
        self.objects.get_or_init(|| self.open()).clone()
    }

    fn path(&self, key: &str) -> Path {
        self.bucket.prefix.parts().chain(Path::from(key).parts()).collect()
    }

    /// Sets no time limit on the request, since `Http` has limits of its own, which follow its progress.
    fn run<'a, T, F>(
        &'a self,
        key: &str,
        request: impl FnOnce(Arc<AmazonS3>, Path) -> F,
    ) -> Reply<'a, T>
    where
        T: Send + 'static,
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let request = self.objects().map(|objects| request(objects, self.path(key)));
        Box::pin(async move { self.slots.run(request?).await.map_err(fault) })
    }
}

impl Place for BucketPlace {
    /// Freeing space takes some writes first. At its quota, a bucket gives up its reserve for those.
    fn put<'a>(&'a self, key: &'a str, body: Vec<Bytes>, purpose: Purpose) -> Reply<'a, ()> {
        let put = move || {
            let body = body.iter().cloned().collect();
            self.run(key, |objects, path| async move { objects.put(&path, body).await.map(drop) })
        };
        Box::pin(async move {
            match put().await {
                Err(Fault::Full(_))
                    if matches!(purpose, Purpose::Removal | Purpose::Upkeep)
                        && self.delete(RESERVE).await.is_ok() =>
                {
                    put().await
                }
                outcome => outcome,
            }
        })
    }

    fn keep_reserve(&self) -> Reply<'_, ()> {
        Box::pin(async {
            match self.get(RESERVE, Some(0..1)).await? {
                Some(_) => Ok(()),
                None => self.put(RESERVE, vec![vec![0; RESERVE_LEN].into()], Purpose::Share).await,
            }
        })
    }

    fn get<'a>(&'a self, key: &'a str, range: Option<Range<u64>>) -> Reply<'a, Option<Bytes>> {
        self.run(key, |objects, path| async move { place::get(&*objects, &path, range).await })
    }

    fn list<'a>(&'a self, folder: &'a str) -> BoxStream<'a, Result<Entry, Fault>> {
        let found = match self.objects() {
            Ok(objects) => objects.list(Some(&self.path(folder))),
            Err(fault) => return stream::iter([Err(fault)]).boxed(),
        };
        let top = self.bucket.prefix.as_ref().len();
        let entry = move |found: ObjectMeta| Entry {
            key: found
                .location
                .as_ref()
                .get(top..)
                .unwrap_or_default()
                .trim_start_matches('/')
                .to_owned(),
            size: found.size,
            stamp: found.last_modified.timestamp().max(0) as u64,
        };
        // The time limit ends a listing of endless empty pages. It is two time-outs, since a page may be
        // refused for one, and then take another to arrive.
        let next = move |mut found: BoxStream<'static, _>| async move {
            let next = match timeout(2 * self.timeout, found.next()).await {
                Ok(next) => Result::map(next?, entry).map_err(fault::<object_store::Error>),
                Err(_) => Err(Fault::Late),
            };
            Some((next, found))
        };
        stream::unfold(found, next).boxed()
    }

    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, ()> {
        self.run(key, |objects, path| async move { place::delete(&*objects, &path).await })
    }
}
