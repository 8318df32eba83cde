//! Killed clients, killed nodes and full disks.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::common::{Process, VPEC, needs, random_bytes};
use crate::lab::{Files, Lab, SMALL, is_share, sized};

/// Runs a command, and at a seeded moment of it kills the client, some nodes, or everything.
/// Returns whether the command was acknowledged.
fn interrupt(lab: &mut Lab, words: &str, usual: Duration, round: usize) -> bool {
    let mut rng = fastrand::Rng::with_seed(round as u64);
    let mut command = lab.run(&format!("{words} --timeout 5s"));
    std::thread::sleep(usual.mul_f64(rng.f64() * 1.1));
    let victims = match round % 4 {
        0 => vec![],
        1 => vec![1],
        2 => rng.choose_multiple(1..=lab.nodes, 2),
        _ => (1..=lab.nodes).collect(),
    };
    if matches!(round % 4, 0 | 3) {
        command.kill();
    }
    victims.iter().for_each(|&node| lab.kill(node));
    victims.iter().for_each(|&node| lab.start(node));
    command.child.wait().unwrap().success()
}

fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

#[test]
fn an_interrupted_put_leaves_the_old_object_or_the_new() {
    let mut lab = Lab::new(5, SMALL);
    let mut current = random_bytes(0, 2_500_000);
    let usual = timed(|| drop(lab.put("a", &current)));
    let (mut acknowledged, rounds) = (0, sized(16, 200));
    for round in 1..=rounds {
        let new = random_bytes(round as u64, 2_500_000);
        lab.site.write("in", &new);
        let done = interrupt(&mut lab, "put in a", usual, round);
        let found = lab.get("a").unwrap();
        assert!(found == new || (found == current && !done), "round {round}");
        (current, acknowledged) = (found, acknowledged + usize::from(done));
    }
    println!("{acknowledged} of {rounds} puts were acknowledged");
    assert!(acknowledged < rounds);
}

#[test]
fn an_interrupted_rm_leaves_the_object_whole_or_gone() {
    let mut lab = Lab::new(5, SMALL);
    lab.put("bystander", "safe");
    lab.put("a", "first");
    let usual = timed(|| drop(lab.done("rm a")));
    for round in 0..sized(12, 200) {
        lab.put("a", round.to_string());
        let done = interrupt(&mut lab, "rm a", usual, round);
        match lab.get("a") {
            Ok(found) => assert!(found == round.to_string().as_bytes() && !done, "round {round}"),
            Err(error) => assert_eq!(error, "there is no object named a"),
        }
    }
    lab.holds("bystander", "safe");
}

#[test]
fn an_interrupted_repair_is_finished_by_the_next() {
    let mut lab = Lab::new(5, SMALL);
    let objects = [10, 400_000, 2_500_000].map(|size| random_bytes(1, size));
    objects.iter().for_each(|data| drop(lab.put(&data.len().to_string(), data)));
    let whole = lab.files(1);
    lab.wipe(1);
    let usual = timed(|| drop(lab.done("repair --node 1")));
    for round in 0..sized(8, 100) {
        lab.wipe(1);
        let done = interrupt(&mut lab, "repair --node 1", usual, round);
        assert!(!done || lab.files(1) == whole, "round {round}");
        lab.done("repair --node 1");
        assert!(lab.files(1) == whole, "round {round}");
    }
    objects.iter().for_each(|data| drop(lab.holds(&data.len().to_string(), data)));
}

/// Each node's files with "old" current and "new" staged, and after "new" is committed.
fn around_a_commit(lab: &Lab) -> (Vec<Files>, Vec<Files>) {
    let everywhere = || (1..=lab.nodes).map(|node| lab.files(node)).collect::<Vec<_>>();
    lab.put("a", "old");
    let mut staged = everywhere();
    lab.put("a", "new");
    let committed = everywhere();
    for (staged, committed) in staged.iter_mut().zip(&committed) {
        staged.extend(committed.clone().into_iter().filter(|(path, _)| is_share(path)));
    }
    (staged, committed)
}

