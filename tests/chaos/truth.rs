//! What vpec says of its paths and its progress, while a path is slow, silent or gone.

use std::process::Command;

use serde_json::json;

use crate::common::forwarder::{Conditions, Forwarder};
use crate::common::{Process, Site, VPEC, needs, random_bytes, wait_for};
use crate::control::proxy;

fn admin_of(service: &mut Process) -> String {
    service.event("ready")["admin"].as_str().unwrap().to_owned()
}

fn await_state(site: &Site, admin: &str, path: usize, state: &str) {
    let status = || site.run(&format!("status --admin {admin}")).event("status");
    wait_for(state, || (status()["paths"][path - 1]["state"] == state).then_some(()));
}

/// vpec in a terminal of 80 columns, which ends with the returned process.
fn in_terminal(site: &Site, words: &str) -> Process {
    needs::programs("script");
    let line = format!("stty cols 80 rows 24; exec {VPEC} {words}");
    Process::spawn(Command::new("script").current_dir(site.path("")).env("TERM", "xterm").args([
        "-qfec",
        &line,
        "/dev/null",
    ]))
}

fn screen(terminal: &Process) -> String {
    String::from_utf8_lossy(&terminal.stdout()).into_owned()
}

#[test]
fn a_bonded_transfer_names_a_dead_path_and_a_relay_speaks_only_of_its_next_hop() {
    let site = Site::relayed(3, 1);
    let mut receiver = site.receive("--out out --allow-bond --admin 127.0.0.1:0");
    let (mut first, _second) =
        (site.run("relay -c keys/relay-1.toml --admin 127.0.0.1:0"), site.relay(2));
    let relay = admin_of(&mut first);
    site.write("file", random_bytes(1, 1_000_000));
    assert_eq!(
        site.send("file --bond").exits(0).says("path 3: SILENT").event("done")["silent"],
        json!([3])
    );
    await_state(&site, &admin_of(&mut receiver), 3, "down");
    let said = Command::new(VPEC).args(["status", "--admin", &relay]).output().unwrap().stdout;
    assert!(!String::from_utf8(said).unwrap().contains("may fail"));
}

#[test]
fn an_idle_tunnel_finds_a_relay_that_has_fallen_silent_and_finds_it_back() {
    let site = Site::relayed(3, 1);
    let (_receiver, (_chaos, proxy)) =
        (site.receive("--permit 127.0.0.1:1"), proxy(&site, &[1, 2, 3]));
    let words =
        format!("tunnel -c keys/sender.toml -L {}:6000:127.0.0.1:1 --admin 127.0.0.1:0", site.ip);
    let mut tunnel = site.run(&words);
    let admin = admin_of(tunnel.says("the tunnel is up"));
    await_state(&site, &admin, 2, "up");
    site.run(&format!("attack add silent --on 2 --admin {proxy}")).exits(0);
    await_state(&site, &admin, 2, "late");
    site.run(&format!("attack rm --all --admin {proxy}")).exits(0);
    await_state(&site, &admin, 2, "up");
}

#[test]
fn on_a_slow_link_a_terminal_shows_only_what_has_arrived_and_each_paths_rate() {
    let site = Site::direct(3, 1);
    let (links, mut receiver) =
        (Forwarder::on_all(&site), site.receive("--out out --admin 127.0.0.1:0"));
    links.iter().for_each(|it| {
        it.set(Conditions { bytes_per_second: Some(250e3), ..Conditions::default() })
    });
    site.write("file", random_bytes(1, 8_000_000));
    let watch = in_terminal(&site, &format!("status --watch --admin {}", admin_of(&mut receiver)));
    let sender = in_terminal(&site, "send -c keys/sender.toml file");
    let shown = wait_for("some progress", || {
        let percents = screen(&sender)
            .split("%  ")
            .filter_map(|it| it.rsplit(' ').next()?.parse::<usize>().ok())
            .max();
        percents.filter(|it| *it > 0)
    });
    let carried: usize = links.iter().map(Forwarder::forwarded_bytes).sum();
    assert!(shown * 80_000 <= carried, "{shown}% after {carried} bytes");

    let has_rate = |line: &str| {
        line.starts_with('3')
            && line.contains(" up ")
            && line.contains("KiB/s")
            && line.contains(" ms ")
    };
    let pages = wait_for("a rate", || Some(screen(&watch)).filter(|it| it.lines().any(has_rate)));
    let pages: Vec<_> = pages.split("\x1b[H\x1b[J").collect();
    assert!(
        pages.len() > 2 && pages.iter().flat_map(|it| it.lines()).all(|line| line.len() <= 80),
        "{pages:?}"
    );
}
