//! Places in memory, of which T misbehave, and the machines that use them.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::code::PathSet;
use crate::store::backends::layout::LABEL;
use crate::store::backends::place::{Entry, Machine, Place, Purpose, Reply};
use crate::store::error::Fault;
use crate::sync::Lock;

pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;
const START: i64 = 1_800_000_000;

/// By key, the body and the stamp.
type Keys = BTreeMap<String, (Bytes, u64)>;

#[derive(Default)]
pub struct Disk {
    pub keys: Keys,
    /// All that it was ever given, from which a liar picks.
    ever: Keys,
    /// What it held when it was last told to look back.
    past: Keys,
}

#[derive(Clone, Copy, PartialEq)]
enum Mood {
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
    pub disks: Vec<Mutex<Disk>>,
    pub faulty: PathSet,
    /// Those that the faulty places have in this world.
    moods: Vec<Mood>,
}

impl World {
    pub fn new(rng: &mut Rng, places: usize, tolerate: usize) -> Self {
        Self {
            began: Instant::now(),
            skipped: 0.into(),
            host_error: rng.bool().then(Mutex::default),
            disks: (0..places).map(|_| Mutex::default()).collect(),
            faulty: (0..tolerate)
                .map(|_| rng.usize(..places + 1))
                .filter(|it| *it < places)
                .collect(),
            moods: (0..rng.u8(1..6)).map(|_| MOODS[rng.usize(..MOODS.len())]).collect(),
        }
    }

    /// The true time, in microseconds.
    pub fn now(&self) -> i64 {
        (START + self.skipped.load(Ordering::Relaxed) as i64) * 1_000_000
            + self.began.elapsed().as_micros() as i64
    }

    fn host_error(&self) -> Option<i64> {
        self.host_error.as_ref().map(|it| *it.locked())
    }

    pub fn roll_back(&self) {
        for mut disk in self.disks.iter().map(Lock::locked) {
            disk.keys = disk.past.clone();
        }
    }

    pub fn remember_the_present(&self) {
        for mut disk in self.disks.iter().map(Lock::locked) {
            disk.past = disk.keys.clone();
        }
    }
}

/// One run of one command.
pub struct Process {
    pub world: Arc<World>,
    pub rng: Mutex<Rng>,
    /// In seconds. On a host with folders, that host's error counts instead.
    pub clock_error: i64,
    /// How likely each request is to be slow, and to call the scheduler.
    pub unrest: f32,
    pub interrupt: Notify,
    pub is_killed: AtomicBool,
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

/// One place, as one process reaches it.
#[derive(Clone)]
pub struct Memory {
    pub process: Arc<Process>,
    pub node: usize,
}

impl Memory {
    /// The way to the place. It gives the mood in which the place takes the request, and chance for it to use.
    fn travel(&self) -> impl Future<Output = Result<(Mood, Rng), Fault>> + use<> {
        let (process, mut rng) = (self.process.clone(), self.process.rng.locked().fork());
        if rng.f32() < process.unrest {
            process.interrupt.notify_one();
        }
        let longest = if rng.f32() < process.unrest / 4.0 { 12_000 } else { 30 };
        let (world, delay) = (&process.world, Duration::from_millis(rng.u64(1..longest)));
        let mood = if world.faulty.contains(self.node) {
            world.moods[rng.usize(..world.moods.len())]
        } else {
            Mood::Honest
        };
        async move {
            sleep(if mood == Mood::Hangs { Duration::from_secs(30) } else { delay }).await;
            let is_lost = process.is_killed.load(Ordering::Relaxed) && rng.u8(..3) > 0;
            if mood == Mood::Hangs || is_lost { Err(Fault::Late) } else { Ok((mood, rng)) }
        }
    }

