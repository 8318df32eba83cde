//! Real clients over back ends in memory, and over real nodes on links in memory, under a seeded scheduler that pauses and kills them at any request,
//! sets their clocks wrong, and lets T places lie, roll back, hang or fill up.

mod history;
mod tests;
mod world;

use std::collections::BTreeMap;
use std::io::Cursor;
use std::pin::pin;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::sync::mpsc;
use tokio::time::sleep;

use self::history::{History, Read, Value, Write};
use self::world::{DAY, HOUR};
pub(super) use self::world::{KEYS, Mood, Process, Site, World};
use super::backends::simulated::BackendSite;
use super::nodes::server::simulated::{LAST_BUCKET, NodeSite};
use crate::code::PathSet;
use crate::store::code::{Code, Counts, Shape};
use crate::store::{Client, Name, RepairOrder, ScrubOptions, Store, StoreError};
use crate::sync::Lock;

const MICROS: i64 = 1_000_000;
/// The commands of one act begin within this time, and may last into the next.
const ACT: Duration = Duration::from_secs(8);
const CLOCK_ERRORS: [i64; 6] =
    [-3 * 365 * DAY, -8 * DAY, -2 * HOUR, 2 * HOUR, 8 * DAY, 3 * 365 * DAY];

static BACKEND_STORES: LazyLock<[Arc<Store>; 3]> = LazyLock::new(|| {
    [(4, 1), (5, 1), (7, 2)]
        .map(|(places, tolerate)| store(Shape::passive(places, tolerate).unwrap()))
});
static NODE_STORES: LazyLock<[Arc<Store>; 3]> = LazyLock::new(|| {
    let counts =
        |(nodes, tolerate)| Counts { nodes, read: nodes - 1, helpers: nodes - 1, tolerate };
    [(5, 1), (6, 1), (8, 2)].map(|it| store(counts(it).usual_shape().unwrap()))
});
/// The first is too long for a record's key. Both are in the few buckets that simulated nodes are asked for.
static NAMES_USED: LazyLock<[Name; 2]> = LazyLock::new(|| {
    ["n".repeat(100), "d/short".into()].map(|start| {
        let mut names = (0..).map(|number| Name::new(format!("{start}{number}")).unwrap());
        names.find(|it| KEYS.id(it)[0] <= LAST_BUCKET).unwrap()
    })
});

fn store(shape: Shape) -> Arc<Store> {
    Arc::new(Store::new(Code::search(shape).unwrap(), KEYS.signing_key()))
}

/// Most schedules have the smallest store.
fn pick(rng: &mut Rng, stores: &[Arc<Store>; 3]) -> Arc<Store> {
    stores[rng.usize(..8).saturating_sub(5)].clone()
}

#[derive(Clone, Copy)]
enum Command {
    Put(usize),
    Remove(usize),
    Get(usize),
    List,
    Prune {
        keeps_nothing: bool,
        sweeps: bool,
    },
    /// Of one node, or of all back ends.
    Repair(usize),
    Scrub {
        mends: bool,
    },
}

impl Command {
    fn random(rng: &mut Rng, may_force: bool) -> Self {
        match (rng.u8(..20), rng.usize(..2)) {
            (0..7, name) => Self::Put(name),
            (7..9, name) => Self::Remove(name),
            (9..11, name) => Self::Get(name),
            (11, _) => Self::List,
            (12, _) => Self::Repair(rng.usize(..)),
            (13, _) => Self::Scrub { mends: rng.bool() },
            _ => Self::Prune {
                keeps_nothing: may_force && rng.bool(),
                sweeps: may_force && rng.bool(),
            },
        }
    }
}

type Turn<'a> = tokio::sync::MutexGuard<'a, ()>;

/// How the commands of one act share the time.
#[derive(Clone, Copy)]
enum Pacing<'a> {
    /// They run side by side, and each pause lasts for a random time.
    Free,
    /// Only the one that holds this lock runs, and a pause passes the lock on. Races that need several pauses
    /// at exact requests are far likelier so.
    InTurns(&'a tokio::sync::Mutex<()>),
}

struct Schedule<S> {
    world: Arc<World>,
    site: S,
    history: Mutex<History>,
}

impl<S: Site> Schedule<S> {
    fn new(world: Arc<World>, site: S) -> Self {
        Self { world, site, history: Mutex::default() }
    }

    fn start(&self, rng: &mut Rng, clock_error: i64, unrest: f32) -> (Arc<Process>, Client) {
        let process = Process::new(self.world.clone(), rng.fork(), clock_error, unrest);
        (process.clone(), self.site.client(process))
    }

    fn skip(&self, seconds: i64) {
        self.world.skipped.fetch_add(seconds as u64, Ordering::Relaxed);
        self.site.skip(seconds as u64);
    }

