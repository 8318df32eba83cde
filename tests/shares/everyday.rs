//! Sizes, names, pipes and mistakes.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, symlink};
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::set::{Run, SUMMARY_LEN, Set, block_len, erased_in_map, vpec};
use crate::{CURVE, golden_source};

#[test]
fn shares_are_within_four_percent_of_the_promised_size_and_their_hints() {
    let source = golden_source(4_000_000);
    for (paths, tolerate, bearable, rate) in CURVE {
        let set = Set::new(paths, tolerate, &source, &format!("--max-erasure {bearable}"));
        let bytes: usize = set.read_all().iter().map(Vec::len).sum();
        // Each KiB has a hint of four bytes.
        let excess =
            bytes as f64 * 1024.0 / 1028.0 / (paths as f64 * rate * source.len() as f64) - 1.0;
        println!("N = {paths}, T = {tolerate}, D = {bearable}: {:.2}%", 100.0 * excess);
        assert!((0.0..0.04).contains(&excess), "N = {paths}, D = {bearable}: {excess}");
        assert_eq!(set.decode_whole("").event["wire_bytes"], bytes);

        let plan = set.run(&format!("plan --max-erasure {bearable}")).event;
        assert!((plan["overhead"].as_f64().unwrap() - excess).abs() < 0.005, "{plan}");
    }
}

#[test]
fn sizes_around_a_block_come_back_identical() {
    for (paths, tolerate) in [(1, 0), (2, 0), (3, 1), (16, 7)] {
        let block = block_len(paths, tolerate);
        for len in [0, 1, block - 1, block, block + 1] {
            let set = Set::new(paths, tolerate, &golden_source(len), "");
            let run = set.decode_whole("--map map");
            assert_eq!((run.named(), erased_in_map(&set.at("map"), len)), (vec![], vec![]));
            assert_eq!(run.event["hash"], blake3::hash(&set.source).to_string());
        }
    }
}

#[test]
fn modes_times_and_holes_are_kept() {
    let mut source = vec![0; 8 << 20];
    source[0] = 1;
    let set = Set::empty(3, 1, &source);
    let time = SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 5000);
    File::open(set.at("source")).unwrap().set_modified(time).unwrap();
    fs::set_permissions(set.at("source"), Permissions::from_mode(0o4710)).unwrap();
    assert_eq!(set.run("encode source --out shares").code, 0);
    assert_eq!(set.file(1).metadata().unwrap().mode() & 0o7777, 0o600);
    set.decode_whole("");
    let out = set.at("out").metadata().unwrap();
    assert_eq!((out.mode() & 0o7777, out.modified().unwrap()), (0o710, time));
    assert!(out.blocks() * 512 < 2 << 20);
}

#[test]
fn a_share_shows_nothing_of_its_file_unless_it_is_pure() {
    let source = b"my secret line\n".repeat(70_000);
    for (flags, is_shown) in [("", false), ("--max-erasure 0", false), ("--pure", true)] {
        let set = Set::new(5, 2, &source, flags);
        let (all, hash) = (set.read_all().concat(), blake3::hash(&source));
        let modified = set.at("source").metadata().unwrap().mtime().to_le_bytes();
        for fact in [&b"secret"[..], hash.as_bytes(), &modified] {
            assert_eq!(all.windows(fact.len()).any(|it| it == fact), is_shown, "{flags}");
        }
        // A keystream that two blocks shared would show as equal stretches.
        let zeros =
            Set::new(5, 2, &vec![0; 2 * block_len(5, 2)], if is_shown { "--pure" } else { "" });
        let [first, second] =
            [0, 1].map(|block| zeros.read(1)[zeros.packet(block)][9000..9100].to_vec());
        assert_eq!(first == second, is_shown);
    }
    let set = Set::empty(2, 0, b"a file");
    assert!(set.run("encode source --out shares").log.contains("nothing is secret"));
}

#[test]
fn pipes_work_at_both_ends() {
    let set = Set::empty(3, 1, &golden_source(1_200_000));
    let mut encode = set.command("encode - --out shares");
    let mut child = encode.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(&set.source).unwrap();
    assert!(child.wait().unwrap().success());

    fs::remove_file(set.file(2)).unwrap();
    for out in ["-", "/dev/stdout"] {
        let output = set.command(&format!("decode shares --out {out} --json")).output().unwrap();
        assert!(output.status.success() && output.stdout == set.source);
        let log = String::from_utf8(output.stderr).unwrap();
        let done: Value = serde_json::from_str(log.lines().last().unwrap()).unwrap();
        assert_eq!(done["late"], serde_json::json!([2]));
    }
}

