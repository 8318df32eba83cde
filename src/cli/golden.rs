//! Configuration files of version 1, which every later release must read with the same meaning.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::chaos::orders::{Field, scenario};
use crate::code::{Params, PathSet};
use crate::config::{self, ConfigFile, Inlet, Invitation};
use crate::link::{Congestion, DialSpec, ListenSpec, PublicKey, Tuning, WaitSpec};
use crate::store;
use crate::wire::Secret;

fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("proto/golden/config").join(name)
}

fn key(name: &str) -> Secret {
    crate::link::key_file::load(&golden(&format!("{name}.key"))).unwrap()
}

/// For each digit, the public key whose hex form repeats that digit.
fn pinned(digits: &str) -> Vec<PublicKey> {
    let text = |digit: char| format!("ed25519:{}", digit.to_string().repeat(64));
    digits.chars().map(|digit| toml::Value::from(text(digit)).try_into().unwrap()).collect()
}

#[test]
fn a_sender() {
    let sender = config::sender(&golden("sender.toml")).unwrap();
    let tuning = Tuning { socket_buffer: 2 << 20, congestion: Congestion::Cubic };
    let first = DialSpec::new("a.example.org:4400".into(), key("one"), pinned("1"));
    let second = DialSpec {
        local_address: "2001:db8::1".parse().ok(),
        interface: Some("wwan0".into()),
        ..DialSpec::new("[2001:db8::2]:4401".into(), key("three"), pinned("23"))
    };
    assert_eq!((sender.params, sender.secret), (Params::new(2, 0).unwrap(), [2; 32].into()));
    assert_eq!(sender.paths, [first, second].map(|path| DialSpec { tuning, ..path }));
}

#[test]
fn a_receiver() {
    let receiver = config::receiver(&golden("receiver.toml")).unwrap();
    let tuning = Tuning { socket_buffer: 1_000_000, congestion: Congestion::Bbr };
    let path = ListenSpec { tuning, ..ListenSpec::new("*:4400".into(), key("one"), pinned("12")) };
    assert_eq!((receiver.paths, receiver.allow_pure), (vec![path.into()], false));
    assert_eq!(receiver.on_complete, [golden("./hook").to_str().unwrap(), "--flag"]);
    let [lab] = &receiver.senders[..] else { panic!("one sender is listed") };
    assert_eq!((&*lab.name, &lab.secrets), ("lab", &vec![key("two"), key("three")]));
    assert_eq!((&*lab.folder, lab.quota), (Path::new("from/lab"), Some(50_000_000_000)));

    let plain = config::receiver(&golden("receiver-defaults.toml")).unwrap();
    assert!(plain.allow_pure && plain.on_complete.is_empty());
    assert_eq!((&*plain.senders[0].folder, plain.senders[0].quota), (Path::new(""), None));
}

#[test]
fn a_relay() {
    let relay = config::relay(&golden("relay.toml")).unwrap();
    let tuning = Tuning { congestion: Congestion::Cubic, ..Tuning::default() };
    let listen = ListenSpec { tuning, ..ListenSpec::new("*:4401".into(), key("one"), pinned("1")) };
    let forward = DialSpec::new("b.example.org:4401".into(), key("two"), pinned("2"));
    assert_eq!((relay.path, relay.params), (1, Params::new(5, 1).unwrap()));
    assert_eq!((relay.listen, relay.forward), (listen, Some(DialSpec { tuning, ..forward })));
}

#[test]
fn a_receiver_that_dials_and_its_relay_with_their_keys_inside() {
    let file = ConfigFile::read(&golden("inside/receiver.toml")).unwrap();
    let receiver = config::read_receiver(&file).unwrap();
    let relay = DialSpec::new("a.example.net:4500".into(), key("one"), pinned("1"));
    let relay = DialSpec { interface: Some("wwan0".into()), ..relay };
    let listen = ListenSpec::new("*:4400".into(), key("two"), pinned("3"));
    assert_eq!(
        receiver.paths,
        [Inlet::Wait(WaitSpec { relay, senders: pinned("2") }), listen.into()]
    );
    assert_eq!(receiver.senders[0].secrets, [key("two")]);
    assert_eq!(
        receiver.senders[0].permit_listen,
        Some(["localhost:8080", "*:*"].map(|it| it.parse().unwrap()).into())
    );
    assert_eq!(receiver.former_folders, [Path::new("old")]);
    assert_eq!(receiver.invited_folders, receiver.former_folders);
    let second = Invitation::read(&file).unwrap().remove(1);
    assert_eq!(
        (second.address.as_deref(), second.relay),
        (Some("b.example.com:4501"), pinned("3").pop())
    );

    let relay = config::relay(&golden("inside/relay.toml")).unwrap();
    assert_eq!(
        (relay.listen.key, relay.listen.receivers, relay.forward),
        (key("one"), pinned("1"), None)
    );
}

#[test]
fn a_scenario() {
    let params = Params::new(3, 1).unwrap();
    let orders = scenario(&golden("scenario.toml"), Field { params, paths: params.all_paths() });
    let [flip, delay, throttle] = orders.unwrap()[..] else { panic!("three attacks are listed") };
    assert_eq!((flip.attack.name, flip.paths), ("flip", PathSet::from_iter([0])));
    assert_eq!((flip.start, flip.length, flip.probability), (Duration::ZERO, None, 1.0));
    assert_eq!((delay.paths, delay.at_once), (PathSet::from_iter([1, 2]), 1));
    let times = [Some(delay.start), delay.length, Some(delay.delay)];
    assert_eq!(times, [1000, 120_000, 600].map(|ms| Some(Duration::from_millis(ms))));
    assert_eq!((delay.probability, throttle.rate), (0.25, 3_000_000));
}

#[test]
fn a_store() {
    let file = ConfigFile::read(&golden("store-client.toml")).unwrap();
    let described = "the client of a store with N = 5, k = 4, d = 4 and T = 1";
    assert_eq!(store::config::check(&file).unwrap(), described);
    let (client, _) = store::config::client_roster(&file).unwrap();
    assert_eq!([client.timing.timeout, client.timing.patience], [60, 3].map(Duration::from_secs));
    assert_eq!((client.key, &client.members[0].keys), (key("two"), &pinned("16")));
    assert_eq!(client.members[4].address, "node-5.example.org:4500");

    let node = store::config::node(&ConfigFile::read(&golden("store-node.toml")).unwrap()).unwrap();
    assert_eq!((node.index, &*node.listen, node.folder), (1, "*:4500", golden("disk")));
    assert_eq!((node.client_keys, node.roster.key), (pinned("7"), key("one")));
}
