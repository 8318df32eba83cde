//! Senders of one receiver stay out of each other's folders.

use crate::common::{Site, random_bytes};
use crate::services::add_sender;
use crate::{MB, names_in, snapshot};

const REFUSAL: &str = "another sender's folder is there";

#[test]
fn the_first_sender_reaches_another_folder_by_no_kind_of_entry_and_no_flag() {
    let site = Site::direct(3, 1);
    add_sender(&site, "folder = \"guests/other\"");
    site.write("report", "theirs");
    let _receiver = site.receive("--out out --allow-delete");
    site.run("send -c keys/other.toml report").exits(0);
    let before = snapshot(&site.path("out/guests/other"));
    let script = "mkdir -p tree/guests/other upper/guests/OTHER link/guests file above bare/guests
        echo mine | tee tree/guests/other/report upper/guests/OTHER/report file/guests file/other bare/guests/own
        ln -s .. link/guests/other; ln -s . above/guests";
    site.bash(script).exits(0);
    for words in [
        "tree/guests",
        "upper/guests",
        "link/guests",
        "file/guests",
        "above/guests",
        "--delete file/guests",
        "--to guests/other report",
        "--to guests/other/deeper report",
        "--to guests file/other",
        "--to guests --name other --from-command date",
    ] {
        site.send(words).exits(1).says(REFUSAL);
    }
    site.write("out/guests/stray", "");
    site.send("--delete bare/guests").exits(0);
    assert_eq!(names_in(&site, "out/guests"), ["other", "own"]);
    assert_eq!(snapshot(&site.path("out/guests/other")), before);
}

#[test]
fn a_further_sender_has_a_folder_of_its_name_unless_the_file_says_that_they_share() {
    for (settings, arrives_as) in [("", "out/other/file"), ("folder = \".\"", "out/file")] {
        let site = Site::direct(3, 1);
        add_sender(&site, settings);
        site.write("file", "theirs");
        site.write("other/file", "mine");
        let _receiver = site.receive("--out out");
        site.send("other").exits(i32::from(settings.is_empty()));
        site.run("send -c keys/other.toml file").exits(0);
        assert_eq!(site.text(arrives_as), "theirs");
    }
}

#[test]
fn a_sender_keeps_its_folder_when_the_first_is_removed() {
    let site = Site::direct(3, 1);
    add_sender(&site, "");
    site.write("report", "first");
    site.write(".vpec-first-sender", "other\n");
    let receiver = site.receive("--out out");
    site.send("report .vpec-first-sender").exits(1);
    drop(receiver);
    let mut file: toml::Table = site.text("keys/receiver.toml").parse().unwrap();
    file["sender"].as_array_mut().unwrap().remove(0);
    site.write("keys/receiver.toml", file.to_string());
    site.write("report", "other");
    let _receiver = site.receive("--out out");
    site.run("send -c keys/other.toml report").exits(0);
    assert_eq!([site.text("out/report"), site.text("out/other/report")], ["first", "other"]);
}

#[test]
fn a_quota_does_not_count_the_folders_of_others() {
    let site = Site::direct(3, 1);
    site.edit("keys/receiver.toml", "\npeers = ", "\nquota = \"3 MB\"\npeers = ");
    add_sender(&site, "");
    site.write("a", random_bytes(1, 2 * MB));
    site.write("b", random_bytes(2, 2 * MB));
    let _receiver = site.receive("--out out");
    site.run("send -c keys/other.toml a b").exits(0);
    site.send("a").exits(0);
    site.send("b").exits(1).says("quota of 3.0 MB is used up");
}
