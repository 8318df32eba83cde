//! One path of the live blocks: what is on its way, and when a further packet would arrive.
//!
//! The path is taken for a queue that drains at its [`Rate`]. Each report says when a packet arrived, and so how
//! long the real queue was, which corrects the model. A path whose reports stop, or fall far behind, is *silent*.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::rate::{LEAST_QUEUE, MAX_NOISE, Rate, Sample};
use crate::wire::live::{MAX_REPORT_GAP, Report};

/// What the headers of IP, UDP, QUIC and the frame add to a packet.
pub(super) const HEADERS: usize = 80;
/// A sample covers half a round trip, and at least this time and this many packets.
const MIN_SAMPLE_TIME: Duration = Duration::from_millis(25);
const MIN_SAMPLE_PACKETS: u32 = 6;
/// A missing packet is lost once this many later ones have come, or one that left an eighth of a round trip later.
const MAX_OVERTAKING: u64 = 3;
const RECENT_PACKETS: f64 = 128.0;
const MAX_FLIGHTS: usize = 1 << 16;
/// The two ends' clocks differ in pace by no more than one part in this many.
const DRIFT: u32 = 5000;
/// The share of the allowed queue that is left after a loss, and the time in which all of it comes back.
const KEPT_AFTER_LOSS: f64 = 0.7;
const REGROWTH: Duration = Duration::from_secs(4);
/// A queue that stays too long for this many round trips, while the path is given less, is not this flow's.
const FOREIGN_ROUND_TRIPS: u32 = 3;
const FOREIGN_MEMORY: Duration = Duration::from_secs(10);
/// A silent path is tried with a copy after this part of its silence, and at least every `MAX_TRIAL_GAP`.
const TRIALS_IN_SILENCE: u32 = 8;
const MAX_TRIAL_GAP: Duration = Duration::from_millis(250);
/// However short the latency, a path that still reports may fall this far behind before it counts as silent.
const MIN_BEHIND: Duration = Duration::from_millis(200);
/// A path counts as lossy for this long after a loss.
const LOSS_MEMORY: Duration = Duration::from_secs(10);

pub(super) struct Track {
    /// The path's round trip as the links measure it, which stands in until a report has come.
    pub guess: Duration,
    /// The longest queue that the channels' latency allows, and the share of it that the path has room for.
    pub longest_queue: Duration,
    share_of_queue: f64,
    /// The age at which a packet must go by another path, if it is still to arrive in time.
    pub overdue_after: Duration,
    rate: Rate,
    drains_at: Instant,
    flights: VecDeque<Flight>,
    last_serial: u64,
    given_at: Instant,
    reported_at: Instant,
    pub is_silent: bool,
    lost_at: Option<Instant>,
    /// The share of recent packets that were lost.
    loss: f64,
    delays: Option<Delays>,
    /// The part of the queue that jitter or other flows make.
    foreign_queue: Duration,
    /// Since when the queue has been too long, and the rate at that time.
    overlong: Option<(Instant, f64)>,
    /// The sample under way, with the time at which its first packet arrived.
    sample: Option<(Sample, u64)>,
}

struct Flight {
    serial: u64,
    block: u64,
    len: usize,
    given_at: Instant,
    /// The path fell silent meanwhile, and is no longer relied on for the block.
    is_given_up: bool,
}

#[derive(Clone, Copy)]
struct Delays {
    least_round_trip: Duration,
    queue: Duration,
    /// When the packet that met the shortest queue was given, and when it arrived by the other end's clock.
    quickest: (Instant, u64),
}

/// What has become of one packet.
pub(super) struct Fate {
    pub block: u64,
    pub len: usize,
    pub has_arrived: bool,
    pub was_relied_on: bool,
}

impl Track {
    pub fn new(now: Instant) -> Self {
        Self {
            guess: Duration::ZERO,
            longest_queue: Duration::ZERO,
            share_of_queue: 1.0,
            overdue_after: Duration::ZERO,
            rate: Rate::new(now),
            drains_at: now,
            flights: VecDeque::new(),
            last_serial: 0,
            given_at: now,
            reported_at: now,
            is_silent: false,
            lost_at: None,
            loss: 0.0,
            delays: None,
            foreign_queue: Duration::ZERO,
            overlong: None,
            sample: None,
        }
    }

    pub fn bytes_per_second(&self) -> f64 {
        self.rate.bytes_per_second
    }

    pub fn round_trip(&self) -> Duration {
        self.delays.map_or(self.guess, |it| it.least_round_trip)
    }

    /// How long the path takes one way when it has none of this flow's packets.
    pub fn distance(&self) -> Duration {
        self.round_trip() / 2 + self.foreign_queue
    }

