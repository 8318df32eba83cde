//! The sender: its paths, and the transfers that share them.

mod attempt;
mod listen;
mod outlet;
mod paths;
mod watch;

pub(crate) use listen::StreamListener;
pub(crate) use paths::probe;
pub(crate) use watch::{WatchOptions, Watcher};

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use self::outlet::{BlockOutlet, RateLimit};
use self::paths::watch_path;
use super::{NeedsRestart, Report, cores};
use crate::code::{Code, Params};
use crate::files::Stopped;
use crate::files::source::{
    FileOptions, Ledger, Packer, Pipe, Progress, Roots, Selection, Walker, send_stream, send_tree,
};
use crate::link::{DialSpec, Dialer, Service};
use crate::service::Monitor;
use crate::sync::Lock;
use crate::wire::handshake::Mode;
use crate::wire::{Capabilities, Secret};

/// How many times one transfer starts again for a receiver that has restarted.
const MAX_RESTARTS: usize = 20;

#[derive(Clone, Debug)]
pub(crate) struct SenderConfig {
    pub params: Params,
    pub secret: Secret,
    pub paths: Vec<DialSpec>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SendOptions {
    pub code: Code,
    pub mode: Mode,
    pub repair: bool,
    /// Source bytes a second, over all transfers.
    pub rate_limit: Option<u64>,
    pub timeout: Duration,
    /// How long the receiver waits for a late path, if that is not left to it.
    pub patience: Option<Duration>,
    /// What the receiver must be able to do. An older one is refused by name.
    pub required: Capabilities,
    pub files: FileOptions,
}

impl SendOptions {
    pub fn new(code: Code) -> Self {
        Self {
            code,
            mode: Mode::Default,
            repair: true,
            rate_limit: None,
            timeout: Duration::from_secs(30),
            patience: None,
            required: Capabilities::NONE,
            files: FileOptions::default(),
        }
    }
}

#[derive(Clone)]
pub(crate) enum Source {
    Tree {
        roots: Roots,
        selection: Arc<dyn Selection>,
    },
    /// `name` is what a receiver that writes to a folder calls it.
    Stream {
        input: Arc<Pipe>,
        name: Vec<u8>,
    },
}

impl Source {
    /// Whether it can be read a second time.
    pub fn can_resume(&self) -> bool {
        matches!(self, Self::Tree { roots, .. } if !roots.has_pipe())
    }
}

pub(crate) struct Sender {
    options: SendOptions,
    secret: Mutex<Secret>,
    dialers: Vec<Arc<Dialer>>,
    rate_limit: Option<Arc<RateLimit>>,
    /// Places for blocks that are sealed beside the threads that read them.
    sealers: Arc<Semaphore>,
    pub monitor: Monitor,
}

impl Sender {
    pub fn new(config: SenderConfig, options: SendOptions) -> Arc<Self> {
        Arc::new(Self {
            options,
            secret: Mutex::new(config.secret),
            monitor: Monitor::new(
                "sender",
                config.paths.iter().map(|path| path.address.clone()),
                config.params.tolerate(),
            ),
            dialers: config
                .paths
                .into_iter()
                .map(|path| Arc::new(Dialer::new(path, Service::Transfer)))
                .collect(),
            rate_limit: options.rate_limit.map(|rate| Arc::new(RateLimit::new(rate))),
            sealers: Arc::new(Semaphore::new(cores().saturating_sub(2))),
        })
    }

    /// Redials the paths whose settings have changed. Transfers go on over the others.
    pub fn reload(&self, config: SenderConfig) -> Result<(), NeedsRestart> {
        if config.params != self.options.code.params() {
            return Err(NeedsRestart("the number of paths and `tolerate`"));
        }
        *self.secret.locked() = config.secret;
        for (path, spec) in config.paths.into_iter().enumerate() {
            self.monitor.set_address(path, spec.address.clone());
            self.dialers[path].update(spec);
        }
        Ok(())
    }

    /// Keeps every path connected and watched, for as long as the returned tasks are held.
    pub fn watch_paths(&self) -> JoinSet<()> {
        let watch = |(path, dialer): (usize, &Arc<Dialer>)| {
            watch_path(path, dialer.clone(), self.monitor.clone())
        };
        self.dialers.iter().enumerate().map(watch).collect()
    }

    /// Runs one transfer to its end.
    pub async fn send(
        &self,
        source: Source,
        progress: Arc<Progress>,
        stop: &CancellationToken,
    ) -> Report {
        self.run(source, progress, false, stop).await.0
    }

    /// As `send`, and also tells which files were sent, which takes memory for each.
    pub async fn send_noting(
        &self,
        source: Source,
        progress: Arc<Progress>,
        stop: &CancellationToken,
    ) -> (Report, Ledger) {
        self.run(source, progress, true, stop).await
    }

    async fn run(
        &self,
        source: Source,
        progress: Arc<Progress>,
        is_noting: bool,
        stop: &CancellationToken,
    ) -> (Report, Ledger) {
        let (started, mut wire_bytes, mut restarts) = (Instant::now(), 0, 0);
        loop {
            let (input, counted, files) = (source.clone(), progress.clone(), self.options.files);
            // Each attempt has its own, since an earlier one's thread may not have ended yet.
            let ledger = Arc::<Mutex<Ledger>>::default();
            let noted = is_noting.then(|| ledger.clone());
            let reading = move |outlet: BlockOutlet| {
                let block_len = outlet.block_len();
                read(input, Packer::new(outlet, block_len, counted), files, noted.as_deref())
            };
            let (report, setback) = self.attempt(reading, stop).await;
            wire_bytes += report.wire_bytes;
            let can_restart = source.can_resume() && restarts < MAX_RESTARTS;
            let Some(setback) = setback.filter(|_| can_restart) else {
                let report = Report { wire_bytes, elapsed: started.elapsed(), ..report };
                return (report, std::mem::take(&mut ledger.locked()));
            };
            tracing::warn!("{setback}; resuming");
            progress.bytes.store(0, Ordering::Relaxed);
            restarts += 1;
        }
    }
}

fn read(
    source: Source,
    mut packer: Packer<BlockOutlet>,
    files: FileOptions,
    ledger: Option<&Mutex<Ledger>>,
) -> Result<std::io::Result<()>, Stopped> {
    packer.omit(files.omit);
    match source {
        Source::Stream { input, name } => send_stream(&input, &name, packer),
        Source::Tree { roots, selection } => match Walker::new(roots, selection) {
            Ok(walker) => send_tree(walker, packer, files, ledger).map(Ok),
            Err(error) => Ok(Err(error)),
        },
    }
}
