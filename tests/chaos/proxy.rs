//! `vpec chaos` between a sender and a receiver, each in a process of its own.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::common::{PATIENCE, Process, Site, random_bytes, read_map, wait_for};

/// Sends `file` through the proxy, and returns the receiver once both ends have exited with `code`.
#[track_caller]
fn transfer(site: &Site, flags: &str, code: i32) -> Process {
    let _ = std::fs::remove_dir_all(site.path("out"));
    let mut receiver = site.receive("--out out --once");
    site.send(&format!("file {flags}")).exits(code);
    receiver.exits(code);
    receiver
}

fn site_with_file(paths: usize, tolerate: usize, len: usize) -> (Site, Vec<u8>) {
    let (site, source) = (Site::relayed(paths, tolerate), random_bytes(1, len));
    site.write("file", &source);
    (site, source)
}

/// The status and the JSON body of the answer.
fn http(address: &str, request: &str, body: &str) -> (u16, Value) {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let headers = format!("content-type: application/json\r\ncontent-length: {}", body.len());
    stream.write_all(format!("{request} HTTP/1.0\r\n{headers}\r\n\r\n{body}").as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), serde_json::from_str(body).unwrap())
}

#[test]
fn liars_are_exactly_the_attacked_paths() {
    for (paths, tolerate, on) in [(3, 1, vec![3]), (5, 2, vec![2, 5])] {
        let (site, source) = site_with_file(paths, tolerate, 3_000_000);
        let list = on.iter().map(u8::to_string).collect::<Vec<_>>().join(",");
        for attack in ["none", "flip", "substitute", "silent", "forge"] {
            let mut chaos = site.chaos(&format!("--attack {attack} --on {list}"));
            let done = transfer(&site, "", 0).event("done");
            assert!(site.read("out/file") == source, "{attack}");
            let liars = if ["none", "silent"].contains(&attack) { json!([]) } else { json!(on) };
            assert_eq!(done["liars"], liars, "{attack}");
            // A late honest path is one fault too many, and may cost a repair.
            assert!(done["repaired_blocks"] == 0 || done["short_blocks"] != 0, "{attack}: {done}");
            let fired = chaos.signal("TERM").exits(0).event("attack")["fired"].as_u64().unwrap();
            assert_eq!(fired > 0, attack != "none");
        }
    }
}

#[test]
fn a_forgery_makes_the_pure_code_repair_or_leave_a_true_map() {
    let (site, source) = site_with_file(3, 1, 3_000_000);
    let _chaos = site.chaos("--attack forge --on 2");
    let done = transfer(&site, "--pure", 0).event("done");
    assert!(site.read("out/file") == source && done["repaired_blocks"].as_u64() > Some(0));

    let done = transfer(&site, "--pure --no-repair", 3).event("done");
    assert!(!site.path("out/file").exists());
    let (partial, mut erased) = (site.read("out/file.vpec-partial"), 0);
    for (start, len, is_correct) in read_map(&site.path("out/file.vpec-map")) {
        assert!(!is_correct || partial[start..][..len] == source[start..][..len]);
        erased += if is_correct { 0 } else { len };
    }
    assert!(erased > 0 && done["erased_bytes"] == erased);
}

#[test]
fn with_too_many_liars_each_end_says_what_it_saw_and_no_file_appears() {
    let (site, _) = site_with_file(3, 1, 2_000_000);
    let _chaos = site.chaos("--attack substitute --on 1,2");
    let mut receiver = site.receive("--out out --once --timeout 2s");
    let mut sender = site.send("file --timeout 2s");
    for end in [&mut sender, &mut receiver] {
        let error = end.exits(1).event("error");
        assert!(error["message"].as_str().unwrap().contains("faulty"), "{error}");
    }
    assert!(!site.path("out/file").exists());
}

#[test]
fn a_flood_neither_swells_the_receiver_nor_stops_the_honest_paths() {
    let (site, source) = site_with_file(5, 2, 30_000_000);
    let _chaos = site.chaos("--attack flood --on 1,2");
    let receiver = site.receive("--out out");
    let done = site.send("file").exits(0).event("done");
    assert!(site.read("out/file") == source);
    assert_eq!(done["liars"], json!([1, 2]));
    let status = std::fs::read_to_string(format!("/proc/{}/status", receiver.child.id())).unwrap();
    let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
    assert!(peak.parse::<u64>().unwrap() < 128 << 10, "{peak} KiB");
}

#[test]
fn the_proxy_can_stand_in_for_one_relay_among_real_ones() {
    let (site, source) = site_with_file(3, 1, 2_000_000);
    let _relays = [site.relay(1), site.relay(3)];
    let _chaos = site.run("chaos -c keys/relay-2.toml --attack header").ready();
    assert_eq!(transfer(&site, "--pure", 0).event("done")["liars"], json!([2]));
    assert!(site.read("out/file") == source);
}

#[test]
fn attacks_come_and_go_over_http_while_traffic_flows() {
    let site = Site::relayed(3, 1);
    let mut chaos = site.chaos("--admin 127.0.0.1:0");
    let admin = chaos.event("ready")["admin"].as_str().unwrap().to_owned();
    let mut receiver = site.receive("--out out --once");
    let mut command = site.command("send -c keys/sender.toml - --pure");
    let mut sender = Process::spawn_with(&mut command, |command| _ = command.stdin(Stdio::piped()));
    let (mut input, mut source) = (sender.child.stdin.take().unwrap(), Vec::new());
    let mut feed = || {
        let bytes = random_bytes(source.len() as u64, 600_000);
        input.write_all(&bytes).unwrap();
        source.extend(bytes);
    };
    feed();
    assert_eq!(http(&admin, "GET /attacks", ""), (200, json!([])));

    let (status, added) =
        http(&admin, "POST /attacks", r#"{"name": "impersonate", "paths": [3], "length": null}"#);
    assert_eq!((status, &added["active"]), (201, &json!(true)));
    wait_for("the attack to fire", || {
        feed();
        http(&admin, "GET /attacks", "").1[0]["fired"].as_u64().filter(|&fired| fired > 0)
    });
    let remove = format!("DELETE /attacks/{}", added["id"]);
    assert_eq!((http(&admin, &remove, "").0, http(&admin, &remove, "").0), (200, 404));
    feed();
    let paths = http(&admin, "GET /status", "").1["paths"].as_array().unwrap().clone();
    assert!(paths.len() == 3 && paths.iter().all(|path| path["connections"] == 1), "{paths:?}");
    drop(input);
    sender.exits(0);
    assert_eq!(receiver.exits(0).event("done")["liars"], json!([3]));
    assert!(site.read("out/stdin") == source);

    assert_eq!(http(&admin, "GET /liars", "").1, json!([3]));
    assert_eq!(http(&admin, "DELETE /attacks/x", "").0, 404);
    let (_, record) = http(&admin, "GET /record", "");
    assert!(!record.as_array().unwrap().is_empty());
    for entry in record.as_array().unwrap() {
        assert!(entry["deed"] == "altered" && entry["paths"] == json!([3]), "{entry}");
    }
    for (body, cause) in [
        (r#"{"name": "flop"}"#, "the nearest is"),
        (r#"{"name": "flip", "paths": [4]}"#, "choose from 1, 2, 3"),
        (r#"{"name": "flip", "lenght": 1}"#, "unknown field"),
        (r#"{"name": "worst-case"}"#, "vpec drill"),
        ("{", "JSON"),
    ] {
        let (status, answer) = http(&admin, "POST /attacks", body);
        assert!(
            status / 100 == 4 && answer["message"].as_str().unwrap().contains(cause),
            "{answer}"
        );
    }
}
