//! The sender: its paths, and the transfers that share them.

mod listen;
mod outlet;
mod watch;

pub(crate) use listen::StreamListener;
pub(crate) use watch::{WatchOptions, Watcher};

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use self::outlet::{BlockOutlet, RateLimit};
use super::driver::Driver;
use super::{NeedsRestart, Report, cores};
use crate::code::{Code, Params};
use crate::files::Stopped;
use crate::files::source::{Packer, Roots, Selection, Walker, send_stream, send_tree};
use crate::net::{Backoff, DialSpec, Dialer, NetError, Service};
use crate::protocol::{self, SendFailure};
use crate::service::Monitor;
use crate::sync::Lock;
use crate::wire::Secret;
use crate::wire::control::Receipt;
use crate::wire::frame::{Frame, MAX_CONTROL_FRAME};
use crate::wire::handshake::{Mode, Terms};

/// How long the farewell may take to reach the receiver.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);
/// How many times one transfer starts again for a receiver that has restarted.
const MAX_RESTARTS: usize = 20;
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// A stream that lasts this long was good, so the next attempt need not wait.
const GOOD_LINK: Duration = Duration::from_secs(1);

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
            let (report, failure) = self.attempt(source.clone(), progress.clone(), stop).await;
            wire_bytes += report.wire_bytes;
            let can_restart = matches!(source, Source::Tree { .. }) && restarts < MAX_RESTARTS;
            if failure != Some(SendFailure::Forgotten) || !can_restart {
                return Report { wire_bytes, elapsed: started.elapsed(), ..report };
            }
            tracing::warn!("{}; resuming", SendFailure::Forgotten);
            progress.store(0, Ordering::Relaxed);
            restarts += 1;
        }
    }

    async fn attempt(
        &self,
        source: Source,
        progress: Arc<AtomicU64>,
        stop: &CancellationToken,
    ) -> (Report, Option<SendFailure>) {
        let SendOptions { code, mode, repair, timeout: limit, .. } = self.options;
        let params = code.params();
        let terms = Terms {
            paths: params.paths() as u8,
            tolerate: params.tolerate() as u8,
            mode,
            repair,
            timeout: limit,
        };
        let driver = Driver::new(protocol::Sender::new(
            params,
            &self.secret.locked(),
            &terms,
            Instant::now(),
        ));
        let mut tasks = JoinSet::new();
        tasks.spawn(driver.clone().keep_time());
        for (path, dialer) in self.dialers.iter().enumerate() {
            tasks.spawn(keep_link(driver.clone(), path, dialer.clone()));
        }
        let outlet =
            BlockOutlet::new(driver.clone(), code, self.rate_limit.clone(), self.sealers.clone());
        let (block_len, reader) = (outlet.block_len(), driver.clone());
        tokio::task::spawn_blocking(move || {
            if let Ok(Err(error)) = read(source, Packer::new(outlet, block_len, progress)) {
                reader
                    .update(|sender, _| sender.abort(&format!("cannot read the source: {error}")));
            }
        });
        // However this future ends, the thread that reads the source must end too.
        let _abort = AbortOnDrop(driver.clone());

        let mut active = self.monitor.transfer();
        let ended = || driver.until(|sender| sender.ending().cloned());
        if driver.observe(&mut active, stop.run_until_cancelled(ended())).await.is_none() {
            driver.update(|sender, _| sender.abort("interrupted"));
        }
        let ending = ended().await;
        let _ =
            timeout(FAREWELL_TIMEOUT, driver.until(|sender| sender.is_over().then_some(()))).await;
        let receipt = match ending.clone() {
            Ok(receipt) => Receipt {
                failure: receipt.failure.map(|why| format!("the receiver says: {why}")),
                ..receipt
            },
            Err(failure) => Receipt { failure: Some(failure.to_string()), ..Receipt::default() },
        };
        receipt.notices.iter().for_each(|notice| tracing::warn!("the receiver says: {notice}"));
        active.done = receipt.is_whole();
        (driver.report(receipt), ending.err())
    }
}

struct AbortOnDrop(Arc<Driver<protocol::Sender>>);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.update(|sender, _| sender.abort("interrupted"));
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

/// Gives one transfer a stream on one path, and a new one whenever that fails.
async fn keep_link(driver: Arc<Driver<protocol::Sender>>, path: usize, dialer: Arc<Dialer>) {
    let mut backoff = Backoff::default();
    while driver.poll(|sender| sender.ending().is_none()) {
        let started = Instant::now();
        let link = async {
            let mut stream = dialer.connect().await?.open().await?;
            let error = driver.carry(path, &mut stream, MAX_CONTROL_FRAME).await;
            if started.elapsed() > GOOD_LINK {
                backoff.reset();
            }
            Err(error)
        };
        let Err::<std::convert::Infallible, NetError>(error) = link.await;
        driver.link_down(path, &dialer.address(), &error);
        backoff.wait().await;
    }
}

/// Counts a path as up only once the receiver itself has answered on it, since a relay answers
/// whether or not it can reach anything.
async fn watch_path(path: usize, dialer: Arc<Dialer>, monitor: Monitor) {
    let mut backoff = Backoff::default();
    let mut was_down = false;
    loop {
        let watch = async {
            let peer = dialer.connect().await?;
            let probe = async {
                let mut stream = peer.open().await?;
                stream.writer.write_frame(Frame::Probe).await?;
                stream.reader.read_frame(MAX_CONTROL_FRAME).await
            };
            if timeout(PROBE_TIMEOUT, probe).await.map_err(|_| NetError::NoAnswer)??
                != Some(Frame::Probe)
            {
                return Err(NetError::NoAnswer);
            }
            if std::mem::take(&mut was_down) {
                tracing::info!(path = path + 1, "path {} ({}) is up", path + 1, dialer.address());
            }
            backoff.reset();
            let _tracked = monitor.track(path, &peer);
            Ok(peer.closed().await)
        };
        let (Ok(error) | Err(error)) = watch.await;
        monitor.set_failing(path);
        if !std::mem::replace(&mut was_down, true) {
            tracing::warn!(
                path = path + 1,
                "path {} ({}) is down: {error}",
                path + 1,
                dialer.address()
            );
        }
        backoff.wait().await;
    }
}
