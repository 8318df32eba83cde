//! restic's REST protocol. `tests/restic.sh` runs restic itself.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::common::{Process, needs, random_bytes, wait_for};
use crate::lab::{Files, Lab, SMALL};
use crate::s3::{Answer, S3};

/// The SHA-256 of "hello".
const HELLO: &str = "2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824";

struct Server {
    process: Process,
    address: String,
}

impl Server {
    fn start(lab: &Lab, flags: &str) -> Self {
        let address = format!("{}:8000", lab.site.ip);
        Self { process: lab.run(&format!("serve --restic {address} {flags}")).ready(), address }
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

#[test]
fn without_a_password_another_user_is_refused() {
    needs::root();
    needs::programs("curl");
    let lab = Lab::of_folders(4, "");
    let server = Server::start(&lab, "");
    for (user, status) in [("0", b"200"), ("65534", b"403")] {
        let curl = format!(
            "--reuid {user} curl -q -s --noproxy * -o /dev/null -w %{{http_code}} {}/keys/",
            server.address
        );
        let mut command = std::process::Command::new("setpriv");
        assert_eq!(Process::spawn(command.args(curl.split(' '))).exits(0).stdout(), status);
    }
}

#[test]
fn a_write_just_after_a_repair_reaches_the_repaired_disk() {
    let lab = Lab::of_folders(4, "");
    lab.set_files(2, &Files::new());
    let server = Server::start(&lab, "");
    assert_eq!(server.status("POST /config", "first"), 200);
    lab.done("repair --backend 2");
    assert_eq!(server.status(&format!("POST /data/{HELLO}"), "hello"), 200);
    lab.done("scrub");
}

#[test]
fn restic_is_told_when_the_store_is_full() {
    let provider = S3::with_store();
    provider.set_quirk(|request, usual| match &*request.method {
        "PUT" => Answer::refusal("400 Bad Request", "XMinioAdminBucketQuotaExceeded", ""),
        _ => usual(),
    });
    let address = format!("{}:8000", provider.site.ip);
    let server =
        Server { process: provider.run(&format!("serve --restic {address}")).ready(), address };
    assert_eq!(server.status(&format!("POST /data/{HELLO}"), "hello"), 507);
}

#[test]
fn downloads_that_stall_make_way_and_go_on_where_they_stopped() {
    let (lab, data) = (Lab::of_folders(4, ""), random_bytes(1, 12_000_000));
    lab.put("restic/config", &data);
    let server = Server::start(&lab, "");
    let start = |_| {
        let mut stream = TcpStream::connect(&server.address).unwrap();
        stream.write_all(b"GET /config HTTP/1.0\r\n\r\n").unwrap();
        stream.read_exact(&mut [0]).unwrap();
        stream
    };
    for mut stream in (0..10).map(start).collect::<Vec<_>>() {
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        assert!(answer.ends_with(&data) && answer.len() < data.len() + 200);
    }
}

#[test]
fn the_status_shows_each_back_end_as_the_latest_requests_found_it() {
    let lab = Lab::of_folders(4, "");
    let mut server = Server::start(&lab, "--admin 0");
    let ask =
        format!("status --admin {}", server.process.event("ready")["admin"].as_str().unwrap());
    let shows = |states: [&str; 4], uploads: u64| {
        wait_for("the status", || {
            let status = lab.site.run(&ask).event("status");
            ((0..4).all(|it| status["paths"][it]["state"] == states[it])
                && status["transfers_done"] == uploads)
                .then_some(())
        });
    };
    shows(["idle"; 4], 0);
    assert_eq!(server.status("POST /config", "first"), 200);
    shows(["up"; 4], 1);
    lab.set_files(3, &Files::new());
    assert_eq!(server.status(&format!("POST /data/{HELLO}"), "hello"), 200);
    shows(["up", "up", "late", "up"], 2);
}

#[test]
fn an_upload_that_stalls_holds_up_no_other() {
    let lab = Lab::of_folders(4, "");
    let server = Server::start(&lab, "");
    let mut stalled = TcpStream::connect(&server.address).unwrap();
    write!(stalled, "POST /data/{HELLO} HTTP/1.1\r\nhost: localhost\r\ncontent-length: 16000000\r\nexpect: 100-continue\r\n\r\n").unwrap();
    // The server asks for the body once the upload has its turn.
    stalled.read_exact(&mut [0; 25]).unwrap();
    assert_eq!(server.status("POST /config", &"x".repeat(300_000)), 200);
    stalled.set_nonblocking(true).unwrap();
    assert!(stalled.read(&mut [0]).is_err(), "the first had failed already");
}
