//! The real sender and receiver, joined in simulated time by links that a seeded adversary runs.
//!
//! `VPEC_SEEDS=FROM..TO cargo test --lib random_schedules` runs other seeds, or replays one.

mod adversary;
mod audits;
mod bonded;
mod forgers;
mod live;
mod metered;
mod one_way;
mod pipe;
mod route;
mod schedule;
mod situations;
mod two_way;
mod unequal;
mod video;
mod workload;
mod world;

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use self::one_way::OneWay;
use self::schedule::Schedule;
use self::workload::Outcome;
use self::world::World;
use crate::code::PathSet;
use crate::wire::handshake::Mode;

/// Runs a schedule as a transfer.
fn run(schedule: &Schedule) -> Outcome {
    World::<OneWay>::new(schedule).run()
}

/// Runs a schedule as a transfer, and checks all that is promised about the outcome.
fn check(schedule: &Schedule) -> Outcome {
    let outcome = run(schedule);
    let Outcome { stored, tally, .. } = &outcome;
    let (params, in_budget) = (schedule.code.params(), schedule.is_in_budget());

    if in_budget || schedule.mode != Mode::Pure {
        for (block, source) in stored.iter().zip(&schedule.blocks) {
            let mut expected = source.clone();
            block.erased.iter().for_each(|range| expected[range.clone()].fill(0));
            assert!(block.bytes == expected, "a wrong byte");
        }
    }
    if outcome.ending.as_ref().is_ok_and(|receipt| receipt.failure.is_none()) {
        assert_eq!(stored.len(), schedule.blocks.len(), "a receipt for what is not stored");
    }
    if !in_budget {
        return outcome;
    }

    assert!(
        outcome.ending.as_ref().is_ok_and(|r| r.failure.is_none()),
        "no progress: {:?}",
        outcome.ending
    );
    assert!(tally.liars().is_subset(outcome.meddled), "an honest path is called a liar: {tally:?}");
    assert!(outcome.last_round <= 1, "one repair must complete a block");
    for block in stored {
        let erased: usize = block.erased.iter().map(|range| range.len()).sum();
        assert!(
            erased <= schedule.code.max_erasure().share_of(block.bytes.len()),
            "erased beyond the bound"
        );
        assert!(
            erased == 0 || schedule.mode == Mode::Pure && !schedule.repair,
            "an erasure was delivered"
        );
    }
    if schedule.mode != Mode::Pure {
        assert_eq!(outcome.last_round, 0, "the fingerprint must spare every resend");
        assert_eq!(tally.suspects(), PathSet::default());
    }
    // A bonded transfer spends no protection on a path that is late.
    if !schedule.roams && !schedule.bond {
        assert!(tally.late().len() <= params.tolerate() && tally.late().is_subset(schedule.faulty));
    }
    outcome
}

#[test]
fn random_schedules_keep_the_promises() {
    let reached = check_random_schedules(check);
    assert!(
        reached.is_none_or(|it| it.iter().all(|&count| count > 0)),
        "the adversary is too tame"
    );
}

#[test]
fn random_schedules_keep_the_promises_in_both_directions() {
    // Messages have no erasures.
    let reached = check_random_schedules(two_way::check);
    assert!(
        reached.is_none_or(|it| it[1..].iter().all(|&count| count > 0)),
        "the adversary is too tame"
    );
}

#[test]
fn random_schedules_keep_the_promises_beside_live_data() {
    static LIVE_BLOCKS: AtomicUsize = AtomicUsize::new(0);
    let reached = check_random_schedules(|schedule| {
        let outcome = live::check(schedule);
        LIVE_BLOCKS.fetch_add(outcome.live_blocks, Ordering::Relaxed);
        outcome
    });
    println!("{LIVE_BLOCKS:?} live blocks came in time");
    assert!(reached.is_none() || LIVE_BLOCKS.load(Ordering::Relaxed) > 1000);
}

pub(crate) fn seeds() -> Range<u64> {
    let seeds = std::env::var("VPEC_SEEDS").unwrap_or("0..400".to_owned());
    let (from, to) = seeds.split_once("..").expect("VPEC_SEEDS is FROM..TO");
    from.parse().unwrap()..to.parse().unwrap()
}

/// After enough runs, returns how many had erasures, repairs, failures, restarts and liars.
fn check_random_schedules(check: fn(&Schedule) -> Outcome) -> Option<[u64; 5]> {
    let Range { start: from, end: to } = seeds();
    let (mut reached, mut failed) = ([0; 5], Vec::new());
    for seed in from..to {
        let Ok(outcome) = std::panic::catch_unwind(|| check(&Schedule::random(seed))) else {
            println!("seed {seed} fails; replay it with VPEC_SEEDS={seed}..{}", seed + 1);
            failed.push(seed);
            continue;
        };
        let erased = outcome.stored.iter().any(|block| !block.erased.is_empty());
        let seen = [
            erased,
            outcome.last_round > 0,
            outcome.ending.is_err(),
            outcome.restarts > 0,
            !outcome.tally.liars().is_empty(),
        ];
        reached.iter_mut().zip(seen).for_each(|(count, seen)| *count += u64::from(seen));
    }
    println!(
        "{} schedules; with erasures, repairs, failures, restarts, liars: {reached:?}",
        to - from
    );
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
    (to - from >= 400).then_some(reached)
}

/// In these schedules an honest path holds the window for a moment, beside a faulty one that holds it for seconds.
#[test]
fn an_honest_path_is_not_given_up_for_the_delay_of_another() {
    for seed in [3718, 14_048, 28_264, 31_269, 36_045, 42_233, 52_465, 57_052, 66_106] {
        check(&Schedule::random(seed));
    }
}

#[test]
fn a_seed_replays_the_same_run() {
    for seed in 0..20 {
        let [first, second] = [(); 2].map(|()| check(&Schedule::random(seed)));
        assert_eq!((first.elapsed, first.tally), (second.elapsed, second.tally), "seed {seed}");
    }
}

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
