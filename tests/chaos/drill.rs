//! `vpec drill`, over real QUIC.

use serde_json::{Value, json};

use crate::common::{Process, Site, VPEC, random_bytes, wait_for};

/// The events of a drill, which may take as long as it keeps producing them.
fn events_of(drill: &mut Process) -> Vec<Value> {
    while !drill.exited() {
        let seen = drill.stdout().len();
        wait_for("a result", || (drill.exited() || drill.stdout().len() > seen).then_some(()));
    }
    drill.events("drill")
}

/// The events of a drill that passes.
#[track_caller]
fn drills(words: &str) -> Vec<Value> {
    let site = Site::empty();
    let mut drill = site.run(&format!("drill {words}"));
    let events = events_of(&mut drill);
    for event in &events {
        assert!(event["passed"] == true && event["wrong_bytes"] == 0, "{words}: {event}");
    }
    drill.exits(0);
    events
}

#[track_caller]
fn drill(words: &str) -> Value {
    let [event] = drills(words).try_into().unwrap();
    event
}

fn number(event: &Value, field: &str) -> u64 {
    event[field].as_u64().unwrap()
}

/// The attacks that `--help` lists.
fn attack_names() -> Vec<String> {
    let site = Site::empty();
    let help = site.run("drill --help").exits(0).stdout();
    let list =
        String::from_utf8(help).unwrap().split("attacked paths do:\n").nth(1).unwrap().to_owned();
    list.lines()
        .take_while(|line| !line.is_empty())
        .filter_map(|line| Some(line.split_whitespace().next()?.to_owned()))
        .collect()
}

#[test]
fn every_attack_on_t_paths_ends_in_an_identical_file_in_every_mode() {
    let (events, names) = (drills("--paths 5 --tolerate 2"), attack_names());
    let ran: Vec<_> = events
        .iter()
        .map(|e| (e["attack"].as_str().unwrap(), e["pure"] == true, e["bond"] == true))
        .collect();
    let expected: Vec<_> = names
        .iter()
        .flat_map(|name| [(&name[..], false, false), (name, true, false), (name, false, true)])
        .collect();
    assert_eq!(ran, expected);
    for event in &events {
        assert!(event["failure"].is_null() && event["files"] == 1, "{event}");
        assert_eq!(number(event, "fired") > 0, event["attack"] != "none", "{event}");
        assert_eq!(
            event["within_budget"],
            event["attack"] != "late-and-forge" && event["attack"] != "broken-hash"
        );
        if event["bond"] == true {
            assert_eq!(event["audited_blocks"], event["blocks"], "{event}");
        }
        let on = event["on"].as_array().unwrap();
        assert!(event["liars"].as_array().unwrap().iter().all(|path| on.contains(path)), "{event}");
    }
    // Pure mode waits long enough for a busy machine, so there every lie is seen.
    for event in events.iter().filter(|event| event["pure"] == true) {
        match event["attack"].as_str().unwrap() {
            "flip" | "substitute" | "header" | "impersonate" => {
                assert_eq!(event["liars"], json!([1, 2]))
            }
            "forge" | "worst-case" => assert!(number(event, "repaired_blocks") > 0, "{event}"),
            "silent" | "stall" | "blackhole" => assert_eq!(event["late"], json!([1, 2]), "{event}"),
            _ => {}
        }
    }
}

#[test]
fn coded_and_bonded_datagrams_and_their_repeats_outlast_attacks() {
    for words in ["flip --probability 0.5", "flip --probability 0.5 --bond", "replay --bond"] {
        let event = drill(&format!("--carry udp --attack {words}"));
        assert!(event["missing_bytes"] == 0 && event["liars"] == json!([1]), "{event}");
    }
    assert!(number(&drill("--carry udp --attack flip --on 1,2"), "missing_bytes") > 0);
    let site = Site::empty();
    site.run("drill --carry udp --pure").exits(2).says("are for --carry files");
    site.run("drill --carry udp --attack worst-case").exits(2).says("is for files");
}

#[test]
fn beyond_t_paths_every_attack_ends_in_an_identical_file_or_a_clear_failure() {
    let site = Site::empty();
    let mut events = events_of(&mut site.run("drill --on 1,3 --at-once 2 --timeout 5s"));
    events.retain(|event| event["pure"] == false && event["attack"] != "none");
    assert_eq!(events.len(), 2 * (attack_names().len() - 1));
    for event in events {
        // An attack on two of three paths can keep the ends from meeting, and then has tested nothing.
        let never_met =
            event["breaches"] == json!(["the two ends never met, so nothing was tested"]);
        assert!((event["passed"] == true || never_met) && event["wrong_bytes"] == 0, "{event}");
        assert_eq!(event["within_budget"], false);
        match event["failure"].as_str() {
            Some(why) => assert!(why.contains("no progress for 5s: "), "{event}"),
            // A bonded transfer needs only one true path.
            None => assert!(
                event["files"] == 1 && (event["attack"] != "flip" || event["bond"] == true),
                "{event}"
            ),
        }
    }
}

