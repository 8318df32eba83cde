//! Keys, configuration files and pictures: each is written whole or not at all.

use std::fs;

use libc::{EINVAL, EIO, ENOSYS};

use crate::common::Site;
use crate::faults::{Call, Fault, spawn_faulty, with_each_fault};
use crate::{contents, mode, names_in};

/// Each command, how many files it writes, and one that `check` can read.
const INITS: [(&str, usize, &str); 2] = [
    ("init --dir out --paths 1", 5, "out/receiver.toml"),
    ("store init --dir out --nodes 2 --tolerate 0", 7, "out/client.toml"),
];

#[test]
fn an_init_that_cannot_write_one_file_leaves_none() {
    for (words, files, _) in INITS {
        for call_name in ["write", "sync", "rename"] {
            let site = Site::empty();
            let mut left = files;
            let decide = move |call: &Call| {
                left = left.saturating_sub(usize::from(call.name == call_name));
                (call.name == call_name && left == 0).then_some(Fault::Fail(EIO))
            };
            spawn_faulty(&mut site.command(words), &site.path("out"), decide).exits(2);
            assert_eq!(names_in(&site, "out"), [""; 0], "{words}, {call_name}");
        }
    }
}

#[test]
fn init_works_on_mounts_that_cannot_rename_to_a_free_name_or_sync() {
    for (words, files, config) in INITS {
        for (name, errno) in [("rename", EINVAL), ("rename", ENOSYS), ("sync", EINVAL)] {
            let site = Site::empty();
            let decide = move |call: &Call| (call.name == name).then_some(Fault::Fail(errno));
            spawn_faulty(&mut site.command(words), &site.path("out"), decide).exits(0);
            let names = names_in(&site, "out");
            assert_eq!(names.len(), files, "{names:?}");
            for key in names.iter().filter(|name| !name.ends_with(".toml")) {
                assert_eq!(mode(&site, &format!("out/{key}")), 0o600);
            }
            site.run(&format!("check -c {config}")).exits(0);
        }
    }
}

#[test]
fn a_key_that_appears_at_the_last_moment_is_not_overwritten() {
    for fault in [None, Some(Fault::Fail(EINVAL))] {
        let site = Site::empty();
        fs::create_dir(site.path("out")).unwrap();
        let key = site.path("out/key");
        let decide = move |call: &Call| {
            (call.name == "rename").then(|| fs::write(&key, "another").unwrap()).and(fault)
        };
        let mut command = site.command("key new out/key");
        spawn_faulty(&mut command, &site.path("out"), decide).exits(2).says("never overwritten");
        assert_eq!(site.text("out/key"), "another");
        assert_eq!(names_in(&site, "out"), ["key"]);
    }
}

#[test]
fn wherever_the_command_is_killed_no_file_is_left_in_part() {
    let site = Site::empty();
    site.run("plan --plot whole.svg").exits(0);
    for words in ["key new out/key", "plan --plot out/plot.svg"] {
        with_each_fault(Fault::Kill, |trial| {
            let _ = fs::remove_dir_all(site.path("out"));
            site.write("out/plot.svg", "old");
            trial.spawn(&mut site.command(words), &site.path("out")).child.wait().unwrap();
            let plot = site.read("out/plot.svg");
            assert!(plot == b"old" || plot == site.read("whole.svg"));
            if site.path("out/key").exists() {
                site.run("key show out/key").exits(0);
            }
        });
    }
}

#[test]
fn a_store_node_does_not_start_on_a_disk_that_cannot_keep_its_promise() {
    for (name, errno) in [("rename", ENOSYS), ("sync", EINVAL)] {
        let site = Site::empty();
        let nodes = format!("--node {0}:4501 --node {0}:4502", site.ip);
        site.run(&format!("store init --dir . --tolerate 0 {nodes}")).exits(0);
        site.edit("node-1.toml", "*:", &format!("{}:", site.ip));
        let decide = move |call: &Call| (call.name == name).then_some(Fault::Fail(errno));
        let mut command = site.command("store node -c node-1.toml");
        spawn_faulty(&mut command, &site.path("node-1"), decide).exits(1);
        assert!(contents(&site.path("node-1")).values().all(Vec::is_empty));
    }
}
