//! What a user is told when the far host is not as it should be, or the command is wrong.

use crate::common::{Process, Site, needs};
use crate::host::Host;
use crate::{paths_in, sh};

#[test]
fn a_far_end_that_does_not_start_is_explained() {
    let host = Host::start();
    host.write("file", "x");
    sh(
        &host,
        "printf '#!/bin/sh\\necho error: unrecognized subcommand >&2; exit 2' >old; chmod +x old",
    );
    for (flags, message) in [
        ("--remote-vpec no-such-vpec", "no-such-vpec was not found on far; install it"),
        ("--remote-vpec ./old", "too old for `vpec cp`; upgrade it"),
        ("--remote-vpec ./file", "cannot be run on far"),
        ("-e no-such-ssh", "cannot run no-such-ssh"),
    ] {
        host.cp(&format!("{flags} file far:copy")).exits(1).says(message);
    }
    host.cp("file no-such-user@far:copy").exits(1).says("could not log in to far");
    host.write("ssh/login", "echo This account is closed; exit");
    host.cp("file far:copy")
        .exits(1)
        .says("printed \"This account is closed\", and did not start vpec");
}

#[test]
fn a_terminal_at_the_far_end_is_explained() {
    let host = Host::start();
    host.write("file", "x");
    let with_terminal = format!("ssh -tt -F {}", host.path("ssh/client").display());
    // Without root, sshd cannot set a terminal up on every system.
    needs::script("an sshd that can open a terminal", &format!("{with_terminal} far true"));
    Process::spawn(host.cp_command("file far:copy -e").arg(with_terminal))
        .exits(1)
        .says("a terminal on far");
}

#[test]
fn text_from_a_login_script_is_named_and_passed_over() {
    let host = Host::start();
    host.write("file", "x");
    host.write("ssh/login", r"printf 'Welcome\n\033[2Jback'");
    host.cp("file far:copy")
        .exits(0)
        .says(r#"prints text, which is ignored ("Welcome\n\u{1b}[2Jback")"#);
    assert_eq!(host.text("copy"), "x");
}

#[test]
fn names_never_meet_the_far_shell() {
    let host = Host::start();
    let name = "-a b';touch hacked;`touch hacked`$(touch hacked)\n*";
    host.write("file", "x");
    Process::spawn(host.cp_command("file").arg(format!("far:{name}"))).exits(0);
    Process::spawn(host.cp_command("").args([&format!("far:{name}"), "back"])).exits(0);
    assert!(host.text(name) == "x" && host.text("back") == "x" && !host.path("hacked").exists());
}

#[test]
fn a_pull_that_cannot_remove_its_source_says_so() {
    let host = Host::start();
    host.write("src/closed", "x");
    let _writer = std::fs::File::create(host.path("src/open")).unwrap();
    host.cp("-a --remove-source-files far:src/ dst").exits(1).says("kept src/open");
    assert_eq!([paths_in(&host, "src"), paths_in(&host, "dst")], ["open", "closed open"]);
}

#[test]
fn bad_usage_is_named_and_changes_nothing() {
    let site = Site::empty();
    sh(&site, "mkdir -p src/d; touch src/a src/b file; mkfifo pipe; echo ../x >list");
    for (words, code, message) in [
        ("-a --append src dst", 2, "--append"),
        ("-aL --remove-source-files src dst", 2, "would remove what links lead to"),
        ("--delete src/ dst", 2, "--delete needs -r"),
        ("-a src src/d", 2, "into itself"),
        ("far:~root here", 2, "write ~root/"),
        ("a:x b:y", 2, "one side must be this host"),
        ("--files-from list src dst", 2, "a path with .. in it"),
        ("--exclude [a src dst", 2, "is malformed"),
        ("--via lo --via lo --tolerate 1 file far:", 2, "cannot outvote"),
        ("-a src/a src/b file", 1, "it is not a folder"),
        ("-a src/d file", 1, "a file has it"),
        ("-a src no/such/folder", 1, "the folder above it does not exist"),
        ("file pipe", 1, "it is a device"),
    ] {
        site.run(&format!("cp {words}")).exits(code).says(message);
        assert_eq!(paths_in(&site, ""), "file list pipe src src/a src/b src/d", "{words}");
    }
}
