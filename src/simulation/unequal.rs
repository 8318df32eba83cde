//! Long, slow and unequal links. Each case asserts a least speed, and what it cost in protection.

use std::time::Duration;

use super::adversary::Attack;
use super::schedule::{Hop, Link, Schedule};
use super::workload::Outcome;
use super::{check, ms, run};
use crate::code::PathSet;
use crate::wire::handshake::Mode;

/// A real packet's size. These tests shrink packets and rates alike, so that times stay real.
const PACKET: u64 = 256 << 10;
const SHRINK: u64 = 64;
const FOR_EVER: Duration = Duration::from_secs(1 << 20);

/// A hop whose queue holds what QUIC's buffers would: three round trips beside the one in flight.
fn hop(mbit: f64, round_trip_ms: u64) -> Hop {
    let bytes_per_second = (mbit * 125_000.0) as u64 / SHRINK;
    let queue = (3 * bytes_per_second * round_trip_ms / 1000) as usize;
    Hop {
        latency: ms(round_trip_ms) / 2,
        bytes_per_second,
        bytes_per_second_back: Some(1 << 30),
        queue,
    }
}

/// A schedule with N = 3, T = 1 and the usual window.
fn over(hops: [Hop; 3], blocks: usize) -> Schedule {
    let links = hops.map(Link::plain).into();
    Schedule {
        links,
        window: 42,
        shrink: SHRINK as usize,
        ..Schedule::calm(3, 1, blocks, (2 * PACKET / SHRINK) as usize)
    }
}

fn faulty(path: usize, attacks: &[Attack], schedule: Schedule) -> Schedule {
    Schedule { faulty: PathSet::from_iter([path]), attacks: attacks.to_vec(), ..schedule }
}

/// The transfer's speed, as a share of what a path of `mbit` allows.
fn share_of(mbit: f64, outcome: &Outcome) -> f64 {
    (outcome.stored.len() as u64 * PACKET) as f64
        / (mbit * 125_000.0)
        / outcome.elapsed.as_secs_f64()
}

#[track_caller]
fn assert_speed(outcome: &Outcome, mbit: f64, least: f64) {
    let share = share_of(mbit, outcome);
    assert!(
        share >= least,
        "{share:.2} of {mbit} Mbit/s; {} short blocks",
        outcome.tally.short_blocks
    );
}

/// The longest time between two decoded blocks, after `from`.
fn longest_gap(outcome: &Outcome, from: Duration) -> Duration {
    let later = outcome.history.windows(2).filter(|pair| pair[1].0 > from);
    later.map(|pair| pair[1].0 - pair[0].0).max().unwrap()
}

#[test]
fn equal_links_are_filled_at_any_rate_and_distance() {
    for (mbit, round_trip_ms, blocks) in
        [(20.0, 40, 200), (20.0, 600, 300), (2.0, 1200, 60), (20.0, 1200, 600), (1000.0, 200, 8000)]
    {
        let outcome = check(&over([hop(mbit, round_trip_ms); 3], blocks));
        assert_speed(&outcome, mbit, 0.8);
    }
}

#[test]
fn a_path_that_is_only_further_away_is_waited_for() {
    for (mbit, far_ms, blocks) in [(20.0, 300, 200), (2.0, 1200, 40), (500.0, 200, 4000)] {
        let schedule = over([hop(mbit, 20), hop(mbit, 40), hop(mbit, far_ms)], blocks);
        assert_speed(&check(&schedule), mbit, 0.85);
    }
}

#[test]
fn distance_on_either_side_of_a_relay_is_not_a_fault() {
    for (first, onward) in [(300, 2), (2, 300), (150, 150)] {
        let mut schedule = over([hop(20.0, 20), hop(20.0, 20), hop(20.0, first)], 200);
        schedule.links[2].onward = Some(hop(20.0, onward));
        assert_speed(&check(&schedule), 20.0, 0.85);
    }
}

