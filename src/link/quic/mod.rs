//! Links over QUIC.

mod buffers;
mod congestion;
mod connection;
mod datagrams;
mod endpoint;
mod gather;
mod route;
mod socket;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use quinn::{AsyncUdpSocket, ClientConfig, Incoming, ServerConfig};
use socket2::Socket;
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;

use self::connection::QuicLink;
pub(crate) use self::datagrams::{DatagramReader, DatagramWriter, MAX_DATAGRAM_MESSAGE};
use self::route::USUAL_DATAGRAM;
use super::error::LinkError;
use super::interface::{Handshake, Link};
use super::spec::{
    DIAL_TIMEOUT, DialSpec, HANDSHAKE_TIMEOUT, ListenSpec, MAX_HANDSHAKES, Service, Transport,
};

const MAX_WAITING_PACKETS: usize = 256;

pub(super) async fn dial(
    spec: &DialSpec,
    remote: SocketAddr,
    service: Service,
) -> Result<Arc<dyn Link>, LinkError> {
    let failed = |error| LinkError::bind(Transport::Udp, &spec.way_out(remote), &error);
    let bind = || spec.bind_towards(remote).map_err(failed);
    // A route that is missing now may appear while the dial lasts.
    let largest = route::largest_datagram(bind()?, remote).unwrap_or(USUAL_DATAGRAM);
    let largest = match service {
        Service::Transfer | Service::Relay | Service::EitherWay => largest,
        // Most of a store's commands are too short to repay a long search for the MTU at every node.
        Service::Store => largest.min(USUAL_DATAGRAM),
    };
    let socket = socket::for_quic(bind()?, spec.tuning).map_err(failed)?;
    let endpoint = endpoint::endpoint(socket, &spec.key, None).map_err(failed)?;
    let mut config = ClientConfig::new(endpoint::tls_client(&spec.key, &spec.peers, service));
    let mut transport = endpoint::transport(spec.tuning, service, largest);
    if !matches!(service, Service::EitherWay) {
        transport.max_concurrent_bidi_streams(0u32.into());
    }
    config.transport_config(Arc::new(transport));
    let connecting = endpoint.connect_with(config, remote, "vpec");
    let connecting = connecting.map_err(|error| LinkError::Closed(error.to_string()))?;

    QuicLink::start(
        timeout(DIAL_TIMEOUT, connecting).await.map_err(|_| LinkError::NoAnswer)??,
        service,
    )
}

/// Starts a task that runs handshakes on `socket`, with the newest keys in `specs`.
pub(super) fn listen(
    socket: Socket,
    wrap: impl FnOnce(Arc<dyn AsyncUdpSocket>) -> Arc<dyn AsyncUdpSocket>,
    mut specs: watch::Receiver<ListenSpec>,
    service: Service,
    finished: mpsc::Sender<Handshake>,
) -> io::Result<(SocketAddr, JoinHandle<()>)> {
    let spec = specs.borrow_and_update().clone();
    let socket = wrap(socket::for_quic(socket, spec.tuning)?);
    let address = socket.local_addr()?;
    let endpoint = endpoint::endpoint(socket, &spec.key, Some(server_config(&spec, service)))?;
    let listening = async move {
        let mut handshakes = JoinSet::new();
        loop {
            tokio::select! {
                biased;
                Ok(()) = specs.changed() => {
                    let config = server_config(&specs.borrow_and_update(), service);
                    endpoint.set_server_config(Some(config));
                }
                Some(Ok(ended)) = handshakes.join_next() => drop(finished.send(ended).await),
                Some(incoming) = endpoint.accept() => {
                    if let Some(incoming) = screen(incoming, handshakes.len()) {
                        let remote = incoming.remote_address();
                        handshakes.spawn(async move { (remote, handshake(incoming, service).await) });
                    }
                }
                else => return,
            }
        }
    };
    Ok((address, tokio::spawn(listening)))
}

fn server_config(spec: &ListenSpec, service: Service) -> ServerConfig {
    let transport = endpoint::transport(spec.tuning, service, USUAL_DATAGRAM);
    let mut config =
        ServerConfig::with_crypto(endpoint::tls_server(&spec.key, &spec.peers, service));
    config
        .transport_config(Arc::new(transport))
        .max_incoming(MAX_WAITING_PACKETS)
        .incoming_buffer_size(16 << 10)
        .incoming_buffer_size_total(1 << 20);
    config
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

async fn handshake(incoming: Incoming, service: Service) -> Result<Arc<dyn Link>, LinkError> {
    let connection = timeout(HANDSHAKE_TIMEOUT, incoming).await;
    QuicLink::start(connection.map_err(|_| LinkError::NoAnswer)??, service)
}
