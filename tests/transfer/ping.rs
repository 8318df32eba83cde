//! `vpec ping`.

use std::process::Command;

use serde_json::Value;

use crate::common::{Process, Site, VPEC};

fn text(event: &Value, field: &str) -> String {
    event[field].as_str().unwrap_or_default().to_owned()
}

#[test]
fn it_reaches_the_receiver_and_is_no_transfer() {
    let site = Site::relayed(3, 1);
    site.write("file", "x");
    let _relays = [1, 2, 3].map(|path| site.relay(path));
    let mut receiver = site.receive("--out out --once");
    let pings = site.run("ping -c keys/sender.toml").exits(0).events("ping");
    assert!(pings.iter().map(|ping| &ping["path"]).eq(&[1, 2, 3]));
    assert!(pings.iter().all(|ping| ping["rtt_seconds"].is_f64() && ping["failure"].is_null()));
    assert_eq!(site.run("ping -c keys/relay-2.toml").exits(0).event("ping")["path"], 2);
    site.run("ping -c keys/receiver.toml").exits(2).says("needs \"sender\"");
    site.send("file").exits(0);
    assert_eq!(receiver.exits(0).events("done").len(), 1);
}

#[test]
fn a_receiver_that_waits_for_one_transfer_does_not_start_its_clock() {
    let site = Site::direct(3, 1);
    let mut receiver = site.receive("--out out --once --timeout 100ms");
    site.edit("keys/sender.toml", ":4403", ":4409");
    // Path 3 keeps this going for far longer than the receiver's time-out.
    let mut command = Command::new(VPEC);
    command.current_dir(site.path("")).args(["ping", "-c", "keys/sender.toml"]);
    let printed = Process::spawn(&mut command).exits(1).says("no more may fail").stdout();
    let printed = String::from_utf8(printed).unwrap();
    let lines: Vec<&str> = printed.lines().collect();
    assert!(lines[0].ends_with(" ms") && lines[2].contains(":4409): FAILED"), "{printed}");
    assert!(lines[3].contains("UDP") && !receiver.exited(), "{printed}");
}

#[test]
fn each_failure_has_its_cause_and_its_cure() {
    let site = Site::relayed(7, 1);
    site.run("key new keys/stranger.key").exits(0);
    site.edit("keys/sender.toml", "sender-2.key", "stranger.key");
    site.edit("keys/sender.toml", "sender-3.key\"", "sender-3.key\"\ninterface = 'nonesuch0'");
    site.edit("keys/relay-5.toml", ":4405", ":4409");
    site.edit("keys/relay-6.toml", ":4406\"\nkey = \"relay-6", ":4406\"\nkey = \"stranger");
    let _relays = [1, 2, 3, 5, 6].map(|path| site.relay(path));
    let _mute = site.run("chaos -c keys/relay-7.toml --attack silent --on 7").ready();
    let _receiver = site.receive("--out out");

    let mut ping = site.run("ping -c keys/sender.toml --timeout 8s");
    let pings = ping.exits(1).says("6 of 7 paths failed, which is too many").events("ping");
    assert!(pings[0]["rtt_seconds"].is_f64() && pings[0]["cure"].is_null());
    let troubles = [
        ("refused our key", "vpec key show"),
        ("nonesuch0", "`interface`"),
        ("no answer", "UDP"),
        (":4409: no answer", "UDP"),
        (":4406: the other end refused", "vpec key show"),
        ("no answer from the receiver", "relay"),
    ];
    for (ping, (cause, cure)) in pings[1..].iter().zip(troubles) {
        assert!(
            text(ping, "failure").contains(cause) && text(ping, "cure").contains(cure),
            "{ping}"
        );
    }
}
