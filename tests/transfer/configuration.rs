use std::fs;
use std::net::UdpSocket;

use crate::common::{Process, Site, needs};
use crate::{assert_arrived, transfer};

#[test]
fn files_as_people_save_them_read_like_clean_ones() {
    let site = Site::direct(3, 1);
    let clean = site.run("check -c keys/sender.toml").exits(0).event("check");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    for name in ["keys/sender.toml", "keys/sender-1.key"] {
        let crlf = site.text(name).replace('\n', "\r\n");
        let marked = format!("\u{feff}{crlf}");
        site.write(name, utf16(&crlf, u16::to_le_bytes));
        site.run("check -c keys/sender.toml").exits(2).says("UTF-8");
        let in_utf16 = [u16::to_le_bytes, u16::to_be_bytes].map(|unit| utf16(&marked, unit));
        for bytes in [[crlf.into_bytes(), marked.into_bytes()], in_utf16].concat() {
            site.write(name, bytes);
            assert_eq!(site.run("check -c keys/sender.toml").exits(0).event("check"), clean);
        }
    }
    site.write("file", "x");
    transfer(&site, "file");
}

#[test]
fn a_bad_file_exits_2_with_its_line_and_the_remedy() {
    let site = Site::direct(3, 1);
    let clean = site.text("keys/sender.toml");
    let peers: Vec<&str> = clean.lines().filter(|line| line.starts_with("peer")).collect();
    for (from, to, message) in [
        (
            "tolerate",
            "tolerant",
            "sender.toml, line 4: unknown key `tolerant`; the nearest valid key is `tolerate`",
        ),
        ("address", "adress", "line 8: unknown key `adress`; the nearest valid key is `address`"),
        ("tolerate = 1", "tolerate = 2", "N must be at least 2T + 1"),
        ("tolerate = 1", "tolerate = -1", "line 4"),
        ("version = 1", "version = 2", "it has version 2, and this vpec reads version 1"),
        (":4401", "", "line 8: \"127."),
        ("sender-2.key", "gone.key", "gone.key: No such file"),
        ("sender-2.key", "receiver.toml", "it is not a vpec key"),
        ("ed25519:", "ed25519:00", "line 10: a public key is"),
        (peers[1], peers[0], "paths 1 and 2 pin the same key"),
        (
            "\"sender\"",
            "\"relay\"",
            "it is for the role \"relay\", and this command needs \"sender\"",
        ),
    ] {
        site.write("keys/sender.toml", clean.replacen(from, to, 1));
        let error = site.send("-").exits(2).event("error");
        assert!(error["message"].as_str().unwrap().contains(message), "{error}");
    }
}

#[test]
fn check_says_what_was_meant_and_finds_what_cannot_work() {
    let site = Site::relayed(3, 1);
    site.run(
        "store init --dir keys/s --nodes 5 --read 4 --helpers 4 --tolerate 1 --base-port 4700",
    )
    .exits(0);
    let (second, every) = (format!("{}:4402", site.ip), "*:4401");
    let hook = |command| format!("on_complete = {command}\ntolerate");
    for (name, from, to, message) in [
        ("receiver", &*second, every, "and path 2 on *:4401"),
        ("receiver", &second, "0.0.0.0:4403", "path 2 listens on 0.0.0.0:4403, and path 3"),
        ("relay-1", ":4401", ":4501", "would forward to itself"),
        ("s/client", ":4701", ":4700", "4700 is listed twice, for nodes 1 and 2"),
        ("receiver", "tolerate", &hook("['./gone']"), "gone\": No such file"),
        ("receiver", "tolerate", &hook("['no-such-program']"), "it is not found in PATH"),
        ("receiver", "tolerate", &hook("['./sender.toml']"), "it is not an executable file"),
        ("receiver", "tolerate", &hook("['logger -t vpec']"), "must be a string of its own"),
        ("receiver", "name =", "on_complete = []\nname =", "wrong table; it belongs at the top"),
        ("receiver", "tolerate", "quota = 5\ntolerate", "it belongs under [[sender]]"),
        ("sender", "address", "congestion = 'cubic'\naddress", "it belongs under [network]"),
        (
            "sender",
            "secret",
            "congestoin = 1\nsecret",
            "`congestion`, which belongs under [network]",
        ),
        ("relay-1", "listen", "interface = 'lo'\nlisten", "it belongs under [forward]"),
        ("s/client", "secret =", "helpers = 4\nsecret =", "it belongs under [store]"),
        (
            "sender",
            "tolerate",
            "network.congestion = 'Cubic'\ntolerate",
            "wrong case; write `cubic`",
        ),
        ("sender", "\"sender\"", "'Sender'", "`Sender` is in the wrong case; write `sender`"),
        ("sender", "tolerate", "Tolerate", "line 4: `Tolerate` is in the wrong case"),
        ("sender", "ed25519", "ED25519", "is in the wrong case; write `ed25519:"),
        ("receiver", "tolerate", "allow_pure = False\ntolerate", "wrong case; write `false`"),
        ("receiver", "name =", "quota = '5 Gb'\nname =", "a small b means bits"),
    ] {
        let clean = site.text(&format!("keys/{name}.toml"));
        let bad = format!("keys/{name}-bad.toml");
        site.write(&bad, clean.replacen(from, to, 1));
        let error = site.run(&format!("check -c {bad}")).exits(2).event("error");
        assert!(error["message"].as_str().unwrap().contains(message), "{to}: {error}");
    }
}