    pub fn arrival(&self, len: usize, now: Instant) -> Instant {
        self.drains_at.max(now) + self.rate.time_for(len + HEADERS) + self.distance()
    }

    /// When the path's queue is short enough for another packet.
    pub fn room_at(&self) -> Instant {
        self.drains_at.checked_sub(self.allowed_queue()).unwrap_or(self.drains_at)
    }

    pub fn queue(&self) -> Duration {
        self.delays.map_or(Duration::ZERO, |it| it.queue)
    }

    pub fn is_drained(&self, now: Instant) -> bool {
        self.overlong.is_none() && self.drains_at <= now + LEAST_QUEUE
    }

    fn allowed_queue(&self) -> Duration {
        self.longest_queue.mul_f64(self.share_of_queue).max(LEAST_QUEUE * 2)
    }

    /// Whether the path loses more than noise would explain, or has a queue that is too long.
    pub fn is_overloaded(&self) -> bool {
        self.overlong.is_some() || self.loss > MAX_NOISE
    }

    pub fn is_lossy(&self, now: Instant) -> bool {
        self.lost_at.is_some_and(|at| now < at + LOSS_MEMORY)
    }

    pub fn is_due_for_trial(&self, now: Instant) -> bool {
        let gap = ((now - self.reported_at) / TRIALS_IN_SILENCE).min(MAX_TRIAL_GAP);
        self.is_silent && now >= self.given_at + gap
    }

    /// Notes that a packet waits for this path.
    pub fn note_full(&mut self) {
        self.sample.iter_mut().for_each(|(sample, _)| sample.was_full = true);
    }

    /// Returns the packet's serial number.
    pub fn give(&mut self, block: u64, len: usize, now: Instant) -> u64 {
        let (serial, len, is_given_up) = (self.last_serial + 1, len + HEADERS, self.is_silent);
        if self.flights.len() == MAX_FLIGHTS {
            self.flights.pop_front();
        }
        self.flights.push_back(Flight { serial, block, len, given_at: now, is_given_up });
        self.drains_at = self.drains_at.max(now) + self.rate.time_for(len);
        (self.last_serial, self.given_at) = (serial, now);
        serial
    }

    /// When the path will count as silent, unless a report comes.
    pub fn silent_at(&self) -> Option<Instant> {
        let oldest = self.flights.get(self.flights.partition_point(|it| it.is_given_up))?;
        let round_trip = self.round_trip() + self.delays.map_or(self.guess, |it| it.queue);
        let slack = MAX_REPORT_GAP * 2 + round_trip / 4 + self.foreign_queue;
        let stopped_at = self.reported_at.max(oldest.given_at + round_trip) + slack;
        // A trickle of reports must not keep the packets behind them waiting until they are of no use.
        let behind =
            self.overdue_after.max(self.round_trip() * 2 + self.foreign_queue + MIN_BEHIND);
        Some(stopped_at.min(oldest.given_at + behind) + self.rate.time_for(oldest.len))
    }

    /// Returns the blocks that the path was relied on for.
    pub fn fall_silent(&mut self) -> Vec<u64> {
        (self.is_silent, self.sample) = (true, None);
        let relied = self.flights.iter_mut().filter(|it| !it.is_given_up);
        relied.map(|it| (it.block, it.is_given_up = true).0).collect()
    }

    /// As `fall_silent`, for a path whose stream has ended. Its next may take another route.
    pub fn restart(&mut self, now: Instant) -> Vec<u64> {
        let blocks = self.fall_silent();
        *self = Self { last_serial: self.last_serial, ..Self::new(now) };
        blocks
    }

    pub fn on_report(&mut self, report: &Report, now: Instant) -> Vec<Fate> {
        let Ok(at) = self.flights.binary_search_by_key(&report.newest, |it| it.serial) else {
            return Vec::new();
        };
        let Flight { given_at, len, .. } = self.flights[at];
        let queue = self.measure_queue(report, given_at, now);
        let queue = queue.saturating_sub(self.rate.time_for(len));
        let overtaken_before = given_at.checked_sub(self.round_trip() / 8).unwrap_or(given_at);
        let mut fates = Vec::new();
        for flight in self.flights.drain(..=at).collect::<Vec<_>>().into_iter().rev() {
            let has_arrived = report.has(flight.serial);
            let is_overtaken = flight.serial + MAX_OVERTAKING <= report.newest
                || flight.given_at <= overtaken_before;
            match has_arrived || is_overtaken {
                true => fates.push(Fate {
                    block: flight.block,
                    len: flight.len,
                    has_arrived,
                    was_relied_on: !flight.is_given_up,
                }),
                false => self.flights.push_front(flight),
            }
        }
        fates.reverse();
        let was_silent = std::mem::take(&mut self.is_silent);
        self.add_to_sample(
            if was_silent { &[] } else { &fates },
            (given_at, report.arrived_at),
            queue,
            now,
        );
        self.reported_at = now;
        let behind = self.flights.iter().filter(|it| it.serial > report.newest);
        let own_queue = queue.saturating_sub(self.foreign_queue);
        let measured = behind
            .fold(given_at + own_queue + self.rate.time_for(len), |drains_at, it| {
                drains_at.max(it.given_at) + self.rate.time_for(it.len)
            });
        self.drains_at =
            self.drains_at.min(now + self.allowed_queue() + self.rate.time_for(len)).max(measured);
        fates
    }

