//! Bonded transfers over unequal links, in simulated time.

use std::time::Duration;

use super::adversary::Attack;
use super::schedule::Schedule;
use super::workload::Outcome;
use super::{check, ms, run, two_way};
use crate::code::PathSet;
use crate::wire::piece::MAX_BONDED_BLOCK;

const FOR_EVER: Duration = ms(1 << 30);

/// Each link is its Mbit/s and its round trip in milliseconds.
fn bonded(links: &[(f64, u64)], tolerate: usize, blocks: usize) -> Schedule {
    let mut schedule = Schedule::calm(links.len(), tolerate, 0, 0);
    for (link, (rate, round_trip)) in schedule.links.iter_mut().zip(links) {
        (link.first.bytes_per_second, link.first.latency) =
            ((rate * 125_000.0) as u64, ms(*round_trip) / 2);
        link.first.queue = link.first.bytes_per_second as usize / 10;
    }
    Schedule { bond: true, window: 42, blocks: vec![vec![7; MAX_BONDED_BLOCK]; blocks], ..schedule }
}

fn unequal(blocks: usize) -> Schedule {
    bonded(&[(50.0, 20), (20.0, 40), (5.0, 60)], 1, blocks)
}

fn megabits(outcome: &Outcome) -> f64 {
    (outcome.stored.len() * MAX_BONDED_BLOCK) as f64 / 125_000.0 / outcome.elapsed.as_secs_f64()
}

/// The Mbit/s of the blocks that were whole within these milliseconds.
fn megabits_between(outcome: &Outcome, from: u64, to: u64) -> f64 {
    let blocks = outcome.history.iter().filter(|(at, _)| (ms(from)..ms(to)).contains(at)).count();
    (blocks * MAX_BONDED_BLOCK) as f64 / 125.0 / (to - from) as f64
}

#[test]
fn the_rates_add_up_and_each_piece_goes_once() {
    for links in [
        &[(50.0, 20), (20.0, 40), (5.0, 60)][..],
        &[(50.0, 20), (5.0, 40), (5.0, 600)],
        &[(30.0, 10), (30.0, 300)],
    ] {
        let outcome = check(&bonded(links, links.len() / 3, 160));
        let sum: f64 = links.iter().map(|link| link.0).sum();
        assert!(megabits(&outcome) > 0.85 * sum, "{links:?}: {}", megabits(&outcome));
        assert!(outcome.sent_bytes.iter().sum::<usize>() < 160 * MAX_BONDED_BLOCK * 102 / 100);
        // At T = 0 there is no liar to audit for.
        let (protection, audited) = (outcome.tally.protection, 162 * (links.len() as u64 / 3));
        assert_eq!((protection.audited_blocks, protection.unprotected_blocks), (audited, 0));
        assert!(!outcome.was_lowered);
    }
}

#[test]
fn a_slow_path_does_not_hold_up_the_end() {
    for blocks in [1, 20] {
        let alone = check(&bonded(&[(50.0, 20)], 0, blocks)).elapsed;
        for slow in [(0.05, 60), (1.0, 1500)] {
            let beside = check(&bonded(&[(50.0, 20), slow], 0, blocks)).elapsed;
            assert!(beside < alone + ms(200), "{slow:?}: {beside:?}, and alone {alone:?}");
        }
    }
}

#[test]
fn any_one_path_finishes_alone_and_its_blocks_count_as_unprotected() {
    for survivor in 0..3 {
        let mut schedule = unequal(30);
        (0..3)
            .filter(|path| *path != survivor)
            .for_each(|path| schedule.links[path].outages.push(ms(700)..FOR_EVER));
        let outcome = run(&schedule);
        let protection = outcome.tally.protection;
        assert!(outcome.ending.is_ok() && outcome.stored.len() == 30 && protection.was_lowered);
        assert!(
            protection.audited_blocks > 0 && protection.unprotected_blocks > 15,
            "{protection:?}"
        );
        assert_eq!(protection.audited_blocks + protection.unprotected_blocks, 32);
    }
}

