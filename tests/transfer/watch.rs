use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;
use std::thread::sleep;
use std::time::{Duration, UNIX_EPOCH};

use crate::common::{Process, Site, random_bytes, wait_for};
use crate::status::admin;
use crate::{MB, names_in, wait_for_partial};

fn watch(site: &Site, words: &str) -> Process {
    fs::create_dir_all(site.path("drop")).unwrap();
    site.send(&format!("--watch drop --settle 100ms {words}")).ready()
}

#[track_caller]
fn wait_for_file(site: &Site, name: &str, contents: &[u8]) {
    wait_for(name, || fs::read(site.path("out").join(name)).ok().filter(|got| got == contents));
}

#[test]
fn dropped_files_all_arrive_whole_while_every_service_is_killed_and_restarted() {
    let site = Site::relayed(3, 1);
    site.write("drop/before", "was there before the start");
    let mut relays = [1, 2, 3].map(|path| site.relay(path));
    let (mut receiver, mut sender) = (site.receive("--out out"), watch(&site, ""));
    let (slow_data, mut slow) =
        (random_bytes(9, 4 * MB), File::create(site.path("drop/slow")).unwrap());
    for (round, part) in slow_data.chunks(MB).enumerate() {
        slow.write_all(part).unwrap();
        site.write(format!("drop/deep/{round}/early"), random_bytes(round as u64, 3 * MB));
        sleep(Duration::from_millis(250));
        let victim =
            [&mut sender, &mut receiver, &mut relays[1]].into_iter().nth(round % 3).unwrap();
        victim.kill();
        site.write(format!("drop/while-down-{round}"), "late");
        *victim = match round % 3 {
            0 => watch(&site, ""),
            1 => site.receive("--out out"),
            _ => site.relay(2),
        };
        wait_for_file(&site, &format!("deep/{round}/early"), &random_bytes(round as u64, 3 * MB));
        wait_for_file(&site, &format!("while-down-{round}"), b"late");
        assert!(!site.path("out/slow").exists(), "its writer has not finished");
    }
    drop(slow);
    wait_for_file(&site, "slow", &slow_data);
    wait_for_file(&site, "before", b"was there before the start");
    site.write("drop/before", "changed");
    wait_for_file(&site, "before", b"changed");
    sender.signal("TERM").exits(0);
}

#[test]
fn files_are_removed_only_after_their_receipt_and_a_bad_one_holds_up_no_other() {
    let site = Site::direct(3, 1);
    ["drop/a", "drop/b", "drop/blocked", "drop/skip.tmp", "out/blocked/in-the-way"]
        .iter()
        .for_each(|name| site.write(name, name));
    UnixListener::bind(site.path("drop/socket")).unwrap();
    let mut sender = watch(&site, "--remove-source-files --exclude *.tmp --timeout 1s");
    sender.says("no progress");
    assert_eq!(names_in(&site, "drop").len(), 5);
    let _receiver = site.receive("--out out");
    wait_for("the removals", || {
        (names_in(&site, "drop") == ["blocked", "skip.tmp", "socket"]).then_some(())
    });
    assert_eq!(site.text("out/a") + &site.text("out/b"), "drop/adrop/b");
    sender.says("out/blocked: Is a directory").says("socket");
}

#[test]
fn a_file_that_a_writer_opens_while_it_is_sent_is_not_removed_under_it() {
    let (site, mut data) = (Site::direct(3, 1), random_bytes(1, 3 * MB));
    site.write("drop/log", &data);
    let _receiver = site.receive("--out out");
    let mut sender = watch(&site, "--remove-source-files --rate-limit 1MB");
    wait_for_partial(&site, "log", 1);
    let mut log = File::options().append(true).open(site.path("drop/log")).unwrap();
    sender.event("done");
    log.write_all(b"one more line").unwrap();
    drop(log);
    data.extend(b"one more line");
    wait_for_file(&site, "log", &data);
    wait_for("the removal", || names_in(&site, "drop").is_empty().then_some(()));
}

