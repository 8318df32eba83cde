//! Uplinks that are unequal, metered, cut or behind a NAT.

use std::thread::sleep;
use std::time::Duration;

use crate::common::forwarder::{Conditions, Forwarder};
use crate::common::{Site, random_bytes, wait_for};
use crate::live::{LATENCY, assert_datagrams_echo};
use crate::{assert_echoes, assert_ends_cleanly};

/// A real route's MTU, which keeps QUIC's search for it short.
const ETHERNET: Conditions = Conditions {
    loss: 0.0,
    delay: Duration::ZERO,
    max_datagram: Some(1472),
    bytes_per_second: None,
};

fn site_with_uplinks(paths: usize, tolerate: usize) -> (Site, Vec<Forwarder>) {
    let site = Site::direct(paths, tolerate);
    let uplinks = Forwarder::on_all(&site);
    uplinks.iter().for_each(|uplink| uplink.set(ETHERNET));
    (site, uplinks)
}

fn set_use_of_last_path(site: &Site, word: &str) {
    site.write("keys/sender.toml", format!("{}use = \"{word}\"\n", site.text("keys/sender.toml")));
}

#[test]
fn two_uplinks_are_bonded_with_no_flag_and_either_is_enough() {
    for lost in 0..2 {
        let (site, uplinks) = site_with_uplinks(2, 0);
        let (echo, udp_echo) = (site.echo_server(), site.udp_echo_server());
        let _receiver = site.receive(&format!("--out out --permit {echo} --permit udp:{udp_echo}"));
        let tunnel = site.tunnel(&[echo], &format!("-L udp:{}:0:{udp_echo} {LATENCY}", site.ip));
        let (socket, client) = (tunnel.connect(0), site.udp_client(tunnel.ports[1]));
        assert_echoes(&socket, 500_000);
        uplinks[lost].cut();
        assert_datagrams_echo(&client, &[1316; 40]);
        assert_echoes(&socket, 500_000);
        assert_ends_cleanly(&socket);
        assert!(!tunnel.process.stderr().contains("fingerprint"));

        site.write("file", random_bytes(1, 1 << 20));
        let done = site.send("file").exits(0).event("done");
        assert!(site.read("out/file") == site.read("file"));
        assert!(done["unprotected_blocks"] == 0 && done["quorum_lowered"] == false, "{done}");
    }
}

#[test]
fn a_bonded_tunnel_says_that_it_lacks_paths_and_starts_once_it_has_them() {
    let (site, uplinks) = site_with_uplinks(3, 1);
    let echo = site.echo_server();
    let _receiver = site.receive(&format!("--permit {echo} --allow-bond"));
    uplinks[1..].iter().for_each(Forwarder::cut);
    let mut tunnel = site.tunnel(&[echo], "--bond");
    tunnel.process.says("the tunnel cannot start");
    uplinks[2].heal();
    assert_echoes(&tunnel.connect(0), 1);
}

#[test]
fn a_backup_carries_no_data_until_it_is_needed() {
    let (site, uplinks) = site_with_uplinks(2, 0);
    set_use_of_last_path(&site, "backup");
    let echo = site.echo_server();
    let _receiver = site.receive(&format!("--permit {echo}"));
    let tunnel = site.tunnel(&[echo], "");
    let socket = tunnel.connect(0);
    // A machine that is very busy can make a sound path look silent for a moment.
    wait_for("a download that spares the backup", || {
        let before = uplinks[1].forwarded_bytes();
        assert_echoes(&socket, 2_000_000);
        (uplinks[1].forwarded_bytes() - before < 20_000).then_some(())
    });
    uplinks[0].cut();
    assert_echoes(&socket, 1_000_000);
}

#[test]
fn a_wrong_use_is_named() {
    let site = Site::direct(2, 0);
    set_use_of_last_path(&site, "spare");
    site.run("check -c keys/sender.toml").exits(2).says("always, overflow, backup");
}

#[test]
fn an_idle_tunnel_is_nearly_silent_and_wakes_again() {
    let (site, uplinks) = site_with_uplinks(3, 1);
    let (echo, udp_echo) = (site.echo_server(), site.udp_echo_server());
    let _receiver = site.receive(&format!("--permit {echo} --permit udp:{udp_echo}"));
    let tunnel = site.tunnel(&[echo], &format!("-L udp:{}:0:{udp_echo} {LATENCY}", site.ip));
    let (socket, client) = (tunnel.connect(0), site.udp_client(tunnel.ports[1]));
    wait_for("a quiet time", || {
        let before = uplinks[0].forwarded_bytes();
        sleep(Duration::from_secs(6));
        (uplinks[0].forwarded_bytes() - before < 1000).then_some(())
    });
    assert_echoes(&socket, 1);
    assert_datagrams_echo(&client, &[1]);
    assert!(uplinks.iter().all(|uplink| uplink.sources().len() == 1), "an idle link was dropped");
}

#[test]
fn a_stream_that_does_not_fit_is_told_so() {
    let (site, uplinks) = site_with_uplinks(3, 1);
    for uplink in &uplinks[1..] {
        uplink.set(Conditions { bytes_per_second: Some(40e3), ..ETHERNET });
    }
    let (target, client) = (site.udp_socket(), site.udp_socket());
    let address = target.local_addr().unwrap();
    let _receiver = site.receive(&format!("--permit udp:{address}"));
    let (tunnel, port) = site.udp_tunnel(address, "--latency 1s");
    let log = wait_for("the advice", || {
        (0..4).for_each(|_| _ = client.send_to(&[0; 1316], port).unwrap());
        Some(tunnel.stderr()).filter(|log| log.contains("does not fit the paths"))
    });
    assert!(log.contains("--bond may carry it") || log.contains("--bond would carry it"), "{log}");
}

#[test]
fn datagrams_go_on_after_a_nat_has_changed_its_ports() {
    let (site, uplinks) = site_with_uplinks(3, 1);
    let echo = site.udp_echo_server();
    let _receiver = site.receive(&format!("--permit udp:{echo}"));
    let (_tunnel, port) = site.udp_tunnel(echo, LATENCY);
    let client = site.udp_client(port);
    uplinks.iter().for_each(Forwarder::rebind);
    assert_datagrams_echo(&client, &[1316; 100]);
}
