//! `put`, `get`, `ls` and `rm` among honest nodes.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use serde_json::json;

use crate::common::{Process, random_bytes, wait_for};
use crate::lab::{Lab, SMALL, read_files};

/// The object's bytes in a full stripe at r = 3.
const STRIPE: usize = 3 * 49_920 * 7 - 16;

#[test]
fn objects_of_every_size_come_back_and_are_listed() {
    let lab = Lab::new(5, SMALL);
    let sizes = [0, 1, 152, 153, STRIPE - 1, STRIPE, STRIPE + 1, 5 * STRIPE + 7];
    for size in sizes {
        let data = random_bytes(size as u64, size);
        assert_eq!(lab.put(&format!("s{size:08}"), &data)["bytes"], size);
        let done = lab.holds(&format!("s{size:08}"), &data);
        for list in ["liars", "suspects", "stale", "late"] {
            assert_eq!(done[list], json!([]));
        }
    }
    let listed = lab.run("ls").exits(0).events("object");
    assert_eq!(
        listed.iter().map(|object| &object["bytes"]).collect::<Vec<_>>(),
        sizes.iter().collect::<Vec<_>>()
    );
    assert_eq!(lab.done("ls s000001")["objects"], 2);
}

#[test]
fn a_name_can_be_replaced_removed_and_used_again() {
    let lab = Lab::new(5, SMALL);
    lab.put("a", random_bytes(1, 300_000));
    lab.put("a", "second");
    lab.holds("a", "second");
    assert_eq!(lab.files(1).len(), 2, "one record and one share are left");
    lab.done("rm a");
    assert_eq!(lab.files(1).len(), 1);
    assert_eq!(lab.get("a"), Err("there is no object named a".to_owned()));
    lab.run("rm a").exits(1).says("no object named a");
    assert!(lab.names().is_empty());
    lab.put("a", "third");
    lab.holds("a", "third");
}

#[test]
fn a_reader_beside_a_writer_sees_whole_versions_in_their_order() {
    let lab = Lab::new(5, SMALL);
    let versions: Vec<Vec<u8>> = (0..8).map(|seed| random_bytes(seed, STRIPE + 100)).collect();
    lab.put("a", &versions[0]);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| versions[1..].iter().for_each(|data| drop(lab.put("a", data))));
        let mut last_seen = 0;
        while !writer.is_finished() {
            let found = lab.get("a").unwrap();
            last_seen += versions[last_seen..].iter().position(|data| *data == found).unwrap();
        }
    });
    lab.holds("a", &versions[7]);
}

#[test]
fn pipes_work_and_events_then_keep_off_standard_output() {
    let lab = Lab::new(5, SMALL);
    let data = random_bytes(2, 3 * STRIPE);
    let mut put =
        Process::spawn_with(&mut lab.site.command("store put - piped -c client.toml"), |put| {
            put.stdin(Stdio::piped());
        });
    put.child.stdin.take().unwrap().write_all(&data).unwrap();
    put.exits(0);
    for stdout in ["-", "/dev/stdout"] {
        let mut get = lab.run(&format!("get piped {stdout}"));
        assert_eq!(get.exits(0).event("done")["bytes"], data.len());
        assert!(get.stdout() == data);
    }
    let mut list = Process::spawn_with(&mut lab.site.command("store ls -c client.toml"), |list| {
        list.stdout(fs::File::options().write(true).open("/dev/full").unwrap());
    });
    list.exits(1).says("cannot print the results: No space left");
    assert!(lab.run("get missing -").exits(1).stdout().is_empty());
    lab.run("get piped /dev/full").exits(1).says("cannot write /dev/full: No space left");
}

#[test]
fn nodes_see_neither_names_nor_contents() {
    let lab = Lab::new(5, SMALL);
    lab.put("secret-plans", "attack at dawn ".repeat(1000));
    for (path, bytes) in (1..=5).flat_map(|node| lab.files(node)) {
        let seen = [path.as_os_str().as_bytes(), &bytes].concat();
        assert!(!seen.windows(6).any(|part| part == b"secret" || part == b"attack"));
    }
    let before = lab.files(1).into_values().max_by_key(Vec::len).unwrap();
    lab.put("secret-plans", "attack at dawn ".repeat(1000));
    let after = lab.files(1).into_values().max_by_key(Vec::len).unwrap();
    assert_ne!(before[1000..1100], after[1000..1100], "each put has its own key");
}

