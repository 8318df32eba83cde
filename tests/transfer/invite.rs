//! `vpec invite`, keys inside files, and paths that share a port.

use std::os::unix::fs::{MetadataExt, PermissionsExt};

use crate::common::{Site, random_bytes};

const RECEIVER: &str = "keys/receiver.toml";

fn invite(site: &Site, words: &str) -> crate::common::Process {
    site.run(&format!("invite -c {RECEIVER} {words}"))
}

#[test]
fn the_file_stays_as_it_was_saved_and_gets_no_key_and_a_revoked_senders_folder_stays_closed() {
    let site = Site::direct(3, 1);
    let saved = format!("# Ours.\n{}# The end.\n", site.text(RECEIVER)).replace('\n', "\r\n");
    site.write(RECEIVER, &saved);
    std::fs::set_permissions(site.path(RECEIVER), PermissionsExt::from_mode(0o644)).unwrap();
    invite(&site, "lab --out lab.toml").exits(0);
    let mode = |name: &str| site.path(name).metadata().unwrap().mode() & 0o777;
    assert_eq!([RECEIVER, "lab.toml", "keys/secret-lab.key"].map(mode), [0o644, 0o600, 0o600]);
    assert!(site.text(RECEIVER).starts_with(&saved) && !site.text(RECEIVER).contains("vpec-key"));

    let receiver = site.receive("--out out");
    site.write("file", "text");
    site.run("send -c lab.toml file").exits(0);
    invite(&site, "lab --revoke").exits(0);
    assert!(site.text(RECEIVER).starts_with(&format!("{saved}\r\n[[revoked]]\r\n")));
    site.run(&format!("reload {}", receiver.child.id())).exits(0);
    site.write("lab/file", "another's");
    site.send("lab").exits(1).says("another sender's folder");
    assert_eq!(site.text("out/lab/file"), "text");
    invite(&site, "default --revoke").exits(0);
    invite(&site, "lab --out again.toml").exits(0);
    assert!(site.text(RECEIVER).contains("# The end.") && !site.text(RECEIVER).contains("revoked"));
}

#[test]
fn an_invited_sender_does_not_get_the_files_that_were_under_its_name() {
    let site = Site::direct(3, 1);
    let receiver = site.receive("--out out");
    let change = |words| {
        invite(&site, words).exits(0);
        site.run(&format!("reload {}", receiver.child.id())).exits(0);
    };
    site.write("photos/one", "mine");
    site.send("photos").exits(0);
    change("photos --out photos.toml");
    site.write("one", "theirs");
    site.run("send -c photos.toml one").exits(1).says("had files before this sender was invited");
    site.send("photos").exits(0);
    change("photos --revoke");
    site.send("photos").exits(0);
    assert_eq!(site.text("out/photos/one"), "mine");

    std::fs::rename(site.path("out/photos"), site.path("out/older")).unwrap();
    change("photos --out again.toml");
    site.send("photos").exits(1).says("another sender's folder");
    (0..2).for_each(|_| _ = site.run("send -c again.toml one").exits(0));
    site.write(".vpec-invited", "older");
    site.send(".vpec-invited").exits(1);
}

#[test]
fn what_cannot_be_done_changes_nothing() {
    let site = Site::direct(3, 1);
    site.write("taken", "mine");
    let before = site.text(RECEIVER);
    for (words, message) in [
        ("default --out new", "has that name or folder already"),
        ("Default --out new", "has that name or folder already"),
        ("../up --out new", "also a folder's"),
        ("a\"b --out new", "also a folder's"),
        ("lab --out taken", "already exists"),
        ("lab --out missing/new", "cannot write missing/new"),
        ("lab --out new --path a:1", "once for each of the 3 paths"),
        ("lab --revoke", "it lists default"),
    ] {
        invite(&site, words).exits(2).says(message);
    }
    assert!(site.text(RECEIVER) == before && site.text("taken") == "mine");
    assert!(!site.path("new").exists() && !site.path("keys/secret-lab.key").exists());
}

