//! Copies on one host, where the kernel moves the data.

use std::process::Command;

use crate::common::{Process, Site, VPEC, needs, random_bytes, wait_for};
use crate::{paths_in, sh};

/// A copy of `file` that is slow, and has got past its first 2 MiB.
fn under_way(site: &Site, flags: &str) -> Process {
    let (cp, partial) =
        (site.run(&format!("cp --bwlimit 2M {flags} file copy")), site.path("copy.vpec-partial"));
    wait_for("a start", || partial.metadata().ok().filter(|it| it.len() > 2 << 20));
    cp
}

#[test]
fn it_is_one_process_and_resumes_after_a_signal_or_a_kill() {
    needs::file("/proc/thread-self/children");
    let (site, bytes) = (Site::empty(), random_bytes(1, 64 << 20));
    site.write("file", &bytes);
    for signal in ["INT", "KILL"] {
        let mut cp = under_way(&site, "");
        assert_eq!(sh(&site, &format!("cat /proc/{}/task/*/children || true", cp.child.id())), "");
        if signal == "INT" {
            cp.signal(signal).exits(1).says("run the same command again");
        }
        cp.kill();
        let done = site.run("cp file copy").exits(0).event("done");
        assert!(done["reused_bytes"].as_u64().unwrap() >= 2 << 20, "{done}");
        assert!(site.read("copy") == bytes && paths_in(&site, "") == "copy file");
        sh(&site, "rm copy");
    }
}

#[test]
fn a_source_that_changes_meanwhile_is_named_once_and_replaces_nothing() {
    let site = Site::empty();
    site.write("copy", "old");
    for change in ["echo new | dd of=file conv=notrunc", "truncate -s 3M file"] {
        site.write("file", random_bytes(1, 64 << 20));
        let mut cp = under_way(&site, "--remove-source-files");
        sh(&site, change);
        let log = cp.exits(1).says("it changed while").stderr();
        assert_eq!(
            log.lines().filter(|it| it.contains("warn") && it.contains("it changed")).count(),
            1
        );
        assert!(site.text("copy") == "old" && paths_in(&site, "") == "copy file", "{change}");
    }
}

#[test]
fn a_source_that_may_change_and_shrinks_arrives_as_far_as_it_goes() {
    let (site, bytes) = (Site::empty(), random_bytes(1, 64 << 20));
    site.write("file", &bytes);
    let mut cp = under_way(&site, "--allow-changes");
    cp.signal("STOP");
    let end = site.path("copy.vpec-partial").metadata().unwrap().len() as usize + 1_000_001;
    sh(&site, &format!("truncate -s {end} file"));
    assert_eq!(cp.signal("CONT").exits(0).event("done")["bytes"], end);
    assert!(site.read("copy") == bytes[..end]);
}

#[test]
fn a_write_that_fails_in_the_kernels_copy_is_named() {
    let site = Site::empty();
    site.write("file", random_bytes(1, 3 << 20));
    let log = sh(&site, &format!("ulimit -f 2000; ! {VPEC} cp file copy 2>&1"));
    assert!(
        log.contains("cannot write copy: File too large") && !site.path("copy").exists(),
        "{log}"
    );
}

#[test]
fn a_disk_that_can_clone_shares_the_data_and_another_disk_gets_a_copy() {
    needs::loop_devices();
    needs::programs("mkfs.xfs unshare cmp");
    needs::script(
        "XFS",
        "truncate -s 300M image; mkfs.xfs -q image; mkdir at; unshare -m mount -o loop image at",
    );
    let site = Site::empty();
    site.write("file", random_bytes(1, (40 << 20) + 123));
    let script = format!(
        "truncate -s 300M image; mkfs.xfs -q image; mkdir disk; mount -o loop image disk
         free() {{ sync -f disk; stat -f -c '%f * %S' disk; }}
         {VPEC} cp file disk/first; before=$(free); {VPEC} cp disk/first disk/second
         cmp file disk/first; cmp file disk/second; test $(($before - $(free))) -lt 1000000"
    );
    Process::spawn(
        Command::new("unshare").current_dir(site.path("")).args(["-m", "sh", "-ec", &script]),
    )
    .exits(0);
}

#[test]
fn a_large_file_goes_to_standard_output() {
    let (site, bytes) = (Site::empty(), random_bytes(1, 3 << 20));
    site.write("file", &bytes);
    sh(&site, &format!("{VPEC} cp file - | {VPEC} cp - copy"));
    assert!(site.read("copy") == bytes);
}

#[test]
fn a_file_that_has_only_a_new_time_is_not_written_again() {
    let site = Site::empty();
    site.write("file", random_bytes(1, 1 << 20));
    let inode = sh(&site, "cp file copy; touch -d 2001-01-01 copy; stat -c %i copy");
    assert_eq!(site.run("cp -a file copy").exits(0).event("done")["reused_bytes"], 1 << 20);
    assert_eq!(sh(&site, "stat -c %i copy"), inode);
}
