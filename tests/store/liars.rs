//! Nodes whose disks hold what the client did not write, or no longer wants.

use std::fs;
use std::io::Read;
use std::process::Stdio;

use serde_json::json;

use crate::common::{Process, VPEC, random_bytes};
use crate::lab::{Files, Lab, PAPER, SMALL, is_share, sized};

#[test]
fn a_real_file_comes_back_with_one_node_down_and_another_lying() {
    let mut lab = Lab::new(8, PAPER);
    let program = fs::read(VPEC).unwrap().into_iter().cycle();
    let file: Vec<u8> = program.take(sized(6_000_000, 100_000_000)).collect();
    lab.put("program", &file);
    lab.kill(2);
    lab.corrupt(4);
    let done = lab.holds("program", &file);
    assert_eq!((&done["liars"], &done["late"]), (&json!([4]), &json!([2])));
}

#[test]
fn a_read_turns_to_another_node_when_one_dies_halfway() {
    let mut lab = Lab::new(4, "");
    let data = random_bytes(1, 24_000_000);
    lab.put("a", &data);
    let mut get = Process::spawn_with(
        &mut lab.site.command("store get a - -c client.toml --timeout 10s"),
        |get| {
            get.stdout(Stdio::piped());
        },
    );
    let (mut output, mut received) = (get.child.stdout.take().unwrap(), vec![0; 1]);
    output.read_exact(&mut received).unwrap();
    [1, 2].into_iter().for_each(|node| lab.kill(node));
    lab.start(2);
    output.read_to_end(&mut received).unwrap();
    assert!(received == data);
    assert_eq!(get.exits(0).event("done")["late"], json!([1]));
}

/// Node 5 misses the writes, so the liar has an honest node on its side.
#[test]
fn one_liar_can_neither_invent_hide_alter_roll_back_nor_bring_back() {
    let (lab, other) = (Lab::new(5, SMALL), Lab::new(5, SMALL));
    other.put("invented", "by someone else");
    lab.put("changed", "old");
    lab.put("removed", "old");
    let (old, missed) = (lab.files(1), lab.files(5));
    lab.put("changed", "new");
    lab.put("added", "newer");
    lab.done("rm removed");
    let new = lab.files(1);

    let rotate = |files: &Files, shares: bool| -> Files {
        let chosen = || files.iter().filter(|(path, _)| is_share(path) == shares);
        let moved =
            chosen().zip(chosen().cycle().skip(1)).map(|(to, from)| (to.0.clone(), from.1.clone()));
        files.clone().into_iter().chain(moved).collect()
    };
    let flipped = |(path, bytes): (&std::path::PathBuf, &Vec<u8>)| {
        let mut bytes = bytes.clone();
        bytes[40] ^= 0x40;
        (path.clone(), bytes)
    };
    let lies = [
        ("rolls back", old, "stale"),
        ("hides", Files::new(), "stale"),
        ("invents", new.clone().into_iter().chain(other.files(1)).collect(), ""),
        ("swaps records", rotate(&new, false), "liars"),
        ("swaps shares", rotate(&new, true), "liars"),
        ("alters", new.iter().map(flipped).collect(), "liars"),
        ("poses as node 2", lab.files(2), "liars"),
    ];
    for (lie, files, named_as) in lies {
        let lie_again = || {
            lab.set_files(1, &files);
            lab.set_files(5, &missed);
        };
        lie_again();
        assert_eq!(lab.names(), ["added", "changed"], "{lie}");
        lie_again();
        let done = lab.holds("changed", "new");
        assert!(named_as.is_empty() || done[named_as][0] == 1, "{lie}: {done}");
        lab.holds("added", "newer");
        assert!(lab.get("removed").unwrap_err().contains("no object"), "{lie}");
        assert!(lab.get("invented").unwrap_err().contains("no object"), "{lie}");
    }
}

#[test]
fn an_acknowledged_put_outlasts_a_liar_and_a_failure_among_the_nodes_that_took_it() {
    let mut lab = Lab::new(8, PAPER);
    let data = random_bytes(3, 1_500_000);
    lab.kill(1);
    lab.put("a", &data);
    lab.start(1);
    lab.corrupt(2);
    lab.wipe(3);
    let done = lab.holds("a", &data);
    assert_eq!((&done["liars"], &done["stale"]), (&json!([2]), &json!([1, 3])));
    lab.done("scrub --mend");
    assert_eq!(lab.done("scrub")["damaged"], 0);
}

#[test]
fn more_than_t_liars_get_a_stored_version_or_a_failure() {
    let lab = Lab::new(5, SMALL);
    let versions = [random_bytes(1, 1_200_000), random_bytes(2, 1_200_000)];
    let history = versions.each_ref().map(|data| {
        lab.put("a", data);
        (1..=5).map(|node| lab.files(node)).collect::<Vec<_>>()
    });
    let share = |files: &Files| files.iter().find(|(path, _)| is_share(path)).unwrap().1.clone();
    let mut rng = fastrand::Rng::with_seed(11);
    let (mut old, mut new, mut failed) = (0, 0, 0);
    for round in 0..sized(24, 200) {
        let liars = 2 + round % 4;
        let style = rng.u8(..8);
        for (at, node) in rng.choose_multiple(0..5, 5).into_iter().enumerate() {
            let mut files = history[1][node].clone();
            let bytes = files.iter_mut().find(|(path, _)| is_share(path)).unwrap().1;
            let place = rng.usize(..bytes.len());
            match if style < 5 { style } else { rng.u8(..5) } {
                _ if at >= liars => {}
                0 => files = history[0][node].clone(),
                1 => *bytes = share(&history[0][node]),
                2 => bytes[place] ^= 1,
                3 => bytes.truncate(place),
                _ => *bytes = share(&history[1][(node + 1) % 5]),
            }
            lab.set_files(node + 1, if round == 0 { &history[0][node] } else { &files });
        }
        // On standard output, what a failed read has written is there to be seen.
        let mut get = lab.run("get a -");
        let (succeeded, written) = (get.child.wait().unwrap().success(), get.stdout());
        assert!(versions.iter().any(|version| version.starts_with(&written)), "round {round}");
        match versions.iter().position(|version| *version == written).filter(|_| succeeded) {
            Some(0) => old += 1,
            Some(_) => new += 1,
            None => {
                get.exits(1).says("cannot be rebuilt");
                failed += 1;
            }
        }
    }
    println!("old {old}, new {new}, failed {failed}");
    assert!(old > 0 && new > 0 && failed > 0);
}
