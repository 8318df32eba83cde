//! The sender's options, its warnings, and what it shows.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::process::Command;
use std::time::SystemTime;

use crate::common::{Process, Site, VPEC, needs, random_bytes, wait_for};
use crate::{MB, assert_arrived, names_in, number, transfer, wait_for_partial};

#[test]
fn permissions_and_times_can_each_be_left_alone() {
    for (flag, mode, has_old_time) in [("--no-perms", 0o600, true), ("--no-times", 0o750, false)] {
        let site = Site::direct(3, 1);
        for (name, mode) in [("file", 0o750), ("out/file", 0o600)] {
            site.write(name, name);
            fs::set_permissions(site.path(name), Permissions::from_mode(mode)).unwrap();
        }
        File::open(site.path("file")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        transfer(&site, &format!("file {flag}"));
        let got = site.path("out/file").metadata().unwrap();
        assert_eq!((got.mode() & 0o777, got.mtime() == 0), (mode, has_old_time), "{flag}");
        assert_eq!(site.text("out/file"), "file");
    }
}

#[test]
fn a_file_that_vanishes_is_an_error_only_without_allow_changes() {
    for (flag, exit) in [("", 1), ("--allow-changes", 0)] {
        let site = Site::direct(3, 1);
        ["tree/stays", "tree/goes", "tree/deep/goes"].iter().for_each(|name| site.write(name, "x"));
        let mut receiver = site.receive("--out out --once");
        // All is listed before the pipe is read, and the files are opened only after its end.
        let (mut sender, mut input) = site.send_piped(&format!("/dev/stdin tree {flag}"));
        input.write_all(b"x").unwrap();
        wait_for_partial(&site, "stdin", 1);
        fs::remove_file(site.path("tree/goes")).unwrap();
        fs::remove_dir_all(site.path("tree/deep")).unwrap();
        drop(input);
        sender.exits(exit).says("tree/goes").says("tree/deep/goes").says("has vanished");
        receiver.exits(exit);
        assert_eq!(names_in(&site, "out/tree"), ["deep", "stays"]);
    }
}

#[test]
fn with_allow_changes_a_file_is_sent_as_read_and_named_and_never_removed() {
    let (site, data) = (Site::direct(3, 1), random_bytes(1, 100 * MB));
    for (new_len, is_stored) in [(50 * MB, false), (101 * MB, true)] {
        site.write("file", &data);
        let mut receiver = site.receive(if is_stored { "--out out --once" } else { "--stdout" });
        let remove = if is_stored { "--remove-source-files" } else { "" };
        // The sender can get no further than its window while the receiver is stopped.
        let mut sender = site.send(&format!("file --allow-changes --timeout 2m {remove}"));
        match is_stored {
            true => wait_for_partial(&site, "file", 1),
            false => wait_for("the start", || (!receiver.stdout().is_empty()).then_some(())),
        }
        receiver.signal("STOP");
        File::options()
            .write(true)
            .open(site.path("file"))
            .unwrap()
            .set_len(new_len as u64)
            .unwrap();
        receiver.signal("CONT");
        sender.exits(0).says("file changed while it was being sent, and is sent as read");
        assert_eq!(sender.stderr().contains("so it is not removed"), is_stored);
        receiver.exits(0);
        let got = if is_stored { site.read("out/file") } else { receiver.stdout() };
        assert!(got == data[..new_len.min(data.len())]);
        assert!(site.path("file").exists());
    }
}

#[test]
fn a_sparse_file_is_resent_at_the_cost_of_its_data() {
    const SIZE: u64 = 1 << 40;
    let site = Site::direct(3, 1);
    let file = File::create(site.path("sparse")).unwrap();
    file.write_all_at(b"the end", SIZE).unwrap();
    file.write_all_at(&[0; MB], SIZE / 4).unwrap();
    transfer(&site, "sparse");
    let done = transfer(&site, "sparse");
    assert_eq!(done["reused_bytes"], done["bytes"]);
    assert!(number(&done, "wire_bytes") < MB, "{done}");

    file.write_all_at(b"in a hole", SIZE / 2 + 5).unwrap();
    assert!(number(&transfer(&site, "sparse"), "wire_bytes") < 2 * MB);
    let (copy, mut bytes) = (File::open(site.path("out/sparse")).unwrap(), [0; 11]);
    copy.read_exact_at(&mut bytes, SIZE / 2 + 4).unwrap();
    assert_eq!((&bytes, copy.metadata().unwrap().len()), (b"\0in a hole\0", SIZE + 7));
}

#[test]
fn a_file_with_a_nominal_size_gets_advice_that_works() {
    needs::file("/sys/devices/system/cpu/possible");
    let site = Site::direct(3, 1);
    let _receiver = site.receive("--out out");
    for name in ["/sys/devices/system/cpu/possible", "/proc/version"] {
        for flag in ["", "--allow-changes"] {
            let mut sender = site.send(&format!("{name} {flag}"));
            sender.exits(1).says("is only nominal").says("`send - --name NAME < FILE`");
        }
        site.bash(&format!("$SEND - --name copy < {name}")).exits(0);
        assert_eq!(site.read("out/copy"), fs::read(name).unwrap());
        // What the receiver has is then compared with bytes that are not there.
        site.write("out/possible", [1; 1 << 16]);
    }
    site.send("/sys/devices/system/cpu/possible").exits(1).says("is only nominal");
}

#[test]
fn a_wide_and_deep_tree_is_sent_and_removed_with_few_open_files() {
    needs::programs("prlimit diff find");
    let site = Site::direct(3, 1);
    for top in ["tree", "expected/tree"] {
        for index in 0..200 {
            site.write(format!("{top}/{index}/file"), index.to_string());
            site.write(format!("{top}/{}file", "d/".repeat(index / 2)), "deep");
        }
    }
    let _receiver = site.receive("--out out");
    site.send_under("prlimit --nofile=32:32", "tree").exits(0);
    assert_arrived(&site, "tree");
    site.send_under("prlimit --nofile=32:32", "tree --remove-source-files").exits(0);
    site.bash("diff -r expected out && [ -z \"$(find tree -type f)\" ]").exits(0);
}

#[test]
fn keys_are_warned_of_unless_they_are_excluded() {
    let site = Site::direct(3, 1);
    site.write("home/copy", site.read("keys/sender-1.key"));
    site.write("home/note", "x".repeat(site.read("keys/sender-1.key").len()));
    let _receiver = site.receive("--out out");
    let mut sender = site.send("-q keys home");
    sender.exits(0).says("keys/end-to-end.key, which is a secret key").says("home/copy, which");
    assert!(!sender.stderr().contains("home/note"));
    assert!(!site.send("keys --exclude *.key").exits(0).stderr().contains("secret key"));
}

#[test]
fn a_pattern_that_starts_outside_the_folder_is_warned_of() {
    let site = Site::direct(3, 1);
    ["up/ex/cache/a", "up/ex/ex/real"].iter().for_each(|name| site.write(name, "x"));
    let _receiver = site.receive("--out out");
    for pattern in ["ex/cache", "up/ex/cache/", "./cache", "/ex/cache/*"] {
        let mut sender = site.send(&format!("-q up/ex --exclude {pattern}"));
        sender
            .exits(0)
            .says(&format!("--exclude {pattern} matches nothing"))
            .says("exclude /cache");
    }
    let fine = "up/ex --exclude /cache --exclude ex/real --exclude *.tmp --exclude no/such";
    assert!(!site.send(fine).exits(0).stderr().contains("matches nothing"));
}

#[test]
fn verbose_lists_the_files_and_the_summary_tells_sent_from_reused() {
    let site = Site::direct(3, 1);
    site.write("tree/new\x1b", [1; 300]);
    ["tree/old", "out/tree/old"].iter().for_each(|name| site.write(name, [2; 500]));
    let _receiver = site.receive("--out out");
    let mut sender = site.send("-v tree");
    sender.exits(0).says("sent tree/new\\u{1b}\n").says("reused tree/old\n");
    sender.says("sent 300 B in").says("reused 500 B that was already there");
    assert!(!site.send("tree").exits(0).stderr().contains("tree/old"));
}

#[test]
fn a_terminal_shows_the_file_and_each_paths_rate_and_state() {
    needs::programs("script");
    let site = Site::relayed(3, 1);
    site.write("tree/large", random_bytes(2, 20 * MB));
    let _services = (site.receive("--out out"), site.relay(1), site.relay(2));
    let send = "exec \"$VPEC\" send -c keys/sender.toml tree --rate-limit 100k";
    let mut script = Command::new("script");
    script.args(["-qfc", send, "/dev/null"]).env("VPEC", VPEC).env("TERM", "xterm");
    let terminal = Process::spawn(script.current_dir(site.dir.path()));
    wait_for("the display", || {
        let screen = String::from_utf8_lossy(&terminal.stdout()).into_owned();
        let shows = |path: &str, state: &str| {
            let line =
                |rest: &str| rest.get(..10 + state.len()).is_some_and(|s| s.ends_with(state));
            screen.split(path).any(line)
        };
        let has_all = shows("path 1: ", "/s  up") && shows("path 3: ", "/s  down");
        (has_all && screen.contains("KiB/s  up") && screen.contains("tree/large")).then_some(())
    });
}

#[test]
fn a_link_to_a_device_arrives_as_a_link_with_a_warning() {
    let site = Site::direct(1, 0);
    std::os::unix::fs::symlink("/dev/null", site.path("volume")).unwrap();
    let _receiver = site.receive("--out out");
    site.send("volume").exits(0).says("only the link is sent").says("< volume");
    assert!(site.path("out/volume").is_symlink());
}
