//! A receiver that dials its relays, and senders that are invited and revoked.

use std::os::unix::fs::MetadataExt;

use crate::common::{Process, Site, random_bytes, wait_for};
use crate::{assert_echoes, assert_reset};

impl Site {
    /// The second relay is reached over TCP.
    fn meeting() -> Self {
        let site = Self { paths: 3, ..Self::empty() };
        let ip = site.ip;
        let relays = format!("--relay {ip}:4501 --relay tcp://{ip}:4502 --relay {ip}:4503");
        site.run(&format!("init --dir keys --receiver-dials {relays}")).exits(0);
        site
    }

    pub fn relays(&self) -> Vec<Process> {
        (1..=self.paths).map(|path| self.relay(path)).collect()
    }

    pub fn ping_failures(&self, config: &str) -> Vec<String> {
        let mut ping = self.run(&format!("ping -c {config}"));
        wait_for("the ping", || ping.exited().then_some(()));
        let events = ping.events("ping");
        assert_eq!(events.len(), self.paths, "{}", ping.stderr());
        events.iter().filter_map(|it| it["failure"].as_str().map(str::to_owned)).collect()
    }

    pub fn await_paths(&self, config: &str) {
        wait_for("every path", || self.ping_failures(config).is_empty().then_some(()));
    }

    pub fn reload(&self, service: &Process) {
        self.run(&format!("reload {}", service.child.id())).exits(0);
    }
}

#[test]
fn each_host_has_one_private_file_and_they_start_in_any_order() {
    let (site, bytes) = (Site::meeting(), random_bytes(1, 3_000_000));
    let files = std::fs::read_dir(site.path("keys")).unwrap();
    let modes: Vec<u32> = files.map(|it| it.unwrap().metadata().unwrap().mode() & 0o777).collect();
    assert_eq!(modes, [0o600; 5]);
    assert!(!site.text("keys/receiver.toml").contains("listen"));
    site.write("file", &bytes);
    let (mut relays, mut sender) = (site.relays(), site.send("file"));
    sender.says("the receiver has not dialled the relay");
    let receiver = site.receive("--out out");
    sender.exits(0);
    assert!(site.read("out/file") == bytes);

    relays.clear();
    let _relays = site.relays();
    site.await_paths("keys/sender.toml");
    drop(receiver);
    let _receiver = site.receive("--out again");
    site.send("file").exits(0);
    assert!(site.read("again/file") == bytes);
}

#[test]
fn a_receiver_may_dial_through_a_command() {
    crate::common::needs::programs("bash");
    let site = Site::meeting();
    let script = format!("exec 3<>/dev/tcp/{}/4502; cat <&3 & exec cat >&3", site.ip);
    let address = format!("address = \"tcp://{}:4502\"", site.ip);
    site.edit("keys/receiver.toml", &address, &format!("command = ['bash', '-c', '{script}']"));
    let _all = (site.relays(), site.receive("--out out"));
    site.await_paths("keys/sender.toml");
}

#[test]
fn an_invited_sender_needs_one_reload_and_a_revoked_one_is_cut_off_at_every_relay() {
    let site = Site::meeting();
    let (echo, mut relays) = (site.echo_server(), site.relays());
    let receiver = site.receive(&format!("--out out --permit {echo}"));
    site.await_paths("keys/sender.toml");
    std::fs::rename(site.path("keys/sender.toml"), site.path("first.toml")).unwrap();
    site.run("invite lab -c keys/receiver.toml --out keys/sender.toml").exits(0);
    assert_eq!(site.ping_failures("keys/sender.toml").len(), 3);
    site.reload(&receiver);
    site.await_paths("keys/sender.toml");
    site.write("file", "text");
    site.send("file").exits(0);
    assert_eq!(site.text("out/lab/file"), "text");

    let tunnel = site.tunnel(&[echo], "");
    let socket = tunnel.connect(0);
    assert_echoes(&socket, 10);
    let mut endless = site.send("--from-command yes --name endless --rate-limit 1MB");
    wait_for("the stream", || {
        (std::fs::read_dir(site.path("out/lab")).unwrap().count() > 1).then_some(())
    });
    site.run("invite lab -c keys/receiver.toml --revoke").exits(0);
    site.reload(&receiver);
    assert_reset(&socket);
    endless.exits(1);
    let is_refused = |it: &&String| it.contains("refused our key");
    wait_for("refusals", || {
        (site.ping_failures("keys/sender.toml").iter().filter(is_refused).count() == 3)
            .then_some(())
    });
    relays.iter_mut().for_each(|relay| _ = relay.says("is not pinned"));
    site.await_paths("first.toml");
}

#[test]
fn a_stopped_sender_holds_up_no_other() {
    let site = Site::meeting();
    site.run("invite other -c keys/receiver.toml --out other.toml").exits(0);
    let _all = (site.relays(), site.receive("--out out --timeout 1h"));
    let mut stopped = site.send("--from-command yes --name endless --rate-limit 1MB --timeout 1h");
    wait_for("the stream", || std::fs::read_dir(site.path("out")).ok()?.next().map(drop));
    stopped.signal("STOP");
    site.write("file", random_bytes(2, 5_000_000));
    site.run("send -c other.toml file").exits(0);
    assert!(site.read("out/other/file") == site.read("file"));
}

#[test]
fn a_relay_that_is_set_up_the_other_way_is_refused_by_name() {
    let site = Site::meeting();
    site.run("ping -c keys/relay-1.toml").exits(2).says("ping from a sender");
    site.run("relay --stdio -c keys/relay-1.toml").exits(2).says("must listen");
    site.edit("keys/relay-1.toml", "receiver =", "peer =");
    site.run("check -c keys/relay-1.toml").exits(2).says("or else only `receiver`");
    site.edit("keys/receiver.toml", "address =", "listen =");
    site.run("check -c keys/receiver.toml").exits(2).says("either `listen`, or else");
    site.run("init --dir other --receiver-dials").exits(2).says("needs relays");
}
