//! Damage within the budget costs nothing, and damage beyond it never makes a wrong file.
#![allow(clippy::single_range_in_vec_init, reason = "these are lists of erased ranges")]

use std::fs;

use crate::common::VPEC;
use crate::set::{LABEL_LEN, PART_LEN, Run, SUMMARY_LEN, Set, block_len, vpec, with_hints};
use crate::share_format::Spec;
use crate::{CURVE, golden_source};

/// The start of the `vpec` executable, repeated if need be.
fn real_file(len: usize) -> Vec<u8> {
    fs::read(VPEC).unwrap().into_iter().cycle().take(len).collect()
}

const KINDS: usize = 12;

/// Spoils one share. `sound` is its own set, and `foreign` that of another file.
fn spoil(set: &Set, share: usize, kind: usize, sound: &[Vec<u8>], foreign: &[Vec<u8>]) {
    let middle = sound[share - 1].len() / 2;
    match kind % KINDS {
        0 => fs::remove_file(set.file(share)).unwrap(),
        1 => set.edit(share, Vec::clear),
        2 => set.edit(share, |bytes| bytes.truncate(middle)),
        3 => set.edit(share, |bytes| bytes[..300].fill(0xaa)),
        4 => set.edit(share, |bytes| bytes[middle] ^= 1),
        5 => set.edit(share, |bytes| *bytes.last_mut().unwrap() ^= 1),
        6 => set.edit(share, |bytes| bytes.clone_from(&sound[share % sound.len()])),
        7 => set.edit(share, |bytes| bytes.clone_from(&foreign[share - 1])),
        8 => set.edit(share, |bytes| *bytes = golden_source(bytes.len())),
        9 => set.edit(share, |bytes| bytes.extend(b"more")),
        10 => set.edit(share, |bytes| bytes.insert(0, b'\n')),
        _ => set.edit(share, |bytes| drop(bytes.drain(middle..middle + 9))),
    }
}

/// Spoils `bad`, and checks that the file survives, and that repair names and restores just those.
fn survives(set: &Set, bad: &[usize], kinds: impl Fn(usize) -> usize, foreign: &[Vec<u8>]) {
    let sound = set.read_all();
    bad.iter().for_each(|&share| spoil(set, share, kinds(share), &sound, foreign));
    let run = set.decode_whole("--repair");
    let context = format!("{:?}, shares {bad:?}, kind {}", set.params, kinds(bad[0]) % KINDS);
    assert_eq!((run.named(), run.list("rewritten")), (bad.to_vec(), bad.to_vec()), "{context}");
    assert!(set.read_all() == sound, "{context}");
}

#[test]
fn a_real_file_survives_every_kind_of_damage_at_each_point_of_the_curve() {
    let (source, mut rng) = (real_file(1_400_000), fastrand::Rng::with_seed(1));
    for (paths, tolerate, bearable, _) in CURVE {
        let flags = format!("--max-erasure {bearable}");
        let set = Set::new(paths, tolerate, &source, &flags);
        let foreign = Set::new(paths, tolerate, &golden_source(source.len()), &flags).read_all();
        for kind in 0..KINDS {
            let mut bad = rng.choose_multiple(1..=paths, tolerate);
            bad.sort();
            survives(&set, &bad, |_| kind, &foreign);
        }
    }
}

#[test]
fn any_t_shares_may_be_bad_with_or_without_the_fingerprint() {
    let source = real_file(60_000);
    for (paths, tolerate, flags) in
        [(3, 1, ""), (3, 1, "--pure"), (5, 2, ""), (5, 2, "--pure"), (8, 3, "")]
    {
        let set = Set::new(paths, tolerate, &source, flags);
        let foreign = Set::new(paths, tolerate, &golden_source(source.len()), flags).read_all();
        for bits in (0..1usize << paths).filter(|bits| bits.count_ones() as usize == tolerate) {
            let bad: Vec<usize> =
                (1..=paths).filter(|share| bits >> (share - 1) & 1 == 1).collect();
            survives(&set, &bad, |share| bits + share, &foreign);
        }
    }
}

