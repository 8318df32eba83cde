//! The end of a forward that writes to the target, from a socket of its own for each client.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use super::flow::{Flow, FlowTerms, OpenFlow, Way};
use super::{LATENCIES, MAX_CLIENTS};
use crate::config::{Permit, Target};
use crate::mux::{Cause, Reset};
use crate::runtime::Server;
use crate::sync::Lock;
use crate::sys::udp::{Socket, is_broadcast};
use crate::sys::{Descriptor, descriptors_are_scarce};
use crate::throttled_log::ThrottledLog;
use crate::tunnel::{NotPermitted, Request};

/// A client's socket is closed after this long with no datagram either way, as RFC 4787 advises for
/// address translators.
const IDLE: Duration = Duration::from_secs(300);
const ECHOES_WAITING: usize = 1024;
const LOOKUP_INTERVAL: Duration = Duration::from_secs(10);

struct Clients {
    target: watch::Receiver<SocketAddr>,
    may_broadcast: bool,
    flow: Arc<Flow>,
    sockets: HashMap<u32, Client>,
    failures: Arc<Failures>,
}

struct Client {
    shared: Arc<(Socket, Mutex<Instant>)>,
    replies: AbortOnDropHandle<()>,
    _descriptor: Descriptor,
}

struct Failures {
    log: Mutex<ThrottledLog>,
    warnings: mpsc::Sender<String>,
}

/// Carries the datagrams of the forward that `request` asks for, while that is permitted. `for_all` holds the
/// permits for a sender that has no list of its own. Returns why this end ended the forward, if it did.
pub(crate) async fn serve(
    mut request: Request,
    latency: Duration,
    server: &Server,
    for_all: &[Permit],
) -> Option<Reset> {
    let why = carry(&mut request, latency, server, for_all).await.err()?;
    request.writer.reset(why.clone());
    Some(why)
}

/// What a drill gets back for a datagram: its first bytes, and its hash. That leaves the way back nearly idle.
pub(crate) fn echo_of(datagram: &[u8]) -> Vec<u8> {
    [&datagram[..datagram.len().min(4)], blake3::hash(datagram).as_bytes()].concat()
}

/// Answers each datagram, until the forward ends.
pub(crate) async fn echo(mut request: Request, latency: Duration, server: &Server) {
    let open = match open_flow(&mut request, latency, server) {
        Ok(open) => open,
        Err(why) => return request.writer.reset(why),
    };
    let (arrived, mut to_return) = mpsc::channel(ECHOES_WAITING);
    let running = open.0.run(
        |client, datagram: &[u8]| arrived.try_send((client, echo_of(datagram))).is_ok(),
        |_, _| (),
    );
    let returning = async {
        while let Some((client, datagram)) = to_return.recv().await {
            open.0.send(client, &datagram, Duration::ZERO);
        }
    };
    tokio::select! { () = running => {}, () = returning => {}, _ = request.reader.read(1) => {} }
}

/// Starts the forward's flow, and tells the entrance its channel.
fn open_flow(request: &mut Request, latency: Duration, server: &Server) -> Result<OpenFlow, Reset> {
    let terms = FlowTerms {
        params: server.config().params,
        latency: latency.clamp(*LATENCIES.start(), *LATENCIES.end()),
        monitor: server.monitor().clone(),
        label: request.label.clone(),
        sender: Some(request.account.name.clone()),
    };
    let open = Flow::start(&request.tunnel, None, terms).ok_or_else(|| {
        Reset::new(Cause::NotPermitted, "this tunnel has too many UDP forwards; start a second one")
    })?;
    request.writer.push(format!("{}\n", open.0.channel.id()).into());
    Ok(open)
}

