//! One direction of a path's stream, over its hops. A relay passes bytes on as they come.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::ms;
use super::schedule::Link;
use crate::wire::frame::Frame;

/// How often a real reader tells of a frame that is still arriving.
const PART_INTERVAL: Duration = ms(25);

pub(super) struct Pipe {
    stages: Vec<Stage>,
    flights: VecDeque<Flight>,
}

struct Stage {
    latency: Duration,
    bytes_per_second: u64,
    queue: usize,
    free_at: Instant,
}

struct Flight {
    frame: Frame,
    /// The bytes that have not been told of arrive between these times.
    from: Instant,
    until: Instant,
    bytes: usize,
}

pub(super) enum Arrival {
    Part(usize),
    Whole(Frame),
}

impl Stage {
    fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_nanos(bytes as u64 * 1_000_000_000 / self.bytes_per_second)
    }
}

impl Flight {
    fn next_at(&self) -> Instant {
        self.until.min(self.from + PART_INTERVAL)
    }
}

impl Pipe {
    /// The pipe to the receiver, and the pipe back.
    pub fn pair(link: &Link, now: Instant) -> (Self, Self) {
        let pipe = |is_back: bool| {
            let mut stages: Vec<Stage> = (link.hops())
                .map(|hop| Stage {
                    latency: hop.latency,
                    bytes_per_second: hop
                        .bytes_per_second_back
                        .filter(|_| is_back)
                        .unwrap_or(hop.bytes_per_second),
                    queue: hop.queue,
                    free_at: now,
                })
                .collect();
            if is_back {
                stages.reverse();
            }
            Self { stages, flights: VecDeque::new() }
        };
        (pipe(false), pipe(true))
    }

    /// Sets the rate of the first hop in this direction.
    pub fn set_rate(&mut self, bytes_per_second: u64) {
        self.stages[0].bytes_per_second = bytes_per_second;
    }

    /// When the queues have room for another frame. A full queue holds up the hops before it.
    pub fn room_at(&self, now: Instant) -> Instant {
        let (mut queues, mut upstream, mut wait) = (0, Duration::ZERO, Duration::ZERO);
        for stage in &self.stages {
            queues += stage.queue;
            wait =
                wait.max((stage.free_at - now).saturating_sub(upstream + stage.time_for(queues)));
            upstream += stage.latency;
        }
        now + wait
    }

    /// Sends a frame of `bytes`, in whose place `frames` arrive.
    pub fn send(&mut self, bytes: usize, frames: Vec<Frame>, now: Instant) {
        let (mut from, mut until) = (now, now);
        for stage in &mut self.stages {
            let start = from.max(stage.free_at);
            stage.free_at = until.max(start + stage.time_for(bytes));
            (from, until) = (start + stage.latency, stage.free_at + stage.latency);
        }
        self.flights.extend(frames.into_iter().map(|frame| Flight { frame, from, until, bytes }));
    }

    pub fn next_at(&self) -> Option<Instant> {
        self.flights.front().map(Flight::next_at)
    }

    pub fn receive(&mut self, now: Instant) -> Option<Arrival> {
        let flight = self.flights.front_mut().filter(|flight| flight.next_at() <= now)?;
        if flight.until <= now {
            return self.flights.pop_front().map(|flight| Arrival::Whole(flight.frame));
        }
        let share = (now - flight.from).div_duration_f64(flight.until - flight.from);
        let part = (flight.bytes as f64 * share) as usize;
        (flight.from, flight.bytes) = (now, flight.bytes - part);
        Some(Arrival::Part(part))
    }
}
