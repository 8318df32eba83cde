//! What a copy must not lose: changed files, files of one name, and files that look like vpec's own.

use crate::common::{Site, VPEC, needs, random_bytes, wait_for};
use crate::host::Host;
use crate::{changes, paths_in, sh};

/// Gives `file` these contents, and puts its time back.
fn change_unseen(site: &Site, file: &str, text: &str) {
    sh(
        site,
        &format!("sleep 0.05; touch -r {file} time; echo {text} >{file}; touch -r time {file}"),
    );
}

#[test]
fn a_changed_file_whose_size_and_time_were_put_back_is_copied_in_either_direction() {
    let host = Host::start();
    for (operands, copy) in [("src/ far:pushed", "pushed"), ("far:src/ pulled", "pulled")] {
        sh(&host, "mkdir -p src; echo old >src/changed; echo old >src/same");
        host.cp(&format!("-a {operands}")).exits(0);
        change_unseen(&host, "src/changed", "new");
        change_unseen(&host, "src/same", "old");
        let inode = sh(&host, &format!("sleep 0.2; stat -c %i {copy}/same"));
        for flag in ["-n", "-v"] {
            let mut cp = host.cp(&format!("-a {flag} {operands}"));
            assert_eq!(changes(cp.exits(0)), ["update changed"], "{flag} {operands}");
            assert_eq!(cp.event("done")["reused_bytes"], 4);
        }
        assert_eq!(host.text(&format!("{copy}/changed")), "new\n");
        assert_eq!(sh(&host, &format!("stat -c %i {copy}/same")), inode);
        // Having been compared, the copy is newer than its source, and is not touched again.
        let stamps = || sh(&host, &format!("stat -c %z {copy}/*"));
        let before = stamps();
        host.cp(&format!("-a {operands}")).exits(0);
        assert_eq!(stamps(), before);
    }
}

#[test]
fn a_file_that_came_with_its_folder_or_a_link_is_not_skipped_for_its_size_and_time() {
    for (source, copy, swap) in [
        ("src/", "app/lib/file", "mv src/app gone; mv next src/app"),
        ("src/app/lib/", "file", "mv src/app gone; mv next src/app; touch src/later"),
        ("src/app/lib/file", "file", "mv src/app gone; mv next src/app"),
        ("current/", "lib/file", "ln -sfn next current"),
        ("current/lib/", "file", "ln -sfn next current"),
    ] {
        let site = Site::empty();
        site.write("src/app/lib/file", "old");
        site.write("next/lib/file", "new");
        sh(&site, "ln -s src/app current; touch -d @1 src/app/lib/file next/lib/file; sleep 0.05");
        let run = || drop(site.run(&format!("cp -a {source} dst/")).exits(0).stderr());
        run();
        sh(&site, &format!("sleep 0.05; {swap}; sleep 0.05"));
        run();
        assert_eq!(site.text(&format!("dst/{copy}")), "new", "{source}: {swap}");
    }
}

#[test]
fn a_mirror_of_a_mirror_compares_nothing_for_a_change_beside_it() {
    let site = Site::empty();
    site.write("src/sub/file", "same");
    let mirror = || {
        for operands in ["src/ middle", "middle/ last"] {
            sh(&site, "sleep 0.05");
            site.run(&format!("cp -a {operands}")).exits(0);
        }
        sh(&site, "stat -c %z last/sub/file")
    };
    let before = mirror();
    sh(&site, "touch src/new src/sub/new");
    assert_eq!(mirror(), before);
}

#[test]
fn a_new_mode_on_the_copy_hides_no_change_at_the_source() {
    let site = Site::empty();
    site.write("src/file", "old\n");
    site.run("cp -a src/ dst").exits(0);
    change_unseen(&site, "src/file", "new");
    sh(&site, "sleep 0.2; chmod -R u+x dst");
    site.run("cp -a src/ dst").exits(0);
    assert_eq!(site.text("dst/file"), "new\n");
}

#[test]
fn a_new_hard_link_at_the_source_has_no_file_compared() {
    let site = Site::empty();
    site.write("src/file", "same");
    site.run("cp -a src/ dst").exits(0);
    let before = sh(&site, "sleep 0.05; cp -al src snapshot; stat -c %z dst/file");
    site.run("cp -a src/ dst").exits(0);
    assert_eq!(sh(&site, "stat -c %z dst/file"), before);
}

#[test]
fn the_second_of_two_different_sources_with_one_name_is_named_and_stays() {
    let site = Site::empty();
    sh(&site, "mkdir -p a b c/log; echo one >a/log; echo two >b/log; ln a/log linked");
    for (sources, loser) in [("a/log b/log", "b/log"), ("a/ b/", "b/log"), ("a/log c/log", "a/log")]
    {
        sh(&site, "rm -rf dst");
        site.run(&format!("cp -a {sources} dst/")).exits(1).says(&format!("skipped {loser}: "));
    }
    site.run("cp -a a/log ./a/log a/ same/").exits(0);
    site.run("cp -a --remove-source-files a/ b/ moved").exits(1);
    assert_eq!([site.text("moved/log"), site.text("b/log")], ["one\n", "two\n"]);
}

