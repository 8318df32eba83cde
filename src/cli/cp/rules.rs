//! `--exclude`, `--include` and `--exclude-from`, whose order among one another matters.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches, value_parser};

use crate::cli::Failure;
use crate::text::escape_path;
use crate::wire::sync::Rule;

const FLAGS: [(&str, &str, &str); 3] = [
    (
        "exclude",
        "PATTERN",
        "Leave out what matches, and never delete it. The first pattern that matches decides",
    ),
    ("include", "PATTERN", "Do not leave out what matches, whatever a later pattern says"),
    (
        "exclude-from",
        "FILE",
        "Take an --exclude from each line of this file, or - for standard input",
    ),
];

/// Each flag with its value, as they were given.
pub(super) struct RuleArgs(Vec<(&'static str, OsString)>);

impl clap::Args for RuleArgs {
    fn augment_args(command: Command) -> Command {
        command.args(FLAGS.map(|(name, value, help)| {
            let flag =
                Arg::new(name).long(name).value_name(value).help(help).allow_hyphen_values(true);
            flag.action(ArgAction::Append).value_parser(value_parser!(OsString))
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for RuleArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut given = Vec::new();
        for (name, ..) in FLAGS {
            let values = matches.get_many::<OsString>(name).into_iter().flatten();
            given.extend(
                matches
                    .indices_of(name)
                    .into_iter()
                    .flatten()
                    .zip(values.map(|it| (name, it.clone()))),
            );
        }
        given.sort();
        Ok(Self(given.into_iter().map(|(_, flag)| flag).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}

impl RuleArgs {
    /// A pattern may start with `+ ` or `- `, which says what it is, and `!` forgets those before it.
    pub fn read(&self) -> Result<Vec<Rule>, Failure> {
        let mut rules = Vec::new();
        for (flag, value) in &self.0 {
            let patterns = match *flag {
                "exclude-from" => read_lines("--exclude-from", value.as_ref())?,
                _ => vec![value.as_bytes().to_vec()],
            };
            for pattern in patterns {
                match &pattern[..] {
                    [] => {}
                    b"!" => rules.clear(),
                    [b'+', b' ', rest @ ..] => rules.push(Rule::Include(rest.to_vec())),
                    [b'-', b' ', rest @ ..] => rules.push(Rule::Exclude(rest.to_vec())),
                    _ if *flag == "include" => rules.push(Rule::Include(pattern)),
                    _ => rules.push(Rule::Exclude(pattern)),
                }
            }
        }
        Ok(rules)
    }
}

/// Without empty lines, and those that start with `#` or `;`.
pub(super) fn read_lines(flag: &str, file: &Path) -> Result<Vec<Vec<u8>>, Failure> {
    let mut text = Vec::new();
    let read = match file.as_os_str() == "-" {
        true => std::io::stdin().read_to_end(&mut text),
        false => std::fs::File::open(file).and_then(|mut file| file.read_to_end(&mut text)),
    };
    let refuse = |why: &dyn std::fmt::Display| {
        Failure::usage(format_args!("cannot read {flag} {}: {why}", escape_path(file)))
    };
    read.map_err(|error| refuse(&error))?;
    // A pattern that is misread would fail to protect what it names from --delete.
    if text.contains(&0) {
        text = crate::text::decode(&text)
            .filter(|it| !it.contains('\0'))
            .map(String::into_bytes)
            .ok_or_else(|| refuse(&"it has zero bytes; give one name on each line"))?;
    }
    let lines = text
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(&text)
        .split(|byte| b"\r\n".contains(byte));
    Ok(lines.filter(|line| !matches!(line, [] | [b'#' | b';', ..])).map(<[u8]>::to_vec).collect())
}
