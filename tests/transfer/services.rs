use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;

use serde_json::Value;

use crate::common::{PATIENCE, Process, Site, random_bytes, wait_for};
use crate::status::{admin, wait_for_states};
use crate::{MB, names_in, wait_for_partial};

/// Makes a key, and returns its public half.
fn new_key(site: &Site, name: &str) -> String {
    site.run(&format!("key new keys/{name}")).exits(0).event("key")["public_key"]
        .as_str()
        .unwrap()
        .to_owned()
}

/// Writes `keys/other.toml` for a second sender with keys of its own, and lets it in.
pub fn add_sender(site: &Site, settings: &str) {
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
fn reload_tells_whether_the_service_took_its_file() {
    let site = Site::direct(3, 1);
    site.write("file", "x");
    let (clean, mut receiver) = (site.text("keys/receiver.toml"), site.receive("--out out"));
    let reload = format!("reload {}", receiver.child.id());
    site.edit("keys/receiver.toml", "tolerate", "tolerant");
    site.run(&reload).exits(2).says("kept its old configuration: keys/receiver.toml, line 4");
    site.write("keys/receiver.toml", clean.replace(":4401", ":4409"));
    site.run(&reload).exits(2).says("only with a restart");

    site.write("keys/receiver.toml", &clean);
    add_sender(&site, "");
    site.run(&reload).exits(0);
    site.run("send -c keys/other.toml file").exits(0);
    receiver.signal("TERM").exits(0);
    site.run(&reload).exits(1).says("it must be a vpec service");
}

#[test]
fn lines_carry_their_level_only_where_they_go_to_the_journal() {
    let site = Site::direct(3, 1);
    site.edit("keys/receiver.toml", "tolerate", "on_complete = ['./gone']\ntolerate");
    let log_of = |words: &str, journal: &str| {
        site.write("log", "");
        let (log, journal) = (site.path("log"), site.path(journal).metadata().unwrap());
        let mut command = site.command(words);
        command.env("JOURNAL_STREAM", format!("{}:{}", journal.dev(), journal.ino()));
        let log = fs::File::options().append(true).open(log).unwrap();
        Process::spawn_with(&mut command, |command| _ = command.stderr(log)).exits(2);
        site.text("log")
    };
    let words = "receive -c keys/receiver.toml --out keys/sender.toml";
    let log = log_of(words, "log");
    assert!(log.starts_with("<4>warning: `on_complete`") && log.contains("\n<3>error: "), "{log}");
    assert!(log_of(&format!("{words} --log-format json"), "log").starts_with("<4>{"));
    assert!(log_of("receive --nonsense", "log").starts_with("<3>error: "));
    assert!(log_of(words, "keys").starts_with("warning: "));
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
fn a_service_manager_may_listen_on_an_abstract_socket() {
    use std::os::linux::net::SocketAddrExt;
    let site = Site::direct(1, 0);
    let name = format!("vpec-test-{}", site.ip);
    let address = std::os::unix::net::SocketAddr::from_abstract_name(&name).unwrap();
    let manager = UnixDatagram::bind_addr(&address).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = site.command("receive -c keys/receiver.toml --out out");
    let mut service = Process::spawn(command.env("NOTIFY_SOCKET", format!("@{name}")));
    let mut message = [0; 64];
    let len = manager.recv(&mut message).unwrap();
    assert_eq!(&message[..len], b"READY=1\n");
    service.signal("TERM").exits(0);
}

#[test]
fn a_link_that_one_sender_made_leads_neither_another_nor_the_map_outside() {
    let site = Site::direct(3, 1);
    add_sender(&site, "folder = \"guest\"");
    site.write("outside/precious", "precious");
    site.write("file", "file");
    fs::create_dir(site.path("out")).unwrap();
    std::os::unix::fs::symlink("../outside", site.path("out/guest")).unwrap();
    std::os::unix::fs::symlink("../outside/precious", site.path("map")).unwrap();
    let _receiver = site.receive("--out out --map out/map");
    site.send("map").exits(0);
    site.run("send -c keys/other.toml file").exits(1).says("must not be, or be within, a link");
    site.send("file").exits(1).says("the map out/map: it is a link");
    assert_eq!(
        (names_in(&site, "outside").len(), site.text("outside/precious")),
        (1, "precious".into())
    );
}
