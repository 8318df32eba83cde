//! The addresses that `init` writes. Nothing here listens or dials.

use std::process::Command;

use crate::common::{Process, Site, VPEC};

/// Runs `init`, and returns what it tells people.
fn init(site: &Site, flags: &str) -> String {
    let mut command = Command::new(VPEC);
    command.current_dir(site.dir.path()).args(["init", "--dir", "."]).args(flags.split(' '));
    String::from_utf8(Process::spawn(&mut command).exits(0).stdout()).unwrap()
}

fn values(site: &Site, file: &str, key: &str) -> Vec<String> {
    let value = |line: &str| Some(line.strip_prefix(key)?.strip_prefix(" = ")?.replace('"', ""));
    site.text(file).lines().filter_map(value).collect()
}

#[test]
fn tcp_is_written_at_both_ends_of_its_hop_and_of_no_other() {
    let site = Site::empty();
    let said = init(&site, "--path tcp://r:1 --path r:2 --relay a:3 --relay tcp://[::1]:4");
    assert_eq!(values(&site, "sender.toml", "address"), ["a:3", "tcp://[::1]:4"]);
    assert_eq!(values(&site, "relay-1.toml", "listen"), ["*:3"]);
    assert_eq!(values(&site, "relay-1.toml", "address"), ["tcp://r:1"]);
    assert_eq!(values(&site, "relay-2.toml", "listen"), ["tcp://[::1]:4"]);
    assert_eq!(values(&site, "relay-2.toml", "address"), ["r:2"]);
    assert_eq!(values(&site, "receiver.toml", "listen"), ["tcp://*:1", "*:2"]);
    let advice = "receiver  TCP 1, UDP 2\nrelay 1   UDP 3\nrelay 2   TCP 4\n";
    assert!(said.ends_with(advice), "{said}");
}

#[test]
fn only_listeners_of_one_kind_compete_for_a_port() {
    let site = Site::empty();
    init(&site, "--path tcp://a:1 --path a:1 --path tcp://a:2 --path tcp://b:2 --path b:2");
    assert_eq!(
        values(&site, "receiver.toml", "listen"),
        ["tcp://*:1", "*:1", "tcp://a:2", "tcp://b:2", "*:2"]
    );
}

#[test]
fn addresses_that_cannot_work_are_refused() {
    let site = Site::empty();
    for (flags, message) in [
        ("--path tcp://*:1", "cannot be dialled"),
        ("--relay tcp://a:0", "cannot be dialled"),
        ("--relay tcp://a:1 --relay tcp://a:1", "tcp://a:1 is given twice"),
        ("--path tcp://a", "expected HOST:PORT"),
        ("--path udp://a:1", "with tcp:// before it"),
    ] {
        site.run(&format!("init --dir keys {flags}")).exits(2).says(message);
    }
    assert!(!site.path("keys").exists());
}
