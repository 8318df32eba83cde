//! Two liars who have the secret and attack bonded sessions. Neither needs to break the hash.
//!
//! The *foreteller* forges a block before it is made, reads the audit's question, and then chooses 16 bytes of
//! the true block, as someone who can write into a tunnel may. The *outlaster* forges a block under a lowered
//! quorum, and lets the honest paths return while data still flows.

use std::panic::catch_unwind;

use polyval::Polyval;
use polyval::universal_hash::UniversalHash;

use super::adversary::{Attack, FORGED_BYTE};
use super::schedule::{Hop, Schedule};
use super::two_way::TwoWay;
use super::workload::Outcome;
use super::world::World;
use super::{ms, run, seeds};
use crate::wire::audit::{Answer, Question};
use crate::wire::blocks::{BlockKeys, Sealed};
use crate::wire::control::Flow;
use crate::wire::frame::Kind;
use crate::wire::handshake::Terms;

type Word = [u8; 16];

fn multiply(one: Word, other: Word) -> Word {
    let mut product = Polyval::new(&other.into());
    product.update(&[one.into()]);
    product.finalize().into()
}

/// Changes the first 16 bytes of `plain`, which seals as `sealed`, so that its audit gives `wanted`.
pub(super) fn steer(plain: &mut [u8], sealed: &Sealed, flow: Flow, wanted: &Answer) {
    let (key, present) =
        (wanted.question.key, wanted.question.answer(flow, sealed.kind, &sealed.ciphertext));
    // The key to the power 2^128 − 2 is its inverse.
    let almost = (1..127).fold(key, |power, _| multiply(multiply(power, power), key));
    let inverse = multiply(almost, almost);
    let gap = std::array::from_fn(|at| present.hash[at] ^ wanted.hash[at]);
    let change = (0..=plain.len().div_ceil(16)).fold(gap, |it, _| multiply(it, inverse));
    plain.iter_mut().zip(change).for_each(|(byte, change)| *byte ^= change);
}

/// T liars on sound links, and blocks that all have one length.
fn bonded(rng: &mut fastrand::Rng, seed: u64, blocks: usize) -> Schedule {
    let (paths, tolerate) = rng.choice([(3, 1), (3, 1), (3, 1), (4, 1), (5, 2)]).unwrap();
    let mut schedule = Schedule::calm(paths, tolerate, blocks, rng.usize(201..2000));
    schedule.links.iter_mut().for_each(|link| link.first = Hop::random(rng));
    let faulty = rng.choose_multiple(0..paths, tolerate).into_iter().collect();
    Schedule { seed, bond: true, faulty, window: rng.u64(2..8), timeout: ms(20_000), ..schedule }
}

/// Cuts every honest path for long enough to lower the quorum, and for up to `more` milliseconds.
fn besiege(schedule: &mut Schedule, rng: &mut fastrand::Rng, more: u64) {
    let start = ms(rng.u64(250..400));
    let end = start + ms(2400 + rng.u64(..more));
    for path in (schedule.code.params().all_paths() - schedule.faulty).iter() {
        schedule.links[path].outages.push(start..end);
    }
}

fn forgeries(outcome: &Outcome) -> usize {
    let given = outcome.stored.iter().chain(&outcome.returned);
    given.filter(|block| block.bytes.iter().all(|byte| *byte == FORGED_BYTE)).count()
}

fn is_done(outcome: &Outcome) -> bool {
    outcome.ending.as_ref().is_ok_and(|receipt| receipt.failure.is_none())
}

/// Plays each seed. `play` panics if the attacker wins, and tells whether a forgery was found out.
fn assert_always_loses(play: fn(u64) -> bool) {
    let (mut reached, mut wins) = (0, Vec::new());
    for seed in seeds() {
        match catch_unwind(|| play(seed)) {
            Ok(has_reached) => reached += usize::from(has_reached),
            Err(_) => wins.push(seed),
        }
    }
    println!("{:?}: {} wins, and {reached} forgeries that were found out", seeds(), wins.len());
    assert!(wins.is_empty(), "the attacker wins with these seeds: {wins:?}");
    assert!(seeds().count() < 400 || reached * 10 >= seeds().count(), "the attacker is too tame");
}

#[test]
fn a_block_that_is_forged_before_it_is_made_never_passes_for_audited() {
    assert_always_loses(|seed| {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut schedule = Schedule {
            attacks: vec![Attack::Foretell],
            source_pause: ms(rng.u64(50..900)),
            ..bonded(rng, seed, 6)
        };
        // Under a lowered quorum the liar can also say that the block was sent.
        if seed % 4 == 3 {
            besiege(&mut schedule, rng, 1500);
            schedule.attacks.push(Attack::FalselySent);
        }
        let outcome =
            if seed % 3 == 2 { run(&schedule) } else { World::<TwoWay>::new(&schedule).run() };
        assert!(forgeries(&outcome) as u64 <= outcome.unprotected_blocks, "an audited forgery");
        if !outcome.was_lowered {
            assert!(forgeries(&outcome) == 0 && is_done(&outcome), "{:?}", outcome.ending);
            assert!(outcome.tally.liars().is_subset(outcome.meddled), "an honest path is blamed");
        }
        outcome.last_round > 0
    });
}

#[test]
fn a_forgery_under_a_lowered_quorum_gets_no_receipt_once_the_quorum_is_back() {
    assert_always_loses(|seed| {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let blocks = rng.usize(50..90);
        let mut schedule = Schedule { attacks: vec![Attack::Outlast], ..bonded(rng, seed, blocks) };
        // A source that never pauses for a round trip keeps the sender's count behind the receiver's.
        (schedule.window, schedule.source_pause) = (16, ms(rng.u64(5..25)));
        besiege(&mut schedule, rng, 500);
        let outcome = run(&schedule);
        let is_forged = forgeries(&outcome) > 0;
        assert!(!(is_forged && outcome.is_vouched_for), "a receipt for a forgery");
        match is_forged {
            true => assert!(!is_done(&outcome) || outcome.tally.protection.was_lowered),
            false => assert!(is_done(&outcome), "a false alarm: {:?}", outcome.ending),
        }
        is_forged && !is_done(&outcome)
    });
}

#[test]
fn sixteen_chosen_bytes_give_a_block_any_audit_hash() {
    let schedule = Schedule::calm(3, 1, 1, 1001);
    let terms = Terms::tunnel(schedule.code.params(), ms(1), true);
    let keys = BlockKeys::new(&[1; 32].into(), &terms);
    let seal = |plain: &[u8]| keys.seal(schedule.code, 7, Kind::Data, plain.into());
    let wanted = Answer { question: Question::fresh(7), hash: [9; 16] };
    let (mut plain, before) = (schedule.blocks[0].clone(), seal(&schedule.blocks[0]));
    steer(&mut plain, &before, Flow::Forward, &wanted);
    assert_eq!(
        wanted.question.answer(Flow::Forward, before.kind, &seal(&plain).ciphertext),
        wanted
    );
    assert_eq!(plain[16..], schedule.blocks[0][16..]);
}
