//! `tunnel -W`.

use std::fs::File;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use crate::common::{Process, Site, VPEC, random_bytes};
use crate::reset;

fn start(site: &Site, target: SocketAddr, redirect: impl FnOnce(&mut Command)) -> Process {
    let mut command = Command::new(VPEC);
    command.args(["tunnel", "-c", "keys/sender.toml", "-W", &target.to_string()]);
    Process::spawn_with(command.current_dir(site.dir.path()), redirect)
}

#[test]
fn standard_output_carries_the_reply_and_nothing_is_logged() {
    let site = Site::direct(3, 1);
    let echo = site.echo_server();
    let receiver = site.receive(&format!("--permit {echo}"));
    for len in [0, 5_000_000] {
        site.write("input", random_bytes(1, len));
        let mut tunnel =
            start(&site, echo, |it| _ = it.stdin(File::open(site.path("input")).unwrap()));
        assert!(tunnel.exits(0).stdout() == site.read("input"));
        assert_eq!(tunnel.stderr(), "");
    }
    assert!(!receiver.stderr().contains("warning"), "{}", receiver.stderr());
}

#[test]
fn the_servers_end_is_seen_while_the_input_stays_open() {
    let site = Site::direct(3, 1);
    let banner = site.server(|mut socket| socket.write_all(b"hello").unwrap());
    let _receiver = site.receive(&format!("--permit {banner}"));
    let mut piped = start(&site, banner, |it| _ = it.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let (ours, theirs) = UnixStream::pair().unwrap();
    let [input, output] = [theirs.try_clone().unwrap(), theirs].map(OwnedFd::from);
    let _on_socket = start(&site, banner, |it| _ = it.stdin(input).stdout(output));
    let outputs: [Box<dyn Read>; 2] =
        [Box::new(piped.child.stdout.take().unwrap()), Box::new(ours)];
    for output in outputs {
        assert_eq!(std::io::read_to_string(output).unwrap(), "hello");
    }
    drop(piped.child.stdin.take());
    piped.exits(0);
}

#[test]
fn anything_but_a_clean_end_fails_with_its_cause() {
    let site = Site::direct(3, 1);
    let breaks = site.server(|mut socket| {
        socket.write_all(b"part").unwrap();
        reset(socket);
    });
    start(&site, breaks, |it| _ = it.args(["--timeout", "1s"])).exits(1).says("no progress for 1s");
    let _receiver = site.receive(&format!("--permit {breaks}"));
    let mut tunnel = start(&site, breaks, |it| _ = it.stdin(Stdio::piped()));
    assert_eq!(tunnel.exits(1).says("reset the connection").stdout(), b"part");
    start(&site, site.echo_server(), |_| ()).exits(1).says("is not permitted");
}

#[test]
fn a_signal_that_the_parent_has_ignored_ends_nothing() {
    let site = Site::direct(3, 1);
    let echo = site.echo_server();
    let _receiver = site.receive(&format!("--permit {echo}"));
    let script = format!("trap '' INT HUP; exec \"$0\" tunnel -c keys/sender.toml -W {echo}");
    let (ours, theirs) = UnixStream::pair().unwrap();
    let [input, output] = [theirs.try_clone().unwrap(), theirs].map(OwnedFd::from);
    let mut command = Command::new("sh");
    command.args(["-c", &script, VPEC]).current_dir(site.dir.path());
    let mut tunnel = Process::spawn_with(&mut command, |it| _ = it.stdin(input).stdout(output));
    drop(command);
    for signal in ["INT", "HUP", "TERM"] {
        (&ours).write_all(b"x").unwrap();
        (&ours).read_exact(&mut [0]).unwrap();
        tunnel.signal(signal);
        std::thread::sleep(std::time::Duration::from_millis(1500));
    }
    tunnel.exits(1);
}
