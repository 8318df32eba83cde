//! Runs either end's state machine: its streams, its timer, and the tasks and threads that wait on
//! it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::{timeout, timeout_at};

use super::Report;
use super::clock::Clock;
use crate::link::{LinkError, Stream};
use crate::service::Active;
use crate::session::{Machine, Outage};
use crate::sync::Lock;
use crate::wire::control::Receipt;

/// After this long and this many round trips without progress, the log says what the transfer is
/// waiting for.
const STALL_WARNING: Duration = Duration::from_secs(2);
const STALL_ROUND_TRIPS: u32 = 5;
const MONITOR_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Driver<M> {
    state: Mutex<(M, Clock)>,
    changed: Notify,
    wire_bytes: AtomicU64,
    started: Instant,
    runtime: Handle,
}

impl<M: Machine + Send + 'static> Driver<M> {
    pub fn new(machine: M) -> Arc<Self> {
        let started = Instant::now();
        let state = Mutex::new((machine, Clock::new(started)));
        Arc::new(Self {
            state,
            changed: Notify::new(),
            wire_bytes: AtomicU64::new(0),
            started,
            runtime: Handle::current(),
        })
    }

    /// Gives the machine an event, and wakes all who wait on it.
    pub fn update<R>(&self, event: impl FnOnce(&mut M, Instant) -> R) -> R {
        let result = {
            let (machine, clock) = &mut *self.state.locked();
            let now = clock.read(Instant::now());
            let result = event(machine, now);
            clock.set_alarm(machine.tick(now));
            result
        };
        self.changed.notify_waiters();
        result
    }

    /// Looks at the machine, or takes something from it that no one else waits on.
    pub fn poll<R>(&self, look: impl FnOnce(&mut M) -> R) -> R {
        look(&mut self.state.locked().0)
    }

    /// Waits until `look` finds something. Cancel-safe.
    pub async fn until<R>(&self, mut look: impl FnMut(&mut M) -> Option<R>) -> R {
        self.watch(|(machine, _)| look(machine)).await
    }

    /// As `until`, for a thread, and for at most `limit`. A task does the watching, since waking a
    /// thread for every frame costs far more.
    pub fn wait<R: Send + 'static>(
        self: &Arc<Self>,
        limit: Duration,
        mut look: impl FnMut(&mut M) -> Option<R> + Send + 'static,
    ) -> Option<R> {
        self.poll(&mut look).or_else(|| {
            let driver = self.clone();
            let watcher =
                self.runtime.spawn(async move { timeout(limit, driver.until(look)).await.ok() });
            self.runtime.block_on(watcher).ok().flatten()
        })
    }

    async fn watch<R>(&self, mut look: impl FnMut(&mut (M, Clock)) -> Option<R>) -> R {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = look(&mut self.state.locked()) {
                return found;
            }
            changed.await;
        }
    }

    /// Gives the machine the time whenever it asks. It never returns.
    pub async fn keep_time(self: Arc<Self>) {
        loop {
            let wake = self.state.locked().1.alarm();
            let sooner = self.watch(|(_, clock)| (clock.alarm() < wake).then_some(()));
            if timeout_at(wake.into(), sooner).await.is_err() {
                self.update(|_, _| ());
            }
        }
    }

    /// Runs `work`, and meanwhile feeds the monitor and says when the transfer stalls.
    pub async fn observe<R>(&self, active: &mut Active, work: impl Future<Output = R>) -> R {
        let mut work = std::pin::pin!(work);
        let mut warned = false;
        loop {
            let outcome = timeout(MONITOR_INTERVAL, &mut work).await;
            active.update(&self.poll(|machine| machine.tally()));
            if let Ok(result) = outcome {
                return result;
            }
            let stalled = self.is_stalled();
            if stalled && !warned {
                tracing::warn!("waiting: {}", self.poll(|machine| machine.diagnosis()));
            }
            warned = stalled;
        }
    }

    fn is_stalled(&self) -> bool {
        let (machine, clock) = &*self.state.locked();
        clock.last_read()
            > machine.progress_at() + STALL_WARNING + machine.round_trip() * STALL_ROUND_TRIPS
    }

    /// Whether the process has been stopped at some time during this transfer.
    pub fn was_paused(&self) -> bool {
        self.state.locked().1.was_paused()
    }

    /// Carries `path` on `stream` until it ends, and says why it did.
    pub async fn carry(&self, path: usize, stream: &mut Stream, frame_limit: usize) -> LinkError {
        let Stream { writer, reader } = stream;
        let round_trip = reader.round_trip();
        self.update(|machine, now| {
            machine.set_round_trip(path, round_trip);
            machine.link_up(path, now);
        });
        let on_part = |bytes| self.update(|machine, now| machine.on_part(path, bytes, now));
        let reading = async {
            while let Some(bytes) = reader.read_in_parts(frame_limit, on_part).await? {
                self.count(bytes.len() + 4);
                let frame = crate::wire::frame::Frame::parse(bytes)?;
                let round_trip = reader.round_trip();
                self.update(|machine, now| {
                    machine.set_round_trip(path, round_trip);
                    machine.on_frame(path, frame, now);
                });
                // A path that always has more must not keep the thread from the others.
                tokio::task::coop::consume_budget().await;
            }
            Ok(LinkError::StreamEnded)
        };
        let writing = async {
            loop {
                let frame = self.until(|machine| machine.poll_frame(path)).await;
                let Ok(len) = writer.write_frame(frame).await else { break };
                self.count(len);
            }
            // The other end may have said why it stopped reading, so let the reader find out.
            tokio::time::sleep(Duration::from_secs(1) + round_trip * 2).await;
            Ok(LinkError::Closed("the other end stopped reading".to_owned()))
        };
        let (Ok(error) | Err(error)) =
            tokio::select! { ended = reading => ended, ended = writing => ended };
        error
    }

    /// Tells the machine that `path`, which leads to `address`, has no stream.
    pub fn link_down(&self, path: usize, address: &str, error: &LinkError) {
        let text = format!("{error} ({address})");
        tracing::debug!("path {}: {text}", path + 1);
        let outage = match error {
            LinkError::Refused(_) => Outage::Refused(text),
            LinkError::Malformed(_) | LinkError::TooLong { .. } => Outage::Garbled(text),
            LinkError::StreamEnded => Outage::Ended(text),
            _ => Outage::Down(text),
        };
        self.update(|machine, _| machine.link_down(path, outage));
    }

    pub fn report(&self, receipt: Receipt) -> Report {
        let (tally, wire_bytes) =
            (self.poll(|machine| machine.tally()), self.wire_bytes.load(Ordering::Relaxed));
        Report { receipt, tally, wire_bytes, elapsed: self.started.elapsed(), sender: None }
    }

    fn count(&self, bytes: usize) {
        self.wire_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }
}
