//! The shares of one put, on their way to the nodes. A share whose connection is lost goes on where
//! its node says that it stopped.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::code::PathSet;
use crate::link::Stream;
use crate::store::error::{Fault, StoreError};
use crate::store::nodes::cluster::Cluster;
use crate::store::nodes::message::{self, Call, Looked, MAX_MESSAGE_LEN, StageTag, stage_tag};
use crate::store::places::{self, Batching};
use crate::store::record::Object;
use crate::store::rounds::{Retries, Wait};
use crate::wire::serialize;

/// The latest packets are kept to be sent again, up to this many bytes for each node. That is more
/// than a connection holds, unless the connection is both long and fast.
const KEPT_BYTES: usize = 6 << 20;

pub(in crate::store) struct Uploads<'a> {
    cluster: &'a Cluster,
    each: Vec<Share>,
    recent: Recent,
}

#[derive(Default)]
struct Recent {
    tag: StageTag,
    /// The number of the first of `stripes`, each of which has a packet for every node.
    first: u64,
    stripes: VecDeque<Vec<Vec<Bytes>>>,
}

struct Share {
    node: usize,
    stream: Option<Stream>,
    has_begun: bool,
    /// The stripes that this stream, and those before it, have been given.
    sent: u64,
}

impl<'a> Uploads<'a> {
    pub fn new(cluster: &'a Cluster, nodes: PathSet) -> Self {
        let upload = |node| Share { node, stream: None, has_begun: false, sent: 0 };
        Self { cluster, each: nodes.iter().map(upload).collect(), recent: Recent::default() }
    }

    async fn advance(&mut self, end: Option<&Object>) -> PathSet {
        let (cluster, recent) = (self.cluster, &self.recent);
        let steps = self.each.iter_mut().map(|it| (it.node, it.advance(cluster, recent, end)));
        let wait = Wait::Thorough(cluster.shape().write_quorum());
        let nodes = cluster.round(steps.collect(), wait).await.nodes();
        self.each.retain(|upload| nodes.contains(upload.node));
        nodes
    }
}

impl places::Upload for Uploads<'_> {
    fn batching(&self) -> Batching {
        Batching { stripes: 1, ahead: 3 }
    }

    async fn send(&mut self, packets: Vec<Vec<Bytes>>) -> Result<u64, StoreError> {
        let lens: Vec<usize> = packets.iter().map(|it| it.iter().map(Bytes::len).sum()).collect();
        if self.recent.stripes.is_empty() {
            self.recent.tag = stage_tag(&packets[0][0]);
        } else if self.recent.stripes.len() * lens[0] > KEPT_BYTES {
            self.recent.stripes.pop_front();
            self.recent.first += 1;
        }
        self.recent.stripes.push_back(packets);
        let nodes = self.advance(None).await;
        self.cluster.require(nodes, self.cluster.shape().write_quorum(), "take the data")?;
        Ok(nodes.iter().map(|node| lens[node] as u64 + 4).sum())
    }

    async fn finish(mut self, object: &Object) -> Result<PathSet, StoreError> {
        let (staged, cluster) = (self.advance(Some(object)).await, self.cluster);
        let outcome = cluster.require(staged, cluster.shape().write_quorum(), "store the data");
        if outcome.is_err() {
            cluster.ask::<()>(staged, &Call::Discard(*object), Wait::Brisk(0)).await;
        }
        outcome.map(|()| staged)
    }

    /// Ends the shares without an object, so that the nodes refuse and drop them. The close of a busy
    /// connection may not reach a node, which would then wait for the rest.
    async fn abandon(self) {
        let end = async |mut stream: Stream| {
            for _ in 0..2 {
                stream.writer.write(Vec::new()).await?;
            }
            match message::receive(&mut stream.reader, MAX_MESSAGE_LEN).await {
                Err(Fault::Declined(_) | Fault::Full(_)) => Ok(()),
                outcome => outcome,
            }
        };
        let steps = self.each.into_iter().filter_map(|it| Some((it.node, end(it.stream?))));
        self.cluster.round(steps.collect(), Wait::Brisk(0)).await;
    }
}

impl Share {
    /// Sends all that the node lacks and then, given the `end`, waits until the share is on disk.
    async fn advance(
        &mut self,
        cluster: &Cluster,
        recent: &Recent,
        end: Option<&Object>,
    ) -> Result<(), Fault> {
        let mut retries = Retries::default();
        while let Err(fault) = self.attempt(cluster, recent, end).await {
            cluster.retry(self.node, fault, &mut retries).await?;
            // The node may have stored the share, and only its answer been lost.
            if let Some(object) = end {
                let lookup = Call::Lookup(object.id);
                let (entry, _): Looked = cluster.call(self.node, &lookup, MAX_MESSAGE_LEN).await?;
                if entry.shares.contains(object) {
                    break;
                }
            }
        }
        Ok(())
    }

    async fn attempt(
        &mut self,
        cluster: &Cluster,
        recent: &Recent,
        end: Option<&Object>,
    ) -> Result<(), Fault> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None if !self.has_begun => cluster.open(self.node, Call::Stage).await?,
            None => {
                let mut stream = cluster.open(self.node, Call::Continue(recent.tag)).await?;
                self.sent = message::receive(&mut stream.reader, MAX_MESSAGE_LEN).await?;
                stream
            }
        };
        self.has_begun = !recent.stripes.is_empty();
        let lost = || Fault::Declined("it came back without the start of this put".to_owned());
        let next = self.sent.checked_sub(recent.first).ok_or_else(lost)?;
        for packets in recent.stripes.iter().skip(next as usize) {
            write(&mut stream, packets[self.node].clone()).await?;
            self.sent += 1;
        }
        let Some(object) = end else {
            self.stream = Some(stream);
            return Ok(());
        };
        write(&mut stream, Vec::new()).await?;
        write(&mut stream, vec![serialize(object).into()]).await?;
        message::receive(&mut stream.reader, MAX_MESSAGE_LEN).await
    }
}

async fn write(stream: &mut Stream, message: Vec<Bytes>) -> Result<(), Fault> {
    let Err(error) = stream.writer.write(message).await else { return Ok(()) };
    // A node that stops reading says why, as when its disk is full.
    match message::receive::<()>(&mut stream.reader, MAX_MESSAGE_LEN).await {
        Err(reason @ (Fault::Declined(_) | Fault::Full(_))) => Err(reason),
        _ => Err(error.into()),
    }
}
