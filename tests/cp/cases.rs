//! Random command lines that rsync and `vpec cp` both take.

use fastrand::Rng;

use crate::trees::Traits;

const PATTERNS: [&str; 14] = [
    "*.o", "/a", "b/", "a/*", "a/**", "**/b/a", "/src/b", "[a-c]", "*/", ".*", "b/***", "?.t*",
    "f g", "/*/a",
];

/// Each of these is drawn once in so many cases.
const FLAGS: [(u8, &str); 11] = [
    (2, "--delete"),
    (3, "-H"),
    (5, "-u -z -P -X -A --checksum --numeric-ids --bwlimit=50M"),
    (7, "-R -m -O -b --inplace --link-dest=../prev --link-dest=../older"),
    (
        9,
        "--ignore-existing --max-size=5000 --min-size=9+1 --no-o --no-g --no-links -x -J -F -F -L -D",
    ),
    (9, "--existing --size-only --modify-window=2 --include-from=patterns --backup-dir=../old"),
    (12, "--remove-source-files --delete-excluded --delete-before --delete-during --suffix=.bak"),
    (12, "--chmod=Dg+s,Fgo-w --chmod=D750,F640 --chmod=u+rwX,go=u,o-w --chown=1:2 --chown=:4323"),
    (16, "--no-D --no-specials --no-devices --no-t --no-p --force --mkpath -I"),
    (16, "--max-delete=3 --max-delete=0 --max-delete=200"),
    (20, "--no-r"),
];

/// The first flag of each pair is dropped where the second is drawn too.
const AT_ODDS: &[(&str, &str)] = &[
    // What rsync makes of a hard link would depend on which of its names it meets first.
    ("-u", "-H"),
    ("--ignore-existing", "-H"),
    ("--existing", "-H"),
    ("--size-only", "-H"),
    ("--modify-window=2", "-H"),
    ("--no-p", "-H"),
    ("--no-o", "-H"),
    ("--no-g", "-H"),
    ("--inplace", "-H"),
    ("-b", "-H"),
    ("--backup-dir=../old", "-H"),
    // Before it removes a source, vpec compares contents whatever the flags say, and links to no snapshot.
    ("--size-only", "--remove-source-files"),
    ("--link-dest=../prev", "--remove-source-files"),
    ("--link-dest=../older", "--remove-source-files"),
    ("-L", "--remove-source-files"),
    ("--inplace", "--remove-source-files"),
    ("--no-o", "--remove-source-files"),
    ("--no-g", "--remove-source-files"),
    // With a window, rsync's -u also skips a file that is just as old, against its manual.
    ("-u", "--modify-window=2"),
    // Where the group is not kept, vpec narrows the mask of an access list.
    ("--no-g", "-A"),
    ("--no-p", "-A"),
    // rsync gives an existing folder its set-gid bit before it fills it, and vpec after.
    ("--no-g", "--chmod=Dg+s"),
    // Without -p, rsync still gives some folders the source's mode for -X, and a copy the mode of a snapshot's file.
    ("--no-p", "-X"),
    ("--no-p", "--link-dest"),
    // rsync also applies these two to the entries of an access list.
    ("-A", "--chown="),
    ("-A", "--chmod="),
    // rsync takes the extended attributes of a link that it follows, and not of what that leads to.
    ("-X", "-L"),
    // It reads no rules through another user's link.
    ("-F", "-L"),
    ("--filter=:n .rsync-filter", "-L"),
    ("--filter=:-e .rsync-filter", "-L"),
    ("-I", "--size-only"),
    ("-I", "--checksum"),
];

pub struct Case {
    pub flags: Vec<String>,
    pub sources: Vec<&'static str>,
    pub destination: &'static str,
    pub is_pull: bool,
    /// What the files `patterns` and `rules` are to hold.
    pub patterns: String,
    pub rules: String,
}

