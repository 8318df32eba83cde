//! Each program must see what the other one did.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use socket2::SockRef;

use crate::common::{PATIENCE, Process, Site, VPEC, needs, random_bytes, wait_for};
use crate::{Tunnel, assert_echoes, assert_ends_cleanly, assert_reset, reset};

/// Forward 0 leads to an echo server, and forward 1 to sockets that the test is given.
fn set_up(words: &str) -> (Site, Process, Tunnel, impl Fn() -> TcpStream + use<>) {
    let (site, (found, sockets)) = (Site::direct(3, 1), mpsc::channel());
    let targets = [site.echo_server(), site.server(move |socket| found.send(socket).unwrap())];
    let receiver = site.receive(&format!("--permit {}:* {words}", site.ip));
    let tunnel = site.tunnel(&targets, words);
    (site, receiver, tunnel, move || sockets.recv_timeout(PATIENCE).unwrap())
}

#[test]
fn bytes_pass_both_ways_in_every_size() {
    let (_site, _receiver, tunnel, _) = set_up("");
    let socket = tunnel.connect(0);
    for len in [1, 2, 4096, 4097, 16_385, 65_537, 20_000_000, 1] {
        assert_echoes(&socket, len);
    }
    assert_ends_cleanly(&socket);
}

#[test]
fn either_end_can_speak_first_and_half_close() {
    let (_site, _receiver, tunnel, accept) = set_up("");
    for server_is_first in [true, false] {
        let (client, server) = (tunnel.connect(1), accept());
        let order = if server_is_first { [&server, &client] } else { [&client, &server] };
        for [mut from, mut to] in [order, [order[1], order[0]]] {
            from.write_all(b"all of it").unwrap();
            from.shutdown(Shutdown::Write).unwrap();
            let mut got = String::new();
            to.read_to_string(&mut got).unwrap();
            assert_eq!(got, "all of it");
        }
    }
}

#[test]
fn a_reset_passes_as_a_reset_after_the_bytes_before_it() {
    let (_site, _receiver, tunnel, accept) = set_up("");
    for server_resets in [true, false] {
        let (client, server) = (tunnel.connect(1), accept());
        let (mut from, mut to) = if server_resets { (server, client) } else { (client, server) };
        from.write_all(b"part").unwrap();
        reset(from);
        let mut got = [0; 4];
        to.read_exact(&mut got).unwrap();
        assert_eq!(&got, b"part");
        assert_reset(&to);
    }
}

#[test]
fn a_program_that_reads_late_still_gets_the_bytes_before_a_reset() {
    let (_site, _receiver, tunnel, accept) = set_up("");
    let (mut client, mut server) = (tunnel.connect(1), accept());
    // It is more than the client's kernel takes, so the tunnel's kernel holds the rest.
    let sent = random_bytes(1, 300_000);
    server.write_all(&sent).unwrap();
    // A reset destroys what its own kernel has not sent, so the server must have none of that.
    SockRef::from(&server).set_tcp_notsent_lowat(1).unwrap();
    poll(&mut [PollFd::new(&server, PollFlags::OUT)], Some(&PATIENCE.try_into().unwrap())).unwrap();
    reset(server);
    std::thread::sleep(Duration::from_secs(4));
    let mut got = Vec::new();
    assert_eq!(client.read_to_end(&mut got).unwrap_err().kind(), ErrorKind::ConnectionReset);
    assert!(got == sent, "{} bytes came", got.len());
}

