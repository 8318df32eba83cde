//! How fast live packets may be given to one path.
//!
//! A stream cannot wait for a slow start, so the rate begins high, and falls only on evidence: a queue that
//! stands, or losses that stop when the rate falls. It rises again while the path is kept full and no queue forms.

use std::time::{Duration, Instant};

/// Bytes a second, headers included.
const FIRST_RATE: f64 = 3e6;
const MIN_RATE: f64 = 8e3;
/// A queue shorter than this may be the work of timers.
pub(super) const LEAST_QUEUE: Duration = Duration::from_millis(3);
/// Packets that arrive this much further apart than they were sent have met a bottleneck.
const STRETCH: f64 = 1.1;
/// The share of the rate that is left after a sample, however little has arrived.
const KEPT_AT_LEAST: f64 = 0.5;
/// The first and the largest step of growth, as a share of the rate. Each step that finds room doubles the next.
const FIRST_STEP: f64 = 1.0 / 16.0;
const MAX_STEP: f64 = 0.5;
/// After losses have lowered the rate, it stays for this long, and then grows by the least step for `CAUTION`.
const HOLD: Duration = Duration::from_millis(500);
const CAUTION: Duration = Duration::from_secs(5);
/// The share of what has arrived that is sent while losses are tested.
const KEPT_IN_TEST: f64 = 0.95;
/// Losses are judged once they have come in this many separate runs, so that one burst decides nothing.
const TELLING_RUNS: u32 = 5;
/// The share of packets that any path may lose at random, and the most that one may.
const MIN_NOISE: f64 = 0.02;
pub(super) const MAX_NOISE: f64 = 0.15;

/// What the reports of about one round trip have shown.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub bytes: f64,
    pub packets: u32,
    pub lost_packets: u32,
    pub runs_of_loss: u32,
    /// When the first of the packets was given to the path.
    pub began: Instant,
    pub time_to_send: Duration,
    pub time_to_arrive: Duration,
    pub least_queue: Duration,
    pub last_queue: Duration,
    /// Some packet had to wait for the path.
    pub was_full: bool,
}

pub(super) struct Rate {
    pub bytes_per_second: f64,
    /// What the last sample has shown the path to be limited to, if it has.
    last_limit: Option<f64>,
    step: f64,
    changed_at: Instant,
    /// When losses last lowered the rate.
    cut_at: Option<Instant>,
    /// The rate and the share of losses before a cut whose effect is not known yet.
    on_test: Option<(f64, f64)>,
    noise: f64,
    losses: Losses,
}

#[derive(Default)]
struct Losses {
    /// The bytes that arrived and the time that they took: in all samples, and in those that had a loss.
    carried: [(f64, Duration); 2],
    packets: u32,
    lost_packets: u32,
    runs: u32,
}

impl Sample {
    /// Begins after a packet that was given to the path at `began`, and met `queue`.
    pub fn new(began: Instant, queue: Duration) -> Self {
        let (bytes, packets, lost_packets, runs_of_loss, was_full) = Default::default();
        let (time_to_send, time_to_arrive, least_queue) = (Duration::ZERO, Duration::ZERO, queue);
        Self {
            bytes,
            packets,
            lost_packets,
            runs_of_loss,
            began,
            time_to_send,
            time_to_arrive,
            least_queue,
            last_queue: queue,
            was_full,
        }
    }
}

impl Rate {
    pub fn new(now: Instant) -> Self {
        let (last_limit, cut_at, on_test, noise, losses) = Default::default();
        let (bytes_per_second, step) = (FIRST_RATE, MAX_STEP / 2.0);
        Self { bytes_per_second, last_limit, step, changed_at: now, cut_at, on_test, noise, losses }
    }

