//! `store init`, configuration files, the node's folder and its admin endpoint.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::common::{Site, wait_for};
use crate::lab::{Lab, PAPER, SMALL, in_project, read_files};

/// The quoted value of each line that starts with `key`.
fn values<'a>(text: &'a str, key: &str) -> Vec<&'a str> {
    text.lines()
        .filter(|line| line.starts_with(key))
        .map(|line| line.split('"').nth(1).unwrap())
        .collect()
}

#[test]
fn init_reports_the_costs_and_overwrites_nothing() {
    let site = Site::empty();
    let words = format!("store init --dir s --nodes 8 {PAPER} --base-port 9000");
    let init = site.run(&words).exits(0).event("init");
    assert_eq!([&init["alpha"], &init["beta"], &init["rows"], &init["write_quorum"]], [1, 1, 5, 7]);
    assert_eq!(
        [&init["usable"], &init["usable_bound"], &init["repair_traffic"]],
        [0.625, 0.625, 1.4]
    );
    assert!(site.text("s/node-8.toml").contains("listen = \"127.0.0.1:9007\""));
    let secret = site.read("s/client.secret");
    site.run(&words).exits(2).says("already exists");
    assert_eq!(site.read("s/client.secret"), secret);
}

#[test]
fn init_refuses_what_cannot_work_and_its_suggestion_does() {
    let site = Site::empty();
    let refusal = site
        .run("store init --dir s --nodes 3 --read 2 --helpers 2 --tolerate 1")
        .exits(2)
        .event("error");
    let (cause, nearest) = refusal["message"].as_str().unwrap().split_once("works is ").unwrap();
    assert!(cause.contains("store nothing"));
    assert_eq!(nearest, "--nodes 4 --read 3 --helpers 3 --tolerate 1");
    for flags in ["--nodes 0", "--alpha 1 --beta 2", "--base-port 65530", "--nodes 4 --node a:1"] {
        site.run(&format!("store init --dir s {flags}")).exits(2);
    }
    assert!(!site.path("s").exists());
    site.run(&format!("store init --dir s {nearest}")).exits(0);
}

#[test]
fn the_example_files_load_once_they_have_real_keys() {
    let lab = Lab::stopped(5, "");
    let real = lab.site.text("node-1.toml");
    for (example, summary) in
        [("store-client.toml", "the client of"), ("store-node.toml", "node 1 of")]
    {
        let mut text = fs::read_to_string(in_project("config").join(example)).unwrap();
        for key in ["signing_key =", "public_key =", "client ="] {
            for (from, to) in values(&text.clone(), key).into_iter().zip(values(&real, key)) {
                text = text.replace(from, to);
            }
        }
        // The keys that are commented out must be real too.
        lab.site.write(
            example,
            text.replace("\n# timeout =", "\ntimeout =").replace("\n# patience =", "\npatience ="),
        );
        let output = lab.site.run(&format!("check -c {example}")).exits(0).stdout();
        assert!(String::from_utf8(output).unwrap().contains(summary));
    }
}

#[test]
fn mistakes_in_a_configuration_are_named() {
    let lab = Lab::new(5, SMALL);
    let text = lab.site.text("client.toml");
    let (keys, addresses) = (values(&text, "public_key"), values(&text, "address"));
    let swap = |text: &str, a: &str, b: &str| text.replace(a, "\0").replace(b, a).replace('\0', b);
    for (changed, code, message) in [
        (text.replace("helpers", "helper"), 2, "the nearest valid key is `helpers`"),
        (text.replace("version = 1", "version = 2"), 2, "version 2"),
        (text.replace("client.secret", "client.key"), 2, "this secret is not the store's"),
        (text.replace(keys[1], keys[0]), 2, "nodes 1 and 2 have the same key"),
        (text.replace("parity = [", "parity = [[1],"), 2, "parity must be 7 rows of 3 weights"),
        (text.replace("beta = 1", "beta = 0"), 2, "cannot be used"),
        (text.replace("read = 4", "read = 3"), 2, "parity must be"),
        (text.replace("client.key", "node-1.key"), 1, "only the client may write"),
        (
            swap(&swap(&text, keys[0], keys[1]), addresses[0], addresses[1]),
            1,
            "it is node 2; check the order",
        ),
    ] {
        lab.site.write("changed.toml", changed);
        lab.site.run("store put client.toml a -c changed.toml").exits(code).says(message);
    }
    lab.site.run("store ls -c node-1.toml").exits(2).says("store-client");
    lab.site.run("store ls").exits(2).says("-c FILE");
    lab.run("repair --node 6").exits(2).says("from 1 to 5");
    assert!(lab.names().is_empty());
}

#[test]
fn a_node_removes_only_its_own_drafts() {
    let mut lab = Lab::stopped(5, SMALL);
    for name in ["notes", "mine/file", ".vpec-tmp-abc"] {
        lab.site.write(format!("node-1/incoming/{name}"), name);
    }
    lab.start(1);
    let left = crate::lab::read_files(&lab.site.path("node-1/incoming"));
    assert!(left.keys().eq(["mine/file", "notes"]), "{left:?}");
}

