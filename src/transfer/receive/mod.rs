//! The receiver: its listeners, and the transfers that arrive through them.

mod gate;
mod hooks;
mod output;
mod session;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::gate::Gate;
use self::hooks::Hooks;
use super::socket::SocketAddress;
use super::{NeedsRestart, PathError, Report, cores};
use crate::code::Params;
use crate::files::sink::Quota;
use crate::link::{ListenSpec, Listener, PublicKey, Service};
use crate::service::Monitor;
use crate::session::BlockSeen;
use crate::sync::Lock;
use crate::wire::Secret;

/// The most transfers at once. Further senders wait, up to their time-out.
const MAX_TRANSFERS: usize = 256;

#[derive(Clone, Debug)]
pub(crate) struct ReceiverConfig {
    pub params: Params,
    /// Each must pin the keys that the senders list for its path.
    pub paths: Vec<ListenSpec>,
    pub senders: Vec<Account>,
    pub allow_pure: bool,
    /// A program and its first arguments, to run for each complete file.
    pub on_complete: Vec<String>,
    /// The files that all this was read from, which no sender may replace.
    pub own_files: Vec<PathBuf>,
}

/// A sender that may use this receiver.
#[derive(Clone, Debug)]
pub(crate) struct Account {
    pub name: String,
    pub secrets: Vec<Secret>,
    /// For each path, the keys that this sender's traffic may come through.
    pub keys: Vec<Vec<PublicKey>>,
    /// Where its files go, relative to the output folder.
    pub folder: PathBuf,
    pub quota: Option<u64>,
}

#[derive(Clone, Debug)]
pub(crate) enum Destination {
    Folder(PathBuf),
    Stdout,
    Connect(SocketAddress),
}