#[test]
fn nothing_is_missed_or_taken_early_when_the_kernel_drops_events() {
    let site = Site::direct(3, 1);
    let _receiver = site.receive("--out out");
    let mut sender = watch(&site, "--remove-source-files --exclude *.tmp");
    let create = |name: &str| File::create(site.path("drop").join(name)).unwrap();
    let mut closing = create("closes-unseen");
    closing.write_all(b"whole").unwrap();
    site.write("drop/first", "seen");
    wait_for_file(&site, "first", b"seen");

    sender.signal("STOP");
    let queue = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    // Equal events in a row would be merged, so two files take turns.
    let noise = [create("a.tmp"), create("b.tmp")];
    for index in 0..2 * queue.trim().parse::<usize>().unwrap() {
        (&noise[index % 2]).write_all(b"x").unwrap();
    }
    drop(closing);
    let mut opening = create("opens-unseen");
    opening.write_all(b"one").unwrap();
    site.write("drop/unseen/file", "deep");
    sender.signal("CONT");

    wait_for_file(&site, "closes-unseen", b"whole");
    wait_for_file(&site, "unseen/file", b"deep");
    assert!(!site.path("out/opens-unseen").exists());
    opening.write_all(b" two").unwrap();
    drop(opening);
    wait_for_file(&site, "opens-unseen", b"one two");
    wait_for("the removals", || {
        (names_in(&site, "drop") == ["a.tmp", "b.tmp", "unseen"]).then_some(())
    });
}

#[test]
fn a_file_that_never_comes_to_rest_grows_old_in_the_backlog() {
    let site = Site::direct(1, 0);
    let mut sender = watch(&site, "--admin 0");
    let status = format!("status --admin {}", admin(&mut sender));
    let mut log = File::create(site.path("drop/log")).unwrap();
    wait_for("an old backlog", || {
        log.write_all(b"a line\n").unwrap();
        let mut asked = site.run(&status);
        wait_for("the status", || asked.exited().then_some(()));
        let status: serde_json::Value = serde_json::from_slice(&asked.stdout()).unwrap();
        (status["backlog_seconds"].as_u64() >= Some(2)).then_some(())
    });
}

#[test]
fn the_watched_name_may_pass_to_another_folder() {
    let site = Site::direct(1, 0);
    site.write("old/first", "1");
    site.write("new/second", "2");
    symlink("old", site.path("drop")).unwrap();
    let (_receiver, _sender) = (site.receive("--out out"), watch(&site, ""));
    wait_for_file(&site, "first", b"1");
    symlink("new", site.path("next")).unwrap();
    fs::rename(site.path("next"), site.path("drop")).unwrap();
    fs::remove_dir_all(site.path("old")).unwrap();
    wait_for_file(&site, "second", b"2");
}

#[test]
fn a_receivers_folder_within_the_watched_one_is_found_and_left_out() {
    for (inbox, flags) in [("in", ""), ("deep/in", "--remove-source-files")] {
        let site = Site::direct(1, 0);
        site.write("drop/first", "1");
        let _receiver = site.receive(&format!("--out drop/{inbox}"));
        let mut sender = watch(&site, flags);
        sender.says(&format!("drop/{inbox} is no longer sent"));
        // An echo of the second would come no later than the third.
        for name in ["second", "third"] {
            site.write(format!("drop/{name}"), name);
            wait_for(name, || site.path(format!("drop/{inbox}/{name}")).exists().then_some(()));
        }
        assert!(!site.path(format!("drop/{inbox}/{inbox}/second")).exists());
    }
}

#[test]
fn a_folder_that_holds_another_of_its_name_and_time_is_still_sent() {
    let site = Site::direct(1, 0);
    site.write("drop/a/a/file", "");
    for folder in ["drop/a/a", "drop/a"] {
        File::open(site.path(folder)).unwrap().set_modified(UNIX_EPOCH).unwrap();
    }
    let (_receiver, _sender) = (site.receive("--out out"), watch(&site, ""));
    for round in 0..4 {
        site.write("drop/a/a/file", [round]);
        wait_for_file(&site, "a/a/file", &[round]);
    }
}
