//! What `cp` prints and logs of its changes and its figures, in the forms that scripts for rsync parse.

mod format;
mod numbers;
mod stats;

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use clap::ArgAction;

use self::format::{Format, Setting, now};
use self::numbers::Numbers;
pub(super) use self::stats::Traffic;
use self::stats::{Stats, closing_lines};
use super::Manner;
use crate::cli::progress::Position;
use crate::cli::{Failure, Output, logging, summary};
use crate::copy::{Job, Route};
use crate::sync::Lock;
use crate::text::escape_path;
use crate::transfer::Report;
use crate::wire::change::{Action, Change};

const ITEMIZED: &str = "%i %n%L";
const NAMES: &str = "%n%L";
/// The words of rsync's `--info`, each of which may end in a level.
const TOPICS: &str =
    "all none backup copy del flist misc mount name nonreg progress remove skip stats symsafe";

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub(super) struct ReportArgs {
    /// List each change with what differs, as rsync does. Twice, also list what is unchanged
    #[arg(short, long, action = ArgAction::Count)]
    itemize_changes: u8,
    /// List each change in this format of rsync's, such as '%i %n%L'
    #[arg(long, value_name = "FORMAT", allow_hyphen_values = true)]
    out_format: Option<Format>,
    /// Print the copy's figures at the end
    #[arg(long)]
    stats: bool,
    /// Print those figures with units of 1,000. Twice, of 1,024
    #[arg(short, long, action = ArgAction::Count)]
    pub human_readable: u8,
    #[arg(long, alias = "no-h", hide = true)]
    no_human_readable: bool,
    #[arg(long, alias = "no-i", hide = true)]
    no_itemize_changes: bool,
    #[arg(long, alias = "no-v", hide = true)]
    no_verbose: bool,
    /// Add each change, each warning and the result to this file
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    /// The format of a change in that file [default: %i %n%L]
    #[arg(long, value_name = "FORMAT", allow_hyphen_values = true)]
    log_file_format: Option<Format>,
    /// What to print, as in rsync: progress2, name, stats1 or stats2
    #[arg(long, value_name = "TOPICS", value_delimiter = ',', value_parser = topic)]
    info: Vec<(String, u8)>,
    /// Accepted: a copy always resumes, and shows progress on a terminal
    #[arg(short = 'P', long = "progress", alias = "no-progress")]
    _progress: bool,
}

/// Which changes the receiver is to tell of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Telling {
    Nothing,
    Changes,
    Everything,
}

/// How changes are listed on standard output.
enum Listing {
    Nothing,
    /// As `send --dry-run` lists them.
    Paths,
    Lines(Format),
}

/// All that the arguments ask to have printed.
pub(super) struct Wishes {
    listing: Listing,
    lists_unchanged: bool,
    log: Option<(PathBuf, Format)>,
    shows_progress: bool,
    /// At 1 the closing lines are printed, and at 2 the table too.
    stats_level: u8,
    has_heading: bool,
    numbers: Numbers,
}

pub(super) struct Reporter {
    wishes: Wishes,
    setting: Setting,
    output: Output,
    log: Option<Arc<Log>>,
    stats: Mutex<Stats>,
    started: Instant,
}

struct Log(File);

fn topic(text: &str) -> Result<(String, u8), String> {
    let name = text.trim_end_matches(|it: char| it.is_ascii_digit()).to_ascii_lowercase();
    let level = if name == "none" { 0 } else { text[name.len()..].parse().unwrap_or(1) };
    TOPICS
        .split(' ')
        .any(|it| it == name)
        .then_some((name, level))
        .ok_or(format!("write some of: {TOPICS}"))
}

impl ReportArgs {
    fn level(&self, topic: &str) -> Option<u8> {
        self.info
            .iter()
            .rfind(|(name, _)| [topic, "all", "none"].contains(&name.as_str()))
            .map(|it| it.1)
    }

    pub fn wishes(&self, manner: Manner, is_dry_run: bool) -> Wishes {
        let (verbosity, speaks) =
            (if self.no_verbose { 0 } else { manner.verbosity }, !manner.is_quiet);
        let (itemizing, names) =
            (if self.no_itemize_changes { 0 } else { self.itemize_changes }, self.level("name"));
        let listing = match &self.out_format {
            _ if !speaks && (manner.is_rsync || !is_dry_run) => Listing::Nothing,
            Some(format) => Listing::Lines(format.clone()),
            None if itemizing > 0 => Listing::Lines(Format::fixed(ITEMIZED)),
            None if names > Some(0) || names.is_none() && manner.is_rsync && verbosity > 0 => {
                Listing::Lines(Format::fixed(NAMES))
            }
            None if names.is_none() && !manner.is_rsync && (verbosity > 0 || is_dry_run) => {
                Listing::Paths
            }
            None => Listing::Nothing,
        };
        let (is_chatty, format) =
            (speaks && manner.is_rsync && verbosity > 0, self.log_file_format.clone());
        let stats_level =
            self.level("stats").unwrap_or(if self.stats { 2 } else { is_chatty.into() });
        Wishes {
            lists_unchanged: matches!(&listing, Listing::Lines(it) if it.has('i'))
                && itemizing.max(names.unwrap_or(verbosity)) > 1,
            listing,
            log: self.log_file.clone().zip(Some(format.unwrap_or(Format::fixed(ITEMIZED)))),
            shows_progress: speaks && self.level("progress") >= Some(2),
            stats_level: if speaks { stats_level } else { 0 },
            has_heading: is_chatty && self.level("flist") != Some(0),
            numbers: Numbers::at_level(if self.no_human_readable {
                0
            } else {
                1 + usize::from(self.human_readable)
            }),
        }
    }
}

