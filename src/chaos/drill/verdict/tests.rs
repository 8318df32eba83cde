//! Each check is shown a run that breaks it.

use std::time::Duration;

use super::*;
use crate::chaos::{Order, attacks};
use crate::code::{Code, Params};
use crate::wire::receipt::Receipt;

fn paths<const LEN: usize>(paths: [usize; LEN]) -> PathSet {
    PathSet::from_iter(paths)
}

pub(in crate::chaos::drill) fn plan() -> Plan {
    let params = Params::new(3, 1).unwrap();
    Plan {
        cargo: Cargo::Files,
        links: Vec::new(),
        transport: crate::link::Transport::Udp,
        receiver_dials: false,
        is_deployed: false,
        gate: Gate::default(),
        name: "flip",
        orders: vec![Order::new(attacks::find("flip").unwrap(), params, None, params.all_paths())],
        file: None,
        code: Code::polytope(params),
        pure: false,
        bond: false,
        sync: false,
        repair: true,
        timeout: Duration::from_secs(1),
        seed: 1,
    }
}

/// One block of 900 bytes at (3, 1), in which the first path lied and was caught.
fn sound_run() -> Run {
    let mut report = Report::default();
    report.tally.paths[0].lies = 1;
    let (altered, liars) = (paths([0]), paths([0]));
    let mut observed = Observations::default();
    observed.decodings.push(Decoding {
        is_data: true,
        len: 900,
        altered,
        liars,
        ..Decoding::default()
    });
    let delivery = Delivery { source_len: 900, is_named: true, ..Delivery::default() };
    Run {
        plan: plan(),
        sender: report.clone(),
        receiver: report,
        has_begun: true,
        is_hung: false,
        longest_delay: None,
        timeline: Vec::new(),
        delivery,
        observed,
        fired: vec![1],
        liars,
    }
}

fn breaches(change: impl FnOnce(&mut Run)) -> Vec<Breach> {
    let mut run = sound_run();
    change(&mut run);
    run.breaches()
}

fn erase(run: &mut Run, len: u64) {
    (run.plan.repair, run.delivery.is_named) = (false, false);
    run.delivery.gaps.push(0..len);
    (run.sender.receipt.erased_bytes, run.receiver.receipt.erased_bytes) = (len, len);
    run.observed.decodings[0].erased = len as usize;
}

#[test]
fn wrong_bytes_and_idle_attacks_fail() {
    assert_eq!(breaches(|_| ()), []);
    assert_eq!(breaches(|run| run.delivery.wrong_bytes = 1), [Breach::WrongBytes(1)]);
    assert_eq!(breaches(|run| run.fired = vec![0]), [Breach::NeverFired(1, "flip")]);
    assert_eq!(breaches(|run| run.delivery.is_named = false), [Breach::Unnamed]);
    assert_eq!(breaches(|run| run.is_hung = true), [Breach::Hung]);
    let false_report = Breach::FalseReport("sender", 5, 0);
    assert_eq!(breaches(|run| run.sender.receipt.erased_bytes = 5), [false_report]);
}

#[test]
fn only_the_pure_code_may_erase_and_only_up_to_its_bound() {
    let pure = |len| {
        breaches(|run| {
            run.plan.pure = true;
            erase(run, len);
        })
    };
    assert_eq!(pure(600), []);
    assert_eq!(pure(601), [Breach::TooMuchErased(601, 600), Breach::BlockTooErased(0, 601, 600)]);
    let with_fingerprint = breaches(|run| erase(run, 1));
    assert_eq!(with_fingerprint, [Breach::TooMuchErased(1, 0), Breach::BlockTooErased(0, 1, 0)]);
}

#[test]
fn blame_must_match_the_record() {
    let accused = breaches(|run| run.observed.decodings[0].liars = paths([0, 2]));
    assert_eq!(accused, [Breach::FalseAccusation(0, paths([2]))]);
    assert_eq!(
        breaches(|run| run.sender.tally.paths[1].lies = 1),
        [Breach::FalseListing(paths([1]))]
    );
    assert_eq!(
        breaches(|run| run.receiver.tally.paths[0].lies = 0),
        [Breach::Unblamed(paths([0]))]
    );
}

