//! One back end, and the four requests that it takes: put, get, list and delete.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::timeout;

use super::http::{Http, MAX_BODY, causes, root_cause};
use super::layout::{LABEL, SHARES};
use super::location::{Bucket, Credentials, Kind, Location};
use super::{NO_LIMIT, folder};
use crate::store::error::Fault;
use crate::store::{blocking, joined};

/// The most requests at once. One that hangs keeps its place, so that a dead mount takes only so many threads.
const MAX_REQUESTS: usize = 32;
const DELETES_AT_ONCE: usize = 8;
/// A listing may have this many keys that the client never wrote.
const MAX_STRAY_KEYS: usize = 100_000;
/// A disk that is busy with a sync can be this slow.
const SLOWEST_DISK_BYTES_PER_SECOND: u32 = 50_000;

pub(super) const NO_LABEL: &str =
    "it has no label, so it is empty or not mounted; if it is new, run `vpec store repair`";

type Objects = Arc<dyn ObjectStore>;

pub(super) struct Backend {
    location: Location,
    credentials: Option<Credentials>,
    timeout: Duration,
    objects: OnceCell<Objects>,
    places: Arc<Semaphore>,
    had_label: AtomicBool,
}

impl Backend {
    pub fn new(location: Location, credentials: Option<Credentials>, timeout: Duration) -> Self {
        let places = Arc::new(Semaphore::new(MAX_REQUESTS));
        Self {
            location,
            credentials,
            timeout,
            objects: OnceCell::new(),
            places,
            had_label: false.into(),
        }
    }

    pub fn is_folder(&self) -> bool {
        self.location.folder().is_some()
    }

    async fn open(&self) -> Result<Objects, Fault> {
        let folder = match &self.location.kind {
            Kind::Bucket(bucket) => return self.open_bucket(bucket),
            Kind::Folder(folder) => folder.clone(),
        };
        let opening = blocking(move || LocalFileSystem::new_with_prefix(folder));
        let opened = timeout(self.timeout, opening).await.map_err(|_| Fault::Late)?;
        let folder = opened.map_err(|error| Fault::Unreachable(root_cause(&error)))?;
        Ok(Arc::new(folder.with_fsync(true).with_automatic_cleanup(true)))
    }

    fn open_bucket(&self, bucket: &Bucket) -> Result<Objects, Fault> {
        // Without them the library would ask the metadata address of a cloud machine.
        let Some(credentials) = &self.credentials else {
            return Err(Fault::Declined(
                "it has no credentials; give them under its [[backend]] in client.toml, or set \
                 AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
                    .to_owned(),
            ));
        };
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(&bucket.name)
            .with_region(&bucket.region)
            .with_access_key_id(&credentials.access_key_id)
            .with_secret_access_key(&credentials.secret_access_key)
            .with_http_connector(Http::new(bucket.endpoint.as_deref(), self.timeout)?)
            // `Http` decides what is worth trying again. Not every provider deletes in bulk.
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_disable_bulk_delete(true);
        if let Some(endpoint) = &bucket.endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        if let Some(token) = &credentials.session_token {
            builder = builder.with_token(token);
        }
        Ok(Arc::new(builder.build().map_err(fault)?))
    }

    fn path(&self, key: &str) -> Path {
        match &self.location.kind {
            Kind::Bucket(bucket) => bucket.prefix.parts().chain(Path::from(key).parts()).collect(),
            Kind::Folder(_) => key.into(),
        }
    }

