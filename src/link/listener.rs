//! One socket that accepts links from pinned keys.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};

use quinn::AsyncUdpSocket;
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use super::error::LinkError;
use super::interface::{Handshake, Link};
use super::spec::{ListenSpec, MAX_HANDSHAKES, Service, Transport};
use super::{quic, tcp};
use crate::sync::Lock;
use crate::throttled_log::ThrottledLog;

const MAX_LINKS: usize = 256;
/// A link may hold this many unread bytes, divided by the number of open links.
const SHARED_UNREAD: u32 = 128 << 20;

type OpenLinks = Arc<Mutex<Vec<Weak<dyn Link>>>>;

/// Dropping a listener closes all the links that it has accepted.
pub(crate) struct Listener {
    address: SocketAddr,
    spec: watch::Sender<ListenSpec>,
    open: OpenLinks,
    accepted: tokio::sync::Mutex<mpsc::Receiver<Arc<dyn Link>>>,
    _tasks: [AbortOnDropHandle<()>; 2],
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
        let (transport, place) = Transport::of(&spec.address);
        let (specs, current) = watch::channel(spec.clone());
        let (finished, handshakes) = mpsc::channel(MAX_HANDSHAKES);
        let listening = spec.bind().and_then(|socket| match transport {
            Transport::Udp => quic::listen(socket, wrap, current, service, finished),
            Transport::Tcp => tcp::listen(socket, current, service, finished),
        });
        let (address, listening) =
            listening.map_err(|error| LinkError::bind(transport, place, &error))?;
        let (open, (admitted, accepted)) = (OpenLinks::default(), mpsc::channel(MAX_HANDSHAKES));
        let admitting = admit(handshakes, address, specs.subscribe(), open.clone(), admitted);
        let _tasks = [listening, tokio::spawn(admitting)].map(AbortOnDropHandle::new);
        Ok(Self { address, spec: specs, open, accepted: accepted.into(), _tasks })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// The listening address, as a configuration file would give it.
    pub fn address(&self) -> String {
        Transport::of(&self.spec.borrow().address).0.address(self.address)
    }

    /// The next link whose other end has proved a pinned key. Cancel-safe.
    pub async fn accept(&self) -> Option<Arc<dyn Link>> {
        self.accepted.lock().await.recv().await
    }

    /// Takes on new keys, and closes the links of keys that are no longer pinned.
    pub fn update(&self, spec: &ListenSpec) {
        self.spec.send_replace(spec.clone());
        let open = self.open.locked();
        let links = open.iter().filter_map(Weak::upgrade);
        links.filter(|link| !spec.peers.contains(&link.key())).for_each(|link| unpin(&*link));
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let open = self.open.locked();
        let why = LinkError::Closed(String::new());
        open.iter().filter_map(Weak::upgrade).for_each(|link| link.close(&why));
    }
}

fn unpin(link: &dyn Link) {
    link.close(&LinkError::Refused("our key is no longer pinned at the other end".to_owned()));
}

async fn admit(
    mut handshakes: mpsc::Receiver<Handshake>,
    local: SocketAddr,
    spec: watch::Receiver<ListenSpec>,
    open: OpenLinks,
    admitted: mpsc::Sender<Arc<dyn Link>>,
) {
    let mut refusals = ThrottledLog::default();
    while let Some((remote, outcome)) = handshakes.recv().await {
        match outcome {
            Ok(link) if !add(&open, &link) => link.close(&LinkError::Closed(format!(
                "the other end has {MAX_LINKS} connections already"
            ))),
            // The keys may have changed during the handshake.
            Ok(link) if !spec.borrow().peers.contains(&link.key()) => unpin(&*link),
            Ok(link) => drop(admitted.send(link).await),
            Err(LinkError::Refused(why)) => {
                refusals.warn(format_args!("refused a connection from {remote} to {local}: {why}"));
            }
            Err(error) => tracing::debug!("a handshake from {remote} failed: {error}"),
        }
    }
}

fn add(open: &OpenLinks, link: &Arc<dyn Link>) -> bool {
    let mut open = open.locked();
    open.retain(|link| link.upgrade().is_some_and(|link| link.is_open()));
    if open.len() >= MAX_LINKS {
        return false;
    }
    open.push(Arc::downgrade(link));
    let share = SHARED_UNREAD / open.len() as u32;
    open.iter().filter_map(Weak::upgrade).for_each(|link| link.limit_unread(share));
    true
}
