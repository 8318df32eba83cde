//! Connections to all the nodes, and rounds of calls that no one node can hold up.

use std::future::poll_fn;
use std::ops::BitOrAssign;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};

use super::error::{Fault, StoreError};
use super::keys::Store;
use super::message::{self, Call, MAX_MESSAGE_LEN, Request};
use super::{FORMAT, code::Shape};
use crate::code::PathSet;
use crate::link::{DialSpec, Dialer, PublicKey, Service, Stream};
use crate::sync::Lock;
use crate::wire::Secret;

/// Going on without a node costs a write or a scrub more than it costs a read, and a node may be
/// busy with its disk. They wait this many times as long.
const THOROUGH_PATIENCE: u32 = 5;

/// A store and the way to its nodes, as one party sees them.
#[derive(Clone, Debug)]
pub(crate) struct Roster {
    pub store: Arc<Store>,
    pub members: Vec<Member>,
    /// This party's own key for QUIC.
    pub key: Secret,
    pub timing: Timing,
}

#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub address: String,
    pub keys: Vec<PublicKey>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    /// How long to wait for a node that is needed.
    pub timeout: Duration,
    /// How long to wait for a node once enough others have answered.
    pub patience: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(30), patience: Duration::from_secs(2) }
    }
}

/// What an operation learned about the nodes. It is reported, and never used to decode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Blame {
    /// They sent something that the client never stored.
    pub liars: PathSet,
    /// They differ from some candidates for a stripe, but not all.
    pub suspects: PathSet,
    /// They lack the current version, or say so.
    pub stale: PathSet,
    /// They did not answer.
    pub down: PathSet,
}

impl BitOrAssign for Blame {
    fn bitor_assign(&mut self, other: Self) {
        self.liars |= other.liars;
        self.suspects = (self.suspects | other.suspects) - self.liars;
        self.stale = (self.stale | other.stale) - self.liars;
        self.down |= other.down;
    }
}

/// When a round stops waiting for the rest.
#[derive(Clone, Copy)]
pub(super) enum Wait {
    /// A short while after this many have answered.
    Brisk(usize),
    /// A longer while after this many have.
    Thorough(usize),
    /// Only at the time-out.
    All,
}

/// The outcome of a round, by node.
pub(super) struct Answers<T> {
    pub values: Vec<Option<T>>,
    pub faults: Vec<(usize, Fault)>,
}

impl<T> Answers<T> {
    pub fn nodes(&self) -> PathSet {
        PathSet::filled(&self.values)
    }
}

/// The nodes, for the length of one command. It remembers which of them are not worth waiting for.
pub(super) struct Cluster {
    pub store: Arc<Store>,
    pub timing: Timing,
    /// The nodes that may be asked: all, or all but the one that is being repaired.
    pub nodes: PathSet,
    dialers: Vec<Dialer>,
    health: Mutex<Health>,
}

struct Health {
    /// Left behind by a round. Until they answer again, they are waited for only if needed.
    late: PathSet,
    /// Unreachable, or silent for the whole time-out.
    gone: PathSet,
    /// Every node that the command has had to do without, even if it answered again later.
    missed: PathSet,
    last_faults: Vec<Option<String>>,
}

impl Cluster {
    pub fn new(roster: &Roster, nodes: PathSet) -> Self {
        let dialer = |member: &Member| {
            let spec =
                DialSpec::new(member.address.clone(), roster.key.clone(), member.keys.clone());
            Dialer::new(spec, Service::Store)
        };
        let (none, last_faults) = (PathSet::default(), vec![None; roster.members.len()]);
        Self {
            store: roster.store.clone(),
            timing: roster.timing,
            nodes,
            dialers: roster.members.iter().map(dialer).collect(),
            health: Mutex::new(Health { late: none, gone: none, missed: none, last_faults }),
        }
    }

    pub fn shape(&self) -> Shape {
        self.store.shape()
    }

    /// The nodes that have kept up so far.
    pub fn prompt(&self) -> PathSet {
        self.reachable() - self.health.locked().late
    }

    pub fn reachable(&self) -> PathSet {
        self.nodes - self.health.locked().gone
    }

    pub fn down(&self) -> PathSet {
        self.health.locked().missed
    }

    /// Notes the nodes that gave no answer to a question that every sound node can answer.
    pub fn expect_all<T>(&self, answers: &Answers<T>) {
        self.health.locked().missed |= self.nodes - answers.nodes();
    }

    /// Starts a call.
    pub async fn open(&self, node: usize, call: Call) -> Result<Stream, Fault> {
        let mut stream = self.dialers[node].connect().await?.open().await?;
        let request = Request { format: FORMAT, store: self.store.id, node, call };
        message::send(&mut stream.writer, &request).await?;
        Ok(stream)
    }

