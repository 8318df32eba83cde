//! Folders as back ends, of which T lie, fall behind or vanish.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::time::Instant;

use serde_json::json;

use crate::common::{Process, Site, random_bytes};
use crate::lab::{Files, Lab, backend_flags, in_project, read_files, sized};

fn everywhere(lab: &Lab) -> Vec<Files> {
    (1..=lab.nodes).map(|node| lab.files(node)).collect()
}

fn keys_below(lab: &Lab, node: usize, folder: &str) -> usize {
    lab.files(node).keys().filter(|key| key.starts_with(folder)).count()
}

#[test]
fn objects_of_every_size_come_back_and_take_little_more_than_the_code_needs() {
    const STRIPE: usize = 2 * 4608 * 7 - 16;
    const SEGMENT: usize = 260 * STRIPE;
    let lab = Lab::of_folders(4, "");
    for size in [0, 1, STRIPE - 1, STRIPE, STRIPE + 1, SEGMENT, SEGMENT + 1] {
        let data = random_bytes(size as u64, size);
        lab.put("a", &data);
        let done = lab.holds("a", &data);
        assert_eq!(["liars", "suspects", "stale", "late"].map(|it| &done[it]), [&json!([]); 4]);
    }
    for (count, most) in [(4, 2.1), (8, 1.45)] {
        let (lab, data) = (Lab::of_folders(count, ""), random_bytes(1, 5_000_000));
        lab.put("a", &data);
        let held: usize = everywhere(&lab).iter().flat_map(Files::values).map(Vec::len).sum();
        assert!(held as f64 <= most * data.len() as f64, "{count} back ends hold {held}");
    }
}

#[test]
fn init_refuses_what_cannot_work() {
    let site = Site::empty();
    let init = |flags: String| site.run(&format!("store init --dir s {flags}"));
    init(backend_flags(&site, 1..=3)).exits(2).says("4");
    init(backend_flags(&site, [1, 2, 3, 1]))
        .exits(2)
        .says("back ends 1 and 4 are in the same place");
    let words = format!("store init --dir t/../folder-2/s {}", backend_flags(&site, 1..=4));
    site.run(&words).exits(2).says("would put the secret on the back end");
    assert!(!site.path("folder-1").exists());
    init(backend_flags(&site, 1..=4)).exits(0);
    let words = format!("store init --dir other {}", backend_flags(&site, 4..=7));
    site.run(&words).exits(2).says("holds a store already");
}

#[test]
fn back_ends_see_neither_names_nor_contents() {
    let lab = Lab::of_folders(4, "");
    lab.put("secret/secret", "attack at dawn ".repeat(1000));
    for (path, bytes) in everywhere(&lab).into_iter().flatten() {
        let seen = [path.to_str().unwrap().as_bytes(), &bytes].concat();
        assert!(!seen.windows(6).any(|part| part == b"secret" || part == b"attack"));
    }
}

