//! The client: the only party that can read or write objects, whether nodes or back ends keep them.

mod encode;
mod scrub;
mod write;

use std::io::{Read, Write};
use std::ops::Range;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::attributes::Attributes;
use super::backends::BackendClient;
use super::code::Code;
use super::error::StoreError;
use super::joined;
use super::nodes::client::NodeClient;
use super::places::{Context, Places};
use super::record::Name;
use super::report::{Blame, Found, Listed, Moved, Pruned, ScrubOptions, Scrubbed};
use super::rounds::Rounds;
use super::sink::Sink;
use crate::code::PathSet;
use crate::service::{Monitor, PathState};
pub(super) use write::Put;

/// How often to start again because a `put` replaced the object before its first stripe arrived.
const RESTARTS: usize = 8;

/// Clones share their connections.
#[derive(Clone)]
pub(crate) enum Client {
    Nodes(NodeClient),
    Backends(BackendClient),
}

/// Awaits `$work`, with `$places` as whichever kind the client has.
macro_rules! over {
    ($client:expr, $places:ident => $work:expr) => {
        match $client {
            Client::Nodes($places) => Box::pin($work).await,
            Client::Backends($places) => Box::pin($work).await,
        }
    };
}

/// What to read of a name.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Wanted {
    /// `None` means the current version.
    pub version: Option<u64>,
    /// The range is cut off at the end of the object.
    pub bytes: Range<u64>,
}

impl Default for Wanted {
    fn default() -> Self {
        Self { version: None, bytes: 0..u64::MAX }
    }
}

impl Client {
    /// Stores all of `source` as `name`. `progress` gets the bytes of each part that is sent.
    pub async fn put(
        &self,
        name: &Name,
        source: impl Read + Send + 'static,
        attributes: Option<Attributes>,
        progress: impl Fn(u64) + Send + Sync,
    ) -> Result<Moved, StoreError> {
        let put = Put { name, source: Box::new(source), attributes, progress: &progress };
        over!(self, places => put.run(places))
    }

    /// Writes to `output` only bytes that the client's key has authenticated. `progress` gets the bytes
    /// so far, and how many there will be. If what was `found` has just been replaced, it reads the new version.
    pub async fn get(
        &self,
        name: &Name,
        found: Found,
        wanted: &Wanted,
        mut output: impl Write + Send + 'static,
        progress: impl Fn(u64, u64) + Send + Sync,
    ) -> Result<Moved, StoreError> {
        let (sender, mut stripes) = mpsc::channel::<Vec<u8>>(2);
        let writer = spawn_blocking(move || {
            while let Some(data) = stripes.blocking_recv() {
                output.write_all(&data)?;
            }
            output.flush()
        });
        let outcome = self.read_latest(name, found, wanted, sender, &progress).await;
        joined(writer.await).await.map_err(StoreError::Output)?;
        outcome
    }

    async fn read_latest(
        &self,
        name: &Name,
        mut found: Found,
        wanted: &Wanted,
        output: mpsc::Sender<Vec<u8>>,
        progress: &(dyn Fn(u64, u64) + Sync),
    ) -> Result<Moved, StoreError> {
        let mut restarts = 0;
        loop {
            let (moved, outcome) = self.read(&found, &wanted.bytes, &output, progress).await;
            let Err(error) = outcome else { return Ok(moved) };
            if moved.bytes > 0 || restarts == RESTARTS {
                return Err(error);
            }
            match self.find(name, wanted.version).await {
                Ok(later) if later.object != found.object => found = later,
                Err(gone @ (StoreError::NotFound(_) | StoreError::NoVersion(..))) => {
                    return Err(gone);
                }
                _ => return Err(error),
            }
            restarts += 1;
        }
    }

    pub async fn find(&self, name: &Name, version: Option<u64>) -> Result<Found, StoreError> {
        let found = over!(self, places => places.find(name, version))?;
        found.ok_or_else(|| match version {
            Some(version) => StoreError::NoVersion(name.clone(), version),
            None => StoreError::NotFound(name.clone()),
        })
    }

    pub async fn has(&self, name: &Name) -> Result<bool, StoreError> {
        Ok(self.size_of(name).await?.is_some())
    }

    /// The size of the current version, if there is one.
    pub async fn size_of(&self, name: &Name) -> Result<Option<u64>, StoreError> {
        match self.find(name, None).await {
            Err(StoreError::NotFound(_)) => Ok(None),
            found => found.map(|found| Some(found.object.size)),
        }
    }

