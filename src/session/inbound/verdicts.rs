//! What becomes of a block once it is decoded: it is accepted, waits for its audit, or is tried again.
//!
//! Nothing of a block that waits is delivered or confirmed, and no path is blamed for it.

use std::time::{Duration, Instant};

use super::decoding::{Backing, Outcome};
use super::{Delivery, Inbound, Mode};
use crate::code::{Decoded, PathSet};
use crate::session::Application;
use crate::wire::audit::Answer;
use crate::wire::frame::Kind;
use crate::wire::ledger::block_mark;
use crate::wire::plan::Cut;

/// A block that is decoded, and what the decoder has made of the paths.
pub(super) struct Candidate {
    pub delivery: Delivery,
    round: u8,
    missing: PathSet,
    liars: PathSet,
    suspects: PathSet,
}

impl<A: Application> Inbound<A> {
    pub fn on_outcome(&mut self, outcome: Outcome, now: Instant) {
        let Outcome { block, round, kind, missing, result, backing } = outcome;
        if self.is_stopped || self.deliveries.is_decoded(block) {
            return;
        }
        let Ok(Decoded { block: bytes, erased, liars, suspects }) = result else {
            return self.set_back(block, round, false, now);
        };
        // Bytes that are erased cannot be audited.
        let takes_erasures = matches!(self.mode, Mode::Sequence { repairs_erasures: false });
        if !erased.is_empty() && (!takes_erasures || matches!(backing, Backing::Audit(_))) {
            self.set_back(block, round, true, now);
            if !matches!(backing, Backing::Audit(_)) {
                self.blame(liars, suspects, now);
            }
            return;
        }
        let candidate = Candidate {
            delivery: Delivery { kind, bytes, erased },
            round,
            missing,
            liars,
            suspects,
        };
        match backing {
            Backing::Audit(expected) => drop(self.audits.insert(block, (expected, candidate))),
            Backing::Certain => self.accept(block, candidate, true, now),
            Backing::Nothing => self.accept(block, candidate, false, now),
        }
    }

    /// `answer` is from the status that was believed last.
    pub(super) fn on_answer(&mut self, answer: &Answer, now: Instant) {
        let block = answer.question.block;
        if self.audits.get(&block).is_none_or(|(expected, _)| expected.question != answer.question)
        {
            return;
        }
        let Some((expected, candidate)) = self.audits.remove(&block) else { return };
        let is_backed = !self.statuses.is_lowered();
        let cut = self.decoder.keys.plan(candidate.delivery.kind).cut;
        let is_of_pieces = matches!(cut, Cut::Pieces | Cut::Copies);
        if expected == *answer {
            // Only pieces can come before their block is sent: a coded block needs an honest path's part.
            let is_proved = is_backed && (!is_of_pieces || self.assembly.was_surely_sent(block));
            self.tally.protection.audited_blocks += u64::from(is_proved);
            return self.accept(block, candidate, is_proved, now);
        }
        if is_of_pieces {
            return self.assembly.fail_trial(block, is_backed);
        }
        // One of the paths that the block was decoded from has lied, and nothing says which.
        self.blame(PathSet::default(), self.params.all_paths() - candidate.missing, now);
        self.set_back(block, candidate.round, true, now);
    }

    /// Accepts a short block if T + 1 of its copies are equal or, under a lowered quorum, if there is any.
    pub(super) fn judge_copies(&mut self, block: u64, now: Instant) {
        let backed = self.copies.agreed(block, self.params.tolerate() + 1);
        let is_proved = backed.is_some();
        let lone = || self.copies.agreed(block, 1).filter(|_| self.statuses.is_lowered());
        let Some(truth) = backed.or_else(lone) else { return };
        let differing = self.copies.settle(block, Some(&truth)) | self.assembly.discard(block);
        if is_proved {
            self.copies.remember(block, &truth);
        }
        self.audits.remove(&block);
        self.books.on_block(block, || block_mark(&[truth.fingerprint]));
        let (kind, none) = (Kind::Metadata, PathSet::default());
        let bytes = self.decoder.keys.decrypt_whole(block, kind, &truth.bytes);
        let (delivery, liars) = (
            Delivery { kind, bytes, erased: Vec::new() },
            if is_proved { differing } else { none },
        );
        self.accept(
            block,
            Candidate { delivery, round: 0, missing: none, liars, suspects: none },
            is_proved,
            now,
        );
    }

