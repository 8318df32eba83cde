//! A tunnel that carries two channels of live blocks beside its messages.

use std::time::{Duration, Instant};

use super::ms;
use super::schedule::Schedule;
use super::two_way::{TwoWay, check_outcome};
use super::workload::{End, Outcome, Step, Workload};
use super::world::World;
use crate::session::{Application, Carriage, Played};
use crate::wire::frame::Kind;
use crate::wire::live::{Channel, Timing};
use crate::wire::receipt::Receipt;
use crate::wire::serialize;

const LATENCY: Duration = ms(400);
const PACE: Duration = ms(20);
const BLOCKS: u64 = 12;
const CHANNELS: u32 = 2;

pub(super) struct WithLive {
    messages: TwoWay,
    zero: Instant,
    sides: [Side; 2],
}

#[derive(Clone, Copy)]
struct Side {
    sent: u64,
    next_at: Instant,
    /// For each channel, the index that the next block to come must reach.
    expected: [u64; CHANNELS as usize],
}

impl Application for WithLive {
    type Note = ();
    type Receipt = Receipt;

    const CARRIAGE: Carriage = Carriage::Messages;
}

/// The bytes after a block's timing. They differ by side, channel and index, and every third block is short.
fn contents(side: usize, channel: Channel, index: u64) -> Vec<u8> {
    let mut bytes = vec![index as u8; if index.is_multiple_of(3) { 9 } else { 840 }];
    fastrand::Rng::with_seed((index * 2 + side as u64) << 8 | u64::from(channel.id()))
        .fill(&mut bytes[1..]);
    bytes
}

impl WithLive {
    fn exchange(&mut self, side: usize, end: &mut End<Self>, step: &mut Step<'_>) -> bool {
        let (own, session, now, mut is_busy) =
            (&mut self.sides[side], &mut end.session, step.now, false);
        if !session.is_established() {
            return false;
        }
        let is_due = own.sent < BLOCKS && now >= own.next_at;
        for channel in (0..CHANNELS).filter_map(Channel::new) {
            session.open_channel(channel, LATENCY, now);
            if let Some((number, keys)) = is_due.then(|| session.reserve_live(channel)).flatten() {
                let timing = Timing { sent_at: (now - self.zero).as_micros() as u64, waited: 0 };
                let block = [serialize(&timing), contents(side, channel, own.sent)].concat();
                session.push(keys.seal(step.schedule.code, number, Kind::Live, block), now);
            }
            while let Some(Played { bytes, is_late }) = session.poll_live_block(channel, now) {
                let (_, rest): (Timing, _) = postcard::take_from_bytes(&bytes).unwrap();
                let (index, expected) =
                    (u64::from(rest[0]), &mut own.expected[channel.id() as usize]);
                assert!(rest == contents(1 - side, channel, index), "a wrong live block");
                assert!(index >= *expected, "a live block came twice, or out of order");
                (*expected, is_busy) = (index + 1, true);
                step.outcome.live_blocks += usize::from(!is_late);
            }
            session.take_live_counts(channel, now);
        }
        if is_due {
            (own.sent, own.next_at) = (own.sent + 1, now + PACE);
        }
        is_busy || is_due
    }
}

impl Side {
    fn new(now: Instant) -> Self {
        Self { sent: 0, next_at: now, expected: Default::default() }
    }
}

impl Workload for WithLive {
    fn new(now: Instant) -> Self {
        Self { messages: TwoWay::new(now), zero: now, sides: [Side::new(now); 2] }
    }

    fn on_new_sender(&mut self, outcome: &mut Outcome, now: Instant) {
        self.sides[0] = Side::new(now);
        self.messages.on_new_sender(outcome, now);
    }

    fn on_new_receiver(&mut self, step: Step<'_>) {
        self.sides[1] = Side::new(step.now);
        self.messages.on_new_receiver(step);
    }

    fn at_sender(&mut self, end: &mut End<Self>, mut step: Step<'_>) -> bool {
        self.exchange(0, end, &mut step) | self.messages.exchange(0, end, &mut step)
    }

    fn at_receiver(&mut self, end: &mut End<Self>, mut step: Step<'_>) -> bool {
        self.exchange(1, end, &mut step) | self.messages.serve(end, step)
    }

    fn ready_at(&self) -> Vec<Instant> {
        self.sides.iter().map(|side| side.next_at).chain(self.messages.ready_at()).collect()
    }
}

/// Runs a schedule, and checks the messages as well. Live blocks are checked as they come.
pub(super) fn check(schedule: &Schedule) -> Outcome {
    check_outcome(schedule, World::<WithLive>::new(schedule).run())
}

#[test]
fn live_blocks_all_come_beside_coded_and_bonded_messages() {
    for bond in [false, true] {
        let outcome =
            check(&Schedule { bond, source_pause: ms(500), ..Schedule::calm(3, 1, 4, 5000) });
        assert_eq!(outcome.live_blocks as u64, 2 * u64::from(CHANNELS) * BLOCKS);
    }
}