/// A timed kill seldom lands between two commits, so those states are made from the nodes' files.
#[test]
fn once_a_reader_has_seen_a_half_committed_put_every_later_one_does() {
    let lab = Lab::new(5, SMALL);
    let (staged, committed) = around_a_commit(&lab);
    for commits in 0..=5 {
        (0..5).for_each(|at| {
            lab.set_files(at + 1, if at < commits { &committed[at] } else { &staged[at] })
        });
        let expected = if commits == 0 { "old" } else { "new" };
        lab.holds("a", expected);
        lab.set_files(1, &staged[0]);
        lab.holds("a", expected);
    }
}

#[test]
fn a_record_that_a_liar_holds_back_is_readable_after_every_other_node_is_replaced() {
    let mut lab = Lab::new(5, SMALL);
    let (staged, committed) = around_a_commit(&lab);
    (0..5).for_each(|at| lab.set_files(at + 1, &staged[at]));
    for node in 2..=5 {
        lab.wipe(node);
        lab.done(&format!("repair --node {node}"));
    }
    lab.holds("a", "old");
    let only_the_record = committed[0].clone().into_iter().filter(|(path, _)| !is_share(path));
    lab.set_files(1, &only_the_record.collect());
    lab.holds("a", "new");
}

#[test]
fn a_sweep_drops_an_unfinished_put_and_its_record_cannot_come_back() {
    let lab = Lab::new(5, SMALL);
    let (staged, committed) = around_a_commit(&lab);
    (0..5).for_each(|at| lab.set_files(at + 1, &staged[at]));
    assert_eq!(lab.done("scrub --mend")["unfinished"], 1);
    assert_eq!(lab.files(2).len(), 3);
    assert_eq!(lab.done("scrub --sweep")["swept"], 1);
    assert_eq!(lab.files(2).len(), 2);
    lab.set_files(1, &committed[0]);
    lab.holds("a", "old");
}

#[test]
fn a_sweep_finishes_one_that_was_interrupted_after_it_had_barred_a_half_committed_put() {
    let mut lab = Lab::new(5, SMALL);
    let (mut staged, committed) = around_a_commit(&lab);
    let share = committed[0].keys().find(|path| is_share(path)).unwrap();
    let version = hex::decode(&share.file_name().unwrap().as_encoded_bytes()[..48]).unwrap();
    for node in 2..=5 {
        staged[node - 1].insert(share.with_file_name("bar"), version.clone());
        lab.set_files(node, &staged[node - 1]);
    }
    lab.run("repair --node 2").exits(1).says("finish it with `vpec store prune --sweep`");
    lab.done("prune --sweep");
    assert_eq!(lab.files(2).len(), 2);
    lab.kill(1);
    lab.holds("a", "new");
}

#[test]
fn a_full_disk_is_named_and_loses_nothing() {
    needs::private_mounts();
    let mut lab = Lab::stopped(5, SMALL);
    for (node, size) in [(1, "2m"), (2, "4m")] {
        fs::create_dir(lab.site.path(format!("node-{node}"))).unwrap();
        let script = format!(
            "mount -t tmpfs -o size={size} none node-{node} && \
             exec \"$0\" --json store node -c node-{node}.toml"
        );
        let mut command = Command::new("unshare");
        command.args(["-rm", "sh", "-c", &script, VPEC]).current_dir(lab.site.dir.path());
        lab.adopt(node, Process::spawn(&mut command));
    }
    (3..=5).for_each(|node| lab.start(node));
    let data = random_bytes(1, 3_000_000);
    lab.site.write("in", &data);
    lab.run("put in a").exits(0).says("node 1 is behind").says("node-1 is full");
    lab.run("repair --node 1").exits(1).says("node-1 is full");

    lab.site.write("in", random_bytes(2, 3_000_000));
    lab.run("put in a").exits(1).says("node-2 is full; free some space").says("the store is full");
    lab.holds("a", &data);
    lab.done("rm a");
    lab.done("put in b");
}
