//! A model of a link whose bottleneck is a router in the middle, for drills and tests. A sender
//! learns of that router's queue only through delay and loss, as on a real route.

use std::time::{Duration, Instant};

/// The largest UDP payload that Ethernet carries, and the headers that go with it.
const MAX_DATAGRAM: usize = 1472;
const HEADERS: usize = 28;
/// However short its queue is in time, a router holds a few packets.
const MIN_QUEUE_BYTES: usize = 8 * (MAX_DATAGRAM + HEADERS);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Shape {
    /// `None` for a link with no bottleneck.
    pub bytes_per_second: Option<u64>,
    pub round_trip: Duration,
    /// The share of datagrams that vanish at random.
    pub loss: f64,
    /// How long a datagram may wait at the router.
    pub queue: Duration,
    /// Losses come in bursts of this length, which together take the share `loss` of the time.
    pub burst: Duration,
    /// The router holds nothing back. It drops what would have waited for longer than `queue`, and passes the rest at once.
    pub is_policed: bool,
}

/// One direction of a link.
pub(crate) struct Bottleneck {
    pub shape: Shape,
    rng: fastrand::Rng,
    busy_until: Instant,
    /// When the present slice of `burst` ends, and whether it loses all.
    slice: (Instant, bool),
    pub offered_bytes: u64,
    /// The offered bytes that found the queue full.
    pub overflowed_bytes: u64,
}

impl Bottleneck {
    pub fn new(shape: Shape, seed: u64, now: Instant) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self {
            shape,
            rng,
            busy_until: now,
            slice: (now, false),
            offered_bytes: 0,
            overflowed_bytes: 0,
        }
    }

    /// When a datagram of `len` bytes comes out at the far end, if it does.
    pub fn offer(&mut self, len: usize, now: Instant) -> Option<Instant> {
        if len > MAX_DATAGRAM {
            return None;
        }
        self.offered_bytes += len as u64;
        let start = self.busy_until.max(now);
        if start - now > self.shape.queue.max(self.time_for(MIN_QUEUE_BYTES)) {
            self.overflowed_bytes += len as u64;
            return None;
        }
        self.busy_until = start + self.time_for(len + HEADERS);
        if now >= self.slice.0 {
            self.slice = (now + self.shape.burst, self.rng.f64() < self.shape.loss);
        }
        let leaves_at = if self.shape.is_policed { now } else { self.busy_until };
        (!self.slice.1).then_some(leaves_at + self.shape.round_trip / 2)
    }

    fn time_for(&self, bytes: usize) -> Duration {
        let time = |rate| Duration::from_secs_f64(bytes as f64 / rate as f64);
        self.shape.bytes_per_second.map_or(Duration::ZERO, time)
    }
}
