//! Spare paths, and tunnels that are idle.

use std::time::Duration;

use super::adversary::Attack;
use super::schedule::{FIBRE, LTE, SATELLITE, Schedule};
use super::two_way::{self, TwoWay};
use super::workload::Outcome;
use super::world::World;
use super::{check, ms, run, seeds};
use crate::code::PathSet;
use crate::wire::handshake::{Mode, Spares};
use crate::wire::piece::MAX_BONDED_BLOCK;

const FOR_EVER: Duration = ms(1 << 30);

fn backup(path: usize) -> Spares {
    Spares { overflow: 0, backup: 1 << path }
}

fn download(spares: Spares) -> Schedule {
    let blocks = vec![vec![7; MAX_BONDED_BLOCK]; 60];
    Schedule { bond: true, window: 42, spares, blocks, ..Schedule::over(&[FIBRE, LTE], 0) }
}

fn longest_pause(outcome: &Outcome) -> Duration {
    outcome.history.windows(2).map(|pair| pair[1].0 - pair[0].0).max().unwrap()
}

#[test]
fn a_backup_rests_until_it_is_needed_and_again_afterwards() {
    let mut schedule = download(backup(1));
    assert!(check(&schedule).sent_bytes[1] < 2000);
    schedule.links[0].silences.push(ms(2000)..ms(6000));
    let outcome = check(&schedule);
    assert!(longest_pause(&outcome) < ms(2000), "{:?}", longest_pause(&outcome));
    assert!((2_000_000..6_000_000).contains(&outcome.sent_bytes[1]), "{:?}", outcome.sent_bytes);
}

#[test]
fn a_session_starts_over_its_backup() {
    let mut schedule = download(backup(1));
    schedule.links[0].outages.push(ms(0)..FOR_EVER);
    assert_eq!(check(&schedule).stored.len(), 60);
}

#[test]
fn an_overflow_path_is_used_only_while_the_others_are_full() {
    let full = download(Spares { overflow: 2, backup: 0 });
    assert!(check(&full).sent_bytes[1] > 6_000_000);
    assert!(check(&Schedule { source_pause: ms(500), ..full }).sent_bytes[1] < 4000);
}

#[test]
fn a_backup_stands_in_for_a_liar() {
    for (bond, attack) in [(false, Attack::Flip), (false, Attack::Drop), (true, Attack::Drop)] {
        let calm = Schedule { bond, spares: backup(2), ..Schedule::calm(3, 1, 20, 50_000) };
        assert!(run(&calm).sent_bytes[2] < 2000);
        let outcome =
            run(&Schedule { faulty: PathSet::from_iter([0]), attacks: vec![attack], ..calm });
        assert!(outcome.stored.len() == 20 && !outcome.was_lowered, "{:?}", outcome.ending);
        assert_eq!(outcome.tally.protection.unprotected_blocks, 0);
    }
}

#[test]
fn a_backup_is_called_for_one_block_that_a_liar_withholds_from_a_busy_tunnel() {
    for bond in [false, true] {
        let (faulty, attacks) = (PathSet::from_iter([0]), vec![Attack::Withhold]);
        let typing = Schedule { source_pause: ms(200), ..Schedule::calm(3, 1, 300, 10) };
        let schedule = Schedule { bond, spares: backup(2), faulty, attacks, zeal: 0.02, ..typing };
        let stored = two_way::check(&schedule).stored;
        let overtaken = |(index, sent): (usize, &Vec<u8>)| {
            stored.iter().position(|it| it.bytes == *sent).unwrap().saturating_sub(index)
        };
        let most = schedule.blocks.iter().enumerate().map(overtaken).max().unwrap();
        assert!(most < 20, "{most} messages overtook one");
    }
}

#[test]
fn the_last_honest_path_carries_short_writes_beside_a_liar_that_withholds_them() {
    let (faulty, attacks) = (PathSet::from_iter([0]), vec![Attack::Withhold]);
    let mut schedule =
        Schedule { bond: true, faulty, attacks, zeal: 1.0, ..Schedule::calm(3, 1, 5, 10) };
    schedule.links[1].outages.push(ms(0)..FOR_EVER);
    let outcome = two_way::check(&schedule);
    assert!(outcome.stored.len() == 5 && outcome.tally.protection.unprotected_blocks == 0);
}

#[test]
fn spare_paths_keep_the_promises_in_random_schedules() {
    for seed in seeds() {
        let (schedule, rng) = (Schedule::random(seed), &mut fastrand::Rng::with_seed(!seed));
        let all = schedule.code.params().all_paths().0;
        let spares = Spares {
            overflow: rng.u16(..) & rng.u16(..) & all,
            backup: rng.u16(..) & rng.u16(..) & all,
        };
        let bond = rng.bool() && !schedule.roams;
        let schedule = Schedule { spares, bond, mode: Mode::Default, ..schedule };
        let checked = std::panic::catch_unwind(|| super::live::check(&schedule));
        assert!(checked.is_ok(), "seed {seed}");
    }
}

/// Two keystrokes each way, ten minutes apart.
fn idle(bond: bool) -> Schedule {
    let links = Schedule::over(&[FIBRE, LTE, SATELLITE], 1).links;
    Schedule { bond, links, source_pause: ms(600_000), ..Schedule::calm(3, 1, 2, 10) }
}

#[test]
fn an_idle_tunnel_is_nearly_silent_and_answers_at_once() {
    for bond in [false, true] {
        let outcome = two_way::check(&idle(bond));
        assert!(outcome.sent_bytes.iter().all(|&it| it < 30_000), "{:?}", outcome.sent_bytes);
        assert!(outcome.returned_at[1] - outcome.returned_at[0] < ms(600_050));
        assert!(!outcome.was_lowered);
    }
}

#[test]
fn an_idle_tunnel_goes_on_over_its_last_path_and_notices_when_none_is_left() {
    let mut schedule = idle(true);
    (0..2).for_each(|path| schedule.links[path].silences.push(ms(100_000)..FOR_EVER));
    let outcome = two_way::check(&schedule);
    assert!(outcome.was_lowered && outcome.returned_at[1] - outcome.returned_at[0] < ms(600_050));
    schedule.links[2].silences.push(ms(100_000)..FOR_EVER);
    let outcome = World::<TwoWay>::new(&schedule).run();
    assert!(outcome.ending.is_err() && outcome.elapsed < ms(145_000), "{:?}", outcome.elapsed);
}
