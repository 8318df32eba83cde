use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, SystemTime};

use serde_json::json;

use crate::common::{Process, Site, VPEC, is_root, needs, random_bytes};
use crate::{MB, assert_arrived, names_in, number, transfer, wait_for_partial};

fn chmod(site: &Site, name: &str, mode: u32) {
    fs::set_permissions(site.path(name), Permissions::from_mode(mode)).unwrap();
}

/// Runs `vpec` as a user to whom modes apply, who owns the whole site.
fn as_ordinary_user(site: &Site, words: &str) -> Process {
    const NOBODY: u32 = 65534;
    if !is_root() {
        return site.run(words);
    }
    needs::root();
    assert!(
        Command::new("chown")
            .args(["-hR", "65534:65534"])
            .arg(site.dir.path())
            .status()
            .unwrap()
            .success()
    );
    // Through its own folder, since that user may not be able to reach the build folder.
    if !site.path("vpec").exists() {
        assert!(Command::new("cp").arg(VPEC).arg(site.path("vpec")).status().unwrap().success());
    }
    let mut command = Command::new(site.path("vpec"));
    Process::spawn(
        command
            .uid(NOBODY)
            .gid(NOBODY)
            .current_dir(site.dir.path())
            .arg("--json")
            .args(words.split(' ')),
    )
}

#[test]
fn every_legal_name_arrives_and_is_escaped_when_shown() {
    let site = Site::direct(3, 1);
    let long = "n".repeat(255);
    let names: [&[u8]; 8] = [
        b"\xe2",
        "报告".as_bytes(),
        b"a\nb\x1b[2J",
        b"-rf",
        b" ",
        b"...",
        b"a\\b:c*",
        long.as_bytes(),
    ];
    for (seed, name) in (0..).zip(names) {
        site.write(
            OsStr::from_bytes(&[b"tree/", name, b"/", name].concat()),
            random_bytes(seed, 2 * MB),
        );
    }
    transfer(&site, "tree");
    assert_arrived(&site, "tree");

    UnixListener::bind(site.path(OsStr::from_bytes(b"tree/s\n\x1b[2J\xe2"))).unwrap();
    let (mut receiver, mut sender) = (site.receive("--out out --once"), site.send("tree"));
    for end in [&mut sender, &mut receiver] {
        end.exits(1).says(r"skipped tree/s\n\u{1b}[2J\xe2: it is a socket");
        assert!(
            !end.stderr().contains('\x1b')
                && !end.event("error")["message"].as_str().unwrap().contains(['\x1b', '\n'])
        );
    }
    assert_eq!(names_in(&site, "out/tree").len(), names.len());
}

#[test]
fn links_modes_times_and_empty_things_arrive_as_they_were() {
    let site = Site::direct(3, 1);
    for (name, mode) in
        [("tree/run", 0o755), ("tree/private", 0o600), ("tree/locked/read-only", 0o400)]
    {
        site.write(name, name);
        chmod(&site, name, mode);
    }
    site.write("tree/empty-file", "");
    fs::create_dir_all(site.path("tree/empty/inner")).unwrap();
    for (target, name) in [
        ("locked", "to-folder"),
        ("gone", "dangling"),
        ("/etc/hostname", "absolute"),
        ("../..", "up"),
        ("loop", "loop"),
    ] {
        symlink(target, site.path("tree").join(name)).unwrap();
    }
    let old = SystemTime::UNIX_EPOCH - Duration::new(86_400, 123);
    File::open(site.path("tree/run")).unwrap().set_modified(old).unwrap();
    chmod(&site, "tree/locked", 0o555);
    let mut receiver = as_ordinary_user(&site, "receive -c keys/receiver.toml --out out").ready();
    for change in ["first", "second"] {
        site.send("tree").exits(0);
        assert_arrived(&site, "tree");
        chmod(&site, "tree/locked/read-only", 0o600);
        site.write("tree/locked/read-only", change);
        chmod(&site, "tree/private", 0o640);
    }
    site.send("tree/to-folder tree/empty/").exits(0);
    assert!(site.path("out/to-folder").is_symlink() && site.path("out/empty/inner").is_dir());
    receiver.signal("TERM").exits(0);
    ["tree/locked", "out/tree/locked"].iter().for_each(|name| chmod(&site, name, 0o755));
}

