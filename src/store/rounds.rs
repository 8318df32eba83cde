//! Rounds of calls that no one node can hold up. A "node" here may also be a back end.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Mutex, MutexGuard};
use std::task::Poll;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};

use super::error::{Fault, StoreError};
use super::report::Blame;
use crate::code::PathSet;
use crate::link::{Backoff, LinkError};
use crate::runtime::sleep_while_running;
use crate::sync::Lock;

/// Going on without a node costs a write or a scrub more than it costs a read, and a node may be
/// busy with its disk. Writes and scrubs wait this many times as long.
const THOROUGH_PATIENCE: u32 = 5;
/// A node that has failed gets a new chance after this many times the wait that it has cost, and no
/// sooner than `MIN_PARDON`.
const PARDON_FACTOR: u32 = 10;
const MIN_PARDON: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    /// How long to wait for a node that is needed.
    pub timeout: Duration,
    /// How long to wait for a node once enough others have answered. If the others took longer than this, the
    /// node gets as long again as they took.
    pub patience: Duration,
    /// As `patience`, for a node that has not even connected.
    pub first_contact: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        let (timeout, patience) = (Duration::from_secs(30), Duration::from_secs(2));
        Self { timeout, patience, first_contact: Duration::from_millis(700) }
    }
}

impl Timing {
    /// A patience that the user has chosen holds for every node.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, first_contact: patience, ..self }
    }
}

/// When a round stops waiting for the rest.
#[derive(Clone, Copy)]
pub(super) enum Wait {
    /// A short while after this many nodes have answered.
    Brisk(usize),
    /// `THOROUGH_PATIENCE` times as long after this many nodes have answered.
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

/// Runs rounds of calls, and remembers which nodes are not worth waiting for.
pub(super) struct Rounds {
    pub timing: Timing,
    /// The nodes that may be asked: all, or all but the one that is being repaired.
    pub nodes: PathSet,
    /// What users know a node as.
    pub noun: &'static str,
    /// The longest that a round may take.
    limit: Duration,
    pub addresses: Vec<String>,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    /// Nodes that have been reached, and not given up on since. If one fails, it is tried again.
    up: PathSet,
    /// Nodes that a round has left behind. Until they answer again, they are waited for only if needed.
    late: PathSet,
    /// Nodes that were unreachable, or silent for the whole time-out.
    gone: PathSet,
    /// Nodes whose hosts have said that nothing listens there.
    absent: PathSet,
    /// Nodes whose last fault was a lack of room.
    full: PathSet,
    /// When each node stops being late or gone.
    pardons: Vec<Option<Instant>>,
    /// Every node that the command has had to do without, even if it answered again later.
    missed: PathSet,
    last_faults: Vec<Option<String>>,
}

/// Paces one step's attempts at one node.
#[derive(Default)]
pub(super) struct Retries {
    backoff: Backoff,
    first_failure: Option<Instant>,
}

impl Rounds {
    pub fn new(
        noun: &'static str,
        addresses: Vec<String>,
        nodes: PathSet,
        timing: Timing,
        limit: Duration,
    ) -> Self {
        let (pardons, last_faults) = (vec![None; addresses.len()], vec![None; addresses.len()]);
        let health = Mutex::new(Health { pardons, last_faults, ..Health::default() });
        Self { timing, nodes, noun, limit, addresses, health }
    }

    fn health(&self) -> MutexGuard<'_, Health> {
        let (mut health, now) = (self.health.locked(), Instant::now());
        for node in (health.late | health.gone).iter() {
            if health.pardons[node].take_if(|at| *at <= now).is_some() {
                health.late.remove(node);
                health.gone.remove(node);
            }
        }
        health
    }

    /// The nodes that have kept up lately.
    pub fn prompt(&self) -> PathSet {
        let health = self.health();
        self.nodes - health.gone - health.late
    }

    pub fn reachable(&self) -> PathSet {
        self.nodes - self.health().gone
    }

    pub fn down(&self) -> PathSet {
        self.health().missed
    }

    /// As `down`, but clears the set. It is for a service, which tells of each outage while it lasts.
    pub fn take_down(&self) -> PathSet {
        std::mem::take(&mut self.health().missed)
    }

    pub fn with_down(&self, mut blame: Blame) -> Blame {
        blame.down |= self.down();
        blame
    }

    pub fn is_up(&self, node: usize) -> bool {
        self.health().up.contains(node)
    }

    pub fn note_up(&self, node: usize) {
        let mut health = self.health();
        health.up.insert(node);
        health.absent.remove(node);
    }

    /// Stops waiting for `node` unless it is needed.
    pub fn note_absent(&self, node: usize) {
        let mut health = self.health();
        health.late.insert(node);
        health.absent.insert(node);
        health.pardons[node].get_or_insert(Instant::now() + MIN_PARDON);
    }

