//! The largest datagram that QUIC tries. QUIC finds out for itself how much a whole path carries.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use quinn::MtuDiscoveryConfig;
use socket2::Socket;

use super::socket::MAX_BATCH;
use crate::sys::route_mtu;

/// The limit for a socket with no single route. Ten such datagrams, quinn's most, still fit one send.
pub(super) const USUAL_DATAGRAM: u16 = 6500;
/// The payload that Ethernet carries. The kernel may know of a smaller MTU, but that may not last.
const LOWEST_LIMIT: u32 = 1452;

/// Beyond jumbo frames the padding of probes takes long to parse, so the search stops within `COARSE_STEP`.
/// The search still gets from the highest limit down to 1,446 bytes.
const JUMBO: u16 = 9216;
const COARSE_STEP: u16 = 240;
/// A search costs some kilobytes, which an idle metered link should rarely pay.
const SEARCH_INTERVAL: Duration = Duration::from_secs(3600);

/// quinn takes a few bursts of lost packets for a route that has shrunk. It searches again after this long.
const FALSE_ALARM: Duration = Duration::from_secs(1);

pub(super) fn search_up_to(largest_datagram: u16) -> MtuDiscoveryConfig {
    let mut search = MtuDiscoveryConfig::default();
    search.upper_bound(largest_datagram).interval(SEARCH_INTERVAL).black_hole_cooldown(FALSE_ALARM);
    if largest_datagram > JUMBO {
        search.minimum_change(COARSE_STEP);
    }
    search
}

/// The largest datagram for the kernel's route to `remote`. This connects `socket`, and sends nothing.
pub(super) fn largest_datagram(socket: Socket, remote: SocketAddr) -> io::Result<u16> {
    socket.connect(&remote.into())?;
    Ok(payload(route_mtu(&socket, remote)?, if remote.is_ipv4() { 28 } else { 48 }))
}

/// Datagrams of more than half a batch save nothing, and make the search dearer.
fn payload(mtu: u32, headers: u32) -> u16 {
    mtu.saturating_sub(headers).clamp(LOWEST_LIMIT, MAX_BATCH as u32 / 2) as u16
}

#[cfg(test)]
mod tests {
    use socket2::{Domain, Type};

    use super::*;

    #[test]
    fn the_limit_follows_the_route() {
        let limits = [576, 1500, 9000, 65_536].map(|mtu| payload(mtu, 28));
        assert_eq!(limits, [1452, 1472, 8972, 32_753]);

        let mtu = std::fs::read_to_string("/sys/class/net/lo/mtu").unwrap();
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        let limit = largest_datagram(socket, ([127, 0, 0, 1], 9).into()).unwrap();
        assert_eq!(limit, payload(mtu.trim().parse().unwrap(), 28));
    }
}
