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
fn a_pipe_that_is_not_asked_for_fails_no_copy_and_its_name_is_not_deleted() {
    let site = Site::empty();
    sh(&site, "mkdir src dst; mkfifo src/pipe; touch dst/pipe");
    for flags in ["-rlt", "-a --no-D", "-a --no-specials"] {
        site.run(&format!("cp {flags} --delete src/ dst"))
            .exits(0)
            .says("src/pipe; --specials copies it");
        sh(&site, "test -f dst/pipe");
    }
    site.run("cp -a --no-devices src/ dst").exits(0);
    sh(&site, "test -p dst/pipe");
}

#[test]
fn all_flags_that_are_refused_are_named_at_once_with_the_nearest_way() {
    let site = Site::empty();
    let mut cp = site.run("cp -aKy --copy-dest -x --append src dst");
    for text in
        ["-K or --keep-dirlinks (", "--copy-dest (--link-dest is the nearest)", "--append ("]
    {
        cp.exits(2).says(text);
    }
}

#[test]
fn a_malformed_rule_is_refused_and_a_folder_with_one_is_neither_sent_nor_deleted() {
    let site = Site::empty();
    sh(
        &site,
        "mkdir -p src/a dst/a; echo '. rules' >rules; echo 'hush key' >src/a/.rsync-filter; touch src/a/key dst/a/kept",
    );
    site.run("cp -a --filter=*.o src/ dst").exits(2).says("starts with none of");
    site.run("cp -a --filter=._rules src/ dst").exits(2).says("does one merge itself?");
    site.run("cp -aF --delete src/ dst")
        .exits(1)
        .says("cannot read the rules in src/a/.rsync-filter");
    assert_eq!(paths_in(&site, "dst"), "a a/kept");
}

#[test]
fn a_folders_rule_that_has_only_just_arrived_protects_what_it_leaves_out() {
    let site = Site::empty();
    sh(&site, "mkdir src dst; echo '- big' >src/.rsync-filter; touch src/big dst/big dst/stray");
    site.run("cp -aF --delete src/ dst").exits(0);
    assert_eq!(paths_in(&site, "dst"), ".rsync-filter big");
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
         {VPEC} cp -ax --delete src/ dst; {VPEC} cp -axm --delete src/ dst; {VPEC} cp -ax src/disk named
         {VPEC} cp -ax src/ src/disk/backup; test -f src/disk/backup/file"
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
