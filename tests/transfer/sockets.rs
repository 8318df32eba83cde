use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;

use serde_json::json;

use crate::MB;
use crate::common::{PATIENCE, Process, Site, random_bytes, wait_for};

struct Tunnel {
    server: TcpListener,
    receiver: Process,
    sender: Process,
    entrance: String,
}

impl Tunnel {
    fn new(site: &Site) -> Self {
        let server = TcpListener::bind((site.ip, 0)).unwrap();
        let receiver =
            site.receive(&format!("--connect {} --timeout 5s", server.local_addr().unwrap()));
        let mut sender = site.send("--listen 0");
        let entrance = sender.event("ready")["addresses"][0].as_str().unwrap().to_owned();
        Self { server, receiver, sender, entrance }
    }

    /// Both ends of a new stream.
    fn connect(&self) -> (TcpStream, TcpStream) {
        let ends = (TcpStream::connect(&self.entrance).unwrap(), self.server.accept().unwrap().0);
        [&ends.0, &ends.1].iter().for_each(|end| end.set_read_timeout(Some(PATIENCE)).unwrap());
        ends
    }
}

fn read_all(mut stream: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).map(|_| bytes)
}

#[test]
fn twenty_connections_at_once_come_out_identical_while_a_relay_lies() {
    let site = Site::relayed(3, 1);
    let _proxy = site.chaos("--attack flip --on 3");
    let tunnel = Tunnel::new(&site);
    let streams: Vec<_> = (0..20).map(|_| tunnel.connect()).collect();
    thread::scope(|scope| {
        for (seed, (client, server)) in (0..).zip(&streams) {
            scope.spawn(move || {
                (&mut &*client).write_all(&random_bytes(seed, MB)).unwrap();
                client.shutdown(Shutdown::Write).unwrap();
                assert_eq!(read_all(client).unwrap(), b"", "a clean close, and no reply");
            });
            scope.spawn(move || {
                (&mut &*server).write_all(b"a greeting that no one reads").unwrap();
                assert!(read_all(server).unwrap() == random_bytes(seed, MB));
            });
        }
    });
    let reports = wait_for("20 reports", || {
        Some(tunnel.receiver.events("done")).filter(|done| done.len() == 20)
    });
    assert!(reports.iter().all(|done| done["liars"] == json!([3]) || done["late"] != json!([])));
    assert!(reports.iter().any(|done| done["liars"] == json!([3])));
}

#[test]
fn a_broken_stream_is_reset_at_the_far_end() {
    let breaks: [fn(&mut Tunnel); 4] = [
        |tunnel| tunnel.sender.kill(),
        |tunnel| _ = tunnel.sender.signal("TERM").exits(0),
        |tunnel| tunnel.receiver.kill(),
        |tunnel| _ = tunnel.receiver.signal("TERM").exits(0),
    ];
    for (index, break_it) in breaks.into_iter().enumerate() {
        let site = Site::direct(3, 1);
        let mut tunnel = Tunnel::new(&site);
        let (mut client, mut server) = tunnel.connect();
        client.write_all(b"x").unwrap();
        server.read_exact(&mut [0]).unwrap();
        break_it(&mut tunnel);
        assert_eq!(
            read_all(server).unwrap_err().kind(),
            ErrorKind::ConnectionReset,
            "case {index}"
        );
        let _restarted = (index == 2).then(|| site.receive("--out out"));
        assert_eq!(
            read_all(client).unwrap_err().kind(),
            ErrorKind::ConnectionReset,
            "case {index}"
        );
    }
}

#[test]
fn a_blocked_stream_does_not_hold_up_another() {
    let site = Site::direct(3, 1);
    let tunnel = Tunnel::new(&site);
    let (mut blocked, _never_read) = tunnel.connect();
    blocked.set_write_timeout(Some(std::time::Duration::from_secs(2))).unwrap();
    let accepted = (0..200).take_while(|_| blocked.write_all(&[1; MB]).is_ok()).count();
    assert!(accepted < 100, "back-pressure");
    let (mut client, server) = tunnel.connect();
    let reader = thread::spawn(move || read_all(server).unwrap());
    client.write_all(&random_bytes(1, 30 * MB)).unwrap();
    drop(client);
    assert!(reader.join().unwrap() == random_bytes(1, 30 * MB));
}

#[test]
fn unix_sockets_work_and_a_stale_one_is_replaced() {
    let site = Site::direct(3, 1);
    drop(UnixListener::bind(site.path("in.sock")).unwrap());
    let server = UnixListener::bind(site.path("out.sock")).unwrap();
    let (_receiver, mut sender) =
        (site.receive("--connect unix:out.sock"), site.send("--listen ./in.sock").ready());
    UnixStream::connect(site.path("in.sock")).unwrap().write_all(b"hello").unwrap();
    assert_eq!(read_all(server.accept().unwrap().0).unwrap(), b"hello");
    sender.signal("TERM").exits(0);
    assert!(!site.path("in.sock").exists());
}

#[test]
fn a_slow_server_that_replies_gets_every_byte_from_a_receiver_that_exits() {
    let (site, data) = (Site::direct(3, 1), random_bytes(1, 2 * MB));
    site.write("file", &data);
    let server = TcpListener::bind((site.ip, 0)).unwrap();
    let mut receiver = site.receive(&format!("--connect {} --once", server.local_addr().unwrap()));
    let mut sender = site.send("file");
    let (mut stream, mut got) = (server.accept().unwrap().0, Vec::new());
    while (&stream).take(10_000).read_to_end(&mut got).is_ok_and(|len| len > 0) {
        stream.write_all(b"ok").unwrap();
        // The tail waits at the server for longer than a receipt usually does.
        let pause = if data.len() - got.len() <= 50_000 { 600 } else { 5 };
        thread::sleep(std::time::Duration::from_millis(pause));
    }
    drop(stream);
    assert!(got == data, "{} bytes", got.len());
    sender.exits(0);
    receiver.exits(0);
}

#[test]
fn a_server_that_closes_without_reading_fails_the_transfer() {
    let site = Site::direct(3, 1);
    let tunnel = Tunnel::new(&site);
    let (mut client, server) = tunnel.connect();
    drop(server);
    client.write_all(b"never read").unwrap();
    client.shutdown(Shutdown::Write).unwrap();
    assert_eq!(read_all(client).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn the_first_reply_that_is_dropped_is_told_at_both_ends() {
    let site = Site::direct(3, 1);
    let mut tunnel = Tunnel::new(&site);
    for _ in 0..2 {
        let (client, mut server) = tunnel.connect();
        server.write_all(b"a reply").unwrap();
        tunnel.receiver.says("dropped a reply");
        client.shutdown(Shutdown::Write).unwrap();
        read_all(server).unwrap();
        read_all(client).unwrap();
    }
    tunnel.sender.says("the receiver says: dropped a reply");
    assert_eq!(tunnel.receiver.stderr().matches("dropped a reply").count(), 1);
}