#[test]
fn a_flip_in_any_byte_of_the_framing_is_named() {
    let set = Set::new(3, 1, &golden_source(1000), "");
    let len = set.read(2).len();
    for at in
        (0..SUMMARY_LEN + LABEL_LEN + PART_LEN + 12).chain((len - SUMMARY_LEN..len).step_by(16))
    {
        set.edit(2, |bytes| bytes[at] ^= 2);
        let run = set.run("decode shares --out /dev/null");
        assert_eq!((run.code, run.list("liars")), (0, vec![2]), "byte {at}");
        set.edit(2, |bytes| bytes[at] ^= 2);
    }
}

#[test]
fn the_budget_is_for_each_block_so_all_shares_may_be_damaged() {
    let set = Set::new(3, 1, &golden_source(7 * block_len(3, 1) + 5), "");
    let sound = set.read_all();
    let inside = |block| set.packet(block).start + 5000;
    set.edit(1, |bytes| {
        bytes.truncate(inside(6));
        bytes[inside(3)] ^= 1;
        bytes[..inside(0)].fill(0);
    });
    set.edit(2, |bytes| {
        bytes[set.packet(4).start - 20] ^= 1;
        bytes.drain(inside(1)..inside(1) + 4096);
    });
    set.edit(3, |bytes| {
        bytes.splice(inside(5)..inside(5), [7; 100]);
        bytes.insert(inside(2), 0);
    });
    assert_eq!(set.decode_whole("--repair").list("liars"), [1, 2, 3]);
    assert!(set.read_all() == sound);
    assert_eq!(set.decode_whole("").named(), [0; 0]);
}

#[test]
fn a_share_counts_again_after_whole_blocks_were_cut_out_of_it() {
    let set = Set::new(3, 1, &golden_source(7 * block_len(3, 1)), "");
    set.edit(1, |bytes| drop(bytes.drain(set.packet(1).start..set.packet(3).start + 99)));
    set.edit(2, |bytes| bytes[set.packet(5).start + 999] ^= 1);
    assert_eq!(set.decode_whole("").list("liars"), [1, 2]);
}

#[test]
fn one_intact_summary_is_enough() {
    let set = Set::new(3, 1, &golden_source(5000), "");
    (1..=3).for_each(|share| set.edit(share, |bytes| bytes[..SUMMARY_LEN].fill(0)));
    (1..=2).for_each(|share| set.edit(share, |bytes| bytes.truncate(bytes.len() - 1)));
    set.decode_whole("");
}

#[test]
fn beyond_the_budget_only_the_damaged_blocks_are_erased() {
    for (paths, tolerate) in [(3, 1), (5, 2), (8, 3)] {
        let block = block_len(paths, tolerate);
        let set = Set::new(paths, tolerate, &real_file(3 * block + 1), "");
        let sound = set.read_all();
        for share in 1..=tolerate + 1 {
            let at = set.packet(1).start + 9000;
            set.edit(share, |bytes| bytes[at..at + 3000].fill(share as u8));
        }
        assert_eq!(set.decode_partial().1, [block..2 * block]);

        let damaged = set.read_all();
        let run = set.decode("--repair");
        assert_eq!((run.code, run.list("rewritten")), (3, vec![]));
        assert!(set.read_all() == damaged);

        // With one better copy the same command succeeds, and clears up after its last run.
        fs::write(set.file(1), &sound[0]).unwrap();
        set.decode_whole("");
        assert_eq!(set.listing("."), ["out", "shares", "source"]);
    }
}

#[test]
fn rot_that_is_scattered_over_every_share_is_mended() {
    let mut rng = fastrand::Rng::with_seed(3);
    let set = Set::new(5, 1, &real_file(4_000_000), "");
    let sound = set.read_all();
    for _ in 0..300 {
        set.edit(rng.usize(1..=5), |bytes| {
            let at = rng.usize(SUMMARY_LEN..bytes.len());
            bytes[at] ^= 1 << rng.u8(..8);
        });
    }
    // Whole sectors too, in the same block but in other columns.
    for share in 1..=5 {
        let at = set.packet(1).start + 30_000 * share;
        set.edit(share, |bytes| bytes[at..at + 4096].fill(0));
    }
    assert_eq!(set.decode_whole("--repair").list("liars"), [1, 2, 3, 4, 5]);
    assert!(set.read_all() == sound);
}

