//! `vpec plan`.

use std::fs;
use std::path::Path;

use crate::CURVE;
use crate::set::{Run, vpec};

fn plan(flags: &str) -> Run {
    Run::of(&mut vpec(Path::new("."), &format!("plan {flags}")))
}

fn point(run: &Run) -> (f64, f64) {
    assert_eq!((run.code, run.event["event"].as_str()), (0, Some("plan")), "{}", run.log);
    (run.event["rate"].as_f64().unwrap(), run.event["max_erasure"].as_f64().unwrap())
}

#[track_caller]
fn assert_near(found: (f64, f64), expected: (f64, f64)) {
    assert!((found.0 - expected.0).abs() + (found.1 - expected.1).abs() < 1e-12, "{found:?}");
}

#[test]
fn each_point_of_the_curve_has_its_rate() {
    for (paths, tolerate, bearable, rate) in CURVE {
        let run = plan(&format!("--paths {paths} --tolerate {tolerate} --max-erasure {bearable}"));
        let (part, whole) = bearable.split_once('/').unwrap_or((bearable, "1"));
        assert_near(
            point(&run),
            (rate, part.parse::<f64>().unwrap() / whole.parse::<f64>().unwrap()),
        );
        assert_eq!(run.log, "");
    }
}

#[test]
fn the_default_is_the_polytope_point_and_a_looser_limit_changes_nothing() {
    assert_near(point(&plan("--paths 5 --tolerate 2")), (1.0 / 3.0, 0.8));
    assert_near(point(&plan("--paths 5 --tolerate 2 --max-erasure 1")), (1.0 / 3.0, 0.8));
    assert_near(point(&plan("--paths 4 --tolerate 0")), (0.25, 0.0));
    for quarter in ["0.25", "25%", "1/4"] {
        assert_near(point(&plan(&format!("--max-erasure {quarter}"))), (0.75, 0.25));
    }
}

#[test]
fn an_impossible_choice_says_what_to_change() {
    plan("--paths 4 --tolerate 2").assert_fails(2, "add paths or tolerate at most 1");
    plan("--paths 17 --tolerate 1").assert_fails(2, "from 1 to 16");
    plan("--max-erasure 25").assert_fails(2, "from 0 to 1");
    plan("--plot no/such/folder.svg").assert_fails(1, "cannot write no/such/folder.svg");
}

#[test]
fn a_choice_without_a_floor_says_what_to_change_and_each_remedy_works() {
    let run = plan("--paths 9 --tolerate 4");
    assert_near(point(&run), (0.2, 1.0));
    assert_eq!(run.event["has_floor"], false);
    assert!(run.log.contains("use --paths 10, --tolerate 3 or a --max-erasure"), "{}", run.log);
    assert!(plan("--paths 16 --tolerate 7").log.contains("use --tolerate 5 or"));
    for remedy in
        ["10 --tolerate 4", "9 --tolerate 3", "9 --tolerate 4 --max-erasure 0.9", "16 --tolerate 5"]
    {
        let run = plan(&format!("--paths {remedy}"));
        assert_eq!((&run.event["has_floor"], &run.log[..]), (&true.into(), ""), "{remedy}");
    }
}

#[test]
fn the_manual_shows_what_plan_prints_and_draws() {
    let folder = tempfile::tempdir().unwrap();
    let line = "plan --paths 5 --tolerate 2 --max-erasure 60% --plot curve.svg";
    let printed = String::from_utf8(vpec(folder.path(), line).output().unwrap().stdout).unwrap();
    assert!(include_str!("../../docs/code.md").contains(&format!("$ vpec {line}\n{printed}```")));
    let drawn = fs::read_to_string(folder.path().join("curve.svg")).unwrap();
    assert!(drawn == include_str!("../../docs/img/curve.svg"), "run `vpec {line}` in docs/img");
}

#[test]
fn the_plot_leaves_out_the_theorem_where_it_does_not_apply() {
    let folder = tempfile::tempdir().unwrap();
    for (choice, has_theorem) in
        [("1 --tolerate 0", true), ("8 --tolerate 3", true), ("9 --tolerate 4", false)]
    {
        Run::of(&mut vpec(folder.path(), &format!("plan --plot p.svg --paths {choice}")));
        let svg = fs::read_to_string(folder.path().join("p.svg")).unwrap();
        assert!(svg.contains("MDS time-sharing") && svg.trim_end().ends_with("</svg>"));
        assert_eq!(svg.contains("theorem"), has_theorem, "{choice}");
    }
}
