//! What a running service says about itself.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::UNIX_EPOCH;

use serde_json::Value;

use crate::common::{Process, Site, VPEC, random_bytes, wait_for};
use crate::{MB, assert_arrived};

pub fn admin(service: &mut Process) -> String {
    service.event("ready")["admin"].as_str().unwrap().to_owned()
}

pub fn get(address: &str, route: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET {route} HTTP/1.0\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
}

fn status(address: &str) -> Value {
    serde_json::from_str(&get(address, "/status").1).unwrap()
}

#[track_caller]
fn wait_for_status(address: &str, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
    wait_for(what, || Some(status(address)).filter(&holds))
}

#[track_caller]
pub fn wait_for_states(address: &str, states: [&str; 3]) {
    wait_for_status(address, &states.join(", "), |status| {
        status["paths"].as_array().unwrap().iter().map(|path| &path["state"]).eq(&states)
    });
}

/// What `vpec status` prints for people.
fn table(address: &str) -> String {
    let mut status = Process::spawn(Command::new(VPEC).args(["status", "--admin", address]));
    String::from_utf8(status.exits(0).stdout()).unwrap()
}

#[test]
fn the_lie_counter_rises_for_the_attacked_path_alone() {
    let site = Site::relayed(3, 1);
    site.write("file", random_bytes(4, 3 * MB));
    let (_proxy, mut receiver) =
        (site.chaos("--attack flip --on 2"), site.receive("--out out --admin 0"));
    let address = admin(&mut receiver);
    assert!(address.starts_with("127.0.0.1:") && get(&address, "/healthz").0 == 200);
    site.send("file").exits(0);
    receiver.says("is lying").event("done");
    let metrics = get(&address, "/metrics").1;
    let lies: Vec<_> = metrics
        .lines()
        .filter(|line| line.starts_with("vpec_path_lies_total"))
        .map(|line| !line.ends_with(" 0"))
        .collect();
    assert_eq!(lies, [false, true, false], "{metrics}");
    assert!(
        metrics.contains("# TYPE vpec_path_lies_total counter")
            && metrics.contains("vpec_transfers_done_total 1")
    );
    wait_for_states(&address, ["idle", "lying", "idle"]);
    assert!(table(&address).contains("no more paths may fail"));
    assert_arrived(&site, "file");
}

#[test]
fn a_relay_and_the_proxy_call_their_path_by_its_number() {
    let site = Site::relayed(3, 1);
    for (command, path) in [("relay", 3), ("chaos --attack none", 2)] {
        let mut service = site.run(&format!("{command} -c keys/relay-{path}.toml --admin 0"));
        let status = status(&admin(&mut service));
        assert_eq!(status["paths"][0]["path"], path);
        assert!(status["delivering"].is_null(), "a relay cannot tell");
    }
}

#[test]
fn status_and_metrics_keep_their_names() {
    let site = Site::direct(3, 1);
    let (_receiver, mut sender) = (site.receive("--out out"), site.send("--listen 0 --admin 0"));
    let address = admin(&mut sender);
    wait_for_states(&address, ["up"; 3]);
    let status = status(&address);
    let (path, metrics) = (&status["paths"][0], get(&address, "/metrics").1);
    let has_metric = |name: &str| metrics.contains(&format!("\nvpec_{name}"));
    for name in "role version healthy tolerate spare_paths transfers_active".split(' ') {
        assert!(!status[name].is_null(), "{name}");
    }
    for name in ["healthy ", "tolerated_paths ", "spare_paths ", "transfers_active "] {
        assert!(has_metric(name), "{name}");
    }
    for name in
        "transfers_done transfers_failed blocks_decoded blocks_repaired blocks_erased".split(' ')
    {
        assert!(status[name].is_u64() && has_metric(&format!("{name}_total ")), "{name}");
    }
    let counters =
        "sent_bytes received_bytes sent_packets lost_packets lies suspicions late_blocks";
    for name in counters.split(' ') {
        let metric = format!("path_{name}_total{{path=\"1\"}} ");
        assert!(path[name].is_u64() && has_metric(&metric), "{name}");
    }
    assert!(
        path["address"].is_string() && path["connections"] == 1 && path["rtt_seconds"].is_f64()
    );
    assert!(has_metric("path_rtt_seconds{path=\"1\"} "));
    assert!(has_metric("path_state{path=\"1\",state=\"up\"} 1"));
}

