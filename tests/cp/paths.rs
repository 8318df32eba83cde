//! Several paths, blocked UDP, and what is left after a kill.

use std::net::UdpSocket;

use crate::common::{needs, own_loopback, random_bytes, wait_for};
use crate::host::Host;
use crate::sh;

/// Addresses of the same host.
fn three_vias(host: &Host) -> String {
    format!("--via {} --via 127.0.0.1 --via lo", host.ip)
}

#[test]
fn three_paths_carry_a_file_in_either_direction() {
    let (host, bytes) = (Host::start(), random_bytes(1, 3 << 20));
    host.write("file", &bytes);
    for (operands, copy) in [("file far:pushed", "pushed"), ("far:~/fil? pulled", "pulled")] {
        let mut cp = host.cp(&format!("{} {operands}", three_vias(&host)));
        cp.exits(0).says("path 3: ");
        assert!(host.read(copy) == bytes && !cp.stderr().contains("over ssh"));
    }
}

/// An address that loopback does not have gives no answer, as a firewall gives none.
#[test]
fn without_udp_it_goes_over_ssh_and_says_so_once() {
    needs::programs("cmp");
    let host = Host::start();
    host.write("file", random_bytes(1, 3 << 20));
    let taken = UdpSocket::bind("[::]:0").or_else(|_| UdpSocket::bind("0.0.0.0:0")).unwrap();
    let port = taken.local_addr().unwrap().port();
    let (nowhere, full) = ("--via fe80::1%lo".to_owned(), format!("--ports {port}"));
    let all_nowhere = [&nowhere[..]; 3].join(" ");
    for (flags, operands, cause) in [
        (&nowhere, "file far:a", "UDP ports 60000-61000"),
        (&all_nowhere, "far:file b", "its paths are not independent"),
        (&full, "far:file c", "too few UDP ports are free"),
    ] {
        let mut cp = host.cp(&format!("{flags} {operands}"));
        cp.exits(0).says(cause);
        assert_eq!(cp.stderr().matches("goes over ssh itself").count(), 1);
    }
    sh(&host, "cmp file a; cmp file b; cmp file c");
}

#[test]
fn the_warning_names_each_path_that_has_no_link() {
    let host = Host::start();
    host.write("file", "contents");
    let mut cp = host.cp("--via 127.0.0.1 --via fe80::1%lo --via fe80::2%lo file far:copy");
    let log = cp.exits(0).stderr();
    let warning = log.lines().find(|it| it.contains("goes over ssh itself")).unwrap();
    assert!(["fe80::1", "fe80::2"].iter().all(|it| warning.contains(it)), "{warning}");
    assert!(!warning.contains("127.0.0.1"), "{warning}");
}

#[test]
fn one_dead_path_of_three_is_named_and_not_replaced_by_ssh() {
    let host = Host::start();
    host.write("file", random_bytes(1, 3 << 20));
    let mut cp = host.cp("--bwlimit 1M --via lo --via fe80::1%lo --via 127.0.0.1 file far:copy");
    assert_eq!(cp.exits(0).says("path 2").event("done")["late"], serde_json::json!([2]));
    assert!(!cp.stderr().contains("over ssh"));
}

#[test]
fn a_push_that_is_run_again_at_once_waits_for_the_old_far_end_and_resumes() {
    let (host, bytes) = (Host::start(), random_bytes(1, 24 << 20));
    host.write("file", &bytes);
    let (words, partial) =
        (format!("{} file far:a", three_vias(&host)), host.path("a.vpec-partial"));
    let mut cp = host.cp(&format!("--bwlimit 2M {words}"));
    wait_for("a start", || partial.metadata().ok().filter(|it| it.len() > 2 << 20));
    cp.kill();
    let done = host.cp(&words).exits(0).event("done");
    assert!(done["reused_bytes"].as_u64().unwrap() >= 2 << 20, "{done}");
    assert!(host.read("a") == bytes && !partial.exists());
}

#[test]
fn a_kill_leaves_no_process_and_the_same_command_resumes() {
    let (host, bytes) = (Host::start(), random_bytes(1, 24 << 20));
    host.write("file", &bytes);
    let pull_over_three = format!("{} far:file b", three_vias(&host));
    for (words, copy, kills_far_end) in
        [("file far:a", "a", false), (&pull_over_three, "b", false), ("file far:c", "c", true)]
    {
        let mut cp = host.cp(&format!("--bwlimit 2M {words}"));
        let partial = host.path(format!("{copy}.vpec-partial"));
        wait_for("a start", || partial.metadata().ok().filter(|it| it.len() > 2 << 20));
        let [far_end] =
            host.far_ends().into_iter().filter(|pid| is_vpec(*pid)).collect::<Vec<_>>()[..]
        else {
            panic!("there is one far end")
        };
        assert!(
            sh(&host, &format!("tr '\\0' ' ' </proc/{far_end}/cmdline"))
                .ends_with("vpec cp-server ")
        );
        if kills_far_end {
            sh(&host, &format!("kill -KILL {far_end}"));
            cp.exits(1).says("the connection to far has ended");
        }
        cp.kill();
        wait_for("ssh and the far end to go", || host.far_ends().is_empty().then_some(()));
        let done = host.cp(words).exits(0).event("done");
        assert!(
            done["reused_bytes"].as_u64().unwrap() >= 2 << 20 && host.read(copy) == bytes,
            "{done}"
        );
    }
    assert_eq!(sh(&host, "ls -A"), "a\nb\nc\nfile\nssh\n");
}

#[test]
fn a_copy_over_three_paths_outlives_its_ssh_connection() {
    needs::file("/proc/thread-self/children");
    let (host, bytes) = (Host::start(), random_bytes(1, 6 << 20));
    host.write("file", &bytes);
    let mut cp = host.cp(&format!("--bwlimit 2M {} file far:copy", three_vias(&host)));
    wait_for("a start", || host.path("copy.vpec-partial").exists().then_some(()));
    let ssh = sh(&host, &format!("cat /proc/{}/task/*/children", cp.child.id()));
    sh(&host, &format!("kill -KILL {ssh}"));
    cp.exits(0);
    assert!(host.read("copy") == bytes);
    wait_for("the far end to go", || host.far_ends().is_empty().then_some(()));
}

pub fn is_vpec(pid: u32) -> bool {
    std::fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|program| program.ends_with("vpec"))
}

#[test]
fn two_paths_are_bonded_and_either_is_enough() {
    needs::programs("cmp");
    let host = Host::start();
    host.write("file", random_bytes(1, 3 << 20));
    for (vias, operands) in
        [("lo --via 127.0.0.1", "file far:a"), ("fe80::1%lo --via lo", "far:file b")]
    {
        let mut cp = host.cp(&format!("--via {vias} {operands}"));
        let done = cp.exits(0).says("carried").event("done");
        assert!(done["blocks"].as_u64() > Some(6) && done["unprotected_blocks"] == 0, "{done}");
        assert!(!cp.stderr().contains("over ssh"));
    }
    sh(&host, "cmp file a; cmp file b");
}

#[test]
fn ssh_logs_in_over_a_path_when_its_own_way_is_dead() {
    let host = Host::start();
    host.write("file", "contents");
    host.edit("ssh/client", &host.ip.to_string(), &own_loopback().to_string());
    host.cp("file far:copy").exits(1);
    host.cp(&format!("--via {} file far:copy", host.ip)).exits(0).says("so it logs in over");
    assert_eq!(host.text("copy"), "contents");
}
