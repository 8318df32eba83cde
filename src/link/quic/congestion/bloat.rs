//! Keeps a queue short that would never overflow, such as one at the sender's own interface.
//!
//! With no loss the window would grow for ever, and what waits in the queue cannot be taken back.
//! So a long queue is tested with a smaller window. If the round trip shrinks to match, the queue was
//! this connection's own. If not, other flows fill it, and giving way would only hand them the link.

use std::time::Duration;

use super::BETA;
use super::signals::Delay;

/// A queue is long once it takes more than the rest of the round trip, more than `LONG_QUEUE`, and more than
/// `LONG_QUEUE_PACKETS` packets. Routers are commonly given one round trip of queue, and TCP needs that.
const LONG_QUEUE: Duration = Duration::from_millis(200);
const LONG_QUEUE_PACKETS: f64 = 16.0;
/// In a test, one round sends with the smaller window, and the next measures the effect.
const TEST_ROUNDS: u32 = 2;
/// The queue is this connection's own if the round trip shrinks to this share.
const OWN_SHRINK: f64 = 0.8;
/// The rounds between tests of a queue that others fill.
const SHARED_ROUNDS: u32 = 16;

#[derive(Clone, Default)]
pub(super) struct Bloat {
    rounds_left: u32,
    /// The window and the round trip before the test that is under way.
    before: Option<(f64, Duration)>,
    /// The round trip at which the queue was last found to be filled by others.
    shared_at: Option<Duration>,
}

impl Bloat {
    /// Whether the window must stay as it is.
    pub fn is_testing(&self) -> bool {
        self.before.is_some()
    }

    /// A loss has lowered the window, so no test may raise it again.
    pub fn note_cut(&mut self) {
        self.before = None;
    }

    /// Returns a new window, if one is called for after a round that used `window`.
    pub fn end_round(&mut self, delay: &Delay, window: f64, packet: f64) -> Option<f64> {
        self.rounds_left = self.rounds_left.saturating_sub(1);
        // A link that slows down during a test looks shared, but its queue then grows with the window.
        let has_grown =
            self.shared_at.is_some_and(|then| delay.recent().mul_f64(OWN_SHRINK) > then);
        if self.rounds_left > 0 && !has_grown {
            return None;
        }
        (self.rounds_left, self.shared_at) = (0, None);
        if let Some((window, round_trip)) = self.before.take()
            && delay.recent() > round_trip.mul_f64(OWN_SHRINK)
        {
            (self.rounds_left, self.shared_at) = (SHARED_ROUNDS, Some(delay.recent()));
            return Some(window);
        }
        let is_long = delay.queued() > delay.base().max(LONG_QUEUE)
            && window * (1.0 - delay.unqueued_share()) > LONG_QUEUE_PACKETS * packet;
        is_long.then(|| {
            (self.rounds_left, self.before) = (TEST_ROUNDS, Some((window, delay.recent())));
            window * BETA
        })
    }
}