#[test]
fn check_passes_what_only_looks_repeated() {
    let site = Site::direct(3, 1);
    site.edit("keys/receiver.toml", &format!("{}:4402", site.ip), "127.0.0.1:4401");
    site.edit("keys/receiver.toml", "tolerate", "on_complete = ['true']\ntolerate");
    site.run("check -c keys/receiver.toml").exits(0);
    site.edit("keys/sender.toml", ":4402\"", ":4401\"\ninterface = 'wwan0'");
    site.run("check -c keys/sender.toml").exits(0);
}

#[test]
fn bad_arguments_exit_2_with_the_cause() {
    let site = Site::direct(3, 1);
    site.write("a/same", "1");
    site.write("b/same", "2");
    for (words, message) in [
        ("init --dir x --paths 4 --tolerate 2", "add paths or tolerate at most 1"),
        ("init --dir x --paths 17", "from 1 to 16"),
        ("init --dir x --paths 3 --path a:1", "once for each of the 3 paths"),
        ("init --dir x --relays --base-port 65532", "lower --base-port"),
        ("send -c missing.toml a", "vpec init"),
        ("send -c keys/sender-1.key a", "it is a key"),
        ("send -c keys/sender.toml nothing", "cannot send nothing: No such file"),
        ("send -c keys/sender.toml a/same b/same", "same name"),
        ("send -c keys/sender.toml - a", "./-"),
        ("send -c keys/sender.toml a --rate-limit fast", "such as 500k"),
        ("send -c keys/sender.toml a --timeout 0", "at least 100ms"),
        ("send -c keys/sender.toml a --max-erasure 2", "from 0 to 1"),
        ("send -c keys/sender.toml a --exclude {a", "bad --exclude"),
        ("send -c keys/sender.toml --watch nothing", "cannot watch nothing"),
        ("send -c keys/sender.toml", "required"),
        ("receive -c keys/receiver.toml --out a/same", "not a folder"),
        ("receive -c keys/receiver.toml --stdout --map no/map", "no such folder"),
    ] {
        let error = site.run(words).exits(2).event("error");
        assert!(error["message"].as_str().unwrap().contains(message), "{words}: {error}");
    }
    assert!(!site.send("--progress a").exits(2).says("terminal").stderr().contains("--pure"));
    assert!(!site.path("x").exists());
}

#[test]
fn the_examples_load() {
    // The receiver's example has it as a hook, and `check` looks for it.
    needs::programs("logger");
    let site = Site::relayed(3, 1);
    for key in ["office.key", "lab.key"] {
        site.run(&format!("key new keys/{key}")).exits(0);
    }
    for role in ["sender", "receiver", "relay"] {
        fs::copy(
            format!("{}/config/{role}.toml", env!("CARGO_MANIFEST_DIR")),
            site.path("keys/example.toml"),
        )
        .unwrap();
        assert_eq!(site.run("check -c keys/example.toml").exits(0).event("check")["role"], role);
    }
}

#[test]
fn check_passes_the_first_releases_files() {
    let site = Site::empty();
    for role in ["sender", "receiver", "relay", "scenario", "store-client", "store-node"] {
        let file = format!("{}/proto/golden/config/{role}.toml", env!("CARGO_MANIFEST_DIR"));
        Process::spawn(site.command("check -c").arg(file)).exits(0);
    }
}

#[test]
fn the_key_of_the_format_has_its_known_public_half() {
    // The first test vector of RFC 8032.
    let site = Site::empty();
    site.write(
        "key",
        "vpec-key 1 9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60\n",
    );
    let public = "ed25519:d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";
    assert_eq!(
        site.run("key show key").exits(0).says("chmod 600").event("key")["public_key"],
        public
    );
    site.edit("key", " 1 ", " 2 ");
    site.run("key show key").exits(2).says("it has version 2, and this vpec reads version 1");
}

#[test]
fn paths_in_a_file_are_relative_to_it() {
    let site = Site::direct(3, 1);
    site.write("elsewhere/file", "x");
    let _receiver = site.receive("--out out");
    Process::spawn(
        site.command("send -c ../keys/sender.toml .").current_dir(site.path("elsewhere")),
    )
    .exits(0);
    assert_arrived(&site, "elsewhere");
}

#[test]
fn a_port_in_use_is_named_with_its_path() {
    let site = Site::direct(3, 1);
    let _taken = UdpSocket::bind((site.ip, 4402)).unwrap();
    let message =
        format!("path 2: cannot open a UDP socket on {}:4402: Address already in use", site.ip);
    site.run("receive -c keys/receiver.toml --out out").exits(1).says(&message);
}

#[test]
fn small_socket_buffers_bring_one_warning_with_the_remedy() {
    let site = Site::direct(3, 1);
    site.write("file", "x");
    // Asking for more than any kernel grants is how a test without root gets too little.
    site.write(
        "keys/sender.toml",
        site.text("keys/sender.toml") + "[network]\nsocket_buffer = \"1 GiB\"\n",
    );
    let _receiver = site.receive("--out out");
    assert_eq!(
        site.send("file").exits(0).stderr().matches("sysctl -w net.core.rmem_max=").count(),
        1
    );
}
