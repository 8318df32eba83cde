//! A key that `cp-server --only` confines to one folder.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::common::{Process, VPEC, needs, random_bytes, wait_for};
use crate::host::Host;
use crate::trees::snapshot;
use crate::{paths_in, sh};

/// The key's folder is `far/only`, in which links lead to `far/secret` beside it.
fn confined(flags: &str) -> Host {
    let host = Host::start();
    sh(
        &host,
        "mkdir -p far/only far/secret/sub src; echo secret | tee far/secret/file >src/file; touch -r far/secret/file src/file
         echo '- *' >far/.rsync-filter; echo own >far/only/own
         ln -s ../secret far/only/up; ln -s $PWD/far/secret far/only/absolute; ln -s ../secret/file far/only/file",
    );
    force(&host, flags);
    host
}

fn force(host: &Host, flags: &str) {
    host.write(
        "ssh/login",
        format!("SSH_ORIGINAL_COMMAND='{VPEC} cp-server --only far/only {flags}'"),
    );
}

/// Runs `attempts`, and checks that nothing outside the folder has changed, been linked or been fetched.
fn assert_stays_inside(host: &Host, attempts: impl FnOnce()) {
    let outside =
        || (snapshot(&host.path("far/secret")), sh(host, "ls -A far; stat -c %h far/secret/file"));
    let before = outside();
    attempts();
    assert_eq!(outside(), before);
    assert_eq!(sh(host, "mkdir -p got; grep -rl secret got || true"), "");
}

fn wait(mut process: Process) -> i32 {
    wait_for("an exit", || process.child.try_wait().unwrap()).code().unwrap()
}

#[test]
fn every_path_starts_at_the_folder() {
    let host = confined("");
    for words in [
        "src/ far:/one",
        "--link-dest=/one src/ far:~/two",
        "--link-dest=../two src/ far:three",
        "-F far:/three/ got",
    ] {
        host.cp(&format!("-a {words}")).exits(0);
    }
    host.cp("-aR far:/./t*/file far:/own got").exits(0);
    assert_eq!(sh(&host, "stat -c %h far/only/one/file"), "3\n");
    assert_eq!(paths_in(&host, "got"), "file own three three/file two two/file");
}

#[test]
fn no_flag_name_or_link_leads_outside() {
    let host = confined("");
    assert_stays_inside(&host, || {
        for way in ["../secret", "/../secret", "up", "absolute", "up/sub/.."] {
            for words in [
                "far:WAY/ got",
                "far:WAY/f* got",
                "-R far:WAY/./file got",
                "--remove-source-files far:WAY/file got",
                "--delete src/ far:WAY/",
                "--mkpath src/ far:WAY/new/deep",
                "--link-dest=../WAY src/ far:copy",
                "-I --backup-dir=WAY src/file far:own",
            ] {
                let words = words.replace("WAY", way);
                assert_ne!(wait(host.cp(&format!("-a {words}"))), 0, "{words}");
            }
        }
        host.write("list", "up/file\nabsolute/\n");
        host.cp("-a --files-from=list far: got").exits(1);
        host.cp("-aL far: got").exits(1).says("may not follow links");
        host.cp("--copy-devices far:own got").exits(1).says("may not read devices");
        host.cp("-a --inplace src/file far:file").exits(1).says("leads out of");
        // A link that has an entry's name is replaced, and not written through.
        sh(&host, "mkdir src/up; echo other | tee src/file >src/up/file");
        host.cp("-a --inplace --delete --backup-dir=old src/ far:").exits(0);
    });
}

#[test]
fn a_hand_made_job_leads_nowhere_outside() {
    needs::programs("python3");
    let host = confined("");
    // The client has checked the job, which this then changes on its way.
    let forger = "import os, sys
size = os.read(0, 4)
job = b''.join(os.read(0, 1) for _ in range(int.from_bytes(size, 'little')))
os.write(1, size + job.replace(b'UP', b'..').replace(b'SLASH', b'/./..'))
os.execvp('cat', ['cat'])";
    host.write("forge.py", forger);
    host.write("ssh/login", format!("python3 forge.py | {VPEC} cp-server --only far/only; exit"));
    assert_stays_inside(&host, || {
        host.cp("-a far:own got/").exits(0);
        for list in ["UP/secret/file", "UP/secret/./file", "UP/./secret/"] {
            host.write("list", list);
            host.cp("-a --files-from=list far: got").exits(1);
        }
        for words in [
            "-R far:UP/secret got",
            "far:SLASH/secret got",
            "-b --suffix=SLASH/x -I src/file far:own",
            "src/ far:UP/secret",
        ] {
            host.cp(&format!("-a {words}")).exits(1);
        }
        host.cp("-a --filter=:-_UP/secret/file --filter=:_UP/.rsync-filter far:own far:up got/")
            .exits(0);
    });
}

#[test]
fn a_folder_that_is_swapped_for_a_link_meanwhile_leads_nowhere_outside() {
    let (host, is_done) = (confined(""), AtomicBool::new(false));
    sh(&host, "mkdir far/only/swapped; echo other >src/file");
    let [one, other] = ["far/only/swapped", "far/only/up"].map(|it| host.path(it));
    assert_stays_inside(&host, || {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    let (here, exchange) = (rustix::fs::CWD, rustix::fs::RenameFlags::EXCHANGE);
                    rustix::fs::renameat_with(here, &one, here, &other, exchange).unwrap();
                }
            });
            for words in ["src/ far:swapped/new", "far:swapped/ got"].repeat(8) {
                wait(host.cp(&format!("-a {words}")));
            }
            is_done.store(true, Ordering::Relaxed);
        });
    });
}

#[test]
fn no_device_is_made_and_no_set_id_bit_or_capability_is_set() {
    needs::root();
    needs::programs("setfattr getfattr");
    let host = confined("");
    sh(
        &host,
        "mknod src/null c 1 3; echo new | tee src/old >src/shell; chmod 6755 src/shell src/old; setfattr -n trusted.a -v 1 src/shell
         install -m 4755 far/only/own far/only/old",
    );
    host.cp("-aX --chmod=u+s src/ far:copy").exits(0).says("this key may make none");
    host.cp("--inplace src/old far:").exits(0);
    assert_eq!(
        sh(&host, "cd far/only; find . -perm /6000 -o -type c; getfattr -m trusted copy/shell"),
        ""
    );
}

#[test]
fn each_limit_refuses_what_it_names() {
    let host = confined("");
    for (flags, allowed, refused) in [
        ("--read-only", "far:own got", ["src/file far:new", "--remove-source-files far:own got"]),
        ("--write-only", "src/file far:new", ["far:own got", "far:own -"]),
        (
            "--no-delete",
            "src/file far:new",
            ["-r --delete src/ far:", "--remove-source-files far:own got"],
        ),
    ] {
        force(&host, flags);
        host.cp(allowed).exits(0);
        refused.iter().for_each(|words| _ = host.cp(words).exits(1).says("this key may not"));
    }
    assert_eq!(host.text("far/only/own"), "own\n");
}

#[test]
fn a_key_that_may_only_write_learns_nothing_of_the_contents() {
    let host = confined("--write-only");
    ["far/only/known", "guess/known"]
        .iter()
        .for_each(|name| host.write(name, random_bytes(1, 1 << 20)));
    for flags in ["-I", "-c", "-cn", "-c --link-dest=/ --mkpath"] {
        let destination = if flags.contains("link") { "far:new/" } else { "far:" };
        assert_eq!(
            host.cp(&format!("{flags} guess/known {destination}")).exits(0).event("done")["reused_bytes"],
            0,
            "{flags}"
        );
    }
}
