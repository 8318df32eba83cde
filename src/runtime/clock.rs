//! The time as a state machine is told it: it stands still while the process does.
//!
//! After Ctrl-Z, or on a machine that is badly overloaded, the peer's answers may be waiting
//! unread. Counting that time would fail the transfer, or give up on paths that did nothing wrong.

use std::time::{Duration, Instant};

/// The clock is read at least this often, so that a pause shows.
const MAX_SLEEP: Duration = Duration::from_millis(250);
/// An alarm that rings this late shows that the process was not running.
const LATE: Duration = Duration::from_millis(100);
/// How much time a pause counts as, so that time passes even if every alarm is late.
const PAUSE_LENGTH: Duration = Duration::from_millis(20);

pub(super) struct Clock {
    /// The time that the state machine was last told, and the real time then.
    told: Instant,
    real: Instant,
    /// The real time by which the clock must be read again.
    alarm: Instant,
}

impl Clock {
    pub fn new(real: Instant) -> Self {
        Self { told: real, real, alarm: real }
    }

    /// The state machine's time, given the `real` one.
    pub fn read(&mut self, real: Instant) -> Instant {
        let passed = real - std::mem::replace(&mut self.real, real);
        self.told += if real > self.alarm + LATE { PAUSE_LENGTH } else { passed };
        self.told
    }

    /// `wake` is in the state machine's time.
    pub fn set_alarm(&mut self, wake: Instant) {
        self.alarm = self.real + (wake - self.told).min(MAX_SLEEP);
    }

    pub fn alarm(&self) -> Instant {
        self.alarm
    }

    pub fn time_paused(&self) -> Duration {
        self.real - self.told
    }

    /// Whether the pauses add up to more than a busy machine's hiccups.
    pub fn was_paused(&self) -> bool {
        self.time_paused() > 10 * LATE
    }
}

/// Sleeps for `time`, not counting the time for which the process is stopped.
pub(crate) async fn sleep_while_running(time: Duration) {
    let now = || tokio::time::Instant::now().into_std();
    let start = now();
    let mut clock = Clock::new(start);
    while clock.read(now()) < start + time {
        clock.set_alarm(start + time);
        tokio::time::sleep_until(clock.alarm().into()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_time_in_which_the_process_ran_counts() {
        let (start, ms) = (Instant::now(), Duration::from_millis);
        let mut clock = Clock::new(start);
        clock.set_alarm(start + ms(30_000));
        assert_eq!(clock.alarm(), start + ms(250));
        assert_eq!(clock.read(start + ms(260)), start + ms(260));
        assert!(!clock.was_paused());

        clock.set_alarm(start + ms(300));
        assert_eq!(clock.read(start + ms(60_000)), start + ms(280));
        clock.set_alarm(start + ms(300));
        assert_eq!(clock.alarm(), start + ms(60_020));
        assert!(clock.was_paused());
    }
}
