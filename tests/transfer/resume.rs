use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::time::Duration;

use crate::common::{Site, random_bytes, read_map};
use crate::{MB, assert_arrived, names_in, number, transfer, wait_for_partial};

const LEN: usize = 20 * MB;
const SLOWLY: &str = "file --rate-limit 5MB";

fn site_with_file() -> Site {
    let site = Site::direct(3, 1);
    site.write("file", random_bytes(1, LEN));
    site
}

/// Leaves at least 60% of the file at the receiver, with both ends killed.
fn interrupt(site: &Site) {
    let (_receiver, _sender) = (site.receive("--out out"), site.send(SLOWLY));
    wait_for_partial(site, "file", LEN * 6 / 10);
}

#[track_caller]
fn assert_resumed(site: &Site, done: &serde_json::Value) {
    assert!(number(done, "wire_bytes") <= LEN * 3 / 2 / 2, "{done}");
    assert_arrived(site, "file");
    assert_eq!(names_in(site, "out"), ["file"]);
}

#[test]
fn after_both_ends_are_killed_only_the_rest_is_sent() {
    let site = site_with_file();
    interrupt(&site);
    assert!(read_map(&site.path("out/file.vpec-map")).iter().all(|(_, _, correct)| !correct));
    assert_resumed(&site, &transfer(&site, "file"));
}

#[test]
fn a_killed_sender_resumes_at_a_receiver_that_still_waits_for_it() {
    for mode in ["", "--once"] {
        let site = site_with_file();
        let (mut receiver, mut sender) =
            (site.receive(&format!("--out out {mode}")), site.send(SLOWLY));
        wait_for_partial(&site, "file", LEN * 6 / 10);
        sender.kill();
        assert_resumed(&site, &site.send("file").exits(0).event("done"));
        if mode == "--once" {
            receiver.exits(0);
        }
    }
}

#[test]
fn a_sender_carries_on_when_its_receiver_is_killed_and_comes_back() {
    let site = site_with_file();
    let (mut receiver, mut sender) = (site.receive("--out out --once"), site.send(SLOWLY));
    wait_for_partial(&site, "file", LEN * 6 / 10);
    receiver.kill();
    let done = site.receive("--out out --once").exits(0).event("done");
    sender.exits(0).says("resuming");
    assert_resumed(&site, &done);
}

#[test]
fn ctrl_c_at_either_end_tells_the_other_and_leaves_a_true_map() {
    for interrupts_sender in [true, false] {
        let site = site_with_file();
        let (mut receiver, mut sender) = (site.receive("--out out --once"), site.send(SLOWLY));
        wait_for_partial(&site, "file", LEN * 6 / 10);
        if interrupts_sender { &mut sender } else { &mut receiver }.signal("INT");
        for end in [&mut sender, &mut receiver] {
            end.exits(1).says("interrupted");
        }
        let kept = site.read("out/file.vpec-partial").len();
        assert_eq!(
            read_map(&site.path("out/file.vpec-map")),
            [(0, kept, true), (kept, LEN - kept, false)]
        );
        assert_resumed(&site, &transfer(&site, "file"));
    }
}

#[test]
fn a_damaged_partial_or_a_changed_source_never_gives_a_wrong_file() {
    let open = |site: &Site, name: &str| File::options().write(true).open(site.path(name)).unwrap();
    let site = site_with_file();
    interrupt(&site);
    let (partial, map) = (site.read("out/file.vpec-partial"), site.read("out/file.vpec-map"));
    type Change = fn(&File);
    let changes: [(&str, Change); 5] = [
        // What a power cut can do to bytes that were not synced.
        ("out/file.vpec-partial", |file| file.write_all_at(&[0; 9000], 3 * MB as u64).unwrap()),
        ("out/file.vpec-partial", |file| file.set_len(30 * MB as u64).unwrap()),
        ("file", |file| file.write_all_at(b"changed", 5).unwrap()),
        ("file", |file| file.set_len(5 * MB as u64 + 1).unwrap()),
        ("file", |file| file.set_len(0).and_then(|()| file.set_len(9 * MB as u64)).unwrap()),
    ];
    for (name, change) in changes {
        site.write("out/file.vpec-partial", &partial);
        site.write("out/file.vpec-map", &map);
        change(&open(&site, name));
        transfer(&site, "file");
        assert_arrived(&site, "file");
        assert_eq!(names_in(&site, "out"), ["file"]);
        fs::remove_file(site.path("out/file")).unwrap();
    }
}

