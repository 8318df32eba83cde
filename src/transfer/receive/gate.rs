//! Sorts new streams into transfers. A transfer begins when T + 1 paths have carried its hello.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use humantime::format_duration;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::session::Session;
use super::{Context, MAX_TRANSFERS, Policy};
use crate::code::{MAX_PATHS, Params, PathSet};
use crate::link::{LinkError, Listener, Peer, Stream};
use crate::session::name_paths;
use crate::sync::Lock;
use crate::throttled_log::ThrottledLog;
use crate::transfer::Report;
use crate::wire::VERSION;
use crate::wire::control::Receipt;
use crate::wire::frame::{Frame, MAX_FIRST_FRAME, Refuse};
use crate::wire::handshake::Responder;

/// On each path, this many streams may be outside any transfer, each for this long.
const MAX_STRAYS: usize = 512;
const STRAY_TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Gate {
    /// Both by hello, which is unique to a transfer.
    table: Mutex<Table>,
    trouble: Mutex<String>,
    refusals: Mutex<ThrottledLog>,
    /// When each path last carried a hello, good or bad.
    knocks: Mutex<[Option<Instant>; MAX_PATHS]>,
    /// Cancelled once T + 1 paths have knocked, and at the first real transfer.
    greeted: CancellationToken,
    pub started: CancellationToken,
}

#[derive(Default)]
struct Table {
    waiting: HashMap<Bytes, Vec<Option<Link>>>,
    sessions: HashMap<Bytes, Arc<Session>>,
}

pub(super) struct Link {
    pub stream: Stream,
    pub peer: Arc<Peer>,
}

impl Gate {
    pub fn sessions(&self) -> Vec<Arc<Session>> {
        self.table.locked().sessions.values().cloned().collect()
    }

    pub fn remove(&self, hello: &Bytes) {
        self.table.locked().sessions.remove(hello);
    }

    /// Why the latest hello did not become a transfer.
    pub fn last_trouble(&self) -> String {
        self.trouble.locked().clone()
    }

    /// Any T paths can knock at will, so only more than that show that a sender is there.
    fn knock(&self, params: Params, path: usize) {
        let mut knocks = self.knocks.locked();
        knocks[path] = Some(Instant::now());
        let recent = knocks.iter().flatten().filter(|at| at.elapsed() < STRAY_TIMEOUT);
        if recent.count() > params.tolerate() {
            self.greeted.cancel();
        }
    }

    fn note(&self, trouble: String) {
        *self.trouble.locked() = trouble;
    }

    fn warn(&self, trouble: String) {
        self.refusals.locked().warn(&trouble);
        self.note(trouble);
    }
}

/// The failure to report when a sender has knocked and, a time-out later, no transfer has begun.
pub(super) async fn no_transfer(context: &Context) -> Report {
    let Context { options, gate, .. } = context;
    gate.greeted.cancelled().await;
    // Counting short waits leaves out any time for which the process is stopped.
    for _ in 0..options.timeout.as_nanos().div_ceil(POLL.as_nanos()) {
        if timeout(POLL, gate.started.cancelled()).await.is_ok() {
            std::future::pending::<()>().await;
        }
    }
    let why = format!(
        "no transfer began within {}: {}",
        format_duration(options.timeout),
        gate.last_trouble()
    );
    Report { receipt: Receipt::failed(&why), ..Report::default() }
}

/// Serves one path's connections.
pub(super) async fn accept(context: Arc<Context>, path: usize, listener: Arc<Listener>) {
    let strays = Arc::new(Semaphore::new(MAX_STRAYS));
    let mut connections = JoinSet::new();
    while let Some(peer) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        connections.spawn(accept_streams(context.clone(), path, peer, strays.clone()));
    }
}

async fn accept_streams(
    context: Arc<Context>,
    path: usize,
    peer: Arc<Peer>,
    strays: Arc<Semaphore>,
) {
    let _tracked = context.monitor.track(path, &peer);
    while let Ok(stream) = peer.accept().await {
        let Ok(place) = strays.clone().acquire_owned().await else { return };
        let (context, link) = (context.clone(), Link { stream, peer: peer.clone() });
        tokio::spawn(async move {
            if let Err(error) = greet(&context, path, link).await {
                tracing::debug!(
                    "path {}: a stream ended before its transfer began: {error}",
                    path + 1
                );
            }
            drop(place);
        });
    }
}

