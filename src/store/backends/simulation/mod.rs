//! Real clients over places in memory, under a seeded scheduler that pauses and kills them at any request,
//! sets their clocks wrong, and lets T places lie, roll back, hang or fill up.

mod history;
mod world;

use std::collections::BTreeMap;
use std::io::Cursor;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::sync::mpsc;
use tokio::time::sleep;

use self::history::{History, Read, Value, Write};
use self::world::{DAY, HOUR, Memory, Process, World};
use super::backend::Backend;
use super::label::Label;
use super::layout::{LABEL, NAMES, SHARES};
use super::{BackendClient, Settings};
use crate::code::PathSet;
use crate::store::code::{Code, Shape};
use crate::store::{Client, Keys, Name, ScrubOptions, Store, StoreError, Timing, golden};
use crate::sync::Lock;

const MICROS: i64 = 1_000_000;
/// The commands of one act begin within this time, and may last into the next.
const ACT: Duration = Duration::from_secs(8);
const CLOCK_ERRORS: [i64; 6] =
    [-3 * 365 * DAY, -8 * DAY, -2 * HOUR, 2 * HOUR, 8 * DAY, 3 * 365 * DAY];

static KEYS: LazyLock<Arc<Keys>> = LazyLock::new(|| Arc::new(Keys::new(&golden::secret())));
static STORES: LazyLock<[Arc<Store>; 3]> = LazyLock::new(|| {
    let code =
        |(places, tolerate)| Code::search(Shape::passive(places, tolerate).unwrap()).unwrap();
    [(4, 1), (5, 1), (7, 2)].map(|it| Arc::new(Store::new(code(it), KEYS.signing_key())))
});
/// The first is too long for a record's key.
static NAMES_USED: LazyLock<[Name; 2]> =
    LazyLock::new(|| ["n".repeat(100), "d/short".into()].map(|it| Name::new(it).unwrap()));

#[derive(Clone, Copy)]
enum Command {
    Put(usize),
    Remove(usize),
    Get(usize),
    List,
    Prune { keeps_nothing: bool, sweeps: bool },
    Repair,
    Scrub { mends: bool },
}

impl Command {
    fn random(rng: &mut Rng, may_force: bool) -> Self {
        match (rng.u8(..20), rng.usize(..2)) {
            (0..7, name) => Self::Put(name),
            (7..9, name) => Self::Remove(name),
            (9..11, name) => Self::Get(name),
            (11, _) => Self::List,
            (12, _) => Self::Repair,
            (13, _) => Self::Scrub { mends: rng.bool() },
            _ => Self::Prune {
                keeps_nothing: may_force && rng.bool(),
                sweeps: may_force && rng.bool(),
            },
        }
    }
}

struct Schedule {
    world: Arc<World>,
    store: Arc<Store>,
    keep: i64,
    history: Mutex<History>,
    /// Unless it is empty, the clients note there what they have seen.
    seen_file: PathBuf,
}

impl Schedule {
    fn start(&self, rng: &mut Rng, clock_error: i64, unrest: f32) -> (Arc<Process>, Client) {
        let process = Arc::new(Process {
            world: self.world.clone(),
            rng: Mutex::new(rng.fork()),
            clock_error,
            unrest,
            interrupt: Default::default(),
            is_killed: false.into(),
            last_share: 0.into(),
            committed: Default::default(),
        });
        let place =
            |node| (String::new(), Backend(Box::new(Memory { process: process.clone(), node })));
        let settings = Settings {
            store: self.store.clone(),
            backends: Vec::new(),
            timing: Timing::default(),
            keep: Duration::from_secs(self.keep as u64),
            seen_file: self.seen_file.clone(),
        };
        let places = (0..self.world.disks.len()).map(place).collect();
        (
            process.clone(),
            Client::Backends(BackendClient::over(
                places,
                Box::new(process),
                settings,
                KEYS.clone(),
            )),
        )
    }