#[test]
fn a_named_pipe_is_written_to_and_not_replaced() {
    let set = Set::new(3, 1, &golden_source(100_000), "");
    assert!(std::process::Command::new("mkfifo").arg(set.at("pipe")).status().unwrap().success());
    let mut child = set.command("decode shares --out pipe").stdout(Stdio::null()).spawn().unwrap();
    assert!(fs::read(set.at("pipe")).unwrap() == set.source);
    assert!(child.wait().unwrap().success());
    assert!(set.at("pipe").metadata().unwrap().file_type().is_fifo());

    // In a share's place it is only a bad share, and nothing waits for it.
    fs::rename(set.at("pipe"), set.file(1)).unwrap();
    assert_eq!(set.decode_whole("").list("late"), [1]);
}

#[test]
fn an_interrupted_encode_leaves_the_old_shares_and_nothing_else() {
    let set = Set::new(3, 1, b"the old file", "");
    let mut encode = set.command("encode - --out shares --force");
    let mut child = encode.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let (mut input, block) = (child.stdin.take().unwrap(), golden_source(1 << 20));
    input.write_all(&block).unwrap();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert!((0..1000).any(|_| input.write_all(&block).is_err()));
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert_eq!(set.listing("shares"), ["share-1", "share-2", "share-3"]);
    set.decode_whole("");
}

#[test]
fn a_producer_that_fails_leaves_the_old_shares() {
    let set = Set::new(3, 1, b"the old file", "");
    let encode = || set.command("encode - --out shares --force");
    crate::set::Run::of(encode().args(["--from-command", "cat missing | cat"]))
        .assert_fails(1, "the command failed");
    crate::set::Run::of(encode().stdin(Stdio::null())).assert_fails(1, "the stream is empty");
    set.decode_whole("");

    let mut child = encode().stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"a part").unwrap();
    assert!(child.wait().unwrap().success());
    for (folder, holds) in [("shares", "a part"), ("shares/shares.vpec-previous", "the old file")] {
        assert_eq!(set.run(&format!("decode {folder} --out back")).code, 0);
        assert_eq!(fs::read_to_string(set.at("back")).unwrap(), holds);
    }
}

#[test]
fn old_shares_are_replaced_only_when_forced() {
    let mut set = Set::new(5, 2, b"the old file", "");
    fs::write(set.at("new"), b"the new file").unwrap();
    set.run("encode new --out shares").assert_fails(2, "--force");
    set.decode_whole("");

    (set.params, set.source) = (vpec::code::Params::new(3, 1).unwrap(), b"the new file".to_vec());
    assert_eq!(set.run("encode new --out shares --force").code, 0);
    assert_eq!(set.listing("shares"), ["share-1", "share-2", "share-3"]);
    set.decode_whole("");
}

#[test]
fn a_bad_argument_puts_no_event_among_the_data() {
    let set = Set::new(3, 1, b"a file", "");
    let output = set.command("decode shares --out - --json --no-such-flag").output().unwrap();
    assert_eq!((output.status.code(), output.stdout), (Some(2), Vec::new()));
    assert_eq!(serde_json::from_slice::<Value>(&output.stderr).unwrap()["event"], "error");
}

#[test]
fn mistakes_name_their_cause_and_lose_nothing() {
    let set = Set::new(5, 2, b"a file", "");
    for (line, code, words) in [
        ("encode nothing --out new", 2, "cannot read nothing"),
        ("encode shares --out new", 2, "is a folder"),
        ("encode source --out source/new", 1, "cannot write source/new"),
        ("decode nothing --out out", 2, "cannot read nothing"),
        ("decode shares/share-1 --out out", 2, "is not a folder"),
        ("decode shares --out shares", 2, "is a folder"),
        ("decode shares --out nothing/out", 1, "cannot write nothing/out"),
        ("decode shares --out shares/share-2", 2, "another name"),
        ("decode shares --out out --map shares/share-2", 2, "another name"),
        ("decode shares --out out --map ./out", 2, "another name"),
        ("decode shares --out out --map shares/../out", 2, "another name"),
        ("decode shares --out /dev/full", 1, "No space left"),
    ] {
        set.run(line).assert_fails(code, words);
    }
    for wrong in ["--paths 3 --tolerate 1", "--paths 5 --tolerate 1", "--paths 8 --tolerate 3"] {
        let run = Run::of(&mut vpec(set.root.path(), &format!("decode shares --out out {wrong}")));
        run.assert_fails(2, "--paths 5 --tolerate 2");
    }
    assert_eq!(set.listing("."), ["shares", "source"]);
    assert_eq!(set.decode_whole("").named(), [0; 0]);
}