    pub fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.bytes_per_second)
    }

    /// A queue no longer than `short` shows no limit.
    pub fn on_sample(&mut self, sample: &Sample, short: Duration, now: Instant) {
        let time = sample.time_to_arrive.max(Duration::from_millis(1));
        // A packet that noise takes has used the bottleneck all the same.
        let carried = sample.bytes / time.as_secs_f64() / (1.0 - self.noise);
        let has_queue = sample.least_queue > short;
        let is_stretched = time > sample.time_to_send.mul_f64(STRETCH) + LEAST_QUEUE;
        let is_pressed = sample.was_full || is_stretched || sample.lost_packets > 0;
        let limit = (has_queue && is_pressed).then_some(carried);
        // A burst of loss or a busy host spoils one sample, and a bottleneck shows in the next one too.
        let last_limit = std::mem::replace(&mut self.last_limit, limit);
        if let Some((before, carried)) = last_limit.zip(limit) {
            let kept = self.bytes_per_second * KEPT_AT_LEAST;
            self.lower_to(carried.max(before).min(carried * STRETCH).max(kept));
        } else if has_queue && is_stretched && sample.lost_packets > 0 {
            self.lower_to(self.bytes_per_second.min(carried / KEPT_AT_LEAST));
        }
        // A queue explains the losses beside it and just after it, and packets that left before the last cut say
        // nothing of its effect.
        let is_explained = last_limit.is_some() || sample.last_queue > short;
        if has_queue
            || self.cut_at.is_some_and(|at| sample.began < at)
            || !is_explained && self.judge_losses(sample, now)
        {
            return;
        }
        let since_cut = self.cut_at.map_or(Duration::MAX, |at| now - at);
        if sample.was_full
            && carried > self.bytes_per_second * KEPT_AT_LEAST
            && sample.began >= self.changed_at
            && since_cut > HOLD
            && self.on_test.is_none()
        {
            self.bytes_per_second *= 1.0 + self.step;
            let most = if since_cut > CAUTION { MAX_STEP } else { FIRST_STEP };
            (self.step, self.changed_at) = ((self.step * 2.0).min(most), now);
        }
    }

    fn lower_to(&mut self, bytes_per_second: f64) {
        (self.bytes_per_second, self.step) = (bytes_per_second.max(MIN_RATE), FIRST_STEP);
    }

    pub fn restore(&mut self, bytes_per_second: f64) {
        self.bytes_per_second = self.bytes_per_second.max(bytes_per_second);
    }

    /// Tells a policer from noise, and returns whether it has lowered the rate. Only a policer's losses stop then.
    fn judge_losses(&mut self, sample: &Sample, now: Instant) -> bool {
        let losses = &mut self.losses;
        for (bytes, time) in &mut losses.carried[..if sample.lost_packets > 0 { 2 } else { 1 }] {
            (*bytes, *time) = (*bytes + sample.bytes, *time + sample.time_to_arrive);
        }
        losses.packets += sample.packets;
        losses.lost_packets += sample.lost_packets;
        losses.runs += sample.runs_of_loss;
        let share = f64::from(losses.lost_packets) / f64::from(losses.packets.max(1));
        let tolerated = MIN_NOISE + 1.5 * self.noise;
        let is_below = |limit: f64| {
            share <= limit && f64::from(losses.packets) * limit > f64::from(TELLING_RUNS)
        };
        self.on_test.take_if(|(_, before)| is_below(*before / 2.0));
        if is_below(tolerated) {
            self.noise += (share - self.noise) / 4.0;
            self.losses = Losses::default();
        }
        if self.losses.runs < TELLING_RUNS || share <= tolerated && self.on_test.is_none() {
            return false;
        }
        // A pause of the source lowers the first rate, and a burst of losses the second.
        let [overall, while_losing] = std::mem::take(&mut self.losses)
            .carried
            .map(|(bytes, time)| bytes / time.as_secs_f64().max(1e-3));
        match self.on_test.take() {
            Some((rate, before)) if share > before / 2.0 && share <= MAX_NOISE => {
                (self.noise, self.cut_at) = (share, None);
                self.restore(rate);
                false
            }
            _ => {
                let carried = overall.max(while_losing) * KEPT_IN_TEST;
                self.on_test = Some((self.bytes_per_second, share));
                self.lower_to(self.bytes_per_second.min(carried));
                self.cut_at = Some(now);
                true
            }
        }
    }
}
