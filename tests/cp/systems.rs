//! What a copy of a whole system needs.

use crate::common::{Process, Site, VPEC, needs};
use crate::host::Host;
use crate::{as_ordinary_user, paths_in, sh};

#[test]
fn a_copy_of_etc_is_clean_under_rsync() {
    needs::root();
    needs::programs("rsync");
    let site = Site::empty();
    // Other tests may add accounts meanwhile, so the copy is made of a copy.
    sh(&site, "rsync -aAXHx /etc source");
    site.run("cp -aAXHx source/ copy").exits(0);
    assert_eq!(sh(&site, "rsync -naAXHxic --delete source/ copy"), "");
}

#[test]
fn only_root_makes_devices_and_another_user_is_told_so() {
    needs::root();
    let site = Site::empty();
    let script = format!(
        "mkdir src; mknod src/null c 1 3; {} {VPEC} cp -a src/ dst 2>&1",
        as_ordinary_user()
    );
    assert!(sh(&site, &script).contains("skipped the device null, since only root"));
    assert_eq!(paths_in(&site, "dst"), "");
}

#[test]
fn an_access_list_that_is_refused_fails_the_copy_and_leaves_it_no_more_open() {
    needs::private_mounts();
    needs::programs("setfacl");
    let site = Site::empty();
    let script = format!(
        "mkdir disk; mount -t ramfs none disk; umask 077; echo text >file; setfacl -m u:0:rw file
         if {VPEC} cp -aA file disk; then exit 1; fi; stat -c %a file disk/file"
    );
    let mut command = std::process::Command::new("unshare");
    let mut shell =
        Process::spawn(command.current_dir(site.path("")).args(["-rm", "sh", "-ec", &script]));
    assert_eq!(shell.exits(0).says("cannot set the access list").stdout(), b"660\n600\n");
}

#[test]
fn a_link_to_a_folder_above_it_is_not_followed_for_ever() {
    let site = Site::empty();
    sh(
        &site,
        "mkdir -p src/a outside; touch outside/file; ln -s .. src/a/up; ln -s ../outside src/out",
    );
    site.run("cp -aL src/ dst").exits(1).says("would never end");
    assert_eq!(paths_in(&site, "dst"), "a out out/file");
}

#[test]
fn whole_paths_arrive_from_far_patterns_and_after_a_dot() {
    let host = Host::start();
    sh(&host, "mkdir -p top/a/b top/c/b; touch top/a/b/1.log top/c/b/2.log top/c/b/3.txt");
    host.cp("-aR far:top/*/b/*.log :~/./top/c/b/3.txt dst").exits(0);
    assert_eq!(paths_in(&host, "dst/top"), paths_in(&host, "top"));
    host.cp("-aR top/a/../c far:dst").exits(2).says("put /./ where");
    host.cp("-a --chown=no-such-user top far:dst").exits(1).says("does not know");
}

#[test]
fn rights_that_chmod_gives_reach_whatever_group_the_copy_gets() {
    needs::root();
    let site = Site::empty();
    sh(
        &site,
        "mkdir src dst; install -m 640 -g 2 /dev/null src/file; chgrp 4322 dst; chmod g+s dst",
    );
    site.run("cp -p --chmod=g+w src/file dst/some").exits(0);
    site.run("cp -p --chmod=F660 src/file dst/all").exits(0);
    assert_eq!(sh(&site, "stat -c %a:%g dst/some dst/all"), "620:4322\n660:4322\n");
}

#[test]
fn the_command_that_is_offered_for_a_host_without_vpec_puts_it_there() {
    let host = Host::start();
    host.write("file", "text");
    host.write("ssh/login", r#"eval "$SSH_ORIGINAL_COMMAND"; exit"#);
    let copy = || {
        Process::spawn(host.program(VPEC).args([
            "cp",
            "--remote-vpec",
            "~/my bin/vpec",
            "file",
            "far:copy",
        ]))
    };
    let said = copy().exits(1).stderr();
    sh(&host, said.split_once("run: ").unwrap().1);
    copy().exits(0);
    assert_eq!(host.text("copy"), "text");
}
