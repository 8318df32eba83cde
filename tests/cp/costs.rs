//! Large and odd jobs, which must cost no more than their size. They assert results, and no speed.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::time::Instant;

use rustix::fs::{Mode, OFlags, mkdirat, openat};

use crate::common::{Site, VPEC};
use crate::{paths_in, sh};

#[test]
fn a_mirror_deletes_the_deepest_tree_that_it_can_make_with_few_descriptors() {
    let site = Site::empty();
    sh(&site, "mkdir src; touch src/kept");
    let mut folder: OwnedFd = File::open(site.path("src")).unwrap().into();
    for _ in 0..4000 {
        mkdirat(&folder, "d", Mode::RWXU).unwrap();
        folder = openat(&folder, "d", OFlags::DIRECTORY, Mode::empty()).unwrap();
    }
    site.run("cp -a --exclude zz src/ dst").exits(0);
    let said =
        sh(&site, &format!("rm -r src/d; ulimit -n 64; {VPEC} cp -av --delete src/ dst 2>&1"));
    assert!(said.contains("4000 entries deleted"));
    assert_eq!(paths_in(&site, "dst"), "kept");
}

#[test]
fn many_files_become_folders() {
    let site = Site::empty();
    sh(&site, "mkdir src dst; cd src; seq 3000 | xargs mkdir; cd ../dst; seq 3000 | xargs touch");
    let done = site.run("cp -a --delete --exclude zz* src/ dst").exits(0).event("done");
    assert_eq!(done["deleted_entries"], 3000);
    assert_eq!(paths_in(&site, "dst"), paths_in(&site, "src"));
}

#[test]
fn a_checksum_reads_no_hole() {
    let site = Site::empty();
    sh(
        &site,
        "for file in source copy; do truncate -s 4T $file; echo $file | tr -d 'sur' | head -c 2 >>$file; done",
    );
    site.run("cp -c source copy").exits(0);
    assert_eq!(sh(&site, "tail -c 2 copy"), "oc");
    assert!(site.run("cp -cv source copy").exits(0).events("change").is_empty());
}

/// This sets a least time, which no slow machine can fall short of.
#[test]
fn the_list_of_files_counts_against_the_rate_limit() {
    let site = Site::empty();
    sh(&site, "mkdir src; cd src; seq -f '%0200.0f' 1000 | xargs touch; cp -a . ../dst");
    let started = Instant::now();
    site.run("cp -a --bwlimit 100KB src/ dst").exits(0);
    assert!(started.elapsed().as_secs_f64() > 1.9);
}

#[test]
fn an_endless_list_is_refused_and_a_closed_one_is_not_empty() {
    let site = Site::empty();
    sh(&site, "mkdir src");
    for flag in ["--files-from", "--exclude-from"] {
        site.run(&format!("cp -a {flag} /dev/zero src/ dst")).exits(2).says("which is the limit");
        let closed = sh(&site, &format!("! {VPEC} cp -a {flag} - src/ dst <&- 2>&1"));
        assert!(closed.contains("standard input is closed"), "{closed}");
    }
    let endless = sh(&site, &format!("! yes | {VPEC} cp -a --exclude-from - src/ dst 2>&1"));
    assert!(endless.contains("it is over 16 MiB"), "{endless}");
}
