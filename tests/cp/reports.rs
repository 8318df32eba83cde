//! What scripts for rsync read: its lines, its figures, its log and its exit codes.

use crate::common::{Process, needs, random_bytes, wait_for};
use crate::host::Host;
use crate::sh;

/// What rsync prints and what `vpec-rsync` prints, each after `prepare` in a folder of its own.
fn both(host: &Host, prepare: &str, flags: &[&str]) -> [String; 2] {
    needs::programs("rsync");
    [("rsync", host.program("rsync")), ("vpec", host.vpec_rsync())].map(|(world, mut command)| {
        sh(
            host,
            &format!("rm -rf {world}; mkdir -p {world}/src {world}/dst; cd {world}; {prepare}"),
        );
        let mut process = Process::spawn(
            command.args(flags).args([format!("{world}/src/"), format!("far:{world}/dst")]),
        );
        assert_eq!(process.exits(0).stderr(), "");
        String::from_utf8(process.stdout()).unwrap()
    })
}

const TREES: &str = "mkdir src/sub; seq 300000 >src/big; echo same | tee src/same >dst/same; ln -s same src/link; mkfifo src/pipe
    touch dst/stray; touch -h -d 2020-01-01 src src/* dst/same";

fn sorted(text: &str) -> Vec<&str> {
    let mut lines: Vec<_> = text.lines().collect();
    lines.sort();
    lines
}

#[test]
fn it_says_nothing_unasked_and_each_format_gives_rsyncs_lines() {
    let host = Host::start();
    for flag in ["-a", "-qv", "-ii", "--info=name", "--out-format=%o %-12n|%8l|%'l|%B|%U:%G|%M%L"] {
        let deleting = if flag.starts_with("--out") { "-a" } else { "--delete" };
        let [theirs, ours] = both(&host, TREES, &["-a", deleting, flag]);
        // rsync gives a folder the size that it has on its disk.
        let is_compared = |line: &&str| !line.starts_with("send") || !line.contains("/ ");
        let [ours, theirs] =
            [&ours, &theirs].map(|it| Vec::from_iter(sorted(it).into_iter().filter(is_compared)));
        assert_eq!(ours, theirs, "{flag}");
    }
    let [_, ours] = both(&host, "echo 1 >src/a; ln src/a src/b", &["-riH"]);
    assert_eq!(ours, "<f+++++++++ a\nhf+++++++++ b => a\n");
}

#[test]
fn the_figures_are_rsyncs() {
    let host = Host::start();
    for flags in ["-a", "-ah", "-ahh", "-avn"] {
        let [theirs, ours] = both(&host, TREES, &[flags, "--delete", "--stats"]);
        let is_own = |line: &&str| {
            ["Total bytes", "sent ", "total size"].iter().any(|it| line.starts_with(it))
        };
        let name =
            |line: &str| line.replace(|it: char| it.is_ascii_digit() || ",.KM".contains(it), "");
        let shown = |text: &str| {
            let lines = sorted(text).into_iter().filter(|it| !it.starts_with("File list"));
            lines.map(|it| if is_own(&it) { name(it) } else { it.to_owned() }).collect::<Vec<_>>()
        };
        assert_eq!(shown(&ours), shown(&theirs), "{flags}");
    }
    let [_, ours] = both(&host, "head -c 3000000 /dev/urandom >src/big", &["-a", "--stats"]);
    assert!(ours.contains("Total bytes sent: 3,") && !ours.contains("received: 0"), "{ours}");
}

#[test]
fn progress_and_the_log_have_rsyncs_form() {
    let host = Host::start();
    let [theirs, ours] = both(
        &host,
        "seq 300000 >src/big",
        &["-r", "--bwlimit=1200", "--info=progress2", "--log-file=log"],
    );
    let words = |text: &str| {
        let last = text.split('\r').rfind(|it| it.contains("xfr")).unwrap();
        last.split_whitespace()
            .enumerate()
            .filter(|it| ![2, 3].contains(&it.0))
            .map(|it| it.1.to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(words(&ours), words(&theirs));
    assert!(ours.matches('\r').count() > 1, "{ours:?}");
    Process::spawn(host.vpec_rsync().args(["-q", "--log-file=log", "missing", "far:"])).exits(23);
    let lines = sh(&host, r"sed -nE 's|^[0-9]{4}/../.. ..:..:.. \[[0-9]+\] ||p' log");
    assert!(
        lines.matches("<f+++++++++ big\n").count() == 2
            && lines.contains("warning: skipped missing"),
        "{lines}"
    );
}

#[test]
fn it_has_rsyncs_exit_codes() {
    let host = Host::start();
    sh(&host, "mkdir src dst; touch dst/stray");
    host.write("src/big", random_bytes(1, 600_000));
    let start = |words: &str| Process::spawn(host.vpec_rsync().args(words.split(' ')));
    for (words, code) in [
        ("--bogus src dst", 1),
        ("-aK src dst", 1),
        ("-a src/ far:no/such/folder", 11),
        ("-a far:missing dst", 23),
        ("-a --delete --max-delete=0 src/ far:dst", 25),
        ("--rsync-path=/no/vpec src/big far:", 127),
    ] {
        start(words).exits(code);
    }
    host.write("src/later", "");
    let slow = |to: &str| {
        let process = start(&format!("-a --bwlimit=200 src/ far:{to}"));
        wait_for("a first write", || host.path(to).read_dir().ok()?.next().map(drop));
        process
    };
    slow("one").signal("TERM").exits(20);
    let mut vanishing = slow("two");
    sh(&host, "rm src/later");
    vanishing.exits(24);
}
