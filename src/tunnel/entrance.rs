//! The end of a tunnel that dials. It has one session at a time, and a new one when that has ended.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

use super::carrier::{Streams, Tunnel, TunnelError};
use super::label::Ask;
use crate::link::Backoff;
use crate::mux::{Cause, Reader, Reset, Side, Writer};
use crate::runtime::Client;
use crate::session::{Event, Session, SessionError};
use crate::sync::Lock;
use crate::throttled_log::ThrottledLog;
use crate::wire::handshake::Terms;

/// How long a handshake may wait for more paths before the user is told. Dialling a path takes up to 3 s.
const SLOW_START: Duration = Duration::from_secs(4);

/// Dropping the entrance ends its session.
pub(crate) struct Entrance {
    pub client: Arc<Client>,
    pub terms: Terms,
    current: Mutex<Option<Tunnel>>,
    has_come_up: Notify,
    sessions: TaskTracker,
    /// The user has been told that the tunnel lacks paths, and it has not come up since.
    has_warned: Arc<AtomicBool>,
    failures: Mutex<ThrottledLog>,
}

impl Entrance {
    pub fn new(client: Arc<Client>, terms: Terms) -> Self {
        let (current, has_come_up, sessions, has_warned, failures) = Default::default();
        Self { client, terms, current, has_come_up, sessions, has_warned, failures }
    }

    /// Waits for `stay_connected` to have a session that is up.
    pub async fn established(&self) -> Tunnel {
        loop {
            let has_come_up = self.has_come_up.notified();
            let current = self.current.locked().clone();
            match current {
                Some(tunnel) if tunnel.established().await.is_ok() => return tunnel,
                _ => has_come_up.await,
            }
        }
    }

    /// The current tunnel, or a new one. Streams can be opened on it at once: they wait for the handshake,
    /// and fail if the handshake fails.
    pub fn tunnel(&self) -> Tunnel {
        let mut current = self.current.locked();
        current.take_if(|tunnel| tunnel.driver.has(Event::Ended));
        current.get_or_insert_with(|| self.dial()).clone()
    }

    /// Opens a stream to `target`. With `must_confirm`, it returns only once the exit has connected.
    ///
    /// The session may have had little of its time-out left, or a quiet exit may have restarted. The caller has
    /// written nothing yet, so the stream can then wait for the next session.
    pub async fn open(&self, target: &str, must_confirm: bool) -> Result<(Writer, Reader), Reset> {
        let mut is_first = true;
        loop {
            let tunnel = self.tunnel();
            let confirms = must_confirm || tunnel.driver.look(Session::is_quiet);
            let opening = async {
                let ask = if confirms { Ask::ConnectAndConfirm } else { Ask::Connect };
                let (writer, mut reader) = tunnel.mux.open(ask.label(target)).await?;
                let ended = |why: TunnelError| Reset::new(Cause::CarrierEnded, &why.to_string());
                tunnel.established().await.map_err(ended)?;
                if confirms {
                    reader.read_array::<1>().await?;
                }
                Ok::<_, Reset>((writer, reader))
            };
            match opening.await {
                Err(why)
                    if why.cause == Cause::CarrierEnded
                        && std::mem::take(&mut is_first)
                        && tunnel.why_ended().is_outage() => {}
                opened => return opened,
            }
        }
    }

    /// Logs a failure that a client can cause at will.
    pub fn warn(&self, failure: impl std::fmt::Display) {
        self.failures.locked().warn_once(failure);
    }

    fn dial(&self) -> Tunnel {
        let session = self.client.dial::<Streams>(self.terms);
        let (tunnel, client) = (Tunnel::new(&session, Side::Opening), self.client.clone());
        let (carried, has_warned) = (tunnel.clone(), self.has_warned.clone());
        self.sessions.spawn(async move {
            tokio::select! {
                started = carried.established() => {
                    has_warned.fetch_and(started.is_err(), Ordering::Relaxed);
                }
                never = warn_of_too_few_paths(&carried, &has_warned) => never,
            }
            carried.carry(&session, client.params, || client.monitor.tunnel()).await;
            client.warn_of_absent_paths(&session);
            session.say_farewell().await;
        });
        tunnel
    }

    /// Keeps a session ready, so that no connection waits for a handshake. Gives up only on a refusal before
    /// any session has worked, since that shows a mistake in the set-up. `loss` says what an outage costs.
    pub async fn stay_connected(&self, loss: &str) -> TunnelError {
        let (mut backoff, mut has_worked, mut last) = (Backoff::default(), false, None);
        loop {
            let tunnel = self.tunnel();
            if tunnel.established().await.is_ok() {
                tracing::info!("the tunnel is up");
                self.has_come_up.notify_waiters();
                (has_worked, last) = (true, None);
                backoff.reset();
            }
            let error = tunnel.ended().await;
            if !has_worked && !error.is_outage() {
                return error;
            }
            // Which paths an error names differs from one attempt to the next.
            if last.replace(error.is_outage()) != Some(error.is_outage()) {
                tracing::warn!("the tunnel is down, and its {loss}: {error}");
            }
            backoff.wait().await;
        }
    }

    /// Gives open streams up to `grace` to end, and then tells the exit that the session is over.
    pub async fn close(&self, grace: Duration) {
        let current = self.current.locked().take();
        if let Some(tunnel) = current {
            let _ = timeout(grace, tunnel.mux.drained()).await;
            tunnel.driver.fail(SessionError::Closed);
        }
        self.sessions.close();
        self.sessions.wait().await;
    }
}

async fn warn_of_too_few_paths<Never>(tunnel: &Tunnel, has_warned: &AtomicBool) -> Never {
    loop {
        sleep(SLOW_START).await;
        if tunnel.driver.look(Session::lacks_paths) && !has_warned.swap(true, Ordering::Relaxed) {
            tracing::warn!("the tunnel cannot start: {}", tunnel.driver.look(Session::diagnosis));
        }
    }
}

impl Drop for Entrance {
    fn drop(&mut self) {
        self.current.locked().iter().for_each(|it| it.driver.fail(SessionError::Closed));
    }
}
