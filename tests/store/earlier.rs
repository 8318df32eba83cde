//! Earlier versions on nodes are checked and repaired as current ones are.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use crate::common::random_bytes;
use crate::lab::{Lab, SMALL, read_files};

const HALF_AN_HOUR: Duration = Duration::from_secs(1800);

fn kept(lab: &Lab, node: usize, kind: &str) -> PathBuf {
    let folder = lab.site.path(format!("node-{node}/earlier"));
    let mut files = read_files(&folder).into_keys();
    folder.join(files.find(|path| path.extension().unwrap() == kind).unwrap())
}

fn replaced_at(lab: &Lab, ago: Duration) {
    for node in 1..=5 {
        let record = File::open(kept(lab, node, "record")).unwrap();
        record.set_modified(SystemTime::now() - ago).unwrap();
    }
}

#[test]
fn they_outlive_every_disk_and_get_no_more_time_for_it() {
    let (mut lab, data) = (Lab::new(5, &format!("{SMALL} --keep 1h")), random_bytes(1, 1_500_000));
    lab.put("a", &data);
    lab.done("rm a");
    replaced_at(&lab, HALF_AN_HOUR);
    for node in 1..=5 {
        lab.wipe(node);
        assert_eq!(lab.done(&format!("repair --node {node}"))["rebuilt"], 1);
    }
    let version = lab.run("ls --versions").exits(0).event("object")["version"].clone();
    lab.done(&format!("get a out --version {version}"));
    assert!(lab.site.read("out") == data);
    let replaced = kept(&lab, 5, "record").metadata().unwrap().modified().unwrap();
    assert!(replaced.elapsed().unwrap() >= HALF_AN_HOUR);
    assert_eq!(lab.done("repair --node 1")["rebuilt"], 0);
}

#[test]
fn a_scrub_mends_those_that_are_false_or_missing_unless_their_time_is_nearly_up() {
    let lab = Lab::new(5, &format!("{SMALL} --keep 1h"));
    ["first", "second"].iter().for_each(|text| drop(lab.put("a", text)));
    let (share, missing) = (kept(&lab, 2, "share"), kept(&lab, 4, "share"));
    let (sound, mut rotten) = (fs::read(&share).unwrap(), fs::read(&share).unwrap());
    *rotten.last_mut().unwrap() ^= 1;
    fs::write(&share, rotten).unwrap();
    lab.run("scrub").exits(1).says("--mend");
    assert_eq!(lab.done("scrub --mend")["mended"], 1);
    assert_eq!(fs::read(&share).unwrap(), sound);

    fs::remove_file(&missing).unwrap();
    assert_eq!(lab.done("scrub --mend")["mended"], 1);
    replaced_at(&lab, Duration::from_secs(3300));
    fs::remove_file(&missing).unwrap();
    assert_eq!(lab.done("scrub")["bytes"], "firstsecond".len());
}

#[test]
fn a_node_whose_file_says_nothing_keeps_them() {
    let mut lab = Lab::stopped(5, &format!("{SMALL} --keep 1h"));
    for node in 1..=5 {
        lab.site.edit(&format!("node-{node}.toml"), "keep = ", "# keep = ");
        lab.start(node);
    }
    ["first", "second"].iter().for_each(|text| drop(lab.put("a", text)));
    replaced_at(&lab, HALF_AN_HOUR * 2 * 24 * 6);
    assert_eq!(lab.done("ls --versions")["objects"], 2);
}
