//! Fetches the stripes of an object in order and decodes them, for `get`, `scrub` and repairs.
//!
//! A reader starts with the least traffic that should do. A stripe that this does not settle is fetched
//! again, whole and from every node, and so is the rest of the object.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::{JoinHandle, spawn_blocking};

use super::cluster::Cluster;
use super::message::{self, Call, Fetch, MAX_MESSAGE_LEN};
use crate::code::PathSet;
use crate::link::Stream;
use crate::store::code::Matrix;
use crate::store::error::{Fault, StoreError};
use crate::store::joined;
use crate::store::packet::{self, Decoded, Finish, StripeOf, decode};
use crate::store::record::Object;
use crate::store::report::Blame;
use crate::store::rounds::{Retries, Wait};

/// Stripes that are being decoded while the next one arrives.
const DEPTH: usize = 3;

/// Whom to ask for what.
#[derive(Clone)]
pub(in crate::store) enum Plan {
    /// Whole shares from k holders.
    Read,
    /// β rows from each of d holders.
    Repair(Matrix),
    /// Whole shares from every holder.
    Every,
    /// Whole shares from every node that may still answer, however long it takes.
    LastResort,
}

struct Attempt<T> {
    answered: PathSet,
    outcome: Result<Option<(T, Blame)>, StoreError>,
}

pub(in crate::store) struct Reader<'a, T> {
    cluster: &'a Cluster,
    object: Object,
    holders: PathSet,
    plan: Plan,
    finish: Arc<Finish<T>>,
    feeds: Vec<Feed>,
    /// The nodes that this plan has turned to, whether or not they are still feeding.
    asked: PathSet,
    next_stripe: u64,
    end: u64,
    decoding: VecDeque<JoinHandle<Attempt<T>>>,
    pub blame: Blame,
    pub wire_bytes: u64,
}

struct Feed {
    node: usize,
    stream: Option<Stream>,
}

