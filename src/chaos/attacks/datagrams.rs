//! Attacks below QUIC. Each tells whether a datagram is lost.

use super::Datagram;

/// Every QUIC path must carry datagrams of this size.
const SMALLEST_MTU: usize = 1200;
/// The limit at first, and the datagrams for which it holds: enough for QUIC to find it and use it.
const FIRST_MTU: usize = 3000;
const FIRST_DATAGRAMS: u64 = 300;

pub(super) fn any(_: Datagram) -> bool {
    true
}

pub(super) fn too_long(datagram: Datagram) -> bool {
    datagram.len > if datagram.number < FIRST_DATAGRAMS { FIRST_MTU } else { SMALLEST_MTU }
}
