//! What a stream, or a later file of the same name, must not cost the receiver.

use std::os::unix::fs::{MetadataExt, symlink};

use crate::common::{Site, wait_for};
use crate::names_in;

#[test]
fn a_failure_anywhere_in_a_command_keeps_the_good_file() {
    let site = Site::direct(1, 0);
    site.write("out/backup", "good");
    let _receiver = site.receive("--out out");
    for command in ["cat missing | cat", "echo part | (cat; false) | cat", "cat missing; echo rest"]
    {
        site.bash(&format!("$SEND --name backup --from-command '{command}'"))
            .exits(1)
            .says("the command failed");
        assert_eq!(site.text("out/backup"), "good");
    }
    site.bash("$SEND --name backup --from-command 'yes | head -n 1'")
        .exits(1)
        .says("as `head` does");
    site.bash("$SEND --name backup --from-command cat <&-").exits(1).says("the command failed");
    site.bash("$SEND --name backup --from-command 'echo new'").exits(0);
    assert!(!site.path("out/backup.vpec-previous").exists());
    // No shell reports this failure.
    site.bash("$SEND --name backup --from-command 'for it in $(false); do echo $it; done'")
        .exits(0)
        .says("less than half");
    assert_eq!([site.text("out/backup"), site.text("out/backup.vpec-previous")], ["", "new\n"]);
}

#[test]
fn a_bare_pipe_keeps_the_file_that_it_replaces_and_never_replaces_one_with_nothing() {
    let (site, long) = (Site::direct(1, 0), "n".repeat(250));
    site.write("out/backup", "good\n");
    let _receiver = site.receive("--out out");
    for script in [
        "$SEND - --name backup </dev/null",
        "false | $SEND - --name backup",
        "$SEND <(false) --name backup",
    ] {
        site.bash(script).exits(1).says("the stream is empty");
    }
    for input in ["-", "/dev/stdin"] {
        let mut send = site.bash(&format!("! $SEND {input} --name backup <&-"));
        send.exits(0).says("standard input is closed");
    }
    assert_eq!((names_in(&site, "out").len(), site.text("out/backup")), (1, "good\n".into()));
    for (sent, previous) in [("half", "good\n"), ("half", "good\n"), ("whole", "half\n")] {
        site.bash(&format!("echo {sent} | $SEND - --name backup")).exits(0);
        assert_eq!(
            [site.text("out/backup").trim(), &site.text("out/backup.vpec-previous")],
            [sent, previous]
        );
    }
    site.bash(&format!(
        "$SEND - --name new </dev/null; for it in 1 2; do echo $it | $SEND - --name {long}; done"
    ))
    .exits(0);
    let names = names_in(&site, "out");
    assert_eq!((names.len(), site.text(&format!("out/{}", names[4]))), (5, "1\n".into()));
}

#[test]
fn a_receiver_does_not_deliver_to_a_closed_output() {
    let site = Site::direct(1, 0);
    site.bash("\"$0\" receive -c keys/receiver.toml --stdout >&-")
        .exits(1)
        .says("standard output is closed");
}

#[test]
fn a_stream_is_no_more_open_than_its_source_or_the_file_that_it_replaces() {
    let site = Site::direct(1, 0);
    let _receiver = site.receive("--out out");
    let script =
        "set -e; umask 077; echo old >out/dump; echo secret >private; mkfifo fifo; umask 022
        $SEND --from-command 'echo new' --name dump; $SEND - --name private <private
        echo secret >fifo & $SEND fifo; echo public | $SEND - --name public";
    site.bash(script).exits(0);
    let mode = |name| site.path("out").join(name).metadata().unwrap().mode() & 0o777;
    assert_eq!(["dump", "private", "fifo", "public"].map(mode), [0o600, 0o600, 0o600, 0o644]);
}

#[test]
fn a_moved_file_is_stored_beside_a_different_one_of_its_name_and_only_once() {
    let site = Site::direct(1, 0);
    site.edit(
        "keys/receiver.toml",
        "role = ",
        "on_complete = [\"sh\", \"-c\", \"cat $0 >>seen\"]\nrole = ",
    );
    let _receiver = site.receive("--out out");
    let texts = ["first,", "second,", "first,and more,", "second,", "first,", ""];
    for text in texts {
        site.write("scan.pdf", text);
        site.send("--remove-source-files scan.pdf").exits(0);
        assert!(!site.path("scan.pdf").exists());
    }
    wait_for("the commands", || {
        std::fs::read(site.path("seen")).ok().filter(|it| *it == texts.concat().as_bytes())
    });
    let mut stored: Vec<_> =
        names_in(&site, "out").iter().map(|it| site.text(&format!("out/{it}"))).collect();
    stored.sort();
    assert_eq!(stored, ["", "first,", "first,and more,", "second,"]);
    assert!(
        names_in(&site, "out").iter().all(|it| it.starts_with("scan.") && it.ends_with(".pdf"))
    );

    symlink("elsewhere", site.path("scan.pdf")).unwrap();
    site.send("--remove-source-files scan.pdf")
        .exits(0)
        .says("a different file is at out/scan.pdf");
    assert_eq!((site.text("out/scan.pdf"), names_in(&site, "out").len()), ("first,".into(), 5));
    site.send("--remove-source-files --delete keys").exits(2);
}

#[test]
fn an_empty_source_deletes_nothing_unasked() {
    let site = Site::direct(1, 0);
    site.write("out/mount/only", "");
    std::fs::create_dir(site.path("mount")).unwrap();
    let mut receiver = site.receive("--out out --allow-delete");
    site.send("--delete mount").exits(1).says("give --allow-empty-source");
    assert_eq!(names_in(&site, "out/mount"), ["only"]);
    let done = site.send("--delete --allow-empty-source mount").exits(0).event("done");
    receiver.says("1 entry deleted");
    assert!(done["deleted_entries"] == 1 && names_in(&site, "out/mount").is_empty());
}

#[test]
fn a_key_is_not_sent_where_relays_could_read_it() {
    let site = Site::direct(1, 0);
    let _receiver = site.receive("--out out");
    site.send("--pure keys").exits(1).says("which relays could read");
    assert_eq!(names_in(&site, "out/keys"), ["receiver.toml", "sender.toml"]);
}
