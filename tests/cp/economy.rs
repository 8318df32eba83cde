//! What is not sent, and what is not read.

use crate::common::{Process, Site, needs, random_bytes};
use crate::host::Host;
use crate::{as_ordinary_user, paths_in, sh};

fn wire_bytes(mut cp: Process) -> u64 {
    cp.exits(0).event("done")["wire_bytes"].as_u64().unwrap()
}

#[test]
fn data_that_has_shifted_or_moved_is_not_sent_again() {
    let (site, old) = (Host::start(), random_bytes(1, 24 << 20));
    let (start, end) = old.split_at(9_000_001);
    for new in
        [[&[7; 1000], &old[..]].concat(), [end, start].concat(), [start, b"x", &end[1..]].concat()]
    {
        site.write("copy", &old);
        site.write("file", &new);
        sh(&site, "touch -d 2001-01-01 copy");
        assert!(wire_bytes(site.cp("file far:copy")) < old.len() as u64 / 100);
        assert!(site.read("copy") == new);
    }
}

#[test]
fn compression_shrinks_text_and_adds_next_to_nothing_to_noise() {
    let site = Host::start();
    site.write("noise", random_bytes(1, 4 << 20));
    site.write("text", (0..400_000).map(|line| format!("line {line}\n")).collect::<String>());
    let [noise, text, plain] =
        ["-z noise far:a", "-z text far:b", "noise far:c"].map(|words| wire_bytes(site.cp(words)));
    assert!(noise < plain + plain / 200 && text < plain / 5, "{noise} {text} {plain}");
    assert!(site.read("a") == site.read("noise") && site.read("b") == site.read("text"));
}

#[test]
fn a_file_of_the_same_size_and_time_is_not_opened_at_either_end() {
    let site = Site::empty();
    site.write("src/file", "true");
    std::fs::copy(crate::common::VPEC, site.path("vpec")).unwrap();
    sh(
        &site,
        "chmod 200 src/file; cp -a src dst 2>/dev/null || { chmod 600 src/file; cp -a src/. dst; chmod 200 */file; }",
    );
    let as_user = as_ordinary_user();
    // A copy is trusted only if its source has not been touched since it was made.
    let copy = "sh -c 'sleep 0.05; chmod 200 dst/file; ./vpec cp -a src/ dst 2>&1'";
    assert!(sh(&site, &format!("{as_user} {copy}")).contains("reused 4 B"));
}

#[test]
fn set_id_bits_come_only_with_their_owner() {
    let site = Site::empty();
    sh(&site, "mkdir src; touch src/tool; chmod 6755 src/tool; chmod 2755 src");
    site.run("cp -a src/ all").exits(0);
    site.run("cp -rp src/ modes").exits(0);
    assert_eq!(sh(&site, "stat -c %a all all/tool modes modes/tool"), "2755\n6755\n2755\n755\n");
}

#[test]
fn hard_links_are_sent_once_and_follow_the_source_when_it_changes() {
    needs::programs("diff");
    let site = Site::empty();
    site.write("src/a", random_bytes(1, 1 << 20));
    sh(&site, "ln src/a src/b; ln src/a src/c");
    assert!(wire_bytes(site.run("cp -aH src/ dst")) < 1_100_000);
    assert!(site.run("cp -aHv src/ dst").exits(0).events("change").is_empty());
    sh(&site, "rm src/c; echo apart >src/c; echo more >>src/a; ln src/a src/d");
    site.run("cp -aH src/ dst").exits(0);
    assert_eq!(sh(&site, "diff -r src dst; stat -c %h dst/*"), "3\n3\n1\n3\n");
}

#[test]
fn new_attributes_do_not_reach_a_snapshot_through_its_hard_links() {
    let site = Site::empty();
    sh(&site, "mkdir src; echo 1 >src/a; ln src/a src/b; chmod 644 src/a");
    site.run("cp -aH src/ dst").exits(0);
    sh(&site, "cp -al dst snapshot; chmod 600 src/a");
    site.run("cp -aH src/ dst").exits(0);
    assert_eq!(sh(&site, "stat -c '%a %h' dst/b snapshot/b"), "600 2\n644 2\n");
}

#[test]
fn a_listed_file_goes_whatever_lies_on_the_way_to_it() {
    let site = Site::empty();
    sh(&site, "mkdir -p src/a/b real; touch src/a/b/h real/g; ln -s ../real src/l");
    site.write("list", "l\nl/g\na/b/h");
    site.write(
        "many",
        (0..50_000).map(|it| format!("/some/long/path/number/{it}\n")).collect::<String>(),
    );
    site.run("cp -a --files-from list --exclude b --exclude-from many src dst").exits(0);
    assert_eq!(paths_in(&site, "dst"), "a a/b a/b/h l l/g");
}
