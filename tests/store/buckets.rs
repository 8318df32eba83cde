//! Providers that answer badly, or in ways of their own. `tests/restic.sh` has a real server.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::common::{Process, Site, needs, random_bytes, wait_for};
use crate::s3::{Answer, S3};

/// Counts the requests that `server` gets from now on.
fn count_requests(server: &S3) -> Arc<AtomicUsize> {
    let count = Arc::<AtomicUsize>::default();
    let counter = count.clone();
    server.set_quirk(move |_, usual| (counter.fetch_add(1, Ordering::Relaxed), usual()).1);
    count
}

#[test]
fn a_refusal_is_given_in_the_servers_words_with_its_cure_and_a_redirect_is_not_followed() {
    let (server, elsewhere) = (S3::with_store(), S3::start());
    let asked = count_requests(&elsewhere);
    server.site.write("in", "kept");
    for (status, code, advice) in [
        ("403 Forbidden", "SignatureDoesNotMatch", "its own words; check its credentials"),
        (
            "403 Forbidden\r\ndate: noon",
            "RequestTimeTooSkewed",
            "clock, since the server's says noon",
        ),
        ("403 Forbidden", "InvalidObjectState", "restore its keys from the archive"),
        ("403 Forbidden", "PathStyleDomainForbidden", "add style=host"),
        ("404 Not Found", "NoSuchBucket", "make the bucket"),
        (
            "301 Moved\r\nx-amz-bucket-region: eu-west-1",
            "PermanentRedirect",
            "give region=eu-west-1",
        ),
        (&format!("307 Moved\r\nlocation: {}", elsewhere.endpoint), "", "check the endpoint"),
        ("400 Bad Request", "\x1b[2J", r"\u{1b}[2J"),
        ("503 Busy", "SlowDown", "SlowDown"),
    ] {
        let status = status.to_owned();
        server.set_quirk(move |request, usual| match request.path.starts_with("b4") {
            true => Answer::refusal(&status, code, "its own words"),
            false => usual(),
        });
        server.site.edit("client.toml", "\nrole", "\npatience = \"30s\"\nrole");
        let log =
            server.run("put in a --timeout 3s").exits(0).says("back end 4").says(advice).stderr();
        assert!(
            !log.contains("hush") && log.contains("credentials") == advice.contains("credentials"),
            "{log}"
        );
        server.site.edit("client.toml", "\npatience = \"30s\"", "");
    }
    assert_eq!(server.run("get a -").exits(0).stdout(), b"kept");
    assert_eq!(asked.load(Ordering::Relaxed), 0);
}

#[test]
fn a_cap_on_downloads_is_an_outage_and_a_range_may_be_answered_with_the_whole_key() {
    let (server, data) = (S3::with_store(), random_bytes(1, 300_000));
    server.site.write("in", &data);
    server.run("put in a").exits(0);
    let keys = server.keys.clone();
    server.set_quirk(move |request, usual| match request.path.contains("/shares/") {
        true if request.path.starts_with("b4") => Answer::refusal(
            "403 Forbidden",
            "AccessDenied",
            "download bandwidth or transaction (Class B) cap exceeded",
        ),
        true => Answer("200 OK".to_owned(), keys.lock().unwrap()[&request.path].clone()),
        false => usual(),
    });
    assert!(
        server.run("get a - --offset 100000 --length 9 --timeout 1s").exits(0).stdout()
            == data[100_000..][..9]
    );
    let done = server.run("scrub --timeout 1s").exits(1).says("raise that cap").event("done");
    assert!(done["damaged"] == 0 && done["late"][0] == 4, "{done}");
}

#[test]
fn one_bucket_in_two_styles_is_not_two_places() {
    let flag = |it| format!(" --backend s3://{it}&endpoint=http://s3.invalid");
    let flags: String =
        ["a?style=path", "a?style=host", "b?style=host", "c?style=host"].map(flag).concat();
    let site = Site::empty();
    site.run(&format!("store init --dir . {flags}")).exits(2).says("same place");
}

