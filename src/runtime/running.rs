//! The tasks that every session has, whichever end dialled.

use std::ops::Deref;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::driver::Driver;
use crate::service::Active;
use crate::session::{Application, BlockSeen, Carriage, Event, Session, SessionError};
use crate::sys::cores;

/// Handing a block to another thread costs more than decoding this many bytes.
const SMALL_JOB: usize = 64 << 10;
/// With no core to spare, a transfer's block up to this size is decoded in place, while it is in the cache.
const SMALL_JOB_ON_TWO_CORES: usize = 1 << 20;
/// The least time between two reports to the monitor.
const NEWS_GAP: Duration = Duration::from_millis(100);
/// The most time between two reports, since a path's falling silent is no event.
const LONGEST_GAP: Duration = Duration::from_secs(1);
/// How long to wait, beyond a round trip, for the other end to show that it has the farewell.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);
/// After a success with a round trip longer than this, the farewell is waited for only this long. Should
/// the farewell be lost, the other end has everything all the same.
const FAREWELL_HEAD_START: Duration = Duration::from_millis(200);

/// All sessions of a process share the cores.
static DECODERS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(cores()));

/// Called on a decoding thread with each block that is decoded.
pub(crate) type Observer = Arc<dyn Fn(BlockSeen<'_>) + Send + Sync>;

/// A session and its tasks. Dropping it ends the session, and so every wait on the driver.
pub(crate) struct Running<A: Application> {
    driver: Arc<Driver<A>>,
    pub(super) tasks: JoinSet<()>,
}

impl<A: Application> Running<A> {
    pub(super) fn start(session: Session<A>, now: Instant, observer: Option<Observer>) -> Self {
        let (driver, mut tasks) = (Driver::new(session, now), JoinSet::new());
        tasks.spawn(driver.clone().keep_time());
        tasks.spawn(decode(driver.clone(), observer));
        Self { driver, tasks }
    }

    /// Runs `work`, and meanwhile feeds the monitor and says when the session stalls.
    pub async fn observe<R>(&self, active: &mut Active, work: impl Future<Output = R>) -> R {
        let watching = async {
            let mut was_stalled = false;
            loop {
                let (news, tally, is_stalled) =
                    self.look(|it| (it.news(), it.tally(), it.is_stalled()));
                active.update(&tally);
                active.note_silence(self.look(Session::silent));
                if is_stalled && !was_stalled {
                    tracing::warn!("waiting: {}", self.look(Session::diagnosis));
                }
                was_stalled = is_stalled;
                sleep(NEWS_GAP).await;
                let _ = timeout(LONGEST_GAP, self.until(news)).await;
            }
        };
        let result = tokio::select! { result = work => result, never = watching => never };
        active.update(&self.look(Session::tally));
        active.note_missed(self.look(Session::unheard));
        result
    }

    /// For the end that accepted: whether the other end proves that it has the keys before `stop`.
    pub async fn is_proved(&self, stop: &CancellationToken) -> bool {
        stop.run_until_cancelled(self.until(Event::Established)).await;
        self.look(Session::is_established)
    }

    /// For the end that dialled, once the session has ended: gives its farewell time to arrive.
    pub async fn say_farewell(&self) {
        let wait = match self.look(|session| (session.error().is_none(), session.round_trip())) {
            (true, round_trip) if round_trip > FAREWELL_HEAD_START => FAREWELL_HEAD_START,
            (_, round_trip) => FAREWELL_TIMEOUT + round_trip,
        };
        let _ = timeout(wait, self.until(Event::Over)).await;
    }
}

impl<A: Application> Deref for Running<A> {
    type Target = Arc<Driver<A>>;

    fn deref(&self) -> &Self::Target {
        &self.driver
    }
}

impl<A: Application> Drop for Running<A> {
    fn drop(&mut self) {
        self.fail(SessionError::interrupted());
    }
}

/// Decodes and hashes blocks as they become ready, on as many cores as are free.
async fn decode<A: Application>(driver: Arc<Driver<A>>, observer: Option<Observer>) {
    let is_cramped = cores() <= 2 && A::CARRIAGE == Carriage::Sequence;
    let small = if is_cramped { SMALL_JOB_ON_TWO_CORES } else { SMALL_JOB };
    loop {
        let Some(job) = driver.when(Event::JobToRun, |it, _| it.poll_job()).await else {
            continue;
        };
        let (size, driver, observer) = (job.size(), driver.clone(), observer.clone());
        let run = move || {
            let verdict = job.run(|seen| observer.into_iter().for_each(|observe| observe(seen)));
            driver.update(|session, now| session.on_verdict(verdict, now));
        };
        if size <= small {
            run();
            // The links must have their turn between blocks.
            match size > SMALL_JOB {
                true => tokio::task::yield_now().await,
                false => tokio::task::coop::consume_budget().await,
            }
        } else {
            let core = DECODERS.acquire().await;
            spawn_blocking(move || (run(), drop(core)));
        }
    }
}
