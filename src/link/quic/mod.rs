//! Links over QUIC.

mod apart;
mod buffers;
mod congestion;
mod connection;
mod datagrams;
mod endpoint;
mod gather;
mod route;
mod socket;
mod watchdog;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use quinn::{AsyncUdpSocket, ClientConfig, Incoming, ServerConfig};
use socket2::Socket;
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;

use self::apart::Apart;
use self::congestion::Control;
use self::connection::QuicLink;
pub(crate) use self::datagrams::{DatagramReader, DatagramWriter, MIN_DATAGRAM_ROOM};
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
        Service::Transfer
        | Service::Relay
        | Service::Meeting
        | Service::Copy { .. }
        | Service::Login => largest,
        // Most of a store's commands are too short to repay a long search for the MTU at every node.
        Service::Store => largest.min(USUAL_DATAGRAM),
    };
    let socket = socket::for_quic(bind()?, spec.tuning).map_err(failed)?;
    let endpoint = endpoint::endpoint(socket, &spec.key, None).map_err(failed)?;
    let mut config = ClientConfig::new(endpoint::tls_client(&spec.key, &spec.peers, service));
    let control = Control::new(spec.tuning.congestion);
    let mut transport = endpoint::transport(&control, service, largest);
    if !matches!(service, Service::Copy { .. } | Service::Meeting) {
        transport.max_concurrent_bidi_streams(0u32.into());
    }
    config.transport_config(Arc::new(transport));
    let connecting = endpoint.connect_with(config, remote, "vpec");
    let connecting = connecting.map_err(|error| LinkError::Closed(error.to_string()))?;

    QuicLink::start(
        timeout(DIAL_TIMEOUT, connecting).await.map_err(|_| LinkError::NoAnswer)??,
        control,
        service,
    )
}

/// Starts a task that runs handshakes on `socket`, with the newest keys in `specs`.
pub(super) fn listen(
    socket: Socket,
    wrap: impl FnOnce(Arc<dyn AsyncUdpSocket>) -> Arc<dyn AsyncUdpSocket>,
    mut specs: watch::Receiver<Vec<ListenSpec>>,
    service: Service,
    finished: mpsc::Sender<Handshake>,
) -> io::Result<(SocketAddr, JoinHandle<()>)> {
    let all = specs.borrow_and_update().clone();
    let spec = &all[0];
    let (socket, apart) = match all.len() {
        1 => (wrap(socket::for_quic(socket, spec.tuning)?), None),
        _ => Apart::new(socket, specs.clone()).map(|apart| (wrap(apart.clone()), Some(apart)))?,
    };
    let address = socket.local_addr()?;
    let (mut config, mut congestion) = (server_config(&all, service), spec.tuning.congestion);
    let endpoint = endpoint::endpoint(socket, &spec.key, Some(config.clone()))?;
    let listening = async move {
        let (mut handshakes, mut callers) = (JoinSet::<Handshake>::new(), Vec::<IpAddr>::new());
        loop {
            tokio::select! {
                biased;
                Ok(()) = specs.changed() => {
                    let all = specs.borrow_and_update();
                    (config, congestion) = (server_config(&all, service), all[0].tuning.congestion);
                    endpoint.set_server_config(Some(config.clone()));
                }
                Some(Ok(ended)) = handshakes.join_next() => {
                    callers.iter().position(|it| *it == ended.0.ip()).map(|at| callers.swap_remove(at));
                    let _ = finished.send(ended).await;
                }
                Some(incoming) = endpoint.accept() => {
                    if let Some(incoming) = screen(incoming, &callers) {
                        let remote = incoming.remote_address();
                        let shaking = handshake(incoming, config.clone(), Control::new(congestion), service, apart.clone());
                        callers.push(remote.ip());
                        handshakes.spawn(async move { (remote, shaking.await) });
                    }
                }
                else => return,
            }
        }
    };
    Ok((address, tokio::spawn(listening)))
}

fn server_config(specs: &[ListenSpec], service: Service) -> ServerConfig {
    let mut config = ServerConfig::with_crypto(endpoint::tls_server(specs, service));
    config
        .max_incoming(MAX_WAITING_PACKETS)
        .incoming_buffer_size(16 << 10)
        .incoming_buffer_size_total(1 << 20);
    config
}

/// Turns `incoming` away if too many handshakes are running, with `callers`.
fn screen(incoming: Incoming, callers: &[IpAddr]) -> Option<Incoming> {
    let running = callers.len();
    // One address that takes every place must not keep the others out.
    let is_newcomer = !callers.contains(&incoming.remote_address().ip());
    if running >= if is_newcomer { 2 * MAX_HANDSHAKES } else { MAX_HANDSHAKES } {
        incoming.refuse();
    } else if running >= MAX_HANDSHAKES / 2 && !incoming.remote_address_validated() {
        // Under load, a forged source address must not take up a place.
        let _ = incoming.retry();
    } else {
        return Some(incoming);
    }
    None
}

/// Each connection has transport settings of its own, since they hold its `control`.
async fn handshake(
    incoming: Incoming,
    mut config: ServerConfig,
    control: Arc<Control>,
    service: Service,
    apart: Option<Arc<Apart>>,
) -> Result<Arc<dyn Link>, LinkError> {
    config.transport_config(Arc::new(endpoint::transport(&control, service, USUAL_DATAGRAM)));
    let connection = timeout(HANDSHAKE_TIMEOUT, incoming.accept_with(Arc::new(config))?).await;
    let connection = connection.map_err(|_| LinkError::NoAnswer)??;
    let link = QuicLink::start(connection.clone(), control, service)?;
    apart.map(|apart| tokio::spawn(apart.serve(connection, link.key())));
    Ok(link)
}