    /// Runs a request that moves about `bytes`. It goes on if the caller stops waiting.
    async fn run<T, F>(&self, bytes: u64, request: impl FnOnce(Objects) -> F) -> Result<T, Fault>
    where
        T: Send + 'static,
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let request = request(self.objects.get_or_try_init(|| self.open()).await?.clone());
        let running = async {
            let place = self.places.clone().acquire_owned().await;
            joined(tokio::spawn(async move { (request.await, place).0 }).await).await
        };
        // HTTP has limits of its own, which follow its progress.
        let limit = match self.location.kind {
            Kind::Folder(_) => {
                self.timeout + Duration::from_secs(bytes) / SLOWEST_DISK_BYTES_PER_SECOND
            }
            Kind::Bucket(_) => NO_LIMIT,
        };
        timeout(limit, running).await.map_err(|_| Fault::Late)?.map_err(fault)
    }

    /// A disk can be unmounted at any moment, and the library would then fill its mount point.
    async fn check_is_mounted(&self) -> Result<(), Fault> {
        let Some(label) = self.location.folder().map(|root| root.join(LABEL)) else {
            return Ok(());
        };
        let look = |_| async { Ok(blocking(move || label.exists()).await) };
        self.run(0, look).await?.then_some(()).ok_or_else(|| Fault::Declined(NO_LABEL.to_owned()))
    }

    /// Returns once it is durable.
    pub async fn put(&self, key: &str, body: Vec<Bytes>) -> Result<(), Fault> {
        let (path, len) = (self.path(key), body.iter().map(|it| it.len() as u64).sum());
        let root =
            self.location.folder().filter(|_| key.starts_with(SHARES)).map(ToOwned::to_owned);
        let put = |objects: Objects| async move {
            if let Some(root) = root
                && blocking(move || folder::lacks_room_for_share(&root, len)).await
            {
                return Ok(false);
            }
            objects.put(&path, body.into_iter().collect()).await.map(|_| true)
        };
        if key != LABEL {
            self.check_is_mounted().await?;
        }
        if !self.run(len, put).await? {
            return Err(Fault::Declined("its disk is full".to_owned()));
        }
        self.check_is_mounted().await
    }

    pub async fn get_label(&self) -> Result<Option<Bytes>, Fault> {
        let label = self.get(LABEL, None).await?;
        self.had_label.store(label.is_some(), Ordering::Relaxed);
        Ok(label)
    }

    /// What there is of `range`, which may be less, or all of a key. `None` says that the key is absent.
    pub async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Option<Bytes>, Fault> {
        let (path, len) = (self.path(key), range.as_ref().map_or(0, |it| it.end - it.start));
        let get = |objects: Objects| async move {
            match objects.get_opts(&path, GetOptions::new().with_range(range)).await {
                Err(object_store::Error::NotFound { .. }) => Ok(None),
                Ok(found) if found.range.end - found.range.start > MAX_BODY as u64 => Ok(None),
                found => found?.bytes().await.map(Some),
            }
        };
        self.run(len, get).await
    }

    /// What `parse` makes of the keys below `folder`, each given with its size.
    pub async fn list<T>(
        &self,
        folder: &str,
        parse: impl Fn(&str, u64) -> Option<T>,
    ) -> Result<Vec<T>, Fault> {
        let mut keys = self.keys(folder).await?;
        let (mut found, mut known, mut strays) = (Vec::new(), HashSet::new(), 0);
        while let Some(key) = timeout(self.timeout, keys.next()).await.map_err(|_| Fault::Late)? {
            let (key, size) = key?;
            let parsed =
                Some(&key).filter(|it| it.starts_with(folder)).and_then(|it| parse(it, size));
            match parsed.filter(|_| known.insert(*blake3::hash(key.as_bytes()).as_bytes())) {
                Some(item) => found.push(item),
                None if strays < MAX_STRAY_KEYS => strays += 1,
                None => return Err(Fault::Garbled),
            }
        }
        if found.is_empty() && self.had_label.load(Ordering::Relaxed) {
            self.check_is_mounted().await?;
        }
        Ok(found)
    }

    async fn keys(
        &self,
        below: &str,
    ) -> Result<BoxStream<'static, Result<(String, u64), Fault>>, Fault> {
        let objects = self.objects.get_or_try_init(|| self.open()).await?;
        if let Some(root) = self.location.folder() {
            let mut files = folder::list(root, below);
            let files = stream::poll_fn(move |context| files.poll_recv(context));
            return Ok(files.map_err(|error| Fault::Declined(root_cause(&error))).boxed());
        }
        let top = self.path("").as_ref().len();
        let key = move |found: ObjectMeta| {
            let key = found.location.as_ref().get(top..).unwrap_or_default();
            (key.trim_start_matches('/').to_owned(), found.size)
        };
        Ok(objects.list(Some(&self.path(below))).map_ok(key).map_err(fault).boxed())
    }

    /// A key that is absent is as good as deleted.
    pub async fn delete(&self, keys: Vec<String>) -> Result<(), Fault> {
        let delete = |key: String| {
            let path = self.path(&key);
            self.run(0, |objects| async move {
                match objects.delete(&path).await {
                    Err(object_store::Error::NotFound { .. }) => Ok(()),
                    deleted => deleted,
                }
            })
        };
        stream::iter(keys).map(delete).buffer_unordered(DELETES_AT_ONCE).try_collect().await
    }

    pub async fn drop_unfinished_files(&self, before: SystemTime) {
        let Some(root) = self.location.folder().map(ToOwned::to_owned) else { return };
        let sweep = blocking(move || folder::drop_unfinished_files(&root, before));
        let _ = timeout(self.timeout, sweep).await;
    }
}

fn fault(error: object_store::Error) -> Fault {
    let ours = causes(&error).find_map(|cause| cause.downcast_ref::<Fault>()).cloned();
    ours.unwrap_or_else(|| Fault::Declined(root_cause(&error)))
}
