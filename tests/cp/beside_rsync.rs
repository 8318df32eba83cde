//! rsync and `vpec-rsync` get the same trees and flags. They must leave the same trees, list the same changes
//! and exit with the same code.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::cases::Case;
use crate::common::{Process, needs, wait_for};
use crate::host::Host;
use crate::sh;
use crate::trees::{Look, NAMES, Traits, grow, snapshot};

/// A login takes longer than all else in a case, so only one case in this many goes through sshd.
const CASES_PER_LOGIN: u64 = 5;

type Tree = BTreeMap<PathBuf, Look>;

struct Run {
    code: i32,
    /// The lines of `-i`.
    items: BTreeSet<String>,
    stderr: String,
}

/// Runs `case` in the folder `world`, with the program of that name.
fn run(host: &Host, case: &Case, seed: u64, world: &str, more: &str) -> Run {
    let mut command = if world == "rsync" { host.program("rsync") } else { host.vpec_rsync() };
    // Listing as it goes, rsync 3.5 drops some hard links, and trips over merged folders.
    command
        .args([if world == "rsync" { "--no-inc-recursive" } else { "--allow-empty-source" }, more]);
    if !seed.is_multiple_of(CASES_PER_LOGIN) {
        command.env("RSYNC_RSH", "sh -c 'shift; eval \"exec $*\"' sh");
    }
    let start = if case.has("-R") && !case.has("--files-from") { "./" } else { "" };
    let place =
        |is_far, start, path| format!("{}{world}/{start}{path}", if is_far { "far:" } else { "" });
    command.args(&case.flags).args(case.sources.iter().map(|it| place(case.is_pull, start, it)));
    let mut process = Process::spawn(command.arg(place(!case.is_pull, "", &case.destination)));
    let code = wait_for("an exit", || process.child.try_wait().unwrap()).code().unwrap();
    let is_item = |line: &&str| {
        matches!(
            line.as_bytes(),
            [b'<' | b'>' | b'c' | b'h' | b'.', b'f' | b'd' | b'L' | b'D' | b'S', ..] | [b'*', ..]
        )
    };
    // rsync may print a deletion at the end of a line of progress.
    let stdout = String::from_utf8_lossy(&process.stdout()).replace("*deleting", "\n*deleting");
    Run {
        code,
        items: stdout.split(['\n', '\r']).filter(is_item).map(Into::into).collect(),
        stderr: process.stderr(),
    }
}

/// rsync changes a file's attributes through any of its names, so only the sources have hard links.
fn plant(host: &Host, world: &str, seed: u64, traits: Traits) {
    let _ = std::fs::remove_dir_all(host.path(world));
    for (member, name) in (0..).zip(["src", "other", "dst", "dst/src", "prev", "prev/src", "older"])
    {
        grow(
            &host.path(world).join(name),
            seed,
            member,
            Traits { hard_links: member < 2, ..traits },
        );
    }
}

/// Some entries of the source, of which some folders end in a slash.
fn write_list(host: &Host, rng: &mut Rng, end: &[u8]) {
    let mut list = Vec::new();
    for (path, look) in snapshot(&host.path("vpec/src")).iter().skip(1).filter(|_| rng.u8(..6) == 0)
    {
        let has_slash = look.mode.starts_with('4') && path.ends_with(OsStr::from_bytes(NAMES[1]));
        list.extend(
            [path.as_os_str().as_bytes(), if has_slash { b"/" } else { b"" }, end].concat(),
        );
    }
    host.write("list", list);
}

