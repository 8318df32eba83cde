//! Bad arguments and scenarios exit 2, with the cause and the remedy.

use crate::common::Site;

#[track_caller]
fn refused(site: &Site, words: &str, cause: &str) {
    let error = site.run(words).exits(2).event("error");
    assert!(error["message"].as_str().unwrap().contains(cause), "{words}: {error}");
}

#[test]
fn bad_arguments() {
    let site = Site::relayed(3, 1);
    site.write("file", "precious");
    let one = "chaos -c keys/relay-1.toml";
    for (words, cause) in [
        ("drill --attack froge", "the nearest is `forge`"),
        ("drill --attack flip --on 0", "choose from 1, 2, 3"),
        ("drill --on 99", "choose from 1, 2, 3"),
        ("drill --at-once 0", "at least 1"),
        ("drill --delay 0s", "holds nothing back"),
        ("drill --attack late-and-forge --on 1", "at least 2"),
        ("drill --probability 2", "from 0 to 1"),
        ("drill --paths 4 --tolerate 2", "at least 2T + 1"),
        ("drill --attack forge --paths 16", "at most 9"),
        ("drill --attack worst-case --tolerate 2 --on 1", "at least 2"),
        ("drill file --attack worst-case", "with no FILE"),
        ("drill --store --timeout 1s", "cannot be used with"),
        ("drill absent", "name a file"),
        ("drill keys", "not a regular file"),
        ("drill --report absent/r.html", "cannot write --report"),
        ("drill file --report ./file", "the drill reads that file"),
        (one, "name an --attack"),
        (&format!("{one} --attack flip --on 2"), "choose from 1"),
        (&format!("{one} --attack forge"), "at least 2 relays"),
        (&format!("{one} -c keys/relay-1.toml --attack flip"), "same path"),
        (&format!("{one} -c keys/relay-2.toml --attack worst-case"), "vpec drill"),
        (&format!("{one} -c keys/relay-2.toml --attack broken-hash"), "vpec drill"),
        ("drill --carry udp --min-rate 1MB", "is for --carry files"),
        ("attack add delay --delay 200 --admin 1", "give a unit"),
        ("chaos -c keys/sender.toml --attack flip", "needs \"relay\""),
    ] {
        refused(&site, words, cause);
    }
    assert_eq!(site.text("file"), "precious");
}

#[test]
fn a_scenario_can_be_checked_without_running_it() {
    let site = Site::empty();
    site.write("s.toml", include_str!("../../config/scenario.toml"));
    let event = site.run("check -c s.toml").exits(0).event("check");
    assert_eq!(event["description"], "a scenario with 4 attacks (flip, forge, delay, roam)");
    site.write("s.toml", "role = 'scenario'\n[[attack]]\nname = 'froge'");
    refused(&site, "check -c s.toml", "attack 1: there is no attack `froge`");
}

#[test]
fn bad_scenarios() {
    let site = Site::empty();
    for (text, cause) in [
        ("version = 2", "version 2, and this vpec reads version 1"),
        ("version = 1", "lists no attack"),
        (
            "[[attack]]\nname = 'flip'\nlenght = '1s'",
            "line 3: unknown key `lenght`; the nearest valid key is `length`",
        ),
        (
            "[[attack]]\nname = 'flip'\nduration = '1s'",
            "the keys here are: name, paths, at_once, direction, from_now, start, length",
        ),
        ("[[attack]]\nname = 'flip'\nstart = 'soon'", "line 3"),
        ("[[attack]]\nname = 'flip'\n[[attack]]\nname = 'loss'\npaths = [4]", "attack 2: path 4"),
        ("[[attack]]\nname = 'flip'\nlength = '0s'", "never starts"),
        ("[[attack]]\nname = 'flip'\npaths = []", "at least one path"),
    ] {
        site.write("s.toml", text);
        refused(&site, "drill --scenario s.toml", cause);
    }
}