#[test]
fn links_are_read_through_but_never_written_through() {
    let set = Set::new(3, 1, &golden_source(5000), "");
    fs::rename(set.file(1), set.at("disk")).unwrap();
    symlink("../disk", set.file(1)).unwrap();
    fs::remove_file(set.file(2)).unwrap();
    symlink("../source", set.file(2)).unwrap();
    let run = set.decode_whole("--repair");
    assert_eq!(run.list("rewritten"), [2]);
    assert!(run.log.contains("share-2 was a link to ../source"), "{}", run.log);
    assert!(fs::read(set.at("source")).unwrap() == set.source);
    assert!(set.file(1).is_symlink() && !set.file(2).is_symlink());
}

#[test]
fn a_partial_file_takes_other_names_where_the_usual_ones_cannot_be_used() {
    let set = Set::new(3, 1, &golden_source(5000), "");
    (1..=2).for_each(|share| set.edit(share, |bytes| bytes[990..999].fill(0)));
    fs::write(set.at("out"), b"an older file").unwrap();
    fs::write(set.at("out.vpec-map"), b"somebody's notes").unwrap();
    let long = "长".repeat(85);
    for (out, stem) in [("out", "out.1".to_owned()), (&long, "长".repeat(66) + ".1")] {
        let run = set.run(&format!("decode shares --out {out}"));
        assert_eq!((run.code, &run.event["partial"]), (3, &format!("{stem}.vpec-partial").into()));
        assert_eq!(erased_in_map(&set.at(run.event["map"].as_str().unwrap()), 5000).len(), 1);
    }
    assert_eq!(fs::read(set.at("out")).unwrap(), b"an older file");
    assert_eq!(fs::read(set.at("out.vpec-map")).unwrap(), b"somebody's notes");
}

#[test]
fn a_run_on_other_copies_keeps_what_the_first_saved() {
    let set = Set::new(3, 1, &golden_source(2 * block_len(3, 1)), "");
    let flip = |block: usize| {
        (1..=2).for_each(|share| {
            let at = set.packet(block).start + 9000;
            set.edit(share, |bytes| bytes[at..at + 9].iter_mut().for_each(|it| *it ^= share as u8))
        });
    };
    flip(0);
    assert_eq!(set.decode("").event["partial"], "out.vpec-partial");
    let first = fs::read(set.at("out.vpec-partial")).unwrap();
    [0, 1].into_iter().for_each(flip);
    for _ in 0..2 {
        assert_eq!(set.decode("").event["partial"], "out.1.vpec-partial");
    }
    assert!(fs::read(set.at("out.vpec-partial")).unwrap() == first);
}

#[test]
fn a_repair_keeps_a_share_of_a_later_format() {
    let set = Set::new(3, 1, b"a file", "");
    let mut later = fs::read(set.file(2)).unwrap()[..SUMMARY_LEN].to_vec();
    later[8] = 4;
    fs::write(set.file(2), &later).unwrap();
    assert_eq!(set.decode_whole("--repair").list("rewritten"), [2]);
    let kept = set.listing("shares").into_iter().find(|name| name.starts_with("share-2."));
    assert_eq!(fs::read(set.at("shares").join(kept.unwrap())).unwrap(), later);
}

#[test]
fn any_name_works_and_is_escaped() {
    let (set, name) = (Set::empty(3, 1, b"a file"), OsStr::from_bytes(b"a\n\x1b[2J\xe2"));
    let encoded = set.command("encode source").arg("--out").arg(name).output().unwrap();
    assert!(String::from_utf8(encoded.stdout).unwrap().contains(r"a\n\u{1b}[2J\xe2"));
    assert_eq!(Run::of(set.command("decode --out=-out").arg(name)).code, 0);
    assert_eq!(fs::read(set.at("-out")).unwrap(), set.source);
}