    /// The change lands even if the process has stopped waiting.
    fn change(&self, change: impl FnOnce(&mut Disk, u64) + Send + 'static) -> Reply<'static, ()> {
        let (way, Self { process, node }) = (self.travel(), self.clone());
        let landing = tokio::spawn(async move {
            let (mood, world) = (way.await?.0, &process.world);
            let stamp = world.now() / 1_000_000 + world.host_error().unwrap_or(0);
            match mood {
                Mood::Full => return Err(Fault::Full("it is full".to_owned())),
                Mood::Forgets => {}
                _ => change(&mut world.disks[node].locked(), stamp as u64),
            }
            Ok(())
        });
        Box::pin(async { landing.await.unwrap() })
    }

    fn look<T>(&self, mood: Mood, look: impl FnOnce(&Keys) -> T) -> T {
        let disk = self.process.world.disks[self.node].locked();
        look(match mood {
            Mood::ShowsTheDeleted => &disk.ever,
            Mood::RolledBack => &disk.past,
            _ => &disk.keys,
        })
    }

    /// Pages are short, so that a listing is no snapshot. It also gives where the next one starts.
    async fn page(
        &self,
        folder: &str,
        after: String,
    ) -> Result<(Vec<Entry>, Option<String>), Fault> {
        let (mood, mut rng) = self.travel().await?;
        let len = if rng.f32() < 4.0 * self.process.unrest { 1 } else { 1000 };
        self.look(mood, |keys| {
            let rest = keys.range::<String, _>((Bound::Excluded(&after), Bound::Unbounded));
            let mut rest = rest.take_while(|(key, _)| key.starts_with(folder)).peekable();
            // A provider may end a page before its first key.
            let len = if len == 1 { rng.usize(..2) } else { len };
            let entry = |(key, (body, stamp)): (&String, &(Bytes, u64))| Entry {
                key: key.clone(),
                size: body.len() as u64,
                stamp: *stamp,
            };
            let mut page: Vec<Entry> = rest.by_ref().take(len).map(entry).collect();
            let passed = rest.peek().map(|(key, _)| key[..key.len() - 1].to_owned());
            match mood {
                Mood::Hides => page.retain(|_| rng.bool()),
                Mood::Restamps => {
                    page.iter_mut().for_each(|it| it.stamp = rng.u64(..) >> rng.u8(..64))
                }
                _ => {}
            }
            Ok((page, passed))
        })
    }
}

impl Place for Memory {
    fn put<'a>(&'a self, key: &'a str, body: Vec<Bytes>, purpose: Purpose) -> Reply<'a, ()> {
        let (key, body, process) =
            (key.to_owned(), Bytes::from(body.concat()), self.process.clone());
        if purpose == Purpose::Record {
            process.committed.get_or_init(|| process.world.now());
        }
        self.change(move |disk, stamp| {
            if purpose == Purpose::Share {
                process.last_share.store(process.world.now() as u64, Ordering::Relaxed);
            }
            disk.ever.insert(key.clone(), (body.clone(), stamp));
            disk.keys.insert(key, (body, stamp));
        })
    }

    fn get<'a>(&'a self, key: &'a str, range: Option<Range<u64>>) -> Reply<'a, Option<Bytes>> {
        Box::pin(async move {
            let (mood, mut rng) = self.travel().await?;
            let body = self.look(mood, |keys| keys.get(key).map(|(body, _)| body.to_vec()));
            let Some(mut body) = body.filter(|_| mood != Mood::Hides || key == LABEL) else {
                return Ok(None);
            };
            if mood == Mood::Garbles && !body.is_empty() {
                let at = rng.usize(..body.len());
                body[at] ^= 1;
            }
            let [start, end] = range.map_or([0, body.len()], |it| {
                [it.start, it.end].map(|at| body.len().min(at as usize))
            });
            Ok(Some(Bytes::from(body).slice(start..end)))
        })
    }

    fn list<'a>(&'a self, folder: &'a str) -> BoxStream<'a, Result<Entry, Fault>> {
        let next = move |after: Option<String>| async move {
            let Some(after) = after else { return Ok::<_, Fault>(None) };
            let (page, passed) = self.page(folder, after).await?;
            Ok(Some((stream::iter(page).map(Ok), passed)))
        };
        stream::try_unfold(Some(folder.to_owned()), next).try_flatten().boxed()
    }

    fn delete<'a>(&'a self, key: &'a str) -> Reply<'a, ()> {
        let key = key.to_owned();
        self.change(move |disk, _| drop(disk.keys.remove(&key)))
    }

    fn is_folder(&self) -> bool {
        self.process.world.host_error.is_some()
    }
}