#[test]
fn a_path_that_is_slightly_slower_keeps_its_place() {
    for (mbit, blocks) in [(20.0, 1500), (500.0, 6000)] {
        let schedule = over([hop(mbit, 40), hop(mbit, 40), hop(mbit * 0.93, 40)], blocks);
        assert_speed(&check(&schedule), mbit, 0.85);
    }
}

#[test]
fn a_path_that_is_much_slower_does_not_set_the_pace() {
    for (mbit, round_trip_ms, blocks) in [(20.0, 40, 400), (20.0, 300, 600), (500.0, 10, 8000)] {
        for slowdown in [1.5, 3.0, 100.0] {
            let (fast, slow) = (hop(mbit, round_trip_ms), hop(mbit / slowdown, round_trip_ms));
            assert_speed(&check(&faulty(2, &[], over([fast, fast, slow], blocks))), mbit, 0.8);
        }
    }
}

#[test]
fn a_dead_path_is_dropped_quickly() {
    for (round_trip_ms, limit_ms) in [(10, 175), (45, 175), (60, 180), (200, 600), (600, 1800)] {
        let mut schedule = faulty(2, &[], over([hop(200.0, round_trip_ms); 3], 1500));
        schedule.links[2].outages.push(ms(10_000)..FOR_EVER);
        let gap = longest_gap(&check(&schedule), ms(10_000));
        assert!(gap > ms(100) && gap <= ms(limit_ms), "{gap:?} at {round_trip_ms} ms");
    }
}

#[test]
fn a_liar_beside_a_slow_honest_path_costs_no_more_than_a_dead_path() {
    for attack in [Attack::Flip, Attack::Forge, Attack::Substitute, Attack::Truncate] {
        for (mode, zeal) in [(Mode::Default, 1.0), (Mode::Default, 0.2), (Mode::Pure, 1.0)] {
            let schedule = over([hop(8.0, 40), hop(2.0, 40), hop(8.0, 40)], 40);
            let outcome = run(&Schedule { mode, zeal, ..faulty(2, &[attack], schedule) });
            assert!(outcome.ending.is_ok() && outcome.stored.len() == 40, "{attack:?} in {mode:?}");
            assert!(mode == Mode::Pure || outcome.last_round == 0, "{attack:?} caused a repair");
            // A forgery in pure mode needs a repair, which is twice the size of a packet.
            assert_speed(&outcome, 2.0, if outcome.last_round > 0 { 0.3 } else { 0.85 });
        }
    }
}

#[test]
fn a_slow_relay_takes_over_from_a_path_that_dies() {
    let mut schedule = faulty(0, &[], over([hop(20.0, 20), hop(20.0, 20), hop(200.0, 1)], 110));
    schedule.links[2].onward = Some(hop(1.5, 20));
    schedule.links[0].outages.push(ms(10_000)..FOR_EVER);
    let outcome = run(&schedule);
    assert_eq!(outcome.stored.len(), 110);
    assert!(longest_gap(&outcome, ms(10_000)) < ms(4000), "a packet takes 1.4 s there");
}

#[test]
fn a_path_that_withholds_a_few_blocks_cannot_hold_up_a_slow_one() {
    let schedule = over([hop(20.0, 20), hop(20.0, 20), hop(2.0, 20)], 200);
    let outcome = run(&Schedule { zeal: 0.03, seed: 1, ..faulty(0, &[Attack::Drop], schedule) });
    assert_eq!(outcome.stored.len(), 200);
    assert_speed(&outcome, 2.0, 2.0);
}

#[test]
fn a_narrow_way_back_does_not_stop_a_transfer() {
    for back in [[2000, 2000, 2000], [1 << 30, 1000, 100]] {
        let hops = back.map(|rate| Hop {
            bytes_per_second_back: Some(rate),
            queue: 32 << 10,
            ..hop(20.0, 40)
        });
        assert_speed(&run(&over(hops, 300)), 20.0, 0.7);
    }
}