    /// Runs a command to its end, or to its death.
    async fn run(
        &self,
        command: Command,
        (process, client): (Arc<Process>, Client),
        mut rng: Rng,
    ) -> Result<(), String> {
        sleep(ACT.mul_f32(rng.f32())).await;
        let began = self.world.now();
        let write = self.note_start(command, began);
        let mut work = pin!(self.carry_out(command, &client, write.map(|it| it as u64 + 1)));
        let outcome = loop {
            tokio::select! {
                biased;
                () = process.interrupt.notified() => {}
                outcome = &mut work => break Some(outcome),
            }
            if rng.u8(..12) == 0 {
                process.is_killed.store(true, Ordering::Relaxed);
                break None;
            }
            sleep(ACT.mul_f32(rng.f32().powi(2) * 2.0)).await;
        };
        let (time, mut history) = (began..self.world.now(), self.history.locked());
        if let Some(write) = write {
            history.writes[write].time = time.clone();
            history.writes[write].is_acknowledged = matches!(outcome, Some(Ok(Ok(()))));
        }
        let last_share = process.last_share.load(Ordering::Relaxed) as i64;
        let committed = process.committed.get().unwrap_or(&began);
        let was_prompt = (last_share - began).max(time.end - committed) < HOUR * MICROS;
        match (command, outcome) {
            (_, Some(Ok(Err(broken)))) => return Err(broken),
            (Command::Put(_), Some(Err(StoreError::InDoubt(cause))))
                if matches!(*cause, StoreError::Overtaken) && was_prompt =>
            {
                history.overtaken.push(time);
            }
            (Command::Prune { sweeps: true, .. }, _) => history.sweeps.push(time),
            _ => {}
        }
        Ok(())
    }

    /// Gives a write its place in the history.
    fn note_start(&self, command: Command, began: i64) -> Option<usize> {
        let mut history = self.history.locked();
        history.was_told_to_keep_nothing |=
            matches!(command, Command::Prune { keeps_nothing: true, .. });
        let index = history.writes.len();
        let (name, value) = match command {
            Command::Put(name) => (name, Some(index as u64 + 1)),
            Command::Remove(name) => (name, None),
            _ => return None,
        };
        history.writes.push(Write { name, value, time: began..i64::MAX, is_acknowledged: false });
        Some(index)
    }

    /// A command may fail. The inner error is a broken promise.
    async fn carry_out(
        &self,
        command: Command,
        client: &Client,
        size: Value,
    ) -> Result<Result<(), String>, StoreError> {
        let began = self.world.now();
        let note = |by, name, value| {
            self.history.locked().reads.push(Read {
                by,
                name,
                value,
                time: began..self.world.now(),
            })
        };
        let liars = match (command, client) {
            (Command::Put(name), _) => {
                client
                    .put(&NAMES_USED[name], Cursor::new(contents(size.unwrap())), |_| ())
                    .await?
                    .blame
                    .liars
            }
            (Command::Remove(name), _) => client.remove(&NAMES_USED[name]).await?.liars,
            (Command::Get(name), _) => {
                note("get", name, read(client, name, None).await?);
                PathSet::default()
            }
            (Command::List, _) => {
                let (listed, blame) = client.list(b"", false).await?;
                for (index, name) in NAMES_USED.iter().enumerate() {
                    note(
                        "ls",
                        index,
                        listed.iter().find(|it| it.name == *name).map(|it| it.object.size),
                    );
                }
                blame.liars
            }
            (Command::Prune { keeps_nothing, sweeps }, _) => client
                .prune(keeps_nothing.then_some(Duration::ZERO), sweeps)
                .await
                .map(|_| PathSet::default())?,
            (Command::Repair, Client::Backends(client)) => {
                client.repair(None, false, |_| ()).await?.blame().liars
            }
            (Command::Repair, Client::Nodes(_)) => unreachable!(),
            (Command::Scrub { mends }, _) => {
                let damage = client
                    .scrub(ScrubOptions { mend: mends, sweep: false }, |_, _| ())
                    .await?
                    .damage;
                damage.iter().flat_map(|it| it.blame.liars.iter()).collect()
            }
        };
        Ok(liars
            .is_subset(self.world.faulty)
            .then_some(())
            .ok_or_else(|| format!("honest places were called liars: {liars}")))
    }