#[test]
fn a_program_that_only_writes_is_reset_even_with_a_reply_unread() {
    let (_site, _receiver, tunnel, accept) = set_up("");
    let (mut client, mut server) = (tunnel.connect(1), accept());
    server.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    while server.write(&[0; 1 << 16]).is_ok() {}
    reset(server);
    client.set_write_timeout(Some(PATIENCE)).unwrap();
    let error = std::iter::repeat_with(|| client.write(&[0; 1 << 16])).find_map(Result::err);
    assert_ne!(error.unwrap().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_reset_after_a_half_close_frees_the_connection_at_the_far_end() {
    let (site, mut receiver, tunnel, accept) = set_up("--admin 127.0.0.1:0");
    let admin = receiver.event("ready")["admin"].as_str().unwrap().to_owned();
    let status = || site.run(&format!("status --admin {admin}")).event("status");
    let (client, mut server) = (tunnel.connect(1), accept());
    client.shutdown(Shutdown::Write).unwrap();
    assert_eq!(server.read(&mut [0]).unwrap(), 0);
    assert_eq!(status()["tunnel"]["open"], 1);
    reset(client);
    wait_for("the end", || (status()["tunnel"]["open"] == 0).then_some(()));
    server.write_all(b"too late").unwrap();
    wait_for("the reset", || server.take_error().unwrap());
}

#[test]
fn the_kernel_watches_over_a_silent_program() {
    const KEEP_ALIVE_TIMER: &str = "02:";
    let (_site, _receiver, tunnel, accept) = set_up("");
    for socket in [tunnel.connect(1), accept()].iter() {
        let [theirs, ours] = [socket.peer_addr(), socket.local_addr()].map(|address| {
            let SocketAddr::V4(address) = address.unwrap() else { panic!("not IPv4") };
            format!("{:08X}:{:04X}", u32::from_ne_bytes(address.ip().octets()), address.port())
        });
        wait_for("the timer", || {
            let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
            let line = table.lines().find(|line| line.contains(&format!("{theirs} {ours}")))?;
            line.split_whitespace().nth(5)?.starts_with(KEEP_ALIVE_TIMER).then_some(())
        });
    }
}

#[test]
fn a_server_that_refuses_an_upload_is_heard_and_the_upload_fails() {
    let (_site, _receiver, tunnel, accept) = set_up("");
    let (mut client, mut server) = (tunnel.connect(1), accept());
    let mut uploader = client.try_clone().unwrap();
    let upload = std::thread::spawn(move || while uploader.write_all(&[0; 1 << 16]).is_ok() {});
    server.read_exact(&mut [0; 1000]).unwrap();
    server.write_all(b"too large").unwrap();
    drop(server);
    let mut got = [0; 9];
    client.read_exact(&mut got).unwrap();
    assert_eq!(&got, b"too large");
    upload.join().unwrap();
}

#[test]
fn a_stuck_connection_is_pushed_back_and_holds_up_no_other() {
    let (_site, _receiver, tunnel, accept) = set_up("");
    let (mut client, mut server) = (tunnel.connect(1), accept());
    let piece = random_bytes(1, 1 << 16);
    let mut written = [0, 0];
    for (socket, written) in [&mut client, &mut server].into_iter().zip(&mut written) {
        socket.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
        loop {
            match socket.write(&piece[*written % piece.len()..]) {
                Ok(len) => *written += len,
                Err(error) => break assert_eq!(error.kind(), ErrorKind::WouldBlock),
            }
            assert!(*written < 64 << 20, "nothing pushes back");
        }
    }
    assert_echoes(&tunnel.connect(0), 30_000_000);
    for (socket, len) in [&mut server, &mut client].into_iter().zip(written) {
        let mut got = vec![0; len];
        socket.read_exact(&mut got).unwrap();
        assert!(got.chunks(piece.len()).all(|chunk| piece.starts_with(chunk)));
    }
}

#[test]
fn many_connections_share_one_session_and_are_counted() {
    let (site, _receiver, mut tunnel, _) = set_up("--admin 127.0.0.1:0");
    let admin = tunnel.process.event("ready")["admin"].as_str().unwrap().to_owned();
    let counters =
        || site.run(&format!("status --admin {admin}")).event("status")["tunnel"].clone();
    let sockets: Vec<_> = (0..300).map(|_| tunnel.connect(0)).collect();
    sockets.iter().for_each(|socket| assert_echoes(socket, 100));
    assert_eq!([&counters()["sessions"], &counters()["open"]], [1, 300]);
    sockets.iter().for_each(assert_ends_cleanly);
    let ended = wait_for("the ends", || Some(counters()).filter(|it| it["open"] == 0));
    assert_eq!(
        [&ended["closed"], &ended["sent_bytes"], &ended["received_bytes"]],
        [300, 30_000, 30_000]
    );

    let (mut metrics, mut text) = (TcpStream::connect(&admin).unwrap(), String::new());
    metrics.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    metrics.read_to_string(&mut text).unwrap();
    assert!(text.contains("vpec_tunnel_connections_ended_total{how=\"closed\"} 300\n"), "{text}");
}

#[test]
fn the_end_of_either_process_is_never_a_clean_end() {
    for (is_receiver, signal) in [(true, "TERM"), (true, "KILL"), (false, "TERM"), (false, "KILL")]
    {
        let (_site, mut receiver, mut tunnel, accept) = set_up("--timeout 3s");
        let (client, server) = (tunnel.connect(1), accept());
        if is_receiver { &mut receiver } else { &mut tunnel.process }.signal(signal);
        assert_reset(&client);
        assert_reset(&server);
    }
}

#[test]
fn a_port_that_is_taken_is_named() {
    let site = Site::direct(3, 1);
    let taken = site.echo_server();
    let mut tunnel = site.run(&format!("tunnel -c keys/sender.toml -L {taken}:a:1"));
    tunnel.exits(1).says(&format!("cannot listen on {taken}"));
    site.run("tunnel -c keys/sender.toml -L 80").exits(2).says("[BIND:]PORT:HOST:PORT");
}

#[test]
fn a_transfer_holds_fewer_files_open_beside_many_connections() {
    needs::programs("prlimit");
    let site = Site::direct(1, 0);
    let (echo, mut command) = (site.echo_server(), Command::new("prlimit"));
    command.args(["--nofile=200", VPEC, "--json", "receive", "-c", "keys/receiver.toml"]);
    command.args(["--out=out", &format!("--permit={echo}")]).current_dir(site.dir.path());
    let _receiver = Process::spawn(&mut command).ready();
    (0..300).for_each(|index| site.write(format!("tree/{index}"), "small"));
    // The first transfer counts what is open, before any connection is.
    site.send("tree/0").exits(0);
    let tunnel = site.tunnel(&[echo], "");
    let sockets = Vec::from_iter((0..110).map(|_| tunnel.connect(0)));
    sockets.iter().for_each(|socket| assert_echoes(socket, 1));
    assert_eq!(site.send("tree").exits(0).event("done")["files"], 300);
}