#[test]
fn beyond_the_budget_a_transfer_may_stop_and_only_the_pure_code_may_err() {
    let fail = |run: &mut Run| run.sender.receipt = Receipt::failed("why");
    assert_eq!(breaches(fail), [Breach::Failed("sender", "why".to_owned())]);
    let beyond = |pure, wrong_bytes| {
        breaches(|run| {
            fail(run);
            (run.plan.orders[0].paths, run.plan.pure) = (paths([0, 1]), pure);
            run.delivery.wrong_bytes = wrong_bytes;
        })
    };
    assert_eq!((beyond(false, 0), beyond(true, 1)), (vec![], vec![]));
    assert_eq!(beyond(false, 1), [Breach::WrongBytes(1)]);
}

#[test]
fn the_budget_counts_the_paths_that_are_attacked_at_one_time() {
    let (mut plan, second) = (sound_run().plan, Duration::from_secs(1));
    plan.orders.push(Order { paths: paths([1]), start: second, ..plan.orders[0] });
    assert!(!plan.is_within_budget());
    plan.orders[0].length = Some(second);
    assert!(plan.is_within_budget());
    plan.orders[1].paths = paths([1, 2]);
    assert!(!plan.is_within_budget());
    plan.orders[1].at_once = 1;
    assert!(plan.is_within_budget());
    for lasting in ["blackhole", "stall", "silent"] {
        plan.orders[1].attack = attacks::find(lasting).unwrap();
        assert!(!plan.is_within_budget(), "{lasting}");
    }
}

#[test]
fn a_path_that_is_still_out_after_its_attack_spends_the_budget() {
    let mut run = sound_run();
    let earlier =
        Order { paths: paths([1]), length: Some(Duration::from_secs(1)), ..run.plan.orders[0] };
    run.plan.orders[0].start = Duration::from_secs(1);
    run.plan.orders.push(earlier);
    run.observed.decodings[0].missing = paths([2]);
    assert!(run.is_within_budget(), "the proxy is not why that path was missing");
    run.observed.decodings[0].missing = paths([1]);
    assert!(!run.is_within_budget());
    (run.observed.decodings[0].missing, run.observed.decodings[0].injected) =
        (paths([]), paths([1]));
    assert!(!run.is_within_budget());
}

#[test]
fn a_block_is_refused_or_sent_again_only_with_cause() {
    let refusal = |missing| {
        breaches(|run| {
            run.observed.refusals.push(Decoding { missing, ..run.observed.decodings[0] });
            run.receiver.tally.repaired_blocks = 1;
        })
    };
    assert_eq!((refusal(paths([])), refusal(paths([1]))), (vec![Breach::Refused(0)], vec![]));
    let repaired = breaches(|run| run.receiver.tally.repaired_blocks = 2);
    assert_eq!(repaired, [Breach::NeedlessRepairs(2)]);
}

#[test]
fn a_lost_datagram_is_a_breach() {
    let mut run = sound_run();
    run.plan.cargo = Cargo::Udp;
    assert_eq!(run.breaches(), []);
    run.delivery.gaps.push(0..100);
    assert_eq!(run.breaches(), [Breach::Lost(100)]);
}

#[test]
fn a_receiver_that_skips_its_checks_fails_a_deployed_drill() {
    let with_hash = |hash| {
        move |run: &mut Run| {
            run.plan.is_deployed = true;
            run.delivery = Delivery::by_hash(900, [1; 32], &Receipt { hash, ..Receipt::default() });
        }
    };
    assert_eq!(breaches(with_hash(Some([1; 32]))), []);
    assert_eq!(breaches(with_hash(Some([2; 32]))), [Breach::WrongHash]);
    assert_eq!(breaches(with_hash(None)), [Breach::WrongHash]);
    let blind = |run: &mut Run| {
        (run.plan.is_deployed, run.sender, run.receiver) =
            (true, Report::default(), Report::default())
    };
    assert_eq!(breaches(blind), [Breach::Unnoticed(paths([0]))]);
}

#[test]
fn a_connection_must_be_neither_reset_nor_held_up_within_the_budget() {
    let tunnel = |run: &mut Run, millis| {
        (run.plan.cargo, run.longest_delay) = (Cargo::Tunnel, Some(Duration::from_millis(millis)))
    };
    assert_eq!(breaches(|run| tunnel(run, 400)), []);
    assert!(matches!(breaches(|run| tunnel(run, 600))[..], [Breach::TooLate(..)]));
    let reset = |run: &mut Run| {
        tunnel(run, 1);
        run.sender.receipt = Receipt::failed("reset");
    };
    assert_eq!(breaches(reset), [Breach::Failed("session", "reset".into())]);
}
