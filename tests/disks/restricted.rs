//! Folders with few permissions or another owner, few descriptors, and other transfers in the way.

use std::fs;
use std::os::unix::fs::symlink;

use crate::common::{Process, Site, needs, random_bytes};
use crate::{assert_arrived, chmod, mode, names_in, receive_after};

/// Starts a receiver to which modes apply, and which is not the owner of what root has made.
fn receive_as_nobody(site: &Site) -> Process {
    chmod(site, "", 0o755);
    // Through a copy, since that user may not be able to reach the build folder.
    let script = "cp \"$0\" vpec; chown -R 65534 keys
        exec setpriv --reuid 65534 --regid 65534 --clear-groups sh -c 'exec ./vpec \"$@\"'";
    receive_after(site, script, "")
}

#[test]
fn a_folder_that_was_stored_closed_is_updated() {
    // No one else can send what is in a closed folder.
    needs::root();
    let site = Site::direct(1, 0);
    fs::create_dir(site.path("out")).unwrap();
    chmod(&site, "out", 0o777);
    let _receiver = receive_as_nobody(&site);
    let modes = [("tree/a/b/file", 0), ("tree/a/b", 0), ("tree/a", 0o300), ("tree", 0o600)];
    for round in ["old", "new"] {
        site.write("tree/a/b/file", round);
        (0..10).for_each(|index| site.write(format!("tree/a/b/{index}/file"), round));
        modes.iter().for_each(|(name, mode)| chmod(&site, name, *mode));
        site.send("tree").exits(0);
        assert_arrived(&site, "tree");
        modes
            .iter()
            .for_each(|(name, sent)| assert_eq!(mode(&site, &format!("out/{name}")), *sent));
    }
}

#[test]
fn a_dry_run_foresees_a_folder_that_cannot_be_written() {
    needs::root();
    let site = Site::direct(1, 0);
    site.write("file", "new");
    fs::create_dir_all(site.path("out/roots")).unwrap();
    chmod(&site, "out", 0o777);
    let _receiver = receive_as_nobody(&site);
    site.send("--dry-run file").exits(0);
    for flags in ["--dry-run", ""] {
        site.send(&format!("{flags} --to roots file")).exits(1).says("Permission denied");
    }
}

#[test]
fn files_arrive_in_the_folders_of_another_owner() {
    // No one else can give a folder another owner.
    needs::root();
    let site = Site::direct(1, 0);
    for name in ["open/file", "drop-box/file", "sticky/file"] {
        site.write(format!("tree/{name}"), "new");
        fs::create_dir_all(site.path("out/tree").join(name).parent().unwrap()).unwrap();
    }
    site.write("out/tree/open/file", "old");
    let folders = [("/tree/open", 0o777), ("/tree/drop-box", 0o733), ("/tree/sticky", 0o1777)];
    for (name, mode) in folders.into_iter().chain([("/tree", 0o711), ("", 0o711)]) {
        chmod(&site, &format!("out{name}"), mode);
    }
    let _receiver = receive_as_nobody(&site);
    for _ in 0..2 {
        let log = site.send("tree").exits(0).stderr();
        assert_eq!(log.matches("cannot set the mode").count(), 1, "{log}");
        assert_arrived(&site, "tree");
    }
    chmod(&site, "out", 0o733);
    site.send("tree/open/file").exits(0);
    assert_eq!(names_in(&site, "out"), ["file", "tree"]);
}

#[test]
fn a_low_limit_on_open_files_only_slows_several_senders() {
    let site = Site::direct(1, 0);
    let trees = ["a", "b", "c", "d"];
    for tree in trees {
        (0..150).for_each(|index| site.write(format!("{tree}/{index}/file"), tree));
        site.write(format!("{tree}/{}file", "deep/".repeat(60)), tree);
        site.write(format!("{tree}/large"), random_bytes(1, 1_100_000));
    }
    for limit in [32, 128] {
        let _receiver = receive_after(&site, &format!("ulimit -n {limit}; exec"), "");
        for (tree, mut sender) in trees.map(|tree| (tree, site.send(tree))) {
            sender.exits(0);
            assert_arrived(&site, tree);
        }
    }
}

#[test]
fn transfers_of_the_same_links_at_once_all_succeed() {
    let site = Site::direct(1, 0);
    site.write("tree/large", random_bytes(1, 1_100_000));
    (0..300).for_each(|index| symlink("same", site.path(format!("tree/{index}"))).unwrap());
    let _receiver = site.receive("--out out");
    for mut sender in [(); 4].map(|()| site.send("tree")) {
        sender.exits(0);
    }
    assert_arrived(&site, "tree");
}
