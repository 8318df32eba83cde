//! A sender and a receiver, each behind its own NAT, that meet at relays.

use std::net::SocketAddr;

use crate::assert_echoes;
use crate::common::namespace::Namespace;
use crate::common::{Process, Site, needs, random_bytes, wait_for};
use crate::live::{LATENCY, assert_datagrams_echo};

const RELAYS: &str = "10.8.0.1";

/// A host whose router has the address 10.8.`number`.2 towards the `internet`.
struct Home {
    host: Namespace,
    router: Namespace,
}

impl Home {
    fn new(internet: &Namespace, number: u8) -> Self {
        let (host, router) = (Namespace::new(), Namespace::new());
        router.sh(&format!(
            "ip link add wan type veth peer name home{number} netns {}; ip link set wan up
             ip link add lan type veth peer name eth0 netns {}; ip link set lan up
             ip addr add 192.168.1.1/24 dev lan; echo 1 >/proc/sys/net/ipv4/ip_forward
             nft 'table nat {{ chain out {{ type nat hook postrouting priority 100; oifname wan masquerade random; }}; }}'",
            internet.id(),
            host.id()
        ));
        internet.sh(&format!(
            "ip addr add 10.8.{number}.1/24 dev home{number}; ip link set home{number} up"
        ));
        host.sh("ip addr add 192.168.1.2/24 dev eth0; ip link set eth0 up; ip route add default via 192.168.1.1");
        let home = Self { host, router };
        home.set_address(number, 2);
        home
    }

    /// The NAT also forgets its flows.
    fn set_address(&self, number: u8, host: u8) {
        self.router.sh(&format!(
            "ip -4 addr flush dev wan; ip addr add 10.8.{number}.{host}/24 dev wan; ip route add default via 10.8.{number}.1"
        ));
    }
}

fn two_homes() -> (Site, Namespace, Home, Home) {
    needs::network_namespaces();
    needs::programs("nft");
    let (site, internet) = (Site { paths: 3, ..Site::empty() }, Namespace::new());
    internet.sh(&format!("ip addr add {RELAYS} dev lo"));
    let relays = format!("--relay {RELAYS}:4501 --relay {RELAYS}:4502 --relay tcp://{RELAYS}:4503");
    site.run(&format!("init --dir keys --receiver-dials {relays}")).exits(0);
    let (near, far) = (Home::new(&internet, 1), Home::new(&internet, 2));
    (site, internet, near, far)
}

#[test]
fn a_folder_a_tunnel_and_datagrams_pass_while_a_relay_forges_stalls_or_restarts() {
    let (site, internet, Home { host: near, router: _near }, Home { host: far, router: _far }) =
        two_homes();
    let (echo, udp_echo): (SocketAddr, SocketAddr) =
        far.inside(|| (site.echo_server(), site.udp_echo_server()));
    let _third = internet.inside(|| site.relay(3));
    let receiver =
        far.inside(|| site.receive(&format!("--out out --permit {echo} --permit udp:{udp_echo}")));
    let first = |words: &str| -> Process {
        internet.inside(|| site.run(&format!("{words} -c keys/relay-1.toml")).ready())
    };
    for (round, trouble) in [(1, "forges"), (2, "stalls"), (3, "restarts")] {
        // A forger must see whole blocks, so the proxy stands in for the second relay too.
        let mut relay = first(if trouble == "forges" {
            "chaos --attack forge --on 1 -c keys/relay-2.toml"
        } else {
            "relay"
        });
        let _second = (trouble != "forges").then(|| internet.inside(|| site.relay(2)));
        near.inside(|| site.await_paths("keys/sender.toml"));
        let (tunnel, (_live, port)) =
            near.inside(|| (site.tunnel(&[echo], ""), site.udp_tunnel(udp_echo, LATENCY)));
        let (socket, client) = near.inside(|| (tunnel.connect(0), site.udp_client(port)));
        site.write("folder/deep/file", random_bytes(round, 4_000_000 + round as usize));
        let mut sender = near.inside(|| site.send("folder"));
        match trouble {
            "stalls" => _ = relay.signal("STOP"),
            "restarts" => {
                relay.kill();
                relay = first("relay");
            }
            _ => wait_for("the forger's name", || {
                assert_echoes(&socket, 500_000);
                receiver.stderr().contains("path 1 (10.8.0.1:4501) is lying").then_some(())
            }),
        }
        assert_echoes(&socket, 1_000_000);
        assert_datagrams_echo(&client, &[1316; 50]);
        sender.exits(0);
        assert!(site.read("out/folder/deep/file") == site.read("folder/deep/file"), "{trouble}");
        drop(relay);
    }
}

#[test]
fn the_receiver_is_reached_again_when_its_nat_has_forgotten_it_or_has_a_new_address() {
    let (site, internet, near, far) = two_homes();
    let _all = (internet.inside(|| site.relays()), far.host.inside(|| site.receive("--out out")));
    near.host.inside(|| site.await_paths("keys/sender.toml"));
    for address in [2, 3] {
        far.set_address(2, address);
        near.host.inside(|| site.await_paths("keys/sender.toml"));
    }
    site.write("file", "text");
    near.host.inside(|| site.send("file")).exits(0);
    assert_eq!(site.text("out/file"), "text");
}
