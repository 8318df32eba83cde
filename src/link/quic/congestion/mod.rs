//! Congestion control: how many bytes a connection may have in flight.
//!
//! It is CUBIC (RFC 9438), so it shares a link evenly with TCP, with one difference. A router
//! drops packets because its queue is full, and a full queue shows in the round trip. A loss that
//! comes with no queue is taken for noise on the link, and ignored, unless there are more such losses
//! than this link is known to have at any speed.
//!
//! Jitter is no queue (`jitter`), a queue can be too short to show (`peaks`), and a queue can be too long
//! ever to overflow (`bloat`). A large window's queue comes and goes (`capacity`).
//! Some routers have no queue (`policer`). Live datagrams cannot wait for the window (`allowance`).
//!
//! quinn's own BBR is not used: it never lowers its estimate of the rate, and so floods.
//!
//! | Phase | The window | Until |
//! |---|---|---|
//! | starting | doubles each round trip, or grows faster while the link is plainly idle | a queue forms, or a loss counts |
//! | steady | follows CUBIC's curve, or grows faster while no queue forms and TCP could not use the room | nearly a whole window is lost |

mod allowance;
mod bloat;
mod capacity;
mod control;
mod jitter;
mod peaks;
mod policer;
mod signals;
#[cfg(test)]
mod tests;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory};
use quinn_proto::RttEstimator;

use self::allowance::Allowance;
use self::bloat::Bloat;
use self::capacity::Capacity;
pub(super) use self::control::Control;
use self::peaks::Peaks;
use self::policer::Policer;
use self::signals::{Bursts, Delay, Losses};
use crate::link::spec::Congestion;

/// Windows in packets: the first, and the least.
const INITIAL_PACKETS: f64 = 10.0;
const MIN_PACKETS: f64 = 4.0;
/// On a long path the first window is spread thin, so it may be larger: up to this rate and size.
const INITIAL_BYTES_PER_SECOND: f64 = 125_000.0;
const LONG_INITIAL_PACKETS: f64 = 32.0;
/// CUBIC's constants: what is left of the window after a loss, and the curve's steepness in
/// packets per second cubed.
const BETA: f64 = 0.7;
const STEEPNESS: f64 = 0.4;
/// The growth, in packets a round trip, that keeps up with Reno when a loss leaves `BETA` of the window.
const RENO_GROWTH: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);
/// A large window grows by at most this share a round trip, or this many packets. What overshoots
/// is lost, and quinn closes a connection whose stream has more than 1,024 gaps.
const MAX_GROWTH: f64 = 0.25;
const MAX_GROWTH_PACKETS: f64 = 1000.0;
/// From this many packets on, a window that has made a queue is set by the link's `Capacity`. Its queue shows late, so
/// on a noisy link it searches for room in small steps.
const LARGE_PACKETS: f64 = 2000.0;
const LARGE_SEARCH_STEP: f64 = 0.08;
/// The window grows to at most this many times what has lately been in flight.
const MAX_LEAD: f64 = 2.0;
const MAX_LEAD_AT_START: f64 = 16.0;
/// The first step of a search for room, as a share of the window.
const FIRST_SEARCH_STEP: f64 = 1.0 / 32.0;
/// A link counts as noisy for this many round trips after a loss that was noise.
const NOISE_MEMORY: u32 = 32;

/// Makes the controllers of one connection.
pub(super) struct Controllers(pub Arc<Control>);

impl ControllerFactory for Controllers {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Window {
            ignores_noise: self.0.congestion != Congestion::Cubic,
            control: self.0.clone(),
            policer: Policer::default(),
            packet: mtu.into(),
            bytes: INITIAL_PACKETS * f64::from(mtu),
            phase: Phase::Starting(Bursts::default()),
            delay: Delay::new(now),
            losses: Losses::default(),
            peaks: Peaks::default(),
            bloat: Bloat::default(),
            capacity: Capacity::default(),
            allowance: Allowance::new(self.0.clone(), now),
            most_in_flight: [0.0; 2],
            cut: None,
            round_began: now,
            calm_rounds: 0,
            noisy_rounds: 0,
            newest_acked: now,
            acked: 0.0,
        })
    }
}

