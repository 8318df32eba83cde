//! The flags of rsync's that vpec has no use for. The parser knows them all, so that those which are refused
//! can be named at once.

use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches, value_parser};

use crate::cli::Failure;

/// These ask for what vpec does anyway, or choose among rsync's own workings. A `=` marks a flag that takes a
/// value, and a `/` comes before a flag's letter.
pub(super) const HARMLESS: &str = "\
    sparse/S fsync partial partial-dir= delay-updates temp-dir=/T preallocate whole-file/W fuzzy/y block-size=/B \
    checksum-choice= cc= checksum-seed= compress-choice= zc= compress-level= zl= compress-threads= skip-compress= \
    old-compress new-compress protect-args/s secluded-args inc-recursive i-r implied-dirs motd blocking-io \
    8-bit-output/8 outbuf= stderr= msgs2stderr max-alloc= contimeout= sockopts= super trust-sender debug=";

const NO_DAEMON: &str = "vpec has no daemon, and goes over ssh; `vpec receive` is its service";

/// Written as `HARMLESS` is, each with the nearest way to do it.
pub(super) const REFUSED: [(&str, &str); 21] = [
    ("append append-verify", "leave it out, since only what a file lacks is sent anyway"),
    ("compare-dest= copy-dest=", "--link-dest is the nearest"),
    ("copy-dirlinks/k copy-unsafe-links", "-L follows every link"),
    (
        "keep-dirlinks/K",
        "nothing is written through a link, so copy to the folder that it leads to",
    ),
    ("safe-links munge-links", "--no-links leaves every link out"),
    ("no-implied-dirs", "put /./ in the source, after the folders that are to be left alone"),
    (
        "cvs-exclude/C",
        "list the patterns in a file for --exclude-from, or give --filter=':- .gitignore'",
    ),
    ("executability/E", "-p keeps all of a mode, and --chmod can then narrow it"),
    ("atimes/U crtimes/N open-noatime", "vpec keeps only modification times"),
    ("usermap= groupmap=", "--chown gives all entries one owner and group"),
    (
        "fake-super copy-as=",
        "run the far end as another user, with --rsync-path='sudo -u USER rsync'",
    ),
    ("write-devices", "write `vpec cp HOST:IMAGE - >DEVICE`"),
    (
        "ignore-missing-args delete-missing-args",
        "name only what exists, or choose it with --include",
    ),
    ("list-only", "-n lists what a copy would bring"),
    ("iconv=", "names arrive byte for byte, and convmv can recode them"),
    ("stop-after= time-limit= stop-at=", "run vpec under `timeout`; the next run resumes"),
    ("old-args old-dirs old-d", "give each far path as an argument of its own"),
    ("remote-option=/M", "the far end takes all it needs from this one, and --log-file logs here"),
    ("address= port=", "give ssh its address or port, as in -e 'ssh -b ADDRESS -p PORT'"),
    (
        "daemon server sender no-detach config= dparam= password-file= early-input= protocol=",
        NO_DAEMON,
    ),
    (
        "read-batch= write-batch= only-write-batch=",
        "vpec has no batch files, so run it for each host",
    ),
];

/// The refused flags that were given, each with its advice.
pub(super) struct Foreign(Vec<(String, &'static str)>);

/// The flag's name, whether it takes a value, and its letter.
pub(super) fn split(written: &str) -> (&str, bool, Option<char>) {
    let (name, letter) = written.split_once('/').unwrap_or((written, ""));
    (name.trim_end_matches('='), name.ends_with('='), letter.chars().next())
}

fn flag(written: &'static str) -> Arg {
    let (name, has_value, letter) = split(written);
    let flag = Arg::new(name).long(name).short(letter).hide(true);
    match has_value {
        true => flag
            .action(ArgAction::Set)
            .allow_hyphen_values(true)
            .value_parser(value_parser!(std::ffi::OsString)),
        false => flag.action(ArgAction::SetTrue),
    }
}

impl Foreign {
    pub fn check(&self) -> Result<(), Failure> {
        let each: Vec<_> =
            self.0.iter().map(|(flag, advice)| format!("{flag} ({advice})")).collect();
        match each.len() {
            0 => Ok(()),
            1 => Err(Failure::usage(format_args!(
                "vpec does not have this flag of rsync's: {}",
                each[0]
            ))),
            _ => Err(Failure::usage(format_args!(
                "vpec does not have these flags of rsync's: {}",
                each.join(", ")
            ))),
        }
    }
}

impl clap::Args for Foreign {
    fn augment_args(command: Command) -> Command {
        let harmless = HARMLESS.split_whitespace().map(|written| {
            let (name, has_value, letter) = split(written);
            let negated = [name.to_owned()].into_iter().chain(letter.map(String::from));
            flag(written).aliases(
                negated
                    .filter(|_| !has_value && name != "implied-dirs")
                    .map(|it| format!("no-{it}")),
            )
        });
        command
            .args(harmless)
            .args(REFUSED.iter().flat_map(|(flags, _)| flags.split(' ')).map(flag))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Foreign {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let all = REFUSED
            .iter()
            .flat_map(|(flags, advice)| flags.split(' ').map(|it| (split(it), *advice)));
        let given = all.filter(|((name, ..), _)| {
            matches.value_source(name) == Some(clap::parser::ValueSource::CommandLine)
        });
        let shown = |name, letter: Option<char>| {
            letter.map_or(format!("--{name}"), |it| format!("-{it} or --{name}"))
        };
        // With -p, or -a, this flag has nothing to add.
        let keeps_modes = (matches.get_flag("perms") || matches.get_flag("archive"))
            && !matches.get_flag("no-perms");
        let given = given.filter(|((name, ..), _)| !(keeps_modes && *name == "executability"));
        Ok(Self(given.map(|((name, _, letter), advice)| (shown(name, letter), advice)).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}
