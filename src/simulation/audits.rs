//! T liars who have the secret and can break the hash, while T other paths are held back.

use std::panic::catch_unwind;
use std::time::Duration;

use super::adversary::Attack;
use super::schedule::{Hop, Schedule};
use super::two_way::{TwoWay, message};
use super::workload::Outcome;
use super::world::World;
use super::{ms, run, seeds};
use crate::code::PathSet;
use crate::session::SessionError;
use crate::wire::handshake::Mode;
use crate::wire::piece::PIECE_LEN;

/// A held path may take this long each way, or be cut for a few times as long.
const LONGEST_HOLD: u64 = 4000;
const LAST_RETURN: Duration = ms(100_000);

fn schedule(seed: u64, bond: bool) -> Schedule {
    let (mut schedule, rng) = (Schedule::random(seed), &mut fastrand::Rng::with_seed(!seed >> 1));
    let (paths, tolerate) = (schedule.links.len(), schedule.code.params().tolerate());
    // With T = 0 every path is needed, so none may be late for the whole time-out.
    for path in schedule.faulty.iter().filter(|_| tolerate == 0) {
        let (link, sound) = (&mut schedule.links[path], Hop::random(&mut rng.clone()));
        link.first.bytes_per_second = link.first.bytes_per_second.max(sound.bytes_per_second / 64);
        link.outages.retain(|outage| outage.end < ms(60_000));
    }
    schedule.faulty = schedule.faulty.iter().take(tolerate).collect();
    let honest = schedule.code.params().all_paths() - schedule.faulty;
    // A path that the adversary no longer holds must be back before the time-out.
    for path in honest.iter() {
        schedule.links[path].outages.retain(|outage| outage.end < LAST_RETURN);
    }
    // With all honest paths cut for long enough, the liars alone set off a lowering.
    let is_siege = bond && rng.u8(..3) == 0;
    let count = if is_siege { paths - 1 } else { tolerate };
    if is_siege {
        schedule.source_pause = ms(200);
    }
    schedule.held = rng.choose_multiple(honest.iter(), count).into_iter().collect();
    for path in schedule.held.iter() {
        let (link, start) = (&mut schedule.links[path], ms(rng.u64(..400)));
        match rng.bool() && !is_siege {
            true => link.first.latency += ms(rng.u64(200..LONGEST_HOLD)),
            false => link.outages = vec![start..start + ms(rng.u64(200..3 * LONGEST_HOLD))],
        }
    }
    if bond && seed.is_multiple_of(4) {
        schedule.blocks.truncate(3);
        schedule.blocks.iter_mut().for_each(|block| block.resize(rng.usize(..5 * PIECE_LEN), 7));
    }
    schedule.blocks.truncate(8);
    schedule.attacks.retain(|attack| !bond || *attack != Attack::FalseEnd || rng.u8(..4) == 0);
    if rng.bool() {
        (schedule.attacks, schedule.zeal) = (Vec::new(), rng.choice([0.5, 1.0]).unwrap());
    }
    schedule.attacks.extend([Attack::Forge, Attack::FalseAnswers]);
    Schedule {
        bond,
        is_hash_broken: seed % 8 != 7,
        mode: if rng.bool() { Mode::Default } else { Mode::Unciphered },
        repair: true,
        roams: false,
        timeout: ms(120_000),
        ..schedule
    }
}

fn has_wrong_byte(schedule: &Schedule, outcome: &Outcome, count: usize) -> bool {
    let mut stored = outcome.stored.iter().enumerate().take(count);
    stored.any(|(index, block)| schedule.blocks.get(index) != Some(&block.bytes))
}

