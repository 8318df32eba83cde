//! What acknowledgements tell about a link: its queue, its noise, and its speed.

use std::time::{Duration, Instant};

use super::jitter::Jitter;

/// A round trip is raised once it is this far above what jitter explains. Timers cause smaller rises.
const MIN_RAISE: Duration = Duration::from_millis(3);
/// A starting connection sends bursts and knows no jitter yet, so it allows a rise of a sixteenth of the
/// round trip, up to this.
const MAX_RAISE: Duration = Duration::from_millis(10);
/// A slice lasts an eighth of a round trip and this many acknowledgements, so that one of them is
/// likely not to have been held up on the way.
const SLICE_ACKS: u32 = 4;

/// The round trip: its shortest, and what it has been lately.
#[derive(Clone)]
pub(super) struct Delay {
    base: Duration,
    jitter: Jitter,
    slice: Slice,
    /// The slice before, and when it ended.
    last: Option<(Slice, Instant)>,
    shortest_since_cut: Duration,
    /// A round trip that has stayed the same, and the largest window that was cut meanwhile.
    unmoved: (Duration, f64),
}

#[derive(Clone, Copy)]
struct Slice {
    began: Instant,
    acks: u32,
    bytes: f64,
    shortest: Duration,
}

impl Slice {
    fn new(began: Instant) -> Self {
        Self { began, acks: 0, bytes: 0.0, shortest: Duration::MAX }
    }
}

impl Delay {
    pub fn new(now: Instant) -> Self {
        let unmoved = (Duration::ZERO, 0.0);
        let (jitter, slice) = (Jitter::new(now), Slice::new(now));
        let (base, shortest_since_cut) = (Duration::MAX, Duration::MAX);
        Self { base, shortest_since_cut, jitter, slice, last: None, unmoved }
    }

    pub fn note(&mut self, now: Instant, round_trip: Duration, bytes: f64) {
        self.base = self.base.min(round_trip);
        self.shortest_since_cut = self.shortest_since_cut.min(round_trip);
        let slice = &mut self.slice;
        slice.shortest = slice.shortest.min(round_trip);
        (slice.acks, slice.bytes) = (slice.acks + 1, slice.bytes + bytes);
        if slice.acks >= SLICE_ACKS && now >= slice.began + self.base / 8 {
            self.last = Some((std::mem::replace(&mut self.slice, Slice::new(now)), now));
        }
    }

    pub fn note_packet(&mut self, now: Instant, sent: Instant) {
        self.jitter.note(now, sent, self.base);
    }

    pub fn note_loss(&mut self) {
        self.jitter.note_loss();
    }

    /// A delay that stays the same, but for jitter, while the window is halved is no queue. The
    /// route has become longer. On a short route a queue that others keep full looks the same, and
    /// CUBIC does well enough there.
    pub fn note_cut(&mut self, window: f64) {
        self.jitter.note_cut();
        let recent = self.recent();
        let shortest = std::mem::replace(&mut self.shortest_since_cut, Duration::MAX).min(recent);
        let moved = shortest.abs_diff(self.unmoved.0).max(recent - shortest);
        if moved > margin(self.base) / 3 + self.jitter.measured() {
            self.unmoved = (recent, 0.0);
        }
        if window < self.unmoved.1 / 2.0 && shortest > MAX_RAISE {
            self.base = shortest;
        }
        self.unmoved.1 = self.unmoved.1.max(window);
    }

    pub fn base(&self) -> Duration {
        self.base
    }

    pub fn recent(&self) -> Duration {
        self.last
            .map_or(self.base, |(last, _)| last.shortest.min(self.slice.shortest))
            .max(self.base)
    }

    /// The part of the round trip that is spent in a queue.
    pub fn queued(&self) -> Duration {
        (self.recent() - self.base).saturating_sub(self.jitter.allowance())
    }

    pub fn is_raised(&self, is_starting: bool) -> bool {
        self.queued() > if is_starting { margin(self.base) } else { MIN_RAISE }
    }

    /// The part of the round trip that is not spent in a queue.
    pub fn unqueued_share(&self) -> f64 {
        1.0 - self.queued().div_duration_f64(self.recent().max(Duration::from_nanos(1)))
    }

    /// The round trip with a very short queue.
    pub fn without_queue(&self) -> Duration {
        self.base + margin(self.base)
    }

    /// What the link holds in that round trip, at the rate that it has had lately.
    pub fn bytes_without_queue(&self) -> f64 {
        self.bytes_in(self.without_queue())
    }

    pub fn bytes_in_round_trip(&self) -> f64 {
        self.bytes_in(self.recent())
    }

    fn bytes_in(&self, time: Duration) -> f64 {
        self.last.map_or(0.0, |(last, ended)| {
            last.bytes * time.div_duration_f64((ended - last.began).max(Duration::from_micros(1)))
        })
    }
}

fn margin(base: Duration) -> Duration {
    (base / 16).clamp(MIN_RAISE, MAX_RAISE)
}

