//! What nodes and back ends do alike.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use crate::common::random_bytes;
use crate::lab::{Lab, SMALL, read_files};

fn both(flags: &str) -> [Lab; 2] {
    [Lab::new(5, &format!("{SMALL} {flags}")), Lab::of_folders(4, flags)]
}

#[test]
fn a_short_read_fetches_little() {
    let data = random_bytes(1, 20_000_000);
    for lab in both("") {
        lab.put("a", &data);
        for (offset, len) in [(0, 1), (64_495, 2), (16_000_000, 900_000), (19_999_990, 4096)] {
            let done = lab.done(&format!("get a out --offset {offset} --length {len}"));
            assert!(lab.site.read("out") == data[offset..data.len().min(offset + len)]);
            assert!(done["wire_bytes"].as_u64().unwrap() < 6_000_000, "{done}");
        }
        assert_eq!(lab.done("get a out --offset 30000000")["bytes"], 0);
    }
}

#[test]
fn a_version_that_is_replaced_or_removed_can_still_be_read() {
    for lab in both("--keep 1h") {
        ["first", "second"].iter().for_each(|text| drop(lab.put("a", text)));
        let versions = || lab.run("ls --versions").exits(0).events("object");
        let are_current = || Vec::from_iter(versions().iter().map(|it| it["current"] == true));
        assert_eq!(are_current(), [false, true]);
        lab.done("rm a");
        assert!(lab.names().is_empty());
        assert_eq!(are_current(), [false, false]);
        for (version, text) in versions().iter().zip(["first", "second"]) {
            lab.done(&format!("get a out --version {}", version["version"]));
            assert_eq!(lab.site.text("out"), text);
        }
        lab.run("get a out --version 7").exits(1).says("a has no version 7");
    }
}

#[test]
fn a_folder_goes_in_and_comes_out_in_one_command_each() {
    for lab in both("") {
        for file in 0..60 {
            let name = format!("tree/{}/{}{file}", file % 3, "long".repeat(file / 2));
            lab.site.write(name, random_bytes(1, file * file * 30));
        }
        assert_eq!(lab.done("put tree t")["objects"], 60);
        lab.put("t2", "a neighbour");
        assert_eq!(lab.done("ls t/1/")["objects"], 20);
        assert_eq!(lab.done("get t copy")["objects"], 60);
        assert!(read_files(&lab.site.path("copy")) == read_files(&lab.site.path("tree")));
    }
}

#[test]
fn neither_a_name_nor_a_link_leads_out_of_a_folder() {
    let lab = Lab::of_folders(4, "");
    lab.site.write("tree/file", "kept");
    symlink("../client.secret", lab.site.path("tree/link")).unwrap();
    lab.run("put tree t").exits(1).says("skipped tree/link");
    ["t/../escaped", "t/sub/file"].iter().for_each(|name| drop(lab.put(name, "x")));
    fs::create_dir(lab.site.path("copy")).unwrap();
    symlink("..", lab.site.path("copy/sub")).unwrap();
    lab.run("get t copy").exits(1).says("skipped 2 files");
    assert_eq!(lab.site.text("copy/file"), "kept");
    assert!(!lab.site.path("escaped").exists() && !lab.site.path("file").exists());
}

#[test]
fn what_is_fetched_is_private() {
    let lab = Lab::of_folders(4, "");
    lab.put("t/in/key", "secret");
    ["get t copy", "get t/in/key key"].iter().for_each(|words| drop(lab.done(words)));
    let mode = |name| lab.site.path(name).metadata().unwrap().mode() & 0o777;
    assert_eq!(["copy", "copy/in", "copy/in/key", "key"].map(mode), [0o700, 0o700, 0o600, 0o600]);
}