#[test]
fn a_descriptor_is_copied_as_a_stream_and_keeps_the_file_that_it_replaces() {
    let site = Site::empty();
    site.write("dump", "good\n");
    sh(&site, &format!("bash -c '{VPEC} cp -a <(echo new) dump'"));
    assert_eq!([site.text("dump"), site.text("dump.vpec-previous")], ["new\n", "good\n"]);
    sh(
        &site,
        &format!("echo newer | {VPEC} cp /dev/stdin dump; ! true | {VPEC} cp -a /dev/fd/0 dump"),
    );
    assert_eq!([site.text("dump"), site.text("dump.vpec-previous")], ["newer\n", "new\n"]);
    sh(&site, &format!("echo piped | {VPEC} cp -a dump /dev/stdin both"));
    assert_eq!(site.text("both/stdin"), "piped\n");
    assert!(
        sh(&site, &format!("! {VPEC} cp /dev/stdin dump <&- 2>&1")).contains("input is closed")
    );
}

#[test]
fn what_the_source_lists_is_never_taken_for_a_leftover() {
    let site = Site::empty();
    let digest = |name: &str| blake3::hash(name.as_bytes()).to_hex()[..24].to_owned();
    site.write("src/small", "small");
    site.write("src/large", random_bytes(1, 9 << 20));
    site.write("src/folder/file", "file");
    let map = "# vpec map, version 1\n".to_owned();
    let lookalikes = [
        (format!(".vpec-{}", digest("small")), "hidden".to_owned()),
        (format!(".vpec-old-{}", digest("folder")), "old".to_owned()),
        (format!("vpec-{}.vpec-partial", digest("large")), "partial".to_owned()),
        (format!("vpec-{}.vpec-map", digest("large")), map.clone()),
        ("large.vpec-partial".to_owned(), "partial".to_owned()),
        ("large.vpec-map".to_owned(), map),
    ];
    lookalikes.iter().for_each(|(name, text)| site.write(format!("src/{name}"), text));
    let all = paths_in(&site, "src");
    for (round, flags) in
        ["", "", "--delete", "-c", "--remove-source-files"].into_iter().enumerate()
    {
        site.write("src/small", "x".repeat(round));
        site.write("src/large", random_bytes(round as u64, 9 << 20));
        site.run(&format!("cp -a {flags} src/ dst")).exits(0);
        assert_eq!(paths_in(&site, "dst"), all, "{flags}");
        lookalikes
            .iter()
            .for_each(|(name, text)| assert_eq!(site.text(&format!("dst/{name}")), *text));
    }
}

#[test]
fn an_empty_source_deletes_nothing_unasked() {
    let site = Site::empty();
    sh(&site, "mkdir -p empty/lost+found full dst/sub; touch full/f dst/only dst/sub/only");
    for words in ["empty/", "-n empty/", "full/ empty/", "--exclude f full/"] {
        let mut cp = site.run(&format!("cp -a --exclude lost+found --delete {words} dst"));
        assert_eq!(
            cp.exits(1).says("give --allow-empty-source").event("done")["deleted_entries"],
            0
        );
        assert!(paths_in(&site, "dst").ends_with("only sub sub/only"), "{words}");
    }
    site.run("cp -a --delete empty/ dst").exits(1);
    sh(&site, "rmdir */lost+found");
    for (flag, says) in [("-n", "4 entries would be deleted"), ("", "4 entries deleted")] {
        let mut cp = site.run(&format!("cp -a --delete --allow-empty-source {flag} empty/ dst"));
        assert_eq!(cp.exits(0).says(says).event("done")["deleted_entries"], 4);
    }
    assert_eq!(paths_in(&site, "dst"), "");
    site.run("cp -a --delete empty/ dst").exits(0);
}

#[test]
fn only_a_dry_run_speaks_of_a_real_one() {
    let site = Site::empty();
    site.write("dst/only", "");
    site.run("cp -an --delete missing/ dst").exits(1).says("a real run deletes nothing");
    let said = site.run("cp -a --delete missing/ dst").exits(1).says("deleted nothing").stderr();
    assert!(!said.contains("a real run"), "{said}");
}

#[test]
fn a_mirror_drops_the_unfinished_copy_of_a_file_that_is_up_to_date() {
    let site = Site::empty();
    site.write("saved", "small");
    sh(&site, "mkdir src dst; cp -a saved dst/file");
    site.write("src/file", random_bytes(1, 20 << 20));
    let mut cp = site.run("cp -a --bwlimit 1M src/ dst");
    wait_for("a start", || {
        site.path("dst/file.vpec-partial").metadata().ok().filter(|it| it.len() > 0)
    });
    cp.signal("TERM").exits(1);
    assert_eq!(
        changes(site.run("cp -an --delete src/ dst").exits(0)).last().unwrap(),
        "update file"
    );
    sh(&site, "cp -a saved src/file; sleep 0.2; touch -r saved dst/file");
    site.run("cp -a --delete src/ dst").exits(0);
    assert_eq!(paths_in(&site, "dst"), "file");
}

