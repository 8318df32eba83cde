//! Keeps the datagrams of a shared port's links apart, so that one path's flood cannot fill the socket for the others.
//!
//! Each link gets a socket of its own on the same port, connected to its other end. The kernel prefers that socket
//! to the listening one, and the sockets are read in turn.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Connection, UdpPoller};
use socket2::{Domain, Socket, Type};
use tokio::sync::watch;
use tokio::time::timeout;

use super::socket::for_quic;
use crate::link::keys::PublicKey;
use crate::link::spec::ListenSpec;
use crate::sync::Lock;

/// Every read polls every socket, so their number is bounded, and shared equally among the paths. Further links use
/// the listening socket.
const MAX_SOCKETS: usize = 96;
/// How soon a link whose other end has a new address gets a new socket.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Apart {
    listening: Arc<dyn AsyncUdpSocket>,
    specs: watch::Receiver<Vec<ListenSpec>>,
    turns: Mutex<Turns>,
}

#[derive(Debug, Default)]
struct Turns {
    /// The links' sockets, each with its path's place among the port's.
    own: Vec<(usize, Arc<dyn AsyncUdpSocket>)>,
    next: usize,
    reader: Option<Waker>,
}

impl Apart {
    /// `socket` is bound already. Had it allowed sharing before that, a second vpec could take the port too.
    pub fn new(socket: Socket, specs: watch::Receiver<Vec<ListenSpec>>) -> io::Result<Arc<Self>> {
        socket.set_reuse_port(true)?;
        let listening = for_quic(socket, specs.borrow()[0].tuning)?;
        Ok(Arc::new(Self { listening, specs, turns: Mutex::default() }))
    }

    /// Keeps a socket for `connection` until it closes.
    pub async fn serve(self: Arc<Self>, connection: Connection, key: PublicKey) {
        while connection.close_reason().is_none() {
            let remote = connection.remote_address();
            let own = self.add(&connection, key);
            while timeout(LOOK_AGAIN, connection.closed()).await.is_err()
                && own.is_some()
                && connection.remote_address() == remote
            {}
            self.turns
                .locked()
                .own
                .retain(|(_, it)| own.as_ref().is_none_or(|own| !Arc::ptr_eq(it, own)));
        }
    }

    fn add(&self, connection: &Connection, key: PublicKey) -> Option<Arc<dyn AsyncUdpSocket>> {
        let mut turns = self.turns.locked();
        let specs = self.specs.borrow();
        let path = specs.iter().position(|spec| spec.pins(&key))?;
        let taken = turns.own.iter().filter(|(it, _)| *it == path).count();
        (taken < MAX_SOCKETS / specs.len()).then_some(())?;
        let own = for_quic(self.connect(connection).ok()?, specs[path].tuning).ok()?;
        turns.own.push((path, own.clone()));
        turns.reader.take().into_iter().for_each(Waker::wake);
        Some(own)
    }

    fn connect(&self, connection: &Connection) -> io::Result<Socket> {
        let listening = self.listening.local_addr()?;
        let local =
            SocketAddr::new(connection.local_ip().unwrap_or(listening.ip()), listening.port());
        let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
        if local.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_port(true)?;
        socket.bind(&local.into())?;
        socket.connect(&connection.remote_address().into())?;
        Ok(socket)
    }
}

impl AsyncUdpSocket for Apart {
    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let turns = &mut *self.turns.locked();
        for _ in 0..=turns.own.len() {
            turns.next = (turns.next + 1) % (turns.own.len() + 1);
            let own = turns.own.get(turns.next).map(|(_, socket)| socket);
            let read = own.unwrap_or(&self.listening).poll_recv(cx, buffers, meta);
            if read.is_ready() {
                return read;
            }
        }
        turns.reader = Some(cx.waker().clone());
        Poll::Pending
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.listening.try_send(transmit)
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.listening.clone().create_io_poller()
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listening.local_addr()
    }

    fn max_receive_segments(&self) -> usize {
        self.listening.max_receive_segments()
    }

    fn max_transmit_segments(&self) -> usize {
        self.listening.max_transmit_segments()
    }

    fn may_fragment(&self) -> bool {
        self.listening.may_fragment()
    }
}
