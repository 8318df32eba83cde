//! Mounts that refuse or lack calls, as SMB, FAT, NFS and FUSE do, and flags that leave some out.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::process::Command;
use std::time::SystemTime;

use libc::{EINVAL, ENOLCK, ENOSYS, EOPNOTSUPP, EPERM};

use crate::common::{Process, Site, random_bytes};
use crate::faults::{Call, Fault, spawn_faulty};
use crate::{
    assert_arrived, assert_arrives_slowly, chmod, mode, names_in, receive_after, receive_command,
};

const LARGE: usize = 1_500_000;

/// Calls, how they fail, and the start of the warning if that takes one.
const LACKS: [(&[&str], i32, Option<&str>); 7] = [
    (&["chmod"], EPERM, Some("cannot set the mode")),
    (&["utime"], EOPNOTSUPP, Some("cannot set the time")),
    (&["flock"], ENOLCK, Some("cannot lock")),
    (&["sync", "syncfs"], EINVAL, Some("cannot sync out")),
    (&["rename"], ENOSYS, Some("cannot rename")),
    (&["truncate", "fallocate", "seek"], EOPNOTSUPP, None),
    (&["statfs", "access", "xattr", "syncfs", "fadvise"], ENOSYS, None),
];

fn without(site: &Site, command: &mut Command, calls: &'static [&str], errno: i32) -> Process {
    let decide = move |call: &Call| calls.contains(&call.name).then_some(Fault::Fail(errno));
    spawn_faulty(command, &site.path("out"), decide)
}

/// Ends in a hole.
fn write_large(site: &Site, name: &str, seed: u64) {
    site.write(name, random_bytes(seed, LARGE));
    File::options().write(true).open(site.path(name)).unwrap().set_len(3_000_000).unwrap();
}

#[test]
fn files_arrive_and_resume_with_one_warning_and_no_strays() {
    for (calls, errno, warning) in LACKS {
        println!("without {calls:?}");
        let site = Site::direct(1, 0);
        site.write("out/tree/large.vpec-partial", &random_bytes(0, LARGE)[..1_000_000]);
        site.write("out/tree/large.vpec-map", format!("# vpec map, version 1\n{:200}\n", "#"));
        let _receiver = without(&site, &mut receive_command(&site), calls, errno).ready();
        for round in 0..2 {
            (0..10).for_each(|index| site.write(format!("tree/in/{index}"), [round, index]));
            write_large(&site, "tree/large", round.into());
            let _ = fs::remove_file(site.path("tree/link"));
            symlink(round.to_string(), site.path("tree/link")).unwrap();
            let mut sender = site.send("tree");
            let (done, log) = (sender.exits(0).event("done"), sender.stderr());
            assert_arrived(&site, "tree");
            if round == 0 {
                let count = log.matches(warning.unwrap_or("the receiver says")).count();
                assert_eq!(count, usize::from(warning.is_some()), "{log}");
                assert_eq!(done["reused_bytes"] != 0, !calls.contains(&"fadvise"));
            }
        }
        assert_eq!(names_in(&site, "out"), ["tree"]);
    }
}

#[test]
fn a_source_stays_if_its_copy_cannot_be_synced() {
    let site = Site::direct(1, 0);
    site.write("tree/small", "only");
    write_large(&site, "tree/large", 1);
    let calls = &["sync", "syncfs"];
    let _receiver = without(&site, &mut receive_command(&site), calls, EINVAL).ready();
    // The second run finds both files there, and writes nothing.
    for _ in 0..2 {
        site.send("--remove-source-files tree").exits(1).says("kept tree/");
        assert_eq!(names_in(&site, "tree"), ["large", "small"]);
    }
    let mut copy = site.command("cp -a --remove-source-files tree out/local");
    without(&site, &mut copy, calls, EINVAL).exits(1);
    assert_eq!(names_in(&site, "tree"), ["large", "small"]);
}

#[test]
fn owners_that_were_asked_for_and_cannot_be_set_fail_the_transfer() {
    crate::common::needs::root();
    let site = Site::direct(1, 0);
    site.write("file", "theirs");
    std::os::unix::fs::chown(site.path("file"), Some(1), Some(1)).unwrap();
    let mut receive = receive_command(&site);
    let _receiver = without(&site, receive.arg("--allow-owners"), &["chown"], EPERM).ready();
    site.send("--owners file").exits(1).says("owner");
    assert_arrived(&site, "file");
}

