use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;

use serde_json::Value;

use crate::common::{PATIENCE, Process, Site, random_bytes, wait_for};
use crate::{MB, assert_arrived, names_in, wait_for_partial};

fn admin(service: &mut Process) -> String {
    service.event("ready")["admin"].as_str().unwrap().to_owned()
}

fn get(address: &str, route: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET {route} HTTP/1.0\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
}

#[track_caller]
fn wait_for_states(address: &str, states: [&str; 3]) {
    wait_for(&states.join(", "), || {
        let status: Value = serde_json::from_str(&get(address, "/status").1).unwrap();
        status["paths"]
            .as_array()
            .unwrap()
            .iter()
            .map(|path| &path["state"])
            .eq(&states)
            .then_some(())
    });
}

/// Makes a key, and returns its public half.
fn new_key(site: &Site, name: &str) -> String {
    site.run(&format!("key new keys/{name}")).exits(0).event("key")["public_key"]
        .as_str()
        .unwrap()
        .to_owned()
}

/// Writes `keys/other.toml` for a second sender with keys of its own, and lets it in.
fn add_sender(site: &Site, settings: &str) {
    site.write(
        "keys/other.toml",
        site.text("keys/sender.toml").replace("sender-", "other-").replace("end-to-end", "other"),
    );
    new_key(site, "other.key");
    let peers: Vec<String> =
        (1..=3).map(|path| new_key(site, &format!("other-{path}.key"))).collect();
    let entry = format!(
        "[[sender]]\nname = \"other\"\nsecret = \"other.key\"\npeers = {peers:?}\n{settings}\n"
    );
    site.write("keys/receiver.toml", site.text("keys/receiver.toml") + &entry);
}

#[test]
fn each_sender_has_its_own_keys_folder_and_quota() {
    let site = Site::direct(3, 1);
    add_sender(&site, "folder = \"guests/other\"\nquota = \"3 MB\"");
    site.write("a", random_bytes(1, 2 * MB));
    site.write("b", random_bytes(2, 2 * MB));
    let mut receiver = site.receive("--out out");
    site.run("send -c keys/other.toml a").exits(0);
    assert_eq!(receiver.event("done")["sender"], "other");
    site.run("send -c keys/other.toml b").exits(1).says("quota of 3.0 MB is used up");
    site.send("a b").exits(0);
    fs::remove_file(site.path("out/guests/other/a")).unwrap();
    site.run("send -c keys/other.toml b").exits(0);
    assert_eq!(names_in(&site, "out/guests/other"), ["b"]);

    site.edit("keys/other.toml", "other.key", "end-to-end.key");
    site.run("send -c keys/other.toml a").exits(1).says("refused our end-to-end secret");
}

#[test]
fn two_transfers_of_one_name_never_mix() {
    let site = Site::direct(3, 1);
    let _receiver = site.receive("--out out");
    for len in [5 * MB, 500_000] {
        let versions = [1, 2, 3].map(|seed| random_bytes(seed, len));
        (0..3).for_each(|index| site.write(format!("{index}/file"), &versions[index]));
        let mut senders =
            [0, 1, 2].map(|index| site.send(&format!("{index}/file --rate-limit {}", len / 2)));
        senders.iter_mut().for_each(|sender| _ = sender.exits(0));
        assert!(versions.contains(&site.read("out/file")));
        assert_eq!(names_in(&site, "out"), ["file"]);
        fs::remove_file(site.path("out/file")).unwrap();
    }
}

#[test]
fn the_command_gets_each_complete_file_as_one_argument() {
    let site = Site::direct(3, 1);
    let name = "-a b; touch $(hacked)";
    site.write(format!("tree/{name}"), "contents");
    site.edit(
        "keys/receiver.toml",
        "tolerate",
        "on_complete = [\"cp\", \"-t\", \"seen\"]\ntolerate",
    );
    fs::create_dir(site.path("seen")).unwrap();
    crate::transfer(&site, "tree");
    assert_eq!(site.text(&format!("seen/{name}")), "contents");
    assert_eq!(names_in(&site, "."), ["keys", "out", "seen", "tree"]);
}

#[test]
fn sigterm_leaves_a_transfer_resumable_and_exits_0() {
    let site = Site::direct(3, 1);
    site.write("file", random_bytes(3, 10 * MB));
    let (mut receiver, mut sender) =
        (site.receive("--out out"), site.send("file --rate-limit 2MB"));
    wait_for_partial(&site, "file", MB);
    receiver.signal("TERM").exits(0);
    sender.exits(1);
    assert!(crate::number(&crate::transfer(&site, "file"), "reused_bytes") > MB / 2);
}

#[test]
fn a_bad_reload_is_refused_and_a_good_one_lets_a_sender_in_or_out() {
    let site = Site::direct(3, 1);
    site.write("file", "x");
    let (clean, mut receiver) = (site.text("keys/receiver.toml"), site.receive("--out out"));
    site.edit("keys/receiver.toml", "tolerate", "tolerant");
    receiver.signal("HUP").says("kept the old configuration: keys/receiver.toml, line 4");
    site.write("keys/receiver.toml", clean.replace("4401", "4409"));
    receiver.signal("HUP").says("only with a restart");
    site.send("file").exits(0);

    site.write("keys/receiver.toml", &clean);
    add_sender(&site, "");
    receiver.signal("HUP").says("reloaded");
    site.run("send -c keys/other.toml file").exits(0);
    site.write("keys/receiver.toml", &clean);
    receiver.signal("HUP");
    wait_for("the reload", || (receiver.stderr().matches("reloaded").count() == 2).then_some(()));
    site.run("send -c keys/other.toml file").exits(1).says("refused our key");
}