#[test]
fn losing_the_start_or_the_end_of_every_share_costs_only_those_blocks() {
    let (block, source) = (block_len(3, 1), golden_source(1_700_000));
    let set = Set::new(3, 1, &source, "");
    let sound = set.read_all();
    (1..=3).for_each(|share| set.edit(share, |bytes| bytes[..4096].fill(0)));
    assert_eq!(set.decode_partial().1, [0..block]);

    set.write_all(&sound);
    (1..=3).for_each(|share| set.edit(share, |bytes| bytes.truncate(set.packet(1).end - 100)));
    let (run, erased) = set.decode_partial();
    assert_eq!(
        (erased, run.list("late"), run.list("liars")),
        (vec![block..source.len()], vec![1, 2, 3], vec![])
    );
}

#[test]
fn random_damage_beyond_the_budget_never_gives_a_wrong_byte() {
    let mut rng = fastrand::Rng::with_seed(2);
    let set = Set::new(3, 1, &golden_source(1_200_000), "");
    let (sound, mut partial) = (set.read_all(), 0);
    for _ in 0..30 {
        set.write_all(&sound);
        for _ in 0..4 {
            set.edit(rng.usize(1..=3), |bytes| {
                let start = rng.usize(SUMMARY_LEN..bytes.len());
                let end = bytes.len().min(start + (1 << rng.u8(..17)));
                let noise = golden_source(if rng.bool() { end - start } else { rng.usize(..99) });
                bytes.splice(start..end, noise);
            });
        }
        match set.decode("").code {
            0 => drop(set.decode_whole("")),
            _ => partial += set.decode_partial().1.len(),
        }
    }
    assert!(partial > 10);
}

#[test]
fn a_block_of_another_file_is_never_taken_even_from_every_share() {
    let block = block_len(3, 1);
    for flags in ["", "--pure"] {
        let set = Set::new(3, 1, &golden_source(3 * block), flags);
        let foreign = Set::new(3, 1, &real_file(3 * block), flags).read_all();
        let graft = |range: std::ops::Range<usize>| {
            for (share, other) in (1..).zip(&foreign) {
                set.edit(share, |bytes| {
                    bytes[range.clone()].copy_from_slice(&other[range.clone()])
                });
            }
        };
        graft(set.packet(1));
        if flags.is_empty() {
            assert_eq!(set.decode_partial().1, [block..2 * block]);
        } else {
            // Under the true labels and with no fingerprint, only the file's hash can tell.
            set.decode("").assert_fails(1, "hash");
            assert_eq!(set.listing("."), ["shares", "source"]);
        }
        graft(set.packet(0).end..set.packet(1).end);
        assert_eq!(set.decode_partial().1, [block..2 * block]);
    }
}

#[test]
fn a_perfect_forgery_erases_a_little_in_pure_mode_and_nothing_otherwise() {
    // The rival has the same inner products, and the same rows in share 3. See docs/code.md.
    let source = |[a, b]: [u8; 2]| {
        let mut bytes = vec![0; 4200];
        let rows = [[a, b], [b, a], [b, a], [3, 3], [3, 3], [a, b]];
        bytes.chunks_mut(700).zip(rows).for_each(|(row, [x, y])| (row[0], row[7]) = (x, y));
        bytes
    };
    for flags in ["", "--pure"] {
        // No one can choose what encryption makes of a source, so the fingerprint is tried without that.
        let shares = |source: &[u8]| match flags {
            "" => Spec::plain_shares(source),
            _ => Set::new(3, 1, source, flags).read_all(),
        };
        let set = Set::empty(3, 1, &source([2, 1]));
        set.write_all(&shares(&set.source));
        let rival = shares(&source([1, 2])).swap_remove(0);
        let end = rival.len() - SUMMARY_LEN;
        let hints_len = (end - SUMMARY_LEN).div_ceil(1028) * 4;
        let rows = SUMMARY_LEN + LABEL_LEN + 38..end - hints_len;
        set.edit(1, |bytes| {
            bytes[rows.clone()].copy_from_slice(&rival[rows.clone()]);
            let forged = with_hints(&bytes[SUMMARY_LEN..rows.end]);
            bytes[SUMMARY_LEN..end].copy_from_slice(&forged);
        });
        if flags.is_empty() {
            assert_eq!(set.decode_whole("").list("liars"), [1]);
        } else {
            let (run, erased) = set.decode_partial();
            assert_eq!(erased, [0..14, 700..714, 1400..1414, 3500..3514]);
            assert_eq!((run.list("liars"), run.list("suspects")), (vec![], vec![1, 2]));
        }
    }
}

