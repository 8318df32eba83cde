//! Runs a store against an adversary that moves between its nodes, and checks every promise.
//!
//! In each round the client writes, the adversary takes T other nodes, the client reads and writes
//! again, and one node is wiped and repaired. Then the adversary lets go, and a scrub mends what it
//! left behind, since a damaged node would count among the next round's T.

pub(super) mod adversary;
pub(super) mod forgery;
mod lab;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, io};

use bytes::Bytes;

use super::ScrubOptions;
use super::code::{Code, Counts, Shape};
use super::nodes::client::{NodeClient, repair};
use super::{Blame, Client, Keys, Name, Object, RepairOrder, Store, StoreError, Timing};
use crate::code::{MAX_PATHS, PathSet};
use crate::sync::Lock;
use crate::wire::Secret;
pub(crate) use adversary::Attack;
use adversary::{Adversary, Backup, Hold};
use lab::Lab;

/// Pure forgery goes on until a repair is refused for its growth, or for this many rounds.
const MAX_ROUNDS: usize = 48;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DrillError {
    #[error("cannot use the drill's temporary folder: {0}")]
    Folder(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub(crate) struct Drill {
    pub code: Code,
    pub attack: Attack,
    pub pure: bool,
    pub seed: u64,
    pub file: Bytes,
}

#[derive(Debug, Default)]
pub(crate) struct Report {
    pub rounds: usize,
    /// The bytes that were read back, and those of them that were not the ones stored.
    pub bytes: u64,
    pub wrong_bytes: u64,
    pub wire_bytes: u64,
    pub blame: Blame,
    /// For each repair that mixed V\*, the carry bits of the heaviest helper and of the new share.
    pub growth: Vec<(usize, usize)>,
    /// Repairs that were refused for their growth, and then done from whole shares.
    pub refused: usize,
    /// The promises that were broken.
    pub broken: Vec<String>,
}

impl Report {
    pub fn promises_held(&self) -> bool {
        self.broken.is_empty() && self.wrong_bytes == 0
    }
}

/// The shape with k = d = N - 1, α = 2 and β = 1. Its helpers send so little that forgers can leave
/// several candidates, and it has the nodes to repair one while T are silent.
pub(crate) fn shape(nodes: Option<usize>, tolerate: usize) -> Option<Shape> {
    let fitting = |nodes: usize| {
        let others = nodes.checked_sub(1)?;
        let shape =
            Shape::new(Counts { nodes, read: others, helpers: others, tolerate }, 2, 1).ok()?;
        let can_mix = shape.rows() + 2 * tolerate > others;
        (can_mix && others >= shape.lookup_quorum() + tolerate).then_some(shape)
    };
    nodes.map_or_else(|| (0..=MAX_PATHS).find_map(fitting), fitting)
}

struct Run<'a> {
    drill: &'a Drill,
    lab: Lab,
    adversary: Arc<Adversary>,
    rng: fastrand::Rng,
    /// What each name must hold. `None` is a name that was removed.
    truth: BTreeMap<Name, Option<Bytes>>,
    held: PathSet,
    report: Report,
}

impl Drill {
    /// `progress` gets the number of each round, and the bytes read back before it.
    pub async fn run(&self, progress: impl Fn(usize, u64)) -> Result<Report, DrillError> {
        let keys = Keys::new(&Secret::generate());
        let store = Arc::new(Store::new(self.code.clone(), keys.signing_key()));
        let adversary =
            Adversary { store: store.clone(), attack: self.attack, hold: Mutex::default() };
        let adversary = Arc::new(adversary);
        // Where no node is silent, a busy machine must not make an honest one look so.
        let patience =
            Duration::from_millis(if self.attack == Attack::Silence { 50 } else { 10_000 });
        let timing = Timing::default().with_patience(patience);
        let mut run = Run {
            drill: self,
            lab: Lab::start(store, keys, timing, self.pure, adversary.clone())?,
            adversary,
            rng: fastrand::Rng::with_seed(self.seed),
            truth: BTreeMap::new(),
            held: PathSet::default(),
            report: Report::default(),
        };
        match run.rounds(progress).await {
            Err(DrillError::Store(error)) => run.report.broken.push(error.to_string()),
            other => other?,
        }
        Ok(run.report)
    }
}

impl Run<'_> {
    async fn rounds(&mut self, progress: impl Fn(usize, u64)) -> Result<(), DrillError> {
        let shape = self.drill.code.shape();
        let bait_name = name("bait");
        self.put(&self.lab.patient_client()?, name("file"), self.drill.file.clone()).await?;
        let bait_bytes = self.lab.put_bait(&bait_name, &mut self.rng).await?;
        let bait = self.lab.source(&bait_name).await?;
        self.truth.insert(bait_name, Some(bait_bytes));

        let seeks_limit = self.drill.pure && self.drill.attack == Attack::Forgery;
        let first = self.rng.usize(..shape.nodes());
        for round in 0..MAX_ROUNDS {
            if round >= shape.nodes() && (!seeks_limit || self.report.refused > 0) {
                break;
            }
            progress(round + 1, self.report.bytes);
            let node = |offset: usize| (first + round + offset) % shape.nodes();
            self.round(node(0), (1..=shape.tolerate()).map(node).collect(), &bait).await?;
            self.report.rounds += 1;
        }
        Ok(self.read_all(&self.lab.client()?).await?)
    }

    async fn round(
        &mut self,
        newcomer: usize,
        held: PathSet,
        bait: &(Object, Bytes),
    ) -> Result<(), DrillError> {
        let client = self.lab.patient_client()?;
        let folders: Vec<_> =
            held.iter().map(|node| self.lab.folder(node).join("objects")).collect();
        self.put_note(&client, "removed").await?;
        let before: Vec<Backup> =
            folders.iter().cloned().map(Backup::take).collect::<Result<_, _>>()?;
        self.put_note(&client, "note").await?;
        Client::Nodes(client.clone()).remove(&name("removed")).await?;
        self.truth.insert(name("removed"), None);

        let honest = self.drill.code.shape().all_nodes() - held;
        let helpers = honest.iter().filter(|&node| node != newcomer);
        let honest_weights: Vec<_> =
            helpers.filter_map(|node| self.lab.weights(node, &bait.0)).collect();
        let heaviest = honest_weights.iter().map(|weights| weights.carry_bits()).max().unwrap_or(0);
        let (seed, (bait, bait_source)) = (self.rng.u64(..), bait.clone());
        *self.adversary.hold.locked() =
            Some(Hold { nodes: held, seed, bait, bait_source, honest_weights });
        self.held = held;
        for (folder, before) in folders.into_iter().zip(before) {
            match self.drill.attack {
                Attack::Rot => Backup::take(folder)?.rotten(&mut self.rng).put_back()?,
                Attack::Stale => before.put_back()?,
                _ => {}
            }
        }

        let client = self.lab.client()?;
        self.read_all(&client).await?;
        self.put_note(&client, "written under attack").await?;
        fs::remove_dir_all(self.lab.folder(newcomer))?;
        self.repair(newcomer, heaviest).await?;
        self.read_all(&client).await?;

        *self.adversary.hold.locked() = None;
        self.mend().await?;
        self.held = PathSet::default();
        Ok(())
    }

    async fn put_note(&mut self, client: &NodeClient, called: &str) -> Result<(), StoreError> {
        let mut note = vec![0; self.rng.usize(1..4000)];
        self.rng.fill(&mut note);
        self.put(client, name(called), note.into()).await
    }

    async fn put(
        &mut self,
        client: &NodeClient,
        name: Name,
        data: Bytes,
    ) -> Result<(), StoreError> {
        let blame = self.lab.put(client, &name, data.clone()).await?;
        self.truth.insert(name, Some(data));
        self.note(blame);
        Ok(())
    }

    /// Compares `ls`, and `get` of every name, with what was written.
    async fn read_all(&mut self, client: &NodeClient) -> Result<(), StoreError> {
        let (listed, blame) = Client::Nodes(client.clone()).list(b"", false).await?;
        self.note(blame);
        let listed = listed.iter().map(|it| (&it.name, it.object.size));
        let stored =
            self.truth.iter().filter_map(|(name, data)| Some((name, data.as_ref()?.len() as u64)));
        if !listed.eq(stored) {
            self.report.broken.push("the listing is not what was stored".to_owned());
        }
        for (name, truth) in self.truth.clone() {
            let (written, outcome) = self.lab.get(client, &name).await;
            let expected = truth.as_deref().unwrap_or_default();
            let wrong =
                written.iter().enumerate().filter(|(at, byte)| expected.get(*at) != Some(byte));
            self.report.wrong_bytes += wrong.count() as u64;
            self.report.bytes += written.len() as u64;
            match (outcome, truth) {
                (Err(StoreError::NotFound(_)), None) => {}
                (Ok(blame), Some(truth)) if truth == written => self.note(blame),
                (Ok(_), _) => self.report.broken.push(format!("{name} is not what was stored")),
                (Err(error), _) => return Err(error),
            }
        }
        Ok(())
    }

    /// Repairs as an operator would, who takes the remedy if a share would grow too much.
    async fn repair(&mut self, node: usize, heaviest_helper: usize) -> Result<(), StoreError> {
        for whole in [false, true] {
            let order = RepairOrder::everything(false, whole);
            let tally = repair(&self.lab.roster, node, order, |_| {}).await?;
            self.note(tally.blame());
            self.report.wire_bytes += tally.wire_bytes;
            if tally.mixed_stripes > 0 {
                self.report.growth.push((heaviest_helper, tally.growth_bits));
            }
            if whole || tally.over_limit == 0 {
                self.report.broken.extend(tally.first_failure);
                break;
            }
            self.report.refused += 1;
        }
        Ok(())
    }

    /// Scrubs. Only the nodes that were held may be found wrong. Mixed shares are left to grow.
    async fn mend(&mut self) -> Result<(), StoreError> {
        let mend = self.drill.attack != Attack::Forgery;
        let options = ScrubOptions { mend, sweep: false };
        let scrubbed = Client::Nodes(self.lab.patient_client()?).scrub(options, |_, _| {}).await?;
        for damage in scrubbed.damage {
            let Blame { liars, suspects, stale, .. } = damage.blame;
            let spoiled = (liars | suspects | stale) - self.held;
            if !spoiled.is_empty() {
                self.report.broken.push(format!("honest nodes have a wrong share: {spoiled}"));
            } else if let Some(error) = damage.unreadable {
                return Err(error);
            } else if mend && !damage.mended {
                self.report.broken.push(format!("a scrub did not mend nodes {}", damage.nodes()));
            }
        }
        Ok(())
    }

    fn note(&mut self, blame: Blame) {
        let framed = blame.liars - self.held;
        if !framed.is_empty() {
            self.report.broken.push(format!("honest nodes were called liars: {framed}"));
        }
        self.report.blame |= blame;
    }
}

fn name(text: &str) -> Name {
    Name::new(text).expect("the drill's names are short and plain")
}
