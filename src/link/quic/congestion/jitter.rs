//! How far the round trip rises with no queue.
//!
//! A queue fills over many round trips, and drains once in a while. Jitter moves the round trip both
//! up and down all the time. So time is cut into periods, and what counts is the *swing* that most
//! periods have: the lesser of the largest rise and the largest fall.
//!
//! Allowing for jitter hides a queue of that length, and only a link that loses packets at random
//! needs it. So a cut ends the allowance, unless losses go on although the cut has made room.

use std::time::{Duration, Instant};

/// A period lasts a round trip, and at least this many samples.
const MIN_SAMPLES: u32 = 8;
const PERIODS: usize = 5;
/// Packets that are held up also hold up those behind them. On a busy link all packets are therefore late,
/// by more than they differ, so the allowance is this many swings.
const SWINGS_ALLOWED: u32 = 2;
/// The swing shrinks as the link gets busy, so a larger swing is remembered for about this many
/// periods, or until the round trips are all shorter.
const MEMORY: u32 = 64;
/// For this many periods after a cut, a queue has room.
const PERIODS_WITH_ROOM: u32 = 3;
/// Timers, and acknowledgements that wait for a second packet, swing this much on any link.
const USUAL_SWING: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub(super) struct Jitter {
    newest_sent: Instant,
    period: Period,
    swings: [Duration; PERIODS],
    allowance: Duration,
    /// `None` while the allowance is in force.
    periods_since_cut: Option<u32>,
}

#[derive(Clone)]
struct Period {
    began: Instant,
    samples: u32,
    shortest: Duration,
    longest: Duration,
    rise: Duration,
    fall: Duration,
}

impl Period {
    fn new(began: Instant) -> Self {
        let zero = Duration::ZERO;
        Self { began, samples: 0, shortest: Duration::MAX, longest: zero, rise: zero, fall: zero }
    }
}

impl Jitter {
    pub fn new(now: Instant) -> Self {
        let (period, swings) = (Period::new(now), Default::default());
        Self {
            newest_sent: now,
            period,
            swings,
            allowance: Duration::ZERO,
            periods_since_cut: None,
        }
    }

    /// How far above the shortest a round trip may be with no queue.
    pub fn allowance(&self) -> Duration {
        if self.periods_since_cut.is_none() { self.allowance } else { Duration::ZERO }
    }

    /// The allowance, whether or not it is in force.
    pub fn measured(&self) -> Duration {
        self.allowance
    }

    pub fn note_cut(&mut self) {
        self.periods_since_cut = Some(0);
    }

    /// Notes the loss of a packet that was sent after the latest cut.
    pub fn note_loss(&mut self) {
        self.periods_since_cut.take_if(|periods| *periods <= PERIODS_WITH_ROOM);
    }

    /// Notes that a packet was acknowledged, on a link whose shortest round trip is `base`.
    pub fn note(&mut self, now: Instant, sent: Instant, base: Duration) {
        // The rest of a burst waits behind its first packet, which is no jitter.
        if sent <= self.newest_sent {
            return;
        }
        self.newest_sent = sent;
        let (period, time) = (&mut self.period, now.saturating_duration_since(sent));
        (period.shortest, period.longest) = (period.shortest.min(time), period.longest.max(time));
        period.rise = period.rise.max(time - period.shortest);
        period.fall = period.fall.max(period.longest - time);
        period.samples += 1;
        if period.samples >= MIN_SAMPLES && now - period.began >= period.longest {
            self.end_period(now, base);
        }
    }

    fn end_period(&mut self, now: Instant, base: Duration) {
        let period = std::mem::replace(&mut self.period, Period::new(now));
        self.periods_since_cut = self.periods_since_cut.map(|periods| periods.saturating_add(1));
        self.swings.rotate_right(1);
        self.swings[0] = period.rise.min(period.fall);
        let mut swings = self.swings;
        swings.sort();
        let measured = swings[PERIODS / 2].saturating_sub(USUAL_SWING) * SWINGS_ALLOWED;
        let remembered = self.allowance - self.allowance / MEMORY;
        self.allowance = remembered.max(measured).min(period.longest.saturating_sub(base));
    }
}
