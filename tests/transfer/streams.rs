use std::fs::File;
use std::io::Write;
use std::process::{Command, Stdio};

use crate::common::{Process, Site, VPEC, needs, random_bytes, read_map, wait_for};
use crate::{MB, names_in, number, transfer, wait_for_partial};

#[test]
fn tar_pipes_through() {
    needs::programs("tar");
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
    let (mut sender, mut input) = site.send_piped("-");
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
        let (mut sender, mut input) = site.send_piped("-");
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

#[test]
fn every_kind_of_pipe_is_sent_as_a_stream() {
    let site = Site::direct(3, 1);
    let _receiver = site.receive("--out out");
    site.write("file", "plain");
    for (script, name, contents) in [
        ("$SEND <(echo substituted) --name a", "a", "substituted\n"),
        ("echo piped | $SEND /dev/stdin", "stdin", "piped\n"),
        ("$SEND /dev/stdin < file", "stdin", "plain"),
        ("$SEND /proc/self/fd/7 7<<< text", "7", "text\n"),
        ("mkfifo named; echo late > named & $SEND named", "named", "late\n"),
        ("$SEND /dev/fd/8 file /dev/fd/9 8< <(echo one) 9< <(echo two)", "9", "two\n"),
    ] {
        site.bash(script).exits(0);
        assert!(!site.path("out").join(name).is_symlink());
        assert_eq!(site.text(&format!("out/{name}")), contents, "{script}");
    }
    assert_eq!([site.text("out/8"), site.text("out/file")], ["one\n", "plain"]);
    site.send("file --name other").exits(2).says("--name is for");
}

#[test]
fn a_socket_that_does_not_block_can_be_named_as_standard_input() {
    let site = Site::direct(3, 1);
    let _receiver = site.receive("--out out");
    let (mut ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
    theirs.set_nonblocking(true).unwrap();
    let mut sender =
        Process::spawn_with(&mut site.command("send -c keys/sender.toml /dev/stdin"), |command| {
            _ = command.stdin(std::os::fd::OwnedFd::from(theirs))
        });
    ours.write_all(b"one ").unwrap();
    wait_for_partial(&site, "stdin", 4);
    ours.write_all(b"two").unwrap();
    drop(ours);
    sender.exits(0);
    assert_eq!(site.text("out/stdin"), "one two");
}

#[test]
fn an_interrupt_that_comes_with_the_end_of_the_pipe_commits_nothing() {
    let site = Site::direct(3, 1);
    for round in 0..12 {
        let _ = std::fs::remove_dir_all(site.path("out"));
        site.write("out/stdin", "good");
        let mut receiver = site.receive("--out out --once");
        let (mut sender, mut input) = site.send_piped(["-", "/dev/stdin"][round % 2]);
        input.write_all(b"half").unwrap();
        wait_for_partial(&site, "stdin", 4);
        // When it wakes, it finds both the signal and the end.
        sender.signal("STOP").signal(["INT", "INT", "TERM"][round % 3]);
        drop(input);
        sender.signal("CONT").exits(1).says("interrupted");
        receiver.exits(1);
        assert_eq!(site.text("out/stdin"), "good");
    }
}

#[test]
fn a_commands_output_counts_only_if_it_exits_0() {
    let site = Site::direct(3, 1);
    let _receiver = site.receive("--out out");
    site.bash("$SEND --from-command 'echo good' --name dump").exits(0);
    for (command, why) in [
        ("echo half; exit 3", "exit status: 3"),
        ("echo half; kill -9 $$", "SIGKILL"),
        ("echo half; exec >&-; sleep 0.2; false", "exit status: 1"),
        ("no-such-program", "exit status: 127"),
    ] {
        site.bash(&format!("$SEND --from-command '{command}' --name dump")).exits(1).says(why);
        assert_eq!(site.text("out/dump"), "good\n");
    }
    site.send("--from-command echo unquoted").exits(2).says("in quotes");
}

#[test]
fn a_command_ends_with_its_sender() {
    let site = Site::direct(3, 1);
    let _receiver = site.receive("--out out");
    let command = "trap \"touch ended; exit\" TERM; echo up; while sleep 0.1; do :; done";
    let mut sender = site.bash(&format!("exec $SEND --from-command '{command}'"));
    wait_for_partial(&site, "stdin", 1);
    sender.signal("INT").exits(1).says("a stream does not resume");
    wait_for("the command's end", || site.path("ended").exists().then_some(()));
    assert!(!site.path("out/stdin").exists());
}
