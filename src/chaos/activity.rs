//! When a rule is in force, and how often it has acted.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::Instant;

/// A rule's clock stands at zero until the first traffic after the rule was given, so that a
/// scenario does not run out before the sender starts. By that clock the rule is:
///
/// - *pending* before its period,
/// - *active* within it,
/// - *over* after it, or once the rule is removed. A rule that is over stays over.
pub(super) struct Activity {
    period: Range<Duration>,
    first_traffic: OnceLock<Instant>,
    is_removed: AtomicBool,
    fired: AtomicU64,
}

impl Activity {
    pub fn new(period: Range<Duration>) -> Self {
        Self { period, first_traffic: OnceLock::new(), is_removed: false.into(), fired: 0.into() }
    }

    /// Starts the rule's clock. Only the first call counts.
    pub fn start_clock(&self) {
        self.first_traffic.get_or_init(Instant::now);
    }

    pub fn remove(&self) {
        self.is_removed.store(true, Ordering::Relaxed);
    }

    pub fn is_active(&self) -> bool {
        !self.is_removed.load(Ordering::Relaxed) && self.period.contains(&self.elapsed())
    }

    pub fn awaits_traffic(&self) -> bool {
        self.first_traffic.get().is_none()
    }

    pub fn time_to_start(&self) -> Duration {
        self.period.start.saturating_sub(self.elapsed())
    }

    pub fn time_left(&self) -> Duration {
        if self.is_removed.load(Ordering::Relaxed) {
            Duration::ZERO
        } else {
            self.period.end.saturating_sub(self.elapsed())
        }
    }

    pub fn fire(&self) {
        self.fired.fetch_add(1, Ordering::Relaxed);
    }

    pub fn fired(&self) -> u64 {
        self.fired.load(Ordering::Relaxed)
    }

    fn elapsed(&self) -> Duration {
        self.first_traffic.get().map_or(Duration::ZERO, Instant::elapsed)
    }
}