/// Tells whether the outcomes could be compared in full.
fn compare(host: &Host, seed: u64) -> bool {
    let rng = &mut Rng::with_seed(seed);
    let case = &Case::new(rng);
    ["rsync", "vpec"].into_iter().for_each(|world| plant(host, world, seed, case.traits()));
    [("patterns", &case.patterns), ("rules", &case.rules)]
        .into_iter()
        .for_each(|(name, text)| host.write(name, text));
    write_list(host, rng, if case.has("--from0") { b"\0" } else { b"\n" });

    let (before, dry) = (snapshot(&host.path("vpec")), run(host, case, seed, "vpec", "-in"));
    let Case { flags, sources, destination, is_pull, .. } = case;
    let context =
        format!("seed {seed}: {} {sources:?} {destination}, pull: {is_pull}", flags.join(" "));
    assert!(snapshot(&host.path("vpec")) == before, "a dry run changed something: {context}");
    let [real, rsync] = ["vpec", "rsync"].map(|world| run(host, case, seed, world, "-i"));
    let context = &format!("{context}\n{}{}", real.stderr, rsync.stderr);
    assert_same_items(
        &without_folder_times(case, &dry.items),
        &without_folder_times(case, &real.items),
        context,
    );

    let [mut ours, mut theirs] = ["vpec", "rsync"].map(|world| snapshot(&host.path(world)));
    // After a failure vpec keeps what an entry of another kind has replaced, and says where.
    for (path, _) in ours.extract_if(.., |path, _| path.to_string_lossy().contains(".vpec-old-")) {
        let aside = path.iter().map(OsStr::to_string_lossy).find(|it| it.starts_with(".vpec-old-"));
        assert!(real.code != 0 && real.stderr.contains(&*aside.unwrap()), "{path:?}: {context}");
    }
    // vpec refuses some of what rsync would replace, and rsync trips over some older backups.
    let refusals = [
        "it is a device, a pipe or a socket",
        "more than one file is to go there",
        "it is a link that leads nowhere",
        "what has that name is excluded",
    ];
    let is_folder =
        |tree: &Tree| tree.get(Path::new(case.destination)).map(|it| it.mode.starts_with('4'));
    if refusals.iter().any(|it| real.stderr.contains(it))
        || rsync.stderr.contains("old/") && rsync.code == 23
        // rsync gives up on some of its own listings, and on all names of a file whose first it cannot make.
        || rsync.code == 4
        // It goes through no link of another user's to its destination.
        || rsync.stderr.contains("change_dir#1")
        || case.has("-H") && rsync.stderr.contains("could not make way")
        // Several sources go into a folder, even where the rules leave only one of them, or none.
        || case.sources == ["src/[ab]"] && is_folder(&ours) == Some(true) && is_folder(&theirs) != Some(true)
    {
        return false;
    }
    // With nothing to copy, vpec need not make a destination, or look at it.
    if rsync.items.is_empty() && real.code == 0 && ours == before {
        return rsync.code == 0;
    }
    // rsync drops the second of two sources with one name in silence. For vpec that is a failure.
    let has_clash = real.stderr.contains("arrives under the same name");
    assert!(!has_clash || case.sources == ["src/", "other/"], "{context}");
    if rsync.code == 25 && !has_clash {
        // Which entries go first is each program's own choice.
        let most = if case.has("--max-delete=0") { 0 } else { 3 };
        assert!(
            real.items.iter().filter(|it| it.starts_with('*')).count() <= most && real.code != 0,
            "{context}"
        );
        return false;
    }
    // After a failure vpec removes less, on purpose. And rsync trips over a folder that it ignores.
    let removes =
        ["--delete", "--delete-", "--remove-source-files", "--ignore-existing", "--force"]
            .into_iter()
            .any(|it| case.has(it));
    if removes && (rsync.code != 0 || has_clash) {
        assert!(real.code != 0 || case.has("--ignore-existing"), "{context}");
        return false;
    }
    assert!(
        real.code == rsync.code
            || has_clash
            || real.code != 0 && rsync.code < 20 && rsync.code != 0,
        "{} {}: {context}",
        real.code,
        rsync.code
    );
    blur_trees(case, [&mut ours, &mut theirs], &before);
    for path in BTreeSet::from_iter(ours.keys().chain(theirs.keys())) {
        assert_eq!(
            ours.get(path),
            theirs.get(path),
            "{path:?}, before {:?}: {context}",
            before.get(path)
        );
    }
    // vpec lists a file that takes a new name under that name.
    let is_renamed = is_folder(&ours) == Some(false)
        || is_folder(&before) != Some(true) && real.items.len() == 1;
    if rsync.code == 0 && !has_clash && !is_renamed {
        let [ours, theirs] = [&real, &rsync].map(|run| blur_items(case, &run.items, &before));
        assert_same_items(&ours, &theirs, context);
    }
    true
}