#[test]
fn a_file_that_comes_slowly_arrives_there_too() {
    for (calls, errno, _) in LACKS {
        println!("without {calls:?}");
        let site = Site::direct(1, 0);
        let _receiver = without(&site, &mut receive_command(&site), calls, errno).ready();
        assert_arrives_slowly(&site);
    }
}

#[test]
fn shares_are_written_and_decoded_there_too() {
    for (calls, errno, warning) in LACKS {
        println!("without {calls:?}");
        let site = Site::empty();
        write_large(&site, "file", 1);
        site.write("out/file", "old");
        let decode = "decode out --paths 3 --tolerate 1 --out out/file";
        let [_, log] = ["encode file --out out", decode]
            .map(|words| without(&site, &mut site.command(words), calls, errno).exits(0).stderr());
        if let Some(warning) = warning.filter(|_| calls != ["flock"]) {
            assert_eq!(log.matches(warning).count(), 1, "{log}");
        }
        assert_arrived(&site, "file");
        assert_eq!(names_in(&site, "out"), ["file", "share-1", "share-2", "share-3"]);
    }
}

#[test]
fn without_locks_another_writer_of_the_partial_file_cannot_reach_the_result() {
    let site = Site::direct(1, 0);
    write_large(&site, "file", 1);
    site.write("out/file.vpec-partial", random_bytes(1, LARGE));
    site.write("out/file.vpec-map", "# vpec map, version 1\n");
    let other = File::options().write(true).open(site.path("out/file.vpec-partial")).unwrap();
    let _receiver = without(&site, &mut receive_command(&site), &["flock"], ENOLCK).ready();
    site.send("file").exits(0);
    other.write_all_at(b"late", 0).unwrap();
    assert_arrived(&site, "file");
}

#[test]
fn a_write_that_fails_only_at_close_fails_the_transfer() {
    let site = Site::direct(1, 0);
    site.write("file", "contents");
    let decide = |call: &Call| match call.name {
        "statfs" => Some(Fault::Fail(ENOSYS)),
        "close" if call.path.metadata().is_ok_and(|it| it.len() == 8) => {
            Some(Fault::Fail(libc::EIO))
        }
        _ => None,
    };
    let _receiver = spawn_faulty(&mut receive_command(&site), &site.path("out"), decide).ready();
    site.send("file").exits(1).says("cannot write out/file: Input/output error");
    assert_eq!(names_in(&site, "out"), [""; 0]);
}

#[test]
fn without_modes_and_times_entries_get_what_the_receiver_gives() {
    let site = Site::direct(1, 0);
    ["tree/new", "tree/kept", "tree/replaced", "tree/private"]
        .iter()
        .for_each(|name| site.write(name, name));
    site.write("out/tree/kept", "tree/kept");
    site.write("out/tree/replaced", "old");
    fs::create_dir(site.path("tree/folder")).unwrap();
    let cases = [
        ("tree", 0o777, Some(0o711), 0o711),
        ("tree/folder", 0o777, None, 0o750),
        ("tree/new", 0o777, None, 0o750),
        ("tree/private", 0o600, None, 0o600),
        ("tree/kept", 0o644, Some(0o604), 0o604),
        ("tree/replaced", 0o644, Some(0o666), 0o666),
    ];
    for (name, sent, old, _) in cases {
        chmod(&site, name, sent);
        File::open(site.path(name)).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        old.into_iter().for_each(|old| chmod(&site, &format!("out/{name}"), old));
    }
    let _receiver = receive_after(&site, "umask 027; exec", "");
    site.send("tree --no-perms --no-times").exits(0);
    assert_arrived(&site, "tree");
    for (name, _, _, expected) in cases {
        let got = format!("out/{name}");
        assert_eq!(mode(&site, &got), expected, "{name}");
        assert_ne!(site.path(got).metadata().unwrap().modified().unwrap(), SystemTime::UNIX_EPOCH);
    }
}

#[test]
fn what_is_shared_with_the_group_can_be_removed_by_it() {
    let site = Site::direct(1, 0);
    site.write("tree/file", "x");
    chmod(&site, "tree/file", 0o600);
    chmod(&site, "tree", 0o1700);
    let _receiver = site.receive("--out out --share-with-group");
    site.send("tree").exits(0);
    assert_eq!([mode(&site, "out/tree"), mode(&site, "out/tree/file")], [0o770, 0o660]);
}
