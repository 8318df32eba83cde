//! Repairs and scrubs, and what they cost.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};

use crate::common::random_bytes;
use crate::lab::{Lab, PAPER, SMALL, is_share, sized};

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn storage_and_repair_traffic_are_within_a_tenth_of_the_papers() {
    for (alpha, beta, rows) in [(1.0, 1.0, 5.0), (5.0, 4.0, 24.0)] {
        let mut lab = Lab::new(8, &format!("{PAPER} --alpha {alpha} --beta {beta}"));
        assert_eq!(number(&lab.init["rows"]), rows);
        let size = sized(5_000_000, 100_000_000);
        lab.put("a", random_bytes(1, size));
        let stored: usize =
            (1..=8).flat_map(|node| lab.files(node)).map(|(_, bytes)| bytes.len()).sum();
        let storage = stored as f64 / size as f64 / (8.0 * alpha / rows);

        // The helpers of node 1 include all the parity nodes, whose rows are the widest.
        let before = lab.files(1);
        lab.wipe(1);
        let sent = number(&lab.done("repair --node 1")["wire_bytes"]);
        let traffic = sent / size as f64 / (7.0 * beta / rows);
        assert!(lab.files(1) == before);
        println!("({alpha}, {beta}, {rows}): storage {storage:.4}, traffic {traffic:.4}");
        assert!((1.0..1.1).contains(&storage) && (1.0..1.1).contains(&traffic));
    }
}

#[test]
fn rounds_of_wiping_and_repairing_with_a_lying_helper_change_nothing() {
    for point in ["--alpha 1 --beta 1", "--alpha 5 --beta 4"] {
        let mut lab = Lab::new(8, &format!("{PAPER} {point}"));
        let objects = [0, 100, 30_000, sized(200_000, 3_000_000)].map(|size| random_bytes(9, size));
        objects.iter().for_each(|data| drop(lab.put(&data.len().to_string(), data)));
        lab.put("removed", "soon");
        lab.done("rm removed");
        let original: Vec<_> = (1..=8).map(|node| lab.files(node)).collect();
        let mut rng = fastrand::Rng::with_seed(4);
        for round in 0..sized(8, 200) {
            let (newcomer, liar) = (round % 8 + 1, (round + rng.usize(1..8)) % 8 + 1);
            lab.wipe(newcomer);
            lab.corrupt(liar);
            let done = lab.done(&format!("repair --node {newcomer}"));
            assert_eq!((&done["liars"], &done["rebuilt"]), (&json!([liar]), &json!(4)));
            lab.set_files(liar, &original[liar - 1]);
            assert!(lab.files(newcomer) == original[newcomer - 1], "round {round}");
        }
        objects.iter().for_each(|data| drop(lab.holds(&data.len().to_string(), data)));
        assert_eq!(lab.names().len(), 4);
    }
}

#[test]
fn a_stale_node_catches_up_without_the_clients_keys() {
    let lab = Lab::new(5, SMALL);
    for name in ["kept", "changed", "removed"] {
        lab.put(name, name);
    }
    let old = lab.files(2);
    lab.put("changed", "again");
    lab.put("added", "later");
    lab.done("rm removed");
    let new = lab.files(2);

    fs::remove_file(lab.site.path("client.secret")).unwrap();
    lab.set_files(2, &old);
    assert_eq!(lab.done("repair --node 2")["rebuilt"], 2);
    assert_eq!(lab.files(2), new);

    fs::remove_file(lab.site.path("client.key")).unwrap();
    let by_itself =
        |flags: &str| lab.site.run(&format!("store repair -c node-2.toml --node {flags}"));
    assert_eq!(by_itself("2").exits(0).event("done")["rebuilt"], 0);
    lab.corrupt(2);
    assert_eq!(by_itself("2 --all").exits(0).event("done")["rebuilt"], 3);
    assert_eq!(lab.files(2), new);
    by_itself("3").exits(2).says("it is the file of node 2");
}

#[test]
fn a_repair_takes_whole_shares_when_a_helper_is_down_and_another_lies() {
    let mut lab = Lab::new(8, &format!("{PAPER} --alpha 5 --beta 4"));
    lab.put("a", random_bytes(1, 500_000));
    let before = lab.files(8);
    lab.wipe(8);
    lab.kill(1);
    lab.corrupt(2);
    let done = lab.done("repair --node 8");
    assert_eq!((&done["liars"], &done["late"]), (&json!([2]), &json!([1])));
    assert!(lab.files(8) == before);
}

