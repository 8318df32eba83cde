//! What nodes and back ends do alike.

use crate::common::random_bytes;
use crate::lab::{Lab, SMALL};

pub fn both(flags: &str) -> [Lab; 2] {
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