    /// Notes the nodes that gave no answer to a question that every sound node can answer.
    pub fn expect_all<T>(&self, answers: &Answers<T>) {
        self.note_missed(self.nodes - answers.nodes());
    }

    pub fn note_missed(&self, nodes: PathSet) {
        self.health().missed |= nodes;
    }

    /// Waits before another attempt, or gives `fault` back if none is worth making.
    pub async fn retry(&self, node: usize, fault: Fault, state: &mut Retries) -> Result<(), Fault> {
        let may_pass = match fault {
            Fault::Net(LinkError::Refused(_) | LinkError::TooLong { .. }) => false,
            Fault::Net(_) | Fault::Unreachable(_) => self.is_up(node),
            // HTTP has tried again already.
            Fault::Busy(_) => false,
            Fault::Late | Fault::Stuck | Fault::Declined(_) | Fault::Full(_) | Fault::Garbled => {
                false
            }
        };
        let since = *state.first_failure.get_or_insert_with(Instant::now);
        if !may_pass || since.elapsed() > self.timing.timeout {
            return Err(fault);
        }
        state.backoff.wait().await;
        Ok(())
    }

    /// Makes attempts until one has an answer, or no more are worth making.
    pub async fn persist<T, F>(&self, node: usize, attempt: impl Fn() -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let mut retries = Retries::default();
        loop {
            match attempt().await {
                Ok(value) => return Ok(value),
                Err(fault) => self.retry(node, fault, &mut retries).await?,
            }
        }
    }

