//! Disks that go away, keep odd times, lack holes, or are lent to a file server's clients.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::thread::sleep;
use std::time::{Duration, UNIX_EPOCH};

use crate::common::{Process, Site, random_bytes, wait_for};
use crate::faults::{Call, Fault, spawn_faulty};
use crate::mounts::Mount;
use crate::{assert_arrived, names_in, receive_command, shell};

/// Has a little data at every second megabyte, and ends in a hole.
fn write_with_holes(site: &Site, name: &str, megabytes: u64) {
    let file = File::create(site.path(name)).unwrap();
    (0..megabytes).step_by(2).for_each(|at| file.write_all_at(b"data", at << 20).unwrap());
    file.set_len(megabytes << 20).unwrap();
}

#[test]
fn nothing_is_written_beneath_a_disk_that_has_been_unmounted() {
    let site = Site::direct(1, 0);
    let disk = Mount::tmpfs(&site, "disk", "1m");
    site.write("file", "only");
    let _receiver = site.receive("--out disk/inbox");
    drop(disk);
    site.send("file --remove-source-files").exits(1).says("no longer mounted");
    assert_eq!(names_in(&site, "disk"), [""; 0]);

    let _disk = Mount::tmpfs(&site, "disk", "1m");
    site.send("file --remove-source-files").exits(0);
    assert_eq!(site.text("disk/inbox/file"), "only");
}

#[test]
fn nothing_is_written_where_the_system_lists_a_disk_that_was_never_mounted() {
    crate::common::needs::private_mounts();
    crate::common::needs::file("/etc/fstab");
    let site = Site::direct(1, 0);
    site.write("file", "only");
    site.write("fstab", format!("LABEL=backup {} ext4 nofail\n", site.path("disk").display()));
    std::fs::create_dir(site.path("disk")).unwrap();
    let receive = |before: &str| {
        let script = format!(
            "exec unshare -rm sh -ec 'mount --bind fstab /etc/fstab; {before} \
             exec \"$0\" --json receive -c keys/receiver.toml --out disk/inbox' \"$0\""
        );
        Process::spawn(&mut shell(&site, &script))
    };
    let receiver = receive("").ready();
    site.send("file").exits(1).says("which is not mounted");
    drop(receiver);
    assert_eq!(names_in(&site, "disk"), [""; 0]);
    let _receiver = receive("mount -t tmpfs none disk;").ready();
    site.send("file").exits(0);
}

#[test]
fn where_times_are_whole_seconds_a_write_just_after_the_read_is_not_lost() {
    let site = Site::direct(1, 0);
    let coarse = "truncate -s 8M image; mkfs.ext4 -q -I 128 image; mount -o loop image drop";
    let _disk = Mount::image(&site, "drop", "ext4", coarse);
    Process::spawn(&mut shell(&site, "mkfifo pause")).exits(0);
    let _receiver = site.receive("--out out");
    // Both writes are to fall in one second, unless the sender waits.
    sleep(Duration::from_millis(1020 - u64::from(UNIX_EPOCH.elapsed().unwrap().subsec_millis())));
    site.write("drop/file", "old");
    let mut sender = site.send("drop/file pause --remove-source-files");
    let pause = File::options().write(true).open(site.path("pause")).unwrap();
    wait_for("the file", || site.path("out/file").exists().then_some(()));
    site.write("drop/file", "new");
    drop(pause);
    sender.exits(1).says("kept drop/file: it has changed");
    assert_eq!(site.text("drop/file"), "new");
}

#[test]
fn a_link_on_a_fuse_mount_is_kept_as_a_file_is() {
    let site = Site::direct(1, 0);
    let _mount = Mount::folding(&site, "drop", "keep");
    symlink("target", site.path("drop/link")).unwrap();
    let _receiver = site.receive("--out out");
    site.send("drop --remove-source-files").exits(1).says("kept drop/link: it is on a network");
    assert_eq!(names_in(&site, "drop"), ["link"]);
}

