//! A steady stream of datagrams, over links that are unequal, change their rates, lose, police and fall silent.

use std::time::{Duration, Instant};

use super::adversary::Attack;
use super::ms;
use super::schedule::{FIBRE, LTE, SATELLITE, Schedule, shape};
use super::workload::{End, Outcome, Step, Workload};
use super::world::World;
use crate::code::PathSet;
use crate::link::shape::Shape;
use crate::session::{Application, Bonding, Carriage, Played};
use crate::wire::frame::Kind;
use crate::wire::handshake::Spares;
use crate::wire::live::{Channel, Timing};
use crate::wire::receipt::Receipt;
use crate::wire::serialize;

/// A datagram of video, and the block that holds it.
const DATAGRAM_LEN: usize = 1316;
const BLOCK_LEN: usize = 1344;
const START: Duration = ms(1000);
const SECONDS: u32 = 10;
const FOR_EVER: Duration = ms(1 << 30);

struct Video {
    zero: Instant,
    sent: u32,
    next_at: Instant,
    last_sent_at: Option<u64>,
    is_finished: bool,
}

impl Application for Video {
    type Note = ();
    type Receipt = Receipt;

    const CARRIAGE: Carriage = Carriage::Messages;
}

fn block(sent_at: u64) -> Vec<u8> {
    let mut block = serialize(&Timing { sent_at, waited: 0 });
    block.resize(BLOCK_LEN, sent_at as u8);
    block
}

impl Video {
    fn ends_at(&self) -> Instant {
        self.zero + START + ms(1000) * (SECONDS + 2)
    }
}

impl Workload for Video {
    fn new(now: Instant) -> Self {
        Self { zero: now, sent: 0, next_at: now + START, last_sent_at: None, is_finished: false }
    }

    fn on_new_sender(&mut self, _: &mut Outcome, _: Instant) {}

