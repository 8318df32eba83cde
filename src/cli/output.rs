//! Results: exit codes, JSON events, and text for people.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::OnceLock;

use serde_json::{Value, json};

use super::progress;
use crate::code::{CodeError, PathSet};
use crate::config::ConfigError;
use crate::link::key_file::KeyFileError;
use crate::text::escape;
use crate::transfer::send::NotRemoved;

pub(crate) type Outcome = Result<Exit, Failure>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Complete,
    Failed,
    Usage,
    Erased,
    /// One of rsync's codes, for a program that runs vpec as rsync.
    Rsync(u8),
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit.code())
    }
}

impl Exit {
    pub fn code(self) -> u8 {
        match self {
            Self::Complete => 0,
            Self::Failed => 1,
            Self::Usage => 2,
            Self::Erased => 3,
            Self::Rsync(code) => code,
        }
    }
}

/// Why a command stops. The message names the cause and, where there is one, the remedy.
#[derive(Debug)]
pub(crate) struct Failure {
    pub exit: Exit,
    pub message: String,
}

impl Failure {
    /// Bad arguments or configuration.
    pub fn usage(message: impl Display) -> Self {
        Self { exit: Exit::Usage, message: escape(message.to_string()) }
    }

    pub fn failed(message: impl Display) -> Self {
        Self { exit: Exit::Failed, message: escape(message.to_string()) }
    }

    pub fn with_exit(self, exit: Exit) -> Self {
        Self { exit, ..self }
    }
}

impl From<CodeError> for Failure {
    fn from(error: CodeError) -> Self {
        Self::usage(error)
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::usage(error)
    }
}

impl From<KeyFileError> for Failure {
    fn from(error: KeyFileError) -> Self {
        Self::usage(error)
    }
}

impl From<NotRemoved> for Failure {
    fn from(error: NotRemoved) -> Self {
        Self::failed(error)
    }
}

/// The first error in printing a result.
static WRITE_ERROR: OnceLock<io::Error> = OnceLock::new();

/// Where results go. A closed pipe is not an error: the exit code still tells the result.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub json: bool,
    stdout_has_data: bool,
}

impl Output {
    pub fn new(json: bool, stdout_has_data: bool) -> Self {
        Self { json, stdout_has_data }
    }

    /// Whether events go to standard error, where the log is too.
    pub fn shares_stderr(&self) -> bool {
        self.json && self.stdout_has_data
    }

    /// With `--json`, prints the object `fields` as an event.
    pub fn event(&self, name: &str, mut fields: Value) {
        if self.json {
            fields["event"] = name.into();
            self.line(&fields.to_string());
        }
    }

    /// Without `--json`, prints a result for people. The caller escapes the names in it.
    pub fn say(&self, text: impl Display) {
        if !self.json {
            self.line(&text.to_string());
        }
    }

    /// As `say`, with no line end.
    pub fn say_unended(&self, text: impl Display) {
        if !self.json {
            self.print(&text.to_string());
        }
    }

    /// Reports an error, as an event and in the log.
    pub fn error(&self, message: &str) {
        self.event("error", json!({ "message": escape(message) }));
        if !self.shares_stderr() {
            tracing::error!("{message}");
        }
    }

    /// Ends a command. A success whose results were cut short, as by a full disk, is a failure.
    pub fn conclude(&self, outcome: Outcome) -> ExitCode {
        let failure = match (outcome, WRITE_ERROR.get()) {
            (Err(failure), _) => failure,
            (Ok(Exit::Complete), Some(error)) => {
                Failure::failed(format_args!("cannot print the results: {error}"))
            }
            (Ok(exit), _) => return exit.into(),
        };
        self.error(&failure.message);
        failure.exit.into()
    }

    /// Has the command fail in the end, unless this result was `written`.
    pub fn note_write(written: io::Result<()>) {
        if let Some(error) = written.err().filter(|e| e.kind() != io::ErrorKind::BrokenPipe) {
            let _ = WRITE_ERROR.set(error);
        }
    }

    fn line(&self, text: &str) {
        self.print(&format!("{text}\n"));
    }

    fn print(&self, text: &str) {
        Self::note_write(progress::suspend(|| match self.stdout_has_data {
            true => io::stderr().write_all(text.as_bytes()),
            false => io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()),
        }));
    }
}

/// A list of paths for JSON, counting from 1.
pub(crate) fn path_numbers(paths: PathSet) -> Vec<usize> {
    paths.iter().map(|path| path + 1).collect()
}

/// Lines up rows of cells in columns.
pub(crate) fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Prints help, or what is wrong with the arguments. With `--json`, the error is an event too.
pub(super) fn usage_error(error: &clap::Error, exit: Exit) -> ExitCode {
    if !error.use_stderr() {
        let _ = error.print();
        return Exit::Complete.into();
    }
    let given =
        |flag: &str| std::env::args_os().take_while(|arg| arg != "--").any(|arg| arg == flag);
    let to_dash = (given("decode") || given("get")) && (given("-") || given("--out=-"))
        || given("cp") && std::env::args_os().next_back().is_some_and(|last| last == "-");
    let output = Output::new(
        given("--json"),
        ["--stdout", "--stdio", "-W"].into_iter().any(given) || to_dash,
    );
    let text = error.render().to_string();
    let cause = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
    output.event(
        "error",
        json!({ "message": escape(cause.split_whitespace().collect::<Vec<_>>().join(" ")) }),
    );
    if !output.shares_stderr() {
        let lines: String = text.lines().map(|line| escape(line) + "\n").collect();
        let _ = io::stderr().write_all(lines.as_bytes());
    }
    exit.into()
}
