//! What commands that use the network share: the runtime, signals, and saying that they are ready.

use std::time::Duration;

use axum::Router;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::broadcast::error::RecvError;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::reload::Requests;
use super::{Exit, Failure, Output};
use crate::code::Params;
use crate::link::kill_commands;
use crate::service::Monitor;
use crate::service::admin::{self, Admin};
use crate::sys::{cores, release_interrupts, tell_manager};

/// Time for closing packets to leave, so that peers need not wait for a time-out.
const LAST_PACKETS: Duration = Duration::from_millis(2);

/// Runs `work` on a new runtime, with a network thread for each core.
pub(crate) fn block_on<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    block_on_threads(cores(), work)
}

/// As `block_on`, for a sender or a receiver, with a network thread for each path, within half to all of the
/// cores. Half of such an end's work is on other threads, and further network threads mostly wake each other.
pub(crate) fn block_on_paths<T>(
    params: Params,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    block_on_threads(params.paths().clamp(cores() / 2, cores()), work)
}

fn block_on_threads<T>(
    threads: usize,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    // A transfer holds its open folders and unsynced files, so take all the descriptors on offer.
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let runtime = Builder::new_multi_thread().worker_threads(threads).enable_all().build();
    let runtime = runtime.map_err(Failure::failed)?;
    let outcome = runtime.block_on(work);
    std::thread::sleep(LAST_PACKETS);
    // A thread may be blocked on a pipe or a name server, and must not hold up the exit.
    runtime.shutdown_background();
    kill_commands();
    outcome
}

/// A token that SIGTERM or Ctrl-C cancels. A second signal ends the process at once.
pub(crate) fn stop_signal() -> Result<CancellationToken, Failure> {
    let (mut terminate, mut interrupt) =
        (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
    // With a handler, a write past `ulimit -f` is an error to report, and not the end of the
    // process.
    let _ = listen(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    release_interrupts();
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            if stop.is_cancelled() {
                kill_commands();
                std::process::exit(Exit::Failed.code().into());
            }
            tell_manager("STOPPING=1");
            stop.cancel();
        }
    });
    Ok(token)
}

/// Calls `reload` on each SIGHUP or `vpec reload`, for as long as the returned future is polled.
/// That future never ends.
///
/// `reload` must change nothing when it fails. Call this before `ready`, or an early SIGHUP kills the process.
pub(crate) fn on_hangup<T>(
    mut reload: impl FnMut() -> Result<(), Failure>,
) -> Result<impl Future<Output = T>, Failure> {
    let (mut hangup, requests) = (listen(SignalKind::hangup())?, Requests::listen());
    Ok(async move {
        loop {
            let request = tokio::select! {
                Some(()) = hangup.recv() => None,
                request = requests.next() => Some(request),
            };
            let outcome = reload();
            match &outcome {
                Ok(()) => tracing::info!("reloaded the configuration"),
                Err(failure) => tracing::error!("kept the old configuration: {}", failure.message),
            }
            if let Some(request) = request {
                request.answer(outcome);
            }
        }
    })
}

pub(crate) fn listen(kind: SignalKind) -> Result<Signal, Failure> {
    signal(kind).map_err(|error| Failure::failed(format_args!("cannot handle signals: {error}")))
}

#[derive(clap::Args)]
pub(crate) struct AdminArgs {
    /// Serve /status, /metrics and /healthz here. A bare port means loopback
    #[arg(long, value_name = "ADDR", value_parser = super::values::local_address)]
    pub admin: Option<String>,
}

impl AdminArgs {
    /// Starts the endpoint, if it was asked for, with any `more` routes.
    pub async fn serve(&self, monitor: &Monitor, more: Router) -> Result<Option<Admin>, Failure> {
        let Some(address) = &self.admin else { return Ok(None) };
        let served = admin::serve(address, monitor.clone(), more).await;
        served.map(Some).map_err(|error| {
            Failure::failed(format_args!("cannot serve --admin {address}: {error}"))
        })
    }
}

/// Tells people, scripts and systemd that the service listens at `addresses`.
pub(crate) fn ready(output: &Output, doing: &str, addresses: &[String], admin: Option<&Admin>) {
    let admin = admin.map(|admin| admin.address.to_string());
    let status = admin
        .as_ref()
        .map_or(String::new(), |address| format!("; status at http://{address}/status"));
    tracing::info!("{doing} {}{status}", addresses.join(", "));
    output.event("ready", json!({ "addresses": addresses, "admin": admin }));
    tell_manager("READY=1");
}

/// Prints a `gap` event for each run of live datagrams that is left out, until the handle is dropped.
pub(crate) fn print_gaps(monitor: &Monitor, output: &Output) -> AbortOnDropHandle<()> {
    let (mut gaps, output) = (monitor.gaps(), *output);
    AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            let gap = match gaps.recv().await {
                Ok(gap) => gap,
                Err(RecvError::Lagged(_)) => continue,
                Err(RecvError::Closed) => return,
            };
            // Printing blocks if nobody reads the events, and that must not hold up the datagrams.
            let _ = spawn_blocking(move || output.event("gap", json!(gap))).await;
        }
    }))
}