    /// For how long the oldest block has been missing, though some copy of it or a later block has come. After
    /// `silence` a path is withholding its copies, and the rest are audited like pieces.
    pub fn review_oldest(&mut self, silence: Duration, now: Instant) -> Duration {
        let oldest = self.deliveries.confirmed;
        let is_passed_over = oldest < self.peer.sent
            && (self.copies.has(oldest) || self.deliveries.decoded_ahead().next().is_some());
        let known = self.passed_over.filter(|(block, _)| *block == oldest);
        self.passed_over = is_passed_over.then(|| known.unwrap_or((oldest, now)));
        let time = self.passed_over.map_or(Duration::ZERO, |(_, since)| now - since);
        if time > silence {
            for (block, path, copy) in self.copies.below(self.peer.sent) {
                self.assembly.add_whole(path, block, copy);
            }
        }
        time
    }

    /// Notes a failed attempt. With `needs_repair`, more packets of this round are not worth waiting for.
    fn set_back(&mut self, block: u64, round: u8, needs_repair: bool, now: Instant) {
        if let Some(slot) = self.gathering.get_mut(&block) {
            slot.decoding = false;
            slot.note_setback(round, needs_repair, now);
        }
    }

    /// A block that `is_proved` is true, whatever T liars have done.
    fn accept(&mut self, block: u64, candidate: Candidate, is_proved: bool, now: Instant) {
        let Candidate { delivery, round, mut missing, mut liars, suspects } = candidate;
        if let (Some(slot), Mode::Messages(messages)) =
            (self.gathering.remove(&block), &mut self.mode)
        {
            messages.on_decoded(block, &slot.first);
            if round == 0 && slot.first.settles_early(self.params) {
                liars |= messages.settled.keep(block, &slot.first, liars);
                missing = PathSet::default();
            }
        }
        let is_copied = self.decoder.keys.plan(delivery.kind).cut == Cut::Copies;
        if let (true, Mode::Messages(messages)) = (is_copied, &mut self.mode) {
            messages.on_copied(delivery.bytes.len());
        }
        self.tally.short_blocks += u64::from(!missing.is_empty());
        self.tally.protection.unprotected_blocks += u64::from(!is_proved);
        if let Some((mark, differing)) = self.assembly.pass_trial(block) {
            self.books.on_block(block, || mark);
            let copiers = self.copies.settle(block, None);
            let differing = if is_copied { differing } else { differing | copiers };
            liars = if is_proved { differing } else { PathSet::default() };
            liars.iter().for_each(|path| self.assembly.distrust(path, now));
            missing = self.assembly.silent_paths(self.patience.shared_round_trip, now);
        }
        self.tally.blocks += 1;
        self.tally.repaired_blocks += u64::from(round > 0);
        self.tally.erased_blocks += u64::from(!delivery.erased.is_empty());
        (missing - self.patience.idle())
            .iter()
            .for_each(|path| self.tally.paths[path].late_blocks += 1);
        self.deliveries.add(block, delivery);
        self.books.on_confirmed(self.deliveries.confirmed);
        self.motion.on_block();
        self.progress_at = now;
        self.blame(liars, suspects, now);
    }

    fn blame(&mut self, liars: PathSet, suspects: PathSet, now: Instant) {
        liars.iter().for_each(|path| self.note_lie(path, now));
        suspects.iter().for_each(|path| self.tally.paths[path].suspicions += 1);
    }

    pub fn note_lie(&mut self, path: usize, now: Instant) {
        self.tally.paths[path].lies += 1;
        self.patience.on_lie(path, now);
    }
}
