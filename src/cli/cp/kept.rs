//! `-a`, the flags that it stands for, and their `--no-…` forms. As in rsync, the last word on each counts.

use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches};

/// Each flag that `-a` stands for, with its letter and its help.
const FLAGS: [(&str, char, &str); 6] = [
    ("recursive", 'r', "Copy folders, with all that is in them"),
    ("links", 'l', "Copy symbolic links as links"),
    ("perms", 'p', "Keep permissions"),
    ("times", 't', "Keep modification times, by which the next copy skips what is the same"),
    ("owner", 'o', "Keep owners. That takes root at the destination"),
    ("group", 'g', "Keep groups"),
];
const NEGATIONS: [(&str, &[&str]); 9] = [
    ("no-recursive", &["no-r"]),
    ("no-links", &["no-l"]),
    ("no-perms", &["no-p"]),
    ("no-times", &["no-t"]),
    ("no-owner", &["no-o"]),
    ("no-group", &["no-g"]),
    ("no-devices", &[]),
    ("no-specials", &[]),
    ("no-D", &[]),
];

/// The flags that were given, in their order.
pub(super) struct Kept(Vec<&'static str>);

impl Kept {
    /// `name` is that of a flag that `-a` stands for.
    pub fn has(&self, name: &str) -> bool {
        self.last_word(name, true)
    }

    /// As `has`, where `-a` does not stand for the flag.
    pub fn has_by_name(&self, name: &str) -> bool {
        self.last_word(name, false)
    }

    fn last_word(&self, name: &str, is_in_archive: bool) -> bool {
        let verdict = |given: &&str| match given.strip_prefix("no-") {
            Some("D") => matches!(name, "devices" | "specials").then_some(false),
            Some(negated) => (negated == name).then_some(false),
            None => (*given == name || is_in_archive && *given == "archive").then_some(true),
        };
        self.0.iter().rev().find_map(verdict).unwrap_or(false)
    }
}

impl clap::Args for Kept {
    fn augment_args(command: Command) -> Command {
        let flag = |name| Arg::new(name).long(name).action(ArgAction::SetTrue);
        let archive = "The same as -rlptgo. A later --no-perms, --no-o or the like takes one away";
        command
            .arg(flag("archive").short('a').help(archive))
            .args(FLAGS.map(|(name, letter, help)| flag(name).short(letter).help(help)))
            .args(NEGATIONS.map(|(name, aliases)| flag(name).aliases(aliases).hide(true)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Kept {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let names =
            FLAGS.map(|it| it.0).into_iter().chain(NEGATIONS.map(|it| it.0)).chain(["archive"]);
        let mut given: Vec<_> = names.filter(|name| matches.get_flag(name)).collect();
        given.sort_by_key(|name| matches.index_of(name));
        Ok(Self(given))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}