#[test]
fn any_one_may_be_garbage_rolled_back_emptied_or_another_and_is_then_mended() {
    let (lab, data) = (Lab::of_folders(4, "--keep 0s"), random_bytes(1, 300_000));
    let long = "l".repeat(500);
    ["a", "gone"].iter().for_each(|name| drop(lab.put(name, "old")));
    let old = everywhere(&lab);
    [&*long, "a"].iter().for_each(|name| drop(lab.put(name, &data)));
    lab.done("rm gone");
    lab.done("prune --sweep");
    let sound = everywhere(&lab);
    for node in 1..=4 {
        let altered = |change: &dyn Fn(&[u8]) -> Vec<u8>| -> Files {
            sound[node - 1].iter().map(|(key, body)| (key.clone(), change(body))).collect()
        };
        let mut neighbours = sound[node % 4].clone();
        neighbours.remove(std::path::Path::new("label"));
        for (kind, files) in [
            ("garbage", altered(&|body| random_bytes(2, body.len()))),
            ("cut", altered(&|body| body[..body.len() / 2].to_vec())),
            ("rolled back", old[node - 1].clone()),
            ("empty", Files::new()),
            ("its neighbour's", neighbours),
        ] {
            lab.set_files(node, &files);
            assert_eq!(lab.names(), ["a", &long], "{kind} at {node}");
            lab.holds("a", &data);
            lab.run("scrub").exits(1);
            if kind == "empty" {
                lab.done(&format!("repair --backend {node}"));
            }
            lab.done("scrub --mend");
            let found = lab.files(node);
            // A prune may have written a newer checkpoint.
            let (mut wanted, others) = (sound[node - 1].clone(), lab.files(node % 4 + 1));
            wanted.retain(|key, _| !key.starts_with("marks"));
            wanted
                .extend(others.into_iter().filter(|(key, _)| key.starts_with("marks/checkpoint")));
            assert!(
                wanted.iter().all(|(key, body)| found.get(key) == Some(body)),
                "{kind} at {node}"
            );
        }
    }
}

#[test]
fn a_liar_is_named_and_two_cannot_make_a_wrong_byte() {
    let lab = Lab::of_folders(4, "");
    let data = random_bytes(1, 300_000);
    lab.put("a", &data);
    let corrupt = |node| {
        let mut files = lab.files(node);
        let shares = files.iter_mut().filter(|(key, _)| key.starts_with("shares"));
        shares.for_each(|(_, body)| body[5000] ^= 1);
        lab.set_files(node, &files);
    };
    corrupt(2);
    assert_eq!(lab.holds("a", &data)["liars"], json!([2]));
    [1, 3].into_iter().for_each(corrupt);
    assert!(lab.get("a").unwrap_err().contains("stripe 1 cannot be rebuilt"));
}

#[test]
fn a_disk_that_is_not_mounted_is_left_alone_until_a_repair() {
    let lab = Lab::of_folders(4, "");
    lab.put("a", random_bytes(1, 20_000_000));
    lab.set_files(3, &Files::new());
    assert_eq!(lab.put("b", "second")["stale"], json!([3]));
    assert!(lab.files(3).is_empty());
    assert_eq!(lab.done("repair --backend 3")["rebuilt"], 2);
    lab.done("scrub");

    fs::remove_dir_all(lab.objects_folder(1)).unwrap();
    lab.holds("a", random_bytes(1, 20_000_000));
    lab.set_files(2, &Files::new());
    lab.run("put in c").exits(1).says("3 back ends must").says("folder-1").says("no label");

    (1..=4).for_each(|node| _ = fs::create_dir(lab.objects_folder(node)));
    (1..=4).for_each(|node| lab.set_files(node, &Files::new()));
    fs::remove_file(lab.site.path("client.seen")).unwrap();
    ["ls", "scrub", "put in c"]
        .iter()
        .for_each(|words| _ = lab.run(words).exits(1).says("no label"));
    assert!(everywhere(&lab).iter().all(Files::is_empty));
}

#[test]
fn a_prune_frees_what_has_expired_and_a_roll_back_cannot_bring_it_back() {
    let lab = Lab::of_folders(4, "");
    ["a", "b", "b"].iter().for_each(|name| drop(lab.put(name, random_bytes(1, 100_000))));
    let old = lab.files(1);
    lab.done("rm a");
    assert_eq!(lab.done("prune")["versions"], 0);
    let pruned = lab.done("prune --keep 0s --sweep");
    assert_eq!([&pruned["versions"], &pruned["removals"]], [2, 1]);
    assert_eq!(["names", "shares", "marks"].map(|it| keys_below(&lab, 1, it)), [1, 1, 2]);

    lab.set_files(1, &old);
    assert_eq!(lab.done("ls --versions")["objects"], 1);
    assert_eq!(lab.get("a"), Err("there is no object named a".to_owned()));
    lab.put("a", "again");
    lab.done("prune --sweep");
    lab.holds("a", "again");
    assert_eq!(keys_below(&lab, 1, "shares"), 2);
}