    async fn play(&self, rng: &mut Rng) -> Result<(), String> {
        let (has_wrong_clocks, may_force, unrest) =
            (rng.u8(..3) == 0, rng.bool(), rng.f32() * 0.12);
        self.history.locked().has_wrong_clocks = has_wrong_clocks;
        let clock_error = |rng: &mut Rng| {
            if has_wrong_clocks && rng.u8(..3) == 0 { CLOCK_ERRORS[rng.usize(..6)] } else { 0 }
        };
        // Every process on a host with folders has one clock, which is wrong in only one way.
        let (mut runs, mut acts, host_error) =
            (Vec::new(), Vec::new(), CLOCK_ERRORS[rng.usize(..6)]);
        for act in 0..rng.u32(2..6) {
            for _ in 0..rng.u8(1..6) {
                let (command, error) = (Command::random(rng, may_force), clock_error(rng));
                let run = self.run(command, self.start(rng, error, unrest), rng.fork());
                runs.push(async move { (sleep(ACT * act).await, run.await).1 });
            }
            acts.push((
                [0, 0, 0, 2 * HOUR, 2 * DAY, 8 * DAY][rng.usize(..6)],
                if clock_error(rng) == 0 { 0 } else { host_error },
                rng.u8(..3) == 0,
            ));
        }
        let calendar = async {
            for (skip, host_error, is_remembered) in acts {
                self.world.host_error.iter().for_each(|it| *it.locked() = host_error);
                sleep(ACT).await;
                self.world.skipped.fetch_add(skip as u64, Ordering::Relaxed);
                if is_remembered {
                    self.world.remember_the_present();
                }
            }
            self.world.host_error.iter().for_each(|it| *it.locked() = 0);
        };
        tokio::join!(join_all(runs), calendar).0.into_iter().collect()
    }

    /// A command with the right clock and nothing beside it must succeed.
    async fn calmly(&self, rng: &mut Rng, command: Command) -> Result<(), String> {
        let client = self.start(rng, 0, 0.0).1;
        self.carry_out(command, &client, None)
            .await
            .map_err(|error| format!("a calm command failed: {error}"))?
    }

    async fn check_what_is_kept(&self, rng: &mut Rng) -> Result<(), String> {
        // The places of one host have only its clock, which vouches for no more than a day.
        let is_unsure = self.world.host_error.is_some() && self.history.locked().has_wrong_clocks;
        let keep = if is_unsure { self.keep.min(DAY) } else { self.keep };
        let client = self.start(rng, 0, 0.0).1;
        let listed = client.list(b"", true).await.map_err(|error| error.to_string())?.0;
        let since = self.world.now() - (keep - 60) * MICROS;
        let kept: Vec<_> = self.history.locked().must_be_kept(since).collect();
        for (name, size) in kept {
            let version =
                listed.iter().find(|it| it.object.size == size).map(|it| it.object.version());
            if version.is_none() || read(&client, name, version).await.ok().flatten() != Some(size)
            {
                return Err(format!("an earlier version went too soon: {size}"));
            }
        }
        Ok(())
    }

    /// In time, the honest places hold nothing but the current objects.
    async fn check_space_is_freed(&self, rng: &mut Rng) -> Result<(), String> {
        for _ in 0..3 {
            self.world.skipped.fetch_add(9 * DAY as u64, Ordering::Relaxed);
            let _ = self.calmly(rng, Command::Repair).await;
        }
        self.calmly(rng, Command::Prune { keeps_nothing: false, sweeps: false }).await?;
        let count = |node: usize, top| {
            self.world.disks[node].locked().keys.keys().filter(|it| it.starts_with(top)).count()
        };
        let is_tidy =
            |node| [NAMES, SHARES].into_iter().all(|top| count(node, top) <= NAMES_USED.len());
        let is_due = !self.history.locked().has_wrong_clocks;
        match (self.store.shape().all_nodes() - self.world.faulty)
            .iter()
            .find(|node| !is_tidy(*node))
        {
            Some(node) if is_due => Err(format!("space was never freed at place {node}")),
            _ => Ok(()),
        }
    }

    async fn check(&self, rng: &mut Rng) -> Result<(), String> {
        // Requests of killed commands may still be on their way.
        sleep(2 * ACT).await;
        let read_all = async |rng: &mut Rng| {
            for command in [Command::List, Command::Get(0), Command::Get(1)] {
                self.calmly(rng, command).await?;
            }
            self.history.locked().check_reads()
        };
        read_all(rng).await?;
        self.history.locked().check_puts_were_spared(6 * DAY * MICROS)?;
        self.check_what_is_kept(rng).await?;
        if rng.u8(..8) == 0 {
            self.check_space_is_freed(rng).await?;
            read_all(rng).await?;
        }
        Ok(())
    }
}

fn contents(size: u64) -> Vec<u8> {
    vec![size as u8; size as usize]
}

