//! Accepts links from pinned keys. Several listeners may share a port, where a link's key says whose it is.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use quinn::AsyncUdpSocket;
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use super::crowd::Crowd;
use super::error::LinkError;
use super::interface::{Handshake, Link};
use super::spec::{ListenSpec, MAX_HANDSHAKES, Service, Transport};
use super::{quic, tcp};
use crate::throttled_log::ThrottledLog;

/// Dropping a listener closes all the links that it has accepted.
pub(crate) struct Listener {
    open: Arc<Crowd>,
    accepted: tokio::sync::Mutex<mpsc::Receiver<Arc<dyn Link>>>,
    /// This listener's place among the port's.
    index: usize,
    port: Arc<Port>,
}

struct Port {
    address: SocketAddr,
    specs: watch::Sender<Vec<ListenSpec>>,
    refusals: Arc<AtomicU64>,
    _tasks: [AbortOnDropHandle<()>; 2],
}

/// The way to one listener of a port.
struct Door {
    open: std::sync::Weak<Crowd>,
    admitted: mpsc::Sender<Arc<dyn Link>>,
}

impl Listener {
    pub fn bind(spec: &ListenSpec, service: Service) -> Result<Self, LinkError> {
        Self::bind_wrapped(spec, service, |socket| socket)
    }

    /// As `bind`, with every datagram passing through the socket that `wrap` returns.
    pub fn bind_wrapped(
        spec: &ListenSpec,
        service: Service,
        wrap: impl FnOnce(Arc<dyn AsyncUdpSocket>) -> Arc<dyn AsyncUdpSocket>,
    ) -> Result<Self, LinkError> {
        Ok(Self::share(vec![spec.clone()], service, wrap)?.remove(0))
    }

    /// A listener for each of `specs`, all on the address of the first.
    pub fn share(
        specs: Vec<ListenSpec>,
        service: Service,
        wrap: impl FnOnce(Arc<dyn AsyncUdpSocket>) -> Arc<dyn AsyncUdpSocket>,
    ) -> Result<Vec<Self>, LinkError> {
        let (first, count) = (specs[0].clone(), specs.len());
        let (transport, place) = Transport::of(&first.address);
        let (specs, current) = watch::channel(specs);
        let (finished, handshakes) = mpsc::channel(MAX_HANDSHAKES);
        let listening = first.bind().and_then(|socket| match transport {
            Transport::Udp => quic::listen(socket, wrap, current, service, finished),
            Transport::Tcp => tcp::listen(socket, current, service, finished),
        });
        let (address, listening) =
            listening.map_err(|error| LinkError::bind(transport, place, &error))?;
        let door = |_| {
            let (open, (admitted, accepted)) = (Arc::default(), mpsc::channel(MAX_HANDSHAKES));
            (Door { open: Arc::downgrade(&open), admitted }, (open, accepted))
        };
        let (doors, ends): (Vec<_>, Vec<_>) = (0..count).map(door).unzip();
        let refusals = Arc::<AtomicU64>::default();
        let admitting = admit(handshakes, address, specs.subscribe(), doors, refusals.clone());
        let _tasks = [listening, tokio::spawn(admitting)].map(AbortOnDropHandle::new);
        let port = Arc::new(Port { address, specs, refusals, _tasks });
        let listener = |(index, (open, accepted)): (usize, (_, mpsc::Receiver<_>))| Self {
            open,
            accepted: accepted.into(),
            index,
            port: port.clone(),
        };
        Ok(ends.into_iter().enumerate().map(listener).collect())
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.port.address
    }

    /// The listening address, as a configuration file would give it.
    pub fn address(&self) -> String {
        Transport::of(&self.port.specs.borrow()[0].address).0.address(self.port.address)
    }

    /// How many connections the port has refused for their key. All its listeners have the same counter.
    pub fn refusals(&self) -> Arc<AtomicU64> {
        self.port.refusals.clone()
    }

    /// The next link whose other end has proved a pinned key. Cancel-safe.
    pub async fn accept(&self) -> Option<Arc<dyn Link>> {
        self.accepted.lock().await.recv().await
    }

    /// Takes on new keys, and closes the links of keys that are no longer pinned.
    pub fn update(&self, spec: &ListenSpec) {
        self.port.specs.send_modify(|specs| specs[self.index] = spec.clone());
        self.open.close_unless(|key| spec.pins(key));
    }
}

async fn admit(
    mut handshakes: mpsc::Receiver<Handshake>,
    local: SocketAddr,
    specs: watch::Receiver<Vec<ListenSpec>>,
    doors: Vec<Door>,
    refusals: Arc<AtomicU64>,
) {
    let mut log = ThrottledLog::default();
    while let Some((remote, outcome)) = handshakes.recv().await {
        match outcome {
            Ok(link) => {
                let Some((index, is_receiver)) = find_owner(&specs.borrow(), &*link) else {
                    continue;
                };
                let door = &doors[index];
                if door.open.upgrade().is_some_and(|open| open.admit(&link, !is_receiver)) {
                    let _ = door.admitted.send(link).await;
                }
            }
            Err(LinkError::Refused(why)) => {
                refusals.fetch_add(1, Ordering::Relaxed);
                log.warn(format_args!("refused a connection from {remote} to {local}: {why}"));
            }
            Err(error) => tracing::debug!("a handshake from {remote} failed: {error}"),
        }
    }
}

/// Which listener pins the link's key, and whether as a receiver's. If none does, the link is closed: the keys
/// may have changed during the handshake.
fn find_owner(specs: &[ListenSpec], link: &dyn Link) -> Option<(usize, bool)> {
    let Some(index) = specs.iter().position(|spec| spec.pins(&link.key())) else {
        let awaits_receiver = specs.iter().any(|spec| spec.awaits_receiver);
        link.close(&if awaits_receiver { LinkError::no_receiver() } else { LinkError::unpinned() });
        return None;
    };
    Some((index, specs[index].receivers.contains(&link.key())))
}
