//! One direction of a path's datagrams, through a router that may drop them.

use std::collections::VecDeque;
use std::time::Instant;

use crate::link::shape::{Bottleneck, Shape};
use crate::wire::frame::Frame;

/// What QUIC adds to a frame that it sends as a datagram.
const QUIC_HEAD: usize = 36;

pub(super) struct Route {
    pub router: Bottleneck,
    flights: VecDeque<(Instant, Frame)>,
}

impl Route {
    pub fn new(shape: Shape, seed: u64, now: Instant) -> Self {
        Self { router: Bottleneck::new(shape, seed, now), flights: VecDeque::new() }
    }

    /// Sends a frame of `bytes`, in whose place `frames` arrive.
    pub fn send(&mut self, bytes: usize, frames: Vec<Frame>, now: Instant) {
        if let Some(at) = self.router.offer(bytes + QUIC_HEAD, now) {
            self.flights.extend(frames.into_iter().map(|frame| (at, frame)));
        }
    }

    pub fn next_at(&self) -> Option<Instant> {
        self.flights.front().map(|(at, _)| *at)
    }

    pub fn receive(&mut self, now: Instant) -> Option<Frame> {
        self.flights.pop_front_if(|(at, _)| *at <= now).map(|(_, frame)| frame)
    }
}
