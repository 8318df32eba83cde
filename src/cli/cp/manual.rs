//! Holds the manual's tables of flags to the parser.

use std::collections::BTreeSet;

use clap::CommandFactory;

use super::foreign::{HARMLESS, REFUSED, split};
use crate::cli::Cli;

const PAGE: &str = include_str!("../../../docs/rsync.md");

/// The flags that the manual lists under `heading`, in the first column of a table or else in its text.
fn listed(heading: &str) -> BTreeSet<String> {
    let section = PAGE.split("\n## ").find(|it| it.starts_with(heading)).unwrap();
    let rows: Vec<_> =
        section.lines().filter_map(|line| line.strip_prefix('|')?.split('|').next()).collect();
    let quoted = if rows.is_empty() { vec![section] } else { rows }
        .into_iter()
        .flat_map(|it| it.split('`').skip(1).step_by(2));
    quoted
        .filter(|it| it.starts_with('-'))
        .map(|it| it.split([' ', '=']).next().unwrap().to_owned())
        .collect()
}

fn spellings(name: Option<&str>, letter: Option<char>) -> impl Iterator<Item = String> {
    name.map(|it| format!("--{it}")).into_iter().chain(letter.map(|it| format!("-{it}")))
}

fn of_table(written: &str) -> impl Iterator<Item = String> {
    written
        .split_whitespace()
        .map(split)
        .flat_map(|(name, _, letter)| spellings(Some(name), letter))
}

#[test]
fn the_manual_lists_just_the_flags_that_are_taken_ignored_and_refused() {
    let mut vpec = Cli::command();
    vpec.build();
    let shown = vpec.find_subcommand("cp").unwrap().get_arguments().filter(|it| !it.is_hide_set());
    let taken = shown.flat_map(|it| spellings(it.get_long(), it.get_short())).collect();
    let refused = REFUSED.iter().flat_map(|(flags, _)| of_table(flags)).collect();
    for (heading, flags) in
        [("Flags", taken), ("Ignored", of_table(HARMLESS).collect()), ("Refused", refused)]
    {
        let wrong: Vec<_> = listed(heading).symmetric_difference(&flags).cloned().collect();
        assert!(wrong.is_empty(), "{heading}: {wrong:?}");
    }
}
