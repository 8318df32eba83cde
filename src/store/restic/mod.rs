//! restic's REST protocol, over either kind of store. A repository's files are objects below `restic/`.

mod download;
mod request;
mod routes;
mod upload;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::pace::Pace;
use super::{Blame, Client, blocking};
use crate::service::{Monitor, PathState};
use crate::sync::Lock;
use crate::sys::sockets::user_behind;

/// restic makes five connections unless it is told otherwise. Further ones wait.
const MAX_CONNECTIONS: usize = 128;
/// How long a client may leave its upload or its download standing.
const SILENCE: Duration = Duration::from_secs(60);
/// What the kernel takes of an upload that is waiting. The buffer is small, so that restic sees
/// each read as progress.
const RECEIVE_BUFFER: usize = 256 << 10;

pub(crate) struct Options {
    /// With a password, every request must have it, under any user name. Without one, a request must come
    /// from this user or root.
    pub password: Option<String>,
    /// Nothing but locks may be removed.
    pub is_append_only: bool,
}

pub(crate) struct Server {
    client: Client,
    options: Options,
    pub monitor: Monitor,
    /// What requests have learned of the places. `None` until one has learned something.
    blame: Mutex<Option<Blame>>,
    /// Of two requests to make a repository, only one may succeed.
    configuring: tokio::sync::Mutex<()>,
    uplink: Arc<Pace>,
    /// The bytes that uploads may have read before their turn.
    read_ahead: Semaphore,
    dawdlers: Arc<Semaphore>,
    /// The downloads that may fetch at once.
    fetching: Semaphore,
}

impl Server {
    pub fn new(client: Client, options: Options) -> Arc<Self> {
        Arc::new(Self {
            monitor: client.monitor("store-server"),
            client,
            options,
            blame: Mutex::default(),
            configuring: Default::default(),
            uplink: Pace::new(),
            read_ahead: Semaphore::new(upload::MAX_READ_AHEAD),
            dawdlers: Arc::new(Semaphore::new(upload::MAX_DAWDLERS)),
            fetching: Semaphore::new(download::MAX_FETCHING),
        })
    }

    /// What requests have learned of the places since the last call. The monitor learns it too.
    pub fn take_blame(&self) -> Blame {
        let (noted, down) = (self.blame.locked().take(), self.client.take_down());
        let mut blame = noted.unwrap_or_default();
        blame.down |= down;
        let states = [
            (blame.liars, PathState::Lying),
            (blame.down, PathState::Down),
            (blame.stale, PathState::Late),
        ];
        for path in 0..self.monitor.snapshot().paths.len() {
            let state = states.iter().find(|(places, _)| places.contains(path)).map(|it| it.1);
            state
                .or(noted.map(|_| PathState::Up))
                .inspect(|state| self.monitor.report(path, *state));
        }
        blame
    }

    /// Serves until the future is dropped.
    pub async fn serve<Never>(self: Arc<Self>, listener: TcpListener) -> Never {
        let mut connections = JoinSet::new();
        loop {
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS {
                connections.join_next().await;
            }
            let Ok((stream, _)) = listener.accept().await else {
                // Most likely the process is out of descriptors, and will have some again soon.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            connections.spawn(self.clone().converse(stream));
        }
    }

    async fn converse(self: Arc<Self>, stream: TcpStream) {
        let (Ok(peer), Ok(ours), socket) =
            (stream.peer_addr(), stream.local_addr(), SockRef::from(&stream))
        else {
            return;
        };
        let _ = (socket.set_tcp_nodelay(true), socket.set_tcp_user_timeout(Some(SILENCE)));
        if peer.ip().to_canonical().is_loopback() {
            let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
        }
        let is_ours = move || {
            user_behind(peer, ours)
                .is_some_and(|it| it == 0 || it == rustix::process::geteuid().as_raw())
        };
        let is_own_user = self.options.password.is_none() && blocking(is_ours).await;
        let answer = service_fn(move |request| self.clone().answer(request, is_own_user));
        // With a timer, a connection that asks nothing for 30 s is closed.
        let _ = http1::Builder::new()
            .timer(TokioTimer::new())
            .serve_connection(TokioIo::new(stream), answer)
            .await;
    }

    fn note(&self, blame: Blame) {
        *self.blame.locked().get_or_insert_default() |= blame;
    }
}
