//! Back ends in memory, for the simulation.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::backend::Backend;
use super::label::Label;
use super::layout::{LABEL, NAMES, SHARES};
use super::place::{Entry, Place, Purpose, Reply};
use super::{BackendClient, Settings};
use crate::store::error::Fault;
use crate::store::simulation::{KEYS, Mood, Process, Site, World};
use crate::store::{Client, Timing};
use crate::sync::Lock;

/// By key, the body and the stamp.
type Keys = BTreeMap<String, (Bytes, u64)>;

#[derive(Default)]
struct Disk {
    keys: Keys,
    /// All that it was ever given, from which a liar picks.
    ever: Keys,
    /// What it held when it was last told to look back.
    past: Keys,
}

pub(in crate::store) struct BackendSite {
    disks: Arc<[Mutex<Disk>]>,
    /// Unless it is empty, the clients note there what they have seen.
    pub seen_file: PathBuf,
}

impl BackendSite {
    pub fn new(world: &World) -> Self {
        let disk = |node| {
            let keys = Keys::from([(
                LABEL.to_owned(),
                (Label::write(&world.store, &KEYS, node).into(), 0),
            )]);
            Mutex::new(Disk { past: keys.clone(), ever: Keys::new(), keys })
        };
        Self {
            disks: (0..world.store.shape().nodes()).map(disk).collect(),
            seen_file: PathBuf::new(),
        }
    }

    pub fn roll_back(&self) {
        self.disks.iter().map(Lock::locked).for_each(|mut disk| disk.keys = disk.past.clone());
    }
}

impl Site for BackendSite {
    fn client(&self, process: Arc<Process>) -> Client {
        let (store, keep, seen_file) =
            (process.world.store.clone(), process.world.keep(), self.seen_file.clone());
        let settings =
            Settings { store, backends: Vec::new(), timing: Timing::default(), keep, seen_file };
        let memory = |node| Memory { process: process.clone(), disks: self.disks.clone(), node };
        let places = (0..self.disks.len())
            .map(|node| (String::new(), Backend(Box::new(memory(node)))))
            .collect();
        Client::Backends(BackendClient::over(places, Box::new(process), settings, KEYS.clone()))
    }

    fn remember_the_present(&self) {
        self.disks.iter().map(Lock::locked).for_each(|mut disk| disk.past = disk.keys.clone());
    }

    fn held(&self, node: usize) -> usize {
        let count =
            |top| self.disks[node].locked().keys.keys().filter(|it| it.starts_with(top)).count();
        count(NAMES).max(count(SHARES))
    }
}

/// One place, as one process reaches it.
#[derive(Clone)]
struct Memory {
    process: Arc<Process>,
    disks: Arc<[Mutex<Disk>]>,
    node: usize,
}

impl Memory {
    /// The change lands even if the process has stopped waiting.
    fn change(&self, change: impl FnOnce(&mut Disk, u64) + Send + 'static) -> Reply<'static, ()> {
        self.process.note_turning_point();
        let (way, Self { process, disks, node }) = (self.process.travel(self.node), self.clone());
        let landing = tokio::spawn(async move {
            let (mood, world) = (way.await?.0, &process.world);
            let stamp = world.now() / 1_000_000 + world.host_error().unwrap_or(0);
            match mood {
                Mood::Full => return Err(Fault::Full("it is full".to_owned())),
                Mood::Forgets => {}
                _ => change(&mut disks[node].locked(), stamp as u64),
            }
            Ok(())
        });
        Box::pin(async { landing.await.unwrap() })
    }

    fn look<T>(&self, mood: Mood, look: impl FnOnce(&Keys) -> T) -> T {
        let disk = self.disks[self.node].locked();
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
        if after != folder {
            self.process.note_turning_point();
        }
        let (mood, mut rng) = self.process.travel(self.node).await?;
        let len = if rng.f32() < 4.0 * self.process.unrest { 1 } else { 1000 };
        self.look(mood, |keys| {
            let rest = keys.range::<String, _>((Bound::Excluded(&after), Bound::Unbounded));
            let mut rest = rest.take_while(|(key, _)| key.starts_with(folder)).peekable();
            // A provider may end a page before its first key, and a folder is read before those within it.
            let len = match len {
                _ if self.is_folder() && after == folder => 0,
                1 => rng.usize(..2),
                _ => len,
            };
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
            process.note_commit();
        }
        self.change(move |disk, stamp| {
            if purpose == Purpose::Share {
                process.note_share();
            }
            disk.ever.insert(key.clone(), (body.clone(), stamp));
            disk.keys.insert(key, (body, stamp));
        })
    }

    fn get<'a>(&'a self, key: &'a str, range: Option<Range<u64>>) -> Reply<'a, Option<Bytes>> {
        Box::pin(async move {
            let (mood, mut rng) = self.process.travel(self.node).await?;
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
