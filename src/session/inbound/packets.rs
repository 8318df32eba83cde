//! Blocks that come as one packet on each path: when each is decoded, and when it is asked for again.

use std::time::Instant;

use super::decoding::Material;
use super::patience::Debt;
use super::round::Round;
use super::slot::Slot;
use super::{Inbound, Mode};
use crate::code::{MAX_PATHS, PathSet};
use crate::session::Application;
use crate::session::limits::max_repairs;
use crate::wire::frame::{Kind, PacketFrame};

/// Blocks are sealed side by side, so this many may overtake one that is not lost.
const MAX_OVERTAKING: u64 = 8;

impl<A: Application> Inbound<A> {
    /// Returns whether an honest path could have carried this packet.
    pub(super) fn on_coded_packet(
        &mut self,
        path: usize,
        frame: &PacketFrame,
        is_open: bool,
        now: Instant,
    ) -> bool {
        let (params, block, packet) = (self.params, frame.block, frame.packet());
        self.patience.on_packet(path, block, is_open && !self.audits.contains_key(&block), now);
        let mut messages =
            if let Mode::Messages(messages) = &mut self.mode { Some(messages) } else { None };
        if !is_open {
            let messages = messages.filter(|_| frame.round == 0);
            return !messages
                .is_some_and(|it| it.settled.is_false(block, path, (frame.kind, packet)));
        }
        let slot =
            self.gathering.entry(block).or_insert_with(|| Slot::new(params, messages.is_some()));
        let is_new = frame.round == 0 && slot.first.packet(path).is_none();
        if is_new && messages.as_mut().is_some_and(|it| !it.charge(path, packet.len())) {
            return false;
        }
        if let Some(round) = slot.rounds_mut().find(|round| round.number == frame.round) {
            round.add(params, path, frame.kind, packet, now);
        }
        if let Some(messages) = messages
            && (slot.first.present() - self.patience.recent_liars(now)).len() >= params.quorum()
            && block >= messages.arrived
        {
            messages.on_arrived(block, &slot.first);
        }
        if slot.first.quorum_at.is_some() {
            for (holder, idle_seconds) in self.credit.advance(block, now) {
                self.patience.charge(holder, idle_seconds);
            }
        }
        frame.round <= slot.newest().number
    }

    /// The first block that is ready to be decoded, and its round.
    pub(super) fn next_round(&self) -> Option<(u64, u8)> {
        let (params, lagging) = (self.params, self.params.all_paths() - self.patience.awaited());
        let ready = |round: &&Round| {
            round.untried_since().is_some() && round.owed_by(params).is_subset(lagging)
        };
        let mut idle = self.gathering.iter().filter(|(_, slot)| !slot.decoding);
        idle.find_map(|(&block, slot)| Some((block, slot.rounds().find(ready)?.number)))
    }

    /// The block, the round, the kind and the packets of the next attempt to decode.
    pub(super) fn begin_attempt(&mut self) -> Option<(u64, u8, Kind, Material)> {
        let (block, number) = self.next_round()?;
        let slot = self.gathering.get_mut(&block)?;
        slot.decoding = true;
        let round = slot.rounds_mut().find(|round| round.number == number)?;
        if let Some(due) = round.quorum_at.filter(|_| round.present() != self.params.all_paths()) {
            self.patience.went_without(Debt { block, due });
        }
        let (kind, packets) = round.attempt(self.params);
        Some((block, number, kind, Material::Packets(packets)))
    }

    /// Gives up on the paths whose time has run out, and returns when the next one's may.
    pub(super) fn review_paths(&mut self, now: Instant) -> Option<Instant> {
        let (mut debts, awaited) = ([None; MAX_PATHS], self.patience.awaited());
        for (&block, slot) in &self.gathering {
            for round in slot.rounds() {
                for path in round.owed_by(self.params).iter() {
                    debts[path] = debts[path].or(round.quorum_at.map(|due| Debt { block, due }));
                    if round.number == 0 && awaited.contains(path) {
                        self.waited_at = self.statuses.heard_at().unwrap_or(self.began);
                    }
                }
            }
        }
        self.patience.are_others_busy = self.credit.front < self.peer.sent;
        (0..self.params.paths())
            .filter_map(|path| self.patience.review(path, debts[path], now))
            .min()
    }

    /// Opens the repairs that are due, oldest block first, and returns when the next will be.
    pub(super) fn open_repairs(&mut self, now: Instant) -> Option<Instant> {
        let mut open = self.gathering.values().filter(|slot| slot.repair.is_some()).count();
        let mut later = Vec::new();
        for (&block, slot) in &mut self.gathering {
            let Some(at) = slot.repair_at(self.params, &self.patience) else { continue };
            // The oldest block holds up all the others, so the limit on repairs does not apply to it.
            let has_place = slot.repair.is_some()
                || open < max_repairs(self.params)
                || block == self.deliveries.confirmed;
            if at > now {
                later.push(at);
            } else if has_place {
                open += usize::from(slot.repair.is_none());
                slot.open_repair(self.params);
            }
        }
        later.into_iter().min()
    }

    /// Whether some block has failed for want of a path that is not in use.
    pub fn needs_idle_paths(&self) -> bool {
        let idle = self.patience.idle();
        !idle.is_empty()
            && self.gathering.values().any(|slot| !(slot.needed(self.params) & idle).is_empty())
    }

    /// The paths that may skip blocks to catch up: those that are neither awaited nor needed.
    pub(super) fn free_to_skip(&self) -> PathSet {
        let (params, awaited) = (self.params, self.patience.awaited());
        let oldest_is_lost = self.credit.front > self.deliveries.confirmed + MAX_OVERTAKING
            && self
                .gathering
                .get(&self.deliveries.confirmed)
                .is_none_or(|slot| slot.first.quorum_at.is_none());
        if oldest_is_lost || awaited.len() < params.quorum() {
            return PathSet::default();
        }
        let lagging = params.all_paths() - awaited;
        self.gathering.values().fold(lagging, |paths, slot| paths - slot.needed(params))
    }
}
