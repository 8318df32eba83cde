//! `vpec drill` on links that are slow, long or lossy.

use serde_json::json;

use crate::common::Site;

#[test]
fn a_liar_beside_a_slow_honest_path_is_caught() {
    let words =
        "drill --attack flip --on 3 --link-rate 16Mbit,4Mbit,2MB --link-delay 40ms --link-loss 1%";
    let event = Site::empty().run(words).exits(0).event("drill");
    assert_eq!((&event["passed"], &event["liars"]), (&json!(true), &json!([3])), "{event}");
    let least_seconds = event["bytes"].as_f64().unwrap() / 2.0 / 500_000.0;
    assert!(event["seconds"].as_f64().unwrap() > least_seconds, "the link has no limit: {event}");
}

#[test]
fn shapes_that_make_no_sense_are_refused() {
    for (words, cause) in [
        ("--link-delay 1ms,2ms", "--link-delay has 2 values for 3 paths"),
        ("--link-rate 20", "at least 100kbit"),
        ("--link-delay 40", "up to 2s"),
        ("--link-loss 1", "up to 20%"),
        ("--link-queue 1s --store", "cannot be used with"),
    ] {
        Site::empty().run(&format!("drill {words}")).exits(2).says(cause);
    }
}
