//! What a link shares with its connection's controller. quinn makes a new controller whenever the other end's
//! address changes, so none of this can be kept in the controller itself.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use quinn::Connection;

use crate::link::spec::Congestion;

#[derive(Debug, Default)]
pub(in crate::link::quic) struct Control {
    pub(super) congestion: Congestion,
    pub(super) is_closing: AtomicBool,
    /// The bytes of all datagrams that the connection has been given, and whether it has been given any lately.
    pub(super) datagram_bytes: AtomicU64,
    pub(super) has_datagrams: AtomicBool,
    /// The window without the allowance for datagrams.
    pub(super) own_window: AtomicU64,
}

impl Control {
    pub fn new(congestion: Congestion) -> Arc<Self> {
        Arc::new(Self { congestion, ..Self::default() })
    }

    pub fn note_datagram(&self, bytes: usize) {
        self.datagram_bytes.fetch_add(bytes as u64, Relaxed);
        self.has_datagrams.store(true, Relaxed);
    }

    /// The most that streams may have unacknowledged, while there are datagrams. quinn has one window for both,
    /// and streams would otherwise take the datagrams' allowance.
    pub fn window_for_streams(&self) -> Option<u64> {
        self.has_datagrams.load(Relaxed).then(|| self.own_window.load(Relaxed))
    }

    /// Closes `connection`, and lifts its window. quinn holds a closing packet back while the window is full and
    /// a stream has more to send. A closed connection reads no acknowledgements, so the other end would learn of
    /// the close only by a time-out.
    pub fn close(&self, connection: &Connection, code: u32, reason: &[u8]) {
        connection.close(code.into(), reason);
        self.is_closing.store(true, Relaxed);
        // Closing again wakes the connection's task.
        connection.close(code.into(), reason);
    }
}
