//! Room for live datagrams, beyond CUBIC's window.
//!
//! The source of the datagrams sets their rate, and a datagram that waits for the window to grow is lost. So
//! datagrams pass at their own pace for as long as the link shows that it has room. If it does not, they are
//! held to the window like all else. This is a circuit breaker, in the sense of RFC 8084.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::Control;

/// The smallest allowance: enough for a video's key frame to leave at once after a pause.
const MIN_BYTES: u64 = 256 << 10;
/// The rate is measured over one or two periods. A period is a round trip, and at least this long.
const MIN_PERIOD: Duration = Duration::from_millis(50);
/// The link is overloaded if, in each of `FAILED_TRIALS` trials in a row, it loses more than `MAX_LOSS` or
/// always has a queue longer than `MAX_QUEUE`.
const TRIAL: Duration = Duration::from_secs(1);
const FAILED_TRIALS: u32 = 3;
const MAX_LOSS: f64 = 0.15;
const MAX_QUEUE: Duration = Duration::from_millis(25);
const SUSPENSION: Duration = Duration::from_secs(30);
/// Streams are held to the window until this long after the last datagram, since the next lifts it again.
const DATAGRAM_MEMORY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Allowance {
    control: Arc<Control>,
    /// When datagrams were last seen to flow.
    used_at: Instant,
    /// The count of their bytes when this period began, and when the one before did.
    marks: [u64; 2],
    period_began: Instant,
    trial: Trial,
    failed_trials: u32,
    suspended_until: Option<Instant>,
}

#[derive(Clone)]
struct Trial {
    began: Instant,
    acked: f64,
    lost: f64,
    least_queue: Duration,
}

impl Trial {
    fn new(began: Instant) -> Self {
        Self { began, acked: 0.0, lost: 0.0, least_queue: Duration::MAX }
    }
}

impl Allowance {
    pub fn new(control: Arc<Control>, now: Instant) -> Self {
        let (marks, trial) = ([control.datagram_bytes.load(Ordering::Relaxed); 2], Trial::new(now));
        Self {
            control,
            used_at: now,
            marks,
            period_began: now,
            trial,
            failed_trials: 0,
            suspended_until: None,
        }
    }

    fn count(&self) -> u64 {
        self.control.datagram_bytes.load(Ordering::Relaxed)
    }

    /// The least that the window may be.
    pub fn bytes(&self) -> u64 {
        match self.count() - self.marks[1] {
            recent if recent == 0 || self.suspended_until.is_some() => 0,
            recent => MIN_BYTES.max(recent * 2),
        }
    }

    pub fn note_loss(&mut self, bytes: f64) {
        self.trial.lost += bytes;
    }

    /// `base` is the round trip of the empty link.
    pub fn note_acks(&mut self, now: Instant, bytes: f64, round_trip: Duration, base: Duration) {
        if now >= self.period_began + base.max(MIN_PERIOD) {
            (self.marks, self.period_began) = ([self.count(), self.marks[0]], now);
            self.used_at = if self.marks[0] == self.marks[1] { self.used_at } else { now };
            self.control.has_datagrams.store(
                now < self.used_at + DATAGRAM_MEMORY && self.marks[0] > 0,
                Ordering::Relaxed,
            );
        }
        self.trial.acked += bytes;
        self.trial.least_queue = self.trial.least_queue.min(round_trip.saturating_sub(base));
        if now < self.trial.began + TRIAL.max(base * 4) {
            return;
        }
        let Trial { acked, lost, least_queue, .. } =
            std::mem::replace(&mut self.trial, Trial::new(now));
        let has_failed = lost > (acked + lost) * MAX_LOSS || least_queue > MAX_QUEUE;
        self.failed_trials = if has_failed { self.failed_trials + 1 } else { 0 };
        self.suspended_until = match self.failed_trials >= FAILED_TRIALS {
            true => Some(now + SUSPENSION),
            false => self.suspended_until.filter(|until| now < *until),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a link of 100 ms for `seconds`, with 10 kB each 10 ms, and returns the allowance.
    fn run(it: &mut (Allowance, Instant), seconds: u32, loss: f64, queue: u64) -> u64 {
        let (base, (allowance, now)) = (Duration::from_millis(100), it);
        for _ in 0..seconds * 100 {
            *now += Duration::from_millis(10);
            allowance.control.note_datagram(10_000);
            allowance.note_loss(10_000.0 * loss);
            let round_trip = base + Duration::from_millis(queue);
            allowance.note_acks(*now, 10_000.0 * (1.0 - loss), round_trip, base);
        }
        allowance.bytes()
    }

    #[test]
    fn datagrams_have_room_until_they_overload_the_link() {
        for (loss, queue) in [(0.3, 0), (0.0, 50)] {
            let now = Instant::now();
            let mut link = (Allowance::new(Arc::default(), now), now);
            assert_eq!(link.0.bytes(), 0);
            assert!((200_000..=400_000).contains(&run(&mut link, 10, 0.05, 5)));
            assert!(run(&mut link, 1, loss, queue) > 0 && run(&mut link, 5, 0.0, 0) > 0);
            assert_eq!(run(&mut link, 4, loss, queue), 0);
            assert_eq!(run(&mut link, 20, 0.0, 0), 0);
            assert!(run(&mut link, 20, 0.0, 0) > 0);
        }
    }

    #[test]
    fn there_is_no_allowance_once_datagrams_have_stopped() {
        let now = Instant::now();
        let (mut link, base) =
            ((Allowance::new(Arc::default(), now), now), Duration::from_millis(100));
        assert!(run(&mut link, 1, 0.0, 0) > 0);
        (1..=2).for_each(|period| link.0.note_acks(link.1 + base * period, 1e6, base, base));
        assert_eq!(link.0.bytes(), 0);
    }
}
