//! `-R` and `-D`, with real curl.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;

use crate::common::{PATIENCE, Process, Site, needs, wait_for};
use crate::{assert_echoes, assert_reset};

fn web_server(site: &Site) -> SocketAddr {
    site.server(|mut socket| {
        BufReader::new(&socket).lines().map_while(Result::ok).find(String::is_empty);
        let _ = socket.write_all(b"HTTP/1.0 200 OK\r\n\r\nhello");
    })
}

fn curl(words: &str) -> Process {
    needs::programs("curl");
    let mut command = Command::new("curl");
    Process::spawn(command.args(["-sS", "--noproxy", "", "-x", ""]).args(words.split(' ')))
}

fn tunnel(site: &Site, words: &str) -> Process {
    site.run(&format!("tunnel -c keys/sender.toml {words}"))
}

fn connect(site: &Site, port: u16) -> TcpStream {
    let socket = wait_for("the listener", || TcpStream::connect((site.ip, port)).ok());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

#[test]
fn curl_works_through_both_on_one_session() {
    let site = Site::direct(3, 1);
    let (ip, web) = (site.ip, web_server(&site));
    let local = TcpListener::bind("127.0.0.1:0").unwrap();
    let (named, closed) = (local.local_addr().unwrap().port(), format!("{ip}:1"));
    let permits = format!(
        "--permit {web} --permit localhost:{named} --permit {closed} --permit-listen {ip}:8080"
    );
    let _receiver = site.receive(&permits);
    let mut tunnel = tunnel(&site, &format!("-D {ip}:1080 -R {ip}:8080:{web}"));
    tunnel.says("the receiver listens");
    assert_eq!(curl(&format!("{ip}:8080")).exits(0).stdout(), b"hello");
    let through = |target: &str| curl(&format!("-x socks5h://{ip}:1080 {target}"));
    assert_eq!(through(&web.to_string()).exits(0).stdout(), b"hello");
    through(&closed).exits(97).says("(5)");

    // The receiver compares names as text, so only a name that has come to it unresolved is permitted.
    through(&format!("127.0.0.1:{named}")).exits(97).says("(2)");
    let _by_name = through(&format!("localhost:{named}"));
    local.accept().unwrap();
    tunnel.says(&format!("needs --permit 127.0.0.1:{named}"));
    assert_eq!(tunnel.stderr().matches("the tunnel is up").count(), 1);
}

#[test]
fn nothing_is_listened_on_that_is_not_permitted() {
    let site = Site::direct(3, 1);
    let (ip, echo) = (site.ip, site.echo_server());
    let receiver =
        site.receive(&format!("--permit *:* --permit-listen 8080 --permit-listen {ip}:8081"));
    for place in
        [format!("{ip}:8080"), "*:8080".to_owned(), format!("{ip}:8082"), format!("{ip}:0")]
    {
        tunnel(&site, &format!("-R {place}:{echo}"))
            .exits(1)
            .says(&format!("needs --permit-listen {place}"));
    }
    assert!([8080, 8082].iter().all(|&port| TcpStream::connect((ip, port)).is_err()));
    tunnel(&site, &format!("-R udp:8081:{echo}")).exits(2).says("only TCP");

    let mut permitted = tunnel(&site, &format!("-R {ip}:8081:{echo}"));
    assert_echoes(&connect(&site, 8081), 1_000_000);
    site.edit("keys/receiver.toml", "[[sender]]", "[[sender]]\npermit = []");
    site.reload(&receiver);
    permitted.says("this sender's `permit_listen`");
    assert!(TcpStream::connect((ip, 8081)).is_err());
    site.edit("keys/receiver.toml", "permit = []", &format!("permit_listen = ['{ip}:*']"));
    site.reload(&receiver);
    assert_echoes(&connect(&site, 8081), 10);
}

#[test]
fn a_listener_waits_for_its_port_outlives_its_receiver_and_ends_with_its_tunnel() {
    let site = Site::direct(3, 1);
    let (ip, echo, permit) = (site.ip, site.echo_server(), "--permit-listen *:*");
    let (taken, receiver) = (TcpListener::bind((ip, 8080)).unwrap(), site.receive(permit));
    let mut tunnel = tunnel(&site, &format!("-R {ip}:8080:{echo} -R {ip}:8081:{ip}:1"));
    tunnel.says("cannot listen on");
    drop(taken);
    let socket = connect(&site, 8080);
    assert_echoes(&socket, 10);
    drop(receiver);
    assert_reset(&socket);
    let _receiver = site.receive(permit);
    assert_echoes(&connect(&site, 8080), 10);
    wait_for("a reset", || TcpStream::connect((ip, 8081)).ok().map(|it| assert_reset(&it)));
    tunnel.says(&format!("cannot connect to {ip}:1")).signal("TERM").exits(0);
    wait_for("the port to close", || TcpListener::bind((ip, 8080)).ok());
}

#[test]
fn the_first_connection_after_an_idle_receivers_crash_goes_through() {
    let site = Site::direct(3, 1);
    let (echo, permit) = (site.echo_server(), "--permit *:*");
    let (receiver, tunnel) = (site.receive(permit), site.tunnel(&[echo], ""));
    assert_echoes(&tunnel.connect(0), 10);
    // The tunnel falls quiet after 2 s, and then would notice the crash only at its next heartbeat.
    std::thread::sleep(std::time::Duration::from_secs(5));
    drop(receiver);
    let _receiver = site.receive(permit);
    assert_echoes(&tunnel.connect(0), 10);
}
