//! The same engine in `send` and `receive`.

use crate::common::{Process, Site, needs, random_bytes};
use crate::trees::{Traits, grow, snapshot};
use crate::{changes, paths_in, sh};

#[test]
fn deleting_owners_and_attributes_need_the_receivers_leave() {
    let site = Site::direct(3, 1);
    let traits = Traits { hard_links: true, hidden_changes: true, ..Traits::default() };
    grow(&site.path("tree"), 3, 0, traits);
    grow(&site.path("out/tree"), 3, 1, traits);
    let (before, receiver) = (snapshot(&site.path("out")), site.receive("--out out"));
    for flag in ["delete", "owners", "xattrs"] {
        site.send(&format!("--{flag} tree"))
            .exits(1)
            .says(&format!("start it with --allow-{flag}"));
    }
    assert!(snapshot(&site.path("out")) == before);
    drop(receiver);

    let _receiver = site.receive("--out out --allow-delete --allow-owners --allow-xattrs");
    site.send("--delete --owners --xattrs --compress tree").exits(0);
    let [mut sent, mut got] = ["tree", "out/tree"].map(|it| snapshot(&site.path(it)));
    sent.values_mut().chain(got.values_mut()).for_each(|look| look.first_name.clear());
    assert_eq!(sent, got);
}

#[test]
fn a_dry_run_lists_and_a_real_one_keeps_to_its_folder_and_its_patterns() {
    let site = Site::direct(3, 1);
    let _receiver = site.receive("--out out --allow-delete");
    sh(
        &site,
        "mkdir -p d/cache out/x/y/d/cache; echo 1 >d/new; echo 2 >d/same; cp -a d/same out/x/y/d",
    );
    sh(&site, "touch out/x/y/beside out/x/y/d/stray out/x/y/d/cache/kept; touch -d 2001-01-01 d");
    let words = "--to x/y --delete --exclude /cache d";
    let (before, mut dry) = (snapshot(&site.path("out")), site.send(&format!("--dry-run {words}")));
    assert_eq!(dry.exits(0).event("done")["dry_run"], true);
    assert_eq!(changes(&dry), ["attributes d/", "create d/new", "delete d/stray"]);
    site.send("--dry-run --to not/there d").exits(0);
    assert!(snapshot(&site.path("out")) == before);
    site.send(words).exits(0);
    assert_eq!(paths_in(&site, "out/x/y"), "beside d d/cache d/cache/kept d/new d/same");

    sh(&site, "ln -s .. out/door");
    site.send("--to door d/new").exits(1).says("link");
    site.send("--to ../up d/new").exits(2).says("--to is a folder within");
}

#[test]
fn only_quick_check_trusts_a_size_and_a_time() {
    let site = Site::direct(3, 1);
    let _receiver = site.receive("--out out");
    sh(&site, "echo new >file; echo old >out/file; touch -r file out/file");
    site.send("--quick-check file").exits(0);
    assert_eq!(site.text("out/file"), "old\n");
    assert_eq!(changes(site.send("--dry-run file").exits(0)), ["update file"]);
    site.send("file").exits(0);
    assert_eq!(site.text("out/file"), "new\n");
}

#[test]
fn a_plain_send_finds_shifted_data_and_a_stream_can_be_compressed() {
    needs::programs("cmp");
    let (site, old) = (Site::direct(3, 1), random_bytes(1, 4 << 20));
    let _receiver = site.receive("--out out");
    site.write("out/file", &old);
    site.write("file", [b"x", &old[..]].concat());
    assert!(site.send("file").exits(0).event("done")["reused_bytes"].as_u64().unwrap() > 4_000_000);
    let mut command =
        site.command("send -c keys/sender.toml --compress --to logs --name seq --from-command");
    let done = Process::spawn(command.arg("seq 500000")).exits(0).event("done");
    assert!(done["wire_bytes"].as_u64() < done["bytes"].as_u64());
    sh(&site, "cmp file out/file; seq 500000 | cmp - out/logs/seq");
}

#[test]
fn deltas_and_compression_hold_under_every_attack() {
    let site = Site::empty();
    let mut drill = site.run("drill --sync");
    let runs = drill.exits(0).events("drill");
    assert!(runs.len() > 30 && runs.iter().all(|run| run["passed"] == true));
}
