//! `vpec drill -c`, against a receiver, relays and proxies that run as processes.

use serde_json::json;

use crate::common::{Process, Site, random_bytes, wait_for};
use crate::control::{attacks, proxy};

fn drill(site: &Site, admins: &[&String], words: &str) -> Process {
    let proxies: String = admins.iter().map(|it| format!(" --chaos {it}")).collect();
    site.run(&format!("drill -c keys/sender.toml{proxies} {words}"))
}

#[test]
fn files_a_tunnel_and_datagrams_are_drilled_beside_a_real_transfer_and_nothing_is_stored() {
    let (site, source) = (Site::relayed(3, 1), random_bytes(1, 6_000_000));
    let mut receiver = site.receive("--out out --allow-bond --admin 127.0.0.1:0");
    let (_relay, first, second) = (site.relay(3), proxy(&site, &[1]), proxy(&site, &[2]));
    site.write("real", &source);
    let mut real = site.send("real --rate-limit 200k");
    let mut drill = drill(&site, &[&first.1, &second.1], "--attack flip,silent --report r.html");
    wait_for("the first attack's runs", || {
        (drill.events("drill").len() >= 6 || drill.exited()).then_some(())
    });
    wait_for("the drill's end", || drill.exited().then_some(()));
    let events = drill.events("drill");
    assert!(events.iter().all(|it| it["passed"] == true), "{events:#?}");
    drill.exits(0);
    let ran: Vec<_> =
        events.iter().map(|it| json!([it["attack"], it["on"], it["carry"], it["bond"]])).collect();
    assert_eq!(
        (ran.len(), &ran[0], &ran[11]),
        (12, &json!(["flip", [1], "files", false]), &json!(["silent", [2], "udp", true]))
    );
    assert!(
        events
            .iter()
            .all(|it| it["missing_bytes"] == 0 && (it["fired"] != 0 || it["bond"] == true))
    );
    assert!(
        site.text("r.html").contains("<th>tunnel --bond</th>")
            && attacks(&site, &first.1).is_empty()
    );

    real.exits(0);
    assert!(
        site.read("out/real") == source
            && std::fs::read_dir(site.path("out")).unwrap().count() == 1
    );
    let admin = receiver.event("ready")["admin"].as_str().unwrap().to_owned();
    assert_eq!(site.run(&format!("status --admin {admin}")).event("status")["transfers_done"], 1);
}

#[test]
fn a_proxy_that_is_not_in_its_path_fails_the_drill() {
    let site = Site::relayed(3, 1);
    let _running = (site.receive("--out out"), site.relay(1), site.relay(2), site.relay(3));
    site.edit("keys/relay-2.toml", ":4502", ":4512");
    let (_proxy, admin) = proxy(&site, &[2]);
    drill(&site, &[&admin], "--carry files --report r.html")
        .exits(1)
        .says("that proxy is not in the path");
    assert!(site.text("r.html").contains(r#"<h1 class="broken">The drill broke off"#));
}

#[test]
fn two_paths_through_one_relay_fail_the_drill() {
    let site = Site::relayed(3, 1);
    let (sender, relay) = (site.text("keys/sender.toml"), site.text("keys/relay-3.toml"));
    let second_path = sender.split("[[path]]").nth(2).unwrap();
    site.write(
        "keys/relay-3.toml",
        [relay.split("[forward]").next().unwrap(), "[forward]", second_path].concat(),
    );
    let (_running, (_proxy, admin)) =
        ((site.receive("--out out"), site.relay(1), site.relay(3)), proxy(&site, &[2]));
    drill(&site, &[&admin], "--carry files")
        .exits(1)
        .says("path 3 fell silent too while only the relay of path 2 was");
}

#[test]
fn a_set_up_that_is_short_of_a_path_is_not_attacked_and_no_attack_outlives_a_drill() {
    let site = Site::relayed(3, 1);
    let (_running, (mut chaos, admin)) =
        ((site.receive("--out out"), site.relay(1)), proxy(&site, &[2]));
    drill(&site, &[&admin], "--carry files")
        .exits(1)
        .says("short of a path already")
        .says("path 3");
    assert!(!chaos.stderr().contains("attack 1"));
    let _third = site.relay(3);
    drill(&site, &[&admin], "--attack forge").exits(2).says("files of at least 2 relays");

    let mut killed = drill(&site, &[&admin], "--carry files");
    chaos.says("attack 1 (silent on 2) is running for");
    killed.kill();
    let left = attacks(&site, &admin);
    assert!(
        left.iter()
            .all(|it| it["awaits_traffic"] == false && it["ends_in"].as_f64().unwrap() <= 30.0),
        "{left:?}"
    );
}

#[test]
fn a_liar_stops_the_drill_before_any_attack_and_an_idle_attack_fails_it() {
    let site = Site::relayed(3, 1);
    let (mut receiver, _relay) =
        (site.receive("--out out --once --allow-bond --timeout 2s"), site.relay(1));
    let (second, third) = (proxy(&site, &[2]), proxy(&site, &[3]));
    drill(&site, &[&second.1], "--carry files --bond --attack flip --probability 0").exits(1);
    site.run(&format!("attack add flip --admin {}", third.1)).exits(0);
    let log = second.0.stderr();
    drill(&site, &[&second.1], "--carry files").exits(1).says("lies come on path 3");
    assert!(second.0.stderr() == log && log.contains("(flip 0.0% on 2)") && !receiver.exited());
}