impl Wishes {
    pub fn telling(&self) -> Telling {
        match self.listing {
            _ if self.lists_unchanged => Telling::Everything,
            Listing::Nothing
                if self.log.is_none() && self.stats_level < 2 && !self.shows_progress =>
            {
                Telling::Nothing
            }
            _ => Telling::Changes,
        }
    }
}

impl Log {
    /// The log names every file, so it is private when it is new.
    fn open(path: &PathBuf) -> Result<Arc<Self>, Failure> {
        let file = File::options().append(true).create(true).mode(0o600).open(path);
        let refuse = |error| {
            Failure::usage(format_args!("cannot write --log-file {}: {error}", escape_path(path)))
        };
        let log = Arc::new(Self(file.map_err(refuse)?));
        let copy = log.clone();
        logging::copy_trouble_to(move |line| copy.add(line));
        Ok(log)
    }

    fn add(&self, line: &str) {
        Output::note_write(
            (&self.0).write_all(format!("{} [{}] {line}\n", now(), std::process::id()).as_bytes()),
        );
    }
}

impl Reporter {
    pub fn new(
        wishes: Wishes,
        (job, route): (&Job, Option<&Route>),
        output: Output,
    ) -> Result<Arc<Self>, Failure> {
        let (is_pull, omitted) = (job.is_pull, job.description.files.sync.omitted);
        let setting = Setting { is_pull, goes_to_far_host: !is_pull && route.is_some(), omitted };
        let log = wishes.log.as_ref().map(|(path, _)| Log::open(path)).transpose()?;
        if wishes.has_heading {
            output.say(if is_pull {
                "receiving incremental file list"
            } else {
                "sending incremental file list"
            });
        }
        Ok(Arc::new(Self {
            wishes,
            setting,
            output,
            log,
            stats: Mutex::default(),
            started: Instant::now(),
        }))
    }

    pub fn tell(&self, change: &Change) {
        self.stats.locked().add(change);
        match &self.wishes.listing {
            Listing::Nothing => {}
            Listing::Lines(format) if !self.output.json => {
                format.line(change, self.setting).into_iter().for_each(|it| self.output.say(it))
            }
            _ => summary::tell_change(change, &self.output),
        }
        if let Some((log, (_, format))) = self
            .log
            .as_ref()
            .zip(self.wishes.log.as_ref())
            .filter(|_| change.action != Action::Keep)
        {
            format.line(change, self.setting).iter().for_each(|line| log.add(line));
        }
    }

    /// What prints the progress, if that is to be printed in place of a bar.
    pub fn meter(&self) -> Option<impl Fn(&Position)> {
        self.wishes.shows_progress.then_some(|position: &Position| {
            let stats = self.stats.locked();
            let counts = (position.bytes, position.total.unwrap_or(stats.sent_bytes));
            self.output.say_unended(stats.progress(
                counts,
                self.started.elapsed(),
                None,
                self.wishes.numbers,
            ));
        })
    }

    pub fn finish(&self, report: &Report, traffic: Traffic) {
        let (Wishes { numbers, stats_level, .. }, stats, receipt) =
            (&self.wishes, self.stats.locked(), &report.receipt);
        if receipt.failure.is_some() {
            return;
        }
        if self.wishes.shows_progress {
            let (counts, listed) = (
                (receipt.bytes, receipt.listed_bytes.min(receipt.bytes)),
                receipt.listed.iter().sum(),
            );
            self.output.say(stats.progress(counts, report.elapsed, Some(listed), *numbers));
        }
        let (table, closing) = (
            (*stats_level > 1).then(|| stats.table(report, traffic, *numbers)),
            closing_lines(report, traffic, *numbers),
        );
        table.iter().for_each(|table| self.output.say(table));
        if *stats_level > 0 {
            self.output.say(format_args!("\n{}", closing.join("\n")));
        }
        if let Some(log) = &self.log {
            table
                .iter()
                .flat_map(|it| it.lines().skip(1))
                .chain(closing.iter().map(String::as_str))
                .for_each(|it| log.add(it));
        }
    }
}