#[test]
fn a_file_whose_blocks_are_not_counted_is_still_refused_if_it_cannot_fit() {
    let site = Site::direct(1, 0);
    site.write("real/file", random_bytes(1, 3_000_000));
    let _mounts = (Mount::folding(&site, "drop", "keep"), Mount::tmpfs(&site, "out", "2m"));
    assert_eq!(site.path("drop/file").metadata().unwrap().blocks(), 0);
    let _receiver = site.receive("--out out");
    site.send("drop/file").exits(1).says("3.0 MB must still be written");
    assert_eq!(names_in(&site, "out"), [""; 0]);
}

#[test]
fn on_a_disk_without_holes_they_count_towards_what_must_fit() {
    let site = Site::direct(1, 0);
    let _disk = Mount::exfat(&site, "16M");
    write_with_holes(&site, "large", 40);
    write_with_holes(&site, "small", 6);
    let _receiver = site.receive("--out out");
    site.send("large small").exits(1).says("must still be written");
    assert_eq!(names_in(&site, "out"), ["small"]);
    assert_arrived(&site, "small");
}

#[test]
fn holes_become_zeros_on_a_mount_that_takes_files_only_in_order() {
    let site = Site::direct(1, 0);
    write_with_holes(&site, "file", 4);
    std::fs::create_dir(site.path("out")).unwrap();
    // These are the answers of `rclone mount` to a new length, and to the write that stands in.
    let mut was_refused = false;
    let _receiver =
        spawn_faulty(&mut receive_command(&site), &site.path("out"), move |call| match call.name {
            "truncate" => {
                was_refused = true;
                Some(Fault::Fail(libc::EPERM))
            }
            "write" => std::mem::take(&mut was_refused).then_some(Fault::Fail(libc::ESPIPE)),
            _ => None,
        })
        .ready();
    site.send("file").exits(0);
    assert_arrived(&site, "file");
    assert!(site.path("out/file").metadata().unwrap().blocks() * 512 >= 4 << 20);
}

#[test]
fn a_file_on_which_a_server_has_a_lease_is_waited_for() {
    let site = Site::direct(1, 0);
    site.write("file", "lent");
    let _receiver = site.receive("--out out");
    // This is Linux's answer until the holder has given the lease up.
    let mut refusals = 0..3;
    let mut command = site.command("send -c keys/sender.toml file");
    let mut sender = spawn_faulty(&mut command, &site.path("file"), move |call| {
        (call.name == "open" && refusals.next().is_some()).then_some(Fault::Fail(libc::EWOULDBLOCK))
    });
    sender.exits(0);
    assert_arrived(&site, "file");
}

#[test]
fn times_are_kept_on_a_mount_that_sets_both_or_neither() {
    let site = Site::direct(1, 0);
    let _disk = Mount::exfat(&site, "16M");
    site.write("tree/file", "x");
    Process::spawn(&mut shell(&site, "touch -d @1000000000 tree/file tree")).exits(0);
    let _receiver = site.receive("--out out");
    site.send("tree").exits(0);
    for name in ["out/tree", "out/tree/file"] {
        assert_eq!(site.path(name).metadata().unwrap().mtime(), 1_000_000_000, "{name}");
    }
}

#[test]
fn where_reading_changes_times_the_bytes_tell_whether_the_old_copy_has_changed() {
    for is_overwritten in [false, true] {
        let (site, mut data) = (Site::direct(1, 0), random_bytes(1, 900_000));
        site.write("real/file", &data);
        data[800_000] ^= 1;
        site.write("file", &data);
        let _mount = Mount::folding(&site, "out", "keep");
        let old = File::options().write(true).open(site.path("real/file")).unwrap();
        let mut time = UNIX_EPOCH;
        let meddle = move |call: &Call| {
            if call.name == "open" {
                if is_overwritten && call.thread != "survey" {
                    old.write_all_at(b"another's", 0).unwrap();
                }
                time += Duration::from_secs(10);
                old.set_modified(time).unwrap();
            }
            None
        };
        let _receiver =
            spawn_faulty(&mut receive_command(&site), &site.path("out/file"), meddle).ready();
        let mut sender = site.send("file");
        if is_overwritten {
            sender.exits(1).says("changed while it was being compared");
        } else {
            assert_eq!(sender.exits(0).event("done")["reused_bytes"], 3 << 18);
            assert_arrived(&site, "file");
        }
    }
}