#[test]
fn a_write_through_a_mapping_that_was_already_dirty_is_seen() {
    needs::programs("python3");
    let site = Site::empty();
    needs::script("a temporary folder on a disk", "test $(stat -f -c %T .) != tmpfs");
    site.write("src/file", [b'0'; 4096]);
    let script = format!(
        "import mmap, subprocess\n\
         file = open('src/file', 'r+b'); view = mmap.mmap(file.fileno(), 0)\n\
         for byte in b'12':\n    view[0] = byte; subprocess.run(['{VPEC}', 'cp', '-a', 'src/', 'dst'], check=True)\n"
    );
    site.write("write.py", script);
    sh(&site, "python3 write.py");
    assert_eq!(site.read("dst/file")[0], b'2');
}

#[test]
fn a_file_that_was_left_in_doubt_is_replaced_however_new_it_claims_to_be() {
    let site = Site::empty();
    let mark = format!("dst/.vpec-{}", &blake3::hash(b"file").to_hex()[..24]);
    for flag in ["-u", "--ignore-existing"] {
        sh(
            &site,
            &format!(
                "mkdir -p src dst; echo true >src/file; echo fake >dst/file; touch -d 2100-01-01 dst/file; touch {mark}"
            ),
        );
        site.run(&format!("cp -a {flag} src/ dst")).exits(0);
        assert_eq!(site.text("dst/file"), "true\n");
    }
}

#[test]
fn a_pattern_that_ends_in_a_space_is_pointed_out() {
    let site = Site::empty();
    site.write("src/secret", "");
    site.write("patterns", "secret \n");
    site.run("cp -a --exclude-from patterns src/ dst")
        .exits(0)
        .says("\"secret \" ends in white space");
}

#[test]
fn a_folder_too_long_to_read_at_once_arrives_whole_with_its_lookalikes() {
    let site = Site::empty();
    sh(&site, "mkdir src; cd src; seq 4200 | xargs touch; echo own >7.vpec-partial");
    site.run("cp -a --delete src/ dst").exits(0);
    assert_eq!(sh(&site, "ls -A dst | wc -l; cat dst/7.vpec-partial"), "4201\nown\n");
}

#[test]
fn a_producer_that_fails_night_after_night_never_costs_the_last_good_dump() {
    let site = Site::empty();
    sh(&site, &format!("seq 1000 | {VPEC} cp - dump"));
    for night in 1..5 {
        let said = sh(&site, &format!("echo night {night} | {VPEC} cp - dump 2>&1"));
        assert_eq!(said.contains("less than half"), night < 3, "{said}");
    }
    assert_eq!(sh(&site, "ls | grep -c dump; seq 1000 | cmp - dump.*.vpec-previous"), "3\n");
}

#[test]
fn no_rule_has_a_backup_deleted_by_the_run_that_makes_it() {
    let site = Site::empty();
    sh(&site, "mkdir -p src/a dst; echo old | tee dst/a dst/b; echo newer >src/b");
    site.run("cp -ab --delete-excluded src/ dst").exits(0);
    assert_eq!([site.text("dst/a~"), site.text("dst/b~")], ["old\n", "old\n"]);
}

#[test]
fn a_backup_takes_no_name_of_the_sources_and_replaces_an_earlier_folder() {
    let site = Site::empty();
    sh(&site, "mkdir -p src dst attic/b/c; echo mine >src/a~; echo stray >dst/a");
    site.run("cp -ab --delete src/ dst").exits(0);
    assert_eq!([site.text("dst/a~"), site.text("dst/a~~")], ["mine\n", "stray\n"]);
    site.write("dst/b", "file");
    site.run("cp -a --delete --backup-dir=../attic src/ dst").exits(0);
    assert_eq!(site.text("attic/b"), "file");
}

#[test]
fn overwriting_spares_snapshots_and_keeps_a_backup_after_an_ordinary_run_was_killed() {
    let site = Site::empty();
    site.write("src/f", "one");
    site.run("cp -a src/ monday").exits(0);
    site.run("cp -a --link-dest=../monday src/ tuesday").exits(0);
    site.write("src/f", "second");
    site.run("cp -a --inplace --link-dest=../monday src/ tuesday").exits(0);
    assert_eq!([site.text("monday/f"), site.text("tuesday/f")], ["one", "second"]);

    site.write("src/f", crate::common::random_bytes(1, 900_000));
    let mut slow = site.run("cp -ab --bwlimit=50 src/ monday");
    crate::common::wait_for("a leftover", || {
        sh(&site, "find monday -name '.vpec-*' -size +0").pop()
    });
    slow.kill();
    site.run("cp -ab --inplace src/ monday").exits(0);
    assert_eq!(site.text("monday/f~"), "one");
}

#[test]
fn deleting_first_fails_as_deleting_last_does() {
    let site = Site::empty();
    sh(&site, "mkdir src empty dst; touch src/a dst/1 dst/2 dst/3");
    site.run("cp -a --delete-before empty/ dst").exits(1).says("--allow-empty-source");
    site.run("cp -a --delete-before --max-delete=1 src/ dst").exits(1).says("--max-delete");
}
