//! A transfer. The sender asks what is stored, as a resume does, and sends the rest.

use std::time::Instant;

use super::ms;
use super::workload::{End, Outcome, Step, Workload};
use crate::session::{Application, Carriage, Event, SessionError};
use crate::wire::frame::Kind;
use crate::wire::handshake::Mode;
use crate::wire::receipt::Receipt;

const START: &[u8] = b"start";
const END: &[u8] = b"end";

pub(super) struct OneWay {
    has_asked: bool,
    next: Option<usize>,
    source_at: Instant,
    sink_at: Instant,
    /// The receiver has had the last block.
    is_complete: bool,
}

impl Application for OneWay {
    /// The number of blocks that are stored.
    type Note = usize;
    type Receipt = Receipt;

    const CARRIAGE: Carriage = Carriage::Sequence;
}

impl Workload for OneWay {
    fn new(now: Instant) -> Self {
        Self { has_asked: false, next: None, source_at: now, sink_at: now, is_complete: false }
    }

    fn on_new_sender(&mut self, _: &mut Outcome, now: Instant) {
        *self = Self { sink_at: self.sink_at, is_complete: self.is_complete, ..Self::new(now) };
    }

    fn on_new_receiver(&mut self, step: Step<'_>) {
        (self.sink_at, self.is_complete) = (step.now + step.schedule.sink_pause, false);
    }

    fn at_sender(&mut self, end: &mut End<Self>, mut step: Step<'_>) -> bool {
        let blocks = &step.schedule.blocks;
        self.next = self.next.or_else(|| end.session.take_note());
        let (kind, bytes) = match self.next {
            _ if !self.has_asked => (Kind::Metadata, START),
            Some(next) if next < blocks.len() && step.now >= self.source_at => {
                (Kind::Data, &blocks[next][..])
            }
            Some(next) if next == blocks.len() => (Kind::Metadata, END),
            _ => return false,
        };
        let is_sent = end.send(kind, bytes, &mut step);
        if is_sent {
            (self.has_asked, self.next) = (true, self.next.map(|next| next + 1));
            self.source_at = step.now + step.schedule.source_pause;
        }
        is_sent
    }

    fn at_receiver(&mut self, end: &mut End<Self>, step: Step<'_>) -> bool {
        let (Step { schedule, outcome, now }, session) = (step, &mut end.session);
        let awaited = if self.is_complete { Event::Compared } else { Event::BlockToRead };
        if now < self.sink_at || !session.has(awaited) {
            return false;
        }
        let is_unprotected = schedule.mode == Mode::Pure && !schedule.is_in_budget();
        // Like the real sink, this receiver learns of a lowered quorum before it gets the blocks let through
        // by it.
        let is_distrusted = session.tally().protection.was_lowered;
        let receipt = match (!self.is_complete).then(|| session.poll_delivery()).flatten() {
            None => match session.error() {
                Some(error) if !self.is_complete || *error == SessionError::Deceived => {
                    Receipt::failed(&error.to_string())
                }
                _ => Receipt::default(),
            },
            Some(block)
                if is_distrusted
                    && block.kind == Kind::Metadata
                    && ![START, END].contains(&&block.bytes[..]) =>
            {
                Receipt::failed("false metadata")
            }
            // Nothing is promised of pure mode beyond the budget, where false data can take the
            // place of the end and leave both ends idle.
            Some(block)
                if block.kind == Kind::Data
                    && is_unprotected
                    && schedule.blocks.get(outcome.stored.len()) != Some(&block.bytes) =>
            {
                Receipt::failed("a false block")
            }
            Some(block) if block.kind == Kind::Data => {
                outcome.trusted_blocks +=
                    usize::from(!is_distrusted && outcome.trusted_blocks == outcome.stored.len());
                outcome.stored.push(block);
                self.sink_at = now + schedule.sink_pause;
                return true;
            }
            Some(block) if block.bytes == START => {
                session.send_note(outcome.stored.len());
                return true;
            }
            Some(block) => {
                assert!(block.bytes == END, "false metadata");
                self.is_complete = true;
                return true;
            }
        };
        outcome.is_vouched_for = receipt.failure.is_none() && !session.is_lowered();
        session.finish(receipt.clone(), receipt.failure.is_none(), now);
        self.sink_at = now + ms(86_400_000);
        true
    }

    fn ready_at(&self) -> Vec<Instant> {
        vec![self.source_at, self.sink_at]
    }
}