#[test]
fn a_repair_goes_on_from_the_stripes_that_an_earlier_one_synced() {
    let lab = Lab::new(8, PAPER);
    lab.put("a", random_bytes(1, 38_000_000));
    let whole = lab.files(7);
    let (path, bytes) = whole.iter().find(|(path, _)| is_share(path)).unwrap();
    lab.set_files(
        7,
        &[(path.with_extension("partial"), bytes[..bytes.len() * 19 / 20].to_vec())].into(),
    );
    let sent = number(&lab.done("repair --node 7")["wire_bytes"]);
    assert!(sent < 0.2 * 1.4 * 38e6, "{sent}");
    assert!(lab.files(7) == whole);
}

#[test]
fn a_scrub_reports_each_kind_of_damage_and_mends_it() {
    let lab = Lab::new(5, SMALL);
    lab.put("a", random_bytes(1, 1_500_000));
    assert_eq!(lab.done("scrub")["objects"], 1);
    let whole: Vec<_> = (1..=5).map(|node| lab.files(node)).collect();
    type Spoil = fn(&mut Vec<u8>);
    let cases: [(bool, Spoil, &str); 5] = [
        (true, |share| *share.last_mut().unwrap() ^= 1, "liars"),
        (true, |share| share.truncate(share.len() - 1), "liars"),
        (true, |share| share[3] = 0xff, "liars"),
        (false, |record| record[50] ^= 1, "liars"),
        (false, Vec::clear, "stale"),
    ];
    for (node, (in_share, spoil, list)) in (1..).zip(cases) {
        let mut files = whole[node - 1].clone();
        spoil(files.iter_mut().find(|(path, _)| is_share(path) == in_share).unwrap().1);
        files.retain(|_, bytes| !bytes.is_empty());
        lab.set_files(node, &files);
        let damage = lab.run("scrub").exits(1).says("--mend").event("damage");
        assert_eq!((&damage["name"], &damage[list]), (&json!("a"), &json!([node])));
        assert!(lab.files(node) == files, "a plain scrub changes nothing");
        assert_eq!(lab.done("scrub --mend")["mended"], 1);
        assert!(lab.files(node) == whole[node - 1]);
    }
}

#[test]
fn an_object_beyond_repair_is_named_and_the_rest_are_rebuilt() {
    let mut lab = Lab::new(5, SMALL);
    lab.put("lost", random_bytes(1, 5000));
    (1..=3).for_each(|node| lab.corrupt(node));
    lab.put("fine", "fine");
    lab.wipe(5);
    let done = lab.run("repair --node 5").exits(1).says("could not rebuild 1 object").event("done");
    assert_eq!((&done["rebuilt"], &done["failed"]), (&json!(1), &json!(1)));
    let damage = lab.run("scrub --mend").exits(1).events("damage");
    assert_eq!(
        (damage.len(), &damage[0]["name"], &damage[0]["readable"]),
        (1, &json!("lost"), &json!(false))
    );
    lab.done("rm lost");
    lab.done("scrub");
}

/// The path of a node's share of its only object, or of its record.
fn only_file(lab: &Lab, node: usize, share: bool) -> PathBuf {
    let file = lab.files(node).into_keys().find(|path| is_share(path) == share);
    lab.objects_folder(node).join(file.unwrap())
}

#[test]
fn a_node_that_cannot_answer_fails_the_scrub() {
    let lab = Lab::new(5, SMALL);
    lab.put("a", "a");
    fs::remove_dir_all(lab.objects_folder(2)).unwrap();
    fs::write(lab.objects_folder(2), "").unwrap();
    for scrub in ["scrub", "scrub --mend"] {
        let done = lab.run(scrub).exits(1).says("Not a directory").event("done");
        assert_eq!(done["late"], json!([2]));
    }
    assert_eq!(lab.holds("a", "a")["late"], json!([2]));
}

#[test]
fn a_record_that_cannot_be_read_is_replaced() {
    let lab = Lab::new(5, SMALL);
    lab.put("a", "a");
    let (whole, record) = (lab.files(3), only_file(&lab, 3, false));
    for mend in ["repair --node 3", "scrub --mend"] {
        // A link to itself stands in for a bad sector.
        fs::remove_file(&record).unwrap();
        symlink(&record, &record).unwrap();
        lab.done(mend);
        assert!(lab.files(3) == whole);
    }
}

#[test]
fn a_node_that_is_stuck_keeps_no_other_from_being_mended() {
    let lab = Lab::new(8, PAPER);
    lab.put("a", "a");
    let (stuck, lost) = (only_file(&lab, 1, true), only_file(&lab, 4, true));
    [&stuck, &lost].into_iter().for_each(|share| fs::remove_file(share).unwrap());
    // Reading a named pipe waits for ever, as a dying disk may.
    assert!(
        Command::new("mkfifo").arg(stuck.with_extension("partial")).status().unwrap().success()
    );
    lab.run("scrub --mend --timeout 3s").exits(1).says("node 1: its repair makes no progress");
    assert!(lost.exists());
}
