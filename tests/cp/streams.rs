//! Streams and disks, over ssh.

use std::fs::File;

use crate::common::{Process, needs, random_bytes};
use crate::host::Host;
use crate::sh;

fn from_command(host: &Host, script: &str) -> Process {
    Process::spawn(host.cp_command("far:dump").args(["--from-command", script]))
}

#[test]
fn a_stream_goes_either_way() {
    let (host, bytes) = (Host::start(), random_bytes(1, 3 << 20));
    host.write("input", &bytes);
    let input = File::open(host.path("input")).unwrap();
    Process::spawn_with(&mut host.cp_command("- far:copy"), |it| _ = it.stdin(input)).exits(0);
    assert!(host.read("copy") == bytes && host.cp("-v far:copy -").exits(0).stdout() == bytes);
    assert!(host.cp("far:missing -").exits(1).stdout().is_empty());
    host.cp("-r far:ssh -").exits(1).says("one file or stream");
    host.cp("- input far:").exits(2).says("a stream goes alone");
}

#[test]
fn a_failed_or_empty_dump_replaces_nothing() {
    let host = Host::start();
    from_command(&host, "echo whole | cat").exits(0);
    from_command(&host, "{ echo part; exit 3; } | cat").exits(1).says("the command failed");
    host.cp("- far:dump").exits(1).says("the stream is empty");
    assert_eq!(sh(&host, "cat dump*"), "whole\n");
}

#[test]
fn a_disk_arrives_as_an_image_and_the_next_run_sends_only_what_has_changed() {
    needs::loop_devices();
    let host = Host::start();
    host.write("backing", random_bytes(1, 8 << 20));
    // Detaching a device that is open takes effect once it is closed.
    let device = sh(&host, "losetup -f --show backing").trim().to_owned();
    let _held = File::open(&device).unwrap();
    sh(&host, &format!("losetup -d {device}; ln -s {device} by-name"));
    host.cp("-t --copy-devices far:by-name image").exits(0);
    sh(
        &host,
        &format!(
            "cmp {device} image; echo change | dd of={device} bs=1M seek=3 conv=fsync; touch -r image {device}"
        ),
    );
    let done = host.cp("-t --copy-devices far:by-name image").exits(0).event("done");
    sh(&host, &format!("cmp {device} image"));
    assert!(done["reused_bytes"].as_u64().unwrap() > 7 << 20, "{done}");
}
