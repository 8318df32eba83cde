//! A bucket whose server answers badly. `tests/restic.sh` has a real server.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::lab::Lab;

const CREDENTIALS: &str = "\naccess_key_id = \"id\"\nsecret_access_key = \"hush\"";

/// Gives every request the same answer, and counts them.
fn serve(lab: &Lab, status: &str, body: &str) -> (String, Arc<AtomicUsize>) {
    let (listener, count) =
        (TcpListener::bind((lab.site.ip, 0)).unwrap(), Arc::<AtomicUsize>::default());
    let (url, counter) = (format!("http://{}", listener.local_addr().unwrap()), count.clone());
    let len = body.len();
    let answer =
        format!("HTTP/1.1 {status}\r\ncontent-length: {len}\r\nconnection: close\r\n\r\n{body}");
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            counter.fetch_add(1, Ordering::Relaxed);
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            let _ = stream.write_all(answer.as_bytes());
        }
    });
    (url, count)
}

fn replace_the_last_folder(lab: &Lab, usual: &str, url: &str, credentials: &str) {
    let folder = format!("\"file://{}\"", lab.objects_folder(4).display());
    let text = usual.replace(&folder, &format!("\"s3://b?endpoint={url}\"{credentials}"));
    lab.site.write("client.toml", text);
}

#[test]
fn a_refusal_is_named_with_its_cure_and_a_redirect_is_not_followed() {
    let lab = Lab::of_folders(4, "");
    let (usual, (elsewhere, asked)) = (lab.site.text("client.toml"), serve(&lab, "200 OK", ""));
    lab.put("a", "kept");
    for (status, code, advice) in [
        ("403 Forbidden", "SignatureDoesNotMatch", "check its credentials"),
        ("404 Not Found", "NoSuchBucket", "NoSuchBucket"),
        (&format!("307 Moved\r\nlocation: {elsewhere}"), "", "check the endpoint"),
        ("400 Bad Request", "\x1b[2J", r"\u{1b}[2J"),
        ("503 Busy", "SlowDown", "SlowDown"),
    ] {
        let url = serve(&lab, status, &format!("<Error><Code>{code}</Code></Error>")).0;
        replace_the_last_folder(&lab, &usual, &url, CREDENTIALS);
        let log =
            lab.run("put in a --timeout 5s").exits(0).says("back end 4").says(advice).stderr();
        assert!(!log.contains("hush"));
    }
    lab.holds("a", "kept");
    assert_eq!(asked.load(Ordering::Relaxed), 0);
}

#[test]
fn without_credentials_nobody_is_asked() {
    let lab = Lab::of_folders(4, "");
    let (url, asked) = serve(&lab, "200 OK", "");
    replace_the_last_folder(&lab, &lab.site.text("client.toml"), &url, "");
    let mut command = lab.site.command("store ls -c client.toml");
    crate::common::Process::spawn(command.env_clear()).exits(0).says("it has no credentials");
    assert_eq!(asked.load(Ordering::Relaxed), 0);
}
