//! Files that cannot fit, and holes that take no room.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::common::{Process, Site, needs, random_bytes, read_map};
use crate::mounts::Mount;
use crate::{assert_arrived, names_in, receive_after, shell};

fn write_sparse(site: &Site, name: &str, len: u64) -> File {
    site.write(name, random_bytes(1, 4096));
    let file = File::options().write(true).open(site.path(name)).unwrap();
    file.set_len(len).unwrap();
    file
}

#[test]
fn a_file_that_cannot_fit_is_refused_before_its_first_byte() {
    let site = Site::direct(1, 0);
    let _disk = Mount::tmpfs(&site, "out", "4m");
    site.write("large", random_bytes(1, 5_000_000));
    site.write("small", "fits");
    write_sparse(&site, "sparse", 20_000_000);
    let _receiver = site.receive("--out out");
    let refusal = "cannot write out/large: No space left on device: 5.0 MB must still be written";
    site.send("large").exits(1).says(refusal);
    assert_eq!(names_in(&site, "out"), [""; 0]);

    site.send("large small sparse").exits(1).says(refusal);
    assert_eq!(names_in(&site, "out"), ["small", "sparse"]);
    assert_arrived(&site, "sparse");

    site.run("encode large --out out/shares").exits(1).says("must still be written");
    site.run("encode large --out shares").exits(0);
    let decode = "decode shares --paths 3 --tolerate 1 --out out/large";
    site.run(decode).exits(1).says("must still be written");
    assert_eq!(names_in(&site, "out"), ["shares", "small", "sparse"]);
}

/// Sends files that have `data` bytes and then a hole up to `len`, and then others in their place.
fn send_and_update(site: &Site, files: u64, (data, len): (usize, u64), between: impl Fn()) {
    let _receiver = site.receive("--out out");
    for version in 0..2 {
        for index in 0..files {
            let name = format!("tree/{index}");
            site.write(&name, random_bytes(2 * index + version, data));
            File::options().write(true).open(site.path(name)).unwrap().set_len(len).unwrap();
        }
        site.send("tree").exits(0);
        assert_arrived(site, "tree");
        if version == 0 {
            between();
        }
    }
}

#[test]
fn an_update_needs_room_for_only_one_of_the_files_that_it_replaces() {
    // Small files that lack bytes, large ones that do, and files with one inode to spare.
    for (files, len, size) in [(600, 4000, "3m"), (4, 1_000_000, "6m"), (20, 9, "9m,nr_inodes=23")]
    {
        let site = Site::direct(1, 0);
        let _disk = Mount::tmpfs(&site, "out", size);
        send_and_update(&site, files, (len, len as u64), || ());
    }
}

#[test]
fn an_update_does_not_count_on_the_room_that_ext4_keeps_from_root() {
    needs::programs("fallocate");
    let site = Site::direct(1, 0);
    let script = "truncate -s 1G image; mkfs.ext4 -q image; mount -o loop image out";
    let _disk = Mount::image(&site, "out", "ext4", script);
    let fill = "fallocate -l 2M out/gap; ! fallocate -l 2G out/fill; ! cat /dev/zero >out/rest
        rm out/gap; sync -f out";
    let fill = || _ = Process::spawn(&mut shell(&site, fill)).exits(0);
    send_and_update(&site, 40, (200_000, 200_000), fill);
}

#[test]
fn an_update_counts_holes_where_they_take_room() {
    let site = Site::direct(1, 0);
    let _disk = Mount::exfat(&site, "32M");
    send_and_update(&site, 6, (100_000, 4_000_000), || ());
}

#[test]
fn an_update_keeps_holes_on_a_mount_that_does_not_tell_of_them() {
    let site = Site::direct(1, 0);
    let _disk = Mount::ntfs(&site);
    send_and_update(&site, 1, (100_000, 50_000_000), || ());
    assert!(site.path("out/tree/0").metadata().unwrap().blocks() * 512 < 2_000_000);
}

#[test]
fn a_file_that_is_too_large_for_the_file_system_is_refused_before_its_first_byte() {
    let site = Site::direct(1, 0);
    // With blocks of this size, ext2 holds files of up to 16 GiB.
    let script = "truncate -s 8M image; mkfs.ext2 -q -b 1024 image; mount -o loop image out";
    let _disk = Mount::image(&site, "out", "ext2", script);
    write_sparse(&site, "large", 20_000_000_000);
    site.write("small", "fits");
    let _receiver = site.receive("--out out");
    site.send("large small").exits(1).says("cannot hold 20.0 GB in one file");
    assert_eq!(names_in(&site, "out"), ["lost+found", "small"]);
}

#[test]
fn after_a_hole_that_could_not_be_written_no_map_marks_it() {
    let site = Site::direct(1, 0);
    write_sparse(&site, "file", 100_000_000);
    let _receiver = receive_after(&site, "ulimit -f 2000; exec", "--map map");
    site.send("file").exits(1).says("File too large");
    let kept = site.read("out/file.vpec-partial").len();
    let map = read_map(&site.path("out/file.vpec-map"));
    assert_eq!(map, [(0, kept, true), (kept, 100_000_000 - kept, false)]);
    assert_eq!(read_map(&site.path("map")), []);
}

#[test]
fn resending_a_sparse_file_costs_no_more_than_its_data() {
    const LEN: u64 = 1 << 40;
    let site = Site::direct(1, 0);
    let file = write_sparse(&site, "file", LEN);
    let _receiver = site.receive("--out out");
    for mark in [b"a", b"a", b"b"] {
        file.write_all_at(mark, LEN / 2).unwrap();
        let done = site.send("file").exits(0).event("done");
        assert!(done["wire_bytes"].as_u64().unwrap() < 400_000, "{done}");
        let (got, mut byte) = (File::open(site.path("out/file")).unwrap(), [0]);
        got.read_exact_at(&mut byte, LEN / 2).unwrap();
        assert_eq!((&byte, got.metadata().unwrap().len()), (mark, LEN));
    }
}
