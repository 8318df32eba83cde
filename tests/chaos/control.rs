//! `vpec attack`, and what a proxy says of its attacks.

use std::process::Command;

use serde_json::{Value, json};

use crate::common::{Process, Site, needs, random_bytes};

/// A proxy with no attack in place of these relays, and its admin endpoint.
pub fn proxy(site: &Site, paths: &[usize]) -> (Process, String) {
    let files: String = paths.iter().map(|path| format!(" -c keys/relay-{path}.toml")).collect();
    let mut proxy = site.run(&format!("chaos{files} --admin 127.0.0.1:0"));
    let admin = proxy.event("ready")["admin"].as_str().unwrap().to_owned();
    (proxy, admin)
}

pub fn attacks(site: &Site, admin: &str) -> Vec<Value> {
    site.run(&format!("attack ls --admin {admin}")).exits(0).events("attack")
}

#[test]
fn attacks_are_added_with_a_direction_and_a_length_and_are_shown_and_removed() {
    needs::programs("curl");
    let site = Site::relayed(3, 1);
    let (_receiver, (mut chaos, admin)) = (site.receive("--out out"), proxy(&site, &[1, 2, 3]));
    let attack = |words: &str| site.run(&format!("attack {words} --admin {admin}"));
    site.write("file", random_bytes(1, 2_000_000));
    // Only the sender's side has packets for `flip`.
    for (id, direction, fires) in [(1, "to-sender", false), (2, "upstream", true)] {
        attack(&format!("add flip --on 2 --direction {direction} --length 10m")).exits(0);
        site.send(&format!("file --to {id}")).exits(0);
        let metrics =
            Command::new("curl").args(["-s", &format!("{admin}/metrics")]).output().unwrap().stdout;
        let left = format!("vpec_attack_seconds_left{{id=\"{id}\",attack=\"flip\"}} 5");
        assert!(String::from_utf8(metrics).unwrap().contains(&left));
        assert_eq!(attack(&format!("rm {id}")).exits(0).event("attack")["fired"] != 0, fires);
    }
    attack("rm 1").exits(2).says("no attack has this id");
    attack("add flip --on 4").exits(2).says("choose from 1, 2, 3");

    attack("add delay --delay 200ms --length 300ms").exits(0);
    chaos.says("attack 3 (delay 200ms on 1) is over; it fired 0 times, so it has tested nothing");
    attack("add silent --on 3").exits(0);
    let states: Vec<_> =
        attacks(&site, &admin).iter().map(|it| json!([it["active"], it["ends_in"]])).collect();
    assert_eq!(states, [json!([false, 0.0]), json!([true, null])]);
    attack("rm --all").exits(0);
    assert!(attacks(&site, &admin).is_empty());
}

#[test]
fn neither_a_ping_nor_a_reload_uses_up_a_scenario() {
    let site = Site::relayed(3, 1);
    site.write("s.toml", "[[attack]]\nname = 'flip'\nlength = '1h'");
    let (_receiver, mut chaos) =
        (site.receive("--out out"), site.chaos("--scenario s.toml --admin 127.0.0.1:0"));
    let admin = chaos.event("ready")["admin"].as_str().unwrap().to_owned();
    site.run("ping -c keys/sender.toml").exits(0);
    chaos.signal("HUP").says("reloaded the configuration");
    assert_eq!(attacks(&site, &admin)[0]["ends_in"], 3600.0);
    site.send("s.toml").exits(0);
    assert_eq!(attacks(&site, &admin)[0]["awaits_traffic"], false);
}

#[test]
fn the_proxys_help_lists_only_what_it_can_do() {
    let help = String::from_utf8(Site::empty().run("chaos --help").exits(0).stdout()).unwrap();
    assert!(
        help.contains("  forge ") && !help.contains("worst-case") && !help.contains("broken-hash")
    );
}
