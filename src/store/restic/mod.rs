//! restic's REST protocol, over either kind of store. A repository's files are objects below `restic/`.

mod request;
mod routes;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{Blame, Client};
use crate::sync::Lock;

/// restic makes five unless it is told otherwise. Further ones wait.
const MAX_CONNECTIONS: usize = 128;

pub(crate) struct Options {
    /// With one, every request must have it, under any user name.
    pub password: Option<String>,
    /// Nothing but locks may be removed.
    pub is_append_only: bool,
}

pub(crate) struct Server {
    client: Client,
    options: Options,
    blame: Mutex<Blame>,
    /// Of two requests to make a repository, only one may succeed.
    configuring: tokio::sync::Mutex<()>,
}

impl Server {
    pub fn new(client: Client, options: Options) -> Arc<Self> {
        Arc::new(Self { client, options, blame: Mutex::default(), configuring: Default::default() })
    }

    /// What requests have learned of the nodes since the last call.
    pub fn take_blame(&self) -> Blame {
        let blame = std::mem::take(&mut *self.blame.locked());
        Blame { down: blame.down | self.client.take_down(), ..blame }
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
            let (server, _) = (self.clone(), stream.set_nodelay(true));
            let answer = service_fn(move |request| server.clone().answer(request));
            // With a timer, a connection that asks nothing for 30 s is closed.
            let mut builder = http1::Builder::new();
            connections.spawn(
                builder.timer(TokioTimer::new()).serve_connection(TokioIo::new(stream), answer),
            );
        }
    }
}
