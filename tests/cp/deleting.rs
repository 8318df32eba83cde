//! What `--delete` must leave alone.

use crate::common::{Site, needs, random_bytes, wait_for};
use crate::{as_ordinary_user, changes, paths_in, sh};

#[test]
fn what_is_excluded_stays_and_no_link_is_followed() {
    let site = Site::empty();
    sh(
        &site,
        "mkdir -p src/d dst/old/in dst/gone outside; touch outside/x dst/old/in/a.o dst/old/b dst/gone/c dst/e.o",
    );
    sh(&site, "ln -s ../outside dst/d; ln -s ../../outside dst/gone/door; touch src/d/new");
    let mut cp = site.run("cp -av --delete --exclude *.o src/ dst");
    cp.exits(0).says("kept dst/old, for what is excluded in it");
    assert_eq!(paths_in(&site, "dst"), "d d/new e.o old old/in old/in/a.o");
    assert_eq!(paths_in(&site, "outside"), "x");
    let deleted: Vec<_> = changes(&cp).into_iter().filter(|it| it.starts_with("delete")).collect();
    assert_eq!(
        deleted,
        ["d", "gone/c", "gone/door", "gone/", "old/b"].map(|it| format!("delete {it}"))
    );
}

#[test]
fn with_a_source_missing_nothing_is_deleted() {
    let site = Site::empty();
    sh(&site, "mkdir -p one/sub dst/sub; touch dst/from-two dst/sub/stray");
    for missing in ["two/", "two"] {
        site.run(&format!("cp -a --delete one/ {missing} dst")).exits(1).says("skipped two");
        assert_eq!(paths_in(&site, "dst"), "from-two sub sub/stray");
    }
}

#[test]
fn a_folder_that_cannot_be_read_in_full_loses_nothing() {
    let site = Site::empty();
    sh(&site, "mkdir -p src/shut src/part/ok dst/shut dst/part/ok; touch src/part/renamed");
    sh(
        &site,
        "touch dst/shut/only dst/part/old-name dst/part/ok/stray; chmod 0 src/shut src/part/renamed",
    );
    let as_user = as_ordinary_user();
    std::fs::copy(crate::common::VPEC, site.path("vpec")).unwrap();
    let said = sh(
        &site,
        &format!(
            "{as_user} ./vpec cp -r --delete src/ dst 2>&1 || echo exit $?; chmod 700 src/shut"
        ),
    );
    assert!(said.contains("deleted nothing") && said.ends_with("exit 1\n"), "{said}");
    assert_eq!(paths_in(&site, "dst"), "part part/ok part/ok/stray part/old-name shut shut/only");
}

#[test]
fn an_interrupted_copy_deletes_nothing_and_keeps_what_a_folder_displaces() {
    let site = Site::empty();
    site.write("src/was-a-file/big", random_bytes(1, 20 << 20));
    sh(&site, "mkdir dst; echo only >dst/was-a-file; touch dst/stray");
    let mut cp = site.run("cp -a --delete --bwlimit 1M src/ dst");
    wait_for("a start", || site.path("dst/was-a-file/big.vpec-partial").exists().then_some(()));
    cp.signal("TERM").exits(1);
    assert_eq!(sh(&site, "cat dst/.vpec-old-* dst/stray"), "only\n");
    site.run("cp -a --delete src/ dst").exits(0);
    assert_eq!(paths_in(&site, "dst"), "was-a-file was-a-file/big");
}

#[test]
fn a_mounted_disk_is_not_emptied() {
    needs::private_mounts();
    let site = Site::empty();
    sh(&site, "mkdir -p src dst/old/disk data; touch src/kept data/only");
    let copy = format!(
        "mount --bind data dst/old/disk; ! {} cp -a --delete src/ dst",
        crate::common::VPEC
    );
    assert!(
        sh(&site, &format!("unshare -rm sh -ec '{copy}' 2>&1")).contains("a disk is mounted there")
    );
    assert_eq!(paths_in(&site, "data"), "only");
}

#[test]
fn the_copy_of_a_listed_disk_that_is_not_mounted_is_not_emptied() {
    needs::private_mounts();
    needs::file("/etc/fstab");
    let site = Site::empty();
    sh(
        &site,
        "mkdir -p src/disk src/plain dst/disk dst/plain; touch dst/disk/only dst/plain/stray",
    );
    sh(&site, "echo LABEL=data $PWD/src/disk ext4 nofail >fstab");
    let copy =
        format!("mount --bind fstab /etc/fstab; ! {} cp -a --delete src/ dst", crate::common::VPEC);
    assert!(sh(&site, &format!("unshare -rm sh -ec '{copy}' 2>&1")).contains("src/disk is empty"));
    assert_eq!(paths_in(&site, "dst"), "disk disk/only plain");
}

#[test]
fn a_folder_that_a_file_displaces_is_kept_until_all_has_arrived() {
    let site = Site::empty();
    sh(&site, "mkdir -p dst/x/sub; echo only >dst/x/sub/f; touch x");
    site.run("cp -a --delete x missing dst")
        .exits(1)
        .says("what was at x is kept as dst/.vpec-old-");
    assert_eq!(sh(&site, "cat dst/.vpec-old-*/sub/f"), "only\n");
    sh(&site, "mkdir src; mv x src");
    site.run("cp -a --delete --exclude x src/ dst").exits(0);
    assert_eq!(sh(&site, "cat dst/.vpec-old-*/sub/f"), "only\n");
    site.run("cp -a --delete src/ dst").exits(0);
    assert_eq!(paths_in(&site, "dst"), "x");
}

#[test]
fn a_copy_may_be_within_its_source_only_if_it_is_excluded() {
    let site = Site::empty();
    sh(&site, "mkdir -p top/sub; touch top/sub/f");
    site.run("cp -a --delete top/sub/ top").exits(2).says("would delete top/sub/ itself");
    site.run("cp -a --delete --exclude /copy top/ top/copy").exits(0);
    assert_eq!(paths_in(&site, "top"), "copy copy/sub copy/sub/f sub sub/f");
}
