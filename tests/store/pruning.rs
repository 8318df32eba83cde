//! Nodes that forget removed names, and that list one folder by itself.

use std::fs;
use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use crate::common::{Process, random_bytes, wait_for};
use crate::lab::{Files, Lab, SMALL, is_share, read_files};

fn records(lab: &Lab, node: usize) -> usize {
    lab.files(node).keys().filter(|path| path.ends_with("record")).count()
}

#[test]
fn a_prune_drops_removed_names_and_a_roll_back_cannot_bring_them_back() {
    let mut lab = Lab::new(5, SMALL);
    ["d/gone", "d/stays", "d/replaced"].iter().for_each(|name| drop(lab.put(name, "old")));
    let before = lab.files(1);
    lab.done("rm d/gone");
    lab.put("d/replaced", "new");
    assert_eq!(lab.done("prune")["removals"], 0, "it is too recent");
    assert_eq!(lab.done("prune --sweep")["removals"], 1);
    (1..=5).for_each(|node| assert_eq!(records(&lab, node), 2));

    // The checkpoints and the fence outlive every disk that first had them.
    let fence = lab.site.read("node-1/fence");
    for node in 1..=5 {
        lab.wipe(node);
        lab.done(&format!("repair --node {node}"));
    }
    assert_eq!(lab.site.read("node-5/fence"), fence);
    lab.wipe(1);
    lab.set_files(1, &before);
    assert_eq!(lab.names(), ["d/replaced", "d/stays"]);
    assert_eq!(lab.run("ls d/").exits(0).events("object").len(), 2);
    assert!(lab.get("d/gone").unwrap_err().contains("no object named"));
    lab.holds("d/replaced", "new");
    assert_eq!(lab.done("scrub --mend")["mended"], 2);
    assert_eq!(lab.files(1).len(), lab.files(2).len());

    lab.put("d/gone", "again");
    lab.holds("d/gone", "again");
    lab.holds("d/stays", "old");
}

#[test]
fn a_share_that_missed_its_record_does_not_help_a_liar_to_bring_an_object_back() {
    let lab = Lab::new(5, SMALL);
    lab.put("a", "removed");
    let whole = lab.files(1);
    let staged = |node| lab.files(node).into_iter().filter(|(path, _)| is_share(path)).collect();
    let [liar, honest]: [Files; 2] = [1, 5].map(staged);
    lab.done("rm a");
    lab.done("prune --sweep");
    lab.put("b", "text");
    lab.done("rm b");
    for (node, mut files) in [(1, liar), (5, honest)] {
        files.extend(lab.files(node));
        lab.set_files(node, &files);
    }
    assert_eq!(lab.done("scrub")["unfinished"], 0);
    assert_eq!(lab.done("prune --sweep")["swept"], 0);
    assert!(lab.files(5).is_empty());
    lab.set_files(1, &whole);
    assert!(lab.names().is_empty());
}

#[test]
fn a_prune_needs_every_node_and_drops_nothing_without_them() {
    let mut lab = Lab::new(5, SMALL);
    lab.put("a", "text");
    lab.done("rm a");
    lab.kill(3);
    lab.run("prune --sweep --timeout 1s").exits(1).says("5 nodes must answer");
    assert_eq!(records(&lab, 1), 1);
    lab.run("prune --keep 0s").exits(2).says("nodes take no --keep");
}

#[test]
fn a_prune_yields_to_a_put_that_is_under_way() {
    let (lab, data) = (Lab::new(5, SMALL), random_bytes(1, 9_000_000));
    lab.put("a", "text");
    lab.done("rm a");
    let command = &mut lab.site.command("store put - slow -c client.toml");
    let mut put = Process::spawn_with(command, |it| _ = it.stdin(Stdio::piped()));
    let mut input = put.child.stdin.take().unwrap();
    input.write_all(&data).unwrap();
    let has_begun = |node| !read_files(&lab.site.path(format!("node-{node}/incoming"))).is_empty();
    wait_for("the shares", || (1..=5).all(has_begun).then_some(()));
    lab.run("prune --sweep").exits(1).says("a put that a prune would end");
    drop(input);
    put.exits(0);
    lab.holds("slow", &data);
}

#[test]
fn a_put_that_a_prune_has_overtaken_fails_and_leaves_the_old_object() {
    let lab = Lab::new(5, SMALL);
    ["a", "b"].iter().for_each(|name| drop(lab.put(name, "old")));
    lab.done("rm b");
    // It has its version before it reads, and sends nothing until it has a stripe.
    let command = &mut lab.site.command("store put - a -c client.toml");
    let mut put = Process::spawn_with(command, |it| _ = it.stdin(Stdio::piped()));
    let mut input = put.child.stdin.take().unwrap();
    input.write_all(&[1; 200_000]).unwrap();
    assert_eq!(lab.done("prune --sweep")["removals"], 1);
    drop(input);
    put.exits(1).says("store it again");
    lab.holds("a", "old");
}

#[test]
fn killed_prunes_beside_writers_lose_nothing_that_was_acknowledged() {
    let lab = Lab::new(5, SMALL);
    lab.put("bystander", "safe");
    let write = |name: &'static str| {
        for round in 0..10 {
            lab.site.write(name, round.to_string());
            if lab.run(&format!("put {name} {name}")).child.wait().unwrap().success() {
                let text = lab.run(&format!("get {name} -")).exits(0).stdout();
                assert_eq!(text, round.to_string().as_bytes());
                lab.done(&format!("rm {name}"));
                lab.run(&format!("get {name} -")).exits(1).says("no object named");
            }
        }
    };
    std::thread::scope(|scope| {
        let (writer, mut rng) = (scope.spawn(|| write("x")), fastrand::Rng::with_seed(1));
        while !writer.is_finished() {
            let mut prune = lab.run("prune --sweep");
            std::thread::sleep(Duration::from_millis(rng.u64(..700)));
            prune.kill();
        }
    });
    lab.done("prune --sweep");
    assert_eq!(lab.names(), ["bystander"]);
    lab.holds("bystander", "safe");
    lab.done("scrub");
}

#[test]
fn listing_a_folder_reads_no_record_outside_it() {
    let lab = Lab::new(5, SMALL);
    ["other/a", "top"].iter().for_each(|name| drop(lab.put(name, "text")));
    let outside: Vec<_> = lab.files(1).into_keys().filter(|it| it.ends_with("record")).collect();
    ["d/a", "d/e/b", "d/gone"].iter().for_each(|name| drop(lab.put(name, "text")));
    let list = |prefix| lab.run(&format!("ls {prefix}")).exits(0).events("object").len();
    assert_eq!(list("d/"), 3);
    // Whoever opens one of these waits for ever.
    for (node, record) in (1..=5).flat_map(|node| outside.iter().map(move |it| (node, it))) {
        let path = lab.objects_folder(node).join(record);
        fs::remove_file(&path).unwrap();
        rustix::fs::mkfifoat(rustix::fs::CWD, &path, rustix::fs::Mode::RUSR).unwrap();
    }
    lab.done("rm d/gone");
    lab.put("d/e/c", "text");
    assert_eq!(["d/", "d/e/", "d/e/b", "d/g"].map(list), [3, 2, 1, 0]);
}
