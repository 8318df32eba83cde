//! Interfaces, routes and abstract sockets.

use std::io;
use std::net::SocketAddr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net;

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

/// The MTU that the kernel knows for the route of a `socket` that is connected to `remote`.
pub(crate) fn route_mtu(socket: &Socket, remote: SocketAddr) -> io::Result<u32> {
    Ok(if remote.is_ipv4() { ip_mtu(socket) } else { ipv6_mtu(socket) }?)
}

/// The address of a Unix socket that has no file.
pub(crate) fn abstract_address(name: impl AsRef<[u8]>) -> io::Result<net::SocketAddr> {
    net::SocketAddr::from_abstract_name(name)
}