/// Called on a decoding thread with each block that is decoded.
pub(crate) type Observer = Arc<dyn Fn(BlockSeen<'_>) + Send + Sync>;

#[derive(Clone)]
pub(crate) struct ReceiveOptions {
    pub destination: Destination,
    /// Ends after one transfer. Standard output needs this.
    pub once: bool,
    pub map: Option<PathBuf>,
    /// Lets the group read and remove whatever arrives in a folder.
    pub share_with_group: bool,
    pub timeout: Duration,
    pub observer: Option<Observer>,
}

pub(crate) struct Receiver {
    listeners: Vec<(Arc<Listener>, String)>,
    context: Arc<Context>,
    reports: tokio::sync::Mutex<mpsc::Receiver<Report>>,
}

/// What all of a receiver's tasks share.
struct Context {
    params: Params,
    options: ReceiveOptions,
    policy: Mutex<Arc<Policy>>,
    gate: Gate,
    /// A transfer needs one of these to write. `--once` and `--map` leave only one.
    turns: Semaphore,
    decoders: Arc<Semaphore>,
    hooks: Hooks,
    monitor: Monitor,
    progress: Arc<AtomicU64>,
    newest_file: Arc<Mutex<Option<String>>>,
    reports: mpsc::Sender<Report>,
    sessions: TaskTracker,
    stopping: CancellationToken,
}

/// The part of the configuration that a reload replaces. A transfer keeps the one it began with.
struct Policy {
    senders: Vec<(Account, Option<Arc<Quota>>)>,
    allow_pure: bool,
    on_complete: Arc<[String]>,
    own_files: Arc<[PathBuf]>,
}

impl Policy {
    fn new(config: ReceiverConfig, destination: &Destination) -> Arc<Self> {
        let with_quota = |account: Account| {
            let quota = match (destination, account.quota) {
                (Destination::Folder(out), Some(limit)) => {
                    Some(Arc::new(Quota::new(out.join(&account.folder), limit)))
                }
                _ => None,
            };
            (account, quota)
        };
        let senders = config.senders.into_iter().map(with_quota).collect();
        let run = hooks::files_of(&config.on_complete);
        Arc::new(Self {
            senders,
            own_files: config.own_files.into_iter().chain(run).collect(),
            allow_pure: config.allow_pure,
            on_complete: config.on_complete.into(),
        })
    }
}

impl Receiver {
    pub fn bind(config: ReceiverConfig, options: ReceiveOptions) -> Result<Self, PathError> {
        let bind =
            |(path, spec): (usize, &ListenSpec)| match Listener::bind(spec, Service::Transfer) {
                Ok(listener) => Ok((Arc::new(listener), spec.address.clone())),
                Err(source) => Err(PathError { path, source }),
            };
        let listeners: Vec<_> =
            config.paths.iter().enumerate().map(bind).collect::<Result<_, _>>()?;
        let addresses = listeners.iter().map(|(listener, _)| listener.local_addr().to_string());
        let (reports, receiver) = mpsc::channel(MAX_TRANSFERS);
        let context = Context {
            params: config.params,
            monitor: Monitor::new("receiver", addresses, config.params.tolerate()),
            policy: Mutex::new(Policy::new(config, &options.destination)),
            gate: Gate::default(),
            turns: Semaphore::new(if options.once || options.map.is_some() {
                1
            } else {
                MAX_TRANSFERS
            }),
            decoders: Arc::new(Semaphore::new(cores())),
            hooks: Hooks::start(),
            progress: Arc::default(),
            newest_file: Arc::default(),
            reports,
            sessions: TaskTracker::new(),
            stopping: CancellationToken::new(),
            options,
        };
        Ok(Self { listeners, context: Arc::new(context), reports: receiver.into() })
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.listeners.iter().map(|(listener, _)| listener.local_addr()).collect()
    }

    pub fn monitor(&self) -> &Monitor {
        &self.context.monitor
    }

    /// Counts the data bytes that have been written.
    pub fn progress(&self) -> Arc<AtomicU64> {
        self.context.progress.clone()
    }

    /// The file that last began to arrive in a folder, escaped.
    pub fn newest_file(&self) -> Option<String> {
        self.context.newest_file.locked().clone()
    }

    pub fn reload(&self, config: ReceiverConfig) -> Result<(), NeedsRestart> {
        let addresses = config.paths.iter().map(|path| &path.address);
        if config.params != self.context.params
            || !addresses.eq(self.listeners.iter().map(|(_, address)| address))
        {
            return Err(NeedsRestart("the addresses to listen on, and `tolerate`,"));
        }
        self.listeners
            .iter()
            .zip(&config.paths)
            .for_each(|((listener, _), spec)| listener.update(spec));
        *self.context.policy.locked() = Policy::new(config, &self.context.options.destination);
        Ok(())
    }

    /// Serves until `stop`, or with `once` until the first report. What is in flight at the end is
    /// left resumable, and is reported too.
    pub async fn run(&self, stop: &CancellationToken, mut on_report: impl FnMut(Report)) {
        let context = &self.context;
        let accept = |(path, (listener, _)): (usize, &(Arc<Listener>, _))| {
            gate::accept(context.clone(), path, listener.clone())
        };
        let _listening: JoinSet<()> = self.listeners.iter().enumerate().map(accept).collect();
        let mut reports = self.reports.lock().await;
        loop {
            tokio::select! {
                Some(report) = reports.recv() => on_report(report),
                report = gate::no_transfer(context), if context.options.once => on_report(report),
                () = stop.cancelled() => break,
            }
            if context.options.once {
                break;
            }
        }
        context.stopping.cancel();
        context.sessions.close();
        // Only a signal cuts short the wait for a sender to take its receipt.
        let mut cut_short = std::pin::pin!(async {
            stop.cancelled().await;
            tokio::time::sleep(session::GRACE * 2).await;
        });
        loop {
            tokio::select! {
                biased;
                Some(report) = reports.recv() => on_report(report),
                () = context.sessions.wait() => break,
                () = &mut cut_short => break,
            }
        }
        context.hooks.finish().await;
    }
}
