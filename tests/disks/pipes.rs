//! Standard input and output of every kind: pipes and sockets that are non-blocking.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::common::{Process, Site, random_bytes, wait_for};

/// Runs `words` with an output that is non-blocking, and is not read until it is full.
fn output_of(site: &Site, words: &str, then: impl FnOnce() -> Option<Process>) -> Vec<u8> {
    let (mut reader, writer) = std::io::pipe().unwrap();
    rustix::io::ioctl_fionbio(&writer, true).unwrap();
    let mut process = Process::spawn_with(&mut site.command(words), |command| {
        command.stdout(writer.try_clone().unwrap());
    });
    let _peer = then();
    wait_for("a full pipe", || {
        let ready = poll(&mut [PollFd::new(&writer, PollFlags::OUT)], Some(&Timespec::default()));
        (ready == Ok(0) || process.exited()).then_some(())
    });
    drop(writer);
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    process.exits(0);
    bytes
}

#[test]
fn a_full_non_blocking_output_is_waited_for() {
    let (site, bytes) = (Site::direct(1, 0), random_bytes(1, 1_000_000));
    site.write("file", &bytes);
    let receive = "receive -c keys/receiver.toml --stdout";
    assert!(output_of(&site, receive, || Some(site.send("file"))) == bytes);

    site.run("encode file --out shares").exits(0);
    assert!(output_of(&site, "decode shares --paths 3 --tolerate 1 --out -", || None) == bytes);
}

#[test]
fn encode_reads_a_non_blocking_socket_by_the_name_of_standard_input() {
    let (site, bytes) = (Site::empty(), random_bytes(1, 1_000_000));
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    theirs.set_nonblocking(true).unwrap();
    let mut encoder = Process::spawn_with(&mut site.command("encode /dev/stdin --out s"), |it| {
        it.stdin(OwnedFd::from(theirs));
    });
    ours.write_all(&bytes).unwrap();
    drop(ours);
    encoder.exits(0);
    site.run("decode s --paths 3 --tolerate 1 --out file").exits(0);
    assert!(site.read("file") == bytes);
}