#[derive(Clone)]
struct Window {
    ignores_noise: bool,
    control: Arc<Control>,
    policer: Policer,
    /// The size of a packet, and of the window.
    packet: f64,
    bytes: f64,
    phase: Phase,
    delay: Delay,
    losses: Losses,
    peaks: Peaks,
    bloat: Bloat,
    capacity: Capacity,
    allowance: Allowance,
    /// The most bytes in flight in this round, and in the round before.
    most_in_flight: [f64; 2],
    cut: Option<Cut>,
    /// A round ends when a packet that was sent in it is acknowledged.
    round_began: Instant,
    /// Rounds in a row with no queue and no cut.
    calm_rounds: u32,
    /// How many more rounds the link counts as noisy.
    noisy_rounds: u32,
    /// When the newest packet of this batch of acknowledgements was sent, and the batch's bytes.
    newest_acked: Instant,
    acked: f64,
}

#[derive(Clone)]
enum Phase {
    Starting(Bursts),
    Steady(Curve),
}

/// CUBIC's way back to the window at which the queue was last full, and beyond it.
#[derive(Clone)]
struct Curve {
    plateau: f64,
    /// Seconds from the plateau, negative before it. They pass only while the window is in use.
    seconds: f64,
    /// The window that Reno would have by now.
    reno: f64,
}

/// The latest cut. Packets that were sent before it cannot cause another.
#[derive(Clone, Copy)]
struct Cut {
    at: Instant,
    from: f64,
    lost: f64,
}

impl Window {
    fn least(&self) -> f64 {
        MIN_PACKETS * self.packet
    }

    fn is_starting(&self) -> bool {
        matches!(self.phase, Phase::Starting(_))
    }

    fn is_noisy(&self) -> bool {
        self.noisy_rounds > 0 && !self.policer.is_seen() && !self.peaks.explain_losses()
    }

    /// Whether packets wait at the bottleneck. A few always do, behind each other.
    fn has_queue(&self) -> bool {
        let queued_share = 1.0 - self.delay.unqueued_share();
        let is_long = match self.phase {
            // The window is far ahead of what was in flight, and a burst alone makes a short queue.
            Phase::Starting(_) => {
                self.delay.bytes_in_round_trip() * queued_share > 6.0 * self.packet
            }
            Phase::Steady(_) => self.bytes * queued_share > 2.0 * self.packet,
        };
        self.delay.is_raised(self.is_starting()) && is_long
    }

    /// What the link holds with a very short queue, if the window is large.
    fn capacity(&self) -> Option<f64> {
        let is_large = self.bytes > LARGE_PACKETS * self.packet;
        is_large.then(|| self.capacity.bytes_in(self.delay.without_queue()))
    }

    /// Sets the window, and a curve that leads from there back to `plateau`.
    fn settle(&mut self, bytes: f64, plateau: f64) {
        self.bytes = bytes.max(self.least());
        let plateau = plateau.max(self.bytes);
        let seconds = -((plateau - self.bytes) / self.packet / STEEPNESS).cbrt();
        self.phase = Phase::Steady(Curve { plateau, seconds, reno: self.bytes });
        self.calm_rounds = 0;
    }

    fn end_round(&mut self, now: Instant, is_in_use: bool) {
        self.capacity.end_round(std::mem::replace(&mut self.round_began, now)..now);
        self.noisy_rounds = self.noisy_rounds.saturating_sub(1);
        self.calm_rounds =
            if self.has_queue() { 0 } else { self.calm_rounds + u32::from(is_in_use) };
        self.losses.end_round(self.newest_acked);
        let in_use = self.bytes.min(self.most_in_flight[0]);
        self.most_in_flight = [0.0, self.most_in_flight[0]];
        if let Some(bytes) = self.bloat.end_round(&self.delay, in_use, self.packet) {
            self.settle(bytes, bytes);
        }
    }

