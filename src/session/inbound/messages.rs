//! What the receiving end of a flow of messages counts, beyond what every flow does.

use super::decoding::Decoder;
use super::round::Round;
use super::settled::Settled;
use crate::code::{MAX_PATHS, Params};
use crate::session::handshake::FlowTerms;
use crate::session::limits::byte_credit;

/// Fewer bytes than this on a path are not worth a status. Every extra packet can be lost, and hold up a
/// keystroke behind it.
const NEWSWORTHY_BYTES: usize = 2 << 10;

pub(super) struct Messages {
    params: Params,
    /// The bytes of first-round packets of undecoded blocks that may be held for a path, and that are held
    /// for each.
    byte_credit: usize,
    held: [usize; MAX_PATHS],
    /// One past the newest block that N − T paths have delivered, not counting recent liars.
    pub arrived: u64,
    unreported_bytes: usize,
    pub settled: Settled,
}

impl Messages {
    pub fn new(flow: &FlowTerms, decoder: Decoder) -> Self {
        Self {
            params: flow.params,
            byte_credit: byte_credit(flow.params, flow.grant.limit),
            held: [0; MAX_PATHS],
            arrived: 0,
            unreported_bytes: 0,
            settled: Settled::new(decoder),
        }
    }

    /// Counts a packet against its path's credit, and tells whether it fits. Only a liar goes beyond its credit.
    pub fn charge(&mut self, path: usize, len: usize) -> bool {
        let fits = self.held[path] + len <= self.byte_credit;
        self.held[path] += if fits { len } else { 0 };
        fits
    }

    pub fn has_news(&self) -> bool {
        self.unreported_bytes >= NEWSWORTHY_BYTES
    }

    pub fn on_copied(&mut self, len: usize) {
        self.unreported_bytes += len;
    }

    pub fn on_reported(&mut self) {
        self.unreported_bytes = 0;
    }

    pub fn on_arrived(&mut self, block: u64, round: &Round) {
        self.arrived = self.arrived.max(block + 1);
        self.unreported_bytes += round.packet_len(self.params);
    }

    pub fn on_decoded(&mut self, block: u64, round: &Round) {
        self.on_arrived(block, round);
        for path in round.present().iter() {
            self.held[path] -= round.packet(path).map_or(0, |(_, packet)| packet.len());
        }
    }
}
