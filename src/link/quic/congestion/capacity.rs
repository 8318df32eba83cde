//! What a long, fast link holds, by what it has delivered.
//!
//! A large window leaves in one long burst, so its queue builds and drains within each round trip, and no one sample of
//! the delay tells the queue's size. The rate over a whole round trip does.

use std::time::{Duration, Instant};

#[derive(Clone, Default)]
pub(super) struct Capacity {
    bytes_in_round: f64,
    /// The bytes a second in the last few rounds. One round may have been short of data.
    rates: [f64; 3],
}

impl Capacity {
    pub fn note_acks(&mut self, bytes: f64) {
        self.bytes_in_round += bytes;
    }

    pub fn end_round(&mut self, round: std::ops::Range<Instant>) {
        let seconds = (round.end - round.start).as_secs_f64().max(1e-6);
        self.rates.rotate_right(1);
        self.rates[0] = std::mem::take(&mut self.bytes_in_round) / seconds;
    }

    pub fn bytes_in(&self, time: Duration) -> f64 {
        self.rates.into_iter().fold(0.0, f64::max) * time.as_secs_f64()
    }
}
