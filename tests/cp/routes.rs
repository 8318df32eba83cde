//! A copy keeps to ssh's way out, and leaves the user's other connections alone.

use crate::common::{Process, random_bytes, wait_for};
use crate::host::Host;
use crate::paths::is_vpec;
use crate::sh;

fn configure(host: &Host, lines: &str) {
    host.write("ssh/client", host.text("ssh/client") + lines + "\n");
}

/// Starts a slow push, and returns the local addresses of its UDP sockets, as `/proc` shows them.
fn udp_sockets(host: &Host, flags: &str) -> (Process, Vec<String>) {
    host.write("file", random_bytes(1, 9 << 20));
    sh(host, "rm -f copy*");
    let cp = host.cp(&format!("--bwlimit 100 {flags} file far:copy"));
    wait_for("a start", || host.path("copy.vpec-partial").exists().then_some(()));
    let own = sh(host, &format!("ls -l /proc/{}/fd", cp.child.id()));
    let table = sh(host, "cat /proc/net/udp*");
    let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let ours = rows.filter(|row| row.len() > 9 && own.contains(&format!("socket:[{}]", row[9])));
    let addresses = ours.map(|row| row[1].split(':').next().unwrap().to_owned()).collect();
    (cp, addresses)
}

#[test]
fn the_data_leaves_from_the_address_that_ssh_does() {
    let host = Host::start();
    configure(&host, "BindAddress 127.0.0.7");
    let expected = format!("{:08X}", u32::from_ne_bytes([127, 0, 0, 7]));
    assert_eq!(udp_sockets(&host, "").1, [expected]);
    assert!(udp_sockets(&host, "--ssh-only").1.is_empty());
}

#[test]
fn behind_a_proxy_the_data_stays_on_ssh_unless_a_way_is_given() {
    let host = Host::start();
    host.write("ssh/jump", host.text("ssh/client"));
    configure(
        &host,
        &format!("ProxyCommand ssh -F {} -W %h:%p far", host.path("ssh/jump").display()),
    );
    let (mut cp, sockets) = udp_sockets(&host, "");
    assert!(sockets.is_empty() && !cp.says("stays on ssh").stderr().contains("warning"));
    drop(cp);
    assert_eq!(udp_sockets(&host, &format!("--via {}", host.ip)).1.len(), 1);
}

#[test]
fn with_a_command_that_cannot_be_asked_the_data_stays_on_it() {
    let host = Host::start();
    sh(&host, "printf '#!/bin/sh\\nexec ssh -F ssh/client \"$@\"\\n' >wrapper; chmod +x wrapper");
    assert!(udp_sockets(&host, "-e ./wrapper").1.is_empty());
}

#[test]
fn a_login_that_shares_the_connection_outlives_the_copy() {
    let host = Host::start();
    configure(
        &host,
        &format!("ControlMaster auto\nControlPath {}", host.path("ssh/master").display()),
    );
    sh(&host, "printf '#!/bin/sh\\nexec ssh -F ssh/client \"$@\"\\n' >wrapper; chmod +x wrapper");
    for (flags, signal) in
        [("", "TERM"), ("", "KILL"), ("-e ./wrapper", "TERM"), ("-e ./wrapper", "KILL")]
    {
        let (mut cp, _) = udp_sockets(&host, flags);
        assert!(host.path("ssh/master").exists());
        host.write("wait", "touch in; until [ -e go ]; do sleep 0.05; done; rm in go");
        let mut login =
            Process::spawn(host.program("ssh").args(["-F", "ssh/client", "far", "sh wait"]));
        wait_for("the login", || host.path("in").exists().then_some(()));
        cp.signal(signal);
        wait_for("the copy to end", || {
            (cp.exited() && host.far_ends().iter().all(|it| !is_vpec(*it))).then_some(())
        });
        host.write("go", "");
        login.exits(0);
        wait_for("the master to go", || (!host.path("ssh/master").exists()).then_some(()));
    }
}

#[test]
fn a_login_to_the_jump_host_outlives_the_copy() {
    let host = Host::start();
    let plain = host.text("ssh/client");
    let shared =
        format!("ControlMaster auto\nControlPath {}-%n\n", host.path("ssh/master").display());
    let by_command =
        format!("ProxyCommand ssh -F {} -W %h:%p gate", host.path("ssh/client").display());
    for proxy in ["ProxyJump gate", "ProxyJump outer,gate", &by_command] {
        host.write("ssh/client", format!("Host far\n{proxy}\nHost *\n{shared}{plain}"));
        let (mut cp, _) = udp_sockets(&host, "");
        host.write("wait", "touch in$1; until [ -e go ]; do sleep 0.05; done; rm in$1");
        let logins = ["gate", "outer"].map(|gate| {
            let login = Process::spawn(host.program("ssh").args([
                "-F",
                "ssh/client",
                gate,
                "sh wait",
                gate,
            ]));
            wait_for("the login", || host.path(format!("in{gate}")).exists().then_some(()));
            login
        });
        cp.signal("TERM");
        wait_for("the copy to end", || {
            (cp.exited() && host.far_ends().iter().all(|it| !is_vpec(*it))).then_some(())
        });
        host.write("go", "");
        for mut login in logins {
            login.exits(0);
        }
        sh(&host, "rm go");
    }
}

#[test]
fn the_data_goes_the_way_of_a_master_that_is_running() {
    let host = Host::start();
    host.write("ssh/jump", host.text("ssh/client"));
    configure(
        &host,
        &format!("ControlMaster auto\nControlPath {}", host.path("ssh/master").display()),
    );
    for (proxy, sockets) in [("none", 1), ("ssh -F ssh/jump -W %h:%p far", 0)] {
        let mut login = host.program("ssh");
        let mut master = Process::spawn(login.args([
            "-F",
            "ssh/client",
            "-N",
            "-o",
            &format!("ProxyCommand={proxy}"),
            "far",
        ]));
        wait_for("the master", || host.path("ssh/master").exists().then_some(()));
        assert_eq!(udp_sockets(&host, "").1.len(), sockets, "{proxy}");
        master.signal("TERM");
        wait_for("the master to go", || {
            (!host.path("ssh/master").exists() && host.far_ends().iter().all(|it| !is_vpec(*it)))
                .then_some(())
        });
    }
}

#[test]
fn a_far_end_of_another_version_is_named_with_both() {
    let host = Host::start();
    sh(
        &host,
        "printf '#!/bin/sh\\nprintf \"\\\\000vpec-cp 1\\\\n\"; cat\\n' >old; chmod +x old; touch file",
    );
    host.cp("--remote-vpec ./old file far:copy")
        .exits(1)
        .says("speaks wire version 1, and this one speaks version 2; upgrade it there");
}
