//! Attacks below QUIC. Each tells whether a datagram is lost.

/// Every QUIC path must carry datagrams of this size.
const SMALLEST_MTU: usize = 1200;
/// The limit at first, and the bytes for which it holds. On loopback QUIC's first probe passes it,
/// so that large datagrams are in use when it drops.
const FIRST_MTU: usize = 20_000;
const FIRST_BYTES: u64 = 1_000_000;

#[derive(Clone, Copy)]
pub(in crate::chaos) struct Datagram {
    pub len: usize,
    /// The bytes of those that came before it.
    pub after: u64,
}

pub(super) fn any(_: Datagram) -> bool {
    true
}

pub(super) fn too_long(datagram: Datagram) -> bool {
    datagram.len > if datagram.after < FIRST_BYTES { FIRST_MTU } else { SMALLEST_MTU }
}