#[test]
fn relays_that_dial_get_a_line_each_and_an_older_file_needs_their_addresses() {
    let site = Site::relayed(3, 1);
    let text = site.text(RECEIVER);
    site.write(
        RECEIVER,
        Vec::from_iter(text.lines().filter(|it| !it.starts_with("invite_"))).join("\n"),
    );
    invite(&site, "old --out old.toml").exits(2).says("give --path or, with relays, --relay");
    let relays: String = (1..=3).map(|path| format!(" --relay {}:450{path}", site.ip)).collect();
    let older = invite(&site, &format!("old --out old.toml{relays}")).exits(0).event("invite");
    site.write(
        RECEIVER,
        text + &site.text(RECEIVER)[site.text(RECEIVER).rfind("\n[[sender]]").unwrap()..],
    );
    let newer = invite(&site, "new --out new.toml").exits(0).event("invite");
    for path in 0..3 {
        let [old, new] =
            [&older, &newer].map(|it| it["relay_lines"][path]["line"].as_str().unwrap());
        site.edit(
            &format!("keys/relay-{}.toml", path + 1),
            "peer = ",
            &format!("peer = [\n{old}\n{new}\n] # "),
        );
    }
    let (_relays, receiver) = ([1, 2, 3].map(|path| site.relay(path)), site.receive("--out out"));
    site.run("ping -c old.toml").exits(0);

    // These relays still pass a revoked sender on, so only the receiver can end its transfer.
    let mut endless =
        site.run("send -c new.toml --from-command yes --name endless --rate-limit 1MB");
    crate::common::wait_for("the stream", || {
        std::fs::read_dir(site.path("out/new")).ok()?.next().map(drop)
    });
    invite(&site, "new --revoke").exits(0);
    site.run(&format!("reload {}", receiver.child.id())).exits(0);
    endless.exits(1).says("no longer listed");
    let text = site.text(RECEIVER);
    let key = &text[text.find("invite_peer").unwrap()..][..40];
    site.edit(RECEIVER, key, &format!("{}{}", &key[..30], "0".repeat(10)));
    invite(&site, "late --out late.toml").exits(2).says("no sender comes under `invite_peer`");
}

#[test]
fn no_mistake_in_a_file_shows_a_key_that_is_inside_it() {
    let site = Site::empty();
    site.run("init --dir keys --inline-keys").exits(0);
    let clean = site.text("keys/sender.toml");
    let shown = site.run("key show keys/sender.toml").exits(0).events("key");
    let pinned = site.text(RECEIVER);
    assert!(
        shown.len() == 3
            && shown.iter().all(|it| pinned.contains(it["public_key"].as_str().unwrap()))
    );
    let digits = &clean[clean.find("vpec-key 1 ").unwrap() + 11..][..64];
    for (from, to) in [
        ("vpec-key 1", "vpec-key 2"),
        ("vpec-key 1", "VPEC-KEY 1"),
        ("vpec-key 1 ", ""),
        ("secret = \"", "secret = "),
        ("tolerate = 1\nsecret", "tolerate"),
        ("secret", "network.socket_buffer"),
        (&digits[60..], ""),
    ] {
        site.write("bad.toml", clean.replacen(from, to, 1));
        let mut check = site.run("check -c bad.toml");
        let said = check.exits(2).stderr() + &String::from_utf8(check.stdout()).unwrap();
        assert!(!said.contains(&digits[10..30]), "{said}");
    }
    site.write("public.toml", clean);
    std::fs::set_permissions(site.path("public.toml"), PermissionsExt::from_mode(0o644)).unwrap();
    site.run("check -c public.toml").exits(0).says("every user can read the keys");
}

