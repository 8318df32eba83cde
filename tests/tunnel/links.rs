//! Links over TCP and over commands, alone and mixed with QUIC.

use std::io::Write;
use std::net::TcpStream;

use crate::assert_echoes;
use crate::common::{Site, VPEC, random_bytes};

/// Each path has the schemes of its hop to the relay and of its hop to the receiver.
pub fn site_with(paths: [[&str; 2]; 3]) -> Site {
    let site = Site { paths: 3, ..Site::empty() };
    let hops = |(path, [near, far]): (usize, [&str; 2])| {
        format!(" --relay {near}{0}:450{path} --path {far}{0}:440{path}", site.ip)
    };
    site.run(&format!("init --dir keys{}", (1..).zip(paths).map(hops).collect::<String>()))
        .exits(0);
    site
}

/// Sends a file and runs a tunnel, and returns the transfer's late paths.
fn use_all_of(site: &Site) -> serde_json::Value {
    let echo = site.echo_server();
    let _receiver = site.receive(&format!("--out out --permit {echo}"));
    site.write("file", random_bytes(1, 10_000_000));
    let done = site.send("file --patience 60s").exits(0).event("done");
    assert!(site.read("out/file") == site.read("file"));
    assert_echoes(&site.tunnel(&[echo], "").connect(0), 5_000_000);
    site.run("ping -c keys/sender.toml").exits(0);
    done["late"].clone()
}

#[test]
fn a_relay_changes_from_one_kind_of_link_to_another() {
    let site = site_with([["tcp://", "tcp://"], ["tcp://", ""], ["", "tcp://"]]);
    let _relays = [1, 2, 3].map(|path| site.relay(path));
    assert_eq!(use_all_of(&site), serde_json::json!([]));
}

#[test]
fn a_command_leads_to_a_relay_of_its_own_or_to_a_tcp_listener() {
    let site = site_with([["", ""], ["tcp://", ""], ["", ""]]);
    let own_relay =
        format!(r#"command = ["{VPEC}", "relay", "--stdio", "-c", "keys/relay-1.toml"]"#);
    site.edit("keys/sender.toml", &format!("address = \"{}:4501\"", site.ip), &own_relay);
    let netcat = format!("exec 3<>/dev/tcp/{}/4502; cat <&3 & cat >&3; kill $!", site.ip);
    let netcat = format!(r#"command = ["bash", "-c", "{netcat}"]"#);
    site.edit("keys/sender.toml", &format!("address = \"tcp://{}:4502\"", site.ip), &netcat);
    site.run("check -c keys/sender.toml").exits(0);
    let _relays = [2, 3].map(|path| site.relay(path));
    assert_eq!(use_all_of(&site), serde_json::json!([]));
}

#[test]
fn each_kind_of_link_says_why_it_fails() {
    let site = site_with([["tcp://", ""], ["tcp://", ""], ["", ""]]);
    site.edit("keys/sender.toml", "sender-2.key", "sender-1.key");
    let address = format!("address = \"{}:4503\"", site.ip);
    site.edit("keys/sender.toml", &address, r#"command = ["sh", "-c", "exit 7"]"#);
    let _relay = site.relay(2);
    let failures = site.run("ping -c keys/sender.toml").exits(1).events("ping");
    for (event, cause) in
        failures.iter().zip(["cannot connect over TCP", "refused our key", "status: 7"])
    {
        assert!(event["failure"].as_str().unwrap().contains(cause), "{event}");
    }
    assert_eq!(failures.len(), 3);

    site.edit("keys/sender.toml", "[\"sh\"", "[\"no-such-program\"");
    site.run("check -c keys/sender.toml").exits(2).says("`command` cannot run");
    site.edit("keys/sender.toml", "command =", &format!("{address}\ncommand ="));
    site.run("check -c keys/sender.toml").exits(2).says("not both");
    site.edit("keys/sender.toml", "tcp://", "udp://");
    site.run("check -c keys/sender.toml").exits(2).says("or tcp://HOST:PORT");
}

#[test]
fn strangers_on_a_tcp_port_keep_no_sender_out() {
    let site = site_with([["tcp://", "tcp://"]; 3]);
    let _relays = [1, 2, 3].map(|path| site.relay(path));
    let connect = |n: u16| TcpStream::connect((site.ip, 4501 + n % 3)).unwrap();
    let idle: Vec<_> = (0..300).map(connect).collect();
    idle.iter().take(3).for_each(|mut it| _ = it.write_all(b"GET / HTTP/1.1\r\n\r\n"));
    assert_eq!(use_all_of(&site), serde_json::json!([]));
}

#[test]
fn every_attack_that_applies_to_tcp_is_drilled_on_it() {
    let site = site_with([["tcp://", ""]; 3]);
    site.run("chaos -c keys/relay-1.toml --attack loss").exits(2).says("is on TCP");
    site.run("drill --tcp --attack mtu").exits(2).says("is on TCP");
    let mut drill = site.run("drill --tcp --timeout 60s");
    let status = drill.child.wait().unwrap();
    let runs = drill.events("drill");
    let failed: Vec<_> = runs.iter().filter(|run| run["passed"] != true).collect();
    assert!(status.success() && failed.is_empty(), "{failed:?}");
    assert_eq!(runs.len(), 3 * 24);
}
