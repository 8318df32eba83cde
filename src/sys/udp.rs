//! A UDP socket that tells when each datagram came, and to which address. It never waits to send: a datagram that finds no room is dropped.

use std::cell::RefCell;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, UNIX_EPOCH};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use rustix::net::netdevice::name_to_index;
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// Room for a burst, as far as the kernel grants it.
const BUFFER: usize = 4 << 20;
const LINK_LOCAL_SCOPE: u16 = 2;

thread_local! {
    /// Buffers for a datagram and what the kernel says of it. Sockets share them, since there may be a socket
    /// for each of many clients.
    static SCRATCH: RefCell<(Vec<u8>, Vec<u8>)> = RefCell::new((vec![0; 64 << 10], vec![0; 128]));
}

/// A socket towards a whole network or group has its target beside it. Connecting it would shut out the replies.
pub(crate) struct Socket(UdpSocket, Option<SocketAddr>);

/// The kernel refuses to connect to a broadcast address unless it has been asked for broadcasts.
pub(crate) fn is_broadcast(target: SocketAddr) -> bool {
    let connects = |may_broadcast| {
        let socket = socket2::Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.set_broadcast(may_broadcast).and_then(|()| socket.connect(&target.into()))
    };
    target.is_ipv4() && connects(false).is_err() && connects(true).is_ok()
}

pub(crate) struct Datagram<'a> {
    pub bytes: &'a [u8],
    pub from: Peer,
    /// How long the kernel has held the datagram, which is long if this process was stopped.
    pub age: Duration,
}

/// Where a client is, and which of this host's addresses it wrote to. Replies must come from that address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Peer {
    address: Option<SockaddrStorage>,
    local: Option<IpAddr>,
}

impl Socket {
    /// A multicast group is joined on `interface`, or on the one that the group's route names.
    pub fn bind(mut address: SocketAddr, interface: Option<&str>) -> io::Result<Self> {
        Self::new(address, |socket| {
            let explain = |problem: &str| io::Error::new(ErrorKind::InvalidInput, problem);
            let index = interface.map_or(Ok(0), |name| name_to_index(socket, name));
            let index =
                index.map_err(|_| explain("this host has no interface of the name after %"))?;
            let unrouted = |error: io::Error| match error.raw_os_error() {
                Some(libc::ENODEV) => explain("the group has no route; put %INTERFACE after it"),
                _ => error,
            };
            if address.ip().is_multicast() {
                // Other programs may listen to the same group.
                socket.set_reuse_address(true)?;
            }
            match &mut address {
                SocketAddr::V4(group) if group.ip().is_multicast() => {
                    socket.set_multicast_all_v4(false)?;
                    socket
                        .join_multicast_v4_n(group.ip(), &InterfaceIndexOrAddress::Index(index))
                        .map_err(unrouted)?;
                }
                SocketAddr::V6(group) if group.ip().is_multicast() => {
                    if index == 0 && group.ip().segments()[0] & 0xf <= LINK_LOCAL_SCOPE {
                        return Err(explain("a link-local group needs %INTERFACE after it"));
                    }
                    socket.join_multicast_v6(group.ip(), index).map_err(unrouted)?;
                    group.set_scope_id(index);
                }
                _ => {}
            }
            if address.is_ipv6() {
                socket.set_only_v6(true)?;
                setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            } else {
                setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?;
            }
            socket.bind(&address.into())
        })
    }

    pub fn towards(target: SocketAddr, may_broadcast: bool) -> io::Result<Self> {
        match target.ip().is_multicast() || may_broadcast && is_broadcast(target) {
            true => Ok(Self(
                Self::new(target, |socket| socket.set_broadcast(may_broadcast))?.0,
                Some(target),
            )),
            false => Self::new(target, |socket| socket.connect(&target.into())),
        }
    }

    fn new(
        address: SocketAddr,
        attach: impl FnOnce(&socket2::Socket) -> io::Result<()>,
    ) -> io::Result<Self> {
        let (domain, kind) = (Domain::for_address(address), Type::DGRAM.nonblocking());
        let socket = socket2::Socket::new(domain, kind, None)?;
        let _ = (socket.set_recv_buffer_size(BUFFER), socket.set_send_buffer_size(BUFFER));
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        attach(&socket)?;
        Ok(Self(UdpSocket::from_std(socket.into())?, None))
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Waits for one datagram. An error is the network's word on a datagram that was sent earlier.
    pub async fn receive(&self, mut take: impl FnMut(Datagram<'_>)) -> io::Result<()> {
        let mut read = |(bytes, control): &mut (Vec<u8>, Vec<u8>)| {
            let (fd, slices) = (self.0.as_raw_fd(), &mut [IoSliceMut::new(bytes)]);
            let message = recvmsg(fd, slices, Some(control), MsgFlags::empty())?;
            let (len, mut age) = (message.bytes, Duration::ZERO);
            let mut from = Peer { address: message.address, local: None };
            for note in message.cmsgs().into_iter().flatten() {
                match note {
                    ControlMessageOwned::ScmTimestampns(time) => {
                        age = (UNIX_EPOCH + Duration::from(time)).elapsed().unwrap_or_default();
                    }
                    ControlMessageOwned::Ipv4PacketInfo(info) => {
                        from.local = Some(info.ipi_spec_dst.s_addr.to_ne_bytes().into());
                    }
                    ControlMessageOwned::Ipv6PacketInfo(info) => {
                        from.local = Some(info.ipi6_addr.s6_addr.into());
                    }
                    _ => {}
                }
            }
            take(Datagram { bytes: &bytes[..len], from, age });
            Ok(())
        };
        let attempt = || SCRATCH.with_borrow_mut(&mut read);
        self.0.async_io(Interest::READABLE | Interest::ERROR, attempt).await
    }

    pub fn send_to(&self, peer: Peer, datagram: &[u8]) -> io::Result<()> {
        let send = |notes: &[ControlMessage<'_>]| {
            let (fd, slices) = (self.0.as_raw_fd(), [IoSlice::new(datagram)]);
            sendmsg(fd, &slices, notes, MsgFlags::empty(), peer.address.as_ref())
        };
        let raw = |ip: Ipv4Addr| libc::in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
        match peer.local.filter(|ip| !ip.is_multicast()) {
            Some(IpAddr::V4(ip)) => send(&[ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: raw(ip),
                ipi_addr: raw(Ipv4Addr::UNSPECIFIED),
            })]),
            Some(IpAddr::V6(ip)) => send(&[ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr { s6_addr: ip.octets() },
                ipi6_ifindex: 0,
            })]),
            None => send(&[]),
        }?;
        Ok(())
    }

    /// Sends to the socket's target.
    pub fn send(&self, datagram: &[u8]) -> io::Result<()> {
        if let Some(many) = self.1 {
            return SockRef::from(&self.0).send_to(datagram, &many.into()).map(drop);
        }
        let send = || SockRef::from(&self.0).send(datagram).map(drop);
        // A refusal is about an earlier datagram, so this one is sent again.
        send()
            .or_else(|it| if it.kind() == ErrorKind::ConnectionRefused { send() } else { Err(it) })
    }
}
