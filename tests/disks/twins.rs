//! Disks that take two names for one.

use std::fs;
use std::os::unix::fs::symlink;

use crate::common::{Site, random_bytes};
use crate::mounts::Mount;
use crate::{assert_arrived, names_in};

const CASES: [&str; 2] = ["Résumé", "résumé"];
const FORMS: [&str; 2] = ["caf\u{e9}", "cafe\u{301}"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Small,
    Large,
    Folder,
    Link,
}

/// Makes an entry that holds `mark` in some way.
fn make(site: &Site, path: &str, kind: Kind, mark: &str) {
    fs::create_dir_all(site.path(path).parent().unwrap()).unwrap();
    match kind {
        Kind::Small => site.write(path, mark),
        Kind::Large => site.write(path, [mark.as_bytes(), &random_bytes(1, 1 << 20)].concat()),
        Kind::Folder => site.write(format!("{path}/inner"), mark),
        Kind::Link => {
            let _ = fs::remove_file(site.path(path));
            symlink(mark, site.path(path)).unwrap();
        }
    }
}

fn mark_of(site: &Site, path: &str) -> String {
    match site.path(path).read_link() {
        Ok(target) => target.display().to_string(),
        Err(_) if site.path(path).is_dir() => mark_of(site, &format!("{path}/inner")),
        Err(_) => String::from_utf8(site.read(path)[..3].to_vec()).unwrap(),
    }
}

/// Sends twins together, and then one after the other in both orders.
fn check_twins(site: &Site, [one, other]: [&str; 2], kinds: &[(Kind, Kind)]) {
    let _receiver = site.receive("--out out");
    for (index, &(first_kind, second_kind)) in kinds.iter().enumerate() {
        println!("{first_kind:?} and {second_kind:?}");
        let both = format!("both-{index}");
        make(site, &format!("{both}/{one}"), first_kind, "one");
        make(site, &format!("{both}/{other}"), second_kind, "two");
        let marks = [1, 2].map(|_| {
            let done = site.send(&both).exits(1).says("clash").event("done");
            assert_eq!(done["failed_entries"], 1);
            assert_eq!(names_in(site, &format!("out/{both}")).len(), 1);
            mark_of(site, &format!("out/{both}/{one}"))
        });
        assert_eq!(marks[0], marks[1], "a second run replaced the one that was kept");

        for (order, (first, second)) in [(one, other), (other, one)].into_iter().enumerate() {
            let folder = format!("apart-{index}-{order}");
            make(site, &format!("b/{folder}/{second}"), second_kind, "two");
            for mark in ["old", "new"] {
                make(site, &format!("a/{folder}/{first}"), first_kind, mark);
                site.send(&format!("a/{folder}")).exits(0);
            }
            site.send(&format!("b/{folder}")).exits(1).says("clashes with").says(first);
            assert_eq!(mark_of(site, &format!("out/{folder}/{first}")), "new");
        }
    }
}

const FILES_AND_FOLDERS: [(Kind, Kind); 4] = [
    (Kind::Small, Kind::Small),
    (Kind::Large, Kind::Large),
    (Kind::Folder, Kind::Folder),
    (Kind::Small, Kind::Folder),
];
const WITH_LINKS: [(Kind, Kind); 2] = [(Kind::Link, Kind::Link), (Kind::Link, Kind::Small)];

/// There a file that is renamed over another has two links for a while.
#[test]
fn a_file_that_comes_slowly_arrives_on_ntfs() {
    let site = Site::direct(1, 0);
    let _mount = Mount::ntfs(&site);
    let _receiver = site.receive("--out out");
    crate::assert_arrives_slowly(&site);
}

#[test]
fn names_that_differ_in_case_never_share_a_file_on_ntfs() {
    let site = Site::direct(1, 0);
    let _mount = Mount::ntfs(&site);
    check_twins(&site, CASES, &[&FILES_AND_FOLDERS[..], &WITH_LINKS].concat());

    // The spelling outlives the receiver.
    site.write("a/README", "one");
    site.write("b/readme", "two");
    for (words, code) in [("a/README", 0), ("b/readme", 1), ("a/README", 0)] {
        let _receiver = site.receive("--out out");
        site.send(words).exits(code);
    }
    assert_eq!(site.text("out/readme"), "one");
}

#[test]
fn names_that_differ_in_case_never_share_a_file_on_exfat() {
    let site = Site::direct(1, 0);
    let _mount = Mount::exfat(&site, "32M");
    check_twins(&site, CASES, &FILES_AND_FOLDERS);

    let partial = [("Big.vpec-partial", "arrived"), ("Big.vpec-map", "# vpec map, version 1\n")];
    partial.iter().for_each(|(name, text)| site.write(format!("out/{name}"), text));
    make(&site, "big", Kind::Large, "two");
    let _receiver = site.receive("--out out");
    site.send("big").exits(0);
    assert_arrived(&site, "big");
    partial.iter().for_each(|(name, text)| assert_eq!(site.text(&format!("out/{name}")), *text));
}

#[test]
fn two_unicode_forms_of_a_name_never_share_a_file() {
    for listing in ["keep", "decompose"] {
        let site = Site::direct(1, 0);
        let _mount = Mount::folding(&site, "out", listing);
        check_twins(&site, FORMS, &[FILES_AND_FOLDERS[0], FILES_AND_FOLDERS[2], WITH_LINKS[1]]);
    }
}

#[test]
fn a_disk_that_tells_such_names_apart_gets_them_all() {
    let site = Site::direct(1, 0);
    let _receiver = site.receive("--out out");
    for round in ["old", "new"] {
        for (index, name) in CASES.iter().chain(&FORMS).enumerate() {
            make(&site, &format!("tree/{name}"), Kind::Small, &format!("{round}{index}"));
        }
        site.send("tree").exits(0);
        assert_arrived(&site, "tree");
    }
}
