//! Links over TCP, for networks that block UDP, and for the short paths of `cp`.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, Socket};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::error::LinkError;
use super::gauge::Gauge;
use super::interface::{Handshake, Link};
use super::piped::{self, PipedLink};
use super::spec::{
    DIAL_TIMEOUT, DialSpec, HANDSHAKE_TIMEOUT, ListenSpec, MAX_HANDSHAKES, Service, Transport,
};

/// The bytes that the kernel may hold unsent. A path that holds many stale bytes never catches up.
const MAX_UNSENT: u32 = 64 << 10;
const BACKLOG: i32 = 256;
/// The pause after `accept` has failed, as it does when no descriptor is free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(super) async fn dial(
    spec: &DialSpec,
    remote: SocketAddr,
    service: Service,
) -> Result<Arc<dyn Link>, LinkError> {
    let bound = spec.bind_towards(remote).and_then(|it| it.set_nonblocking(true).map(|()| it));
    let socket =
        bound.map_err(|error| LinkError::bind(Transport::Tcp, &spec.way_out(remote), &error))?;
    let silent = |_| LinkError::Connect("no answer".to_owned());
    let connecting = TcpSocket::from_std_stream(socket.into()).connect(remote);
    let connected = timeout(DIAL_TIMEOUT, connecting).await.map_err(silent)?;
    let stream = connected.map_err(|error| LinkError::Connect(error.to_string()))?;
    timeout(HANDSHAKE_TIMEOUT, secure(stream, service, |it| piped::connect(it, spec, service)))
        .await
        .map_err(silent)?
}

/// Starts a task that runs handshakes on `socket`, with the newest keys in `specs`.
pub(super) fn listen(
    socket: Socket,
    specs: watch::Receiver<Vec<ListenSpec>>,
    service: Service,
    finished: mpsc::Sender<Handshake>,
) -> io::Result<(SocketAddr, JoinHandle<()>)> {
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    let listener = TcpListener::from_std(socket.into())?;
    let address = listener.local_addr()?;
    let listening = async move {
        let mut handshakes = VecDeque::<(IpAddr, AbortOnDropHandle<()>)>::new();
        loop {
            let Ok((stream, remote)) = listener.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            handshakes.retain(|(_, handshake)| !handshake.is_finished());
            // The busiest address loses its oldest handshake, so that idle connections cannot keep a real peer out.
            if handshakes.len() == MAX_HANDSHAKES {
                let count = |of| handshakes.iter().filter(|(address, _)| *address == of).count();
                let busiest = (0..MAX_HANDSHAKES).rev().max_by_key(|&it| count(handshakes[it].0));
                handshakes.remove(busiest.unwrap_or(0));
            }
            let (specs, finished) = (specs.borrow().clone(), finished.clone());
            handshakes.push_back((
                remote.ip(),
                AbortOnDropHandle::new(tokio::spawn(async move {
                    let name = Transport::Tcp.address(remote);
                    let handshake =
                        secure(stream, service, |it| piped::accept(it, &specs, service, name));
                    let outcome = timeout(HANDSHAKE_TIMEOUT, handshake).await;
                    let _ =
                        finished.send((remote, outcome.unwrap_or(Err(LinkError::NoAnswer)))).await;
                })),
            ));
        }
    };
    Ok((address, tokio::spawn(listening)))
}

async fn secure<F: Future<Output = Result<Arc<PipedLink>, LinkError>>>(
    stream: TcpStream,
    service: Service,
    handshake: impl FnOnce(TcpStream) -> F,
) -> Result<Arc<dyn Link>, LinkError> {
    // These two options only help speed, so it does no harm if a kernel refuses them.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT);
    let has_choice = matches!(service, Service::Copy { sends: true });
    let gauge = has_choice.then(|| Gauge::if_short(&stream)).flatten();
    let link = handshake(stream).await?;
    gauge.into_iter().for_each(|gauge| link.watch_with(gauge));
    Ok(link)
}
