//! Folders in which a name, once made, cannot be changed or cannot be removed.

use std::os::unix::fs::symlink;

use crate::common::{Process, Site, needs, random_bytes};
use crate::mounts::Mount;
use crate::{assert_arrived, assert_arrives_slowly, names_in, shell};

fn write_tree(site: &Site, seed: u64) {
    site.write("tree/small", random_bytes(seed, 10));
    site.write("tree/large", random_bytes(seed, 1_500_000));
    if !site.path("tree/link").is_symlink() {
        symlink("small", site.path("tree/link")).unwrap();
    }
}

/// libfuse removes an open file by renaming it, so here a file must be closed first.
#[test]
fn a_mount_that_cannot_rename_gets_every_file_and_no_stray() {
    let site = Site::direct(1, 0);
    let _mount = Mount::folding(&site, "out", "keep rename");
    let _receiver = site.receive("--out out");
    for seed in 0..2 {
        write_tree(&site, seed);
        site.send("tree").exits(0).says("cannot rename");
        assert_arrived(&site, "tree");
    }
    assert_arrives_slowly(&site);
    site.run("encode tree/large --out out/shares").exits(0);
    assert_eq!(names_in(&site, "out/shares"), ["share-1", "share-2", "share-3"]);
    assert_eq!(names_in(&site, "out"), ["shares", "slow", "tree"]);
}

#[test]
fn a_mount_that_cannot_remove_gets_every_file_and_one_warning() {
    for calls in ["unlink rmdir", "unlink rmdir rename"] {
        let site = Site::direct(1, 0);
        let _mount = Mount::folding(&site, "out", &format!("keep {calls}"));
        write_tree(&site, 1);
        let _receiver = site.receive("--out out");
        let log = site.send("tree").exits(0).stderr();
        assert_eq!(log.matches("such temporary files stay").count(), 1, "{log}");
        for name in ["tree/small", "tree/large", "tree/link"] {
            assert_arrived(&site, name);
        }
    }
}

#[test]
fn an_append_only_folder_takes_new_entries_and_keeps_its_old_ones() {
    needs::programs("chattr");
    let site = Site::direct(1, 0);
    let script = "truncate -s 16M image; mkfs.ext4 -q image; mount -o loop image out
        mkdir out/tree; chattr +a out/tree";
    let _disk = Mount::image(&site, "out", "ext4", script);
    write_tree(&site, 1);
    let _receiver = site.receive("--out out");
    for _ in 0..2 {
        site.send("tree").exits(0);
        assert_arrived(&site, "tree");
    }
    write_tree(&site, 2);
    site.send("tree").exits(1).says("out/tree/large: its folder is append-only");
    write_tree(&site, 1);
    assert_arrived(&site, "tree");
}

#[test]
fn a_file_that_is_a_mount_point_is_named_as_one() {
    let site = Site::direct(1, 0);
    let _disk = Mount::tmpfs(&site, "out", "1m");
    site.write("file", "new");
    site.write("out/file", "old");
    Process::spawn(&mut shell(&site, "mount --bind out/file out/file")).exits(0);
    let _receiver = site.receive("--out out");
    site.send("file").exits(1).says("or is a mount point");
    assert_eq!(site.text("out/file"), "old");
    assert_eq!(names_in(&site, "out"), ["file"]);
}
