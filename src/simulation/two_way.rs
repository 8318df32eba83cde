//! A tunnel. Each end sends the schedule's blocks as messages, the short ones promptly.

use std::time::{Duration, Instant};

use super::adversary::Attack;
use super::ms;
use super::schedule::Schedule;
use super::workload::{End, Outcome, Step, Workload};
use super::world::World;
use crate::code::PathSet;
use crate::session::{Application, Carriage, Delivery, Event};
use crate::wire::frame::Kind;
use crate::wire::handshake::Mode;
use crate::wire::receipt::Receipt;

const PROMPT_LEN: usize = 200;

/// For each end, the next message and when it may go.
pub(super) struct TwoWay {
    next: [(usize, Instant); 2],
    is_finished: bool,
}

impl Application for TwoWay {
    type Note = ();
    type Receipt = Receipt;

    const CARRIAGE: Carriage = Carriage::Messages;
}

/// A message's bytes differ by side, so that a packet that is sent back to its sender would show.
pub(super) fn message(schedule: &Schedule, side: usize, index: usize) -> Vec<u8> {
    schedule.blocks[index].iter().map(|byte| byte ^ (0x55 * side as u8)).collect()
}

impl TwoWay {
    pub fn exchange(
        &mut self,
        side: usize,
        end: &mut End<impl Application>,
        step: &mut Step<'_>,
    ) -> bool {
        if let Some(block) = end.session.poll_delivery() {
            [&mut step.outcome.returned, &mut step.outcome.stored][side].push(block);
            step.outcome.returned_at.extend((side == 0).then_some(step.now));
            return true;
        }
        let (index, at) = self.next[side];
        if index == step.schedule.blocks.len() || step.now < at || !end.session.is_established() {
            return false;
        }
        let bytes = message(step.schedule, side, index);
        let kind = if bytes.len() <= PROMPT_LEN { Kind::Metadata } else { Kind::Data };
        let is_sent = end.send(kind, &bytes, step);
        if is_sent {
            self.next[side] = (index + 1, step.now + step.schedule.source_pause);
        }
        is_sent
    }

    pub fn serve(
        &mut self,
        end: &mut End<impl Application<Receipt = Receipt>>,
        mut step: Step<'_>,
    ) -> bool {
        let is_busy = self.exchange(1, end, &mut step);
        let (all, Outcome { stored, returned, .. }) = (step.schedule.blocks.len(), &step.outcome);
        let is_complete = stored.len() >= all && returned.len() >= all;
        if self.is_finished || !(is_complete || end.session.has(Event::Ended)) {
            return is_busy;
        }
        let receipt = if is_complete { Receipt::default() } else { Receipt::failed("it ended") };
        end.session.finish(receipt, is_complete, step.now);
        self.is_finished = true;
        true
    }
}

impl Workload for TwoWay {
    fn new(now: Instant) -> Self {
        Self { next: [(0, now); 2], is_finished: false }
    }

    fn on_new_sender(&mut self, outcome: &mut Outcome, now: Instant) {
        (self.next[0], outcome.returned) = ((0, now), Vec::new());
    }

    fn on_new_receiver(&mut self, Step { outcome, now, .. }: Step<'_>) {
        (self.next[1], self.is_finished, outcome.stored) = ((0, now), false, Vec::new());
    }

    fn at_sender(&mut self, end: &mut End<Self>, mut step: Step<'_>) -> bool {
        self.exchange(0, end, &mut step)
    }

    fn at_receiver(&mut self, end: &mut End<Self>, step: Step<'_>) -> bool {
        self.serve(end, step)
    }

    fn ready_at(&self) -> Vec<Instant> {
        self.next.map(|(_, at)| at).into()
    }
}

/// Runs a schedule, and checks the three promises in each direction.
pub(super) fn check(schedule: &Schedule) -> Outcome {
    check_outcome(schedule, World::<TwoWay>::new(schedule).run())
}

pub(super) fn check_outcome(schedule: &Schedule, outcome: Outcome) -> Outcome {
    let in_budget = schedule.is_in_budget();
    let is_complete = outcome.ending.as_ref().is_ok_and(|receipt| receipt.failure.is_none());
    assert!(is_complete || !in_budget, "no progress: {:?}", outcome.ending);
    for (side, given) in [&outcome.stored, &outcome.returned].into_iter().enumerate() {
        let mut unseen: Vec<_> =
            (0..schedule.blocks.len()).map(|it| message(schedule, side, it)).collect();
        for Delivery { bytes, erased, .. } in given {
            assert!(erased.is_empty(), "a message with a hole");
            let found = unseen.iter().position(|message| message == bytes);
            let is_protected = in_budget || schedule.mode != Mode::Pure;
            assert!(found.is_some() || !is_protected, "a wrong or repeated message from {side}");
            found.map(|index| unseen.swap_remove(index));
        }
        assert!(unseen.is_empty() || !in_budget, "a message from {side} was lost");
    }
    if in_budget {
        assert!(
            outcome.tally.liars().is_subset(outcome.meddled),
            "an honest path is called a liar"
        );
        assert!(outcome.last_round <= u8::from(schedule.mode == Mode::Pure), "a needless resend");
    }
    outcome
}

/// Keystrokes, one every second.
fn typing(round_trips_ms: [u64; 3]) -> Schedule {
    let mut schedule = Schedule { source_pause: ms(1000), ..Schedule::calm(3, 1, 20, 10) };
    for (link, round_trip) in schedule.links.iter_mut().zip(round_trips_ms) {
        link.first.latency = ms(round_trip) / 2;
    }
    schedule
}

/// What the handshake and the last keystroke took together.
fn last_arrival(outcome: &Outcome) -> Duration {
    outcome.history.last().unwrap().0 - ms(19_000)
}

#[test]
fn a_keystroke_waits_for_neither_the_furthest_path_nor_a_dead_one() {
    // The statuses differ in length by a few bytes, which take some microseconds.
    let near = last_arrival(&check(&typing([20, 40, 40]))) + ms(1);
    assert!(last_arrival(&check(&typing([20, 40, 1200]))) <= near);
    let mut schedule = Schedule { faulty: PathSet::from_iter([2]), ..typing([20, 40, 40]) };
    schedule.links[2].outages.push(ms(18_500)..ms(1 << 30));
    let outcome = check(&schedule);
    assert!(last_arrival(&outcome) <= near);
    assert_eq!(outcome.tally.short_blocks, 0, "and no protection is spent");
}

#[test]
fn a_liar_that_is_too_slow_to_matter_is_still_named() {
    let (faulty, attacks) = (PathSet::from_iter([2]), vec![Attack::Flip]);
    assert_eq!(check(&Schedule { faulty, attacks, ..typing([20, 20, 300]) }).tally.liars(), faulty);
}

#[test]
fn messages_outlive_an_outage_that_is_shorter_than_the_time_out() {
    for (length, survives) in [(29_900, true), (40_000, false)] {
        let mut schedule = typing([20, 40, 300]);
        schedule.links.iter_mut().for_each(|link| link.outages.push(ms(5500)..ms(5500 + length)));
        let outcome = World::<TwoWay>::new(&schedule).run();
        let is_whole = outcome.restarts == 0 && outcome.stored.len() + outcome.returned.len() == 40;
        assert_eq!(is_whole, survives, "{length} ms: {:?}", outcome.ending);
    }
}
