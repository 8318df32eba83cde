//! Attacks below QUIC. Each function tells whether a datagram is lost.

/// Every QUIC path must carry datagrams of this size.
const SMALLEST_MTU: usize = 1200;
/// The size limit that `mtu` starts with, which holds for the first `FIRST_BYTES`. On loopback
/// QUIC's first probe fits within it, so that large datagrams are in use when the limit shrinks.
const FIRST_MTU: usize = 20_000;
const FIRST_BYTES: u64 = 1_000_000;

#[derive(Clone, Copy)]
pub(in crate::chaos) struct Datagram {
    pub len: usize,
    /// The total bytes of the datagrams that came before this one.
    pub after: u64,
}

pub(super) fn any(_: Datagram) -> bool {
    true
}

pub(super) fn too_long(datagram: Datagram) -> bool {
    datagram.len > if datagram.after < FIRST_BYTES { FIRST_MTU } else { SMALLEST_MTU }
}
