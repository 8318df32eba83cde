//! `vpec reload`, and the service's end of it. SIGHUP does the same, but has no way to answer.
//!
//! A service listens on an abstract Unix socket named after its process. A connection is the
//! request. The answer is one line of JSON: the reason for a refusal, or `null`.

use std::io;
use std::os::unix::net::{self, SocketAddr};
use std::time::Duration;

use rustix::process::geteuid;
use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

use super::{Exit, Failure, Outcome, Output, services};
use crate::sys::abstract_address;
use crate::text::shorten;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// The longest reason for a refusal. Such an answer fits any socket's buffer, so the service never
/// waits for the asker.
const MAX_REASON: usize = 2000;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The service's process
    pid: u32,
}

pub(super) fn run(&Args { pid }: &Args, output: &Output) -> Outcome {
    let unanswered = |error| {
        Failure::failed(format_args!(
            "no answer from process {pid}: {error}; it must be a vpec service that is ready, and \
             you must be its user or root, in its network namespace. SIGHUP reloads it from outside"
        ))
    };
    let refusal = services::block_on(async { ask(pid).await.map_err(unanswered) })?;
    if let Some(why) = refusal {
        return Err(Failure::usage(format_args!("the service kept its old configuration: {why}")));
    }
    output.event("reload", json!({ "pid": pid }));
    output.say(format_args!("Process {pid} has taken up its configuration."));
    Ok(Exit::Complete)
}

fn address(pid: u32) -> io::Result<SocketAddr> {
    abstract_address(format!("vpec-reload-{pid}"))
}

async fn ask(pid: u32) -> io::Result<Option<String>> {
    let stream = net::UnixStream::connect_addr(&address(pid)?)?;
    stream.set_nonblocking(true)?;
    let mut stream = UnixStream::from_std(stream)?;
    // Any process may take an abstract name, so check which one is listening.
    if stream.peer_cred()?.pid() != pid.try_into().ok() {
        return Err(io::Error::other("another process has taken its socket"));
    }
    let mut answer = Vec::new();
    timeout(ANSWER_TIMEOUT, stream.read_to_end(&mut answer)).await??;
    serde_json::from_slice(&answer).map_err(|_| io::Error::other("it did not say how it went"))
}

/// Where a service takes requests to reload. If the socket's name is taken, as by the same process number in
/// another container on the host's network, the service gets no requests, and SIGHUP still works.
pub(super) struct Requests(Option<UnixListener>);

impl Requests {
    pub fn listen() -> Self {
        let bind = || {
            let listener = net::UnixListener::bind_addr(&address(std::process::id())?)?;
            listener.set_nonblocking(true)?;
            UnixListener::from_std(listener)
        };
        Self(bind().inspect_err(|error| tracing::debug!("`vpec reload` cannot work: {error}")).ok())
    }

    /// The next request from root or this process's own user, who could also send it a signal. Cancel-safe.
    pub async fn next(&self) -> Request {
        let Some(listener) = &self.0 else { return std::future::pending().await };
        let is_allowed = |stream: &UnixStream| {
            stream.peer_cred().is_ok_and(|asker| [0, geteuid().as_raw()].contains(&asker.uid()))
        };
        loop {
            match listener.accept().await {
                Ok((stream, _)) if is_allowed(&stream) => return Request(stream),
                Ok(_) => {}
                // Most likely the process is out of descriptors, and will have some again soon.
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

pub(super) struct Request(UnixStream);

impl Request {
    pub fn answer(self, outcome: Result<(), Failure>) {
        let refusal = outcome.err().map(|failure| shorten(&failure.message, MAX_REASON));
        let _ = rustix::io::write(&self.0, format!("{}\n", json!(refusal)).as_bytes());
    }
}
