//! Whether a TCP connection's path is short and clean. TCP costs the processor less than QUIC does, but delay and
//! loss slow it more.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use crate::sys::tcp_counters;

/// The longest round trip that counts as short: a building or a city.
const SHORT: Duration = Duration::from_millis(5);
/// If the other end is this far away all the same, the kernel has timed only the way to a proxy.
const PROXIED: Duration = Duration::from_millis(200);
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

    /// `link` gives the bytes that the link has sent, and the shortest round trip to its other end.
    pub async fn until_unfit(self, link: impl Fn() -> (u64, Duration)) {
        let (mut resent, mut sent) = (0, 0);
        loop {
            tokio::time::sleep(PERIOD).await;
            let (Ok(counters), (bytes, round_trip)) = (tcp_counters(&self.0), link()) else {
                return;
            };
            let losses = counters.resent_segments.wrapping_sub(resent);
            let is_lossy = losses >= TELLING_LOSSES && bytes - sent < FAST;
            if is_lossy || counters.is_stalled || round_trip > PROXIED {
                return;
            }
            (resent, sent) = (counters.resent_segments, bytes);
        }
    }
}