#[test]
fn set_id_bits_are_dropped() {
    let site = Site::direct(3, 1);
    site.write("tool", "x");
    chmod(&site, "tool", 0o6755);
    transfer(&site, "tool");
    assert_eq!(site.path("out/tool").metadata().unwrap().mode() & 0o7777, 0o755);
}

#[test]
fn nothing_is_written_through_a_link_at_the_receiver() {
    let site = Site::direct(3, 1);
    site.write("tree/inside", "new");
    site.write("file", random_bytes(1, 2 * MB));
    site.write("victim/kept", "old");
    fs::create_dir(site.path("out")).unwrap();
    symlink("../victim", site.path("out/tree")).unwrap();
    for name in ["file", "file.vpec-partial", "file.vpec-map"] {
        symlink("../victim/kept", site.path("out").join(name)).unwrap();
    }
    let _receiver = site.receive("--out out");
    site.send("tree file").exits(1).says("cannot write out/tree: a link has that name");
    assert_arrived(&site, "file");
    assert_eq!(
        (names_in(&site, "victim"), site.text("victim/kept")),
        (vec!["kept".to_owned()], "old".to_owned())
    );
}

#[test]
fn pipes_devices_and_files_without_a_size_never_arrive_empty() {
    let site = Site::direct(3, 1);
    site.write("tree/file", "x");
    assert!(Command::new("mkfifo").arg(site.path("tree/pipe")).status().unwrap().success());
    let _receiver = site.receive("--out out");
    let mut sender = site.send("tree /dev/null /proc/version");
    sender
        .exits(1)
        .says("skipped tree/pipe")
        .says("skipped /dev/null")
        .says("skipped /proc/version");
    assert_eq!([names_in(&site, "out"), names_in(&site, "out/tree")], [["tree"], ["file"]]);
}

#[test]
fn holes_stay_holes_past_4_gib() {
    let site = Site::direct(3, 1);
    let (file, len) = (File::create(site.path("sparse")).unwrap(), (4 << 30) + 1);
    let marks = [5, 1 << 31, len - 1];
    for round in [b"a", b"b"] {
        marks.iter().for_each(|&at| {
            file.write_all_at(if at == 1 << 31 { round } else { b"x" }, at).unwrap()
        });
        assert_eq!(number(&transfer(&site, "sparse"), "bytes") as u64, len);
        let got = File::open(site.path("out/sparse")).unwrap();
        assert_eq!(got.metadata().unwrap().len(), len);
        assert!(got.metadata().unwrap().blocks() <= file.metadata().unwrap().blocks() + 64);
        for at in marks.map(|at| at.saturating_sub(9999)) {
            let [mut sent, mut arrived] = [[1; 10_000]; 2];
            File::open(site.path("sparse")).unwrap().read_exact_at(&mut sent, at).unwrap();
            got.read_exact_at(&mut arrived, at).unwrap();
            assert_eq!(sent, arrived);
        }
    }
    File::create(site.path("all-hole")).unwrap().set_len(3 << 20).unwrap();
    transfer(&site, "all-hole");
    assert_arrived(&site, "all-hole");
}

#[test]
fn unreadable_entries_are_named_and_the_rest_arrive() {
    let site = Site::direct(3, 1);
    ["tree/a", "tree/secret", "tree/closed/inner", "tree/z"]
        .iter()
        .for_each(|name| site.write(name, name));
    ["tree/secret", "tree/closed"].iter().for_each(|name| chmod(&site, name, 0));
    let mut receiver = site.receive("--out out --once");
    let mut sender = as_ordinary_user(&site, "send -c keys/sender.toml tree");
    for end in [&mut sender, &mut receiver] {
        end.exits(1).says("tree/secret: Permission denied").says("tree/closed: Permission denied");
    }
    assert_eq!(names_in(&site, "out/tree"), ["a", "z"]);
    chmod(&site, "tree/closed", 0o700);
}

