//! How many bytes QUIC may hold at each end of a connection: enough to keep the link busy through
//! a loss, and no more. Bytes in a buffer cannot be taken back, and a path that holds many stale
//! ones never catches up with the others.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use quinn::Connection;

use crate::sync::Lock;

/// The most in either direction: four round trips of 200 ms at 1 Gbit/s.
pub(super) const MAX_BYTES: u32 = 96 << 20;
/// The least unread bytes. An end takes them at once, so only a relay must be sparing.
pub(super) const MIN_UNREAD: u32 = 1 << 20;
pub(super) const MIN_UNREAD_AT_RELAY: u32 = 64 << 10;
const MIN_UNSENT: u64 = 32 << 10;
/// A lost packet holds up everything behind it for two round trips, or three if it is lost again.
const ROUND_TRIPS: u32 = 4;
/// A reader that always has bytes waiting gains nothing from more: one round trip of them is on
/// the way, and one waits.
const BUSY_ROUND_TRIPS: u32 = 2;
/// On shorter links it is the scheduler that the buffers must outlast.
const MIN_ROUND_TRIP: Duration = Duration::from_millis(10);

pub(super) fn send_window(congestion_window: u64) -> u64 {
    congestion_window.saturating_mul(ROUND_TRIPS.into()).clamp(MIN_UNSENT, MAX_BYTES.into())
}

/// Resizes one connection's buffers as its streams are written and read.
#[derive(Debug)]
pub(super) struct Buffers {
    pub connection: Connection,
    send_window: AtomicU64,
    /// The most unread bytes, which a listener lowers as it gains connections.
    ceiling: AtomicU32,
    unread: Mutex<Unread>,
}

/// The receive window, which follows what is read in a round trip.
#[derive(Debug)]
struct Unread {
    floor: u32,
    window: u32,
    period: Duration,
    began: Instant,
    bytes: u64,
    /// The latest read. It counts only when the reader comes back for more, since a relay takes all
    /// there is and may then need seconds to pass it on.
    in_hand: u64,
    /// How long readers have had nothing to read in this period.
    idle: Duration,
    was_busy: bool,
}

impl Buffers {
    /// `floor` is the receive window that `connection` began with.
    pub fn new(connection: Connection, floor: u32) -> Self {
        let unread = Unread::new(floor, connection.rtt(), Instant::now()).into();
        Self { connection, send_window: 0.into(), ceiling: MAX_BYTES.into(), unread }
    }

    pub fn set_ceiling(&self, bytes: u32) {
        self.ceiling.store(bytes.min(MAX_BYTES), Ordering::Relaxed);
    }

    pub fn before_write(&self) {
        let wanted = send_window(self.connection.stats().path.cwnd);
        if wanted.abs_diff(self.send_window.load(Ordering::Relaxed)) > wanted / 8 {
            self.send_window.store(wanted, Ordering::Relaxed);
            self.connection.set_send_window(wanted);
        }
    }

    /// Counts `bytes` that a reader has waited for since `asked`.
    pub fn after_read(&self, bytes: usize, asked: Instant) {
        let (unread, ceiling) = (&mut *self.unread.locked(), self.ceiling.load(Ordering::Relaxed));
        let wanted = unread.note(bytes, asked..Instant::now(), || self.connection.rtt());
        let wanted = (wanted.min(ceiling.into()) as u32).max(unread.floor);
        if wanted.abs_diff(unread.window) > unread.window / 8 {
            unread.window = wanted;
            self.connection.set_receive_window(wanted.into());
        }
    }
}

impl Unread {
    fn new(floor: u32, round_trip: Duration, now: Instant) -> Self {
        let (period, idle) = (round_trip.max(MIN_ROUND_TRIP), Duration::ZERO);
        Self {
            floor,
            window: floor,
            period,
            began: now,
            bytes: 0,
            in_hand: 0,
            idle,
            was_busy: false,
        }
    }

    /// The window that is wanted now. It grows at once, and shrinks by a quarter a round trip.
    fn note(
        &mut self,
        bytes: usize,
        waited: std::ops::Range<Instant>,
        round_trip: impl FnOnce() -> Duration,
    ) -> u64 {
        let (now, window) = (waited.end, u64::from(self.window));
        self.idle += now - waited.start;
        self.bytes += std::mem::replace(&mut self.in_hand, bytes as u64);
        let elapsed = now.saturating_duration_since(self.began);
        if elapsed < self.period {
            return window.max(self.bytes * self.round_trips());
        }
        let periods = elapsed.div_duration_f64(self.period);
        self.was_busy = self.idle < elapsed / 8;
        let needed = (self.bytes * self.round_trips()) as f64 / periods;
        // A pause in the traffic says nothing about the link.
        let kept = if self.was_busy { 0.75f64.powf(periods) } else { 0.75 };
        (self.began, self.bytes, self.idle) = (now, 0, Duration::ZERO);
        self.period = round_trip().max(MIN_ROUND_TRIP);
        needed.max(window as f64 * kept) as u64
    }

    fn round_trips(&self) -> u64 {
        (if self.was_busy { BUSY_ROUND_TRIPS } else { ROUND_TRIPS }).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND_TRIP: Duration = Duration::from_millis(20);

    /// The window after a reader has, many times over, taken all of it and then spent the time that
    /// an onward link of this rate needs. The next window's worth takes a round trip to come.
    fn settled_window(bytes_per_second: f64) -> u32 {
        let mut now = Instant::now();
        let mut unread = Unread::new(MIN_UNREAD_AT_RELAY, ROUND_TRIP, now);
        for _ in 0..100 {
            let busy = Duration::from_secs_f64(unread.in_hand as f64 / bytes_per_second);
            let waited = now + busy..now + busy.max(ROUND_TRIP);
            now = waited.end;
            let wanted = unread.note(unread.window as usize, waited, || ROUND_TRIP);
            unread.window = (wanted as u32).max(unread.floor);
        }
        unread.window
    }

    #[test]
    fn a_relay_holds_what_its_onward_link_carries_in_a_few_round_trips() {
        assert_eq!(settled_window(187_500.0), MIN_UNREAD_AT_RELAY);
        let in_round_trip = 125_000_000 / 50;
        assert!((in_round_trip..=4 * in_round_trip).contains(&settled_window(125e6)));
    }
}
