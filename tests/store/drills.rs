//! `vpec drill --store`.

use serde_json::{Value, json};

use crate::common::{Site, wait_for};

fn drill(flags: &str) -> Vec<Value> {
    let site = Site::empty();
    let mut process = site.run(&format!("drill --store --seed 1 {flags}"));
    // Each attack is seconds of work, so a busy machine is told from a hang one attack at a time.
    while !process.exited() {
        let ended = process.events("drill").len();
        wait_for("an attack to end", || {
            (process.exited() || process.events("drill").len() > ended).then_some(())
        });
    }
    let runs = process.exits(0).events("drill");
    for run in &runs {
        assert!(run["wrong_bytes"] == 0 && run["bytes"].as_u64().unwrap() > 100_000, "{run}");
        assert!(run["passed"] == true && run["breaches"] == json!([]), "{run}");
    }
    runs
}

#[test]
fn every_attack_is_noticed_at_every_node_and_none_needs_mixing() {
    let runs = drill("");
    let noticed = [
        ("rot", "liars"),
        ("stale", "stale"),
        ("silence", "late"),
        ("coefficients", "liars"),
        ("forgery", "liars"),
    ];
    assert_eq!(runs.len(), noticed.len());
    for (run, (attack, list)) in runs.iter().zip(noticed) {
        assert_eq!((&run["attack"], &run["mixed_repairs"]), (&json!(attack), &json!(0)));
        // False weights over true data are no lie, so some rounds of that attack go unnamed.
        let named = run[list].as_array().unwrap().len();
        assert!(named == 5 || (attack == "coefficients" && named > 0), "{run}");
    }
}

#[test]
fn pure_forgery_reaches_mixing_and_then_the_limit() {
    let run = drill("--pure --attack forgery").remove(0);
    let mixed = run["growth"].as_array().unwrap();
    assert_eq!(run["mixed_repairs"], mixed.len());
    assert!(
        mixed.len() >= 2 && mixed.iter().all(|repair| repair["to_bits"].as_u64().unwrap() <= 28)
    );
    assert!(run["refused_repairs"].as_u64().unwrap() >= 1, "{run}");
}

#[test]
fn pure_repairs_survive_false_coefficients_and_two_liars() {
    assert_eq!(drill("--pure --attack coefficients").len(), 1);
    assert_eq!(drill("--pure --attack rot --tolerate 2")[0]["rounds"], 8);
}

#[test]
fn a_drill_that_cannot_run_says_what_can() {
    let site = Site::empty();
    site.run("drill --store --paths 3").exits(2).says("from 5 to 16 nodes");
    site.run("drill --store --attack flood").exits(2).says("rot, stale, silence");
}
