//! The client of back ends: buckets and folders, which only keep what they are given.
//!
//! Back ends cannot refuse an older record or help with a repair, so every key is written once, and the
//! client does the rest. Each module uses only those above it:
//!
//! - `layout`, `record`, `checkpoint`: what is kept under which key
//! - `location`, `place`, `requests`, `folder`, `bucket`, `backend`, `label`: one back end, and the four requests that it takes
//! - `survey`, `readiness`, `names`: which versions there are, and which back ends can be used
//! - `calendar`, `verdict`: how old a version is, and whether it is kept
//! - `read`, `write`, `prune`, `repair`, `scrub`: the operations

mod backend;
mod bucket;
mod calendar;
mod checkpoint;
mod folder;
#[cfg(any(test, fuzzing))]
pub(super) mod fuzz;
#[cfg(test)]
mod golden;
mod label;
mod layout;
mod location;
mod names;
mod place;
mod prune;
mod read;
mod readiness;
mod record;
mod repair;
mod requests;
mod scrub;
#[cfg(test)]
pub(super) mod simulated;
mod survey;
mod verdict;
mod write;

use std::ops::{Deref, Range};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;

use self::backend::Backend;
use self::checkpoint::Checkpoint;
pub(crate) use self::label::read_label;
pub(crate) use self::location::{Credentials, Location};
use self::place::Purpose;
use self::readiness::Readiness;
use self::record::Record;
use super::code::Shape;
use super::error::StoreError;
use super::keys::{Keys, Store};
use super::machine::{Machine, ThisMachine};
use super::places::{Context, Places, Prepared, Stored};
use super::record::{Name, Object, ObjectId, Version};
use super::report::{Blame, Found, Listed};
use super::rounds::{Rounds, Timing, Wait};
use super::sink::Sink;
use crate::code::PathSet;

/// Rounds get no time limit: each request has a time-out of its own, and a listing takes as long
/// as the store is large.
const NO_LIMIT: Duration = Duration::from_secs(1 << 30);

pub(crate) struct Settings {
    pub store: Arc<Store>,
    pub backends: Vec<(Location, Option<Credentials>)>,
    pub timing: Timing,
    /// How long to keep a version that has been replaced or removed.
    pub keep: Duration,
    /// Where this client notes the newest write that it has seen.
    pub seen_file: PathBuf,
}

#[derive(Clone)]
pub(crate) struct BackendClient(Arc<Shared>);

pub(crate) struct Shared {
    store: Arc<Store>,
    rounds: Rounds,
    keys: Arc<Keys>,
    backends: Vec<Backend>,
    machine: Box<dyn Machine>,
    keep: Duration,
    seen_file: PathBuf,
    readiness: tokio::sync::Mutex<Option<Readiness>>,
    /// The newest checkpoint that has been read.
    checkpoint: Mutex<Arc<Checkpoint>>,
    /// The newest records that a write quorum is known to have, unless `seen_file` has them already.
    newest: Mutex<Vec<Record>>,
}

impl Deref for BackendClient {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl BackendClient {
    pub fn new(settings: Settings, keys: Arc<Keys>) -> Result<Self, StoreError> {
        if keys.signing_key() != settings.store.signing_key {
            return Err(StoreError::WrongSecret);
        }
        let backend = |(location, credentials): &(Location, Option<Credentials>)| {
            (
                location.to_string(),
                Backend::at(location.clone(), credentials.clone(), settings.timing.timeout),
            )
        };
        let places = settings.backends.iter().map(backend).collect();
        Ok(Self::over(places, Box::new(ThisMachine), settings, keys))
    }

