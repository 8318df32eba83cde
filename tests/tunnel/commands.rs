//! The life of a path's command.

use std::os::unix::process::CommandExt;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::common::{Process, Site, VPEC, wait_for};
use crate::{Tunnel, assert_echoes, assert_reset};

/// Each path runs `script`, in which `$0` is vpec and `$1` is the configuration of the path's relay.
fn site_with(script: &str) -> Site {
    let site = Site::relayed(3, 1);
    site.write("path.sh", script);
    for path in 1..=3 {
        let text = site.text("keys/sender.toml");
        let address = text.lines().find(|line| line.starts_with("address =")).unwrap();
        let words = format!(r#""sh", "-c", ". ./path.sh", "{VPEC}", "keys/relay-{path}.toml""#);
        site.edit("keys/sender.toml", address, &format!("command = [{words}]"));
    }
    site
}

const RELAY: &str = r#"exec "$0" relay --stdio -c "$1""#;

fn lines(site: &Site, name: &str) -> Vec<String> {
    let text = std::fs::read_to_string(site.path(name)).unwrap_or_default();
    text.lines().map(str::to_owned).collect()
}

#[test]
fn nothing_that_a_command_started_outlives_vpec() {
    let site = site_with("sleep 300 & echo $! >>started; wait");
    let mut tunnel = site.tunnel(&[site.echo_server()], "");
    wait_for("the commands", || (lines(&site, "started").len() == 3).then_some(()));
    tunnel.process.signal("TERM").exits(0);
    for pid in lines(&site, "started") {
        // Even a dead process that no one has waited for has no command line.
        let words = || std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        wait_for("its end", || words().is_empty().then_some(()));
    }
}

#[test]
fn the_receiver_hears_of_a_ctrl_c() {
    let site = site_with(RELAY);
    let (accepted, targets) = std::sync::mpsc::channel();
    let target = site.server(move |socket| accepted.send(socket).unwrap());
    let _receiver = site.receive(&format!("--permit {target}"));
    let words = format!("tunnel -c keys/sender.toml --timeout 8h -L {}:0:{target}", site.ip);
    let mut process = Process::spawn(site.command(&words).process_group(0));
    let port = process.event("ready")["addresses"][0].as_str().unwrap().parse().unwrap();
    let tunnel = Tunnel { process, ports: vec![port] };
    let (_client, target) = (tunnel.connect(0), targets.recv().unwrap());
    kill_process_group(Pid::from_child(&tunnel.process.child), Signal::INT).unwrap();
    target.set_read_timeout(Some(crate::PATIENCE)).unwrap();
    assert_reset(&target);
}

#[test]
fn a_failing_command_is_run_once_a_second_and_what_it_says_stays_text() {
    let site = site_with(r"echo >>started; printf 'no\033[2J way\n' >&2; exit 255");
    let began = Instant::now();
    let mut tunnel = site.tunnel(&[site.echo_server()], "");
    wait_for("four rounds", || (lines(&site, "started").len() >= 12).then_some(()));
    assert!(began.elapsed() >= Duration::from_secs(3));
    assert!(!tunnel.process.says("[2J way").stderr().contains('\x1b'));
}

#[test]
fn a_banner_is_named_as_the_cause() {
    let site = site_with(&format!("echo Welcome; {RELAY}"));
    let failure = site.run("ping -c keys/sender.toml").exits(1).event("ping");
    assert!(failure["failure"].as_str().unwrap().contains("TLS failed"), "{failure}");
}

#[test]
fn a_reload_ends_a_dial_that_hangs() {
    let site = site_with("echo >>started; exec sleep 300");
    let echo = site.echo_server();
    let _receiver = site.receive(&format!("--permit {echo}"));
    // A command has longer than two such time-outs to answer.
    let mut tunnel = site.tunnel(&[echo], "--timeout 10s");
    wait_for("the commands", || (lines(&site, "started").len() == 3).then_some(()));
    site.write("mended.sh", RELAY);
    site.write("keys/sender.toml", site.text("keys/sender.toml").replace("path.sh", "mended.sh"));
    tunnel.process.signal("HUP");
    assert_echoes(&tunnel.connect(0), 1);
}
