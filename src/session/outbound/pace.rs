//! How fast one path of a bonded flow delivers, as the other end's statuses show it.

use std::time::{Duration, Instant};

use crate::wire::piece::PIECE_LEN;

const MIN_WINDOW: usize = 2 * PIECE_LEN;
/// A new connection needs about this many round trips to deliver `MIN_WINDOW`.
const FIRST_ROUND_TRIPS: u32 = 2;
/// A lost packet stops a path for a round trip or two. The window outlasts that and a status's gap.
const WINDOW_DELAYS: u32 = 3;
const WINDOW_EXTRA: Duration = Duration::from_millis(100);
/// A status may wait this long for its turn.
pub(super) const STATUS_JITTER: Duration = Duration::from_millis(40);
/// The rate is measured over a delay, or at least this long. Each time that a path with a queue gives a lower
/// rate, the share `MEMORY` of the old rate is kept.
const MIN_PERIOD: Duration = Duration::from_millis(30);
const MEMORY: f64 = 0.75;

/// How long bulk may make a keystroke wait on a path with this round trip. A shorter wait would keep the window
/// from growing.
pub(super) fn short_wait(round_trip: Duration) -> Duration {
    Duration::from_millis(30).max(round_trip / 2)
}

/// What else uses the paths, and cannot wait behind bulk.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Urgency {
    #[default]
    None,
    /// Keystrokes or datagrams, for which bulk keeps its queues short.
    Interactive,
    /// Datagrams that are short of room, to which bulk leaves a good part of each path.
    Yielding,
}

#[derive(Default)]
pub(super) struct Pace {
    pub urgency: Urgency,
    /// The path's round trip as the links measure it, which stands in for `delay` until a piece has been timed.
    pub guess: Duration,
    /// The time from giving a piece to an idle path, to hearing that the piece has come.
    delay: Option<Duration>,
    bytes_per_second: Option<f64>,
    /// When the present measurement began, and its bytes.
    period: Option<(Instant, usize)>,
}

/// Pieces that one status has newly told of.
pub(super) struct Arrival {
    pub bytes: usize,
    /// The delay of the newest piece, and whether nothing was ahead of that piece.
    pub delay: Duration,
    pub was_alone: bool,
    /// The path was stalled, so the pieces had been given up on.
    pub was_overdue: bool,
    pub leaves_idle: bool,
}

impl Pace {
    pub fn delay(&self) -> Duration {
        self.delay.unwrap_or(self.guess + STATUS_JITTER / 2)
    }

    pub fn bytes_per_second(&self) -> f64 {
        let first = || MIN_WINDOW as f64 / (self.delay() * FIRST_ROUND_TRIPS).as_secs_f64();
        self.bytes_per_second.unwrap_or_else(first)
    }

    /// The most bytes that should be on their way.
    pub fn window(&self) -> usize {
        let time = match self.urgency {
            Urgency::None => self.delay() * WINDOW_DELAYS + WINDOW_EXTRA,
            Urgency::Interactive => self.delay() + short_wait(self.delay()),
            Urgency::Yielding => self.delay() * 2 / 3,
        };
        (self.bytes_per_second.unwrap_or(0.0) * time.as_secs_f64()).max(MIN_WINDOW as f64) as usize
    }

    /// How long it will take to hear of a piece of `len` bytes that has `ahead` bytes before it.
    pub fn time_for(&self, len: usize, ahead: usize) -> Duration {
        let time = |bytes: usize| Duration::from_secs_f64(bytes as f64 / self.bytes_per_second());
        self.delay().max(time(ahead)) + time(len)
    }

    pub fn on_sent(&mut self, now: Instant) {
        self.period.get_or_insert((now, 0));
    }

    pub fn on_arrival(&mut self, arrival: &Arrival, now: Instant) {
        // A piece that waited for no other can show that the route has got longer.
        let known = self.delay.map(|delay| if arrival.was_alone { delay * 2 } else { delay });
        let delay = *self.delay.insert(
            known.map_or(arrival.delay, |it| it.min(arrival.delay)).max(Duration::from_millis(1)),
        );
        let Some((began, bytes)) = &mut self.period else { return };
        *bytes += arrival.bytes;
        if now - *began < delay.max(MIN_PERIOD) && !arrival.leaves_idle {
            return;
        }
        let measured = (*bytes).max(PIECE_LEN) as f64 / (now - *began).max(delay).as_secs_f64();
        let longest_wait =
            if self.urgency == Urgency::None { delay + STATUS_JITTER } else { short_wait(delay) };
        let kept = match arrival.delay > delay + longest_wait {
            _ if arrival.was_overdue => 0.0,
            true => MEMORY,
            false => 1.0,
        };
        self.bytes_per_second = Some(measured.max(self.bytes_per_second.unwrap_or(0.0) * kept));
        self.period = (!arrival.leaves_idle).then_some((now, 0));
    }
}