#[test]
fn the_client_notices_when_all_go_back_together() {
    let lab = Lab::of_folders(4, "");
    lab.put("a", "old");
    let old = everywhere(&lab);
    lab.put("a", "new");
    (1..).zip(&old).for_each(|(node, files)| lab.set_files(node, files));
    assert!(lab.get("a").unwrap_err().contains("remove client.seen"));
    fs::remove_file(lab.site.path("client.seen")).unwrap();
    lab.holds("a", "old");
}

#[test]
fn once_a_reader_has_seen_a_half_written_record_every_later_one_does() {
    let lab = Lab::of_folders(4, "");
    lab.put("a", "old");
    let mut staged = everywhere(&lab);
    lab.put("a", "new");
    let committed = everywhere(&lab);
    for (staged, committed) in staged.iter_mut().zip(&committed) {
        staged.extend(committed.clone().into_iter().filter(|(key, _)| key.starts_with("shares")));
    }
    for commits in 0..=4 {
        let _ = fs::remove_file(lab.site.path("client.seen"));
        (0..4).for_each(|at| {
            lab.set_files(at + 1, if at < commits { &committed[at] } else { &staged[at] })
        });
        let expected = if commits == 0 { "old" } else { "new" };
        lab.holds("a", expected);
        lab.set_files(1, &staged[0]);
        lab.holds("a", expected);
    }
}

#[test]
fn a_kill_at_any_moment_loses_nothing_that_was_acknowledged() {
    let (lab, mut rng) = (Lab::of_folders(4, "--keep 0s"), fastrand::Rng::with_seed(1));
    let (mut current, began) = (Some(random_bytes(0, 500_000)), Instant::now());
    lab.put("a", current.as_ref().unwrap());
    let usual = began.elapsed();
    lab.put("bystander", "safe");
    for round in 1..=sized(40, 1000) {
        let new = random_bytes(round as u64, 500_000);
        lab.site.write("in", &new);
        let emptied = rng.usize(1..=4);
        let repair = format!("repair --backend {emptied}");
        let (words, wanted) = match round % 5 {
            0 => ("rm a", None),
            2 => ("prune --sweep", current.clone()),
            4 => {
                lab.set_files(emptied, &Files::new());
                (&*repair, current.clone())
            }
            _ => ("put in a", Some(new)),
        };
        let mut command = lab.run(words);
        std::thread::sleep(usual.mul_f64(rng.f64() * 1.2));
        command.kill();
        let is_done = command.child.wait().unwrap().success();
        let found =
            lab.get("a").inspect_err(|it| assert_eq!(it, "there is no object named a")).ok();
        assert!(found == wanted || found == current && !is_done, "round {round}");
        current = found;
        lab.done(&repair);
        lab.done("repair");
    }
    lab.holds("bystander", "safe");
    lab.done("scrub");
}

#[test]
fn writers_beside_a_prune_lose_nothing_that_was_acknowledged() {
    let lab = Lab::of_folders(4, "--keep 0s");
    let write = |name: &'static str| {
        let mut last = None;
        for round in 0..12 {
            lab.site.write(name, round.to_string());
            let is_done = lab.run(&format!("put {name} {name}")).child.wait().unwrap().success();
            last = if is_done { Some(round) } else { last };
            if let Some(last) = last {
                let text = lab.run(&format!("get {name} -")).exits(0).stdout();
                assert!(String::from_utf8(text).unwrap().parse::<u32>().unwrap() >= last);
            }
        }
    };
    std::thread::scope(|scope| {
        let writers = ["x", "y"].map(|name| scope.spawn(move || write(name)));
        while !writers.iter().all(|it| it.is_finished()) {
            lab.done("prune");
            lab.done("prune --sweep");
        }
    });
    lab.done("scrub");
}