#[test]
fn without_credentials_nobody_is_asked() {
    let server = S3::with_store();
    let asked = count_requests(&server);
    let mut command = server.site.command("store ls -c client.toml");
    Process::spawn(command.env_clear()).exits(1).says("it has no credentials");
    assert_eq!(asked.load(Ordering::Relaxed), 0);
}

#[test]
fn a_listing_that_may_be_incomplete_has_failed_and_nothing_is_pruned_by_it() {
    let server = S3::with_store();
    (0..5).for_each(|it| server.site.write(format!("notes/{it}"), "note"));
    server.run("put notes notes").exits(0);
    let before = server.keys.lock().unwrap().clone();
    for page in [
        "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>",
        "<html>Please log in</html>",
    ] {
        server.set_quirk(move |request, usual| match request.prefix.as_deref() {
            Some("v/names/") => Answer("200 OK".to_owned(), page.into()),
            _ => usual(),
        });
        for words in ["ls", "prune --sweep"] {
            server.run(words).exits(1).says("listing");
        }
    }
    let after = server.keys.lock().unwrap();
    assert!(before.iter().all(|(key, body)| after.get(key) == Some(body)));
}

#[test]
fn an_upload_has_a_signed_checksum_and_waits_out_a_throttle() {
    let (server, began) = (S3::with_store(), std::sync::OnceLock::new());
    server.site.write("in", random_bytes(1, 100_000));
    server.set_quirk(move |request, usual| {
        let checksum =
            data_encoding::BASE64.encode(&<md5::Md5 as md5::Digest>::digest(&request.body));
        let is_vouched_for = request.headers.get("content-md5") == Some(&checksum)
            && request.headers["authorization"].contains("content-md5");
        match &*request.method {
            "PUT" if !is_vouched_for => Answer::refusal("400 Bad Request", "InvalidRequest", ""),
            "PUT" if began.get_or_init(Instant::now).elapsed() < Duration::from_secs(6) => {
                Answer::refusal("503 Busy", "SlowDown", "")
            }
            _ => usual(),
        }
    });
    server.run("put in a --timeout 10s").exits(0);
    assert!(server.run("get a -").exits(0).stdout() == server.site.read("in"));
}

#[test]
fn buckets_at_their_quota_can_be_freed_again_and_again() {
    let server = S3::with_store();
    server.site.write("file", random_bytes(1, 100_000));
    for name in ["a", "b"] {
        server.set_quirk(|_, usual| usual());
        server.run(&format!("put file {name}")).exits(0);
        let keys = server.keys.clone();
        let used = move |bucket: &str| -> usize {
            keys.lock()
                .unwrap()
                .iter()
                .filter(|it| it.0.starts_with(bucket))
                .map(|it| it.1.len())
                .sum()
        };
        let quotas = ["b1", "b2", "b3", "b4"].map(|bucket| (bucket, used(bucket)));
        server.set_quirk(move |request, usual| {
            let is_full = |(bucket, quota): &(&str, usize)| {
                request.path.starts_with(bucket) && used(bucket) >= *quota
            };
            match request.method == "PUT" && quotas.iter().any(is_full) {
                true => Answer::refusal("400 Bad Request", "XMinioAdminBucketQuotaExceeded", ""),
                false => usual(),
            }
        });
        server.run("put file more").exits(1).says("the store is full");
        server.run(&format!("rm {name}")).exits(0);
        assert_eq!(server.run("prune --keep 0").exits(0).event("done")["versions"], 1);
    }
}

#[test]
fn a_prune_says_when_a_bucket_only_hides_what_is_deleted() {
    let server = S3::with_store();
    assert!(!server.run("prune").exits(0).stderr().contains("versioning"));
    server.set_quirk(|request, usual| match (usual(), &*request.method) {
        (Answer(head, body), "DELETE") => Answer(head + "\r\nx-amz-delete-marker: true", body),
        (answer, _) => answer,
    });
    server.run("prune").exits(0).says("the bucket b1 has versioning");
}