async fn read(client: &Client, name: usize, version: Option<u64>) -> Result<Value, StoreError> {
    let found = match client.find(&NAMES_USED[name], version).await {
        Err(StoreError::NotFound(_)) => return Ok(None),
        found => found?,
    };
    let (sender, mut stripes) = mpsc::channel(1);
    client.read(&found, &(0..u64::MAX), &sender, &|_, _| ()).await.1?;
    assert_eq!(stripes.try_recv(), Ok(contents(found.object.size)));
    Ok(Some(found.object.size))
}

impl Schedule {
    /// Over buckets, none of them faulty.
    fn sound(rng: &mut Rng) -> Self {
        let mut schedule = Self::new(rng);
        let world = Arc::get_mut(&mut schedule.world).unwrap();
        (world.faulty, world.host_error) = (PathSet::default(), None);
        schedule
    }

    fn new(rng: &mut Rng) -> Self {
        let store = STORES[[0, 0, 0, 0, 0, 0, 1, 2][rng.usize(..8)]].clone();
        let world = World::new(rng, store.shape().nodes(), store.shape().tolerate());
        for (node, disk) in world.disks.iter().enumerate() {
            disk.locked()
                .keys
                .insert(LABEL.to_owned(), (Label::write(&store, &KEYS, node).into(), 0));
        }
        world.remember_the_present();
        let keep = [0, HOUR, 7 * DAY, 7 * DAY][rng.usize(..4)];
        Self {
            world: Arc::new(world),
            store,
            keep,
            history: Mutex::default(),
            seen_file: PathBuf::new(),
        }
    }
}

/// Returns the puts, and how many of them were acknowledged.
async fn simulate(seed: u64) -> Result<[usize; 2], String> {
    let rng = &mut Rng::with_seed(seed);
    let schedule = Schedule::new(rng);
    schedule.play(rng).await?;
    schedule.check(rng).await?;
    let puts =
        schedule.history.into_inner().unwrap().writes.into_iter().filter(|it| it.value.is_some());
    Ok(puts.fold([0, 0], |[all, stored], it| [all + 1, stored + usize::from(it.is_acknowledged)]))
}

#[test]
fn random_schedules_lose_hide_roll_back_and_bring_back_nothing() {
    let (mut failures, mut puts, mut stored) = (BTreeMap::<String, Vec<u64>>::new(), 0, 0);
    // In the last, a long name's record is pruned between a listing and the read of its body.
    for seed in crate::simulation::seeds().chain([28991]) {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        match runtime.unwrap().block_on(Box::pin(simulate(seed))) {
            Ok([all, acknowledged]) => (puts, stored) = (puts + all, stored + acknowledged),
            Err(broken) => {
                failures.entry(broken.replace(char::is_numeric, "")).or_default().push(seed)
            }
        }
    }
    println!("{stored} of {puts} puts were acknowledged");
    assert!(failures.is_empty(), "the seeds of each broken promise: {failures:?}");
    assert!(stored * 2 > puts);
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_was_wrong_hides_no_later_roll_back_of_every_place() {
    for error in CLOCK_ERRORS {
        let (rng, folder) = (&mut Rng::with_seed(1), tempfile::tempdir().unwrap());
        let schedule = Schedule { seen_file: folder.path().join("seen"), ..Schedule::sound(rng) };
        for (size, name, error) in [(1, 0, 0), (2, 1, error), (3, 0, 0)] {
            schedule.world.remember_the_present();
            let client = schedule.start(rng, error, 0.0).1;
            schedule.carry_out(Command::Put(name), &client, Some(size)).await.unwrap().unwrap();
            client.remember().await;
        }
        schedule.world.roll_back();
        let outcome = read(&schedule.start(rng, 0, 0.0).1, 0, None).await;
        assert!(matches!(outcome, Err(StoreError::RolledBack { .. })), "{error}: {outcome:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn removals_still_go_after_a_machine_whose_clock_was_ahead_has_pruned() {
    let rng = &mut Rng::with_seed(1);
    let (schedule, prune) =
        (Schedule::sound(rng), Command::Prune { keeps_nothing: true, sweeps: false });
    for error in [365 * DAY, 0] {
        for command in [Command::Put(1), Command::Remove(1), prune] {
            let client = schedule.start(rng, error, 0.0).1;
            schedule.carry_out(command, &client, Some(1)).await.unwrap().unwrap();
            schedule.world.skipped.fetch_add(2 * HOUR as u64, Ordering::Relaxed);
        }
        assert!(
            !schedule.world.disks[0].locked().keys.keys().any(|key| key.starts_with(NAMES)),
            "{error}"
        );
    }
}
