//! Whether a TCP connection's path is short and clean. TCP costs the processor less than QUIC does, but delay and
//! loss slow it more.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use crate::sys::tcp_counters;

/// The longest round trip that counts as short: a building or a city.
const SHORT: Duration = Duration::from_millis(5);
pub(super) const PERIOD: Duration = Duration::from_millis(250);
/// This many segments sent again in a period show loss. Fewer may be the kernel's probes.
const TELLING_LOSSES: u32 = 5;
/// Loss does not count in a period that carries this many bytes, which is 1 Gbit/s. Below that speed a needless
/// move to QUIC costs nothing, and above it a switch's short queue drops some packets of any flow.
const FAST: u64 = 31_250_000;

pub(super) struct Gauge(OwnedFd);

impl Gauge {
    /// `None` unless the path is short. Call it before the first byte, when the kernel has timed only its own
    /// handshake, which no busy process delays.
    pub fn if_short(socket: impl AsFd) -> Option<Self> {
        let round_trip = tcp_counters(&socket).ok()?.round_trip;
        let is_short = !round_trip.is_zero() && round_trip <= SHORT;
        is_short.then(|| socket.as_fd().try_clone_to_owned().ok().map(Self))?
    }

    pub async fn until_lossy(self, bytes_sent: impl Fn() -> u64) {
        let (mut resent, mut sent) = (0, 0);
        while let Ok(counters) = tcp_counters(&self.0) {
            let (losses, bytes) = (counters.resent_segments.wrapping_sub(resent), bytes_sent());
            if losses >= TELLING_LOSSES && bytes - sent < FAST {
                return;
            }
            (resent, sent) = (counters.resent_segments, bytes);
            tokio::time::sleep(PERIOD).await;
        }
    }
}
