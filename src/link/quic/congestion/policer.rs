//! Tells a policer from noise. Both drop packets where no queue shows, but a policer's drops stop once the window
//! is cut, for longer than chance allows.
//!
//! A policer that is taken for noise is kept dropping, and that starves any TCP behind it.

use std::time::{Duration, Instant};

/// A run without loss tells of a policer once noise would have lost this many packets in it.
const TELLING_LOSSES: f64 = 5.0;
/// A policer is believed in for this long, or until its losses have cut the window to this share. No policer's would.
const MEMORY: Duration = Duration::from_secs(30);
const LEAST_SHARE: f64 = 0.2;

#[derive(Clone, Copy, Default)]
pub(super) enum Policer {
    #[default]
    Unseen,
    /// Nothing has been lost since a cut from `window`. At the share of losses before it, `expected` would have been.
    Suspected {
        since: Instant,
        window: f64,
        share: f64,
        expected: f64,
    },
    Seen {
        at: Instant,
        window: f64,
    },
}

impl Policer {
    pub fn is_seen(self) -> bool {
        matches!(self, Self::Seen { .. })
    }

    /// Notes a cut from `window` for a `share` of losses that no queue explains.
    pub fn suspect(&mut self, window: f64, share: f64, now: Instant) {
        if !self.is_seen() {
            *self = Self::Suspected { since: now, window, share, expected: 0.0 };
        }
    }

    pub fn note_ack(&mut self, sent: Instant, packets: f64, now: Instant) {
        match self {
            Self::Suspected { since, window, share, expected } if sent > *since => {
                *expected += packets * *share;
                if *expected > TELLING_LOSSES {
                    *self = Self::Seen { at: now, window: *window };
                }
            }
            Self::Seen { at, .. } if now > *at + MEMORY => *self = Self::Unseen,
            _ => {}
        }
    }

    /// Notes the loss of a packet that was sent after the latest cut, while the window is `present`.
    pub fn note_loss(&mut self, present: f64) {
        if !matches!(*self, Self::Seen { window, .. } if present > window * LEAST_SHARE) {
            *self = Self::Unseen;
        }
    }
}