    fn on_new_receiver(&mut self, _: Step<'_>) {}

    fn at_sender(
        &mut self,
        end: &mut End<Self>,
        Step { schedule, outcome, now }: Step<'_>,
    ) -> bool {
        let (session, channel) = (&mut end.session, Channel::new(0).unwrap());
        session.open_channel(channel, schedule.latency, now);
        outcome.misfit = session.take_misfit().or(outcome.misfit.take());
        if now < self.next_at || self.sent == schedule.datagrams_per_second * SECONDS {
            return false;
        }
        if session.admits_datagram(channel, DATAGRAM_LEN, now) {
            let (number, keys) = session.reserve_live(channel).unwrap();
            let block = block((now - self.zero).as_micros() as u64);
            session.push(keys.seal(schedule.code, number, Kind::Live, block), now);
        }
        (self.sent, self.next_at) = (self.sent + 1, now + ms(1000) / schedule.datagrams_per_second);
        true
    }

    fn at_receiver(&mut self, end: &mut End<Self>, step: Step<'_>) -> bool {
        let (session, channel, now) = (&mut end.session, Channel::new(0).unwrap(), step.now);
        session.open_channel(channel, step.schedule.latency, now);
        if now >= self.ends_at() && !std::mem::replace(&mut self.is_finished, true) {
            session.take_live_counts(channel, now);
            session.finish(Receipt::default(), true, now);
        }
        let Some(Played { bytes, is_late }) = session.poll_live_block(channel, now) else {
            return false;
        };
        let sent_at = Timing::parse(&bytes).unwrap().sent_at;
        assert!(bytes == block(sent_at), "a wrong block");
        assert!(self.last_sent_at.replace(sent_at) < Some(sent_at), "twice, or out of order");
        let delay = now - self.zero - Duration::from_micros(sent_at);
        step.outcome.live_delays.extend((!is_late).then_some(delay));
        true
    }

    fn ready_at(&self) -> Vec<Instant> {
        vec![self.next_at, self.ends_at()]
    }
}

fn video(mbit: f64, shapes: &[Shape]) -> Schedule {
    let datagrams_per_second = (mbit * 125_000.0) as u32 / DATAGRAM_LEN as u32;
    Schedule { bond: true, datagrams_per_second, ..Schedule::over(shapes, shapes.len() / 3) }
}

fn slow_links(change: impl Fn(Shape) -> Shape) -> [Shape; 3] {
    [shape(8.0, 20, 50), shape(4.0, 40, 50), shape(2.0, 60, 50)].map(change)
}

/// Checks that at most the share `most_lost` is lost, and that the routers drop at most 5%.
#[track_caller]
fn assert_carried(schedule: &Schedule, most_lost: f64) -> Outcome {
    let outcome = World::<Video>::new(schedule).run();
    let sent = f64::from(schedule.datagrams_per_second * SECONDS);
    let (lost, (offered, dropped)) =
        (1.0 - outcome.live_delays.len() as f64 / sent, outcome.routed_bytes);
    let dropped = dropped as f64 / offered as f64;
    assert!(lost <= most_lost && dropped <= 0.05, "{lost} lost, and {dropped} dropped");
    outcome
}

fn median_delay(outcome: &Outcome) -> Duration {
    let mut delays = outcome.live_delays.clone();
    delays.sort();
    delays[delays.len() / 2]
}

#[test]
fn each_bonded_link_carries_what_it_can() {
    for (mbit, shapes) in [
        (11.0, &slow_links(|it| it)[..]),
        (11.0, &slow_links(|it| Shape { queue: ms(1000), ..it })),
        (5.5, &[shape(1.0, 10, 50), shape(6.0, 150, 100)]),
        (30.0, &[FIBRE, LTE, SATELLITE]),
    ] {
        assert_eq!(assert_carried(&video(mbit, shapes), 0.005).misfit, None);
    }
}

#[test]
fn bonded_links_may_police_or_lose_in_bursts() {
    assert_carried(&video(10.0, &slow_links(|it| Shape { is_policed: true, ..it })), 0.005);
    assert_carried(
        &video(10.0, &slow_links(|it| Shape { loss: 0.02, burst: ms(50), ..it })),
        0.005,
    );
    assert_carried(&video(10.0, &slow_links(|it| Shape { loss: 0.05, ..it })), 0.005);
}

#[test]
fn bonded_links_may_change_their_rates() {
    let mut schedule = video(8.0, &[shape(8.0, 20, 100), shape(4.0, 50, 100)]);
    for (link, rates) in schedule.links.iter_mut().zip([[3, 9, 2], [9, 3, 10]]) {
        link.rates =
            [3000, 6000, 9000].map(ms).into_iter().zip(rates.map(|it| it * 125_000)).collect();
    }
    assert_carried(&schedule, 0.005);
}

#[test]
fn a_light_stream_keeps_to_the_nearest_link() {
    let outcome = assert_carried(&video(4.0, &[LTE, FIBRE, SATELLITE]), 0.0);
    assert!(median_delay(&outcome) < ms(7));
    assert!(outcome.sent_bytes[0] + outcome.sent_bytes[2] < outcome.sent_bytes[1] / 20);
}

#[test]
fn the_last_bonded_link_is_enough() {
    for (shapes, survivor) in
        [(&[FIBRE, LTE, SATELLITE][..], 1), (&[FIBRE, LTE], 1), (&[FIBRE, LTE], 0)]
    {
        let mut schedule = video(4.0, shapes);
        for path in (0..shapes.len()).filter(|path| *path != survivor) {
            schedule.links[path].silences.push(ms(3000)..FOR_EVER);
            schedule.links[path].outages.push(ms(7000)..FOR_EVER);
        }
        assert_carried(&schedule, 0.001);
    }
}

#[test]
fn what_was_sent_while_all_links_were_silent_goes_on_the_one_that_returns() {
    let mut schedule = video(2.0, &[FIBRE, LTE]);
    schedule.links[0].silences.push(ms(3000)..FOR_EVER);
    schedule.links[1].silences.push(ms(3000)..ms(3300));
    assert_carried(&Schedule { latency: ms(1000), ..schedule }, 0.0);
}

#[test]
fn spare_latency_mends_the_losses_of_coded_datagrams() {
    let lossy = [Shape { loss: 0.02, ..shape(10.0, 60, 50) }; 3];
    let mut schedule = Schedule { bond: false, latency: ms(1000), ..video(4.0, &lossy) };
    schedule.links[2].silences.push(START..FOR_EVER);
    assert_carried(&schedule, 0.0005);
}

#[test]
fn a_burst_of_loss_on_one_coded_path_does_not_cost_the_whole_latency() {
    let mut schedule = Schedule { bond: false, latency: ms(3000), ..video(4.0, &[FIBRE; 3]) };
    schedule.links[0].silences.push(ms(3000)..ms(3200));
    let longest = assert_carried(&schedule, 0.0).live_delays.into_iter().max();
    assert!(longest < Some(ms(1000)), "{longest:?}");
}

#[test]
fn without_time_for_a_repeat_a_copy_goes_at_once() {
    let lossy = [Shape { loss: 0.05, ..shape(10.0, 100, 50) }; 2];
    assert_carried(&Schedule { latency: ms(40), ..video(2.0, &lossy) }, 0.01);
}

#[test]
fn a_liar_on_the_nearest_link_costs_no_datagram() {
    for attack in [Attack::Flip, Attack::Drop, Attack::Replay, Attack::Duplicate, Attack::Garble] {
        let (faulty, attacks) = (PathSet::from_iter([0]), vec![attack]);
        for zeal in [0.3, 1.0] {
            let schedule = video(12.0, &[FIBRE, LTE, SATELLITE]);
            let outcome = assert_carried(
                &Schedule { faulty, attacks: attacks.clone(), zeal, ..schedule },
                0.005,
            );
            assert!(outcome.tally.liars().is_subset(faulty));
            assert!(outcome.sent_bytes[1] + outcome.sent_bytes[2] < 18_000_000, "{attack:?}");
        }
    }
}

#[test]
fn a_stream_that_does_not_fit_is_told_whether_bonding_would_carry_it() {
    for (mbit, bond, expected) in [
        (9.0, false, Bonding::WouldCarry),
        (20.0, false, Bonding::WouldNotCarry),
        (16.0, true, Bonding::IsInUse),
    ] {
        let outcome =
            World::<Video>::new(&Schedule { bond, ..video(mbit, &slow_links(|it| it)) }).run();
        assert_eq!(outcome.misfit.map(|it| it.bonding), Some(expected));
    }
}

#[test]
fn datagrams_use_a_spare_link_only_at_need() {
    let [overflow, backup] = [Spares { overflow: 2, backup: 0 }, Spares { overflow: 0, backup: 2 }];
    let links = [shape(6.0, 60, 50), shape(8.0, 10, 50)];
    for spares in [overflow, backup] {
        let mut schedule = Schedule { spares, ..video(4.0, &links) };
        assert!(assert_carried(&schedule, 0.0).sent_bytes[1] < 2000);
        schedule.links[0].silences.push(ms(3000)..FOR_EVER);
        assert_carried(&schedule, 0.001);
    }
    assert_carried(&Schedule { spares: overflow, ..video(10.0, &links) }, 0.005);
    let too_fast = Schedule { spares: backup, ..video(10.0, &links) };
    assert!(World::<Video>::new(&too_fast).run().sent_bytes[1] < 2000);
}

#[test]
fn a_backup_stands_in_for_a_liar_that_spoils_coded_datagrams() {
    for (attack, zeal) in [(Attack::Withhold, 1.0), (Attack::Withhold, 0.5), (Attack::Flip, 1.0)] {
        let (faulty, attacks) = (PathSet::from_iter([0]), vec![attack]);
        let spares = Spares { overflow: 0, backup: 4 };
        let calm = Schedule { bond: false, spares, latency: ms(120), ..video(2.0, &[FIBRE; 3]) };
        assert!(assert_carried(&calm, 0.0).sent_bytes[2] < 2000);
        assert_carried(&Schedule { faulty, attacks, zeal, ..calm }, 0.25);
    }
}
