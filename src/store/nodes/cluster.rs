//! Connections to all the nodes, which are made again when they are lost.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Deref;
use std::sync::Arc;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;
use tokio::io::Interest;
use tokio::net::{UdpSocket, lookup_host};

use super::message::{self, Call, MAX_MESSAGE_LEN, PROTOCOL, Request};
use crate::code::PathSet;
use crate::link::{DialSpec, Dialer, PublicKey, Service, Stream, Transport};
use crate::store::code::Shape;
use crate::store::error::{Fault, StoreError};
use crate::store::keys::Store;
use crate::store::rounds::{Answers, Rounds, Timing, Wait};
use crate::wire::Secret;

/// As many calls as one node serves at once for another.
const CALLS_AT_ONCE: usize = 16;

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

pub(in crate::store) struct Cluster {
    pub store: Arc<Store>,
    rounds: Rounds,
    dialers: Vec<Dialer>,
    /// The highest first byte of an id. Only a simulation, which chooses its names, has fewer than 256 buckets.
    pub last_bucket: u8,
}

impl Deref for Cluster {
    type Target = Rounds;

    fn deref(&self) -> &Rounds {
        &self.rounds
    }
}

impl Cluster {
    pub fn new(roster: &Roster, nodes: PathSet) -> Self {
        let dialer = |member: &Member| {
            let spec =
                DialSpec::new(member.address.clone(), roster.key.clone(), member.keys.clone());
            Dialer::new(spec, Service::Store)
        };
        let addresses = roster.members.iter().map(|member| member.address.clone()).collect();
        Self {
            store: roster.store.clone(),
            rounds: Rounds::new("node", addresses, nodes, roster.timing, roster.timing.timeout),
            dialers: roster.members.iter().map(dialer).collect(),
            last_bucket: u8::MAX,
        }
    }

    /// Reaches each node over the link that `link` gives for it.
    #[cfg(test)]
    pub fn over(
        self,
        link: impl Fn(usize) -> crate::link::memory::MemoryLink,
        last_bucket: u8,
    ) -> Self {
        let dialers = self
            .dialers
            .into_iter()
            .enumerate()
            .map(|(node, it)| it.with_link(Arc::new(link(node))));
        Self { dialers: dialers.collect(), last_bucket, ..self }
    }

    pub fn shape(&self) -> Shape {
        self.store.shape()
    }

    /// Starts a call.
    pub async fn open(&self, node: usize, call: Call) -> Result<Stream, Fault> {
        // The dial goes on, since the node may be needed, and may be starting.
        let probing = async {
            if !self.is_up(node) && port_is_closed(&self.dialers[node].address()).await {
                self.note_absent(node);
            }
            std::future::pending().await
        };
        let link = tokio::select! {
            biased;
            link = self.dialers[node].connect() => link?,
            never = probing => never,
        };
        self.note_up(node);
        let mut stream = link.open().await?;
        let request = Request { protocol: PROTOCOL, store: self.store.id, node, call };
        message::send(&mut stream.writer, &request).await?;
        Ok(stream)
    }

    /// Makes a call that has one answer, of at most `limit` bytes.
    pub async fn call<T: DeserializeOwned>(
        &self,
        node: usize,
        call: &Call,
        limit: usize,
    ) -> Result<T, Fault> {
        let attempt = || async move {
            let mut stream = self.open(node, call.clone()).await?;
            message::receive(&mut stream.reader, limit).await
        };
        self.persist(node, attempt).await
    }

    /// Does `work` for each first byte of an id.
    pub async fn in_every_bucket<T, F>(&self, work: impl Fn(u8) -> F) -> Result<Vec<T>, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        self.at_once((0..=self.last_bucket).collect(), work).await
    }

    /// Does `work` for each item, several at a time, so that each does not cost a round trip.
    pub async fn at_once<I, T, F>(
        &self,
        items: Vec<I>,
        work: impl Fn(I) -> F,
    ) -> Result<Vec<T>, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        stream::iter(items).map(work).buffered(CALLS_AT_ONCE).try_collect().await
    }

    /// Makes a call that has one short answer at each of `nodes`.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        nodes: PathSet,
        call: &Call,
        wait: Wait,
    ) -> Answers<T> {
        self.each(nodes, wait, |node| self.call(node, call, MAX_MESSAGE_LEN)).await
    }
}

/// Whether the host says that nothing listens at `address`, which QUIC does not hear. This sends one
/// byte, which a node ignores, and never returns if the host says nothing.
async fn port_is_closed(address: &str) -> bool {
    let (Transport::Udp, address) = Transport::of(address) else { return false };
    let is_refused = async |remote: SocketAddr| {
        let socket = match remote {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?,
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?,
        };
        socket.connect(remote).await?;
        socket.send(&[0]).await?;
        socket.ready(Interest::ERROR).await?;
        let error = socket.take_error()?;
        std::io::Result::Ok(error.is_some_and(|it| it.kind() == ErrorKind::ConnectionRefused))
    };
    let Ok(remotes) = lookup_host(address).await else { return false };
    for remote in remotes.collect::<Vec<_>>() {
        if !is_refused(remote).await.unwrap_or(false) {
            return false;
        }
    }
    true
}
