//! Ordinary troubles of networks, where simulated time makes the timing exact.

use std::time::Duration;

use super::adversary::Attack;
use super::schedule::Schedule;
use super::{check, ms, run};
use crate::code::PathSet;
use crate::session::SessionError;
use crate::wire::handshake::Mode;

const FOR_EVER: Duration = Duration::from_secs(1 << 20);

/// About 20 s of blocks, each of which takes 20 ms on a path.
fn long_transfer() -> Schedule {
    let mut schedule = Schedule { shrink: 200, ..Schedule::calm(3, 1, 1000, 2100) };
    schedule.links.iter_mut().for_each(|link| link.first.bytes_per_second = 62_500);
    schedule
}

fn with_faulty_path(
    mut schedule: Schedule,
    change: impl FnOnce(&mut super::schedule::Link),
) -> Schedule {
    schedule.faulty = PathSet::from_iter([2]);
    change(&mut schedule.links[2]);
    schedule
}

#[test]
fn an_outage_of_all_paths_is_ridden_out() {
    let mut schedule = long_transfer();
    schedule.links.iter_mut().for_each(|link| link.outages.push(ms(2000)..ms(12_000)));
    let (calm, outcome) = (check(&long_transfer()), check(&schedule));
    assert!(outcome.elapsed < calm.elapsed + ms(10_500));
    assert_eq!(outcome.blocks_sent, 1000);
}

#[test]
fn an_endless_outage_fails_at_the_time_out_and_keeps_what_arrived() {
    let mut schedule = long_transfer();
    schedule.faulty = PathSet::from_iter([1, 2]);
    schedule.links[1..].iter_mut().for_each(|link| link.outages.push(ms(2000)..FOR_EVER));
    let outcome = check(&schedule);
    let Err(SessionError::TimedOut { seen, .. }) = outcome.ending else {
        panic!("{:?}", outcome.ending)
    };
    assert!(seen.contains("path 2: no answer; path 3: no answer"), "{seen}");
    assert!((ms(31_900)..=ms(32_000)).contains(&outcome.elapsed));
    assert!(outcome.stored.len() > 80);
}

#[test]
fn the_sender_blames_the_liars_though_the_receiver_gave_up_first_and_has_not_said_why() {
    let outcome = check(&Schedule {
        faulty: PathSet::from_iter([0, 1]),
        attacks: vec![Attack::Flip],
        sender_timeout: Some(ms(31_000)),
        sink_pause: ms(60_000),
        ..Schedule::calm(3, 1, 5, 100)
    });
    assert!(outcome.receiver_ended_at.is_some_and(|at| at < outcome.elapsed));
    let message = outcome.ending.unwrap_err().to_string();
    assert!(message.contains("cannot decode block 0, so too many paths are faulty"), "{message}");
}

#[test]
fn a_returning_path_is_taken_back() {
    for mode in [Mode::Default, Mode::Pure] {
        let schedule = with_faulty_path(Schedule { mode, ..long_transfer() }, |link| {
            link.outages.push(ms(2000)..ms(12_000))
        });
        let outcome = check(&schedule);
        let without: Vec<Duration> =
            outcome.history.iter().filter(|(_, short)| *short).map(|(at, _)| *at).collect();
        assert!(
            without.len() > 200 && without.iter().all(|at| (ms(2000)..ms(12_500)).contains(at))
        );
        let patience = if mode == Mode::Pure { ms(5000) } else { ms(150) };
        assert!(
            outcome.elapsed < check(&long_transfer()).elapsed + patience + ms(100),
            "patience is paid once"
        );
    }
}

#[test]
fn a_poor_path_does_not_slow_the_others() {
    let calm = check(&long_transfer()).elapsed;
    for slowdown in [2, 10, 1000] {
        let schedule = with_faulty_path(long_transfer(), |link| {
            link.first.bytes_per_second /= slowdown;
            link.outages.extend((1..4).map(|n| ms(5000 * n)..ms(5000 * n + 2000)));
        });
        let elapsed = check(&schedule).elapsed;
        assert!(elapsed < calm.mul_f64(1.05), "{slowdown} times slower: {elapsed:?}, not {calm:?}");
    }
}

#[test]
fn a_slower_path_does_not_set_the_pace_where_a_window_passes_within_the_patience() {
    let fast = || {
        let mut schedule = Schedule { shrink: 1000, ..Schedule::calm(3, 1, 10_000, 420) };
        schedule
            .links
            .iter_mut()
            .for_each(|link| (link.first.latency, link.first.bytes_per_second) = (ms(1), 200_000));
        schedule
    };
    let schedule = with_faulty_path(fast(), |link| link.first.bytes_per_second /= 3);
    assert!(check(&schedule).elapsed < check(&fast()).elapsed.mul_f64(1.15));
}

#[test]
fn a_slow_honest_path_is_waited_for_when_another_lies() {
    let mut schedule = Schedule::calm(3, 1, 40, 2100);
    (schedule.faulty, schedule.attacks) = (PathSet::from_iter([0, 2]), vec![]);
    schedule.links[2].first.bytes_per_second = 1000;
    assert!(check(&schedule).tally.late().contains(2));
    (schedule.faulty, schedule.attacks) = (PathSet::from_iter([0]), vec![Attack::Flip]);
    let outcome = run(&schedule);
    assert!(outcome.stored.iter().map(|block| &block.bytes).eq(&schedule.blocks));
    assert_eq!(outcome.tally.liars(), schedule.faulty);
}

#[test]
fn slow_work_at_either_end_is_not_a_time_out() {
    for (source_pause, sink_pause) in [(ms(100_000), ms(0)), (ms(0), ms(100_000))] {
        let schedule =
            Schedule { source_pause, sink_pause, window: 2, ..Schedule::calm(3, 1, 5, 100) };
        assert!(
            check(&schedule).elapsed >= ms(500_000),
            "and the receipt waits for the last block"
        );
    }
}

#[test]
fn many_small_blocks_share_a_round_trip() {
    let mut schedule = Schedule { window: 42, ..Schedule::calm(3, 1, 2000, 1024) };
    schedule.links.iter_mut().for_each(|link| link.first.latency = ms(25));
    assert!(check(&schedule).elapsed < ms(50) * 60);
}

#[test]
fn a_crash_of_either_end_costs_little_more_than_the_window() {
    for (sender_crashes, receiver_crashes) in
        [(vec![ms(12_000)], vec![]), (vec![], vec![ms(12_000)])]
    {
        let outcome = check(&Schedule { sender_crashes, receiver_crashes, ..long_transfer() });
        assert_eq!(outcome.restarts, 1);
        assert!((1001..=1016).contains(&outcome.blocks_sent), "{}", outcome.blocks_sent);
    }
}

#[test]
fn t_paths_with_the_secret_cannot_end_a_transfer() {
    let mut schedule = Schedule::calm(5, 2, 30, 500);
    (schedule.faulty, schedule.attacks) =
        (PathSet::from_iter([0, 1]), vec![Attack::FalseEnd, Attack::Refuse]);
    assert_eq!(check(&schedule).meddled, schedule.faulty);
}