impl<'a, T: Send + 'static> Reader<'a, T> {
    pub fn new(
        cluster: &'a Cluster,
        object: Object,
        holders: PathSet,
        plan: Plan,
        finish: impl Fn(Decoded<'_>) -> Result<Option<T>, StoreError> + Send + Sync + 'static,
    ) -> Self {
        Self {
            cluster,
            object,
            holders,
            plan,
            finish: Arc::new(finish),
            feeds: Vec::new(),
            asked: PathSet::default(),
            next_stripe: 0,
            end: object.stripes(&cluster.store.code),
            decoding: VecDeque::new(),
            blame: Blame::default(),
            wire_bytes: 0,
        }
    }

    pub fn starting_at(self, stripe: u64) -> Self {
        Self { next_stripe: stripe, ..self }
    }

    pub fn ending_before(self, end: u64) -> Self {
        Self { end, ..self }
    }

    /// The next stripe, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<T>, StoreError> {
        loop {
            let wanted = self.end.min(self.next_stripe + DEPTH as u64);
            for stripe in self.next_stripe + self.decoding.len() as u64..wanted {
                self.start(stripe).await;
            }
            let Some(decoding) = self.decoding.pop_front() else { return Ok(None) };
            let Attempt { answered, outcome } = joined(decoding.await).await;
            if let Some((value, blame)) = outcome? {
                self.blame |= blame;
                self.next_stripe += 1;
                return Ok(Some(value));
            }
            self.plan = match self.plan {
                Plan::Read | Plan::Repair(_) => Plan::Every,
                Plan::Every => Plan::LastResort,
                Plan::LastResort => {
                    return Err(StoreError::Unreadable { stripe: self.next_stripe + 1, answered });
                }
            };
            self.decoding.clear();
            self.feeds.clear();
            self.asked = PathSet::default();
        }
    }

    /// Gathers one stripe, and hands it to another thread.
    async fn start(&mut self, stripe: u64) {
        let packets = self.gather(stripe).await;
        let (store, object, finish) =
            (self.cluster.store.clone(), self.object, self.finish.clone());
        let projection = self.projection().cloned();
        self.decoding.push_back(spawn_blocking(move || {
            let place = StripeOf { store: &store, object: &object, stripe };
            let outcome = decode(place, &packets, projection.as_ref(), &*finish);
            Attempt { answered: PathSet::filled(&packets), outcome }
        }));
    }

    /// One packet from each feed. Feeds that fail are replaced while there are nodes to turn to.
    async fn gather(&mut self, stripe: u64) -> Vec<Option<Bytes>> {
        let (cluster, counts) = (self.cluster, self.cluster.shape().counts());
        let projection = self.projection().map(|matrix| matrix.cells().to_vec());
        let fetch = Fetch { object: self.object, first_stripe: stripe, projection, end: self.end };
        let mut packets = vec![None; counts.nodes];
        loop {
            let holders = self.holders & cluster.prompt();
            let (candidates, wanted) = match self.plan {
                Plan::Read => (holders, counts.read),
                Plan::Repair(_) => (holders, counts.helpers),
                Plan::Every => (holders, counts.nodes),
                Plan::LastResort => (cluster.reachable(), counts.nodes),
            };
            // The first nodes hold the source rows themselves, which need no solving.
            for node in (candidates - self.asked).iter().take(wanted - self.feeds.len()) {
                self.feeds.push(Feed { node, stream: None });
                self.asked.insert(node);
            }
            let have = PathSet::filled(&packets);
            let enough = self.feeds.len().saturating_sub(counts.tolerate + have.len());
            let wait = match self.plan {
                Plan::Read | Plan::Repair(_) => Wait::Brisk(enough),
                Plan::Every => Wait::Thorough(enough),
                Plan::LastResort => Wait::All,
            };
            let owing = self.feeds.iter_mut().filter(|feed| !have.contains(feed.node));
            let steps = owing.map(|feed| (feed.node, feed.next(cluster, &fetch))).collect();
            let answers = cluster.round(steps, wait).await;
            for (slot, packet) in packets.iter_mut().zip(answers.values) {
                self.wire_bytes += packet.as_ref().map_or(0, |packet| packet.len() as u64);
                *slot = slot.take().or(packet);
            }
            if answers.faults.is_empty() {
                return packets;
            }
            answers.faults.iter().for_each(|(node, fault)| self.drop_feed(*node, fault));
        }
    }

    fn drop_feed(&mut self, node: usize, fault: &Fault) {
        self.feeds.retain(|feed| feed.node != node);
        let mut blame = Blame::default();
        match fault {
            Fault::Garbled => blame.liars.insert(node),
            Fault::Declined(_) => blame.stale.insert(node),
            _ => blame.down.insert(node),
        }
        self.blame |= blame;
    }

    fn projection(&self) -> Option<&Matrix> {
        match &self.plan {
            Plan::Repair(projection) => Some(projection),
            _ => None,
        }
    }
}

impl Feed {
    async fn next(&mut self, cluster: &Cluster, fetch: &Fetch) -> Result<Bytes, Fault> {
        let mut retries = Retries::default();
        loop {
            match self.attempt(cluster, fetch).await {
                Ok(packet) => return Ok(packet),
                Err(fault) => cluster.retry(self.node, fault, &mut retries).await?,
            }
            self.stream = None;
        }
    }

    async fn attempt(&mut self, cluster: &Cluster, fetch: &Fetch) -> Result<Bytes, Fault> {
        let stream = match &mut self.stream {
            Some(stream) => stream,
            None => {
                let mut stream = cluster.open(self.node, Call::Fetch(fetch.clone())).await?;
                message::receive::<()>(&mut stream.reader, MAX_MESSAGE_LEN).await?;
                self.stream.insert(stream)
            }
        };
        let limit = packet::max_len(&cluster.store, fetch.object.symbols);
        let packet = message::receive_bytes(&mut stream.reader, limit).await?;
        if packet.is_empty() { Err(Fault::Garbled) } else { Ok(packet) }
    }
}