async fn greet(context: &Arc<Context>, path: usize, mut link: Link) -> Result<(), LinkError> {
    let first = timeout(STRAY_TIMEOUT, link.stream.reader.read_frame(MAX_FIRST_FRAME)).await;
    let answer = match first.map_err(|_| LinkError::NoAnswer)?? {
        Some(Frame::Probe) => Frame::Probe,
        Some(Frame::Open { version, rejoin, hello })
            if !context.stopping.is_cancelled() || rejoin =>
        {
            context.gate.knock(context.params, path);
            let from = format!("path {}, from {}", path + 1, link.peer.connection.remote_address());
            let policy = context.policy.locked().clone();
            Frame::Refuse(match identify(&policy, path, &link.peer, &hello) {
                _ if version != VERSION => {
                    let versions = format!(
                        "it speaks wire version {version}, and this receiver speaks version \
                         {VERSION}"
                    );
                    context.gate.warn(format!("refused a sender on {from}: {versions}"));
                    Refuse::Version(VERSION)
                }
                None => {
                    context.gate.warn(format!(
                        "refused a sender on {from}: it does not have the end-to-end secret"
                    ));
                    Refuse::Secret
                }
                Some(_) if rejoin && !context.gate.table.locked().sessions.contains_key(&hello) => {
                    context.gate.note(
                        "a sender tried to go on with a transfer that is not known here".to_owned(),
                    );
                    Refuse::Forgotten
                }
                Some(sender) => {
                    join(context, policy, sender, hello, path, link).await;
                    return Ok(());
                }
            })
        }
        _ => return Ok(()),
    };
    timeout(STRAY_TIMEOUT, link.stream.writer.write_frame(answer))
        .await
        .map_err(|_| LinkError::NoAnswer)?
        .map(drop)
}

/// The sender whose secret made `hello`, among those that may use this key on this path.
fn identify(policy: &Policy, path: usize, peer: &Peer, hello: &[u8]) -> Option<(usize, Responder)> {
    let mut allowed = policy
        .senders
        .iter()
        .enumerate()
        .filter(|(_, (account, _))| account.keys[path].contains(&peer.key));
    allowed.find_map(|(index, (account, _))| {
        Some((index, account.secrets.iter().find_map(|secret| Responder::read(secret, hello))?))
    })
}

/// Gives `link` to its transfer, or holds it while the other paths' hellos may come.
async fn join(
    context: &Arc<Context>,
    policy: Arc<Policy>,
    sender: (usize, Responder),
    hello: Bytes,
    path: usize,
    link: Link,
) {
    let (gate, peer) = (&context.gate, link.peer.clone());
    let id = link.id();
    {
        let Table { waiting, sessions } = &mut *gate.table.locked();
        if let Some(session) = sessions.get(&hello) {
            return session.attach(path, link);
        }
        let links = waiting
            .entry(hello.clone())
            .or_insert_with(|| (0..context.params.paths()).map(|_| None).collect());
        links[path] = Some(link);
        let (paths, needed) = (PathSet::filled(links), context.params.tolerate() + 1);
        if paths.len() >= needed && sessions.len() < MAX_TRANSFERS {
            gate.note(format!(
                "{} carried a hello, but too few paths carried more",
                name_paths(paths)
            ));
            let session =
                Session::start(context.clone(), policy, sender, hello.clone(), sessions.len());
            for (path, link) in waiting.remove(&hello).into_iter().flatten().enumerate() {
                link.into_iter().for_each(|link| session.attach(path, link));
            }
            sessions.insert(hello, session);
            return;
        }
        gate.note(format!(
            "only {} carried the sender's hello, and {needed} paths must",
            name_paths(paths)
        ));
    }
    let is_waiting = || gate.table.locked().waiting.contains_key(&hello);
    let deadline = Instant::now() + STRAY_TIMEOUT;
    while is_waiting() && peer.is_open() && Instant::now() < deadline {
        tokio::time::sleep(POLL).await;
    }
    let waiting = &mut gate.table.locked().waiting;
    if let Some(links) = waiting.get_mut(&hello) {
        if links[path].take_if(|link| link.id() == id).is_some() {
            gate.warn(gate.last_trouble());
        }
        if PathSet::filled(links).is_empty() {
            waiting.remove(&hello);
        }
    }
}

impl Link {
    fn id(&self) -> (usize, quinn::StreamId) {
        (self.peer.connection.stable_id(), self.stream.writer.0.id())
    }
}
