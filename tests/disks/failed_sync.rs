//! After a sync fails, Linux shows pages that are not on the disk, and later syncs succeed.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::common::{Process, Site, needs, random_bytes, read_map};
use crate::faults::{Call, Fault, spawn_faulty};
use crate::mounts::Mount;
use crate::{assert_arrived, names_in, receive_command, shell};

/// Mounts ext4 at `out`, on a thin disk whose pool is full. Then `spoil` writes there in vain.
fn check_after_lost_writes(spoil: fn(&Site)) {
    let site = Site::direct(1, 0);
    let _pool = Mount::tmpfs(&site, "pool", "40M");
    needs::programs("fallocate fstrim");
    let thin = "fallocate -l 32M pool/image
        mkfs.ext4 -q -b 4096 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 pool/image
        fallocate -l 32M pool/image; mount -o loop pool/image out; sync -f out; fstrim out
        fallocate -l $(($(stat -f -c '%a * %S' pool) - 500000)) pool/ballast";
    let _disk = Mount::image(&site, "out", "ext4", thin);
    site.write("file", random_bytes(1, 3_000_000));
    spoil(&site);

    fs::remove_file(site.path("pool/ballast")).unwrap();
    let mut receiver = site.receive("--out out --once");
    site.send("file").exits(0);
    receiver.exits(0);
    // Another mount namespace may keep the disk mounted, so the cache is dropped as well.
    let afresh = "dd if=out/file iflag=nocache count=0; umount out; mount -o loop pool/image out";
    Process::spawn(&mut shell(&site, afresh)).exits(0);
    assert_arrived(&site, "file");
}

fn write_in_vain(site: &Site, name: &str) {
    site.write(name, site.read("file"));
    assert!(File::open(site.path(name)).unwrap().sync_all().is_err());
}

#[test]
fn a_resume_does_not_keep_what_its_own_sync_failed_to_write() {
    check_after_lost_writes(|site| {
        let _receiver = site.receive("--out out");
        site.send("file").exits(1).says("cannot write out/file");
    });
}

#[test]
fn nor_what_a_receiver_left_that_died_just_after_the_failure() {
    check_after_lost_writes(|site| {
        site.write("out/file.vpec-map", "# vpec map, version 1\n");
        write_in_vain(site, "out/file.vpec-partial");
    });
}

#[test]
fn nor_a_file_that_another_program_failed_to_write() {
    check_after_lost_writes(|site| write_in_vain(site, "out/file"));
}

/// A receiver whose syncs fail on what `fails` picks.
fn receive_failing(site: &Site, fails: fn(&Path) -> bool) -> Process {
    let decide = move |call: &Call| {
        (call.name == "sync" && fails(&call.path)).then_some(Fault::Fail(libc::EIO))
    };
    spawn_faulty(receive_command(site).args(["--map", "map"]), &site.path("out"), decide).ready()
}

#[test]
fn a_name_whose_folder_failed_to_sync_is_made_again() {
    let site = Site::direct(1, 0);
    site.write("tree/file", "contents");
    let receiver = receive_failing(&site, |path| path.ends_with("tree"));
    site.send("tree").exits(1).says("cannot write to out/tree: Input/output error");
    drop(receiver);

    let doubted = File::open(site.path("out/tree/file")).unwrap();
    let _receiver = site.receive("--out out");
    site.send("tree").exits(0);
    assert_arrived(&site, "tree");
    assert_eq!(doubted.metadata().unwrap().nlink(), 0);
}

#[test]
fn no_map_vouches_for_bytes_that_failed_to_sync() {
    let site = Site::direct(1, 0);
    site.write("small", "contents");
    site.write("large", random_bytes(1, 9_000_000));
    let is_data =
        |path: &Path| path.is_file() && path.extension().is_none_or(|it| it != "vpec-map");
    let _receiver = receive_failing(&site, is_data);
    for name in ["small", "large"] {
        site.send(name).exits(1).says("Input/output error");
        assert_eq!(read_map(&site.path("map")), []);
    }
    assert_eq!(names_in(&site, "out"), ["large.vpec-map", "large.vpec-partial"]);
    assert_eq!(read_map(&site.path("out/large.vpec-map")), []);
}
