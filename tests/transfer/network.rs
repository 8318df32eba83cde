use std::io::Write;
use std::net::UdpSocket;
use std::process::Stdio;
use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use crate::common::forwarder::{Conditions, Forwarder};
use crate::common::{Process, Site, needs, own_loopback, random_bytes, read_map, wait_for};
use crate::{MB, assert_arrived, number, transfer, wait_for_partial};

fn site_with_file(len: usize) -> (Site, Vec<Forwarder>) {
    let site = Site::direct(3, 1);
    site.write("file", random_bytes(1, len));
    let paths = Forwarder::on_all(&site);
    (site, paths)
}

#[test]
fn an_outage_of_all_paths_is_ridden_out() {
    let (site, paths) = site_with_file(6 * MB);
    let (mut receiver, mut sender) =
        (site.receive("--out out --once"), site.send("file --rate-limit 2MB"));
    wait_for_partial(&site, "file", MB);
    paths.iter().for_each(Forwarder::cut);
    sleep(Duration::from_secs(10));
    sender.says("waiting: ");
    paths.iter().for_each(Forwarder::heal);
    assert_eq!(number(&sender.exits(0).event("done"), "reused_bytes"), 0);
    receiver.exits(0);
    assert_arrived(&site, "file");
}

#[test]
fn an_endless_outage_fails_both_ends_and_keeps_what_arrived() {
    let (site, paths) = site_with_file(20 * MB);
    let mut receiver = site.receive("--out out --once --timeout 6s");
    let mut sender = site.send("file --rate-limit 2MB --timeout 6s");
    wait_for_partial(&site, "file", MB);
    paths[1..].iter().for_each(Forwarder::cut);
    sender
        .exits(1)
        .says("no progress for 6s")
        .says(&format!("path 3: no answer ({}:4603)", site.ip));
    receiver.exits(1).says("is waiting for paths 2, 3");
    let kept = site.read("out/file.vpec-partial");
    assert!(kept == site.read("file")[..kept.len()] && !site.path("out/file").exists());
    let map = [(0, kept.len(), true), (kept.len(), 20 * MB - kept.len(), false)];
    assert_eq!(read_map(&site.path("out/file.vpec-map")), map);
}

#[test]
fn a_returning_path_rejoins_and_can_then_be_relied_on() {
    let (site, paths) = site_with_file(4 * MB);
    let (data, mut receiver) = (site.read("file"), site.receive("--stdout"));
    let mut sender = Process::spawn_with(&mut site.command("send -c keys/sender.toml -"), |c| {
        _ = c.stdin(Stdio::piped())
    });
    let mut input = sender.child.stdin.take().unwrap();
    let mut deliver = |part: usize| {
        input.write_all(&data[part * MB..][..MB]).unwrap();
        wait_for("a part", || (receiver.stdout().len() == (part + 1) * MB).then_some(()));
    };
    deliver(0);
    paths[2].cut();
    deliver(1);
    sleep(Duration::from_secs(10));
    paths[2].heal();
    deliver(2);
    paths[0].cut();
    deliver(3);
    drop(input);
    sender.exits(0);
    assert!(receiver.exits(0).stdout() == data);
    assert!(paths[2].sources().len() > 1);
}

#[test]
fn a_poor_path_is_left_behind() {
    let (site, paths) = site_with_file(20 * MB);
    let poor = Conditions { bytes_per_second: Some(12_500.0), ..Conditions::default() };
    paths[1].set(poor);
    let (_receiver, mut sender) = (site.receive("--out out --once"), site.send("file"));
    while !sender.exited() {
        paths[1].cut();
        sleep(Duration::from_millis(100));
        paths[1].set(poor);
        sleep(Duration::from_millis(300));
    }
    let done = sender.exits(0).event("done");
    assert!(
        done["late"].as_array().unwrap().contains(&json!(2)) && done["liars"] == json!([]),
        "{done}"
    );
    assert!(paths[1].forwarded_bytes() < paths[0].forwarded_bytes() / 10);
    assert_arrived(&site, "file");
}