/// Checks one schedule. Tells whether an audit stopped a lie, the quorum was lowered, and the attacker won.
fn check(seed: u64) -> [bool; 3] {
    let (schedule, is_two_way) = (schedule(seed, seed % 3 == 1), seed % 5 == 4);
    let (outcome, has_won);
    if is_two_way {
        outcome = World::<TwoWay>::new(&schedule).run();
        let is_true = |side, bytes: &[u8]| {
            (0..schedule.blocks.len()).any(|it| message(&schedule, side, it) == bytes)
        };
        let mut sides = [&outcome.stored, &outcome.returned].into_iter().enumerate();
        has_won = sides.any(|(side, given)| given.iter().any(|it| !is_true(side, &it.bytes)));
    } else {
        outcome = run(&schedule);
        assert!(
            !has_wrong_byte(&schedule, &outcome, outcome.trusted_blocks),
            "a wrong byte from before any lowering"
        );
        has_won = has_wrong_byte(&schedule, &outcome, usize::MAX);
        let is_false = has_won || outcome.stored.len() != schedule.blocks.len();
        // After a restart this workload takes what is stored on trust.
        assert!(!(is_false && outcome.is_vouched_for && outcome.restarts == 0), "a false receipt");
    }
    assert!(schedule.bond || !outcome.was_lowered, "a coded session has lowered its quorum");
    let (protection, is_done) =
        (outcome.tally.protection, outcome.ending.as_ref().is_ok_and(|it| it.failure.is_none()));
    let blames_a_liar = format!("{:?}", outcome.ending).contains("lied while");
    assert!(!blames_a_liar || !outcome.meddled.is_empty(), "a false alarm");
    if !outcome.was_lowered {
        assert!(!has_won, "a wrong byte");
        assert_eq!(protection.unprotected_blocks, 0);
        assert!(
            outcome.tally.liars().is_subset(outcome.meddled),
            "an honest path is called a liar"
        );
        assert!(is_done, "no progress: {:?}", outcome.ending);
        assert!(is_two_way || outcome.stored.len() == schedule.blocks.len(), "a false receipt");
    } else if is_done && outcome.restarts == 0 && !is_two_way {
        // The sender has only this flag to go by, when it tells its user and decides on removing sources.
        let is_short = outcome.stored.len() != schedule.blocks.len();
        assert!(
            protection.was_lowered || !(has_won || is_short),
            "the attacker has won unreported"
        );
    }
    [outcome.last_round > 0, outcome.was_lowered, has_won]
}

#[test]
fn random_schedules_with_a_broken_hash_and_late_paths_keep_the_first_promise() {
    let (mut reached, mut failed) = ([0; 3], Vec::new());
    for seed in seeds() {
        match catch_unwind(|| check(seed)) {
            Ok(seen) => {
                reached.iter_mut().zip(seen).for_each(|(count, seen)| *count += u64::from(seen))
            }
            Err(_) => failed.push(seed),
        }
    }
    println!("{:?}; with repairs, lowerings, and wins under those: {reached:?}", seeds());
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
    assert!(
        seeds().count() < 400 || reached.iter().all(|count| *count > 0),
        "the adversary is too tame"
    );
}

#[test]
fn ends_that_a_liar_has_set_at_odds_find_out_once_the_quorum_is_back() {
    for seed in [526, 622, 4675, 7498, 500_227] {
        let outcome = run(&schedule(seed, true));
        // Either end may be the one that finds out.
        let failure = outcome.ending.map_or_else(|it| Some(it.to_string()), |it| it.failure);
        assert_eq!(failure, Some(SessionError::Deceived.to_string()), "seed {seed}");
    }
}

#[test]
fn a_receiver_that_restarts_in_the_middle_of_the_handshake_is_dialled_again() {
    let outcome = run(&schedule(217_271, false));
    assert!(outcome.restarts > 0 && outcome.ending.is_ok_and(|it| it.failure.is_none()));
}

#[test]
fn without_audits_the_same_attacker_wins_and_that_is_counted() {
    let mut wins = 0;
    for seed in (0..400).filter(|seed| seed % 3 != 1) {
        let schedule = Schedule { has_audits: false, ..schedule(seed, false) };
        let outcome = run(&schedule);
        if has_wrong_byte(&schedule, &outcome, usize::MAX) {
            assert!(
                outcome.tally.protection.unprotected_blocks > 0 || outcome.restarts > 0,
                "seed {seed}"
            );
            wins += 1;
        }
    }
    assert!(wins >= 10, "{wins}");
}

#[test]
fn only_blocks_that_are_not_certain_are_audited() {
    let mut schedule =
        Schedule { faulty: PathSet::from_iter([2]), ..Schedule::calm(3, 1, 20, 5000) };
    assert_eq!(run(&schedule).tally.protection, Default::default());
    schedule.links[2].outages.push(ms(0)..ms(1 << 30));
    let tally = run(&schedule).tally;
    assert_eq!((tally.short_blocks, tally.protection.audited_blocks), (22, 20));

    let protection = run(&Schedule { mode: Mode::Pure, ..schedule }).tally.protection;
    assert_eq!((protection.audited_blocks, protection.unprotected_blocks), (0, 20));
}
