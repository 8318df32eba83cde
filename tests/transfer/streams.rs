use std::fs::File;
use std::io::Write;
use std::process::{ChildStdin, Command, Stdio};

use crate::common::{Process, Site, VPEC, random_bytes, read_map, wait_for};
use crate::{MB, names_in, number, transfer};

fn send_piped(site: &Site, words: &str) -> (Process, ChildStdin) {
    let mut command = site.command(&format!("send -c keys/sender.toml - {words}"));
    let mut sender = Process::spawn_with(&mut command, |command| _ = command.stdin(Stdio::piped()));
    let input = sender.child.stdin.take().unwrap();
    (sender, input)
}

#[test]
fn tar_pipes_through() {
    let site = Site::direct(3, 1);
    site.write("tree/file", random_bytes(1, 3 * MB));
    let shell = |script: &str| {
        Process::spawn(Command::new("sh").args(["-c", script, VPEC]).current_dir(site.dir.path()))
    };
    let mut receiver =
        shell("mkdir out && \"$0\" receive -c keys/receiver.toml --stdout | tar x -C out");
    shell("tar c tree | \"$0\" send -c keys/sender.toml -").exits(0);
    receiver.exits(0);
    assert!(site.read("out/tree/file") == site.read("tree/file"));
}

#[test]
fn each_line_arrives_before_the_next_is_written() {
    let site = Site::direct(3, 1);
    let mut receiver = site.receive("--stdout --map map");
    let (mut sender, mut input) = send_piped(&site, "");
    for count in 1..=20 {
        input.write_all(b"a line\n").unwrap();
        wait_for("a line", || (receiver.stdout() == b"a line\n".repeat(count)).then_some(()));
    }
    drop(input);
    sender.exits(0);
    assert_eq!(number(&receiver.exits(0).event("done"), "bytes"), 140);
    assert!(
        receiver
            .stderr()
            .lines()
            .all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok())
    );
    assert_eq!(read_map(&site.path("map")), [(0, 140, true)]);
    assert_eq!(names_in(&site, "."), ["keys", "map"], "nothing is spooled");
}

#[test]
fn empty_input_is_created() {
    let site = Site::direct(3, 1);
    transfer(&site, "-");
    transfer(&site, "- --name other");
    assert_eq!([site.text("out/stdin"), site.text("out/other")], ["", ""]);
    let mut receiver = site.receive("--stdout");
    site.send("-").exits(0);
    assert!(receiver.exits(0).stdout().is_empty());
}

#[test]
fn a_stream_cut_short_never_looks_complete() {
    let site = Site::direct(3, 1);
    for (signal, destination) in
        [("KILL", "--stdout"), ("INT", "--stdout"), ("TERM", "--out out --once")]
    {
        let mut receiver = site.receive(&format!("{destination} --timeout 2s"));
        let (mut sender, mut input) = send_piped(&site, "");
        input.write_all(b"the start").unwrap();
        wait_for("the start", || {
            (!receiver.stdout().ends_with(b"}\n") && !receiver.stdout().is_empty()
                || site.path("out/stdin.vpec-partial").exists())
            .then_some(())
        });
        sender.signal(signal);
        assert!(receiver.exits(1).events("done").is_empty());
    }
    assert_eq!(names_in(&site, "out"), ["stdin.vpec-map", "stdin.vpec-partial"]);
}

#[test]
fn endless_input_ends_when_the_reader_goes() {
    let site = Site::direct(3, 1);
    let mut command = site.command("receive -c keys/receiver.toml --stdout");
    let mut receiver =
        Process::spawn_with(&mut command, |command| _ = command.stdout(Stdio::piped())).ready();
    let mut command = site.command("send -c keys/sender.toml -");
    let mut sender = Process::spawn_with(&mut command, |command| {
        _ = command.stdin(File::open("/dev/zero").unwrap())
    });
    let output = receiver.child.stdout.take().unwrap();
    std::io::copy(&mut std::io::Read::take(output, 30 * MB as u64), &mut std::io::sink()).unwrap();
    for end in [&mut sender, &mut receiver] {
        end.exits(1).says("cannot write to standard output: Broken pipe");
    }
}

#[test]
fn the_sender_waits_for_the_last_bytes_to_be_stored() {
    let site = Site::direct(3, 1);
    site.write("file", random_bytes(2, 200_000));
    let mut command = site.command("receive -c keys/receiver.toml --stdout");
    let mut receiver =
        Process::spawn_with(&mut command, |command| _ = command.stdout(Stdio::piped())).ready();
    let (mut sender, mut output) = (site.send("file"), receiver.child.stdout.take().unwrap());
    std::io::Read::read_exact(&mut output, &mut [0]).unwrap();
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert!(!sender.exited());
    assert_eq!(std::io::copy(&mut output, &mut std::io::sink()).unwrap(), 199_999);
    sender.exits(0);
}

#[test]
fn a_folder_cannot_go_down_a_pipe() {
    let site = Site::direct(3, 1);
    site.write("tree/file", "x");
    let mut receiver = site.receive("--stdout");
    site.send("tree").exits(1).says("pipe tar into");
    assert!(receiver.exits(1).stdout().is_empty());
}

#[test]
fn erased_bytes_of_a_stream_are_zeroed_in_place_and_mapped() {
    let site = Site::relayed(3, 1);
    let data = random_bytes(3, 2 * MB);
    site.write("input", &data);
    let (_proxy, mut receiver) =
        (site.chaos("--attack forge --on 2"), site.receive("--stdout --map map"));
    let mut command = site.command("send -c keys/sender.toml - --pure --no-repair");
    Process::spawn_with(&mut command, |c| _ = c.stdin(File::open(site.path("input")).unwrap()))
        .exits(3);
    let (mut expected, mut erased) = (data, 0);
    let done = receiver.exits(3).event("done");
    for (start, len, _) in
        read_map(&site.path("map")).into_iter().filter(|(_, _, correct)| !correct)
    {
        expected[start..start + len].fill(0);
        erased += len;
    }
    assert!(erased > 0 && erased == number(&done, "erased_bytes") && receiver.stdout() == expected);
}
