use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;
use vpec::code::{Code, Params};

use crate::common::{Site, random_bytes, read_map};
use crate::{MB, assert_arrived, names_in, number, transfer};

#[test]
fn sizes_around_a_block_arrive_alone_and_together() {
    for (paths, tolerate) in [(1, 0), (3, 1), (5, 2)] {
        let site = Site::direct(paths, tolerate);
        let block = Code::polytope(Params::new(paths, tolerate).unwrap()).block_len();
        for len in [0, 1, block - 1, block, block + 1] {
            site.write(format!("all/{len}"), random_bytes(len as u64, len));
            let done = transfer(&site, &format!("all/{len}"));
            assert_eq!((number(&done, "bytes"), &done["liars"]), (len, &json!([])));
            assert!(site.read(format!("out/{len}")) == site.read(format!("all/{len}")));
        }
        transfer(&site, "all");
        assert_arrived(&site, "all");
    }
}

#[test]
fn the_widest_codes_carry_a_file() {
    for (paths, tolerate) in [(16, 7), (16, 1), (16, 0), (9, 4)] {
        let site = Site::direct(paths, tolerate);
        site.write("file", random_bytes(1, 5 * MB));
        transfer(&site, "file");
        assert_arrived(&site, "file");
    }
}

#[test]
fn the_wire_carries_little_more_than_the_code() {
    for (paths, tolerate) in [(3, 1), (5, 2)] {
        let site = Site::direct(paths, tolerate);
        site.write("file", random_bytes(2, 8 * MB));
        let mut receiver = site.receive("--out out --once");
        // At this pace every path keeps up, so that none has its packets dropped.
        let done = site.send("file --pure").exits(0).event("done");
        let ideal = (8 * MB * paths / (paths - tolerate)) as f64;
        for end in [done, receiver.exits(0).event("done")] {
            let share = number(&end, "wire_bytes") as f64 / ideal;
            assert!((1.0..1.03).contains(&share), "{share}");
        }
    }
}

#[test]
fn a_receiver_that_starts_late_is_found_through_relays() {
    let site = Site::relayed(3, 1);
    site.write("file", random_bytes(3, MB));
    let mut sender = site.send("file");
    sender.says("waiting: the receiver must answer on 2 paths");
    let _relays = [1, 2, 3].map(|path| site.relay(path));
    let mut receiver = site.receive("--out out --once --map map");
    sender.exits(0).says("path 3: ");
    receiver.exits(0);
    assert_arrived(&site, "file");
    assert_eq!(read_map(&site.path("map")), [(0, MB, true)]);
}

#[test]
fn a_strangers_key_is_refused_and_both_ends_say_why() {
    let (site, other) = (Site::direct(3, 1), Site::direct(3, 1));
    site.write("file", "x");
    let mut receiver = site.receive("--out out");
    for path in 1..=3 {
        site.write(
            format!("keys/sender-{path}.key"),
            other.read(format!("keys/sender-{path}.key")),
        );
    }
    site.send("file").exits(1).says("the other end refused our key");
    receiver.says("refused a connection").says("is not pinned");
    assert!(names_in(&site, "out").is_empty());
}

#[test]
fn an_impostor_receiver_is_refused_even_behind_relays() {
    let (site, other) = (Site::relayed(3, 1), Site::direct(3, 1));
    site.write("file", "x");
    for path in 1..=3 {
        site.write(
            format!("keys/receiver-{path}.key"),
            other.read(format!("keys/receiver-{path}.key")),
        );
    }
    let (_receiver, mut relays) = (site.receive("--out out"), [1, 2].map(|path| site.relay(path)));
    site.send("file").exits(1).says("at the relay").says("is not pinned");
    relays[0].says("is not pinned");
}

#[test]
fn a_wrong_secret_is_refused_and_both_ends_say_why() {
    let site = Site::direct(3, 1);
    site.write("file", "x");
    let mut receiver = site.receive("--out out --once --timeout 1s");
    site.write("keys/end-to-end.key", Site::direct(1, 0).read("keys/end-to-end.key"));
    site.send("file").exits(1).says("refused our end-to-end secret");
    let error = receiver.exits(1).event("error");
    assert!(
        error["message"].as_str().unwrap().contains("does not have the end-to-end secret"),
        "{error}"
    );
}

#[test]
fn a_receiver_can_refuse_pure_mode_and_then_gets_no_data() {
    let site = Site::direct(3, 1);
    site.write("file", random_bytes(4, MB));
    site.edit("keys/receiver.toml", "tolerate", "allow_pure = false\ntolerate");
    let mut receiver = site.receive("--out out");
    site.send("file --pure").exits(1).says("allow_pure");
    receiver.says("allow_pure");
    assert!(names_in(&site, "out").is_empty());
    site.send("file").exits(0);
}

#[test]
fn ends_that_disagree_on_t_say_so() {
    let site = Site::direct(3, 1);
    site.write("file", "x");
    site.edit("keys/sender.toml", "tolerate = 1", "tolerate = 0");
    let mut receiver = site.receive("--out out --once");
    site.send("file").exits(1).says("tolerates 0, but the receiver has 3 and tolerates 1");
    receiver.exits(1);
}

#[test]
fn keys_are_private_and_never_overwritten() {
    let site = Site::relayed(3, 1);
    let keys: Vec<_> =
        names_in(&site, "keys").into_iter().filter(|name| name.ends_with(".key")).collect();
    assert_eq!(keys.len(), 10);
    for key in keys {
        assert_eq!(
            site.path("keys").join(key).metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    let before = site.read("keys/end-to-end.key");
    for config in names_in(&site, "keys").iter().filter(|name| name.ends_with(".toml")) {
        fs::remove_file(site.path("keys").join(config)).unwrap();
    }
    site.run("init --dir keys").exits(2).says("already exists");
    site.run("key new keys/end-to-end.key").exits(2).says("never overwritten");
    assert_eq!(site.read("keys/end-to-end.key"), before);
    assert_eq!(names_in(&site, "keys").len(), 10);
}

#[test]
fn the_rate_limit_holds() {
    let site = Site::direct(3, 1);
    site.write("file", random_bytes(5, MB));
    // A limit is a floor on the time, so a slow machine cannot fail this.
    assert!(transfer(&site, "file --rate-limit 1MB")["seconds"].as_f64().unwrap() >= 0.97);
}
