//! Interfaces, routes and abstract sockets.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net;
use std::time::Duration;

use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
use socket2::{Domain, Socket, Type};

/// Makes all that `socket` sends leave by the interface `name`.
pub(crate) fn bind_to_interface(socket: &Socket, name: &str) -> io::Result<()> {
    socket.bind_device(Some(name.as_bytes()))
}

pub(crate) fn is_interface(name: &str) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None);
    socket.is_ok_and(|socket| rustix::net::netdevice::name_to_index(socket, name).is_ok())
}

/// The interface that has the address `local`, if packets for `remote` can leave by it. The kernel would choose
/// the way out by the destination alone.
pub(crate) fn uplink_of(local: IpAddr, remote: IpAddr) -> Option<String> {
    let has = |it: &InterfaceAddress, ip: IpAddr| match (it.address, ip) {
        (Some(own), IpAddr::V4(ip)) => own.as_sockaddr_in().is_some_and(|own| own.ip() == ip),
        (Some(own), IpAddr::V6(ip)) => own.as_sockaddr_in6().is_some_and(|own| own.ip() == ip),
        (None, _) => false,
    };
    let all: Vec<InterfaceAddress> = getifaddrs().ok()?.collect();
    let is_remote_here = remote.is_loopback() || all.iter().any(|it| has(it, remote));
    let owner = all.into_iter().find(|it| has(it, local)).filter(|_| !is_remote_here)?;
    // A dummy interface only holds an address, as loopback does.
    let is_dummy = owner.flags.contains(InterfaceFlags::IFF_BROADCAST | InterfaceFlags::IFF_NOARP)
        && !owner.flags.contains(InterfaceFlags::IFF_MULTICAST);
    // An address's label, such as `eth0:1`, stands in place of its interface's name.
    let name = owner.interface_name.split(':').next()?;
    (!is_dummy && !owner.flags.contains(InterfaceFlags::IFF_LOOPBACK)).then(|| name.to_owned())
}

/// How many packets the reverse-path filter has dropped on any interface, if it is strict on `interface`.
pub(crate) fn filtered_replies(interface: &str) -> Option<u64> {
    let read = |file: String| std::fs::read_to_string(format!("/proc/{file}")).ok();
    let mode =
        |name| read(format!("sys/net/ipv4/conf/{name}/rp_filter"))?.trim().parse::<u8>().ok();
    let table =
        read("net/netstat".to_owned()).filter(|_| mode("all").max(mode(interface)) == Some(1))?;
    let mut rows =
        table.lines().filter(|row| row.starts_with("TcpExt:")).map(str::split_whitespace);
    let mut counts = rows.next()?.zip(rows.next()?);
    counts.find(|(name, _)| *name == "IPReversePathFilter")?.1.parse().ok()
}

/// The MTU that the kernel knows for the route of a `socket` that is connected to `remote`.
pub(crate) fn route_mtu(socket: &Socket, remote: SocketAddr) -> io::Result<u32> {
    Ok(if remote.is_ipv4() { ip_mtu(socket) } else { ipv6_mtu(socket) }?)
}

pub(crate) struct TcpCounters {
    /// Zero if the kernel has not timed one.
    pub round_trip: Duration,
    pub resent_segments: u32,
    /// The oldest segment has had no answer for a whole time-out.
    pub is_stalled: bool,
}

#[expect(unsafe_code, reason = "neither rustix nor socket2 offers this option")]
pub(crate) fn tcp_counters(socket: impl AsFd) -> io::Result<TcpCounters> {
    let (socket, mut len) = (socket.as_fd(), size_of::<libc::tcp_info>() as libc::socklen_t);
    // SAFETY: the struct holds only integers, so zeros are valid. The kernel writes at most `len` bytes of it.
    let info = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let (level, to) = (libc::IPPROTO_TCP, (&raw mut info).cast());
        super::checked(libc::getsockopt(socket.as_raw_fd(), level, libc::TCP_INFO, to, &mut len))?;
        info
    };
    let round_trip = Duration::from_micros(info.tcpi_rtt.into());
    Ok(TcpCounters {
        round_trip,
        resent_segments: info.tcpi_total_retrans,
        is_stalled: info.tcpi_retransmits > 0,
    })
}

/// The address of a Unix socket that has no file.
pub(crate) fn abstract_address(name: impl AsRef<[u8]>) -> io::Result<net::SocketAddr> {
    net::SocketAddr::from_abstract_name(name)
}
