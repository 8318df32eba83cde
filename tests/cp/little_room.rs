//! `--inplace`, `--delete-before` and `--remove-source-files`, on a disk that has no room for second copies.

use std::process::Command;

use crate::common::{Process, Site, VPEC, needs, random_bytes, wait_for};
use crate::{paths_in, sh};

/// Runs `script` with a disk of 12 MiB at `disk`.
fn on_small_disk(site: &Site, script: &str) {
    needs::private_mounts();
    let script = format!(
        "mkdir disk; mount -t tmpfs -o size=12M none disk; cp() {{ {VPEC} cp \"$@\"; }}\n{script}"
    );
    Process::spawn(
        Command::new("unshare").current_dir(site.path("")).args(["-rm", "sh", "-ec", &script]),
    )
    .exits(0);
}

#[test]
fn only_inplace_updates_a_file_that_fills_the_disk() {
    let site = Site::empty();
    site.write("image", random_bytes(1, 9 << 20));
    on_small_disk(
        &site,
        "cp -a image disk; inode=$(stat -c %i disk/image); echo change | dd of=image bs=1M seek=4 conv=notrunc
         if cp -a image disk; then exit 1; fi
         cp -a --inplace image disk; cmp image disk/image; test $inode = $(stat -c %i disk/image); test $(ls -A disk) = image",
    );
}

#[test]
fn only_delete_before_makes_room_for_a_renamed_file() {
    let site = Site::empty();
    site.write("src/old", random_bytes(1, 9 << 20));
    on_small_disk(
        &site,
        "cp -a src/ disk; mv src/old src/new
         if cp -a --delete-during src/ disk; then exit 1; fi; test -f disk/old
         cp -az --delete-before src/ disk; diff -r src disk",
    );
}

#[test]
fn an_overwritten_file_keeps_its_other_names_and_is_finished_by_the_next_run_even_with_u() {
    let site = Site::empty();
    site.write("src/file", random_bytes(1, 3 << 20));
    site.write("dst/file", random_bytes(2, 4 << 20));
    sh(&site, "ln dst/file other; touch -d 2020-01-01 src/file; touch -d 2019-01-01 dst/file");
    let mut cut = site.run("cp -au --inplace --bwlimit=500 src/ dst");
    wait_for("a first write", || {
        (site.read("dst/file")[..9] == site.read("src/file")[..9]).then_some(())
    });
    cut.signal("TERM").exits(1);
    site.run("cp -au --inplace src/ dst").exits(0);
    assert!(site.read("other") == site.read("src/file"));
    assert_eq!(paths_in(&site, "dst"), "file");
}

#[test]
fn sources_are_removed_while_the_copy_runs_unless_a_second_run_would_delete_their_copies() {
    for flags in ["", "--delete"] {
        let site = Site::empty();
        (0..40).for_each(|it| site.write(format!("src/{it:02}"), random_bytes(it, 100_000)));
        let mut cp =
            site.run(&format!("cp -a {flags} --remove-source-files --bwlimit=300 src/ dst"));
        let has_come_far = || {
            if flags.is_empty() {
                !site.path("src/00").exists()
            } else {
                site.path("dst/06").exists()
            }
        };
        wait_for("the first files", || has_come_far().then_some(()));
        cp.signal("TERM").exits(1);
        assert!(site.path("src/39").exists() && site.path("src/00").exists() != flags.is_empty());
        site.run(&format!("cp -a {flags} --remove-source-files src/ dst")).exits(0);
        assert!((0..40).all(|it| site.read(format!("dst/{it:02}")) == random_bytes(it, 100_000)));
        assert_eq!(paths_in(&site, "src"), "");
    }
}

#[test]
fn moving_a_file_onto_itself_in_place_keeps_it() {
    let site = Site::empty();
    site.write("folder/only", "text");
    site.run("cp -a --inplace --remove-source-files folder/only folder/").exits(1);
    assert_eq!(site.text("folder/only"), "text");
}