    /// Fetches only the stripes that hold `bytes`.
    pub(super) async fn read(
        &self,
        found: &Found,
        bytes: &Range<u64>,
        output: &mpsc::Sender<Vec<u8>>,
        progress: &(dyn Fn(u64, u64) + Sync),
    ) -> (Moved, Result<(), StoreError>) {
        let (object, code) = (found.object, self.code());
        let bytes = bytes.start..bytes.end.min(object.size);
        let mut sink = Sink {
            output,
            progress,
            skip: (bytes.start % object.capacity(code) as u64) as usize,
            len: bytes.end.saturating_sub(bytes.start),
            moved: Moved { blame: found.blame, attributes: found.attributes, ..Moved::default() },
        };
        let stripes = object.stripes_of(code, &bytes);
        let outcome = over!(self, places => places.read(found, stripes, &mut sink));
        (Moved { blame: self.rounds().with_down(sink.moved.blame), ..sink.moved }, outcome)
    }

    /// The objects whose names start with `prefix`, by name and then from the oldest version.
    pub async fn list(
        &self,
        prefix: &[u8],
        with_earlier: bool,
    ) -> Result<(Vec<Listed>, Blame), StoreError> {
        let (mut listed, blame) = over!(self, places => places.list(prefix, with_earlier))?;
        listed.retain(|it| it.name.as_bytes().starts_with(prefix));
        listed.sort_by(|a, b| {
            (&a.name, a.object.put, !a.is_current).cmp(&(&b.name, b.object.put, !b.is_current))
        });
        listed.dedup_by_key(|it| it.object);
        Ok((listed, self.rounds().with_down(blame)))
    }

    pub async fn remove(&self, name: &Name) -> Result<Blame, StoreError> {
        over!(self, places => write::remove(places, name))
    }

    /// `progress` gets the bytes of the objects that are checked, and the bytes of all objects.
    pub async fn scrub(
        &self,
        options: ScrubOptions,
        progress: impl Fn(u64, u64),
    ) -> Result<Scrubbed, StoreError> {
        let unlabelled = match self {
            Self::Backends(client) => client.prepare_scrub(options.mend).await?,
            Self::Nodes(_) => PathSet::default(),
        };
        let mut report = over!(self, places => scrub::scrub(places, options, &progress))?;
        // A back end that lacks only its label appears in no damage, so it is reported as down.
        report.down |= unlabelled - report.damage.iter().flat_map(|it| it.nodes().iter()).collect();
        Ok(report)
    }

    /// `keep` overrides the configured `keep` on back ends. Nodes ignore it, and each goes by its own setting.
    pub async fn prune(&self, keep: Option<Duration>, sweep: bool) -> Result<Pruned, StoreError> {
        match self {
            Self::Nodes(client) => Box::pin(client.prune(sweep)).await,
            Self::Backends(client) => Box::pin(client.prune(keep, sweep)).await,
        }
    }

    /// Notes on this machine what the store has been seen to hold. Call it after writes.
    pub async fn remember(&self) {
        if let Self::Backends(client) = self {
            client.remember().await;
        }
    }

    /// What users know one of the store's places as.
    pub fn noun(&self) -> &'static str {
        self.rounds().noun
    }

    /// A monitor with a path for each place.
    pub(super) fn monitor(&self, role: &str) -> Monitor {
        let (addresses, tolerate) = (&self.rounds().addresses, self.code().shape().tolerate());
        let monitor = Monitor::new(role, addresses.iter().cloned(), tolerate);
        (0..addresses.len()).for_each(|path| monitor.report(path, PathState::Idle));
        monitor
    }

    /// What last went wrong at `node`, if anything did.
    pub fn reason(&self, node: usize) -> Option<String> {
        self.rounds().reason(node)
    }

    /// The places that have failed to answer since the last call.
    pub fn take_down(&self) -> PathSet {
        self.rounds().take_down()
    }

    pub(super) fn context(&self) -> Context<'_> {
        match self {
            Self::Nodes(places) => places.context(),
            Self::Backends(places) => places.context(),
        }
    }

    fn rounds(&self) -> &Rounds {
        self.context().rounds
    }

    fn code(&self) -> &Code {
        &self.context().store.code
    }
}
