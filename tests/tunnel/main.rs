//! Tunnels and the kinds of link, between real processes on loopback.

#[macro_use]
extern crate test_attribute;

#[path = "../common/mod.rs"]
mod common;

mod api;
mod commands;
mod connections;
mod faults;
mod links;
mod live;
mod meeting;
mod nat;
mod networks;
mod permits;
mod reverse;
mod stdio;
mod uplinks;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;

use common::harness::main;
use common::{PATIENCE, Process, Site, random_bytes};
use socket2::SockRef;

/// A `tunnel -L` to each target.
struct Tunnel {
    process: Process,
    ports: Vec<SocketAddr>,
}

impl Site {
    fn tunnel(&self, targets: &[SocketAddr], words: &str) -> Tunnel {
        let forwards: String = targets.iter().map(|to| format!(" -L {}:0:{to}", self.ip)).collect();
        let mut process = self.run(&format!("tunnel -c keys/sender.toml{forwards} {words}"));
        let ready = process.event("ready");
        let addresses = ready["addresses"].as_array().unwrap().iter();
        Tunnel {
            process,
            ports: addresses.map(|it| it.as_str().unwrap().parse().unwrap()).collect(),
        }
    }

    /// A server that gives each connection to `serve`, on a thread of its own.
    fn server(&self, serve: impl Fn(TcpStream) + Clone + Send + 'static) -> SocketAddr {
        let listener = TcpListener::bind((self.ip, 0)).unwrap();
        let address = listener.local_addr().unwrap();
        thread::spawn(move || {
            for socket in listener.incoming() {
                let serve = serve.clone();
                thread::spawn(move || serve(socket.unwrap()));
            }
        });
        address
    }

    fn echo_server(&self) -> SocketAddr {
        self.server(|socket| _ = io::copy(&mut &socket, &mut &socket))
    }
}

impl Tunnel {
    fn connect(&self, forward: usize) -> TcpStream {
        let socket = TcpStream::connect(self.ports[forward]).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    #[track_caller]
    fn assert_refused(&self, forward: usize) {
        // The reset may come even before `connect` has returned.
        let read = TcpStream::connect(self.ports[forward]).and_then(|mut it| it.read(&mut [0]));
        assert_eq!(read.unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
}

#[track_caller]
fn assert_echoes(mut socket: &TcpStream, len: usize) {
    let (sent, mut got) = (random_bytes(len as u64, len), vec![0; len]);
    thread::scope(|scope| {
        let (sent, mut writer) = (&sent, socket);
        scope.spawn(move || writer.write_all(sent).unwrap());
        socket.read_exact(&mut got).unwrap();
    });
    assert!(got == sent);
}

#[track_caller]
fn assert_ends_cleanly(mut socket: &TcpStream) {
    socket.shutdown(Shutdown::Write).unwrap();
    assert_eq!(socket.read(&mut [0]).unwrap(), 0);
}

#[track_caller]
fn assert_reset(mut socket: &TcpStream) {
    assert_eq!(socket.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

fn reset(socket: TcpStream) {
    SockRef::from(&socket).set_linger(Some(std::time::Duration::ZERO)).unwrap();
}
