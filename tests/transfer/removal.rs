//! `--remove-source-files` never removes an only copy.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;

use crate::common::{Process, Site, random_bytes, wait_for};
use crate::{MB, names_in, transfer, wait_for_partial};

const SAME_FOLDER: &str = "the receiver seems to write to this same folder";

#[test]
fn files_and_links_go_while_folders_and_what_was_not_sent_stay() {
    let (site, long) = (Site::direct(3, 1), "n".repeat(255));
    let names = ["tree/a", "tree/same", "tree/deep/b", &format!("tree/{long}"), "alone"];
    names.iter().for_each(|name| site.write(name, name));
    site.write("tree/skip.tmp", "");
    site.write("out/tree/same", "tree/same");
    fs::hard_link(site.path("tree/a"), site.path("tree/twin")).unwrap();
    symlink("a", site.path("tree/link")).unwrap();
    UnixListener::bind(site.path("tree/socket")).unwrap();
    let _receiver = site.receive("--out out");
    site.send("tree alone --remove-source-files --exclude *.tmp").exits(1).says("tree/socket");
    assert_eq!(names_in(&site, "tree"), ["deep", "skip.tmp", "socket"]);
    assert!(names_in(&site, "tree/deep").is_empty() && !site.path("alone").exists());
    names.iter().for_each(|name| assert_eq!(site.text(&format!("out/{name}")), *name));
    assert_eq!([site.text("out/tree/twin"), site.text("out/tree/link")], ["tree/a"; 2]);
}

#[test]
fn nothing_is_removed_when_the_receiver_could_not_store_everything() {
    let site = Site::direct(3, 1);
    ["tree/a", "tree/b", "out/tree/b/in-the-way"].iter().for_each(|name| site.write(name, name));
    let _receiver = site.receive("--out out");
    site.send("tree --remove-source-files").exits(1).says("removed no file");
    assert_eq!(names_in(&site, "tree"), ["a", "b"]);
}

#[test]
fn a_file_that_is_open_for_writing_is_kept_and_one_that_is_read_is_not() {
    let site = Site::direct(3, 1);
    site.write("tree/read", "whole");
    let mut writer = File::create(site.path("tree/written")).unwrap();
    writer.write_all(b"the start").unwrap();
    let _reader = File::open(site.path("tree/read")).unwrap();
    let _receiver = site.receive("--out out");
    site.send("tree --remove-source-files")
        .exits(1)
        .says("kept tree/written: a program has it open for writing");
    assert_eq!(names_in(&site, "tree"), ["written"]);
}

#[test]
fn a_file_that_is_opened_or_replaced_after_it_was_read_is_kept() {
    let site = Site::direct(3, 1);
    ["opened", "replaced"].iter().for_each(|name| site.write(name, "old"));
    site.write("new", "a newer one");
    let _receiver = site.receive("--out out");
    let (mut sender, input) = site.send_piped("opened replaced /dev/stdin --remove-source-files");
    wait_for("both files", || site.path("out/replaced").exists().then_some(()));
    let _writer = File::options().append(true).open(site.path("opened")).unwrap();
    fs::rename(site.path("new"), site.path("replaced")).unwrap();
    drop(input);
    sender
        .exits(1)
        .says("kept opened: a program has it open")
        .says("kept replaced: it has changed");
    assert_eq!([site.text("opened"), site.text("replaced")], ["old", "a newer one"]);
}

fn fill_shared_folder(site: &Site) -> Vec<u8> {
    let large = random_bytes(1, 2 * MB);
    site.write("out/shared/large", &large);
    site.write("out/shared/small", "only");
    site.write("out/shared/empty", "");
    symlink("small", site.path("out/shared/link")).unwrap();
    large
}

#[track_caller]
fn assert_all_kept(site: &Site, sender: &mut Process, large: &[u8]) {
    let names = ["empty", "large", "link", "small"];
    for name in names {
        sender.says(&format!("shared/{name}: its own copy has taken its place")).says(SAME_FOLDER);
    }
    assert_eq!(names_in(site, "out/shared"), names);
    assert!(site.read("out/shared/large") == large && site.text("out/shared/link") == "only");
}

#[test]
fn nothing_is_removed_from_the_receivers_own_folder() {
    let site = Site::direct(3, 1);
    let large = fill_shared_folder(&site);
    symlink("out", site.path("alias")).unwrap();
    let _receiver = site.receive("--out alias");
    assert_all_kept(&site, site.send("out/shared --remove-source-files").exits(1), &large);
    let mut watcher = site.send("--watch out --settle 10ms --remove-source-files");
    assert_all_kept(&site, &mut watcher, &large);
}

#[test]
fn an_interrupted_or_erased_file_is_kept() {
    let site = Site::relayed(3, 1);
    site.write("file", random_bytes(2, 2 * MB));
    let (_proxy, _receiver) = (site.chaos("--attack forge --on 2"), site.receive("--out out"));
    let mut sender = site.send("file --remove-source-files --rate-limit 10k");
    wait_for_partial(&site, "file", 1);
    sender.signal("INT").exits(1).says("to resume, run the same command again");
    site.send("file --remove-source-files --pure --no-repair").exits(3).says("removed no file");
    assert!(site.read("file") == random_bytes(2, 2 * MB));
}

#[test]
fn what_a_killed_sender_had_set_aside_gets_its_name_back() {
    let site = Site::direct(3, 1);
    site.write("tree/a.vpec-removing", "set aside");
    site.write("tree/b.vpec-removing", "older");
    site.write("tree/b", "newer");
    transfer(&site, "tree --remove-source-files");
    assert_eq!(names_in(&site, "out/tree"), ["a", "b", "b.vpec-removing"]);
    assert_eq!([site.text("out/tree/a"), site.text("out/tree/b")], ["set aside", "newer"]);
    assert!(names_in(&site, "tree").is_empty());
}

#[test]
fn a_receiver_that_hands_on_a_stream_lets_nothing_be_removed() {
    let site = Site::direct(1, 0);
    for contents in ["only", ""] {
        site.write("file", contents);
        let mut receiver = site.receive("--stdout");
        site.send("file --remove-source-files").exits(1).says("cannot tell that it reaches a disk");
        assert!(receiver.exits(1).stdout().is_empty());
        assert_eq!(site.text("file"), contents);
    }
}
