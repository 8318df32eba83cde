//! `--exclude`, `--include` and their `-from` forms, whose order among one another matters.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches, value_parser};

use crate::cli::Failure;
use crate::files::outputs::open_input;
use crate::sys::Blocking;
use crate::sys::is_descriptor;
use crate::text::{escape, escape_path, read_at_most, shorten};
use crate::wire::sync::Rule;

/// The most bytes in a file of patterns, with its comments, and in a list of files.
const MAX_PATTERN_FILE: u64 = 16 << 20;
pub(super) const MAX_LIST: u64 = 256 << 20;
/// A file that has no line end within this many bytes is no list, and is not read further.
const MAX_FIRST_LINE: u64 = 1 << 20;

const FLAGS: [(&str, &str, &str); 4] = [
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
    ("include-from", "FILE", "The same for --include"),
];

/// Each flag with its value, in the order in which they were given.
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
    /// The rules that the flags give. A pattern that starts with `+ ` is an include and one with `-
    /// ` an exclude, and `!` forgets all rules before it.
    pub fn read(&self, ends_in_zeros: bool) -> Result<Vec<Rule>, Failure> {
        let mut rules = Vec::new();
        for (flag, value) in &self.0 {
            let patterns = match *flag {
                "exclude-from" | "include-from" => read_lines(
                    &format!("--{flag}"),
                    value.as_ref(),
                    MAX_PATTERN_FILE,
                    ends_in_zeros,
                )?,
                _ => vec![value.as_bytes().to_vec()],
            };
            if let Some(padded) =
                patterns.iter().find(|it| it.ends_with(b" ") || it.ends_with(b"\t"))
            {
                let shown = shorten(&escape(padded), 200);
                tracing::warn!(
                    "the pattern \"{shown}\" ends in white space, so it matches only names that do"
                );
            }
            for pattern in patterns {
                match &pattern[..] {
                    [] => {}
                    b"!" => rules.clear(),
                    [b'+', b' ', rest @ ..] => rules.push(Rule::Include(rest.to_vec())),
                    [b'-', b' ', rest @ ..] => rules.push(Rule::Exclude(rest.to_vec())),
                    _ if flag.starts_with("include") => rules.push(Rule::Include(pattern)),
                    _ => rules.push(Rule::Exclude(pattern)),
                }
            }
        }
        Ok(rules)
    }
}

/// The lines of `file`, except empty lines and comments, which start with `#` or `;`. Names that end in
/// zero bytes are all taken as they are.
pub(super) fn read_lines(
    flag: &str,
    file: &Path,
    limit: u64,
    ends_in_zeros: bool,
) -> Result<Vec<Vec<u8>>, Failure> {
    let refuse = |why: &dyn std::fmt::Display| {
        Failure::usage(format_args!("cannot read {flag} {}: {why}", escape_path(file)))
    };
    let line_ends: &[u8] = if ends_in_zeros { b"\0" } else { b"\r\n" };
    let mut text = read_list(file, limit, line_ends).map_err(|error| refuse(&error))?;
    if ends_in_zeros {
        return Ok(text
            .split(|byte| *byte == 0)
            .filter(|it| !it.is_empty())
            .map(<[u8]>::to_vec)
            .collect());
    }
    // A pattern that is misread would fail to protect what it names from --delete.
    if text.contains(&0) {
        text = crate::text::decode(&text).map(String::into_bytes).ok_or_else(|| {
            refuse(&"it has zero bytes; give one name on each line, in UTF-8, or give --from0")
        })?;
    }
    let lines = text
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(&text)
        .split(|byte| b"\r\n".contains(byte));
    Ok(lines.filter(|line| !matches!(line, [] | [b'#' | b';', ..])).map(<[u8]>::to_vec).collect())
}

fn read_list(file: &Path, limit: u64, line_ends: &[u8]) -> io::Result<Vec<u8>> {
    let opened =
        if file == "-" || is_descriptor(file) { open_input(file) } else { File::open(file) };
    let (mut input, mut start) = (Blocking(opened?), Vec::new());
    input.by_ref().take(MAX_FIRST_LINE).read_to_end(&mut start)?;
    match start.len() as u64 == MAX_FIRST_LINE {
        false => Ok(start),
        true if start.iter().any(|byte| line_ends.contains(byte)) => {
            read_at_most(start.chain(input), limit)
        }
        true => Err(io::Error::other("its first line is over 1 MiB, which is the limit")),
    }
}
