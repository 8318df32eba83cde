//! The sender: its paths, and the transfers that share them.

mod attempt;
mod listen;
mod outlet;
mod paths;
mod watch;

pub(crate) use listen::StreamListener;
pub(crate) use watch::{WatchOptions, Watcher};

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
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
use crate::files::source::{Packer, Roots, Selection, Walker, send_stream, send_tree};
use crate::net::{DialSpec, Dialer, Service};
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
        input: Arc<OwnedFd>,
        name: Vec<u8>,
    },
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

    /// Runs one transfer to its end. `progress` counts its source bytes.
    pub async fn send(
        &self,
        source: Source,
        progress: Arc<AtomicU64>,
        stop: &CancellationToken,
    ) -> Report {
        let (started, mut wire_bytes, mut restarts) = (Instant::now(), 0, 0);
        loop {
            let (input, counted) = (source.clone(), progress.clone());
            let reading = move |outlet: BlockOutlet| {
                let block_len = outlet.block_len();
                read(input, Packer::new(outlet, block_len, counted))
            };
            let (report, setback) = self.attempt(reading, stop).await;
            wire_bytes += report.wire_bytes;
            let can_restart = matches!(source, Source::Tree { .. }) && restarts < MAX_RESTARTS;
            let Some(setback) = setback.filter(|_| can_restart) else {
                return Report { wire_bytes, elapsed: started.elapsed(), ..report };
            };
            tracing::warn!("{setback}; resuming");
            progress.store(0, Ordering::Relaxed);
            restarts += 1;
        }
    }
}

fn read(source: Source, packer: Packer<BlockOutlet>) -> Result<std::io::Result<()>, Stopped> {
    match source {
        Source::Stream { input, name } => send_stream(input.as_fd(), &name, packer),
        Source::Tree { roots, selection } => match Walker::new(roots, selection) {
            Ok(walker) => send_tree(walker, packer, |problem| tracing::warn!("{problem}")).map(Ok),
            Err(error) => Ok(Err(error)),
        },
    }
}