    /// How much longer than the quickest packet the newest has taken.
    fn measure_queue(&mut self, report: &Report, given_at: Instant, now: Instant) -> Duration {
        let round_trip = (now - given_at).saturating_sub(Duration::from_micros(report.held.into()));
        let newest = (given_at, report.arrived_at);
        let first =
            Delays { least_round_trip: round_trip, queue: Duration::ZERO, quickest: newest };
        let delays = self.delays.get_or_insert(first);
        let since = given_at.saturating_duration_since(delays.quickest.0);
        let there = Duration::from_micros(report.arrived_at.saturating_sub(delays.quickest.1));
        delays.least_round_trip = delays.least_round_trip.min(round_trip);
        // No queue is longer than the round trip, whatever the other end's clock says.
        delays.queue = there.saturating_sub(since + since / DRIFT).min(round_trip);
        if delays.queue.is_zero() {
            delays.quickest = newest;
        }
        delays.queue
    }

    fn add_to_sample(
        &mut self,
        fates: &[Fate],
        (given_at, arrived_at): (Instant, u64),
        queue: Duration,
        now: Instant,
    ) {
        let (least_time, next) =
            ((self.round_trip() / 2).max(MIN_SAMPLE_TIME), Sample::new(given_at, queue));
        for fate in fates {
            self.loss += (f64::from(!fate.has_arrived) - self.loss) / RECENT_PACKETS;
            self.lost_at = if fate.has_arrived { self.lost_at } else { Some(now) };
        }
        let Some((sample, first_arrival)) = &mut self.sample else {
            self.sample = Some((next, arrived_at));
            return;
        };
        for run in fates.chunk_by(|a, b| a.has_arrived == b.has_arrived) {
            sample.packets += run.len() as u32;
            if run[0].has_arrived {
                sample.bytes += run.iter().map(|it| it.len as f64).sum::<f64>();
            } else {
                sample.lost_packets += run.len() as u32;
                sample.runs_of_loss += 1;
            }
        }
        (sample.least_queue, sample.last_queue) = (sample.least_queue.min(queue), queue);
        sample.time_to_send = given_at.saturating_duration_since(sample.began);
        sample.time_to_arrive = Duration::from_micros(arrived_at.saturating_sub(*first_arrival));
        if sample.time_to_arrive >= least_time && sample.packets >= MIN_SAMPLE_PACKETS {
            let sample = *sample;
            self.sample = Some((next, arrived_at));
            self.on_sample(&sample, now);
        }
    }

    fn on_sample(&mut self, sample: &Sample, now: Instant) {
        let (time, queue) = (sample.time_to_arrive.min(now - sample.began), sample.last_queue);
        self.share_of_queue =
            match sample.lost_packets > 0 && queue > self.foreign_queue + LEAST_QUEUE {
                true => {
                    let met = (queue - self.foreign_queue)
                        .div_duration_f64(self.longest_queue.max(LEAST_QUEUE));
                    self.share_of_queue.min(met) * KEPT_AFTER_LOSS
                }
                false => (self.share_of_queue + time.div_duration_f64(REGROWTH)).min(1.0),
            };
        let fading = 1.0 - time.div_duration_f64(FOREIGN_MEMORY).min(1.0);
        self.foreign_queue = self.foreign_queue.mul_f64(fading).min(sample.least_queue * 2);
        let too_long = self.foreign_queue + self.allowed_queue() + LEAST_QUEUE;
        let before = (now, self.rate.bytes_per_second);
        self.rate.on_sample(sample, self.foreign_queue + self.allowed_queue() / 2, now);
        if sample.least_queue <= too_long {
            self.overlong = None;
        } else if let (since, rate) = *self.overlong.get_or_insert(before)
            && sample.began > since + (self.round_trip() + sample.least_queue) * FOREIGN_ROUND_TRIPS
        {
            (self.foreign_queue, self.overlong) = (sample.least_queue, None);
            self.rate.restore(rate);
        }
    }
}