#[test]
fn a_link_on_which_a_packet_outlasts_the_time_out_is_filled() {
    for round_trip_ms in [40, 1200] {
        let mut schedule =
            Schedule { timeout: ms(4000), ..Schedule::calm(3, 1, 5, 2 * PACKET as usize) };
        let slow = Hop { bytes_per_second: 31_250, queue: 32 << 10, ..hop(0.25, round_trip_ms) };
        schedule.links.iter_mut().for_each(|link| link.first = slow);
        assert_speed(&check(&schedule), 0.25, 0.85);
    }
}

#[test]
fn a_liar_cannot_raise_the_rate_of_control_messages() {
    let calm = Schedule { source_pause: ms(1000), ..over([hop(20.0, 20); 3], 10) };
    let usual = check(&calm).statuses;
    let pestered = Schedule { pester_every: Some(ms(2)), ..faulty(2, &[], calm) };
    let outcome = run(&pestered);
    assert!(outcome.tally.paths[2].lies > 1000);
    assert_eq!(outcome.statuses, usual);
}

#[test]
fn a_given_patience_replaces_the_automatic_one() {
    let with = |patience| {
        let mut schedule = faulty(2, &[], over([hop(20.0, 20); 3], 100));
        schedule.links[2].outages.push(ms(3000)..FOR_EVER);
        longest_gap(&check(&Schedule { patience: Some(patience), ..schedule }), ms(3000))
    };
    assert!(with(ms(10)) < ms(130), "a packet takes 105 ms");
    assert!((ms(45_000)..ms(45_200)).contains(&with(ms(45_000))), "and that is no time-out");

    let far = faulty(2, &[], over([hop(20.0, 20), hop(20.0, 20), hop(20.0, 600)], 100));
    assert!(check(&Schedule { patience: Some(ms(50)), ..far }).tally.short_blocks > 90);
}

#[test]
fn a_given_patience_does_not_keep_a_receiver_waiting_for_a_dead_sender() {
    let mut schedule = Schedule { patience: Some(ms(600_000)), ..over([hop(20.0, 20); 3], 100) };
    schedule.links[2].outages.push(ms(3000)..FOR_EVER);
    schedule.links[..2].iter_mut().for_each(|link| link.outages.push(ms(4000)..FOR_EVER));
    // The sender gives up first, so a longer time-out there shows what the receiver does.
    let outcome = run(&Schedule { sender_timeout: Some(ms(100_000)), ..schedule });
    assert!(outcome.receiver_ended_at.is_some_and(|at| at < ms(35_000)));
}

#[test]
fn one_far_path_grows_the_window_less_than_all_do() {
    let (near, far) = (hop(500.0, 20), hop(500.0, 1200));
    let window = |hops| run(&over(hops, 3000)).window;
    assert!(window([near, near, far]) <= 3 * 42 && window([far; 3]) > 3 * 42);
}

#[test]
fn a_far_path_that_keeps_falling_silent_costs_a_small_share() {
    let mut schedule = over([hop(200.0, 20), hop(200.0, 20), hop(200.0, 1000)], 6000);
    schedule.links[2].outages.extend((0..100).map(|n| ms(5000 * n + 2000)..ms(5000 * n + 5000)));
    assert_speed(&run(&schedule), 200.0, 0.8);
}

#[test]
fn paths_whose_shares_swing_are_waited_for() {
    let mut schedule = over([hop(6.0, 40); 3], 100);
    for (path, link) in schedule.links.iter_mut().enumerate() {
        let usual = link.first.bytes_per_second;
        let rate = |turn: usize| if turn % 3 == path { usual * 6 / 10 } else { usual * 12 / 10 };
        link.rates = (0..12).map(|turn| (ms(4000) * turn as u32, rate(turn))).collect();
    }
    let outcome = run(&schedule);
    assert!(
        outcome.tally.short_blocks <= 5 && share_of(6.0, &outcome) > 0.85,
        "{:?}",
        outcome.tally
    );
}