#[test]
fn health_fails_when_more_than_t_paths_are_out() {
    let site = Site::relayed(3, 1);
    let (mut relays, mut sender) =
        ([1, 2, 3].map(|path| site.relay(path)), site.send("--listen 0 --admin 0"));
    let address = admin(&mut sender);
    wait_for_states(&address, ["down"; 3]);
    let _receiver = site.receive("--out out");
    wait_for_states(&address, ["up"; 3]);
    relays[0].signal("TERM").exits(0);
    wait_for_states(&address, ["down", "up", "up"]);
    assert_eq!(get(&address, "/healthz").0, 200);
    relays[2].kill();
    wait_for_states(&address, ["down", "up", "down"]);
    assert_eq!(get(&address, "/healthz"), (503, "path 1 is down\npath 3 is down\n".to_owned()));
    assert_eq!(
        site.run(&format!("status --admin {address}")).exits(1).event("status")["spare_paths"],
        -1
    );
}

#[test]
fn a_receiver_that_cannot_write_is_healthy_and_not_delivering() {
    let site = Site::direct(3, 1);
    site.write("file", "x");
    site.write("out/file/in the way", "");
    let mut receiver = site.receive("--out out --admin 0");
    let (address, started) = (admin(&mut receiver), UNIX_EPOCH.elapsed().unwrap().as_secs());
    assert_eq!(status(&address)["delivering"], true);

    site.send("file").exits(1);
    let failing = wait_for_status(&address, "health", |status| status["healthy"] == true);
    assert!(failing["delivering"] == false && failing["last_success"].is_null(), "{failing}");
    let metrics = get(&address, "/metrics").1;
    for line in ["delivering 0", "last_success_timestamp_seconds 0", "transfers_failed_total 1"] {
        assert!(metrics.contains(&format!("\nvpec_{line}\n")), "{metrics}");
    }
    wait_for_states(&address, ["idle"; 3]);
    assert!(table(&address).contains("NOT DELIVERING"));

    fs::remove_dir_all(site.path("out/file")).unwrap();
    site.send("file").exits(0);
    let mended = status(&address);
    let time = mended["last_success"].as_u64().unwrap();
    assert!(mended["delivering"] == true && time >= started, "{mended}");
    assert!(get(&address, "/metrics").1.contains(&format!("_timestamp_seconds {time}\n")));
}

#[test]
fn a_dead_relay_stays_down_after_the_sender_has_left() {
    let site = Site::relayed(3, 1);
    site.write("file", "x");
    let (_relays, mut receiver) =
        ([1, 3].map(|path| site.relay(path)), site.receive("--out out --admin 0"));
    let address = admin(&mut receiver);
    site.send("file").exits(0);
    wait_for_states(&address, ["idle", "down", "idle"]);
    assert_eq!(status(&address)["spare_paths"], 0);

    let _mended = site.relay(2);
    site.run("ping -c keys/sender.toml").exits(0);
    wait_for_states(&address, ["idle"; 3]);
}

#[test]
fn a_watcher_shows_its_backlog_until_it_is_delivered() {
    let site = Site::direct(3, 1);
    site.write("drop/a", "12345");
    site.write("drop/b", "678");
    let mut watcher = site.send("--watch drop --settle 100ms --timeout 1s --admin 0");
    let address = admin(&mut watcher);
    let stuck = wait_for_status(&address, "a backlog that outlasts a retry", |status| {
        status["delivering"] == false && status["backlog_seconds"].as_u64() >= Some(3)
    });
    assert!(stuck["backlog"] == 2 && stuck["backlog_bytes"] == 8, "{stuck}");
    assert!(get(&address, "/metrics").1.contains("\nvpec_backlog 2\n"));

    let _receiver = site.receive("--out out");
    let clear = wait_for_status(&address, "no backlog", |status| status["backlog"] == 0);
    assert!(clear["delivering"] == true && clear["last_success"].is_u64(), "{clear}");
    assert_eq!([site.text("out/a"), site.text("out/b")], ["12345", "678"]);
}
