//! Datagrams through `-L udp:`. The latency is long, so that a busy machine loses none.

use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::Duration;

use serde_json::Value;

use crate::common::{PATIENCE, Process, Site, VPEC, needs, random_bytes, wait_for};
use crate::links::site_with;
use crate::{Tunnel, assert_echoes};

pub const LATENCY: &str = "--latency 3s";

impl Site {
    pub fn udp_socket(&self) -> UdpSocket {
        let socket = UdpSocket::bind((self.ip, 0)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
        socket
    }

    pub fn udp_echo_server(&self) -> SocketAddr {
        let (socket, mut buffer) = (self.udp_socket(), vec![0; 1 << 16]);
        let address = socket.local_addr().unwrap();
        thread::spawn(move || {
            loop {
                match socket.recv_from(&mut buffer) {
                    Ok((len, from)) => _ = socket.send_to(&buffer[..len], from).unwrap(),
                    // A read that has a time-out is not restarted after a signal, such as a child's end.
                    Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                    Err(_) => break,
                }
            }
        });
        address
    }

    pub fn udp_tunnel(&self, target: SocketAddr, words: &str) -> (Process, SocketAddr) {
        let forward = format!("-L udp:{}:0:{target} {words}", self.ip);
        let Tunnel { mut process, ports } = self.tunnel(&[], &forward);
        process.says("the tunnel is up");
        (process, ports[0])
    }

    /// A client of `port`, once datagrams pass there and back.
    pub fn udp_client(&self, port: SocketAddr) -> UdpSocket {
        let (probe, client) = (self.udp_socket(), self.udp_socket());
        probe.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        wait_for("an echo", || probe.send_to(b"?", port).and_then(|_| probe.recv(&mut [0])).ok());
        client.connect(port).unwrap();
        client
    }

    pub fn live_status(&self, process: &mut Process) -> Value {
        let admin = process.event("ready")["admin"].as_str().unwrap().to_owned();
        let status = self.run(&format!("status --admin {admin}"));
        wait_for("a status", || status.events("status").pop())["live"].clone()
    }
}

#[track_caller]
pub fn assert_datagrams_echo(client: &UdpSocket, lens: &[usize]) {
    let sent: Vec<_> = (0..).zip(lens).map(|(seed, &len)| random_bytes(seed, len)).collect();
    sent.iter().for_each(|datagram| _ = client.send(datagram).unwrap());
    let mut got = vec![0; 1 << 16];
    for (index, datagram) in sent.iter().enumerate() {
        let len = client.recv(&mut got).unwrap();
        assert!(got[..len] == *datagram, "datagram {index}");
    }
}

#[test]
fn every_size_comes_back_over_every_kind_of_hop() {
    let site = site_with([["", ""], ["tcp://", ""], ["", "tcp://"]]);
    let (echo, tcp_echo) = (site.udp_echo_server(), site.echo_server());
    let mut receiver = site.receive(&format!("--permit udp:{echo} --permit {tcp_echo} --admin 0"));
    let _relays = [1, 2, 3].map(|path| site.relay(path));
    let forward = format!("-L udp:{}:0:{echo} {LATENCY}", site.ip);
    let tunnel = site.tunnel(&[tcp_echo], &forward);
    let client = site.udp_client(tunnel.ports[1]);
    assert_datagrams_echo(&client, &[0, 1, 1316, 65_507, 0, 1900, 20, 20, 9000]);
    assert_echoes(&tunnel.connect(0), 100_000);
    wait_for("packets on every path", || {
        let paths = site.live_status(&mut receiver)["paths"].clone();
        (0..3).all(|path| paths[path]["delivered_packets"].as_u64() > Some(20)).then_some(())
    });
}

#[test]
fn clients_are_kept_apart_and_answered_from_the_address_that_they_wrote_to() {
    let site = Site::direct(3, 1);
    let echo = site.udp_echo_server();
    let _receiver = site.receive(&format!("--permit udp:{}:*", site.ip));
    let tunnel = site.tunnel(&[], &format!("-L udp:0.0.0.0:0:{echo} {LATENCY}"));
    let at = |ip| SocketAddr::from((ip, tunnel.ports[0].port()));
    let clients = [site.ip, crate::common::own_loopback()].map(|ip| site.udp_client(at(ip)));
    thread::scope(|scope| {
        scope.spawn(|| assert_datagrams_echo(&clients[0], &[100; 50]));
        assert_datagrams_echo(&clients[1], &[101; 50]);
    });
}

#[test]
fn none_is_lost_or_wrong_while_one_path_attacks() {
    let attack = |attack: &str| {
        let site = Site::relayed(3, 1);
        let echo = site.udp_echo_server();
        let mut receiver = site.receive(&format!("--permit udp:{echo} --admin 0"));
        let mut chaos = site.chaos(&format!("--attack {attack} --on 2"));
        let (mut tunnel, port) = site.udp_tunnel(echo, LATENCY);
        assert_datagrams_echo(&site.udp_client(port), &[1316; 40]);
        if matches!(attack, "flip" | "forge") {
            tunnel.says("is lying");
            let lies =
                |status: Value| [0, 1, 2].map(|at| status["paths"][at]["false_packets"] != 0);
            // The counts are published a few times a second.
            let named =
                || Some(lies(site.live_status(&mut receiver))).filter(|it| it.contains(&true));
            assert_eq!(wait_for("a false packet to be counted", named), [false, true, false]);
        }
        assert!(chaos.signal("TERM").event("attack")["fired"].as_u64().unwrap() > 0, "{attack}");
    };
    for group in [["flip", "silent", "garbage", "replay"], ["forge", "reset", "loss", "header"]] {
        thread::scope(|scope| group.into_iter().for_each(|it| _ = scope.spawn(move || attack(it))));
    }
}

#[test]
fn bonded_datagrams_are_whole_and_in_order_while_one_path_attacks() {
    for attack in ["flip", "silent", "duplicate", "loss"] {
        let site = Site::relayed(3, 1);
        let echo = site.udp_echo_server();
        let mut receiver = site.receive(&format!("--permit udp:{echo} --allow-bond --admin 0"));
        let _chaos = site.chaos(&format!("--attack {attack} --on 1"));
        let (mut tunnel, port) = site.udp_tunnel(echo, &format!("{LATENCY} --bond"));
        tunnel.says("bonded datagrams rest on their fingerprint alone");
        assert_datagrams_echo(&site.udp_client(port), &[[1316, 0, 9000, 20]; 20].concat());
        wait_for("the count", || {
            (site.live_status(&mut receiver)["unprotected_blocks"].as_u64() > Some(20))
                .then_some(())
        });
    }
}

#[test]
fn hundreds_of_forwards_all_work() {
    let site = Site::direct(3, 1);
    let echo = site.udp_echo_server();
    let _receiver = site.receive(&format!("--permit udp:{echo}"));
    let forwards = format!("-L udp:{}:0:{echo} ", site.ip).repeat(300);
    let tunnel = site.tunnel(&[], &format!("{forwards} {LATENCY}"));
    assert_eq!(tunnel.ports.len(), 300);
    tunnel.ports.iter().for_each(|port| assert_datagrams_echo(&site.udp_client(*port), &[9]));
}

#[test]
fn an_outage_is_a_gap_and_leaves_no_backlog() {
    let site = Site::relayed(3, 1);
    let (target, client) = (site.udp_socket(), site.udp_socket());
    let address = target.local_addr().unwrap();
    let mut receiver = site.receive(&format!("--permit udp:{address}"));
    let mut relays = [1, 2, 3].map(|path| site.relay(path));
    let (mut tunnel, port) = site.udp_tunnel(address, "--latency 1s --admin 0");
    let send = |text: &str| client.send_to(text.as_bytes(), port).unwrap();
    let next_word = |word: &str| {
        let mut got = [0; 9];
        target.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let len = wait_for(word, || Some(send(word)).and(target.recv(&mut got).ok()));
        String::from_utf8_lossy(&got[..len]).into_owned()
    };
    assert_eq!(next_word("before"), "before");
    relays.iter_mut().for_each(Process::kill);
    (0..5).for_each(|_| _ = send("meanwhile"));
    tunnel.says("is down");
    let _relays = [1, 3].map(|path| site.relay(path));
    let word = std::iter::repeat_with(|| next_word("after")).find(|word| word != "before");
    assert_eq!(word.unwrap(), "after");
    let gap = receiver.event("gap");
    assert_eq!(gap["target"], format!("udp:{address}"));
    tunnel.says("the receiver says: lost");
    let lost = |gap: &Value| gap["bytes"].as_u64().unwrap();
    wait_for("the gaps", || {
        (receiver.events("gap").iter().map(lost).sum::<u64>() >= 45).then_some(())
    });
}

#[test]
fn a_forward_outlives_its_receiver_and_its_target() {
    let site = Site::direct(3, 1);
    let address = site.udp_socket().local_addr().unwrap();
    let receiver = site.receive(&format!("--permit udp:{address}"));
    let (mut tunnel, port) = site.udp_tunnel(address, LATENCY);
    drop(receiver);
    let _receiver = site.receive(&format!("--permit udp:{address}"));
    let client = site.udp_socket();
    wait_for("a warning", || {
        client.send_to(b"anyone?", port).unwrap();
        tunnel.stderr().contains("nothing listens at the target").then_some(())
    });
    let target = UdpSocket::bind(address).unwrap();
    client.send_to(b"!", port).unwrap();
    target.set_read_timeout(Some(PATIENCE)).unwrap();
    while target.recv(&mut [0; 9]).unwrap() != 1 {}
    tunnel.signal("TERM").exits(0);
}

#[test]
fn a_permit_for_tcp_is_none_for_udp_and_a_reload_can_take_one_away() {
    let site = Site::direct(3, 1);
    let echo = site.udp_echo_server();
    let mut receiver = site.receive("--permit *:*");
    let (mut tunnel, port) = site.udp_tunnel(echo, LATENCY);
    tunnel.says(&format!("the receiver needs --permit udp:{echo}"));

    let (head, permit) = ("[[sender]]\n", format!("permit = [\"udp:{echo}\"]\n"));
    site.edit("keys/receiver.toml", head, &format!("{head}{permit}"));
    receiver.signal("HUP");
    assert_datagrams_echo(&site.udp_client(port), &[5]);
    site.edit("keys/receiver.toml", &permit, "permit = [\"a:1\"]\n");
    receiver.signal("HUP");
    tunnel.says("must list it in this sender's `permit`");
}

#[test]
fn flags_that_cannot_hold_for_datagrams_are_refused() {
    let site = Site::direct(3, 1);
    for (words, cause) in [
        ("-W udp:a:1", "-W carries a stream"),
        ("-L 0:a:1 --latency 40ms", "--latency is for"),
        ("-L udp:0:a:1 --latency 0ms", "from 1ms to 10s"),
        ("-L udp:0:a:1 --latency 40", "such as 40ms"),
        (&"-L udp:0:a:1 ".repeat(1025), "at most 1024 UDP forwards"),
    ] {
        let error =
            site.run(&format!("tunnel -c keys/sender.toml {words}")).exits(2).event("error");
        assert!(error["message"].as_str().unwrap().contains(cause), "{error}");
    }
}

#[test]
fn many_clients_leave_the_receiver_files_to_open() {
    needs::programs("prlimit");
    let site = Site::direct(3, 1);
    let echo = site.udp_echo_server();
    let mut command = std::process::Command::new("prlimit");
    command.args([
        "--nofile=100",
        VPEC,
        "--json",
        "receive",
        "-c",
        "keys/receiver.toml",
        "--out=out",
    ]);
    let permit = format!("--permit=udp:{echo}");
    let _receiver = Process::spawn(command.arg(permit).current_dir(site.dir.path())).ready();
    let (_tunnel, port) = site.udp_tunnel(echo, LATENCY);
    let mut clients = vec![site.udp_client(port)];
    for _ in 0..120 {
        let client = site.udp_socket();
        client.connect(port).unwrap();
        assert_datagrams_echo(&client, &[10]);
        clients.push(client);
    }
    site.write("file", "contents");
    site.send("file").exits(0);
}
