//! Runs a crate's tests. Unlike Rust's own harness, it can learn from a running test that the
//! machine lacks something, and then counts that test as ignored.
//!
//! Each test runs in a process of its own, which is how its output is held back unless it fails.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::OnceLock;
use std::{env, fs, panic};

use clap::Parser;
use libtest_mimic::{Arguments, Completion, Failed, Trial};
use tempfile::NamedTempFile;

/// The first argument of a test's own process. Its name follows, and a file for what it lacks.
const RUN_ONE: &str = "--run-one";

/// What `#[test]` registers.
pub struct Test {
    pub path: &'static str,
    pub file: &'static str,
    pub run: fn(),
}

inventory::collect!(Test);

/// What the test of this process lacks. It is kept here in case the test catches the unwinding.
static LACKING: OnceLock<String> = OnceLock::new();

/// The payload with which [`lacks`] unwinds.
struct NotRun;

/// Ends the test as not run, because the machine lacks `what`. Its values are dropped as usual.
pub fn lacks(what: &str) -> ! {
    LACKING.get_or_init(|| what.to_owned());
    panic::resume_unwind(Box::new(NotRun))
}

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    arguments: Arguments,
    /// A test runs if it matches any of the filters
    more_filters: Vec<String>,
}

pub fn main() -> ExitCode {
    let mut tests: Vec<&Test> = inventory::iter::<Test>().collect();
    tests.sort_by_key(|test| test.path);
    if let [_, flag, name, report] = &env::args().collect::<Vec<_>>()[..]
        && flag == RUN_ONE
    {
        return tests.iter().find(|test| test.name() == name).unwrap().run_here(report);
    }
    assert_all_are_registered(&tests);

    let Flags { mut arguments, more_filters } = Flags::parse();
    let threads = env::var("RUST_TEST_THREADS").ok();
    let threads = threads.map(|count| count.parse().expect("RUST_TEST_THREADS is a number"));
    arguments.test_threads = arguments.test_threads.or(threads);
    let (is_live, is_shown) = (arguments.nocapture, arguments.show_output);
    let trial = |test: &'static Test| {
        Trial::ignorable_test(test.name(), move || test.run_apart(is_live, is_shown))
    };
    let trials: Vec<Trial> = tests.into_iter().map(trial).collect();
    libtest_mimic::run(&with_filters(arguments, more_filters, &trials), trials).exit_code()
}

/// libtest-mimic takes only one filter, so this has it skip, by name, the trials that match none.
fn with_filters(arguments: Arguments, more: Vec<String>, trials: &[Trial]) -> Arguments {
    let with = |filter| Arguments { filter: Some(filter), ..arguments.clone() };
    let each: Vec<Arguments> = more.into_iter().map(with).chain([arguments.clone()]).collect();
    let unwanted = trials.iter().filter(|trial| each.iter().all(|it| it.is_filtered_out(trial)));
    let skip = unwanted.map(|trial| trial.name().to_owned()).collect();
    Arguments { filter: None, exact: true, skip, ..arguments }
}

impl Test {
    /// Its path without the crate's name.
    fn name(&self) -> &'static str {
        self.path.split_once("::").unwrap().1
    }

    /// Starts the test's own process, and judges how it ends.
    fn run_apart(&self, is_live: bool, is_shown: bool) -> Result<Completion, Failed> {
        // The output goes to a file, since a stray process would keep a pipe open.
        let (log, report) = (NamedTempFile::new()?, NamedTempFile::new()?);
        let mut command = Command::new(env::current_exe()?);
        command.args([RUN_ONE, self.name()]).arg(report.path()).stdin(Stdio::null());
        if !is_live {
            command.stdout(log.as_file().try_clone()?).stderr(log.as_file().try_clone()?);
        }
        let status = command.status()?;
        let output = String::from_utf8_lossy(&fs::read(&log)?).into_owned();
        if !status.success() {
            return Err(format!("{output}the test ended with {status}").into());
        }
        if is_shown {
            print!("{output}");
        }
        match fs::read_to_string(&report)?.as_str() {
            "" => Ok(Completion::Completed),
            what if must_all_run() => Err(format!("this test must run, and needs {what}").into()),
            what => Ok(Completion::ignored_with(format!("needs {what}"))),
        }
    }

    fn run_here(&self, report: &str) -> ExitCode {
        if panic::catch_unwind(self.run).is_err_and(|payload| !payload.is::<NotRun>()) {
            return ExitCode::FAILURE;
        }
        if let Some(what) = LACKING.get() {
            fs::write(report, what).unwrap();
        }
        ExitCode::SUCCESS
    }
}

/// nextest reads only the exit code, so it would show a test that has not run as passed.
fn must_all_run() -> bool {
    env::var("CI").is_ok_and(|it| it == "true") || env::var_os("NEXTEST").is_some()
}

/// Without Rust's own harness, the compiler silently drops a function that has the built-in
/// attribute, as one with `#[tokio::test]` has. So the tests in the source are counted.
fn assert_all_are_registered(tests: &[&Test]) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut pending: Vec<PathBuf> = vec![root.join("tests").join(env!("CARGO_CRATE_NAME"))];
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|it| it == "rs") {
            let written = fs::read_to_string(&path).unwrap().lines().filter(marks_a_test).count();
            let registered = tests.iter().filter(|test| path.ends_with(test.file)).count();
            assert!(
                written <= registered,
                "only {registered} of the {written} tests in {path:?} would run: each needs a \
                 plain #[test], and main.rs needs `mod` and `extern crate test_attribute`"
            );
        }
    }
}

fn marks_a_test(line: &&str) -> bool {
    let name = line.trim_start().strip_prefix("#[").and_then(|it| it.split([']', '(']).next());
    name.is_some_and(|name| name == "test" || name.ends_with("::test"))
}

/// Only Rust's own harness runs this, and it would run none of the registered tests.
#[core::prelude::v1::test]
fn the_crate_has_this_harness() {
    panic!("give this crate a [[test]] with `harness = false` in Cargo.toml");
}