#[test]
fn a_source_that_changes_never_takes_the_real_name() {
    let changes: [fn(&File); 3] = [
        |file| file.set_len(100).unwrap(),
        |file| file.write_all_at(b"more", 50 * MB as u64).unwrap(),
        |file| {
            let modified = file.metadata().unwrap().modified().unwrap();
            file.write_all_at(b"rewritten", 0).unwrap();
            file.set_modified(modified).unwrap();
        },
    ];
    let (site, data) = (Site::direct(3, 1), random_bytes(2, 50 * MB));
    for change in changes {
        site.write("file", &data);
        site.write("out/file", "old");
        let (mut receiver, mut sender) =
            (site.receive("--out out --once"), site.send("file --rate-limit 1MB"));
        wait_for_partial(&site, "file", 1);
        change(&File::options().write(true).open(site.path("file")).unwrap());
        for end in [&mut sender, &mut receiver] {
            assert!(
                number(
                    &end.exits(1).says("file: it changed while it was being sent").event("done"),
                    "bytes"
                ) < 25 * MB
            );
        }
        assert_eq!((names_in(&site, "out").len(), site.text("out/file")), (1, "old".to_owned()));
    }
}

#[test]
fn an_unwritable_target_is_named_at_both_ends_and_left_intact() {
    let site = Site::direct(3, 1);
    site.write("file", "new");
    site.write("out/file", "old");
    chmod(&site, "out", 0o555);
    let mut receiver =
        as_ordinary_user(&site, "receive -c keys/receiver.toml --out out --once").ready();
    for end in [&mut site.send("file"), &mut receiver] {
        end.exits(1).says("cannot write to the folder out: Permission denied");
    }
    assert_eq!(site.text("out/file"), "old");
    chmod(&site, "out", 0o755);
}

#[test]
fn a_full_disk_is_named_at_both_ends_and_leaves_the_old_file() {
    needs::private_mounts();
    check_full("unshare -rm sh", "mount -t tmpfs -o size=2m none out", "No space left on device");
}

#[test]
fn a_size_limit_is_named_at_both_ends_and_leaves_the_old_file() {
    check_full("env sh", "ulimit -f 4000", "File too large");
}

/// Sends a file that is too large for a receiver that `shell` starts after running `limit`.
fn check_full(shell: &str, limit: &str, cause: &str) {
    let site = Site::direct(3, 1);
    site.write("file", random_bytes(3, 8 * MB));
    fs::create_dir(site.path("out")).unwrap();
    let script = format!(
        "{limit}; echo old >out/file; \"$0\" --json receive -c keys/receiver.toml --out out \
         --once; s=$?; cp out/file after; exit $s"
    );
    let words: Vec<&str> = shell.split(' ').chain(["-c", &script, VPEC]).collect();
    let mut receiver =
        Process::spawn(Command::new(words[0]).args(&words[1..]).current_dir(site.dir.path()))
            .ready();
    for end in [&mut site.send("file"), &mut receiver] {
        end.exits(1).says(&format!("cannot write out/file: {cause}"));
    }
    assert_eq!(site.text("after"), "old\n");
}

#[test]
fn a_file_and_a_folder_do_not_replace_each_other() {
    let site = Site::direct(3, 1);
    ["tree/a", "tree/b/inner", "tree/c", "out/tree/a/kept", "out/tree/b"]
        .iter()
        .for_each(|name| site.write(name, name));
    let _receiver = site.receive("--out out");
    site.send("tree")
        .exits(1)
        .says("out/tree/a: Is a directory")
        .says("out/tree/b: Not a directory");
    assert_eq!(names_in(&site, "out/tree"), ["a", "b", "c"]);
    assert_eq!(
        site.text("out/tree/a/kept") + &site.text("out/tree/b"),
        "out/tree/a/keptout/tree/b"
    );
}

