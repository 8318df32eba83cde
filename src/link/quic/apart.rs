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
use tokio::time::timeout;

use super::socket::for_quic;
use crate::link::keys::PublicKey;
use crate::link::spec::Tuning;
use crate::sync::Lock;

/// Every read polls every socket, so their number is bounded. Further links use the listening socket.
const MAX_SOCKETS: usize = 64;
const MAX_SOCKETS_OF_KEY: usize = 4;
/// How soon a link whose other end has a new address gets a new socket.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Apart {
    listening: Arc<dyn AsyncUdpSocket>,
    tuning: Tuning,
    turns: Mutex<Turns>,
}

#[derive(Debug, Default)]
struct Turns {
    own: Vec<(PublicKey, Arc<dyn AsyncUdpSocket>)>,
    next: usize,
    reader: Option<Waker>,
}

impl Apart {
    /// `socket` is bound already. Had it allowed sharing before that, a second vpec could take the port too.
    pub fn new(socket: Socket, tuning: Tuning) -> io::Result<Arc<Self>> {
        socket.set_reuse_port(true)?;
        Ok(Arc::new(Self { listening: for_quic(socket, tuning)?, tuning, turns: Mutex::default() }))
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
        let of_key = turns.own.iter().filter(|(it, _)| *it == key).count();
        (turns.own.len() < MAX_SOCKETS && of_key < MAX_SOCKETS_OF_KEY).then_some(())?;
        let own = self.connect(connection).ok()?;
        turns.own.push((key, own.clone()));
        turns.reader.take().into_iter().for_each(Waker::wake);
        Some(own)
    }

    fn connect(&self, connection: &Connection) -> io::Result<Arc<dyn AsyncUdpSocket>> {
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
        for_quic(socket, self.tuning)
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
            match own.unwrap_or(&self.listening).poll_recv(cx, buffers, meta) {
                // A connected socket reports ICMP errors, which must not end the whole port.
                Poll::Ready(Err(_)) if own.is_some() => cx.waker().wake_by_ref(),
                Poll::Ready(read) => return Poll::Ready(read),
                Poll::Pending => {}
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