async fn carry(
    request: &mut Request,
    latency: Duration,
    server: &Server,
    for_all: &[Permit],
) -> Result<(), Reset> {
    let not_permitted = |why: NotPermitted| Reset::new(Cause::NotPermitted, &why.to_string());
    let mut reloads = server.reloads();
    let target = request.permitted_target(for_all).map_err(not_permitted)?;
    let (label, name) = (target.to_string(), request.account.name.clone());
    let address = resolve(&target, None).await.map_err(|error| {
        Reset::new(Cause::Unreachable, &format!("the receiver cannot reach {label}: {error}"))
    })?;
    let may_broadcast = request.is_named(&target, for_all);
    if is_broadcast(address) && !may_broadcast {
        let why = format!(
            "{label} is a broadcast address; the receiver must permit it by name, and not with *"
        );
        return Err(Reset::new(Cause::NotPermitted, &why));
    }
    let open = open_flow(request, latency, server)?;
    let flow = &open.0;

    let (warnings, mut to_tell) = mpsc::channel(4);
    let failures = Arc::new(Failures { log: Mutex::default(), warnings: warnings.clone() });
    let address = watch::Sender::new(address);
    let mut following = std::pin::pin!(follow(&target, &address));
    let mut clients = Clients {
        target: address.subscribe(),
        may_broadcast,
        flow: flow.clone(),
        sockets: HashMap::new(),
        failures,
    };
    let deliver = |client, datagram: &[u8]| clients.deliver(client, datagram);
    let warn = |way, text| {
        let _ = warnings.try_send(if way == Way::Outgoing {
            format!("on the way back: {text}")
        } else {
            text
        });
    };
    let mut running = std::pin::pin!(flow.run(deliver, warn));
    loop {
        tokio::select! {
            never = &mut running => return never,
            never = &mut following => return never,
            _ = request.reader.read(1) => return Ok(()),
            Some(text) = to_tell.recv() => {
                tracing::warn!("{label}, from {name}: {text}");
                // Whoever chose the latency reads the log at the other end.
                let mut line = [format!("{text}\n").into()];
                let _ = tokio::time::timeout(Duration::ZERO, request.writer.write_all(&mut line)).await;
            }
            // A forward can last for months, so it goes by the newest configuration.
            Ok(()) = reloads.changed() => {
                let config = server.config();
                let account = config.senders.iter().find(|account| account.name == name);
                request.account = account.unwrap_or(&request.account).clone();
                request.permitted_target(for_all).map_err(not_permitted)?;
            }
        }
    }
}

/// UDP cannot tell which of a name's addresses is listened on. IPv4 is the likelier.
async fn resolve(target: &Target, in_use: Option<SocketAddr>) -> io::Result<SocketAddr> {
    let addresses = tokio::net::lookup_host(target.address()).await?;
    let best = addresses.min_by_key(|address| (Some(*address) != in_use, address.is_ipv6()));
    best.ok_or(io::ErrorKind::AddrNotAvailable.into())
}

/// Changes `address` when the target's name no longer resolves to it.
async fn follow<Never>(target: &Target, address: &watch::Sender<SocketAddr>) -> Never {
    loop {
        tokio::time::sleep(LOOKUP_INTERVAL).await;
        let old = *address.borrow();
        if let Some(new) = resolve(target, Some(old)).await.ok().filter(|new| *new != old) {
            tracing::info!("{target} has moved to {new}");
            address.send_replace(new);
        }
    }
}

impl Clients {
    fn deliver(&mut self, number: u32, datagram: &[u8]) -> bool {
        let sent = self.client(number).and_then(|client| {
            *client.shared.1.locked() = Instant::now();
            client.shared.0.send(datagram)
        });
        sent.map_err(|error| self.failures.note(&error)).is_ok()
    }

    fn client(&mut self, number: u32) -> io::Result<&Client> {
        if self.target.has_changed().unwrap_or(false) {
            self.sockets.clear();
        }
        if self.sockets.get(&number).is_none_or(|client| client.replies.is_finished()) {
            self.sockets.retain(|_, client| !client.replies.is_finished());
            let idlest = self.sockets.iter().min_by_key(|(_, client)| *client.shared.1.locked());
            let is_full = self.sockets.len() >= MAX_CLIENTS || descriptors_are_scarce();
            if let Some((&idlest, _)) = idlest.filter(|_| is_full) {
                self.sockets.remove(&idlest);
            }
            let target = *self.target.borrow_and_update();
            let shared =
                Arc::new((Socket::towards(target, self.may_broadcast)?, Instant::now().into()));
            let replying = reply(number, shared.clone(), self.flow.clone(), self.failures.clone());
            let replies = AbortOnDropHandle::new(tokio::spawn(replying));
            self.sockets
                .insert(number, Client { shared, replies, _descriptor: Descriptor::hold() });
        }
        Ok(&self.sockets[&number])
    }
}

/// Sends back what the target says to one client, until that client is idle.
async fn reply(
    client: u32,
    shared: Arc<(Socket, Mutex<Instant>)>,
    flow: Arc<Flow>,
    failures: Arc<Failures>,
) {
    let (socket, active_at) = &*shared;
    let idle_at = || *active_at.locked() + IDLE;
    while Instant::now() < idle_at() {
        let receiving = socket.receive(|datagram| flow.send(client, datagram.bytes, datagram.age));
        match tokio::time::timeout_at(idle_at().into(), receiving).await {
            Ok(Ok(())) => *active_at.locked() = Instant::now(),
            Ok(Err(error)) => failures.note(&error),
            Err(_) => {}
        }
    }
}

impl Failures {
    fn note(&self, error: &io::Error) {
        if self.log.locked().is_due() {
            let _ = self.warnings.try_send(match error.kind() {
                io::ErrorKind::ConnectionRefused => "nothing listens at the target".to_owned(),
                _ => format!("cannot send to the target: {error}"),
            });
        }
    }
}
