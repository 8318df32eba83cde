//! When a block could have come by the fastest path. The two ends share no clock.

use std::time::{Duration, Instant};

/// The least lag of the last one or two periods counts, so the estimate follows clocks that drift and routes
/// that grow longer. A period starts with its first sample, so a backlog that comes in one rush after an
/// outage is still judged by the lag before the outage. If the sender itself has paused, the old lag is forgotten.
const PERIOD: Duration = Duration::from_secs(1);

/// This end's clock on arrival less the other's on sending, in microseconds.
pub(super) struct Lag {
    zero: Instant,
    period_began: Option<Instant>,
    /// The least lag in this period, and in the one before.
    least: [i128; 2],
    last_sent_at: u64,
}

impl Lag {
    pub fn new(zero: Instant) -> Self {
        Self { zero, period_began: None, least: [i128::MAX; 2], last_sent_at: 0 }
    }

    /// Takes in the times of a block's first true packet, and returns the earliest that the packet could have
    /// come.
    pub fn earliest(&mut self, sent_at: u64, arrived: Instant) -> Instant {
        let elapsed = arrived.saturating_duration_since(self.zero);
        let lag = elapsed.as_micros() as i128 - i128::from(sent_at);
        let pause = sent_at.saturating_sub(self.last_sent_at);
        self.last_sent_at += pause;
        if Duration::from_micros(pause) > PERIOD * 2 {
            (self.period_began, self.least) = (None, [i128::MAX; 2]);
        }
        if self.period_began.is_none_or(|began| arrived >= began + PERIOD) {
            (self.period_began, self.least) = (Some(arrived), [lag, self.least[0]]);
        }
        self.least[0] = self.least[0].min(lag);
        let excess = lag - self.least[0].min(self.least[1]);
        arrived - Duration::from_micros(excess.try_into().unwrap_or(u64::MAX)).min(elapsed)
    }
}