#[test]
fn with_the_hash_broken_and_a_path_late_the_audit_alone_stops_a_forgery() {
    let coded = drill("--attack broken-hash");
    assert!(
        number(&coded, "repaired_blocks") > 0 && number(&coded, "unprotected_blocks") == 0,
        "{coded}"
    );
    assert_eq!(drill("--attack broken-hash --bond")["liars"], json!([1]));
    // The same attack, with no audit.
    let pure =
        Site::empty().run("drill --attack broken-hash --pure --delay 7s").exits(0).event("drill");
    assert!(number(&pure, "wrong_bytes") > 0 && number(&pure, "unprotected_blocks") > 0, "{pure}");
}

#[test]
fn beyond_t_paths_the_pure_code_can_be_fooled_and_the_drill_sees_it() {
    let event = Site::empty().run("drill --attack forge --on 1,2 --pure").exits(0).event("drill");
    assert!(number(&event, "wrong_bytes") > 0 && event["within_budget"] == false, "{event}");
}

#[test]
fn the_worst_case_erases_exactly_the_bound_and_nothing_once_the_fingerprint_is_on() {
    let points =
        [(3, 1, 2), (4, 1, 2), (5, 2, 4), (6, 2, 4), (7, 3, 6), (8, 3, 6), (10, 4, 9), (9, 4, 9)];
    for (paths, tolerate, uncertain) in points {
        let words =
            format!("--attack worst-case --no-repair --paths {paths} --tolerate {tolerate}");
        let pure = drill(&format!("{words} --pure"));
        assert_eq!(
            number(&pure, "erased_bytes") * paths,
            number(&pure, "bytes") * uncertain,
            "{pure}"
        );
        assert_eq!(pure["bound"], uncertain as f64 / paths as f64);
        assert_eq!(number(&pure, "fired"), 12 * tolerate, "{pure}");

        let checked = drill(&words);
        assert!(checked["erased_bytes"] == 0 && checked["files"] == 1, "{checked}");
    }
}

#[test]
fn each_point_of_the_curve_costs_its_rate_and_erases_its_bound() {
    let points = [
        (3, 1, (2, 3), 1. / 2.),
        (3, 1, (1, 3), 2. / 3.),
        (3, 1, (0, 1), 1.),
        (5, 2, (4, 5), 1. / 3.),
        (5, 2, (2, 5), 3. / 5.),
        (8, 3, (3, 4), 1. / 5.),
        (8, 3, (3, 8), 7. / 20.),
    ];
    for (paths, tolerate, (part, whole), rate) in points {
        let code = format!("--paths {paths} --tolerate {tolerate} --max-erasure {part}/{whole}");
        let event = drill(&format!("--attack worst-case --pure --no-repair {code}"));
        let (bytes, erased) = (number(&event, "bytes"), number(&event, "erased_bytes"));
        // Time-sharing rounds each part down to whole columns.
        let rounding = if (part, whole) == (3, 8) { bytes / 200 } else { 0 };
        let bound = bytes * part / whole;
        assert!((bound - rounding..=bound).contains(&erased), "{event}");
        let cost = number(&event, "wire_bytes") as f64 / (bytes as f64 * f64::from(paths) * rate);
        assert!((1.0..1.04).contains(&cost), "{cost}: {event}");
    }
}

#[test]
fn forgery_reaches_the_ambiguous_branch_at_the_widest_promised_codes() {
    for (paths, tolerate) in [(6, 1), (7, 2), (9, 4)] {
        let event = drill(&format!(
            "--attack forge --pure --no-repair --paths {paths} --tolerate {tolerate}"
        ));
        assert!(number(&event, "erased_bytes") > 0 && event["liars"] == json!([]), "{event}");
    }
}

#[test]
fn the_example_scenario_runs_each_of_its_attacks() {
    let site = Site::empty();
    site.write("scenario.toml", include_str!("../../config/scenario.toml"));
    let event = site.run("drill --scenario scenario.toml").exits(0).event("drill");
    assert!(event["attack"] == "scenario" && event["within_budget"] == true, "{event}");
}

#[test]
fn an_attack_that_never_fires_fails_the_drill() {
    let site = Site::empty();
    site.write("zeros", vec![0; 600_000]);
    for words in ["--attack flip --probability 0", "zeros --attack late-and-forge --pure"] {
        let event = site.run(&format!("drill {words}")).exits(1).event("drill");
        assert!(event["breaches"][0].as_str().unwrap().contains("never fired"), "{event}");
    }
}

#[test]
fn a_path_that_flaps_comes_back_when_its_attack_ends() {
    let site = Site::empty();
    let flap = "name = 'flap'\npaths = [1]\nlength = '1s'\ndelay = '1h'";
    let stop = "name = 'silent'\npaths = [2]\nstart = '1s'";
    site.write("s.toml", format!("[[attack]]\n{flap}\n[[attack]]\n{stop}"));
    assert_eq!(site.run("drill --scenario s.toml").exits(0).event("drill")["files"], 1);
}

