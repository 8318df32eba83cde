//! What is waited for, what is not, and what the user is told of it.

use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use crate::common::forwarder::{Conditions, Forwarder};
use crate::common::{Site, random_bytes};
use crate::{MB, assert_arrived, number, transfer, wait_for_partial};

fn site_with_file(len: usize) -> Site {
    let site = Site::direct(3, 1);
    site.write("file", random_bytes(1, len));
    site
}

#[test]
fn a_sender_that_was_stopped_goes_on_or_resumes() {
    // The receiver outlasts the pause, or forgets the transfer in it.
    for (receiver_timeout, resumes) in [("60s", false), ("2s", true)] {
        let site = site_with_file(6 * MB);
        let _receiver = site.receive(&format!("--out out --timeout {receiver_timeout}"));
        let mut sender = site.send("file --rate-limit 2MB --timeout 4s");
        wait_for_partial(&site, "file", MB);
        sender.signal("STOP");
        sleep(Duration::from_secs(6));
        let done = sender.signal("CONT").exits(0).event("done");
        assert_eq!(number(&done, "reused_bytes") > 0, resumes);
        assert_arrived(&site, "file");
    }
}

#[test]
fn a_receiver_that_was_stopped_goes_on() {
    let site = site_with_file(6 * MB);
    let mut receiver = site.receive("--out out --once --timeout 4s");
    let mut sender = site.send("file --rate-limit 2MB --timeout 60s");
    wait_for_partial(&site, "file", MB);
    receiver.signal("STOP");
    sleep(Duration::from_secs(6));
    receiver.signal("CONT").exits(0);
    sender.exits(0);
    assert_arrived(&site, "file");
}

#[test]
fn one_path_cannot_start_the_clock_of_a_waiting_receiver() {
    let site = site_with_file(1000);
    let one_path =
        site.text("keys/sender.toml").replace(":4402", ":4702").replace(":4403", ":4703");
    site.run("key new keys/other.key").exits(0);
    site.write("keys/stranger.toml", one_path.replace("end-to-end.key", "other.key"));
    site.write("keys/lonely.toml", one_path);
    let mut receiver = site.receive("--out out --once --timeout 2s");
    site.run("send -c keys/stranger.toml file --timeout 2s").exits(1);
    site.run("send -c keys/lonely.toml file --timeout 3s")
        .exits(1)
        .says("path 1: connected, and waiting for the other paths");
    receiver.says("refused a sender on path 1");
    site.send("file").exits(0);
    receiver.exits(0);
    assert_arrived(&site, "file");
}

#[test]
fn a_path_that_never_connected_is_named_with_its_cause_even_when_quiet() {
    let cases = [
        (":4403", ":4703", "no answer; check that vpec is running"),
        ("key = \"sender-3", "key = \"sender-2", "refused our key"),
        (
            "key = \"sender-3",
            "interface = \"nowhere0\"\nkey = \"sender-3",
            "what `ip address` lists",
        ),
    ];
    for (from, to, cause) in cases {
        let site = site_with_file(1000);
        site.edit("keys/sender.toml", from, to);
        let mut receiver = site.receive("--out out --once -q");
        let log = site.send("file -q --patience 2s").exits(0).says(cause).stderr();
        assert!(log.matches(" is down").count() == 1 && log.contains("path 3 ("), "{log}");
        receiver.exits(0).says("path 3 never connected");
    }
}

#[test]
fn patience_decides_whether_a_far_path_is_waited_for() {
    let site = site_with_file(MB);
    let paths = Forwarder::on_all(&site);
    paths[2].set(Conditions { delay: Duration::from_millis(600), ..Conditions::default() });
    let hasty = transfer(&site, "file --patience 1ms");
    assert!(hasty["late"].as_array().unwrap().contains(&json!(3)), "{hasty}");
    std::fs::remove_dir_all(site.path("out")).unwrap();
    assert_eq!(number(&transfer(&site, "file --patience 1m"), "short_blocks"), 0);
    assert_arrived(&site, "file");
}
