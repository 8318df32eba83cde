//! `--bond`, and audits, between real processes.

use serde_json::json;

use crate::common::{Process, Site, random_bytes, wait_for};

fn number(event: &serde_json::Value, field: &str) -> u64 {
    event[field].as_u64().unwrap()
}

#[test]
fn bonding_needs_the_receivers_leave_and_sends_each_byte_once() {
    let (site, bytes) = (Site::direct(3, 1), random_bytes(1, 8 << 20));
    site.write("file", &bytes);
    let receiver = site.receive("--out out");
    site.send("--bond file").exits(1).says("start it with --allow-bond");
    site.send("--bond --pure file").exits(2);
    drop(receiver);

    let mut receiver = site.receive("--out out --allow-bond");
    receiver.signal("HUP").says("reloaded");
    let done = site.send("--bond file").exits(0).says("carried").event("done");
    assert!(
        site.read("out/file") == bytes
            && number(&done, "wire_bytes") < bytes.len() as u64 * 14 / 10
    );
    assert_eq!(
        (&done["audited_blocks"], &done["unprotected_blocks"]),
        (&done["blocks"], &json!(0))
    );
}

#[test]
fn with_a_path_dead_coded_blocks_are_audited_and_pure_ones_are_said_to_be_unprotected() {
    let site = Site::relayed(3, 1);
    site.write("file", random_bytes(1, 2 << 20));
    let (mut receiver, _relays) =
        (site.receive("--out out --admin 127.0.0.1:0"), [site.relay(1), site.relay(2)]);
    let mut send = site.send("file");
    let done = send.exits(0).event("done");
    assert!(number(&done, "audited_blocks") >= 4 && done["unprotected_blocks"] == 0, "{done}");
    assert!(!send.stderr().contains("unprotected"));
    let certain = site.send("--to certain --max-erasure 0 file").exits(0).event("done");
    assert_eq!(
        (number(&certain, "audited_blocks"), number(&certain, "unprotected_blocks")),
        (0, 0)
    );

    let pure = site
        .send("--to pure --pure --patience 100ms file")
        .exits(0)
        .says("blocks are unprotected")
        .event("done");
    assert!(number(&pure, "unprotected_blocks") >= 4 && pure["audited_blocks"] == 0, "{pure}");
    let admin = receiver.says("blocks are unprotected").event("ready")["admin"]
        .as_str()
        .unwrap()
        .to_owned();
    wait_for("the counts", || {
        let status = site.run(&format!("status --admin {admin}")).event("status");
        (status["audited_blocks"] == done["audited_blocks"]
            && status["unprotected_blocks"] == pure["unprotected_blocks"])
            .then_some(())
    });
}

/// Sends `folder` bonded, and stops two of the three relays once it is under way.
fn send_on_one_path(site: &Site, words: &str) -> (Process, Process) {
    site.write("folder/file", random_bytes(1, 6 << 20));
    let (receiver, mut relays) =
        (site.receive("--out out --allow-bond --allow-delete"), [1, 2, 3].map(|it| site.relay(it)));
    let mut send = site.send(&format!("--bond --rate-limit 1MB {words} folder"));
    wait_for("a start", || site.path("out/folder/file.vpec-partial").exists().then_some(()));
    relays[0].signal("STOP");
    relays[2].kill();
    wait_for("the end", || send.exited().then_some(()));
    assert!(site.read("out/folder/file") == site.read("folder/file"));
    (send, receiver)
}

#[test]
fn one_path_finishes_alone_and_both_ends_say_so() {
    let site = Site::relayed(3, 1);
    let (mut send, mut receiver) = send_on_one_path(&site, "");
    for end in [send.exits(0), &mut receiver] {
        let done = end.says("lowered quorum").event("done");
        assert!(
            done["quorum_lowered"] == true && number(&done, "unprotected_blocks") > 0,
            "{done}"
        );
        assert_eq!(done["late"], json!([1, 3]));
    }
}

#[test]
fn what_came_under_a_lowered_quorum_is_compared_by_the_next_run() {
    let site = Site::relayed(3, 1);
    let (mut send, receiver) = send_on_one_path(&site, "");
    send.exits(0).says("so that the next run compares it");
    drop(receiver);
    // What a lone lying path would have left: other bytes, of the right size and time.
    site.write("out/folder/file", random_bytes(2, 6 << 20));
    site.bash("touch -r folder/file out/folder/file").exits(0);
    let (_receiver, _relays) = (site.receive("--out out"), [1, 2, 3].map(|it| site.relay(it)));
    site.send("--quick-check folder").exits(0);
    assert!(site.read("out/folder/file") == site.read("folder/file"));
    assert_eq!(crate::names_in(&site, "out/folder"), ["file"]);
}

#[test]
fn under_a_lowered_quorum_nothing_is_removed_or_deleted() {
    let site = Site::relayed(3, 1);
    site.write("out/folder/stray", "only");
    send_on_one_path(&site, "--delete").0.exits(1).says("nothing is deleted");
    assert_eq!(site.text("out/folder/stray"), "only");
    let site = Site::relayed(3, 1);
    send_on_one_path(&site, "--remove-source-files").0.exits(1).says("removed no file");
}

#[test]
fn plan_shows_what_links_carry_each_way() {
    let plan = |words: &str| {
        let site = Site::empty();
        let event = site.run(&format!("plan --link-rate {words}")).exits(0).event("plan");
        ["coded", "bonded"]
            .map(|way| event[format!("{way}_bytes_per_second")].as_f64().unwrap() / 125_000.0)
    };
    assert_eq!(
        ["50Mbit,20Mbit,5Mbit", "50Mbit,5Mbit,5Mbit", "50Mbit,5Mbit"].map(plan),
        [[40.0, 75.0], [10.0, 60.0], [10.0, 55.0]]
    );
    Site::empty().run("plan --paths 5 --link-rate 1MB,2MB").exits(2).says("2 values for 5 paths");
}