    /// Makes a call that has one answer at each of `nodes`.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        nodes: PathSet,
        call: &Call,
        wait: Wait,
    ) -> Answers<T> {
        let ask = |node| async move {
            let mut stream = self.open(node, call.clone()).await?;
            message::receive(&mut stream.reader, MAX_MESSAGE_LEN).await
        };
        self.round(nodes.iter().map(|node| (node, ask(node))).collect(), wait).await
    }

    /// Runs one step at several nodes at once. A step that is not waited for is dropped halfway,
    /// so the caller must give up that node's stream.
    pub async fn round<T, F>(&self, steps: Vec<(usize, F)>, wait: Wait) -> Answers<T>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let (enough, patience) = match wait {
            Wait::Brisk(enough) => (enough, self.timing.patience),
            Wait::Thorough(enough) => (enough, self.timing.patience * THOROUGH_PATIENCE),
            Wait::All => (usize::MAX, self.timing.timeout),
        };
        let mut pending: Vec<(usize, Pin<Box<F>>)> =
            steps.into_iter().map(|(node, step)| (node, Box::pin(step))).collect();
        let values = self.dialers.iter().map(|_| None).collect();
        let mut answers = Answers { values, faults: Vec::new() };
        let (mut timer, mut hurried) = (pin!(sleep(self.timing.timeout)), false);
        let late = self.health.locked().late;
        poll_fn(|context| {
            pending.retain_mut(|(node, step)| {
                match step.as_mut().poll(context) {
                    Poll::Pending => return true,
                    Poll::Ready(Ok(value)) => answers.values[*node] = Some(value),
                    Poll::Ready(Err(fault)) => answers.faults.push((*node, fault)),
                }
                false
            });
            if pending.is_empty() {
                return Poll::Ready(());
            }
            if !hurried && answers.nodes().len() >= enough {
                let deadline = timer.deadline().min(Instant::now() + patience);
                timer.as_mut().reset(deadline);
                hurried = true;
            }
            if hurried && pending.iter().all(|(node, _)| late.contains(*node)) {
                return Poll::Ready(());
            }
            timer.as_mut().poll(context)
        })
        .await;
        answers.faults.extend(pending.iter().map(|(node, _)| (*node, Fault::Late)));
        self.remember(&answers, hurried);
        answers
    }

    fn remember<T>(&self, answers: &Answers<T>, hurried: bool) {
        let mut health = self.health.locked();
        health.late = health.late - answers.nodes();
        for (node, fault) in &answers.faults {
            match fault {
                Fault::Late if hurried => health.late.insert(*node),
                Fault::Late | Fault::Stuck | Fault::Net(_) => health.gone.insert(*node),
                Fault::Declined(_) | Fault::Garbled => {}
            }
            health.last_faults[*node] = Some(fault.to_string());
        }
        health.missed = health.missed | health.late | health.gone;
    }

    /// Fails, with every other node's reason, unless `nodes` are at least `needed`.
    pub fn require(
        &self,
        nodes: PathSet,
        needed: usize,
        must: &'static str,
    ) -> Result<(), StoreError> {
        if nodes.len() >= needed {
            return Ok(());
        }
        let reason = |node: usize| Some(format!("node {} ({})", node + 1, self.reason(node)?));
        let reasons: Vec<String> = (self.nodes - nodes).iter().filter_map(reason).collect();
        Err(StoreError::Quorum { must, got: nodes.len(), needed, reasons: reasons.join(", ") })
    }

    /// The address of `node` and what last went wrong there, if anything did.
    pub fn reason(&self, node: usize) -> Option<String> {
        let fault = self.health.locked().last_faults[node].clone()?;
        Some(format!("{}: {fault}", self.dialers[node].address()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Keys;
    use crate::store::code::{Code, Counts};

    /// A round in which node i answers after `delays[i]` milliseconds.
    async fn round(cluster: &Cluster, delays: [u64; 3], enough: usize) -> PathSet {
        let step = |delay| async move {
            if delay > 0 {
                sleep(Duration::from_millis(delay)).await;
            }
            Ok::<(), Fault>(())
        };
        let steps = delays.into_iter().map(step).enumerate().collect();
        cluster.round(steps, Wait::Brisk(enough)).await.nodes()
    }

    #[tokio::test]
    async fn a_late_node_is_waited_for_again_only_when_it_is_needed() {
        let counts = Counts { nodes: 3, read: 2, helpers: 2, tolerate: 0 };
        let code = Code::search(Shape::minimum_storage(counts).unwrap()).unwrap();
        let key = Secret::generate();
        let store = Arc::new(Store::new(code, Keys::new(&key).signing_key()));
        let members = vec![Member { address: String::new(), keys: Vec::new() }; 3];
        let timing = Timing { patience: Duration::from_millis(100), ..Timing::default() };
        let (all, first_two) = (store.shape().all_nodes(), (0..2).collect());
        let cluster = Cluster::new(&Roster { store, members, key, timing }, all);

        assert_eq!(round(&cluster, [0, 0, 20_000], 2).await, first_two);
        assert_eq!((cluster.prompt(), cluster.reachable()), (first_two, all));
        assert_eq!(round(&cluster, [0, 0, 50], 2).await, first_two);
        assert_eq!(round(&cluster, [0, 0, 200], 3).await, all);
        assert_eq!((cluster.prompt(), cluster.down()), (all, all - first_two));
    }
}