#[test]
fn what_is_there_is_judged_by_content_and_not_sent_again() {
    let site = site_with_file();
    transfer(&site, "file");
    let again = transfer(&site, "file");
    assert!(number(&again, "reused_bytes") == LEN && number(&again, "wire_bytes") < LEN / 100);

    let target = File::options().write(true).open(site.path("out/file")).unwrap();
    let modified = target.metadata().unwrap().modified().unwrap();
    target.write_all_at(b"rot", 7 * MB as u64).unwrap();
    target.set_modified(modified).unwrap();
    assert!(number(&transfer(&site, "file"), "wire_bytes") < LEN / 20);
    assert_arrived(&site, "file");

    for len in [LEN + 5, 1 << 20, 10, 0] {
        File::options().write(true).open(site.path("file")).unwrap().set_len(len as u64).unwrap();
        transfer(&site, "file");
        assert_arrived(&site, "file");
    }
}

#[test]
fn the_holes_of_an_erased_file_are_filled() {
    let site = Site::relayed(3, 1);
    site.write("file", random_bytes(2, LEN));
    let (mut proxy, mut receiver) =
        (site.chaos("--attack forge --on 1"), site.receive("--out out --once"));
    site.send("file --pure --no-repair").exits(3);
    receiver.exits(3);
    assert_eq!(names_in(&site, "out"), ["file.vpec-map", "file.vpec-partial"]);
    proxy.kill();
    let _proxy = site.chaos("--attack none --on 1");
    assert!(number(&transfer(&site, "file"), "reused_bytes") > 0);
    assert_arrived(&site, "file");
    assert_eq!(names_in(&site, "out"), ["file"]);
}

#[test]
fn files_that_only_share_the_partial_names_are_kept() {
    let site = Site::direct(3, 1);
    site.write("tree/a", random_bytes(3, 2 * MB));
    site.write("tree/a.vpec-partial", random_bytes(4, 2 * MB));
    site.write("tree/a.vpec-map", "# vpec map, version 1\n");
    site.write("b", random_bytes(5, 2 * MB));
    site.write("out/b.vpec-partial", "someone's own");
    site.write("out/b.vpec-map", "# vpec map, version 2\n");
    for _ in 0..2 {
        transfer(&site, "tree b");
        assert_arrived(&site, "tree");
        assert_arrived(&site, "b");
        assert_eq!(
            site.text("out/b.vpec-partial") + &site.text("out/b.vpec-map"),
            "someone's own# vpec map, version 2\n"
        );
    }
}

#[test]
fn a_crash_just_as_the_partial_file_is_made_or_renamed_leaves_nothing_behind() {
    let site = Site::direct(3, 1);
    site.write("file", random_bytes(7, 2 * MB));
    for (name, contents) in [("partial", ""), ("map", "# vpec map, version 1\n")] {
        let name = format!("out/file.vpec-{name}");
        site.write(&name, contents);
        fs::set_permissions(site.path(name), fs::Permissions::from_mode(0o600)).unwrap();
        transfer(&site, "file");
        assert_arrived(&site, "file");
        assert_eq!(names_in(&site, "out"), ["file"]);
    }
}

#[test]
fn kills_at_seeded_moments_end_in_an_identical_tree() {
    let site = Site::direct(3, 1);
    let mut rng = fastrand::Rng::with_seed(6);
    for index in 0..400 {
        let len = if index % 80 == 0 { 3 * MB } else { rng.usize(..20_000) };
        site.write(format!("tree/{}/{index}", index % 9), random_bytes(index, len));
    }
    for _ in 0..10 {
        let mut ends = [site.receive("--out out"), site.send("tree --rate-limit 5MB")];
        std::thread::sleep(Duration::from_millis(rng.u64(20..700)));
        ends[rng.usize(..2)].kill();
        std::thread::sleep(Duration::from_millis(rng.u64(..50)));
    }
    transfer(&site, "tree");
    assert_arrived(&site, "tree");
}

#[test]
fn a_source_that_is_touched_during_a_resume_costs_no_earlier_progress() {
    let site = site_with_file();
    interrupt(&site);
    let before = site.path("out/file.vpec-partial").metadata().unwrap().len() as usize;
    let (mut receiver, mut sender) =
        (site.receive("--out out --once"), site.send("file --rate-limit 500kB"));
    wait_for_partial(&site, "file", before + 1);
    fs::hard_link(site.path("file"), site.path("link")).unwrap();
    sender.exits(1).says("it changed while it was being sent");
    receiver.exits(1);
    assert_eq!(read_map(&site.path("out/file.vpec-map")), []);
    assert_resumed(&site, &transfer(&site, "file"));
}