#[test]
fn any_name_is_kept_exactly_and_shown_escaped() {
    let lab = Lab::new(5, SMALL);
    let long = [b'x'; 1024];
    let names: [&[u8]; 6] = [b"-dash", b"../up", b"a\n\x1b[2J", &long, b"\xe2", "报告".as_bytes()];
    let run = |words: &str, arguments: [&[u8]; 2]| {
        let mut command = lab.site.command(&format!("store {words} -c client.toml --"));
        Process::spawn(command.args(arguments.map(OsStr::from_bytes)))
    };
    for name in names {
        lab.site.write("in", name);
        run("put", [b"in", name]).exits(0);
        run("get", [name, b"out"]).exits(0);
        assert_eq!(lab.site.read("out"), name);
    }
    assert_eq!(
        lab.names(),
        ["-dash", "../up", r"a\n\u{1b}[2J", &"x".repeat(1024), r"\xe2", "报告"]
    );
    assert_eq!(lab.run("ls").exits(0).events("object")[4]["name_hex"], "e2");
    run("put", [b"in", b""]).exits(2);
    run("put", [b"in", &[b'x'; 1025]]).exits(2).says("from 1 to 1024 bytes");
}

#[test]
fn bad_sources_and_targets_are_named_and_nothing_is_lost() {
    let lab = Lab::new(5, SMALL);
    lab.put("a", "kept");
    lab.run("put nowhere a").exits(2).says("cannot read nowhere");
    lab.run("get a nowhere/out").exits(1).says("cannot write nowhere/out");
    lab.run("get a node-1").exits(2).says("node-1 is a folder");
    lab.site.write("target/file", "mine");
    lab.run("get b target/file").exits(1);
    assert_eq!(read_files(&lab.site.path("target")).into_values().collect::<Vec<_>>(), [b"mine"]);
    lab.holds("a", "kept");
}

#[test]
fn a_source_that_changes_is_not_stored() {
    let mut lab = Lab::new(5, SMALL);
    lab.put("a", "old");
    // The source is so long that the put cannot end before it is cut short.
    let source = File::create(lab.site.path("huge")).unwrap();
    source.set_len(1 << 40).unwrap();
    let mut put = lab.run("put huge a");
    let incoming = lab.site.path("node-1/incoming");
    wait_for("the first stripe", || fs::read_dir(&incoming).unwrap().next().map(drop));
    source.set_len(10).unwrap();
    put.exits(1).says("it changed while it was being read");
    lab.holds("a", "old");
    wait_for("the node to tidy up", || {
        fs::read_dir(&incoming).unwrap().next().is_none().then_some(())
    });
    lab.process(1).signal("TERM").exits(0);
}

#[test]
fn a_write_needs_its_quorum_and_a_read_needs_fewer() {
    let mut lab = Lab::new(5, SMALL);
    lab.kill(1);
    assert_eq!(lab.put("a", "with one down")["late"], json!([1]));
    lab.kill(4);
    let (mut put, mut rm) = (lab.run("put client.toml a"), lab.run("rm a"));
    let down = format!("node 4 ({}:4504: no answer)", lab.site.ip);
    put.exits(1).says("4 nodes must answer, and only 3 did").says(&down);
    rm.exits(1);
    assert_eq!(lab.holds("a", "with one down")["late"], json!([1, 4]));
}

#[test]
fn a_commands_output_is_stored_only_if_it_exits_0() {
    let lab = Lab::new(5, SMALL);
    let put = |script: &str| {
        Process::spawn(
            lab.site.command("store -c client.toml put - dump --from-command").arg(script),
        )
    };
    put("echo good").exits(0);
    put("echo half; exit 3").exits(1).says("the command failed (exit status: 3)");
    put("cat missing | gzip").exits(1).says("the command failed");
    put("echo half; kill -INT $PPID").exits(1).says("interrupted");
    lab.holds("dump", "good\n");
    lab.run("put file dump --from-command true").exits(2).says("write - for the file");
}

#[test]
fn an_empty_or_closed_input_replaces_no_object() {
    let lab = Lab::new(5, SMALL);
    let put = |before: &str, after: &str| {
        let script = format!("{before} \"$0\" store -c client.toml put - {after}");
        let mut shell = std::process::Command::new("sh");
        Process::spawn(
            shell.args(["-c", &script, crate::common::VPEC]).current_dir(lab.site.path("")),
        )
    };
    put("echo good |", "dump").exits(0);
    put("false |", "dump").exits(1).says("the stream is empty");
    put("", "dump <&-").exits(2).says("standard input is closed");
    lab.holds("dump", "good\n");
    put("true |", "new").exits(0);
}