#[test]
fn a_bucket_may_be_named_in_the_host_but_not_in_the_endpoint() {
    let server = S3::start();
    server
        .init(&format!("{}/#", server.endpoint))
        .exits(0)
        .says("does not include the bucket's name");
    assert!(server.keys.lock().unwrap().is_empty());

    let server = S3::start();
    server.set_quirk(|request, usual| match request.headers["host"].starts_with('b') {
        true => usual(),
        false => Answer::refusal("403 Forbidden", "VirtualHostDomainRequired", ""),
    });
    server.init("http://s3.test&style=host").exits(0);
    server.run("put client.toml a").exits(0);
    assert!(server.keys.lock().unwrap().contains_key("b3/v/label"));
}

#[test]
fn a_listing_reads_one_record_for_each_folder_of_long_names_and_none_for_the_folder_that_it_is_given()
 {
    let (server, name) = (S3::with_store(), "a-repository-with-a-long-name/".repeat(7));
    for (folder, number) in
        ["", "in/deep/", "in/deeper/"].iter().flat_map(|it| (0..10).map(move |n| (it, n)))
    {
        server.site.write(format!("packs/{folder}{number:0width$}", width = 50 + number), "");
    }
    server.run(&format!("put packs {name}")).exits(0);
    let gets = Arc::<AtomicUsize>::default();
    let counter = gets.clone();
    server.set_quirk(move |request, usual| {
        counter.fetch_add(request.path.contains("/names/").into(), Ordering::Relaxed);
        usual()
    });
    // Each folder's own object has a long name too.
    for (prefix, objects, most) in [(format!("{name}in/deep/"), 10, 3), (String::new(), 30, 4)] {
        assert_eq!(server.run(&format!("ls {prefix}")).exits(0).event("done")["objects"], objects);
        assert!(gets.swap(0, Ordering::Relaxed) <= most, "{prefix}");
    }
}

#[test]
fn long_names_come_from_another_bucket_when_the_first_is_silent() {
    let server = S3::with_store();
    (0..40).for_each(|it| server.site.write(format!("packs/{it:0100}"), ""));
    server.run("put packs packs").exits(0);
    server.set_quirk(|request, usual| {
        while request.path.starts_with("b1/v/names/") {
            std::thread::park();
        }
        usual()
    });
    let done = server.run("ls --timeout 1h").exits(0).event("done");
    assert!(done["objects"] == 40 && done["late"][0] == 1, "{done}");
}

#[test]
fn a_servers_own_certificate_is_believed_only_if_it_is_named_and_is_for_that_server() {
    needs::programs("openssl");
    let site = Site::empty();
    let openssl = |words: String| {
        Process::spawn(Command::new("openssl").args(words.split(' ')).current_dir(site.path("")))
    };
    for (name, address) in [("own", site.ip.to_string()), ("other", "192.0.2.1".to_owned())] {
        let make = "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256";
        openssl(format!("{make} -keyout {name}.key -out {name}.pem -subj /CN={name} -addext subjectAltName=IP:{address}")).exits(0);
    }
    // This server is no provider, so a client that gets through to it complains of its answer.
    for (port, shown, trusted, says) in [
        (4431, "own", "own.pem", "Content-Length"),
        (4432, "own", "other.pem", "SSL_CERT_FILE"),
        (4433, "other", "other.pem", "not valid for name"),
        (4434, "own", "missing", "names no certificate"),
    ] {
        let address = format!("{}:{port}", site.ip);
        let _server = openssl(format!(
            "s_server -quiet -www -accept {address} -cert {shown}.pem -key {shown}.key"
        ));
        wait_for("the server", || std::net::TcpStream::connect(&address).ok());
        let flags: String =
            (1..=4).map(|it| format!(" --backend s3://b{it}?endpoint=https://{address}")).collect();
        let mut init = site.command(&format!("store init --dir {port} {flags}"));
        init.env_clear().envs([
            ("SSL_CERT_FILE", trusted),
            ("AWS_ACCESS_KEY_ID", "id"),
            ("AWS_SECRET_ACCESS_KEY", "hush"),
        ]);
        Process::spawn(&mut init).exits(0).says(says);
    }
}
