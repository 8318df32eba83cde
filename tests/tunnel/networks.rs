//! Interfaces, routes, broadcasts and multicast, between two hosts in network namespaces.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use crate::common::namespace::Namespace;
use crate::common::{Site, needs, wait_for};
use crate::live::LATENCY;

/// Uplink i joins `up{i}`, 10.9.i.1, at the near host to `down{i}`, 10.9.i.2. The receiver is at 10.9.9.9, to which
/// the near host has a route on each uplink, and prefers the first.
fn two_uplinks() -> (Site, Namespace, Namespace) {
    needs::network_namespaces();
    let (site, near, far) =
        (Site { paths: 2, ..Site::empty() }, Namespace::new(), Namespace::new());
    let no_filter = "for it in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$it; done";
    for i in 1..=2 {
        near.sh(&format!(
            "ip link add up{i} type veth peer name down{i} netns {}; ip link set up{i} up
             ip addr add 10.9.{i}.1/24 brd + dev up{i}; ip route add default via 10.9.{i}.2 metric {i}; {no_filter}",
            far.id()
        ));
        far.sh(&format!(
            "ip addr add 10.9.{i}.2/24 brd + dev down{i}; ip link set down{i} up; {no_filter}"
        ));
    }
    far.sh("ip addr add 10.9.9.9 dev lo");
    site.run("init --dir keys --tolerate 0 --path 10.9.9.9:4401 --path 10.9.9.9:4402").exits(0);
    site.edit("keys/sender.toml", ":4402\"", ":4402\"\nlocal_address = \"10.9.2.1\"");
    (site, near, far)
}

fn failures(site: &Site, near: &Namespace) -> Vec<Option<String>> {
    let mut ping = near.inside(|| site.run("ping -c keys/sender.toml"));
    wait_for("the ping", || ping.exited().then_some(()));
    ping.events("ping").iter().map(|it| it["failure"].as_str().map(str::to_owned)).collect()
}

fn bound(host: &Namespace, address: &str) -> UdpSocket {
    let socket = host.inside(|| UdpSocket::bind(address).unwrap());
    socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    socket
}

#[test]
fn a_path_leaves_by_the_uplink_that_has_its_local_address() {
    let (site, near, far) = two_uplinks();
    let _receiver = far.inside(|| site.receive("--out out"));
    far.sh("ip link set down1 down");
    assert!(matches!(failures(&site, &near)[..], [Some(_), None]));
}

#[test]
fn a_strict_reverse_path_filter_is_named_and_the_cure_works() {
    let (site, near, far) = two_uplinks();
    let _receiver = far.inside(|| site.receive("--out out"));
    near.sh("echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter");
    let failure = failures(&site, &near)[1].clone().unwrap();
    assert!(failure.contains("up2/rp_filter=2") && !failure.contains("firewall"), "{failure}");
    near.sh("echo 2 >/proc/sys/net/ipv4/conf/up2/rp_filter");
    assert_eq!(failures(&site, &near), [None, None]);
}

#[test]
fn a_broadcast_needs_a_permit_that_names_it_and_its_answers_come_back() {
    let (site, near, far) = two_uplinks();
    let (target, client) = (bound(&far, "0.0.0.0:9"), bound(&near, "127.0.0.1:0"));
    let receiver = far.inside(|| site.receive("--permit udp:*:9"));
    let words = format!("tunnel -c keys/sender.toml -L udp:127.0.0.1:9:10.9.2.255:9 {LATENCY}");
    let mut tunnel = near.inside(|| site.run(&words));
    tunnel.says("must permit it by name");
    drop(receiver);
    let _receiver = far.inside(|| site.receive("--permit udp:10.9.2.255:9"));
    wait_for("an answer", || {
        client.send_to(b"who is there?", "127.0.0.1:9").unwrap();
        target.send_to(b"me", target.recv_from(&mut [0; 20]).ok()?.1).unwrap();
        (client.recv(&mut [0; 20]).ok()? == 2).then_some(())
    });
}

#[test]
fn a_forward_joins_a_multicast_group_on_its_interface_and_can_send_to_one() {
    let (site, near, far) = two_uplinks();
    far.sh("ip route add 239.1.1.1 dev down2; ip route add 239.2.2.2 dev down1");
    let (camera, viewer) = (bound(&far, "10.9.2.2:0"), bound(&far, "0.0.0.0:5002"));
    viewer.join_multicast_v4(&Ipv4Addr::new(239, 2, 2, 2), &Ipv4Addr::new(10, 9, 1, 2)).unwrap();
    let _receiver = far.inside(|| site.receive("--permit udp:239.2.2.2:5002"));
    let words = "tunnel -c keys/sender.toml -L udp:239.1.1.1%up2:5001:239.2.2.2:5002";
    let _tunnel = near.inside(|| site.run(&format!("{words} {LATENCY}")).ready());
    wait_for("the picture", || {
        camera.send_to(b"picture", "239.1.1.1:5001").unwrap();
        (viewer.recv(&mut [0; 20]).ok()? == 7).then_some(())
    });
}
