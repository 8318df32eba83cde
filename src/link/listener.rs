use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use quinn::{AsyncUdpSocket, Endpoint, Incoming, ServerConfig};
use socket2::Socket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::route::USUAL_DATAGRAM;
use super::{LinkError, Peer, PublicKey, Service, Tuning, endpoint, socket, tls};
use crate::sync::Lock;
use crate::throttled_log::ThrottledLog;
use crate::wire::Secret;

/// What a peer without a key can make a listener hold: this many handshakes, for this long.
const MAX_HANDSHAKES: usize = 64;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_WAITING_PACKETS: usize = 256;
const MAX_CONNECTIONS: usize = 256;
/// A connection may hold this many unread bytes, divided by the number that are open.
const SHARED_UNREAD: u32 = 128 << 20;

/// Where to listen, as whom, and for whom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ListenSpec {
    /// `HOST:PORT`. The host `*` is every address, of IPv4 and IPv6.
    pub address: String,
    pub key: Secret,
    pub peers: Vec<PublicKey>,
    pub tuning: Tuning,
}

/// One socket that accepts connections from pinned keys. Dropping it closes them all.
pub(crate) struct Listener {
    endpoint: Endpoint,
    address: SocketAddr,
    service: Service,
    open: Arc<Mutex<Vec<Weak<Peer>>>>,
    accepted: tokio::sync::Mutex<mpsc::Receiver<Arc<Peer>>>,
    _handshakes: AbortOnDropHandle<()>,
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
        let failed = |source| LinkError::Bind { address: spec.address.clone(), source };
        let socket = bind_any(spec).and_then(|bound| socket::for_quic(bound, spec.tuning));
        let socket = wrap(socket.map_err(failed)?);
        let address = socket.local_addr().map_err(failed)?;
        let endpoint = endpoint::endpoint(socket, &spec.key, Some(server_config(spec, service)))
            .map_err(failed)?;
        let (sender, accepted) = mpsc::channel(MAX_HANDSHAKES);
        let open = Arc::default();
        let handshakes = tokio::spawn(shake_hands(
            endpoint.clone(),
            (address, service),
            Arc::clone(&open),
            sender,
        ));
        let _handshakes = AbortOnDropHandle::new(handshakes);
        Ok(Self { endpoint, address, service, open, accepted: accepted.into(), _handshakes })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// The next peer that has proved a pinned key. Cancel-safe.
    pub async fn accept(&self) -> Option<Arc<Peer>> {
        self.accepted.lock().await.recv().await
    }

    /// Takes on new keys, and closes the connections of keys that are no longer pinned.
    pub fn update(&self, spec: &ListenSpec) {
        self.endpoint.set_server_config(Some(server_config(spec, self.service)));
        let open = self.open.locked();
        for peer in
            open.iter().filter_map(Weak::upgrade).filter(|peer| !spec.peers.contains(&peer.key))
        {
            peer.close(&LinkError::Refused(
                "our key is no longer pinned at the other end".to_owned(),
            ));
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.endpoint.close(0u32.into(), b"");
    }
}

/// Binds the first address that this host has. IPv4 goes first, since more peers can reach it.
fn bind_any(spec: &ListenSpec) -> io::Result<Socket> {
    let addresses = match spec.address.strip_prefix("*:").map(str::parse::<u16>) {
        Some(Ok(port)) => {
            vec![(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()]
        }
        _ => {
            let mut resolved: Vec<SocketAddr> = spec.address.to_socket_addrs()?.collect();
            resolved.sort_by_key(SocketAddr::is_ipv6);
            resolved
        }
    };
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in addresses {
        outcome = socket::bind(address, None);
        if !outcome.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::AddrInUse) {
            break;
        }
    }
    outcome
}

fn server_config(spec: &ListenSpec, service: Service) -> ServerConfig {
    let transport = endpoint::transport(spec.tuning, service, USUAL_DATAGRAM);
    let mut config = ServerConfig::with_crypto(tls::server(&spec.key, &spec.peers, service));
    config
        .transport_config(Arc::new(transport))
        .max_incoming(MAX_WAITING_PACKETS)
        .incoming_buffer_size(16 << 10)
        .incoming_buffer_size_total(1 << 20);
    config
}

async fn shake_hands(
    endpoint: Endpoint,
    (local, service): (SocketAddr, Service),
    open: Arc<Mutex<Vec<Weak<Peer>>>>,
    accepted: mpsc::Sender<Arc<Peer>>,
) {
    let mut handshakes = JoinSet::new();
    let mut refusals = ThrottledLog::default();
    loop {
        let (remote, outcome) = tokio::select! {
            Some(incoming) = endpoint.accept() => {
                let remote = incoming.remote_address();
                if let Some(incoming) = screen(incoming, handshakes.len()) {
                    handshakes.spawn(async move { (remote, handshake(incoming, service).await) });
                }
                continue;
            }
            Some(Ok(finished)) = handshakes.join_next() => finished,
            else => return,
        };
        match outcome {
            Ok(peer) if admit(&open, &peer) => drop(accepted.send(peer).await),
            Ok(peer) => peer.close(&LinkError::Closed(format!(
                "the other end has {MAX_CONNECTIONS} connections already"
            ))),
            Err(LinkError::Refused(why)) => {
                refusals.warn(format_args!("refused a connection from {remote} to {local}: {why}"));
            }
            Err(error) => tracing::debug!("a handshake from {remote} failed: {error}"),
        }
    }
}

/// Turns `incoming` away if too many handshakes are `running`.
fn screen(incoming: Incoming, running: usize) -> Option<Incoming> {
    if running >= MAX_HANDSHAKES {
        incoming.refuse();
    } else if running >= MAX_HANDSHAKES / 2 && !incoming.remote_address_validated() {
        // Under load, a forged source address must not take up a place.
        let _ = incoming.retry();
    } else {
        return Some(incoming);
    }
    None
}

async fn handshake(incoming: Incoming, service: Service) -> Result<Arc<Peer>, LinkError> {
    let connection = tokio::time::timeout(HANDSHAKE_TIMEOUT, incoming).await;
    Peer::new(connection.map_err(|_| LinkError::NoAnswer)??, service)
}

fn admit(open: &Mutex<Vec<Weak<Peer>>>, peer: &Arc<Peer>) -> bool {
    let mut open = open.locked();
    open.retain(|peer| peer.upgrade().is_some_and(|peer| peer.is_open()));
    if open.len() >= MAX_CONNECTIONS {
        return false;
    }
    open.push(Arc::downgrade(peer));
    let share = SHARED_UNREAD / open.len() as u32;
    open.iter().filter_map(Weak::upgrade).for_each(|peer| peer.buffers.set_ceiling(share));
    true
}
