//! What the receiving end of a flow says: its statuses, and what it is waiting for.

use std::time::{Duration, Instant};

use super::{Inbound, Message, Mode};
use crate::session::{Application, name_paths};
use crate::wire::audit::MAX_AUDITS;
use crate::wire::control::{ControlCipher, Held, InboundMessage, InboundStatus, Tally};

/// The least time between statuses is an eighth of a round trip, within these bounds. The gap gathers a few
/// blocks' news into one status, which spares a slow way back.
const MIN_STATUS_GAP: Duration = Duration::from_millis(4);
const MAX_STATUS_GAP: Duration = Duration::from_millis(50);
/// News of single pieces waits at least this long.
const PIECE_NEWS_GAP: Duration = Duration::from_millis(15);
/// The most `Held` entries in a status. With the rest of the status, this many fit a control message.
const MAX_HELD: usize = 2560;

impl<A: Application> Inbound<A> {
    pub(super) fn announce(&mut self, cipher: &mut ControlCipher, now: Instant) -> Instant {
        let new = self.status();
        let usual = (self.round_trip() / 8).clamp(MIN_STATUS_GAP, MAX_STATUS_GAP);
        let gap = |last: &Message<A>| {
            let InboundMessage::Status(old) = last else { return Some(usual) };
            let has_moved = match &self.mode {
                Mode::Messages(messages) => messages.has_news(),
                Mode::Sequence { .. } => (new.confirmed, new.limit) != (old.confirmed, old.limit),
            };
            let is_news = has_moved
                || new.questions != old.questions
                || (new.lagging, new.notes_sent, &new.repairs)
                    != (old.lagging, old.notes_sent, &old.repairs);
            match new.held != old.held {
                _ if new.receipt != old.receipt => Some(Duration::ZERO),
                _ if is_news => Some(usual),
                has_pieces => has_pieces.then_some(usual.max(PIECE_NEWS_GAP)),
            }
        };
        if let Some(due) = self.statuses.due(gap).filter(|due| now < *due) {
            return due;
        }
        if let Mode::Messages(messages) = &mut self.mode {
            messages.on_reported();
        }
        self.statuses.announce(cipher, InboundMessage::Status(new.into()), now)
    }

    pub fn status(&self) -> InboundStatus<A::Receipt> {
        let coded = self
            .gathering
            .iter()
            .filter_map(|(&block, slot)| Some((block, slot.repair.as_ref()?.number)));
        let questions = self.audits.values().map(|(expected, _)| expected.question);
        let carried =
            self.tally.carried.iter().take(self.params.paths()).filter(|_| self.receipt.is_some());
        InboundStatus {
            confirmed: self.deliveries.confirmed,
            limit: self.credit.limit,
            repairs: coded.chain(self.assembly.repairs()).collect(),
            lagging: self.free_to_skip().0,
            notes_sent: self.notes.sent,
            tally: self.tally(),
            receipt: self.receipt.clone(),
            pulse: (self.excused_at() - self.began).as_millis() as u64,
            arrived: if let Mode::Messages(messages) = &self.mode { messages.arrived } else { 0 },
            questions: questions.take(MAX_AUDITS).collect(),
            carried: carried.copied().collect(),
            held: self.held(),
            serials: self.assembly.serials(),
        }
    }

    fn held(&self) -> Vec<Held> {
        if !self.assembly.is_in_use {
            return Vec::new();
        }
        let decoded =
            self.deliveries.decoded_ahead().map(|block| Held { block, shape: None, pieces: 0 });
        decoded.chain(self.assembly.held()).take(MAX_HELD).collect()
    }

    /// What this end has seen. A lowered quorum counts, whichever end lowered it.
    pub fn tally(&self) -> Tally {
        let mut tally = self.tally.clone();
        tally.protection.was_lowered |= self.statuses.was_lowered;
        tally
    }

    /// What the flow is waiting for, in words.
    pub fn diagnosis(&self, peer: &str) -> String {
        let (block, needed) = (self.deliveries.confirmed, self.params.quorum());
        if self.audits.contains_key(&block) {
            let needed = self.params.tolerate() + 1;
            return format!(
                "block {block} waits for its audit, on which {needed} paths must agree"
            );
        }
        match self.gathering.get(&block).map(|slot| &slot.first) {
            Some(round)
                if round.quorum_at.is_some()
                    && !self.patience.owing_below(block + 1).is_empty() =>
            {
                format!(
                    "block {block} has enough packets, but is safer with {}",
                    name_paths(self.patience.owing_below(block + 1))
                )
            }
            Some(round) if !round.tried.is_empty() => format!(
                "block {block} came on {}, but too few of the packets agree, so more than {} of \
                 the paths are faulty",
                name_paths(round.present()),
                self.params.tolerate()
            ),
            Some(round) => format!(
                "block {block} needs {needed} paths, and is waiting for {}",
                name_paths(self.params.all_paths() - round.present())
            ),
            None => format!("too few paths carry anything from the {peer}"),
        }
    }
}