#[test]
fn the_seed_decides_which_blocks_are_attacked() {
    let words = |seed| format!("--attack forge --pure --no-repair --probability 0.5 --seed {seed}");
    let erased = |seed| number(&drill(&words(seed)), "erased_bytes");
    assert_eq!(erased(7), erased(7));
    assert_ne!(erased(7), erased(8));
}

#[test]
fn people_get_a_table_and_a_report_and_no_files_are_left_behind() {
    let site = Site::empty();
    site.write("tmp/a <b>.bin", random_bytes(1, 2_000_000));
    let mut command = std::process::Command::new(VPEC);
    command.current_dir(site.path("")).env("TMPDIR", site.path("tmp"));
    command.args(["drill", "tmp/a <b>.bin", "--attack", "forge", "--pure", "--report", "r.html"]);
    let text = String::from_utf8(Process::spawn(&mut command).exits(0).stdout()).unwrap();
    let row = text.lines().find(|line| line.starts_with("forge")).unwrap();
    assert!(row.contains("repaired") && row.ends_with("suspect"), "{text}");
    assert!(text.contains("Every promise held"), "{text}");
    let page = site.text("r.html");
    assert!(page.contains("a &lt;b&gt;.bin") && page.contains("This block is ambiguous"));
    assert_eq!(std::fs::read_dir(site.path("tmp")).unwrap().count(), 1);
}

#[test]
fn the_report_shows_packets_that_waited_behind_a_held_frame() {
    let site = Site::empty();
    for attack in ["delay --delay 3s", "stall", "silent"] {
        site.run(&format!("drill --attack {attack} --on 2 --report r.html")).exits(0);
        let page = site.text("r.html");
        let proxy = page.split("What the ").nth(1).unwrap();
        let rows: Vec<_> = proxy.split(">path ").skip(1).collect();
        let held = |row: &str| row.matches("held back").count();
        let blocks = rows[1].matches("<rect").count();
        assert!(
            held(rows[0]) + held(rows[2]) == 0 && held(rows[1]) > blocks / 2,
            "{attack}: {proxy}"
        );
    }
}

#[test]
fn the_table_fits_80_columns_and_gives_each_run_its_own_blame() {
    let mut drill = std::process::Command::new(VPEC);
    let mut drill = Process::spawn(drill.arg("drill"));
    let text = wait_for("three attacks", || {
        String::from_utf8(drill.stdout()).ok().filter(|text| text.contains("\nsilent"))
    });
    drill.signal("INT").exits(1);
    assert!(text.lines().all(|line| line.len() <= 80), "{text}");
    let flip: Vec<_> = text.lines().skip_while(|line| !line.starts_with("flip on 1")).collect();
    assert!(flip[0].contains("default        identical"), "{text}");
    let pure = flip.iter().find(|line| line.contains("--pure")).unwrap();
    assert!(
        pure.contains("identical") && pure.contains("B/s") && pure.ends_with("1 lied"),
        "{text}"
    );
}

#[test]
fn the_manual_describes_every_attack() {
    let (manual, names) = (include_str!("../../docs/drills.md"), attack_names());
    assert!(names.len() >= 27);
    assert!(names.iter().all(|name| manual.contains(&format!("\n| `{name}` | "))));
}

#[test]
fn the_promises_hold_with_a_receiver_that_dials() {
    for words in
        ["--attack forge", "--attack replay", "--attack reset --tcp", "--attack flip --carry udp"]
    {
        drills(&format!("--receiver-dials {words}"));
    }
}

#[test]
fn a_connection_outlasts_attacks_within_the_budget_and_is_reset_beyond_it() {
    for mode in ["", "--bond"] {
        let events = drills(&format!("--carry tunnel --attack flip,silent,reset {mode}"));
        assert_eq!(Vec::from_iter(events.iter().map(|it| number(it, "missing_bytes"))), [0; 3]);
    }
    let cut = drill("--carry tunnel --attack flip --on 1,2 --timeout 3s");
    assert!(cut["failure"].is_string() && number(&cut, "missing_bytes") > 0, "{cut}");
}

#[test]
fn a_gate_fails_what_is_untested_undelivered_slow_or_late() {
    let site = Site::empty();
    for (words, breach) in [
        ("blackhole --on 1,2,3 --timeout 1s", "nothing was tested"),
        ("flip --on 1,2 --timeout 2s --must-deliver", "were not delivered"),
        ("flip --link-rate 40Mbit --min-rate 100Mbit", "below --min-rate"),
        ("flip --carry tunnel --link-delay 30ms --max-delay 20ms", "at most 20ms"),
    ] {
        let event = site.run(&format!("drill --attack {words}")).exits(1).event("drill");
        assert!(event["breaches"].to_string().contains(breach), "{event}");
    }
    site.run("drill --attack flip --must-deliver --min-rate 100kbit --link-delay 1ms,2ms,30ms --report r.html").exits(0);
    assert!(site.text("r.html").contains("path 3 has no limit, a round trip of 30 ms and 0% loss"));
}
