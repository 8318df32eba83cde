//! Flags of rsync's that the seeded comparison cannot draw.

use crate::common::{Process, Site, VPEC, needs};
use crate::host::Host;
use crate::{paths_in, sh};

#[test]
fn flags_that_ask_for_what_is_done_anyway_are_taken_and_q_overrides_v() {
    let site = Site::empty();
    sh(&site, "mkdir src dst; touch src/new dst/old");
    let flags = "-avqhSW --fsync --timeout=0 --info=progress2 --delete-after --delete-delay";
    let mut cp = site.run(&format!("cp {flags} src/ dst"));
    assert!(cp.exits(0).stderr().is_empty() && cp.events("change").is_empty());
    assert_eq!(paths_in(&site, "dst"), "new");
}

#[test]
fn the_last_word_on_a_flag_counts() {
    let site = Site::empty();
    sh(&site, "mkdir src; ln -s target src/link");
    for (flags, arrives) in
        [("-a --no-l", ""), ("--no-links -a", "link"), ("-al --no-l -l", "link")]
    {
        sh(&site, "rm -rf dst");
        site.run(&format!("cp {flags} src/ dst")).exits(0);
        assert_eq!(paths_in(&site, "dst"), arrives, "{flags}");
    }
}

#[test]
fn a_pipe_fails_only_a_copy_that_asks_for_it_and_its_name_is_not_deleted() {
    let site = Site::empty();
    sh(&site, "mkdir src dst; mkfifo src/pipe; touch dst/pipe");
    for (flags, code) in
        [("-rlt", 0), ("-a --no-D", 0), ("-a --no-specials", 0), ("-a --no-devices", 1)]
    {
        site.run(&format!("cp {flags} --delete src/ dst")).exits(code).says("skipped src/pipe");
        assert_eq!(paths_in(&site, "dst"), "pipe");
    }
}

#[test]
fn a_list_with_zero_bytes_takes_any_name() {
    let site = Site::empty();
    ["src/#one", "src/two\nlines", "src/three"].into_iter().for_each(|name| site.write(name, ""));
    site.write("list", "#one\0two\nlines\0");
    site.run("cp -a --from0 --files-from list src dst").exits(0);
    assert_eq!(sh(&site, "ls -b dst"), "#one\ntwo\\nlines\n");
}

#[test]
fn one_file_system_copies_a_mount_point_and_neither_fills_nor_empties_it() {
    needs::private_mounts();
    let site = Site::empty();
    let script = format!(
        "mkdir -p src/disk dst/disk; touch src/file dst/disk/kept; mount -t tmpfs none src/disk; touch src/disk/other
         {VPEC} cp -ax --delete src/ dst; {VPEC} cp -ax src/disk named"
    );
    let mut command = std::process::Command::new("unshare");
    Process::spawn(command.current_dir(site.path("")).args(["-rm", "sh", "-ec", &script])).exits(0);
    assert_eq!(paths_in(&site, "dst"), "disk disk/kept file");
    assert_eq!(paths_in(&site, "named"), "disk disk/other");
}

#[test]
fn rsync_path_is_a_command_line_and_ssh_only_says_nothing() {
    let host = Host::start();
    host.write("file", "text");
    let mut command = host.cp_command("-q --ssh-only file far:copy");
    let mut cp = Process::spawn(command.args(["--rsync-path", "nice -n 1 /usr/bin/rsync"]));
    assert_eq!((cp.exits(0).stderr(), host.text("copy")), (String::new(), "text".to_owned()));
}

#[test]
fn nothing_is_deleted_when_a_source_has_lost_its_name_to_another() {
    let site = Site::empty();
    sh(&site, "mkdir a b dst; echo 1 >a/file; echo 2 | tee b/file >dst/before-it-was-renamed");
    site.run("cp -a --delete a/ b/ dst").exits(1).says("arrives under the same name");
    assert_eq!(paths_in(&site, "dst"), "before-it-was-renamed file");
}
