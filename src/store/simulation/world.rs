//! The true time, the places that misbehave, and the machines that use them.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Mutex, OnceLock};
use std::time::Duration;

use fastrand::Rng;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};

use crate::code::PathSet;
use crate::store::error::Fault;
use crate::store::machine::Machine;
use crate::store::{Client, Keys, Store, golden};
use crate::sync::Lock;

pub static KEYS: LazyLock<Arc<Keys>> = LazyLock::new(|| Arc::new(Keys::new(&golden::secret())));

pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;
const START: i64 = 1_800_000_000;
const STEP: Duration = Duration::from_millis(10);

/// A store's places, of either kind.
pub trait Site {
    fn client(&self, process: Arc<Process>) -> Client;

    /// A place that rolls back shows what it holds now.
    fn remember_the_present(&self);

    /// The calendar has moved on by so many seconds.
    fn skip(&self, _seconds: u64) {}

    /// How many versions a place has some part of.
    fn held(&self, node: usize) -> usize;
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    Honest,
    Hides,
    ShowsTheDeleted,
    RolledBack,
    Garbles,
    Forgets,
    Restamps,
    Hangs,
    Full,
}

const MOODS: [Mood; 9] = {
    use Mood::*;
    [Honest, Hides, ShowsTheDeleted, RolledBack, Garbles, Forgets, Restamps, Hangs, Full]
};

pub struct World {
    began: Instant,
    /// The seconds by which the calendar has been moved on, beyond what timers have seen.
    pub skipped: AtomicU64,
    /// With one, the places are folders of the clients' host, whose clock is wrong by so many seconds.
    pub host_error: Option<Mutex<i64>>,
    pub store: Arc<Store>,
    /// In seconds.
    pub keep: i64,
    pub faulty: PathSet,
    /// Whether all requests take equally long, so that one pause holds a process at the same request to every place.
    pub is_in_step: AtomicBool,
    /// Those that the faulty places have in this world.
    moods: Vec<Mood>,
}

impl World {
    pub fn new(rng: &mut Rng, store: Arc<Store>, is_one_host: bool) -> Self {
        let (places, tolerate) = (store.shape().nodes(), store.shape().tolerate());
        Self {
            began: Instant::now(),
            skipped: 0.into(),
            is_in_step: false.into(),
            host_error: is_one_host.then(Mutex::default),
            store,
            keep: [0, HOUR, 7 * DAY, 7 * DAY][rng.usize(..4)],
            faulty: (0..tolerate)
                .map(|_| rng.usize(..places + 1))
                .filter(|it| *it < places)
                .collect(),
            moods: (0..rng.u8(1..6)).map(|_| MOODS[rng.usize(..MOODS.len())]).collect(),
        }
    }

    pub fn without_faults(self) -> Self {
        Self { faulty: PathSet::default(), ..self }
    }

    /// The true time, in microseconds.
    pub fn now(&self) -> i64 {
        (START + self.skipped.load(Ordering::Relaxed) as i64) * 1_000_000
            + self.began.elapsed().as_micros() as i64
    }

    pub fn keep(&self) -> Duration {
        Duration::from_secs(self.keep as u64)
    }

    pub fn host_error(&self) -> Option<i64> {
        self.host_error.as_ref().map(|it| *it.locked())
    }
}

/// One run of one command.
pub struct Process {
    pub world: Arc<World>,
    rng: Mutex<Rng>,
    /// In seconds. On a host with folders, that host's error counts instead.
    clock_error: i64,
    /// How likely each request is to be slow, and to call the scheduler.
    pub unrest: f32,
    pub interrupt: Notify,
    pub is_killed: AtomicBool,
    /// While this is set, the requests that it has begun do not arrive, as if it were paused just before them.
    pub is_held: watch::Sender<bool>,
    /// When a share of its put last landed.
    pub last_share: AtomicU64,
    /// When it first asked for its record to be written.
    pub committed: OnceLock<i64>,
}

impl Machine for Arc<Process> {
    fn now(&self) -> u64 {
        (self.world.now() + self.world.host_error().unwrap_or(self.clock_error) * 1_000_000) as u64
    }

    fn salt(&self) -> [u8; 16] {
        self.rng.locked().u128(..).to_be_bytes()
    }
}

impl Process {
    pub fn new(world: Arc<World>, rng: Rng, clock_error: i64, unrest: f32) -> Arc<Self> {
        let (interrupt, is_killed, is_held, last_share, committed) = Default::default();
        Arc::new(Self {
            world,
            rng: rng.into(),
            clock_error,
            unrest,
            interrupt,
            is_killed,
            is_held,
            last_share,
            committed,
        })
    }

    /// Races turn on what happens just before a write, and between the pages of a listing, so a pause is
    /// likelier there.
    pub fn note_turning_point(&self) {
        if self.world.is_in_step.load(Ordering::Relaxed)
            && self.rng.locked().f32() < 8.0 * self.unrest
        {
            self.interrupt.notify_one();
        }
    }

    pub fn note_share(&self) {
        self.last_share.store(self.world.now() as u64, Ordering::Relaxed);
    }

    pub fn note_commit(&self) {
        self.committed.get_or_init(|| self.world.now());
    }

    /// The way to the place. It gives the mood in which the place takes the request, and chance for it to use.
    pub fn travel(
        self: &Arc<Self>,
        node: usize,
    ) -> impl Future<Output = Result<(Mood, Rng), Fault>> + use<> {
        let (process, mut rng) = (self.clone(), self.rng.locked().fork());
        if rng.f32() < process.unrest {
            process.interrupt.notify_one();
        }
        let longest = if rng.f32() < process.unrest / 4.0 { 12_000 } else { 30 };
        let (world, delay) = (&process.world, Duration::from_millis(rng.u64(1..longest)));
        let delay = if world.is_in_step.load(Ordering::Relaxed) { STEP } else { delay };
        let mood = if world.faulty.contains(node) {
            world.moods[rng.usize(..world.moods.len())]
        } else {
            Mood::Honest
        };
        async move {
            sleep(if mood == Mood::Hangs { Duration::from_secs(30) } else { delay }).await;
            let _ = process.is_held.subscribe().wait_for(|is_held| !is_held).await;
            let is_lost = process.is_killed.load(Ordering::Relaxed) && rng.u8(..3) > 0;
            if mood == Mood::Hangs || is_lost { Err(Fault::Late) } else { Ok((mood, rng)) }
        }
    }
}