#[test]
fn a_node_refuses_a_folder_that_is_not_its_own() {
    let mut lab = Lab::stopped(5, SMALL);
    lab.start(1);
    lab.site.edit("node-2.toml", "data = \"node-2\"", "data = \"node-1\"");
    lab.site.run("store node -c node-2.toml").exits(1).says("in use by another node");
    lab.kill(1);
    lab.site
        .run("store node -c node-2.toml")
        .exits(2)
        .says("belongs to another store or another node");
    lab.site.edit("node-1/format", "vpec-store 2", "vpec-store 3");
    lab.site
        .run("store node -c node-1.toml")
        .exits(2)
        .says("format version 3, and this vpec reads up to version 2");
}

#[test]
fn the_golden_stores_are_read_repaired_pruned_and_written_to() {
    ["store", "store-2"].into_iter().for_each(check_golden_store);
}

fn check_golden_store(name: &str) {
    let (mut lab, golden) = (Lab::stopped(5, SMALL), in_project("proto/golden").join(name));
    read_files(&golden).into_iter().for_each(|(path, bytes)| lab.site.write(path, bytes));
    for file in (1..=5).map(|node| format!("node-{node}.toml")).chain(["client.toml".to_owned()]) {
        let text = lab.site.text(&file);
        let section = &text[text.find("[store]").unwrap()..text.find("[[node]]").unwrap()];
        lab.site.edit(&file, section, &lab.site.text("store.toml"));
    }
    (1..=5).for_each(|node| lab.start(node));
    assert_eq!(lab.names(), ["lines.txt"]);
    lab.holds("lines.txt", lab.site.read("lines.txt"));
    lab.wipe(1);
    lab.done("repair --node 1");
    assert_eq!(lab.files(1), read_files(&golden.join("node-1/objects")));
    assert_eq!(lab.run("scrub").exits(1).event("damage")["mixed"], json!([5]));
    assert_eq!(lab.done("scrub --mend")["mended"], 1);
    assert_eq!(lab.done("prune")["removals"], 1);
    lab.holds("lines.txt", lab.site.read("lines.txt"));
    assert_eq!(lab.done("scrub")["objects"], 1);
    lab.put("lines.txt", "new");
    lab.holds("lines.txt", "new");
    assert!(lab.site.text("node-2/format").starts_with("vpec-store 2 "));
}

#[test]
fn the_secret_and_the_disks_are_enough_even_without_a_description() {
    let mut lab = Lab::new(5, &format!("{SMALL} --keep 1h"));
    ["earlier", "current"].iter().for_each(|text| drop(lab.put("a", text)));
    let data = [5, 3, 1, 2].map(|n| format!(" --data node-{n}")).concat();
    let nodes: String = (1..=5).map(|n| format!(" --node {}:{}", lab.site.ip, 4500 + n)).collect();
    for dir in ["described", "undescribed"] {
        (1..=5).for_each(|node| lab.kill(node));
        for node in (1..=5).filter(|_| dir == "undescribed") {
            fs::remove_file(lab.site.path(format!("node-{node}/description"))).unwrap();
        }
        let words = format!("store recover --dir {dir} {data} {nodes} --secret");
        lab.site.run(&format!("{words} client.key")).exits(1).says("not the store's");
        lab.site.run(&format!("{words} client.secret")).exits(0);
        for node in 1..=5 {
            let file = format!("{dir}/node-{node}.toml");
            lab.site.edit(&file, "*:", &format!("{}:", lab.site.ip));
            lab.adopt(node, lab.site.run(&format!("store node -c {file}")));
        }
        let run = |words: &str| lab.site.run(&format!("store {words} -c {dir}/client.toml"));
        assert_eq!(run("get a -").exits(0).stdout(), b"current");
        assert_eq!(run("ls --versions").exits(0).event("done")["objects"], 2);
    }
}

#[test]
fn the_example_file_for_back_ends_loads_once_it_has_a_real_key() {
    let lab = Lab::of_folders(4, "");
    let text = fs::read_to_string(in_project("config/store-backends.toml")).unwrap();
    let real = lab.site.text("client.toml");
    let text = text.replace(values(&text, "signing_key")[0], values(&real, "signing_key")[0]);
    lab.site.write("example.toml", text);
    let output = lab.site.run("check -c example.toml").exits(0).stdout();
    assert!(String::from_utf8(output).unwrap().contains("4 back ends"));
}

#[test]
fn a_node_serves_its_status_and_takes_new_keys_on_a_signal() {
    let mut lab = Lab::stopped(5, SMALL);
    lab.adopt(1, lab.site.run("store node -c node-1.toml --admin 127.0.0.1:0"));
    (2..=5).for_each(|node| lab.start(node));
    let admin = lab.process(1).event("ready")["admin"].as_str().unwrap().to_owned();
    let fetch = |route: &str| {
        let (mut stream, mut page) = (TcpStream::connect(&admin).unwrap(), String::new());
        write!(stream, "GET {route} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).unwrap();
        page
    };
    lab.put("a", "data");
    wait_for("the count", || {
        fetch("/metrics").contains("vpec_transfers_done_total 1").then_some(())
    });
    assert!(fetch("/status").contains("\"role\":\"store-node\""));
    assert!(fetch("/healthz").contains("200 OK"));

    let client = values(&lab.site.text("node-1.toml"), "client =")[0].to_owned();
    lab.site.edit("node-1.toml", &client, &format!("ed25519:{}", "11".repeat(32)));
    lab.process(1).signal("HUP").says("reloaded");
    lab.run("get a out").exits(0).says("node 1 is down").says("refused our key");
    lab.site.edit("node-1.toml", "data = \"node-1\"", "data = \"elsewhere\"");
    lab.process(1).signal("HUP").says("kept the old configuration");
}