    /// Waits for so many `acts`, or else for the command's next turn.
    async fn wait<'a>(&self, pacing: Pacing<'a>, acts: f32, rng: &mut Rng) -> Option<Turn<'a>> {
        let Pacing::InTurns(turns) = pacing else {
            sleep(ACT.mul_f32(acts)).await;
            return None;
        };
        // Some commands let others have several turns first.
        while rng.bool() {
            drop(turns.lock().await);
        }
        let turn = turns.lock().await;
        if rng.u8(..12) == 0 {
            self.skip(2 * HOUR);
        }
        Some(turn)
    }

    /// Runs a command to its end, or to its death.
    async fn run(
        &self,
        command: Command,
        (process, client): (Arc<Process>, Client),
        pacing: Pacing<'_>,
        mut rng: Rng,
    ) -> Result<(), String> {
        let mut turn = self.wait(pacing, rng.f32(), &mut rng).await;
        let began = self.world.now();
        let write = self.note_start(command, began);
        let mut work = pin!(self.carry_out(command, &client, write.map(|it| it as u64 + 1)));
        let outcome = loop {
            tokio::select! {
                biased;
                () = process.interrupt.notified() => {}
                outcome = &mut work => break Some(outcome),
            }
            if rng.u8(..if turn.is_some() { 48 } else { 12 }) == 0 {
                process.is_killed.store(true, Ordering::Relaxed);
                break None;
            }
            process.is_held.send_replace(turn.is_some() && rng.bool());
            drop(turn);
            turn = self.wait(pacing, rng.f32().powi(2) * 2.0, &mut rng).await;
            process.is_held.send_replace(false);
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
            // Nodes refuse the shares of a put that a prune has passed.
            (Command::Put(_), Some(Err(error)))
                if error.to_string().contains("a prune has ended")
                    && time.end - began < HOUR * MICROS =>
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
                    .put(&NAMES_USED[name], Cursor::new(contents(size.unwrap())), None, |_| ())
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
            (Command::Repair(_), Client::Backends(client)) => {
                client.repair(None, false, |_| ()).await?.blame().liars
            }
            (Command::Repair(node), Client::Nodes(client)) => {
                let (node, order) = (
                    node % self.world.store.shape().nodes(),
                    RepairOrder::everything(false, false),
                );
                let outcome = client.cluster.order(node, order, |_| ()).await;
                // A liar may say anything of its helpers.
                if self.world.faulty.contains(node) {
                    PathSet::default()
                } else {
                    outcome?.blame().liars
                }
            }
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

    /// A few writes and prunes race for one name, a few times over.
    async fn play_in_turns(&self, rng: &mut Rng) -> Result<(), String> {
        let (turns, name, may_sweep) = (tokio::sync::Mutex::new(()), rng.usize(..2), rng.bool());
        self.world.is_in_step.store(true, Ordering::Relaxed);
        for _ in 0..rng.u8(1..4) {
            // A prune that has nothing to delete ends at once.
            for name in [name, 1 - name, 1 - name] {
                let put = self.start(rng, 0, 0.0);
                self.run(Command::Put(name), put, Pacing::InTurns(&turns), rng.fork()).await?;
            }
            let prune =
                |sweeps, rng: &mut Rng| Command::Prune { keeps_nothing: rng.u8(..4) > 0, sweeps };
            let commands = [
                Command::Put(name),
                prune(may_sweep, rng),
                prune(false, rng),
                Command::Remove(name),
            ];
            let count = rng.usize(2..=4);
            let race = |command| {
                // A writer makes few requests, so it must pause at more of them.
                let most = if matches!(command, Command::Prune { .. }) { 0.005 } else { 0.03 };
                let unrest = rng.f32() * most;
                self.run(command, self.start(rng, 0, unrest), Pacing::InTurns(&turns), rng.fork())
            };
            join_all(commands.into_iter().take(count).map(race))
                .await
                .into_iter()
                .collect::<Result<(), _>>()?;
            self.calmly(rng, Command::Get(name)).await?;
        }
        Ok(())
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
                let run =
                    self.run(command, self.start(rng, error, unrest), Pacing::Free, rng.fork());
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
                self.skip(skip);
                if is_remembered {
                    self.site.remember_the_present();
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
        let keep = if is_unsure { self.world.keep.min(DAY) } else { self.world.keep };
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
        let (nodes, is_on_nodes) = (
            self.world.store.shape().nodes(),
            matches!(self.start(rng, 0, 0.0).1, Client::Nodes(_)),
        );
        for node in 0..if is_on_nodes { nodes } else { 3 } {
            self.skip(9 * DAY);
            let _ = self.calmly(rng, Command::Repair(node)).await;
        }
        // On nodes only a sweep drops unfinished puts, and any node can hold that up.
        let pruned =
            self.calmly(rng, Command::Prune { keeps_nothing: false, sweeps: is_on_nodes }).await;
        if is_on_nodes && !self.world.faulty.is_empty() {
            return Ok(());
        }
        pruned?;
        self.skip(9 * DAY);
        let is_tidy = |node| self.site.held(node) <= NAMES_USED.len();
        let is_due = !self.history.locked().has_wrong_clocks;
        match (self.world.store.shape().all_nodes() - self.world.faulty)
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

impl Schedule<BackendSite> {
    fn on_back_ends(rng: &mut Rng) -> Self {
        let (store, is_one_host) = (pick(rng, &BACKEND_STORES), rng.bool());
        let world = Arc::new(World::new(rng, store, is_one_host));
        Self::new(world.clone(), BackendSite::new(&world))
    }

    fn on_sound_buckets(rng: &mut Rng) -> Self {
        let world = Arc::new(World::new(rng, BACKEND_STORES[0].clone(), false).without_faults());
        Self::new(world.clone(), BackendSite::new(&world))
    }
}

impl Schedule<NodeSite> {
    fn on_nodes(rng: &mut Rng) -> Self {
        let store = pick(rng, &NODE_STORES);
        let world = Arc::new(World::new(rng, store, false));
        Self::new(world.clone(), NodeSite::new(&world, rng))
    }
}