    /// The share by which the window should grow in a round trip. `rounds` is the part of a round trip that
    /// the latest acknowledgements stand for.
    fn growth(&mut self, rounds: f64) -> f64 {
        let (bytes, packet, is_noisy) = (self.bytes, self.packet, self.is_noisy());
        let (has_queue, round_trip) = (self.has_queue(), self.delay.recent().as_secs_f64());
        let longest_step = if self.noisy_rounds > 0 && self.capacity().is_some() {
            LARGE_SEARCH_STEP
        } else {
            MAX_GROWTH
        };
        let wanted = match &mut self.phase {
            Phase::Starting(bursts) => {
                let room = bursts.bytes_per_second() * self.delay.base().as_secs_f64();
                // A policer passes bursts unspread, so only spread bursts justify the fastest growth.
                match (bytes / room, bursts.are_spread()) {
                    (..0.5, true) => 7.0,
                    (..1.0, true) | (..0.75, false) => 3.0,
                    (..2.0, true) => 0.5,
                    _ => 1.0,
                }
            }
            Phase::Steady(curve) => {
                curve.seconds += rounds * round_trip;
                curve.reno += rounds * RENO_GROWTH * packet;
                let next =
                    curve.plateau + STEEPNESS * (curve.seconds + round_trip).powi(3) * packet;
                let cubic = (next.max(curve.reno) / bytes - 1.0).clamp(0.0, 0.5);
                // Below the plateau of a clean link, the room may be what TCP has just given up.
                let may_search = !has_queue && (is_noisy || bytes >= curve.plateau);
                let search = FIRST_SEARCH_STEP * 1.5f64.powi(self.calm_rounds.min(8) as i32 - 1);
                if may_search { cubic.max(search.min(longest_step)) } else { cubic }
            }
        };
        wanted.min(MAX_GROWTH.max(MAX_GROWTH_PACKETS * packet / bytes))
    }

    /// The queue that ends the start took a round trip to show, and the window grew meanwhile.
    /// What that overshoot loses is no reason for a cut.
    fn finish_starting(&mut self, now: Instant) {
        self.cut = Some(Cut { at: now, from: self.bytes, lost: 0.0 });
        let carried = self.delay.bytes_without_queue().max(self.capacity().unwrap_or(0.0));
        let carried = carried.clamp(self.bytes / 4.0, self.bytes);
        self.settle(carried, carried);
    }

    fn cut(&mut self, now: Instant, lost: f64, is_at_peak: bool) {
        let (from, has_queue) = (self.bytes, self.has_queue());
        self.cut = Some(Cut { at: now, from, lost });
        if !has_queue && !self.is_starting() {
            self.policer.suspect(from, self.losses.share_since_cut(), now);
        }
        self.losses.restart(now, !has_queue && !is_at_peak);
        self.bloat.note_cut();
        // On a noisy link this loss may be noise too, so giving up the queue is enough.
        let has_noise = self.noisy_rounds > 0 && !self.policer.is_seen();
        let kept = match self.capacity() {
            // A large window's own burst puts most of its packets at a peak, and so most of the noise.
            Some(capacity) if has_noise && (has_queue || is_at_peak) => {
                (capacity / from).clamp(BETA, 1.0)
            }
            _ if self.is_noisy() && has_queue => self.delay.unqueued_share().max(BETA),
            _ => BETA,
        };
        let plateau = match &self.phase {
            Phase::Starting(_) => from * kept,
            // The last plateau was not reached, so another flow has come and needs room.
            Phase::Steady(curve) if from < curve.plateau => from * (1.0 + kept) / 2.0,
            Phase::Steady(_) => from,
        };
        self.settle(from * kept, plateau);
        self.delay.note_cut(from);
    }
}

