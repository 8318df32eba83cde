//! The flags of rsync's that take no value, and their `--no-…` forms. As in rsync, the last word on each counts.

use std::collections::HashSet;

use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches};

/// A flag's name, its letter if it has one, and its help.
type Switch = (&'static str, &'static str, &'static str);

/// The flags under each heading of the help.
const SWITCHES: [(&str, &[Switch]); 5] = [
    (
        "What is copied",
        &[
            ("recursive", "r", "Copy folders, with all that is in them"),
            (
                "dirs",
                "d",
                "Copy a folder that is named, or with a last slash its entries, and go no deeper",
            ),
            (
                "relative",
                "R",
                "Copy each source under its whole path, or under what follows a /./ in it",
            ),
            ("links", "l", "Copy symbolic links as links"),
            ("copy-links", "L", "Copy what a symbolic link leads to"),
            ("devices", "", "Make devices. That takes root at the destination"),
            ("specials", "", "Make pipes and sockets"),
            ("copy-devices", "", "Copy the contents of a block device, as a file"),
            (
                "one-file-system",
                "x",
                "Copy a folder that another file system is mounted on, and nothing in it",
            ),
            ("prune-empty-dirs", "m", "Leave out folders that hold only folders"),
            ("from0", "0", "The names and patterns in lists end in zero bytes"),
        ],
    ),
    (
        "What is kept",
        &[
            ("perms", "p", "Keep permissions"),
            (
                "times",
                "t",
                "Keep modification times, by which the next copy skips what is the same",
            ),
            ("omit-dir-times", "O", "Keep no times of folders"),
            ("omit-link-times", "J", "Keep no times of links"),
            ("owner", "o", "Keep owners. That takes root at the destination"),
            ("group", "g", "Keep groups"),
            ("numeric-ids", "", "Keep owners and groups by number, and not by name"),
            ("hard-links", "H", "Keep hard links"),
            ("acls", "A", "Keep access lists and permissions"),
            ("xattrs", "X", "Keep extended attributes"),
        ],
    ),
    (
        "What is skipped",
        &[
            ("update", "u", "Skip files that are newer at the destination"),
            ("ignore-existing", "", "Skip whatever exists at the destination"),
            ("existing", "", "Skip whatever does not exist at the destination"),
            ("size-only", "", "Skip files that have their copy's size, whatever their time"),
            ("checksum", "c", "Skip files by their contents, and not by size and time"),
            ("ignore-times", "I", "Skip no file"),
        ],
    ),
    (
        "Replacing and deleting",
        &[
            ("dry-run", "n", "List what would be done, and change nothing"),
            (
                "delete",
                "",
                "Delete what the source's folders do not have, once all else has arrived",
            ),
            ("delete-before", "", "As --delete, but before anything is sent, to make room"),
            ("delete-excluded", "", "As --delete, and also delete what is excluded"),
            ("ignore-errors", "", "Delete even if some of the source cannot be read"),
            ("force", "", "Let an entry replace a folder that is not empty"),
            ("backup", "b", "Keep what is replaced or deleted, under its name and a ~"),
            (
                "inplace",
                "",
                "Overwrite a file that differs. If that is cut short, the file is neither the old nor the new",
            ),
            ("mkpath", "", "Make the folders above the destination"),
            (
                "remove-source-files",
                "",
                "Remove each file once the destination has it on disk, if no program has it open for writing",
            ),
        ],
    ),
    (
        "Paths",
        &[
            ("compress", "z", "Compress what shrinks, with zstd"),
            ("ipv4", "4", "Use only IPv4"),
            ("ipv6", "6", "Use only IPv6"),
        ],
    ),
];

/// Other names of some flags.
const ALIASES: [(&str, &[&str]); 3] = [
    ("existing", &["ignore-non-existing"]),
    ("delete", &["del", "delete-after", "delete-delay", "delete-during"]),
    ("remove-source-files", &["remove-sent-files"]),
];

/// What `-a` and `-D` stand for.
const ARCHIVE: [&str; 8] =
    ["recursive", "links", "perms", "times", "owner", "group", "devices", "specials"];
const NODES: [&str; 2] = ["devices", "specials"];

/// The flags that are on, and those that are on by their own name.
pub(super) struct Switches {
    on: HashSet<&'static str>,
    named: HashSet<&'static str>,
    turned_off: HashSet<&'static str>,
}

fn names() -> impl Iterator<Item = &'static str> {
    SWITCHES.iter().flat_map(|(_, flags)| *flags).map(|(name, ..)| *name)
}

impl Switches {
    pub fn has(&self, name: &str) -> bool {
        assert!(names().any(|it| it == name), "the code names only flags of the table");
        self.on.contains(name)
    }

    /// As `has`, where `-a` does not stand for the flag.
    pub fn has_by_name(&self, name: &str) -> bool {
        self.has(name) && self.named.contains(name)
    }

    /// As `has`, for a flag that another one implies.
    pub fn has_unless_negated(&self, name: &str, is_implied: bool) -> bool {
        self.has(name) || is_implied && !self.turned_off.contains(name)
    }
}

impl clap::Args for Switches {
    fn augment_args(command: Command) -> Command {
        let flag = |id: String| Arg::new(id.clone()).long(id).action(ArgAction::SetTrue);
        let pair = |heading: &'static str, &(name, letter, help): &Switch| {
            let aliases = ALIASES.iter().filter(|it| it.0 == name).flat_map(|it| it.1);
            let letter = letter.chars().next();
            [
                flag(name.to_owned())
                    .short(letter)
                    .aliases(aliases)
                    .help(help)
                    .help_heading(heading),
                flag(format!("no-{name}")).aliases(letter.map(|it| format!("no-{it}"))).hide(true),
            ]
        };
        let archive = "The same as -rlptgoD. A later --no-perms, --no-o or the like takes one away";
        command
            .arg(flag("archive".to_owned()).short('a').help(archive).help_heading(SWITCHES[0].0))
            .arg(
                Arg::new("D")
                    .short('D')
                    .action(ArgAction::SetTrue)
                    .help("The same as --devices --specials")
                    .help_heading(SWITCHES[0].0),
            )
            .arg(flag("no-D".to_owned()).hide(true))
            .args(
                SWITCHES
                    .iter()
                    .flat_map(|(heading, flags)| flags.iter().flat_map(|it| pair(heading, it))),
            )
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Switches {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let last = |ids: &[String]| {
            ids.iter().filter(|id| matches.get_flag(id)).filter_map(|id| matches.index_of(id)).max()
        };
        let (mut on, mut named, mut turned_off) = (HashSet::new(), HashSet::new(), HashSet::new());
        for name in names() {
            let own: Vec<_> = [name]
                .into_iter()
                .chain(NODES.contains(&name).then_some("D"))
                .map(String::from)
                .collect();
            let (yes, no) =
                (last(&own), last(&Vec::from_iter(own.iter().map(|id| format!("no-{id}")))));
            let archive = last(&["archive".to_owned()]).filter(|_| ARCHIVE.contains(&name));
            on.extend((yes.max(archive) > no).then_some(name));
            named.extend((yes > no).then_some(name));
            turned_off.extend(no.map(|_| name));
        }
        Ok(Self { on, named, turned_off })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}
