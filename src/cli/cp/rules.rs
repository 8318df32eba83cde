//! `--filter`, `-F`, `--exclude`, `--include` and their `-from` forms, whose order among one another matters.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches, value_parser};

use crate::cli::Failure;
use crate::files::filter::{BadRule, Line, Rule, RuleFile, Syntax, lines};
use crate::files::outputs::open_input;
use crate::sys::Blocking;
use crate::sys::is_descriptor;
use crate::text::{escape, escape_path, read_at_most, shorten};

/// The most bytes in a file of patterns, with its comments, and in a list of files.
const MAX_PATTERN_FILE: u64 = 16 << 20;
pub(super) const MAX_LIST: u64 = 256 << 20;
/// A file that has no line end within this many bytes is no list, and is not read further.
const MAX_FIRST_LINE: u64 = 1 << 20;
/// The most files that one command's rules may merge. A file that merges itself would never end.
const MAX_MERGES: usize = 256;

/// What the first `-F` stands for, and what the second does.
const FOLDER_RULES: [&str; 2] = ["dir-merge /.rsync-filter", "exclude .rsync-filter"];

const FLAGS: [(&str, &str, &str); 5] = [
    ("filter", "RULE", "A rule as in rsync, such as '- *.o', 'protect /keep' or ':- .gitignore'"),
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
        let flag = |name| {
            Arg::new(name)
                .action(ArgAction::Append)
                .value_parser(value_parser!(OsString))
                .help_heading("What is copied")
        };
        let per_folder =
            "Take rules from each folder's .rsync-filter. Twice, also leave those files out";
        command
            .args(FLAGS.map(|(name, value, help)| {
                let letter = (name == "filter").then_some('f');
                flag(name)
                    .long(name)
                    .short(letter)
                    .value_name(value)
                    .help(help)
                    .allow_hyphen_values(true)
            }))
            .arg(flag("F").short('F').num_args(0).default_missing_value("").help(per_folder))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for RuleArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut given = Vec::new();
        for name in FLAGS.map(|it| it.0).into_iter().chain(["F"]) {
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
    pub fn read(&self, ends_in_zeros: bool) -> Result<Vec<Rule>, Failure> {
        let (mut reader, mut folder_rules) =
            (Reader { ends_in_zeros, rules: Vec::new(), merges: 0 }, FOLDER_RULES.iter());
        for (flag, value) in &self.0 {
            let syntax = Syntax::Prefixed { is_include: flag.starts_with("include") };
            let (syntax, text) = match *flag {
                "F" => (Syntax::Rules, folder_rules.next().map_or(&[][..], |it| it.as_bytes())),
                "filter" => (Syntax::Rules, value.as_bytes()),
                _ => (syntax, value.as_bytes()),
            };
            let file = RuleFile { path: text.to_vec(), syntax, ..RuleFile::default() };
            match flag.ends_with("-from") {
                true => reader.merge(&format!("--{flag}"), &file)?,
                false => {
                    reader.take(file.parse_lines(&[text.to_vec()]).map_err(Failure::usage)?)?
                }
            }
        }
        Ok(reader.rules)
    }
}

struct Reader {
    ends_in_zeros: bool,
    rules: Vec<Rule>,
    merges: usize,
}

impl Reader {
    fn take(&mut self, lines: Vec<Line>) -> Result<(), Failure> {
        for line in lines {
            match line {
                Line::Clear => self.rules.clear(),
                Line::Merge(file) => self.merge("the rules in", &file)?,
                Line::Rule(rule) => {
                    if rule.text().ends_with(b" ") || rule.text().ends_with(b"\t") {
                        let shown = shorten(&escape(rule.text()), 200);
                        tracing::warn!(
                            "the pattern \"{shown}\" ends in white space, so it matches only names that do"
                        );
                    }
                    self.rules.push(rule);
                }
            }
        }
        Ok(())
    }

    /// `what` introduces the file in a message.
    fn merge(&mut self, what: &str, file: &RuleFile) -> Result<(), Failure> {
        let path = Path::new(OsStr::from_bytes(&file.path));
        self.merges += 1;
        if self.merges > MAX_MERGES {
            return Err(unreadable(
                what,
                path,
                &format_args!("more than {MAX_MERGES} files are merged; does one merge itself?"),
            ));
        }
        let lines = read_lines(what, path, MAX_PATTERN_FILE, self.ends_in_zeros)?;
        let parsed = if file.splits_words {
            file.parse_text(&lines.join(&b' '))
        } else {
            file.parse_lines(&lines)
        };
        self.take(parsed.map_err(|error| unreadable(what, path, &error))?)
    }
}

fn unreadable(what: &str, file: &Path, why: &dyn std::fmt::Display) -> Failure {
    Failure::usage(format_args!("cannot read {what} {}: {why}", escape_path(file)))
}

/// The lines of `file`, except empty lines and comments. Names that end in zero bytes are all taken as they are.
pub(super) fn read_lines(
    what: &str,
    file: &Path,
    limit: u64,
    ends_in_zeros: bool,
) -> Result<Vec<Vec<u8>>, Failure> {
    let line_ends: &[u8] = if ends_in_zeros { b"\0" } else { b"\r\n" };
    let text = read_list(file, limit, line_ends).map_err(|error| unreadable(what, file, &error))?;
    match ends_in_zeros {
        true => Ok(text
            .split(|byte| *byte == 0)
            .filter(|it| !it.is_empty())
            .map(<[u8]>::to_vec)
            .collect()),
        false => lines(&text).map_err(|error: BadRule| {
            unreadable(what, file, &format_args!("{error}, or give --from0"))
        }),
    }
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
