//! Each file-system call of the receiver fails in turn, and the receiver is killed at each.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};

use crate::common::{Site, random_bytes, wait_for};
use crate::faults::{Fault, Trial, with_each_fault};
use crate::{assert_arrived, contents, receive_command};

/// Just large enough to get a partial file and a map.
const LARGE: u64 = (1 << 20) + 5;

/// Writes a large file, most of it a hole so that it costs little.
fn write_large(site: &Site, name: &str, len: u64, tail: &[u8]) {
    site.write(name, random_bytes(1, 3000));
    let file = File::options().write(true).open(site.path(name)).unwrap();
    file.set_len(len).unwrap();
    file.write_all_at(tail, len - tail.len() as u64).unwrap();
}

/// A tree with an entry for each way of storing one, and what an earlier run left of it.
fn set_up(site: &Site) {
    for old in ["tree", "out"] {
        let _ = fs::remove_dir_all(site.path(old));
    }
    site.write("tree/new/small", "new");
    for (name, old) in [("kept", "same"), ("replaced", "old")] {
        site.write(format!("tree/{name}"), "same");
        site.write(format!("out/tree/{name}"), old);
    }
    write_large(site, "tree/patched", LARGE, b"new");
    write_large(site, "out/tree/patched", LARGE, b"old");
    write_large(site, "tree/resumed", LARGE, b"end");
    write_large(site, "out/tree/resumed.vpec-partial", LARGE / 2, b"damage");
    site.write("out/tree/resumed.vpec-map", "# vpec map, version 1\n");
    symlink("new", site.path("tree/link")).unwrap();
    symlink("old", site.path("out/tree/link")).unwrap();
}

fn run(site: &Site, trial: &Trial) {
    set_up(site);
    let (source, before) = (contents(&site.path("tree")), contents(&site.path("out/tree")));
    let mut receiver = trial.spawn(&mut receive_command(site), &site.path("out"));
    wait_for("the receiver", || {
        (receiver.exited() || !receiver.events("ready").is_empty()).then_some(())
    });
    let mut sender = site.send("tree");
    wait_for("an end", || (sender.exited() || receiver.exited()).then_some(()));
    sender.kill();
    receiver.kill();
    let succeeded = sender.child.wait().unwrap().success();
    assert!(succeeded || trial.has_struck(), "it failed with no fault");

    let after = contents(&site.path("out/tree"));
    for (name, bytes) in &source {
        let is_as_before = !succeeded && after.get(name) == before.get(name);
        assert!(after.get(name) == Some(bytes) || is_as_before, "{name:?} is wrong");
    }
    let _receiver = site.receive("--out out");
    site.send("tree").exits(0);
    assert_arrived(site, "tree");
    assert!(contents(&site.path("tree")) == source);
}

#[test]
fn whichever_call_fails_nothing_is_wrong_and_a_second_run_completes() {
    let site = Site::direct(1, 0);
    with_each_fault(Fault::Fail(libc::EIO), |trial| run(&site, trial));
}

#[test]
fn wherever_the_receiver_is_killed_nothing_is_wrong_and_a_second_run_completes() {
    let site = Site::direct(1, 0);
    with_each_fault(Fault::Kill, |trial| run(&site, trial));
}