#[track_caller]
fn assert_same_items(left: &BTreeSet<String>, right: &BTreeSet<String>, context: &str) {
    let [only_left, only_right] =
        [left.difference(right), right.difference(left)].map(Vec::from_iter);
    assert!(left == right, "{only_left:?} against {only_right:?}: {context}");
}

fn is_backup(path: &Path) -> bool {
    path.iter().any(|it| it == "old")
        || ["~", ".bak"].iter().any(|end| path.to_string_lossy().ends_with(end))
}

/// Whether a file with several names is linked to a snapshot depends on which name a program meets first.
fn unlink_groups_from_snapshots(tree: &mut Tree) {
    let is_earlier = |path: &Path| path.starts_with("prev") || path.starts_with("older");
    let mut groups = BTreeMap::<PathBuf, Vec<PathBuf>>::new();
    for (path, look) in tree.iter().filter(|(path, _)| !is_earlier(path)) {
        groups.entry(look.first_name.clone()).or_default().push(path.clone());
    }
    for (path, look) in tree {
        if let Some([first, _, ..]) = groups.get(&look.first_name).map(Vec::as_slice) {
            look.first_name = if is_earlier(path) { path } else { first }.clone();
        }
    }
}

/// Takes out of both trees what the manual says may differ.
fn blur_trees(case: &Case, [ours, theirs]: [&mut Tree; 2], before: &Tree) {
    // rsync gives a file that it ignores the attributes of the source's folder of that name.
    for (path, look) in theirs.iter_mut().filter(|_| case.has("--ignore-existing")) {
        if let Some(own) =
            ours.get(path).filter(|it| !it.contents.is_empty() && before.get(path) == Some(it))
        {
            *look = Look { contents: look.contents.clone(), ..own.clone() };
        }
    }
    // rsync keeps no backup of a file that it replaces with a link to a snapshot.
    if case.has("--link-dest") {
        ours.retain(|path, _| theirs.contains_key(path) || !is_backup(path));
        [&mut *ours, &mut *theirs].into_iter().for_each(unlink_groups_from_snapshots);
    }
    for (path, look) in ours.iter_mut().chain(theirs.iter_mut()) {
        let is_folder = look.mode.len() == 5 && look.mode.starts_with('4');
        // A time that is not kept shows only how a program went about its work.
        let has_suffix = case.has("-b") && !case.has("--backup-dir");
        let is_omitted = is_folder && (case.has("-O") || has_suffix)
            || look.mode.starts_with("12") && case.has("-J");
        look.time = look.time.filter(|_| case.keeps("t") && !is_omitted);
        look.xattrs = if case.has("-X") { look.xattrs.clone() } else { [None, None] };
        // rsync's copy of a file that it overwrites lacks that file's access list, and may lack its ids.
        if case.has("--inplace") && (case.has("-b") || case.has("--backup-dir")) {
            look.access_lists = [None, None];
            look.owners = if is_backup(path) { (0, 0) } else { look.owners };
        }
        if is_folder && path.iter().any(|name| name == "old") {
            (look.time, look.mode, look.owners, look.xattrs, look.access_lists) =
                Default::default();
        }
    }
    // Where a mode or a group is not kept, rsync may open a copy that vpec keeps private, as its source is.
    if !(case.keeps("p") && case.keeps("g")) {
        for (path, look) in theirs.iter_mut().filter(|(_, look)| !look.mode.is_empty()) {
            let bits = |look: &Look| u32::from_str_radix(&look.mode, 8).unwrap_or(0);
            if let Some(own) =
                ours.get(path).filter(|own| bits(own) == bits(look) & (bits(own) | !0o77))
            {
                look.mode = own.mode.clone();
            }
        }
    }
}