#[test]
fn paths_that_return_are_soon_in_full_use_and_protect_again() {
    let mut schedule = unequal(200);
    (0..2).for_each(|path| schedule.links[path].outages.push(ms(1000)..ms(6000)));
    let outcome = run(&schedule);
    assert!(
        megabits_between(&outcome, 8000, 12_000) > 68.0,
        "{}",
        megabits_between(&outcome, 8000, 12_000)
    );
    assert!((1..20).contains(&outcome.tally.protection.unprotected_blocks));
}

#[test]
fn an_outage_of_all_paths_lowers_nothing() {
    let mut schedule = unequal(30);
    (0..3)
        .for_each(|path| schedule.links[path].outages.push(ms(700)..ms(9000 + 300 * path as u64)));
    assert!(!check(&schedule).was_lowered);
}

#[test]
fn a_liar_on_the_fastest_path_is_named_and_loses_its_share() {
    for (attack, is_hash_broken) in
        [(Attack::Flip, false), (Attack::Flip, true), (Attack::Drop, false)]
    {
        let (faulty, attacks) = (PathSet::from_iter([0]), vec![attack]);
        let outcome = run(&Schedule { faulty, attacks, is_hash_broken, ..unequal(80) });
        assert!(
            outcome.stored.len() == 80
                && outcome.stored.iter().all(|it| it.bytes == [7; MAX_BONDED_BLOCK])
        );
        assert!(
            megabits(&outcome) > if is_hash_broken { 0.6 } else { 0.9 } * 25.0,
            "{attack:?}: {}",
            megabits(&outcome)
        );
        assert_eq!(outcome.tally.liars() == faulty, attack == Attack::Flip);
        assert!(!outcome.was_lowered && (is_hash_broken || outcome.sent_bytes[0] < 1 << 20));
    }
}

#[test]
fn the_handshake_is_never_lowered() {
    let mut schedule = unequal(1);
    (0..2).for_each(|path| schedule.links[path].outages.push(ms(0)..FOR_EVER));
    let outcome = run(&schedule);
    assert!(outcome.ending.is_err() && outcome.stored.is_empty());
}

#[test]
fn links_whose_rates_change_are_followed() {
    let (mut schedule, mut rng) =
        (bonded(&[(20.0, 10), (8.0, 60), (12.0, 40)], 1, 200), fastrand::Rng::with_seed(1));
    for link in &mut schedule.links {
        let usual = link.first.bytes_per_second;
        link.rates =
            (0..20).map(|step| (ms(3000) * step, rng.u64(usual / 4..usual * 3 / 2))).collect();
    }
    let offered: u64 = schedule.links.iter().flat_map(|link| &link.rates[..6]).map(|it| it.1).sum();
    let carried = megabits_between(&check(&schedule), 0, 18_000);
    assert!(carried > 0.85 * offered as f64 / 6.0 / 125_000.0, "{carried} of {offered}");
}

#[test]
fn a_keystroke_takes_one_trip_on_t_plus_one_paths_and_cannot_be_forged() {
    for (tolerate, trip) in [(0, 5), (1, 20)] {
        let typing = |forger: PathSet| Schedule {
            blocks: (0..10).map(|key| vec![key]).collect(),
            source_pause: ms(1000),
            faulty: forger,
            attacks: vec![Attack::Flip],
            is_hash_broken: true,
            ..bonded(&[(20.0, 10), (8.0, 60), (12.0, 40)], tolerate, 0)
        };
        let calm = two_way::check(&typing(PathSet::default()));
        // The handshake takes three trips, and the last keystroke and the receipt one each.
        assert!(calm.elapsed < ms(9000 + 5 * trip + 5), "{:?}", calm.elapsed);
        let forged = two_way::check(&typing((0..tolerate).collect()));
        assert_eq!(forged.tally.liars(), (0..tolerate).collect());
    }
}
