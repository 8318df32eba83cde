//! Judges a run by the promises.

use std::time::Duration;

use bytesize::ByteSize;

use super::compare::Delivery;
use super::observations::{Decoding, Observations};
use super::plan::{Cargo, Gate, Plan};
use super::timeline::Moment;
use crate::chaos::attacks::{Need, Reach};
use crate::chaos::rules::{Order, Ways};
use crate::code::PathSet;
use crate::transfer::Report;

/// What came of a plan.
pub(crate) struct Run {
    pub plan: Plan,
    pub sender: Report,
    pub receiver: Report,
    /// Whether the two ends ever met.
    pub has_begun: bool,
    /// Whether an end took part in the transfer, and then never gave a result.
    pub is_hung: bool,
    pub delivery: Delivery,
    pub observed: Observations,
    /// For each order, how often it really did something.
    pub fired: Vec<u64>,
    /// The paths that really sent anything false or, in a deployed drill, were told to.
    pub liars: PathSet,
    /// The longest that a message or a datagram took, there and back.
    pub longest_delay: Option<Duration>,
    pub timeline: Vec<Moment>,
}

/// A promise that was broken, or a drill that proved nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Breach {
    #[error("{0} bytes were delivered wrong")]
    WrongBytes(u64),
    #[error(
        "attack {0}, `{1}`, never fired, so nothing was proved; it needs a few blocks of data that \
         is not all alike, a probability above 0, and time to meet those blocks"
    )]
    NeverFired(usize, &'static str),
    #[error("the receiver's hash is not that of the data, so it has let wrong bytes through")]
    WrongHash,
    #[error("the two ends never met, so nothing was tested")]
    NeverBegan,
    #[error("neither end noticed the attack on path {0}")]
    Unnoticed(PathSet),
    #[error("{0} bytes were not delivered, and --must-deliver was given")]
    Undelivered(u64),
    #[error("it ran at {}/s, which is below --min-rate", ByteSize(*.0).display().si())]
    TooSlow(u64),
    #[error("an echo took {0:.1?}, where at most {1:?} is allowed")]
    TooLate(Duration, Duration),
    #[error("the {0} failed with at most T paths attacked: {1}")]
    Failed(&'static str, String),
    #[error("the {0} reported {1} bytes erased, but {2} are missing from the disk")]
    FalseReport(&'static str, u64, u64),
    #[error("{0} bytes of datagrams were lost, with at most T paths attacked")]
    Lost(u64),
    #[error("an end neither finished nor gave up within its time-out")]
    Hung,
    #[error("the whole file arrived, but did not take its name")]
    Unnamed,
    #[error("nothing of the older copy was used, so nothing was proved about that")]
    NothingReused,
    #[error("no forgery got past the fingerprint, so nothing was proved about audits")]
    NothingCaught,
    #[error("{0} blocks were neither certain nor audited, with at most T paths attacked")]
    Unprotected(u64),
    #[error("{0} bytes were erased, where at most {1} may be")]
    TooMuchErased(u64, u64),
    #[error("block {0} lost {1} bytes before any repair, where at most {2} may be lost")]
    BlockTooErased(u64, usize, usize),
    #[error("block {0} was refused, though at most T of its packets were false or missing")]
    Refused(u64),
    #[error("{0} blocks were sent again, though none was refused or incomplete")]
    NeedlessRepairs(u64),
    #[error("path {1} was called a liar in block {0}, where it was honest")]
    FalseAccusation(u64, PathSet),
    #[error("path {0} is listed among the liars, and never lied")]
    FalseListing(PathSet),
    #[error("path {0} lied, and the receiver used its packets without a word")]
    Unblamed(PathSet),
}

impl Run {
    /// A run of which the drill has seen only the sender's side. A session's tally holds what both ends saw.
    pub(super) fn seen_by_sender(
        plan: Plan,
        sender: Report,
        delivery: Delivery,
        has_begun: bool,
    ) -> Self {
        let (is_hung, observed, fired, longest_delay, timeline) = Default::default();
        let (receiver, liars) = (sender.clone(), plan.paths());
        Self {
            plan,
            sender,
            receiver,
            has_begun,
            is_hung,
            delivery,
            observed,
            fired,
            liars,
            longest_delay,
            timeline,
        }
    }

    /// Every breach in this run. There are none if the drill passed.
    pub fn breaches(&self) -> Vec<Breach> {
        let orders = (1..).zip(&self.plan.orders).zip(&self.fired);
        let idle = orders.filter(|((_, order), fired)| {
            **fired == 0 && order.attack.reach != Reach::Nowhere && !self.was_avoided()
        });
        let mut found: Vec<_> = idle
            .map(|((number, order), _)| Breach::NeverFired(number, order.attack.name))
            .collect();
        found.extend((!self.has_begun).then_some(Breach::NeverBegan));
        self.check_gate(&mut found);
        if self.has_promise() {
            self.check_delivery(&mut found);
            found.extend(self.is_hung.then_some(Breach::Hung));
        }
        // With more than T paths attacked, liars can outvote an honest path's header, and get that path blamed.
        if self.is_within_budget() {
            found.extend(self.observed.decodings.iter().find_map(|block| self.check_block(block)));
            found.extend(self.check_resends());
            found.extend(self.check_blame());
        }
        found
    }

    /// Whether at most T paths were attacked at any one time, and in any block that was decoded:
    /// a path may stay out after its attack, and a flood leaves packets for later blocks.
    pub fn is_within_budget(&self) -> bool {
        let (attacked, budget) = (self.plan.paths(), self.plan.code.params().tolerate());
        let faulty = |block: &Decoding| block.altered | block.injected | block.missing & attacked;
        self.plan.is_within_budget()
            && self.observed.decodings.iter().all(|block| faulty(block).len() <= budget)
    }

    /// Whether any promise applies to this run. `--pure` promises nothing once more than T paths are faulty.
    pub fn has_promise(&self) -> bool {
        !self.plan.pure || self.is_within_budget()
    }

    /// The part of the source that was not delivered.
    pub fn erased_share(&self) -> f64 {
        self.delivery.missing_bytes() as f64 / self.delivery.source_len.max(1) as f64
    }

    pub fn ends(&self) -> [(&'static str, &Report); 2] {
        [("sender", &self.sender), ("receiver", &self.receiver)]
    }

    /// Each end that failed, and the reason that it gave.
    pub fn failures(&self) -> impl Iterator<Item = (&'static str, &String)> {
        self.ends().into_iter().filter_map(|(end, Report { receipt, .. })| {
            Some((end, receipt.failure.as_ref().or(receipt.first_failed_entry.as_ref())?))
        })
    }

    /// Whether neither end claims that the transfer ran its course.
    pub fn has_stopped(&self) -> bool {
        self.failures().count() == self.ends().len()
    }

    /// Every path that `chosen` picks in at least one decoding.
    pub fn ever(&self, chosen: impl Fn(&Decoding) -> PathSet) -> PathSet {
        self.observed.decodings.iter().fold(PathSet::default(), |all, block| all | chosen(block))
    }

    /// The paths that either end listed as liars.
    pub fn named_liars(&self) -> PathSet {
        self.sender.tally.liars() | self.receiver.tally.liars()
    }

    /// Whether bonding sent nothing on the attacked paths, as it may where the user's links are unequal.
    pub fn was_avoided(&self) -> bool {
        self.plan.is_deployed
            && self.plan.bond
            && !self.plan.gate.is_only_bonded
            && self.fired == [0]
            && !self.plan.paths().is_empty()
    }

    /// The bytes a second that were delivered.
    pub fn rate(&self) -> u64 {
        let delivered = self.delivery.source_len.saturating_sub(self.delivery.missing_bytes());
        (delivered as f64 / self.sender.elapsed.as_secs_f64()) as u64
    }

    /// The paths that either end found late or silent.
    pub fn late(&self) -> PathSet {
        self.receiver.tally.late() | self.sender.silent
    }

    fn check_gate(&self, found: &mut Vec<Breach>) {
        let (Gate { must_deliver, min_rate, max_delay, .. }, missing) =
            (self.plan.gate, self.delivery.missing_bytes());
        found.extend((must_deliver && missing > 0).then_some(Breach::Undelivered(missing)));
        let is_slow = self.plan.cargo == Cargo::Files && Some(self.rate()) < min_rate;
        found.extend(is_slow.then(|| Breach::TooSlow(self.rate())));
        // Within the budget no attack may cost a connection anything like its time-out. A datagram that is too late is lost.
        let is_promised = self.is_within_budget() && self.plan.cargo == Cargo::Tunnel;
        let allowed = max_delay.or(is_promised.then_some(self.plan.timeout / 2));
        let late = self.longest_delay.zip(allowed).filter(|(taken, allowed)| taken > allowed);
        found.extend(late.map(|(taken, allowed)| Breach::TooLate(taken, allowed)));
    }

    fn check_delivery(&self, found: &mut Vec<Breach>) {
        let (plan, delivery, missing) = (&self.plan, &self.delivery, self.delivery.missing_bytes());
        if delivery.wrong_bytes > 0 {
            let is_hashed = plan.is_deployed && plan.cargo == Cargo::Files;
            found.push(if is_hashed {
                Breach::WrongHash
            } else {
                Breach::WrongBytes(delivery.wrong_bytes)
            });
        }
        if plan.cargo != Cargo::Files || plan.is_deployed {
            let failure = self.failures().next().filter(|_| self.is_within_budget());
            found.extend(failure.map(|(_, why)| Breach::Failed("session", why.clone())));
        }
        if plan.cargo == Cargo::Udp {
            // The user's links may be too slow, and bonded links slow down if each loses its turn of blocks.
            let has_sound_links = plan.links.is_empty()
                && !(plan.bond && plan.paths().len() > plan.code.params().tolerate());
            let is_promised = self.is_within_budget() && has_sound_links;
            return found.extend((is_promised && missing > 0).then_some(Breach::Lost(missing)));
        }
        if plan.cargo == Cargo::Tunnel || plan.is_deployed {
            return;
        }
        for (end, report) in self.ends() {
            let said = report.receipt.erased_bytes;
            found.extend(match self.failures().find(|(failed, _)| *failed == end) {
                Some((_, why)) => self.is_within_budget().then(|| Breach::Failed(end, why.clone())),
                None => (said != missing).then_some(Breach::FalseReport(end, said, missing)),
            });
        }
        if self.has_stopped() {
            return;
        }
        if plan.sync && plan.file.is_none() && self.receiver.receipt.reused_bytes == 0 {
            found.push(Breach::NothingReused);
        }
        let tally = &self.receiver.tally;
        let must_catch =
            plan.needing(Need::BrokenFingerprint).is_some() && plan.repair && !plan.pure;
        found.extend((must_catch && tally.repaired_blocks == 0).then_some(Breach::NothingCaught));
        if let unprotected @ 1.. = tally.protection.unprotected_blocks
            && !plan.pure
            && self.is_within_budget()
        {
            found.push(Breach::Unprotected(unprotected));
        }
        let allowed = if plan.repair { 0 } else { self.may_erase(delivery.source_len as usize) };
        if missing > allowed as u64 {
            found.push(Breach::TooMuchErased(missing, allowed as u64));
        } else if missing == 0 && !delivery.is_named {
            found.push(Breach::Unnamed);
        }
    }

    /// The most of `len` bytes that may be erased. With the fingerprint, an attacker who cannot
    /// break it erases nothing.
    fn may_erase(&self, len: usize) -> usize {
        if self.plan.pure { self.plan.code.max_erasure().share_of(len) } else { 0 }
    }

    fn check_block(&self, block: &Decoding) -> Option<Breach> {
        let accused = block.liars - block.altered - block.injected;
        let allowed = if block.is_data && block.round == 0 { self.may_erase(block.len) } else { 0 };
        if !accused.is_empty() {
            return Some(Breach::FalseAccusation(block.block, accused));
        }
        (block.erased > allowed).then_some(Breach::BlockTooErased(
            block.block,
            block.erased,
            allowed,
        ))
    }

    /// Checks that no block was refused or sent again without cause. An honest path that is late
    /// counts as faulty, so missing packets count as a cause too.
    fn check_resends(&self) -> Option<Breach> {
        let Observations { decodings, refusals, .. } = &self.observed;
        let is_needless = |block: &&Decoding| {
            (block.altered | block.injected | block.missing).len()
                <= self.plan.code.params().tolerate()
        };
        if let Some(block) = refusals.iter().find(is_needless) {
            return Some(Breach::Refused(block.block));
        }
        let had_cause = !refusals.is_empty() || decodings.iter().any(|block| block.erased > 0);
        let repairs = self.receiver.tally.repaired_blocks;
        (repairs > 0 && !had_cause).then_some(Breach::NeedlessRepairs(repairs))
    }

    /// Checks the lists of liars and suspects that the user is shown against the proxy's record.
    fn check_blame(&self) -> Option<Breach> {
        let accused = self.named_liars() - self.liars;
        if !accused.is_empty() {
            return Some(Breach::FalseListing(accused));
        }
        let is_evident = |it: &&Order| {
            it.attack.is_evident()
                && it.probability == 1.0
                && it.ways == Ways::Both
                && it.width() == it.paths.len()
        };
        let evident = self
            .plan
            .orders
            .iter()
            .filter(is_evident)
            .fold(PathSet::default(), |all, it| all | it.paths);
        let unnoticed = evident - self.named_liars() - self.receiver.tally.suspects() - self.late();
        if self.plan.is_deployed && !self.plan.bond && !unnoticed.is_empty() {
            return Some(Breach::Unnoticed(unnoticed));
        }
        let lied = self.ever(|block| block.altered - block.missing);
        let unblamed = lied - self.receiver.tally.liars() - self.receiver.tally.suspects();
        // Bonded runs are exempt: what was sent in place of a piece may be another true piece, or
        // may come after the transfer's end.
        (!unblamed.is_empty() && !self.plan.bond).then_some(Breach::Unblamed(unblamed))
    }
}

#[cfg(test)]
pub(super) mod tests;
