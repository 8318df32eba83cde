//! The end of a forward that clients write to.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::sleep;

use super::MAX_CLIENTS;
use super::flow::{Flow, FlowTerms, Way};
use crate::config::Target;
use crate::mux::{Cause, Reader, Reset};
use crate::session::Event;
use crate::sync::Lock;
use crate::sys::udp::{Datagram, Peer, Socket};
use crate::text::escape;
use crate::throttled_log::ThrottledLog;
use crate::tunnel::{Ask, Entrance, Tunnel};
use crate::wire::live::Channel;

/// How soon a target that was refused is asked for again.
const RETRY: Duration = Duration::from_secs(1);
const MAX_LINE: usize = 2 << 10;

pub(crate) struct LiveEntrance {
    entrance: Arc<Entrance>,
    terms: FlowTerms,
    ports: Vec<Socket>,
    clients: Mutex<Clients>,
    /// `None` until the exit has first answered. After that it holds the flow, while there is one.
    flow: watch::Sender<Option<Option<Arc<Flow>>>>,
}

/// A client is known by its port's index and its address. Its number is never given to another.
#[derive(Default)]
struct Clients {
    numbers: HashMap<(usize, Peer), (u32, Instant)>,
    peers: HashMap<u32, (usize, Peer)>,
    last_number: u32,
}

impl LiveEntrance {
    pub fn new(entrance: Arc<Entrance>, target: &Target, latency: Duration) -> Self {
        let (params, monitor) = (entrance.client.params, entrance.client.monitor.clone());
        Self {
            entrance,
            terms: FlowTerms { params, latency, monitor, label: target.to_string(), sender: None },
            ports: Vec::new(),
            clients: Mutex::default(),
            flow: watch::Sender::default(),
        }
    }

    /// Listens at one more address, and returns it with its port. A multicast group is joined on `interface`.
    pub fn listen(
        &mut self,
        address: SocketAddr,
        interface: Option<&str>,
    ) -> io::Result<SocketAddr> {
        let port = Socket::bind(address, interface)?;
        port.address().inspect(|_| self.ports.push(port))
    }

    /// Waits until the exit has taken the target, or has refused it.
    pub async fn answered(&self) {
        let _ = self.flow.subscribe().wait_for(Option::is_some).await;
    }

    /// Carries the forward on each session that the tunnel has, for ever.
    pub async fn run(self: Arc<Self>) {
        let reading = (0..self.ports.len()).map(|port| self.clone().read(port));
        let (_reading, mut last_refusal): (tokio::task::JoinSet<()>, _) = (reading.collect(), None);
        loop {
            let tunnel = self.entrance.established().await;
            let Err(why) = self.carry(&tunnel).await;
            if self.flow.send_replace(Some(None)).flatten().is_some() {
                last_refusal = None;
            }
            if matches!(why.cause, Cause::NotPermitted | Cause::Unreachable)
                && last_refusal.replace(why.to_string()) != last_refusal
            {
                tracing::warn!("datagrams are dropped: {why}");
            }
            // While the session is up, asking again at once would only fail in the same way.
            if !tunnel.driver.has(Event::Ended) {
                sleep(RETRY).await;
            }
        }
    }

    /// Sends on what clients write to `port`.
    /// With no flow, datagrams are dropped: they would be stale by the next.
    async fn read(self: Arc<Self>, port: usize) {
        let take = |it: Datagram<'_>| match &*self.flow.borrow() {
            Some(Some(flow)) => {
                flow.send(self.clients.locked().number((port, it.from)), it.bytes, it.age)
            }
            _ => self.terms.monitor.count_live(|counts| counts.dropped_datagrams += 1),
        };
        loop {
            let _ = self.ports[port].receive(take).await;
        }
    }

    async fn carry(&self, tunnel: &Tunnel) -> Result<std::convert::Infallible, Reset> {
        let label = &self.terms.label;
        let (_writer, mut reader) =
            tunnel.mux.open(Ask::Datagrams(self.terms.latency).label(label)).await?;
        // The exit names the channel once it is ready.
        let channel = read_line(&mut reader).await?.parse().ok().and_then(Channel::new);
        let open = channel
            .and_then(|it| Flow::start(tunnel, Some(it), self.terms.clone()))
            .ok_or_else(Reset::broken)?;
        let flow = &open.0;
        self.flow.send_replace(Some(Some(flow.clone())));
        let mut failures = ThrottledLog::default();
        let deliver = |client, datagram: &[u8]| {
            let Some((port, peer)) = self.clients.locked().peer(client) else { return false };
            let sent = self.ports[port].send_to(peer, datagram);
            sent.map_err(|error| {
                failures.warn(format_args!("{label}: a reply was dropped: {error}"))
            })
            .is_ok()
        };
        let warn = |way, text| match way {
            Way::Outgoing => tracing::warn!("{label}: {text}"),
            Way::Incoming => tracing::warn!("{label}: on the way back: {text}"),
        };
        let hearing = async {
            loop {
                let line = read_line(&mut reader).await?;
                tracing::warn!("{label}: the receiver says: {line}");
            }
        };
        tokio::select! {
            ended = hearing => ended,
            never = flow.run(deliver, warn) => never,
        }
    }
}

async fn read_line(reader: &mut Reader) -> Result<String, Reset> {
    let mut line = Vec::new();
    loop {
        match reader.read(1).await?.as_deref() {
            Some(b"\n") => return Ok(escape(line)),
            Some(byte) if line.len() < MAX_LINE => line.extend(byte),
            _ => return Err(Reset::broken()),
        }
    }
}

impl Clients {
    fn number(&mut self, client: (usize, Peer)) -> u32 {
        let now = Instant::now();
        if let Some((number, active_at)) = self.numbers.get_mut(&client) {
            *active_at = now;
            return *number;
        }
        if self.numbers.len() == MAX_CLIENTS
            && let Some((&idlest, &(number, _))) = self.numbers.iter().min_by_key(|(_, it)| it.1)
        {
            self.numbers.remove(&idlest);
            self.peers.remove(&number);
        }
        self.last_number = self.last_number.wrapping_add(1);
        while self.peers.contains_key(&self.last_number) {
            self.last_number = self.last_number.wrapping_add(1);
        }
        self.numbers.insert(client, (self.last_number, now));
        self.peers.insert(self.last_number, client);
        self.last_number
    }

    fn peer(&mut self, number: u32) -> Option<(usize, Peer)> {
        let client = *self.peers.get(&number)?;
        self.numbers.insert(client, (number, Instant::now()));
        Some(client)
    }
}
