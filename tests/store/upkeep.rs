//! Scrubs and prunes of folders, and disks that hang or fill up.

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, SystemTime};

use serde_json::json;

use crate::common::{Process, Site, VPEC, needs};
use crate::lab::{Files, Lab, backend_flags};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// Makes every key below `folder` look as if it had been written at `time`.
fn stamp(lab: &Lab, folder: &str, time: SystemTime) {
    for node in 1..=lab.nodes {
        for key in lab.files(node).into_keys().filter(|key| key.starts_with(folder)) {
            File::open(lab.objects_folder(node).join(key)).unwrap().set_modified(time).unwrap();
        }
    }
}

/// Runs a script that may mount things, and in which `store` is the client.
fn with_mounts(site: &Site, script: &str) -> Process {
    needs::private_mounts();
    let (init, mut command) = (backend_flags(site, 1..=4), Command::new("unshare"));
    let script = format!(
        "store() {{ \"$0\" store \"$@\" -c client.toml; }}\n{}",
        script.replace("$INIT", &format!("store init --dir . {init}"))
    );
    Process::spawn(command.args(["-rm", "sh", "-ec", &script, VPEC]).current_dir(site.dir.path()))
}

#[test]
fn a_version_goes_only_once_two_prunes_a_day_apart_have_found_it_expired() {
    let (lab, now) = (Lab::of_folders(4, ""), SystemTime::now());
    ["good", "mistake"].iter().for_each(|text| drop(lab.put("a", text)));
    let notices = || lab.files(1).keys().filter(|key| key.starts_with("notices")).count();
    stamp(&lab, "names", now - 8 * DAY);
    for _ in 0..2 {
        assert_eq!((&lab.done("prune")["versions"], notices()), (&json!(0), 1));
    }
    // The clock is right again.
    stamp(&lab, "names", now);
    stamp(&lab, "notices", now - 2 * DAY);
    assert_eq!((&lab.done("prune")["versions"], notices()), (&json!(0), 0));

    stamp(&lab, "names", now - 8 * DAY);
    assert_eq!(lab.done("prune")["versions"], 0);
    // A notice from before the version had expired was written by a clock that had gone back.
    stamp(&lab, "notices", now - 2 * DAY);
    assert_eq!((&lab.done("prune")["versions"], notices()), (&json!(0), 1));

    stamp(&lab, "names", now - 10 * DAY);
    stamp(&lab, "notices", now - 2 * DAY);
    // The notice outlasts the prune that deletes, since that prune might have failed to.
    assert_eq!((&lab.done("prune")["versions"], notices()), (&json!(1), 1));
    assert_eq!((&lab.done("prune")["versions"], notices()), (&json!(0), 0));
}

#[test]
fn a_time_on_the_command_line_needs_no_second_prune() {
    let lab = Lab::of_folders(4, "");
    ["first", "second"].iter().for_each(|text| drop(lab.put("a", text)));
    stamp(&lab, "names", SystemTime::now() - 2 * DAY);
    assert_eq!(
        ["3d", "1d"].map(|it| lab.done(&format!("prune --keep {it}"))["versions"].clone()),
        [0, 1]
    );
}

#[test]
fn a_prune_spares_a_replaced_version_whose_record_is_still_on_its_way() {
    let lab = Lab::of_folders(4, "");
    lab.put("a", "slow");
    let record = lab.files(1).into_keys().find(|key| key.starts_with("names")).unwrap();
    lab.put("a", "quick");
    let places = || {
        (2..=4).map(|node| {
            [lab.objects_folder(node).join(&record), lab.site.path(format!("held-{node}"))]
        })
    };
    places().for_each(|[there, held]| fs::rename(there, held).unwrap());
    assert_eq!(lab.done("prune")["freed_bytes"], 0);
    places().for_each(|[there, held]| fs::rename(held, there).unwrap());
    lab.done("scrub");
}

#[test]
fn a_prune_that_cannot_learn_the_time_says_so() {
    let lab = Lab::of_folders(4, "");
    (1..=2).for_each(|node| lab.site.write(lab.objects_folder(node).join("notices"), ""));
    lab.run("prune").exits(1).says("3 back ends must take a write");
}

#[test]
fn only_a_repair_that_names_an_empty_folder_fills_it() {
    let lab = Lab::of_folders(4, "");
    lab.put("a", "kept");
    lab.set_files(2, &Files::new());
    for words in ["scrub --mend", "repair"] {
        lab.run(words).exits(1).says("run `vpec store repair --backend 2`");
        assert!(lab.files(2).is_empty());
    }
    assert_eq!(lab.done("repair --backend 2")["rebuilt"], 1);
    lab.done("scrub");
}

#[test]
fn a_scrub_reads_and_mends_every_copy_of_the_checkpoint() {
    let lab = Lab::of_folders(4, "");
    ["first", "second"].iter().for_each(|text| drop(lab.put("a", text)));
    lab.done("prune --keep 0");
    let sound = lab.files(1);
    let checkpoint = sound.keys().find(|key| key.starts_with("marks/checkpoint")).unwrap();
    fs::write(lab.objects_folder(1).join(checkpoint), "rot").unwrap();
    fs::remove_file(lab.objects_folder(3).join(checkpoint)).unwrap();
    let done = lab.run("scrub").exits(1).event("done");
    assert_eq!([&done["liars"], &done["stale"]], [&json!([1]), &json!([3])]);
    assert_eq!(lab.done("scrub --mend")["mended"], 1);
    assert!(lab.files(1) == sound);
}

#[test]
fn a_scrub_beside_puts_blames_no_one() {
    let lab = Lab::of_folders(4, "");
    (0..60).for_each(|it| lab.site.write(format!("tree/{it}"), "x"));
    for round in 0..4 {
        let mut put = lab.run(&format!("put tree t{round}"));
        while !put.exited() {
            lab.done("scrub");
        }
        put.exits(0);
    }
}

#[test]
fn a_store_that_is_full_of_files_of_any_size_can_still_be_freed() {
    for contents in ["", "x"] {
        let site = Site::empty();
        (0..600).for_each(|file| site.write(format!("tree/{file}"), contents));
        let script =
            "for n in 1 2 3 4; do mkdir folder-$n; mount -t tmpfs -o size=2m none folder-$n; done
            $INIT; echo first | store put - first
            store put tree t && exit 9
            store rm first; store prune --keep 0s";
        with_mounts(&site, script).exits(0).says("the store is full").says("its disk is full");
    }
}

#[test]
fn a_mount_that_hangs_stops_no_command_and_takes_only_so_many_threads() {
    needs::fuse();
    let site = Site::empty();
    (0..700).for_each(|file| site.write(format!("tree/{file}"), ""));
    // No one serves this mount.
    let script = "$INIT; exec 9<>/dev/fuse
        mount -i -t fuse -o fd=9,rootmode=40000,user_id=0,group_id=0 dead folder-4
        store put tree t --timeout 1h 9<&-; store get t/1 back --timeout 1h 9<&-";
    with_mounts(&site, script).exits(0).says("back end 4");
}