#[test]
fn a_file_with_its_keys_inside_is_not_sent_in_the_clear() {
    let site = Site::direct(3, 1);
    site.run("init --dir inside --inline-keys").exits(0);
    let _receiver = site.receive("--out out");
    site.send("--pure inside/sender.toml").exits(1).says("secret key of vpec");
    assert!(!site.path("out/sender.toml").exists());
}

#[test]
fn paths_share_a_port_of_either_kind_and_a_key_names_one_of_them() {
    for scheme in ["", "tcp://"] {
        let site = Site::empty();
        let path = format!(" --path {scheme}{}:4400", site.ip);
        site.run(&format!("init --dir keys{}", path.repeat(3)))
            .exits(0)
            .says("paths 1 and 2 leave by the same uplink");
        site.run("check -c keys/sender.toml").exits(0).says("fail together");
        invite(&site, "lab --out lab.toml").exits(0);
        let _receiver = site.receive("--out out");
        site.run("receive -c keys/receiver.toml --out other").exits(1).says("in use");
        site.run("ping -c lab.toml").exits(0);
        site.write("file", random_bytes(1, 3_000_000));
        site.send("file").exits(0);
        assert!(site.read("out/file") == site.read("file"));

        let text = site.text(RECEIVER);
        let keys: Vec<&str> = text.lines().filter(|it| it.contains("ed25519")).collect();
        site.edit(RECEIVER, keys[4], keys[0]);
        site.run(&format!("check -c {RECEIVER}"))
            .exits(2)
            .says("share a port and pin the same key");
    }
}

#[test]
fn uplinks_to_one_port_need_no_edit_and_no_warning() {
    let site = Site::empty();
    let mut init =
        site.run("init --dir keys --path r:4400%eth0 --path r:4400%wwan0 --path r:4400%wlan0");
    assert_eq!(init.exits(0).stderr(), "");
    assert_eq!(site.text(RECEIVER).matches("listen = \"*:4400\"").count(), 3);
    assert!(site.text("keys/sender.toml").contains("address = \"r:4400\"\ninterface = \"wwan0\""));
    site.run("init --dir other --path r:4400%").exits(2).says("%INTERFACE");
}

#[test]
fn ping_proves_the_secret_and_the_receiver_counts_each_sender() {
    let site = Site::direct(3, 1);
    invite(&site, "lab --out lab.toml").exits(0);
    site.edit(RECEIVER, "name = \"lab\"", "name = \"l\\\"\\n# HELP b\"");
    site.run("key new keys/other.key").exits(0);
    site.write("keys/wrong.toml", site.text("keys/sender.toml").replace("end-to-end", "other"));
    site.write(
        "keys/other-t.toml",
        site.text("keys/sender.toml").replace("tolerate = 1", "tolerate = 0"),
    );
    let mut receiver = site.receive(&format!("--out out --admin {}:0", site.ip));
    for (file, cause) in
        [("wrong", "refused our end-to-end secret"), ("other-t", "another `tolerate`")]
    {
        let failure = site.run(&format!("ping -c keys/{file}.toml")).exits(1).event("ping");
        assert!(failure["failure"].as_str().unwrap().contains(cause), "{failure}");
    }
    site.write("file", "text");
    site.run("send -c lab.toml file").exits(0);
    let address = receiver.event("ready")["admin"].as_str().unwrap().to_owned();
    let metrics = crate::common::wait_for("the count", || {
        let done = "\nvpec_sender_transfers_done_total{sender=\"l\\\"\\n# HELP b\"} 1\n";
        Some(crate::status::get(&address, "/metrics").1).filter(|it| it.contains(done))
    });
    for line in [
        "vpec_refused_senders_total{why=\"secret\"} 3",
        "vpec_sender_refused_total{sender=\"default\"} 3",
        "vpec_sender_transfers_done_total{sender=\"default\"} 0",
    ] {
        assert!(metrics.lines().any(|it| it == line), "{line} in {metrics}");
    }
}
