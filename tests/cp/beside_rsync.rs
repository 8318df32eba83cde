//! rsync and `vpec cp` get the same trees and flags, and must leave the same trees.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use fastrand::Rng;

use crate::changes;
use crate::common::{Process, needs, wait_for};
use crate::host::Host;
use crate::trees::{NAMES, grow, snapshot};

const PATTERNS: [&str; 14] = [
    "*.o", "/a", "b/", "a/*", "a/**", "**/b/a", "/src/b", "[a-c]", "*/", ".*", "b/***", "?.t*",
    "f g", "/*/a",
];

struct Case {
    flags: Vec<String>,
    sources: Vec<&'static str>,
    destination: &'static str,
    is_pull: bool,
}

impl Case {
    fn new(host: &Host, rng: &mut Rng) -> Self {
        let mut flags: Vec<String> = match rng.u8(..3) {
            0 => "-r -r -l -p -t -o -g"
                .split(' ')
                .filter(|_| rng.u8(..3) > 0)
                .map(Into::into)
                .collect(),
            _ => vec!["-a".into()],
        };
        let optional = "-u -z -P -H -H -X --checksum --ignore-existing --numeric-ids --bwlimit=50M";
        flags.extend(optional.split(' ').filter(|_| rng.u8(..5) == 0).map(Into::into));
        flags.extend((rng.u8(..12) == 0).then(|| "--remove-source-files".into()));
        // Otherwise what rsync makes of a hard link depends on which of its names it meets first.
        if flags.iter().any(|flag| flag == "-H") {
            flags.retain(|flag| flag != "-u" && flag != "--ignore-existing");
            flags.push("-p".into());
        }
        flags.extend(rng.bool().then(|| "--delete".into()));
        let patterns =
            (0..2).map(|_| ["- ", "+ ", ""][rng.usize(..3)].to_owned() + PATTERNS[rng.usize(..14)]);
        host.write(
            "patterns",
            format!("# a remark\n\n{}\n", patterns.collect::<Vec<_>>().join("\r\n")),
        );
        for _ in 0..rng.u8(..4) {
            flags.push(match rng.u8(..6) {
                0 => "--exclude-from=patterns".into(),
                1 | 2 => format!("--include={}", rng.choice(PATTERNS).unwrap()),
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
        let mut sources: Vec<_> = rng.choice(sources).unwrap().split(' ').collect();
        let is_pull = rng.bool() || sources == ["src/[ab]"];
        if rng.u8(..6) == 0 {
            flags.retain(|flag| !flag.starts_with("--exclude"));
            flags.push("--files-from=list".into());
            sources = vec!["src"];
        }
        let destination = rng
            .choice(["dst", "dst", "dst/", "dst/", "dst", "dst/new", "dst/new/", "dst/b"])
            .unwrap();
        Self { flags, sources, destination, is_pull }
    }

    /// Adds flags that narrow what is copied or kept.
    fn narrow(&mut self, rng: &mut Rng) {
        let has = |flag: &str| self.flags.iter().any(|it| it == flag);
        let mut choices =
            vec!["--max-size=5000", "--min-size=9+1", "--no-o", "--no-g", "--no-links", "-x"];
        choices.extend(has("--delete").then_some("--delete-excluded"));
        choices.extend((!has("--files-from=list")).then_some("--include-from=patterns"));
        choices.extend((!has("-H")).then_some("--existing"));
        // Before it removes a source, vpec compares contents whatever the flags say.
        if !has("-H") && !has("--remove-source-files") {
            choices.extend(["--size-only", "--modify-window=2"]);
        }
        self.flags.extend(choices.into_iter().filter(|_| rng.u8(..7) == 0).map(Into::into));
    }

    /// Runs in the folder `world`, and tells whether all went well.
    fn run(&self, host: &Host, world: &str, more: &str) -> (bool, Process) {
        let mut command =
            if world == "rsync" { host.program("rsync") } else { host.cp_command(more) };
        // Listing as it goes, rsync 3.5 drops some hard links, and trips over merged folders.
        command.arg(if world == "rsync" { "--no-inc-recursive" } else { "--allow-empty-source" });
        let place = |is_far, path| format!("{}{world}/{path}", if is_far { "far:" } else { "" });
        command.args(&self.flags).args(self.sources.iter().map(|it| place(self.is_pull, it)));
        let mut process = Process::spawn(command.arg(place(!self.is_pull, &self.destination)));
        (wait_for("an exit", || process.child.try_wait().unwrap()).success(), process)
    }
}

/// rsync changes a file's attributes through any of its names, so the destination has no such files.
fn plant(host: &Host, world: &str, seed: u64) {
    let _ = std::fs::remove_dir_all(host.path(world));
    for (member, name) in (0..).zip(["src", "other", "dst", "dst/src"]) {
        grow(&host.path(world).join(name), seed, member, member < 2);
    }
}

/// Some entries of the source, of which some folders end in a slash.
fn write_list(host: &Host, rng: &mut Rng) {
    let mut list = Vec::new();
    for (path, look) in snapshot(&host.path("vpec/src")).iter().skip(1).filter(|_| rng.u8(..6) == 0)
    {
        let has_slash = look.contents.is_empty() && path.ends_with(OsStr::from_bytes(NAMES[1]));
        list.extend([path.as_os_str().as_bytes(), if has_slash { b"/\n" } else { b"\n" }].concat());
    }
    host.write("list", list);
}

/// Tells whether the trees could be compared in full.
fn compare(host: &Host, seed: u64) -> bool {
    let rng = &mut Rng::with_seed(seed);
    let mut case = Case::new(host, rng);
    case.narrow(&mut Rng::with_seed(!seed));
    let context = format!("seed {seed}: {:?} {:?} {}", case.flags, case.sources, case.destination);
    ["rsync", "vpec"].into_iter().for_each(|world| plant(host, world, seed));
    write_list(host, rng);

    let before = snapshot(&host.path("vpec"));
    let (_, dry) = case.run(host, "vpec", "-n");
    assert!(snapshot(&host.path("vpec")) == before, "a dry run changed something: {context}");
    let ((is_ok, real), (rsync_is_ok, rsync)) =
        (case.run(host, "vpec", "-v"), case.run(host, "rsync", ""));
    let context = format!("{context}\n{}{}", real.stderr(), rsync.stderr());
    assert_eq!(changes(&dry), changes(&real), "{context}");

    let [mut ours, mut theirs] = ["vpec", "rsync"].map(|world| snapshot(&host.path(world)));
    // After a failure vpec keeps what an entry of another kind has replaced, and says where.
    for (path, _) in ours.extract_if(.., |path, _| path.to_string_lossy().contains(".vpec-old-")) {
        let aside = path.iter().map(OsStr::to_string_lossy).find(|it| it.starts_with(".vpec-old-"));
        assert!(!is_ok && real.stderr().contains(&*aside.unwrap()), "{path:?}: {context}");
    }
    let is_new = |path: &&PathBuf| !before.contains_key(*path) && path.starts_with("dst");
    let told = |action| changes(&real).iter().filter(|it| it.starts_with(action)).count();
    assert!(told("create") >= ours.keys().filter(is_new).count().saturating_sub(1), "{context}");
    assert!(
        told("delete")
            >= before.keys().filter(|it| !ours.contains_key(*it) && it.starts_with("dst")).count()
    );
    let has = |flag: &str| case.flags.iter().any(|it| it == flag);
    let keeps =
        |letter: &str| (has("-a") || has(&format!("-{letter}"))) && !has(&format!("--no-{letter}"));
    // After a failure vpec removes less, on purpose. And rsync trips over a folder that it ignores.
    if !rsync_is_ok
        && ["--delete", "--remove-source-files", "--ignore-existing"].into_iter().any(has)
    {
        assert!(
            is_ok || theirs.keys().all(|it| ours.contains_key(it) || !before.contains_key(it)),
            "{context}"
        );
        assert!(!is_ok || has("--ignore-existing"), "{context}");
        return false;
    }
    // rsync drops the second of two sources with one name in silence. For vpec that is a failure.
    let has_clash = real.stderr().contains("arrives under the same name");
    assert!(!has_clash || case.sources == ["src/", "other/"], "{context}");
    if has_clash && ["--delete", "--remove-source-files"].into_iter().any(has) {
        // `-v` lists deletions as it foresees them, which may be before the clash has shown.
        assert!(!is_ok && real.events("done")[0]["deleted_entries"] == 0, "{context}");
        return false;
    }
    for look in ours.values_mut().chain(theirs.values_mut()) {
        look.first_name = if has("-H") { look.first_name.clone() } else { PathBuf::new() };
        // When a file's first name fails, rsync writes the next anew though it is up to date.
        look.time = look.time.filter(|_| rsync_is_ok || !has("-H") || keeps("t"));
        look.xattrs = if has("-X") { look.xattrs.clone() } else { [None, None] };
    }
    // Where a mode or a group is not kept, rsync may open a copy that vpec keeps private, as its source is.
    if !(keeps("p") && keeps("g")) {
        for (path, look) in &mut theirs {
            let private = format!("{}00", &look.mode[..look.mode.len() - 2]);
            if ours.get(path).is_some_and(|it| it.mode == private) {
                look.mode = private;
            }
        }
    }
    let paths: BTreeSet<_> = ours.keys().chain(theirs.keys()).collect();
    for path in paths {
        assert_eq!(
            ours.get(path),
            theirs.get(path),
            "{path:?}, before {:?}: {context}",
            before.get(path)
        );
    }
    assert_eq!(is_ok, rsync_is_ok && !has_clash, "{context}");
    true
}

fn compare_all(part: u64) {
    needs::programs("rsync");
    let host = Host::start();
    let count = std::env::var("VPEC_RSYNC_CASES").map_or(60, |count| count.parse().unwrap());
    let run = |seed| (seed, catch_unwind(AssertUnwindSafe(|| compare(&host, seed))).ok());
    let outcomes: Vec<_> = (part..count).step_by(2).map(run).collect();
    assert!(outcomes.iter().all(|(_, outcome)| outcome.is_some()), "{outcomes:?}");
    assert!(outcomes.iter().filter(|it| it.1 == Some(true)).count() > outcomes.len() / 2);
}

#[test]
fn even_seeds_leave_the_same_trees() {
    compare_all(0);
}

#[test]
fn odd_seeds_leave_the_same_trees() {
    compare_all(1);
}