#[test]
fn excludes_work_as_in_gitignore() {
    let site = Site::direct(3, 1);
    for name in ["a.log", "keep.log", "build/x", "src/build/x", "src/cache/x", "cache", "src/b.log"]
    {
        site.write(format!("tree/{name}"), name);
    }
    transfer(&site, "tree --exclude *.log --exclude !keep.log --exclude /build --exclude cache/");
    assert_eq!(names_in(&site, "out/tree"), ["cache", "keep.log", "src"]);
    assert_eq!(names_in(&site, "out/tree/src"), ["build"]);
}

#[test]
fn a_tree_deeper_than_any_path_arrives() {
    let site = Site::direct(3, 1);
    let step = "d".repeat(30) + "/";
    // No one path names the bottom, so the tree is built, and later taken apart, from within.
    site.write("tree/bottom", "found");
    for _ in 0..3 {
        fs::create_dir_all(site.path("next").join(step.repeat(99))).unwrap();
        fs::rename(site.path("tree"), site.path("next").join(step.repeat(100))).unwrap();
        fs::rename(site.path("next"), site.path("tree")).unwrap();
    }
    transfer(&site, "tree");
    let mut top = site.path("out/tree");
    for level in 0..3 {
        let next = site.path(format!("level-{level}"));
        fs::rename(top.join(step.repeat(100)), &next).unwrap();
        top = next;
    }
    assert_eq!(site.text("level-2/bottom"), "found");
}

#[test]
fn a_large_tree_arrives_while_one_relay_flips_bits() {
    let site = Site::relayed(3, 1);
    let mut rng = fastrand::Rng::with_seed(4);
    for index in 0..5000 {
        site.write(
            format!("tree/{}/{}/{index}", index % 7, index % 300),
            random_bytes(index, rng.usize(..1 << (index % 14))),
        );
        if index % 50 == 0 {
            symlink(format!("../{index}"), site.path(format!("tree/{}/link-{index}", index % 7)))
                .unwrap();
        }
    }
    let _proxy = site.chaos("--attack flip --on 2");
    let done = transfer(&site, "tree");
    assert_eq!((&done["liars"], number(&done, "files")), (&json!([2]), 5000));
    assert_arrived(&site, "tree");
}

#[test]
fn a_shared_folder_keeps_its_set_gid_bit_and_a_stream_follows_the_umask() {
    let site = Site::direct(3, 1);
    site.write("shared/file", "x");
    fs::create_dir_all(site.path("out/shared")).unwrap();
    chmod(&site, "shared", 0o750);
    chmod(&site, "out/shared", 0o2775);
    transfer(&site, "shared");
    let mode = |name| site.path(name).metadata().unwrap().mode() & 0o7777;
    assert_eq!(mode("out/shared"), 0o2750);

    let _receiver = site.receive("--out out");
    let script = "umask 027; exec \"$0\" send -c keys/sender.toml - <shared/file";
    Process::spawn(Command::new("sh").current_dir(site.path("")).args(["-c", script, VPEC]))
        .exits(0);
    assert_eq!(mode("out/stdin"), 0o640);
}

#[test]
fn replacing_one_name_of_a_linked_file_does_not_fail_the_other() {
    let site = Site::direct(3, 1);
    site.write("tree/a", "new");
    // This takes long enough for `a` to be replaced, after `z` has been compared.
    site.write("tree/m", random_bytes(1, 2 * MB));
    site.write("tree/z", "old");
    site.write("out/tree/a", "old");
    fs::hard_link(site.path("out/tree/a"), site.path("out/tree/z")).unwrap();
    transfer(&site, "tree --rate-limit 1MB");
    assert_arrived(&site, "tree");
}