    /// Each of the `places` comes with its address.
    fn over(
        places: Vec<(String, Backend)>,
        machine: Box<dyn Machine>,
        settings: Settings,
        keys: Arc<Keys>,
    ) -> Self {
        let (Settings { store, timing, keep, seen_file, .. }, (addresses, backends)) =
            (settings, places.into_iter().unzip());
        // A far provider takes several round trips to answer at all, and a dead one refuses at once.
        let (nodes, timing) = (store.shape().all_nodes(), timing.with_patience(timing.patience));
        Self(Arc::new(Shared {
            rounds: Rounds::new("back end", addresses, nodes, timing, NO_LIMIT),
            readiness: Default::default(),
            checkpoint: Mutex::default(),
            newest: Mutex::default(),
            backends,
            machine,
            store,
            keys,
            keep,
            seen_file,
        }))
    }

    pub fn count(&self) -> usize {
        self.backends.len()
    }

    fn shape(&self) -> Shape {
        self.store.shape()
    }

    /// Waits briskly for a write quorum, which is as many back ends as answer when T are silent.
    fn brisk(&self) -> Wait {
        Wait::Brisk(self.shape().write_quorum())
    }

    fn thorough(&self) -> Wait {
        Wait::Thorough(self.shape().write_quorum())
    }

    /// Writes one key at each of `nodes`, and returns those that have it.
    async fn put_each(
        &self,
        nodes: PathSet,
        wait: Wait,
        key: &str,
        purpose: Purpose,
        body: impl Fn(usize) -> Vec<Bytes>,
    ) -> PathSet {
        let put = |node| {
            let body = body(node);
            self.rounds.persist(node, move || self.backends[node].put(key, body.clone(), purpose))
        };
        self.rounds.each(nodes, wait, put).await.nodes()
    }

    /// Deletes keys at each of `nodes`, and returns those where all have gone.
    async fn delete_each(&self, nodes: PathSet, keys: impl Fn(usize) -> Vec<String>) -> PathSet {
        let delete = |node| {
            let keys = keys(node);
            self.rounds.persist(node, move || self.backends[node].delete_all(keys.clone()))
        };
        self.rounds.each(nodes & self.rounds.reachable(), Wait::All, delete).await.nodes()
    }
}

impl Places for BackendClient {
    type Upload<'a> = write::Segments<'a>;

    fn context(&self) -> Context<'_> {
        Context {
            store: &self.store,
            keys: &self.keys,
            rounds: &self.rounds,
            machine: &*self.machine,
        }
    }

    async fn find(&self, name: &Name, version: Option<u64>) -> Result<Option<Found>, StoreError> {
        self.find_version(name, version).await
    }

    async fn list(
        &self,
        prefix: &[u8],
        with_earlier: bool,
    ) -> Result<(Vec<Listed>, Blame), StoreError> {
        self.list_folder(prefix, with_earlier).await
    }

    async fn read(
        &self,
        found: &Found,
        stripes: Range<u64>,
        sink: &mut Sink<'_>,
    ) -> Result<(), StoreError> {
        self.read_stripes(found.object, stripes, sink).await
    }

    async fn prepare(&self, name: &Name) -> Result<Prepared, StoreError> {
        let (survey, _) = self.lookup(name).await?;
        let current = survey.histories.first().and_then(|history| history.current());
        let has_object = current.is_some_and(|it| it.record.size.is_some());
        let nodes = self.for_writing(self.renew_labels().await?)?;
        Ok(Prepared { floor: survey.floor(), has_object, nodes, liars: PathSet::default() })
    }

    fn new_object(&self, id: ObjectId, put: Version) -> Object {
        layout::object(&self.store.code, id, put, 0)
    }

    fn upload(&self, object: Object, nodes: PathSet) -> Self::Upload<'_> {
        write::Segments::new(self, object, nodes)
    }

    async fn commit(
        &self,
        name: &Name,
        version: Version,
        content: Option<Stored>,
        nodes: PathSet,
    ) -> Result<PathSet, StoreError> {
        self.write_record(
            &Record::new(&self.keys, name, version, content, self.machine.seconds()),
            nodes,
        )
        .await
    }
}
