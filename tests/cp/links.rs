//! Which kind of link a path takes, as the kernel counts it.

use std::net::TcpListener;
use std::process::{Command, Stdio};

use crate::common::namespace::Namespace;
use crate::common::{Process, VPEC, needs, random_bytes, wait_for};
use crate::host::Host;
use crate::sh;

const SIZE: u64 = 8 << 20;
const BOTH_WAYS: [&str; 2] = ["file far:copy", "far:file copy"];

/// An sshd in a network of its own, whose firewall counts what passes the port of `cp`.
struct Lab {
    host: Host,
    network: Namespace,
}

impl Lab {
    fn new() -> Self {
        needs::network_namespaces();
        needs::programs("nft cmp");
        let network = Namespace::new();
        network.sh("ip link set lo mtu 1500 gso_max_segs 1");
        let host = network.inside(Host::start);
        host.write("file", random_bytes(1, SIZE as usize));
        Self { host, network }
    }

    /// Adds a rule for the packets of one protocol that go to the port or come from it.
    fn add_rule(&self, hook: &str, protocol: &str, rule: &str) {
        self.network.sh(&format!(
            "nft add table inet wall; nft 'add chain inet wall {hook} {{ type filter hook {hook} priority 0; }}'
             for end in sport dport; do nft add rule inet wall {hook} {protocol} $end 60000 {rule}; done"
        ));
    }

    fn start(&self, words: &str) -> Process {
        for protocol in ["tcp", "udp"] {
            self.add_rule("prerouting", protocol, "counter");
        }
        self.network.inside(|| self.host.cp(&format!("--bwlimit 2M --ports 60000 {words}")))
    }

    /// The protocol that has carried most of the file, once the copy has succeeded. It clears the firewall.
    fn carrier(&self, mut cp: Process) -> &'static str {
        let log = cp.exits(0).stderr();
        assert!(!log.contains("over ssh") && !log.contains("is down"), "{log}");
        wait_for("the far end to go", || self.host.far_ends().is_empty().then_some(()));
        let script =
            "cmp file copy; rm copy; nft list chain inet wall prerouting; nft flush ruleset";
        let counts = self.network.inside(|| sh(&self.host, script));
        let bytes = |protocol: &str| -> u64 {
            let lines = counts.lines().filter(|it| it.contains(protocol));
            lines.map(|it| it.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
        };
        assert!((SIZE..SIZE * 3 / 2).contains(&(bytes("tcp") + bytes("udp"))), "{counts}");
        if bytes("tcp") > bytes("udp") { "tcp" } else { "udp" }
    }
}

#[test]
fn a_short_and_clean_path_takes_tcp() {
    let lab = Lab::new();
    for operands in BOTH_WAYS {
        assert_eq!(lab.carrier(lab.start(operands)), "tcp", "{operands}");
    }
}

#[test]
fn a_short_path_that_loses_packets_moves_to_quic() {
    let lab = Lab::new();
    for operands in BOTH_WAYS {
        lab.add_rule("input", "tcp", "meta length gt 1000 numgen inc mod 20 == 0 drop");
        assert_eq!(lab.carrier(lab.start(operands)), "udp", "{operands}");
    }
}

#[test]
fn either_protocol_is_enough() {
    let lab = Lab::new();
    for (operands, (blocked, open)) in
        BOTH_WAYS.into_iter().flat_map(|it| [(it, ("tcp", "udp")), (it, ("udp", "tcp"))])
    {
        lab.add_rule("input", blocked, "drop");
        assert_eq!(lab.carrier(lab.start(operands)), open, "{operands}");
    }
}

#[test]
fn a_copy_goes_on_over_quic_when_tcp_is_cut() {
    let lab = Lab::new();
    for operands in BOTH_WAYS {
        let (cp, partial) = (lab.start(operands), lab.host.path("copy.vpec-partial"));
        wait_for("a start", || partial.metadata().ok().filter(|it| it.len() > 0));
        lab.add_rule("input", "tcp", "drop");
        assert_eq!(lab.carrier(cp), "udp", "{operands}");
    }
}

#[test]
fn tcp_that_passes_only_small_packets_is_left_before_its_link_times_out() {
    let lab = Lab::new();
    lab.add_rule("input", "tcp", "meta length gt 1000 drop");
    let mut cp = lab.start("-vv file far:copy");
    let log = cp.exits(0).stderr();
    assert!(!log.contains("gone silent"), "{log}");
    assert_eq!(lab.carrier(cp), "udp");
}

#[test]
fn a_closed_tcp_port_is_not_tried_again_and_again() {
    let lab = Lab::new();
    lab.add_rule("input", "udp", "drop");
    lab.add_rule("input", "tcp", "tcp flags syn counter reject with tcp reset");
    lab.start(BOTH_WAYS[0]).exits(0).says("goes over ssh itself");
    let rules = lab.network.inside(|| sh(&lab.host, "nft list chain inet wall input"));
    assert!(rules.contains("dport 60000 tcp flags syn counter packets 2 "), "{rules}");
}

#[test]
fn a_tcp_port_that_another_program_has_is_left_alone() {
    let lab = Lab::new();
    let other = lab.network.inside(|| TcpListener::bind("0.0.0.0:60000").unwrap());
    assert_eq!(lab.carrier(lab.start(BOTH_WAYS[0])), "udp");
    other.set_nonblocking(true).unwrap();
    assert!(other.accept().is_err());
}

/// ssh stays on loopback, and starts the far end beyond the benchmark's emulated link.
#[test]
fn a_long_path_takes_quic_and_without_udp_takes_tcp() {
    let wan = concat!(env!("CARGO_MANIFEST_DIR"), "/bench/wan.c");
    [wan, "/dev/net/tun"].into_iter().for_each(needs::file);
    needs::programs("cc nsenter");
    let (lab, far) = (Lab::new(), Namespace::new());
    sh(&lab.host, &format!("cc -o wan {wan} -lm"));
    let mut link = Command::new(lab.host.path("wan"));
    link.args("near far 40 100 0 50 0 0 0 0 0".split(' '));
    let link =
        lab.network.inside(|| Process::spawn_with(&mut link, |it| _ = it.stdin(Stdio::piped())));
    wait_for("the link", || link.stdout().first().copied());
    lab.network.sh(&format!(
        "ip link set far netns {}; ip addr add 10.9.0.1/24 dev near; ip link set near up",
        far.id()
    ));
    far.sh("ip addr add 10.9.0.2/24 dev far; ip link set far up");
    lab.host.write("far-vpec", format!("#!/bin/sh\nexec nsenter -n -t {} {VPEC} \"$@\"", far.id()));
    sh(&lab.host, "chmod +x far-vpec");
    // Only what comes to the near end is counted, so these are pulls.
    let pull = "--rsync-path ./far-vpec --via 10.9.0.2 far:file copy";
    assert_eq!(lab.carrier(lab.start(pull)), "udp");
    lab.add_rule("input", "udp", "drop");
    assert_eq!(lab.carrier(lab.start(pull)), "tcp");
}
