//! restic's REST protocol. `tests/restic.sh` runs restic itself.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::common::Process;
use crate::lab::{Lab, SMALL};

/// The SHA-256 of "hello".
const HELLO: &str = "2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824";

struct Server {
    _process: Process,
    address: String,
}

impl Server {
    fn start(lab: &Lab, flags: &str) -> Self {
        let address = format!("{}:8000", lab.site.ip);
        Self { _process: lab.run(&format!("serve --restic {address} {flags}")).ready(), address }
    }

    fn ask(&self, request: &str, header: &str, body: &str) -> (u16, String) {
        let (mut stream, mut answer) = (TcpStream::connect(&self.address).unwrap(), String::new());
        let head = format!("{request} HTTP/1.0\r\ncontent-length: {}\r\n{header}", body.len());
        stream.write_all(format!("{}\r\n\r\n{body}", head.trim_end()).as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    fn status(&self, request: &str, body: &str) -> u16 {
        self.ask(request, "", body).0
    }
}

#[test]
fn files_are_stored_listed_read_in_part_and_removed() {
    for lab in [Lab::of_folders(4, ""), Lab::new(5, SMALL)] {
        let (server, file) = (Server::start(&lab, ""), format!("/data/{HELLO}"));
        assert_eq!(server.status("POST /?create=true", ""), 200);
        assert_eq!(server.status(&format!("POST {file}"), "jello"), 400);
        assert_eq!(server.status(&format!("HEAD {file}"), ""), 404);
        assert_eq!(server.status(&format!("POST {file}"), "hello"), 200);
        assert_eq!(server.ask(&format!("GET {file}"), "range: bytes=1-3", ""), (206, "ell".into()));
        assert_eq!(server.ask(&format!("GET {file}"), "range: bytes=5-", "").0, 416);
        let listing = server.ask("GET /data/", "accept: application/vnd.x.restic.rest.v2", "").1;
        assert_eq!(listing, format!(r#"[{{"name":"{HELLO}","size":5}}]"#));
        assert_eq!(server.ask("GET /other/data/", "", "").1, "[]");
        assert_eq!(server.status(&format!("DELETE {file}"), ""), 200);
        assert_eq!(server.status(&format!("GET {file}"), ""), 404);
    }
}

#[test]
fn append_only_lets_nothing_but_locks_go() {
    let lab = Lab::of_folders(4, "");
    let server = Server::start(&lab, "--append-only");
    for (file, removal) in
        [("config", 403), (&format!("snapshots/{HELLO}"), 403), (&format!("locks/{HELLO}"), 200)]
    {
        assert_eq!(server.status(&format!("POST /{file}"), "hello"), 200);
        assert_eq!(server.status(&format!("DELETE /{file}"), ""), removal);
    }
    assert_eq!(server.status("POST /config", "another"), 403);
    assert_eq!(server.ask("GET /config", "", "").1, "hello");
}

#[test]
fn only_loopback_goes_without_a_password_and_then_not_from_a_web_page() {
    let lab = Lab::of_folders(4, "");
    lab.run("serve --restic 0.0.0.0:0").exits(2).says("needs --password-file");
    let server = Server::start(&lab, "");
    assert_eq!(server.ask("GET /keys/", "origin: http://example.org", "").0, 403);
    assert_eq!(server.ask("GET /keys/", "host: example.org", "").0, 403);
    drop(server);

    lab.run("serve --restic 0 --password-file /dev/zero").exits(2).says("which is the limit");
    lab.site.write("password", "right\n");
    let server = Server::start(&lab, "--password-file password");
    // "me:right" and "me:wrong".
    for (given, status) in [("bWU6cmlnaHQ=", 200), ("bWU6d3Jvbmc=", 401), ("", 401)] {
        assert_eq!(
            server.ask("GET /keys/", &format!("authorization: Basic {given}"), "").0,
            status
        );
    }
}