/// Deleting first changes the times of folders, which a dry run cannot foresee.
fn without_folder_times(case: &Case, items: &BTreeSet<String>) -> BTreeSet<String> {
    let blur =
        |item: &String| match item.strip_prefix(".d..t").filter(|_| case.has("--delete-before")) {
            Some(rest) => format!(".d...{rest}"),
            None => item.clone(),
        };
    items.iter().map(blur).filter(|item| !item.starts_with(".d......... ")).collect()
}

/// Takes out of the lines of `-i` what the manual says may differ.
fn blur_items(case: &Case, items: &BTreeSet<String>, before: &Tree) -> BTreeSet<String> {
    // Each program has its own idea of which name of a file is the first.
    let linked = before
        .iter()
        .filter(|(path, look)| look.first_name != **path)
        .flat_map(|(path, look)| [path, &look.first_name]);
    let within = |path: &PathBuf| path.iter().skip(1).collect::<PathBuf>();
    let linked: Vec<_> = linked.filter(|_| case.has("-H")).map(within).collect();
    let is_linked = |item: &String| {
        let path = item[12..]
            .split(" -> ")
            .next()
            .unwrap()
            .split(" => ")
            .next()
            .unwrap()
            .replace("\\#342", "\u{fffd}");
        let is_followed = case.has("-L") && case.has("-H") && &item[1..2] != "d";
        is_followed || linked.iter().any(|it| Path::new(&path).ends_with(&*it.to_string_lossy()))
    };
    // For a file that is there already, rsync mixes what differs from it with what differs from a snapshot.
    let is_muddled =
        |item: &String| case.has("--link-dest") && item.starts_with('.') && &item[1..2] != "d";
    let blur_mode = |mut item: String| {
        // rsync counts a new mask as part of the access list, and says nothing of a new device's list.
        if (!case.keeps("g") || &item[9..10] == "a") && &item[5..6] == "p" {
            item.replace_range(5..6, ".");
        }
        // With -O, rsync still marks the time of some folders that a snapshot has.
        if item.starts_with("cd..t") && case.has("-O") {
            item.replace_range(4..5, ".");
        }
        if item.starts_with("cDc") && &item[9..10] == "a" {
            item.replace_range(9..10, ".");
        }
        item
    };
    // With --mkpath, rsync makes the destination first, and then finds it there.
    let is_change = |item: &String| {
        !(item.starts_with(['.', 'c']) && &item[2..11] == "........."
            || case.has("--mkpath") && item.ends_with(" ./"))
    };
    without_folder_times(case, items)
        .into_iter()
        .filter(|it| !is_linked(it) && !is_muddled(it))
        .map(blur_mode)
        .filter(is_change)
        .collect()
}

fn compare_all(part: u64) {
    needs::programs("rsync");
    let host = Host::start();
    // The rules of folders are also looked for above the source.
    sh(&host, "echo '- /vpec/src/.e\n- /rsync/src/.e' >.rsync-filter");
    let seeds = std::env::var("VPEC_RSYNC_CASES").unwrap_or("120".into());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    let run = |seed| (seed, catch_unwind(AssertUnwindSafe(|| compare(&host, seed))).ok());
    let seeds = first.parse::<u64>().unwrap()..end.parse().unwrap();
    let outcomes: Vec<_> = seeds.filter(|seed| seed % 2 == part).map(run).collect();
    let failed: Vec<_> = outcomes.iter().filter(|it| it.1.is_none()).map(|it| it.0).collect();
    let in_full = outcomes.iter().filter(|it| it.1 == Some(true)).count();
    println!("{in_full} of {} cases were compared in full", outcomes.len());
    assert!(failed.is_empty(), "{failed:?}");
    assert!(in_full * 2 >= outcomes.len());
}

#[test]
fn even_seeds_leave_the_same_trees() {
    compare_all(0);
}

#[test]
fn odd_seeds_leave_the_same_trees() {
    compare_all(1);
}