impl Case {
    pub fn new(rng: &mut Rng) -> Self {
        let mut flags: Vec<String> = match rng.u8(..4) {
            0 => "-r -r -d -l -p -t -o -g"
                .split(' ')
                .filter(|_| rng.u8(..3) > 0)
                .map(Into::into)
                .collect(),
            _ => vec!["-a".into()],
        };
        for (odds, optional) in FLAGS {
            flags.extend(optional.split(' ').filter(|_| rng.u8(..odds) == 0).map(Into::into));
        }
        let mut pattern = |prefixes: &[&str]| {
            rng.choice(prefixes).unwrap().to_string() + rng.choice(PATTERNS).unwrap()
        };
        let patterns = format!(
            "# a remark\n\n{}\r\n{}\n",
            pattern(&["- ", "+ ", ""]),
            pattern(&["- ", "+ ", ""])
        );
        let kinds = ["- ", "+ ", "P ", "R ", "H ", "S ", "-p ", "-r_", "exclude,s ", "-/ "];
        let rules = format!("{}\n{}\n", pattern(&kinds), pattern(&kinds));
        for _ in 0..rng.u8(..4) {
            flags.push(match rng.u8(..10) {
                0 => "--exclude-from=patterns".into(),
                1 => "--filter=merge rules".into(),
                2 => rng
                    .choice([
                        "--filter=hide,! */",
                        "--filter=:n .rsync-filter",
                        "--filter=:-e .rsync-filter",
                    ])
                    .unwrap()
                    .into(),
                3 | 4 => format!(
                    "--filter={}{}",
                    rng.choice(kinds).unwrap(),
                    rng.choice(PATTERNS).unwrap()
                ),
                5 | 6 => format!("--include={}", rng.choice(PATTERNS).unwrap()),
                _ => format!("--exclude={}", rng.choice(PATTERNS).unwrap()),
            });
        }
        let sources = [
            "src/",
            "src/",
            "src/",
            "src",
            "src/.",
            "src/ other/",
            "src other/",
            "src/a",
            "src/[ab]",
        ];
        let sources: Vec<_> = rng.choice(sources).unwrap().split(' ').collect();
        let is_pull = rng.bool() || sources == ["src/[ab]"];
        let destination = rng
            .choice(["dst", "dst", "dst/", "dst/", "dst", "dst/new", "dst/new/", "dst/b", "new"])
            .unwrap();
        let mut case = Self { flags, sources, destination, is_pull, patterns, rules };
        if rng.u8(..7) == 0 {
            let is_rule = |flag: &str| {
                ["--exclude", "--include-from", "--filter", "-F"]
                    .iter()
                    .any(|it| flag.starts_with(it))
            };
            case.flags.retain(|flag| !is_rule(flag));
            case.flags.extend(
                ["--files-from=list".into()]
                    .into_iter()
                    .chain(rng.bool().then(|| "--from0".into())),
            );
            case.sources = vec!["src"];
        }
        case.reconcile();
        case
    }

    fn reconcile(&mut self) {
        for &(dropped, other) in AT_ODDS {
            if self.has(other) {
                self.flags.retain(|flag| flag != dropped);
            }
        }
        for (flag, needs) in [
            ("-H", "-p -o -g"),
            ("-A", "-g"),
            ("--chmod=Dg+s", "-g"),
            ("-X", "-p"),
            ("--link-dest", "-p"),
            ("--remove-source-files", "-o -g"),
        ] {
            if self.has(flag) {
                self.flags.extend(needs.split(' ').map(Into::into));
            }
        }
        // rsync holds a later source, but not the first, to the rules of the folder above them.
        self.flags.retain(|flag| flag != "-F" || self.sources != ["src/[ab]"]);
        // rsync takes only one of these.
        for start in ["--chown", "--max-delete", "--delete-before --delete-during"] {
            let mut count = 0..;
            self.flags.retain(|flag| {
                !start.split(' ').any(|it| flag.starts_with(it)) || count.next() == Some(0)
            });
        }
    }

    /// Whether some flag starts with `start`, or for a letter is just that.
    pub fn has(&self, start: &str) -> bool {
        self.flags.iter().any(|flag| {
            flag == start || start.starts_with("--") && start.len() > 7 && flag.starts_with(start)
        })
    }

    /// `letter` is that of a flag which `-a` stands for.
    pub fn keeps(&self, letter: &str) -> bool {
        (self.has("-a") || self.has(&format!("-{letter}"))) && !self.has(&format!("--no-{letter}"))
    }

    pub fn traits(&self) -> Traits {
        let rules = self.flags.iter().any(|it| it == "-F" || it.ends_with(".rsync-filter"));
        Traits {
            // Otherwise vpec may find such a change by the change times, and rsync never does.
            hidden_changes: self.has("--checksum"),
            hard_links: false,
            specials: true,
            access_lists: self.has("-A"),
            rules,
            tame_links: self.has("-L"),
        }
    }
}