#[test]
fn forged_parts_of_the_key_count_against_each_block_alone() {
    let set = Set::new(3, 1, &golden_source(3 * block_len(3, 1)), "");
    let sound = set.read_all();
    let forge = |share, block| {
        set.edit(share, |bytes| {
            let packet = set.packet(block);
            bytes[packet.start - 1] ^= share as u8;
            let start = packet.start - PART_LEN - LABEL_LEN;
            let forged = with_hints(&bytes[start..packet.end]);
            bytes[start..][..forged.len()].copy_from_slice(&forged);
        })
    };
    (0..3).for_each(|block| forge(block + 1, block));
    assert_eq!(set.decode_whole("--repair").list("liars"), [1, 2, 3]);
    assert!(set.read_all() == sound);

    // One block's parts serve for all, and without any nothing is guessed.
    (0..2).for_each(|block| (1..=2).for_each(|share| forge(share, block)));
    set.decode_whole("");
    (1..=2).for_each(|share| forge(share, 2));
    assert_eq!(set.decode_partial().1, [0..set.source.len()]);
}

#[test]
fn each_bad_share_is_named_with_its_cause() {
    let set = Set::new(13, 6, &golden_source(200_000), "--max-erasure 0");
    let foreign = Set::new(13, 6, b"another file", "").read(4);
    fs::remove_file(set.file(1)).unwrap();
    set.edit(2, |bytes| bytes.truncate(1000));
    set.edit(3, |bytes| bytes[1000] ^= 1);
    set.edit(4, |bytes| bytes.clone_from(&foreign));
    fs::copy(set.file(7), set.file(5)).unwrap();
    fs::remove_file(set.file(6)).and_then(|()| fs::create_dir(set.file(6))).unwrap();
    let run = set.decode_whole("");
    let expected = [
        "share-1 is missing",
        "share-2 is cut short",
        "share-3 is damaged in 1 block",
        "share-4 belongs to another set of shares",
        "share-5 is labelled share-7",
        "share-6 cannot be read: not a regular file",
    ];
    assert_eq!(run.log, expected.map(|line| format!("warning: {line}\n")).concat());

    fs::remove_dir(set.file(6)).unwrap();
    set.decode_whole("--repair");
    let kept = set.listing("shares").into_iter().find(|name| name.starts_with("share-4.")).unwrap();
    assert_eq!(fs::read(set.at("shares").join(kept)).unwrap(), foreign);
}

#[test]
fn shares_are_never_put_back_in_order_by_what_they_claim() {
    let set = Set::new(3, 1, &golden_source(5000), "");
    let [first, second, third] = set.read_all().try_into().unwrap();
    set.write_all(&[second, first, third]);
    let (run, erased) = set.decode_partial();
    assert_eq!(erased, [0..5000]);
    assert!(run.log.contains("share-1 is labelled share-2"), "{}", run.log);
    assert!(run.log.contains("rename each share"), "{}", run.log);
}

#[test]
fn t_shares_that_claim_to_need_no_others_are_outvoted() {
    let set = Set::new(5, 2, &golden_source(5000), "");
    set.write_all(&Set::new(3, 1, b"a forged file", "").read_all()[..2]);
    assert_eq!(set.decode_whole("").list("liars"), [1, 2]);
    Run::of(&mut vpec(set.root.path(), "decode shares --out other")).assert_fails(2, "--paths");
}

#[test]
fn too_few_shares_fail_and_leave_nothing() {
    let set = Set::new(3, 1, &golden_source(5000), "");
    fs::remove_file(set.file(1)).unwrap();
    set.edit(3, |bytes| *bytes = Set::new(3, 1, b"another file", "").read(3));
    set.decode("").assert_fails(1, "different files");
    fs::remove_file(set.file(3)).unwrap();
    set.decode("").assert_fails(1, "missing or unreadable: 1, 3");
    fs::remove_file(set.file(2)).unwrap();
    set.decode("").assert_fails(1, "no readable share");
    assert_eq!(set.listing("."), ["shares", "source"]);
}
