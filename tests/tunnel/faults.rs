//! Tunnels over paths that lie, stall and die.

use std::io::{Read, Write};

use crate::common::Site;
use crate::{assert_echoes, assert_ends_cleanly, assert_reset};

#[test]
fn both_directions_stay_right_while_one_path_attacks() {
    for attack in ["flip", "forge", "garbage", "replay", "flood", "reset", "stall", "silent"] {
        let site = Site::relayed(3, 1);
        let echo = site.echo_server();
        let _receiver = site.receive(&format!("--permit {echo}"));
        let mut chaos = site.chaos(&format!("--attack {attack} --on 2"));
        let mut tunnel = site.tunnel(&[echo], "");
        let socket = tunnel.connect(0);
        for len in [1, 100, 3_000_000, 1, 500_000] {
            assert_echoes(&socket, len);
        }
        assert_ends_cleanly(&socket);
        if attack == "flip" {
            tunnel.process.says("is lying");
        }
        let log = tunnel.process.stderr();
        assert!(
            log.lines().all(|line| !line.contains("lying") || line.contains("path 2")),
            "{log}"
        );
        assert!(chaos.signal("TERM").event("attack")["fired"].as_u64().unwrap() > 0, "{attack}");
    }
}

#[test]
fn a_connection_outlives_the_death_of_all_relays() {
    let site = Site::relayed(3, 1);
    let echo = site.echo_server();
    let _receiver = site.receive(&format!("--permit {echo} --timeout 1s"));
    let relays = [1, 2, 3].map(|path| site.relay(path));
    let mut tunnel = site.tunnel(&[echo], "--timeout 100s");
    let mut socket = tunnel.connect(0);
    assert_echoes(&socket, 1_000_000);
    drop(relays);
    socket.write_all(b"meanwhile").unwrap();
    let opened_meanwhile = tunnel.connect(0);
    tunnel.process.says("is down");
    let _relays = [1, 3].map(|path| site.relay(path));
    let mut got = [0; 9];
    socket.read_exact(&mut got).unwrap();
    assert_eq!(&got, b"meanwhile");
    assert_echoes(&opened_meanwhile, 1_000_000);
}

#[test]
fn a_tunnel_waits_for_its_receiver_and_outlives_it() {
    let site = Site::direct(3, 1);
    let echo = site.echo_server();
    let mut tunnel = site.tunnel(&[echo], "");
    let socket = tunnel.connect(0);
    let receiver = site.receive(&format!("--permit {echo}"));
    assert_echoes(&socket, 10);
    drop(receiver);
    let _receiver = site.receive(&format!("--permit {echo}"));
    assert_reset(&socket);
    tunnel.process.says("the receiver has restarted");
    assert_echoes(&tunnel.connect(0), 10);
}

#[test]
fn a_mistake_in_the_set_up_ends_the_tunnel_and_is_named() {
    let site = Site::direct(3, 1);
    let echo = site.echo_server();
    let _receiver = site.receive(&format!("--permit {echo}"));
    site.edit("keys/sender.toml", "tolerate = 1", "tolerate = 0");
    site.tunnel(&[echo], "").process.exits(1).says("make them agree");
    site.edit("keys/sender.toml", "end-to-end.key", "sender-1.key");
    site.tunnel(&[echo], "").process.exits(1).says("refused our end-to-end secret");
}

#[test]
fn a_connection_outlasts_a_session_that_never_began() {
    let site = Site::direct(3, 1);
    let echo = site.echo_server();
    let mut tunnel = site.tunnel(&[echo], "--timeout 8s");
    let client = tunnel.connect(0);
    tunnel.process.says("the tunnel is down");
    let _receiver = site.receive(&format!("--permit {echo}"));
    assert_echoes(&client, 1);
}

#[test]
fn a_bonded_tunnel_stays_right_while_one_path_attacks() {
    for attack in ["none", "flip", "garbage", "reset", "stall"] {
        let site = Site::relayed(3, 1);
        let echo = site.echo_server();
        let _receiver = site.receive(&format!("--permit {echo} --allow-bond"));
        let _chaos = site.chaos(&format!("--attack {attack} --on 1"));
        let tunnel = site.tunnel(&[echo], "--bond");
        let socket = tunnel.connect(0);
        for len in [1, 100, 3_000_000, 1, 500_000] {
            assert_echoes(&socket, len);
        }
        assert_ends_cleanly(&socket);
        assert!(!tunnel.process.stderr().contains("lowered"), "{attack}");
    }
}

#[test]
fn a_bonded_connection_goes_on_over_the_last_path() {
    let site = Site::relayed(3, 1);
    let echo = site.echo_server();
    let _receiver = site.receive(&format!("--permit {echo} --allow-bond"));
    let [first, second, _third] = [1, 2, 3].map(|path| site.relay(path));
    let mut tunnel = site.tunnel(&[echo], "--bond");
    let socket = tunnel.connect(0);
    assert_echoes(&socket, 1_000_000);
    drop((first, second));
    assert_echoes(&socket, 1_000_000);
    tunnel.process.says("lowered quorum");
}