/// The share of packets that any link may lose as noise, and the most that one may.
const MIN_NOISE: f64 = 0.015;
const MAX_NOISE: f64 = 0.15;
/// How many losses beyond that share are still put down to chance.
const CHANCE_LOSSES: f64 = 8.0;
const TEST_ROUNDS: u32 = 3;

/// Tells noise from a router that drops with no queue, as a policer does. Noise goes on when the
/// sender slows down, and those drops stop. Everything here is counted in packets.
#[derive(Clone, Default)]
pub(super) struct Losses {
    excess: f64,
    since_cut: Count,
    /// What tests have shown the link to lose at any speed. Older tests count for less.
    noise: Count,
    test: Option<Test>,
}

#[derive(Clone, Copy, Default)]
struct Count {
    lost: f64,
    all: f64,
}

/// The first rounds after a cut that no queue explained.
#[derive(Clone)]
struct Test {
    began: Instant,
    rounds: u32,
    share_before: f64,
}

impl Count {
    fn share(self) -> f64 {
        self.lost / self.all.max(1.0)
    }
}

impl Losses {
    pub fn note_ack(&mut self, sent: Instant, packets: f64) {
        self.excess = (self.excess - packets * self.tolerated_share()).max(0.0);
        if self.test.as_ref().is_none_or(|test| sent > test.began) {
            self.since_cut.all += packets;
        }
    }

    /// Returns whether there have been more losses than noise explains.
    pub fn note_loss(&mut self, packets: f64) -> bool {
        self.since_cut.lost += packets;
        self.since_cut.all += packets;
        self.excess += packets;
        self.excess > CHANCE_LOSSES
    }

    pub fn share_since_cut(&self) -> f64 {
        self.since_cut.share()
    }

    /// Starts afresh after a cut.
    pub fn restart(&mut self, now: Instant, is_test: bool) {
        self.end_test();
        let share_before = std::mem::take(&mut self.since_cut).share();
        self.test = is_test.then_some(Test { began: now, rounds: 0, share_before });
        self.excess = 0.0;
    }

    pub fn end_round(&mut self, newest_sent: Instant) {
        if let Some(test) = self.test.as_mut().filter(|test| newest_sent > test.began) {
            test.rounds += 1;
            if test.rounds > TEST_ROUNDS {
                self.end_test();
            }
        }
    }

    /// Whether the window must stay as it is, for a test of the link's noise.
    pub fn is_testing(&self) -> bool {
        self.test.is_some()
    }

    fn end_test(&mut self) {
        let Some(test) = self.test.take() else { return };
        let Count { lost, all } = self.since_cut;
        let has_helped = self.since_cut.share() < test.share_before / 2.0;
        self.noise.lost = self.noise.lost * 0.75 + if has_helped { 0.0 } else { lost };
        self.noise.all = self.noise.all * 0.75 + all;
    }

    fn tolerated_share(&self) -> f64 {
        // The extra packets keep a few early losses from counting for much.
        let seen = self.noise.lost / (self.noise.all + 30.0);
        (MIN_NOISE + 2.0 * seen).min(MAX_NOISE)
    }
}

/// A burst tells something only if it has this many packets.
const MIN_BURST_PACKETS: f64 = 6.0;
/// Timers are no finer than this, so a burst may have taken this much longer than it seemed to.
const TIMER_STEP: Duration = Duration::from_millis(1);

/// A cautious guess at the bottleneck's rate, long before the window is large enough to fill it.
/// Packets that leave together come out of the bottleneck spaced by its rate.
#[derive(Clone, Default)]
pub(super) struct Bursts {
    open: Option<Burst>,
    bytes: f64,
    time: Duration,
    count: u32,
}

#[derive(Clone, Copy)]
struct Burst {
    sent: Instant,
    first_ack: Instant,
    /// The latest acknowledgement, and the latest that covered several packets. The acknowledgement of a lone
    /// packet may have been held back.
    latest_ack: Instant,
    prompt_ack: Instant,
    bytes: f64,
}

impl Bursts {
    pub fn note_ack(&mut self, now: Instant, sent: Instant, bytes: f64, packet: f64) {
        if let Some(burst) = self.open.take_if(|burst| burst.sent != sent)
            && burst.bytes >= MIN_BURST_PACKETS * packet
        {
            // The first acknowledgement's packets came before the clock started.
            self.bytes += burst.bytes - 3.0 * packet;
            self.time += burst.prompt_ack - burst.first_ack + TIMER_STEP;
            self.count += 1;
        }
        let new = Burst { sent, first_ack: now, latest_ack: now, prompt_ack: now, bytes: 0.0 };
        let burst = self.open.get_or_insert(new);
        if burst.latest_ack == now {
            burst.prompt_ack = now;
        }
        (burst.latest_ack, burst.bytes) = (now, burst.bytes + bytes);
    }

    /// Whether the link spreads bursts by more than the timers do. If not, it may be far faster than guessed.
    pub fn are_spread(&self) -> bool {
        self.time > 3 * TIMER_STEP * self.count
    }

    pub fn bytes_per_second(&self) -> f64 {
        self.bytes / self.time.max(TIMER_STEP).as_secs_f64()
    }
}