#[test]
fn the_golden_stores_are_recovered_from_their_secret_read_repaired_and_written_to() {
    check_golden_store("backends", &"x".repeat(100));
    check_golden_store("backends-2", &("x".repeat(100) + "/x"));
}

fn check_golden_store(name: &str, long_name: &str) {
    let (mut lab, golden) = (Lab::of_folders(4, ""), in_project("proto/golden").join(name));
    lab.site = Site::empty();
    read_files(&golden).into_iter().for_each(|(path, bytes)| lab.site.write(path, bytes));
    fs::rename(lab.site.path("client.secret"), lab.site.path("rescued")).unwrap();
    fs::remove_dir_all(lab.objects_folder(2)).unwrap();
    let backends = backend_flags(&lab.site, [4, 2, 1, 3]);
    let words = format!("store recover --dir . --secret rescued {backends}");
    lab.site.run(&words).exits(0);
    assert_eq!(lab.names(), ["texts/lines.txt", long_name]);
    lab.holds("texts/lines.txt", lab.site.read("lines.txt"));
    lab.done("get texts/lines.txt out --version 1700000000000001");
    assert_eq!(lab.site.text("out"), "earlier");
    lab.done("repair --backend 2");
    lab.done("scrub");
    // The repair has pruned too, which changes records and marks.
    let (mut repaired, mut wanted) = (lab.files(2), read_files(&golden.join("folder-2")));
    for files in [&mut repaired, &mut wanted] {
        files.retain(|key, _| key.starts_with("shares"));
    }
    assert!(repaired == wanted);

    // A vpec that would miss the new record finds no label that it knows.
    lab.put("texts/lines.txt", "new");
    for label in (1..=4).map(|it| format!("folder-{it}/label")) {
        assert!(
            lab.site.read(&label)
                == fs::read(in_project("proto/golden/backends-2").join(label)).unwrap()
        );
    }
    lab.done("prune --keep 0");
    lab.holds("texts/lines.txt", "new");
    lab.holds(long_name, "a long name");
    assert_eq!(keys_below(&lab, 1, "shares"), 2);
}

#[test]
fn disks_that_go_in_the_middle_of_a_put_fail_it_and_are_not_made_again() {
    let lab = Lab::of_folders(4, "");
    lab.put("a", "old");
    let script = "head -c 1000000 /dev/zero; mkdir away; mv folder-1 folder-2 away";
    let mut put = lab.site.command("store -c client.toml put - a --from-command");
    Process::spawn(put.arg(script)).exits(1).says("unmounted");
    for node in [1, 2] {
        assert!(!lab.objects_folder(node).exists());
        fs::rename(lab.site.path(format!("away/folder-{node}")), lab.objects_folder(node)).unwrap();
    }
    lab.holds("a", "old");
}

#[test]
fn other_programs_files_are_passed_over_and_left() {
    let lab = Lab::of_folders(4, "");
    ["old", "new"].iter().for_each(|text| drop(lab.put("a", text)));
    let strays =
        [&b"names/Icon\r"[..], b"marks/\xff", b"shares/ab/.DS_Store"].map(OsStr::from_bytes);
    let strays = || (1..=4).flat_map(|node| strays.map(|it| lab.objects_folder(node).join(it)));
    strays().for_each(|path| lab.site.write(path, "theirs"));
    assert_eq!(lab.done("prune --keep 0s")["versions"], 1);
    lab.done("scrub");
    lab.holds("a", "new");
    assert!(strays().all(|path| path.exists()));
}

#[test]
fn a_note_of_the_last_write_that_cannot_be_read_is_not_passed_over() {
    let lab = Lab::of_folders(4, "");
    fs::create_dir(lab.site.path("client.seen")).unwrap();
    lab.run("ls").exits(1).says("cannot read client.seen");
}
