//! How large datagrams may grow, and how many of them go into one send.

use std::io;
use std::net::SocketAddr;

use quinn::MtuDiscoveryConfig;
use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
use socket2::Socket;

/// All the datagrams of one send must together fit what IPv4 allows a single one.
const MAX_BATCH: usize = 65_507;
/// Every QUIC path carries this much.
const MIN_DATAGRAM: usize = 1200;
/// Beyond jumbo frames a probe's padding takes long to parse, so the search stops this close.
const JUMBO: u16 = 9216;
const COARSE_STEP: u16 = 512;

/// The largest UDP payload that QUIC tries. It finds out for itself what the whole path carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DatagramLimit(u16);

impl DatagramLimit {
    /// For a socket whose routes are unknown: the most that still lets quinn send its ten at once.
    pub const ANY_ROUTE: Self = Self(6500);

    /// What the first link towards `remote` carries. It connects `socket`, but sends nothing.
    pub fn towards(socket: Socket, remote: SocketAddr) -> io::Result<Self> {
        socket.connect(&remote.into())?;
        Ok(match remote {
            SocketAddr::V4(_) => Self::within(ip_mtu(&socket)?, 28),
            SocketAddr::V6(_) => Self::within(ipv6_mtu(&socket)?, 48),
        })
    }

    /// Datagrams of more than half a batch save nothing, and make the search dearer.
    fn within(mtu: u32, headers: u32) -> Self {
        Self((mtu.saturating_sub(headers) as usize).clamp(MIN_DATAGRAM, MAX_BATCH / 2) as u16)
    }

    pub fn per_batch(self) -> usize {
        MAX_BATCH / usize::from(self.0)
    }

    pub fn discovery(self) -> MtuDiscoveryConfig {
        let mut discovery = MtuDiscoveryConfig::default();
        discovery.upper_bound(self.0);
        if self.0 > JUMBO {
            discovery.minimum_change(COARSE_STEP);
        }
        discovery
    }
}

#[cfg(test)]
mod tests {
    use socket2::{Domain, Type};

    use super::*;

    #[test]
    fn a_full_batch_fits_one_send_on_every_link() {
        let limits = [576, 1280, 1500, 9000, 65_536].map(|mtu| DatagramLimit::within(mtu, 28));
        assert_eq!(limits.map(|limit| limit.0), [1200, 1252, 1472, 8972, 32_753]);
        assert_eq!(limits.map(DatagramLimit::per_batch), [54, 52, 44, 7, 2]);
        assert_eq!(DatagramLimit::ANY_ROUTE.per_batch(), 10);
    }

    #[test]
    fn the_limit_follows_the_route() {
        let mtu = std::fs::read_to_string("/sys/class/net/lo/mtu").unwrap();
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        let limit = DatagramLimit::towards(socket, ([127, 0, 0, 1], 9).into()).unwrap();
        assert_eq!(limit, DatagramLimit::within(mtu.trim().parse().unwrap(), 28));
    }
}