impl Controller for Window {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, _: bool, _: &RttEstimator) {
        self.newest_acked = self.newest_acked.max(sent);
        self.acked += bytes as f64;
        self.losses.note_ack(sent, bytes as f64 / self.packet);
        self.policer.note_ack(sent, bytes as f64 / self.packet, now);
        match &mut self.phase {
            Phase::Starting(bursts) => bursts.note_ack(now, sent, bytes as f64, self.packet),
            Phase::Steady(_) => self.delay.note_packet(now, sent),
        }
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, is_idle: bool, _: Option<u64>) {
        let (acked, sent) = (std::mem::take(&mut self.acked), self.newest_acked);
        if acked == 0.0 {
            return;
        }
        let round_trip = now.saturating_duration_since(sent);
        if self.delay.base() == Duration::MAX {
            let paced = INITIAL_BYTES_PER_SECOND * round_trip.as_secs_f64();
            self.bytes = self.bytes.max(paced.min(LONG_INITIAL_PACKETS * self.packet));
        }
        self.delay.note(now, round_trip, acked);
        self.capacity.note_acks(acked);
        self.allowance.note_acks(now, acked, round_trip, self.delay.base());
        self.peaks.note_acks(now, sent, acked / self.bytes);
        // A window that is not used has not been shown to fit.
        let is_in_use = !is_idle || in_flight as f64 + acked >= self.bytes * BETA;
        self.most_in_flight[0] = self.most_in_flight[0].max(in_flight as f64 + acked);
        if sent >= self.round_began {
            self.end_round(now, is_in_use);
        }
        let is_testing = self.losses.is_testing() || self.bloat.is_testing();
        if !is_in_use || is_testing || self.cut.is_some_and(|cut| sent <= cut.at) {
            return;
        }
        if self.is_starting() && self.has_queue() && self.bytes > 32.0 * self.packet {
            return self.finish_starting(now);
        }
        // A socket that pushes back keeps the window from being used, though there is more to send.
        let most = self.most_in_flight[0].max(self.most_in_flight[1]);
        if self.bytes > most * if self.is_starting() { MAX_LEAD_AT_START } else { MAX_LEAD } {
            return;
        }
        self.bytes += acked * self.growth(acked / self.bytes);
    }

    /// A mark of congestion (ECN) has no `lost_bytes`, and is never noise.
    fn on_congestion_event(
        &mut self,
        now: Instant,
        sent: Instant,
        is_outage: bool,
        lost_bytes: u64,
    ) {
        let (lost, is_at_peak) = (lost_bytes as f64, self.peaks.note_loss(sent));
        self.allowance.note_loss(lost);
        match &mut self.cut {
            Some(cut) if sent <= cut.at => cut.lost += lost,
            _ => {
                self.delay.note_loss();
                self.policer.note_loss(self.bytes);
                let are_too_many = self.losses.note_loss(lost / self.packet);
                if self.ignores_noise
                    && !self.policer.is_seen()
                    && lost_bytes > 0
                    && !are_too_many
                    && !is_outage
                    && !is_at_peak
                    && !self.has_queue()
                {
                    self.noisy_rounds = NOISE_MEMORY;
                    return;
                }
                self.cut(now, lost, is_at_peak);
            }
        }
        // Where the link has slowed down a lot, only what still arrived can stay in flight.
        let Some(Cut { from, lost, .. }) = self.cut else { return };
        let arrived = if is_outage { 0.0 } else { from - lost };
        if arrived < self.bytes {
            self.settle(arrived, arrived);
            if arrived < from / 8.0 {
                self.phase = Phase::Starting(Bursts::default());
            }
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.packet = mtu.into();
        self.bytes = self.bytes.max(self.least());
    }

    fn window(&self) -> u64 {
        self.control.own_window.store(self.bytes as u64, Ordering::Relaxed);
        match self.control.is_closing.load(Ordering::Relaxed) {
            true => u64::MAX,
            false => self.allowance.bytes().max(self.bytes as u64),
        }
    }

    fn initial_window(&self) -> u64 {
        (INITIAL_PACKETS * self.packet) as u64
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