#[test]
fn every_key_is_rotated_a_path_at_a_time_under_a_running_stream() {
    let site = Site::relayed(3, 1);
    let mut relays = [1, 2, 3].map(|path| site.relay(path));
    let (mut receiver, mut sender) = (site.receive("--stdout"), site.send("--listen 0 --admin 0"));
    let mut client =
        TcpStream::connect(sender.event("ready")["addresses"][0].as_str().unwrap()).unwrap();
    for (path, relay) in (1..).zip(&mut relays) {
        let configs = ["sender".to_owned(), "receiver".to_owned(), format!("relay-{path}")]
            .map(|name| format!("keys/{name}.toml"));
        for key in ["sender", "relay", "receiver"].map(|role| format!("{role}-{path}.key")) {
            let old = site.run(&format!("key show keys/{key}")).exits(0).event("key")["public_key"]
                .clone();
            fs::remove_file(site.path("keys").join(&key)).unwrap();
            let new = new_key(&site, &key);
            configs.iter().for_each(|name| {
                site.write(name, site.text(name).replace(old.as_str().unwrap(), &new))
            });
        }
        for service in [&mut receiver, relay, &mut sender] {
            let before = service.stderr().matches("reloaded the").count();
            service.signal("HUP");
            wait_for("a reload", || {
                (service.stderr().matches("reloaded the").count() > before).then_some(())
            });
            client.write_all(b"tick\n").unwrap();
        }
        wait_for("the ticks", || (receiver.stdout().len() == 15 * path).then_some(()));
        wait_for_states(&admin(&mut sender), ["up"; 3]);
    }
    drop(client);
    assert_eq!(receiver.exits(0).stdout(), b"tick\n".repeat(9));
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
    let table = Process::spawn(
        std::process::Command::new(crate::common::VPEC).args(["status", "--admin", &address]),
    )
    .exits(0)
    .stdout();
    assert!(String::from_utf8(table).unwrap().contains("no more paths may fail"));
    assert_arrived(&site, "file");
}

#[test]
fn a_relay_and_the_proxy_call_their_path_by_its_number() {
    let site = Site::relayed(3, 1);
    for (command, path) in [("relay", 3), ("chaos --attack none", 2)] {
        let mut service = site.run(&format!("{command} -c keys/relay-{path}.toml --admin 0"));
        let status: Value = serde_json::from_str(&get(&admin(&mut service), "/status").1).unwrap();
        assert_eq!(status["paths"][0]["path"], path);
    }
}

#[test]
fn status_and_metrics_keep_their_names() {
    let site = Site::direct(3, 1);
    let (_receiver, mut sender) = (site.receive("--out out"), site.send("--listen 0 --admin 0"));
    let address = admin(&mut sender);
    wait_for_states(&address, ["up"; 3]);
    let status: Value = serde_json::from_str(&get(&address, "/status").1).unwrap();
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
fn services_tell_systemd_and_log_json_without_secrets() {
    let site = Site::relayed(1, 0);
    site.write("drop/file", "x");
    let systemd = UnixDatagram::bind(site.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let commands = [
        "receive -c keys/receiver.toml --out out",
        "relay -c keys/relay-1.toml",
        "send -c keys/sender.toml --watch drop",
    ];
    let mut services = commands.map(|words| {
        let service = Process::spawn(
            site.command(&format!("{words} -v --log-format json"))
                .env("NOTIFY_SOCKET", site.path("notify")),
        );
        let mut message = [0; 64];
        let len = systemd.recv(&mut message).unwrap();
        assert_eq!(message[..len].trim_ascii(), b"READY=1");
        service
    });
    services[2].event("done");
    for service in &mut services {
        let log = service.signal("TERM").exits(0).stderr();
        assert!(
            log.lines().count() > 0
                && log
                    .lines()
                    .all(|line| serde_json::from_str::<Value>(line).unwrap()["level"].is_string())
        );
        for key in names_in(&site, "keys").iter().filter(|name| name.ends_with(".key")) {
            assert!(
                !log.contains(site.text(&format!("keys/{key}")).split_whitespace().last().unwrap())
            );
        }
    }
}

#[test]
fn a_link_that_one_sender_made_leads_neither_another_nor_the_map_outside() {
    let site = Site::direct(3, 1);
    add_sender(&site, "folder = \"guest\"");
    site.write("outside/precious", "precious");
    site.write("file", "file");
    std::os::unix::fs::symlink("../outside", site.path("guest")).unwrap();
    std::os::unix::fs::symlink("../outside/precious", site.path("map")).unwrap();
    let _receiver = site.receive("--out out --map out/map");
    site.send("guest map").exits(0);
    site.run("send -c keys/other.toml file").exits(1).says("must not be, or be within, a link");
    site.send("file").exits(1).says("the map out/map: it is a link");
    assert_eq!(
        (names_in(&site, "outside").len(), site.text("outside/precious")),
        (1, "precious".into())
    );
}