    /// A round of the same step at each of `nodes`.
    pub async fn each<T, F>(
        &self,
        nodes: PathSet,
        wait: Wait,
        step: impl Fn(usize) -> F,
    ) -> Answers<T>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let steps = nodes.iter().map(|node| (node, step(node))).collect();
        self.round(steps, wait).await
    }

    /// The first answer that `accept` takes. It asks one of `nodes` after another, and the next as soon as
    /// one has failed or has tried its patience.
    pub async fn first<T, U, F>(
        &self,
        nodes: PathSet,
        step: impl Fn(usize) -> F,
        accept: impl Fn(T) -> Option<U>,
    ) -> Option<U>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let (prompt, mut asked) = (self.prompt(), FuturesUnordered::new());
        let order: Vec<usize> = (nodes & prompt).iter().chain((nodes - prompt).iter()).collect();
        let (mut order, mut slow) = (order.into_iter(), PathSet::default());
        let ask = async |node| {
            (
                node,
                self.each(PathSet::from_iter([node]), Wait::All, &step).await.values[node].take(),
            )
        };
        let began = Instant::now();
        loop {
            if let Some(node) = order.next() {
                slow.insert(node);
                asked.push(ask(node));
            }
            let Ok(answer) = timeout(self.timing.patience, asked.next()).await else { continue };
            let (node, value) = answer?;
            slow.remove(node);
            if let Some(accepted) = value.and_then(&accept) {
                let overtaken = slow.iter().filter(|it| *it < node && prompt.contains(*it));
                overtaken.for_each(|node| self.note_fault(node, &Fault::Late, true, began));
                return Some(accepted);
            }
        }
    }

    /// Runs one step at several nodes at once. A step that is not waited for is dropped halfway,
    /// so the caller must give up that node's stream.
    pub async fn round<T, F>(&self, steps: Vec<(usize, F)>, wait: Wait) -> Answers<T>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let (enough, factor) = match wait {
            Wait::Brisk(enough) => (enough, 1),
            Wait::Thorough(enough) => (enough, THOROUGH_PATIENCE),
            Wait::All => (usize::MAX, 1),
        };
        let mut pending: Vec<(usize, Pin<Box<F>>)> =
            steps.into_iter().map(|(node, step)| (node, Box::pin(step))).collect();
        let values = self.addresses.iter().map(|_| None).collect();
        let (mut answers, began) = (Answers { values, faults: Vec::new() }, Instant::now());
        let (mut limit, mut hurry) = (pin!(sleep_while_running(self.limit)), None);
        poll_fn(|context| {
            pending.retain_mut(|(node, step)| {
                match step.as_mut().poll(context) {
                    Poll::Pending => return true,
                    Poll::Ready(Ok(value)) => answers.values[*node] = Some(value),
                    Poll::Ready(Err(fault)) => {
                        self.note_fault(*node, &fault, false, began);
                        answers.faults.push((*node, fault));
                    }
                }
                false
            });
            if pending.is_empty() {
                return Poll::Ready(());
            }
            if answers.nodes().len() >= enough {
                let [first_contact, patience] = hurry.get_or_insert_with(|| {
                    [self.timing.first_contact, self.timing.patience].map(|time| {
                        Some(Box::pin(sleep_while_running(time.max(began.elapsed()) * factor)))
                    })
                });
                let [strangers_are_late, all_are_late] = [first_contact, patience].map(|timer| {
                    timer.take_if(|timer| timer.as_mut().poll(context).is_ready());
                    timer.is_none()
                });
                let health = self.health();
                let is_late = |node| {
                    health.late.contains(node) || strangers_are_late && !health.up.contains(node)
                };
                if all_are_late || pending.iter().all(|(node, _)| is_late(*node)) {
                    return Poll::Ready(());
                }
            }
            limit.as_mut().poll(context)
        })
        .await;
        for (node, _) in pending {
            self.note_fault(node, &Fault::Late, hurry.is_some(), began);
            answers.faults.push((node, Fault::Late));
        }
        let mut health = self.health();
        (health.late, health.gone) = (health.late - answers.nodes(), health.gone - answers.nodes());
        health.up |= answers.nodes();
        answers
    }

    fn note_fault(&self, node: usize, fault: &Fault, was_hurried: bool, began: Instant) {
        let mut health = self.health();
        health.last_faults[node] = Some(match fault {
            Fault::Late if health.absent.contains(node) => "nothing listens there".to_owned(),
            _ => fault.to_string(),
        });
        match fault {
            Fault::Full(_) => health.full.insert(node),
            _ => health.full.remove(node),
        }
        let was_shunned = (health.late | health.gone).contains(node);
        match fault {
            _ if !fault.is_silence() => return,
            Fault::Late if was_hurried => health.late.insert(node),
            _ => health.gone.insert(node),
        }
        if !was_shunned {
            let rest = (began.elapsed() * PARDON_FACTOR).max(MIN_PARDON);
            health.pardons[node] = Some(Instant::now() + rest);
        }
        health.up.remove(node);
        health.missed.insert(node);
    }

    /// Gives `node` a reason for being left out of rounds.
    pub fn explain(&self, node: usize, reason: String) {
        self.health().last_faults[node] = Some(reason);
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
        // No node is worth sparing now, so whatever comes next asks them all.
        self.health().gone = PathSet::default();
        let noun = self.noun;
        let reason = |node: usize| Some(format!("{noun} {} ({})", node + 1, self.reason(node)?));
        let reasons: Vec<String> = (self.nodes - nodes).iter().filter_map(reason).collect();
        let error = StoreError::Quorum {
            noun,
            must,
            got: nodes.len(),
            needed,
            reasons: reasons.join(", "),
        };
        let is_full = (self.nodes - (self.health().full - nodes)).len() < needed;
        Err(if is_full { StoreError::Full(error.into()) } else { error })
    }

    /// The address of `node` and what last went wrong there, if anything did.
    pub fn reason(&self, node: usize) -> Option<String> {
        let fault = self.health().last_faults[node].clone()?;
        Some(format!("{}: {fault}", self.addresses[node]))
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    fn rounds(patience: u64, first_contact: u64) -> Rounds {
        let [patience, first_contact] = [patience, first_contact].map(Duration::from_millis);
        let timing = Timing { patience, first_contact, ..Timing::default() };
        Rounds::new("node", vec![String::new(); 3], (0..3).collect(), timing, timing.timeout)
    }

    /// A round in which node i answers after `delays[i]` milliseconds.
    async fn round(rounds: &Rounds, delays: [u64; 3], enough: usize) -> PathSet {
        let step = |node: usize| async move {
            if delays[node] > 0 {
                sleep(Duration::from_millis(delays[node])).await;
            }
            Ok::<(), Fault>(())
        };
        rounds.each(rounds.nodes, Wait::Brisk(enough), step).await.nodes()
    }

    #[tokio::test]
    async fn a_late_node_is_waited_for_again_only_when_it_is_needed() {
        let (rounds, all, first_two) = (rounds(100, 100), (0..3).collect(), (0..2).collect());
        assert_eq!(round(&rounds, [0, 0, 20_000], 2).await, first_two);
        assert_eq!((rounds.prompt(), rounds.reachable()), (first_two, all));
        assert_eq!(round(&rounds, [0, 0, 50], 2).await, first_two);
        assert_eq!(round(&rounds, [0, 0, 200], 3).await, all);
        assert_eq!((rounds.prompt(), rounds.down()), (all, all - first_two));
    }

    #[tokio::test]
    async fn only_a_node_that_has_connected_gets_the_whole_patience() {
        let (strangers, acquainted) = (rounds(20_000, 1), rounds(20_000, 1));
        assert_eq!(round(&strangers, [0, 0, 10_000], 2).await.len(), 2);
        acquainted.note_up(2);
        assert_eq!(round(&acquainted, [0, 0, 200], 2).await.len(), 3);
    }
}