#[test]
fn a_small_mtu_from_the_start_or_midway_is_found() {
    for from in [0, MB] {
        let (site, paths) = site_with_file(4 * MB);
        let narrow = || {
            paths.iter().for_each(|path| {
                path.set(Conditions { max_datagram: Some(1232), ..Conditions::default() })
            })
        };
        if from == 0 {
            narrow();
        }
        let (_receiver, mut sender) =
            (site.receive("--out out --once"), site.send("file --rate-limit 2MB"));
        wait_for_partial(&site, "file", from);
        narrow();
        sender.exits(0);
        assert!(paths.iter().all(|path| path.dropped() > 0));
        assert_arrived(&site, "file");
    }
}

#[test]
fn many_small_files_share_blocks_over_a_long_lossy_path() {
    let (site, paths) = site_with_file(0);
    (0..2000).for_each(|index| site.write(format!("many/{index}"), random_bytes(index, 1024)));
    let far = Conditions { delay: Duration::from_millis(25), loss: 0.01, ..Conditions::default() };
    paths.iter().for_each(|path| path.set(far));
    // The sender sends what it has before it waits, so each wait for the receiver costs a block.
    assert!(number(&transfer(&site, "many"), "blocks") < 200);
    assert_arrived(&site, "many");
}

#[test]
fn a_blocked_reader_outlasts_every_time_out_and_holds_the_sender_back() {
    let (site, paths) = site_with_file(60 * MB);
    let mut command = site.command("receive -c keys/receiver.toml --stdout --timeout 3s");
    let mut receiver = Process::spawn_with(&mut command, |c| _ = c.stdout(Stdio::piped())).ready();
    let mut sender = site.send("file --timeout 3s");
    wait_for("the window", || (paths[0].forwarded_bytes() > 5 * MB).then_some(()));
    sleep(Duration::from_secs(6));
    assert!(!sender.exited() && paths[0].forwarded_bytes() < 20 * MB);
    let mut got = Vec::new();
    std::io::copy(&mut receiver.child.stdout.take().unwrap(), &mut got).unwrap();
    sender.exits(0);
    assert!(got == site.read("file"));
    assert!(paths.iter().all(|path| path.sources().len() == 1), "no connection was lost");
}

#[test]
fn a_path_leaves_by_its_local_address_or_interface() {
    let (site, paths) = site_with_file(MB);
    let local = own_loopback();
    site.edit(
        "keys/sender.toml",
        "key = \"sender-1",
        &format!("local_address = \"{local}\"\nkey = \"sender-1"),
    );
    site.edit("keys/sender.toml", "key = \"sender-2", "interface = \"lo\"\nkey = \"sender-2");
    site.edit("keys/sender.toml", "key = \"sender-3", "interface = \"nowhere0\"\nkey = \"sender-3");
    assert!(transfer(&site, "file")["late"].as_array().unwrap().contains(&json!(3)));
    assert!(paths[0].sources()[0].ip() == local && paths[2].sources().is_empty());
    site.send("file --timeout 500ms").exits(1).says("path 3: cannot open a UDP socket on nowhere0");
}

#[test]
fn host_names_and_ipv4_work() {
    send_by_name_and_to("127.0.0.1");
}

#[test]
fn ipv6_works_beside_them() {
    needs::that(UdpSocket::bind("[::1]:0").is_ok(), "IPv6 on loopback");
    send_by_name_and_to("[::1]");
}

/// Two paths have a host name at one end, and the third has `address` at both.
fn send_by_name_and_to(address: &str) {
    let site = Site::direct(3, 0);
    site.write("file", random_bytes(2, MB));
    let hosts = [("127.0.0.1", "localhost"), (address, address), ("localhost", "127.0.0.1")];
    for (path, (listen, _)) in (4401..).zip(hosts) {
        site.edit("keys/receiver.toml", &format!("{}:{path}", site.ip), &format!("{listen}:0"));
    }
    let mut receiver = site.receive("--out out");
    for (index, (_, dial)) in hosts.into_iter().enumerate() {
        let bound = receiver.event("ready")["addresses"][index].as_str().unwrap().to_owned();
        let port = bound.rsplit(':').next().unwrap();
        site.edit(
            "keys/sender.toml",
            &format!("{}:{}", site.ip, 4401 + index),
            &format!("{dial}:{port}"),
        );
    }
    site.send("file").exits(0);
    assert_arrived(&site, "file");
}
