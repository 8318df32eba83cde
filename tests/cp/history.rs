//! Snapshots, backups and the limit on deletions.

use crate::common::{Process, Site, VPEC, needs, random_bytes};
use crate::host::Host;
use crate::{paths_in, sh};

fn inode(site: &Site, path: &str) -> String {
    sh(site, &format!("stat -c %i {path}"))
}

#[test]
fn a_snapshot_links_what_is_unchanged_and_sends_only_what_a_changed_file_lacks() {
    let site = Host::start();
    ["src/same", "src/grown", "src/mode"]
        .iter()
        .for_each(|name| site.write(name, random_bytes(1, 1 << 20)));
    site.run("cp -a --link-dest=../none src/ one").exits(0).says("cannot use --link-dest");
    sh(&site, "echo more >>src/grown; chmod 600 src/mode");
    let done = site.cp("-a --link-dest=../one src/ far:two").exits(0).event("done");
    assert!(done["reused_bytes"].as_u64().unwrap() > 3_000_000, "{done}");
    let is_shared =
        |name| inode(&site, &format!("one/{name}")) == inode(&site, &format!("two/{name}"));
    assert_eq!(["same", "grown", "mode"].map(is_shared), [true, false, false]);
    assert_eq!(
        sh(&site, "diff -r src two; stat -c %a:%s one/mode one/grown"),
        "644:1048576\n644:1048576\n"
    );
}

#[test]
fn a_change_that_kept_size_and_time_is_not_linked_and_a_mere_doubt_is() {
    let site = Site::empty();
    sh(&site, "mkdir src; echo old | tee src/changed >src/doubted; touch -d 2020-01-01 src/*");
    site.run("cp -a src/ one").exits(0);
    sh(&site, "sleep .05; echo new >src/changed; touch -d 2020-01-01 src/*");
    site.run("cp -a --link-dest=../one src/ two").exits(0);
    assert_eq!([site.text("one/changed"), site.text("two/changed")], ["old\n", "new\n"]);
    assert_eq!(inode(&site, "one/doubted"), inode(&site, "two/doubted"));
}

#[test]
fn snapshots_and_backups_may_be_on_another_disk() {
    needs::private_mounts();
    let site = Site::empty();
    let script = format!(
        "mkdir -p src/private disk; mount -t tmpfs none disk; chmod 700 src/private
         echo 1 | tee src/same src/gone >src/private/file; ln -s a src/link; touch -d 2020-01-01 src/private/file
         {VPEC} cp -a src/ disk/one; {VPEC} cp -a --link-dest=../disk/one src/ dst; diff -r --no-dereference src dst
         rm src/gone; ln -sf b src/link; echo 22 >src/private/file
         {VPEC} cp -a --delete --backup-dir=../disk/old src/ dst; diff -r --no-dereference src dst
         cd disk/old; cat gone private/file; readlink link; stat -c %a private; date -r private/file +%Y"
    );
    let mut command = std::process::Command::new("unshare");
    let mut shell =
        Process::spawn(command.current_dir(site.path("")).args(["-rm", "sh", "-ec", &script]));
    assert_eq!(shell.exits(0).stdout(), b"1\n1\na\n700\n2020\n");
}

#[test]
fn backups_within_the_destination_are_never_deleted() {
    let site = Site::empty();
    sh(&site, "mkdir src dst; touch src/file dst/first");
    site.run("cp -a --delete --backup-dir=old/1 src/ dst").exits(0);
    sh(&site, "touch dst/second");
    site.run("cp -a --delete --backup-dir=old/2 src/ dst").exits(0);
    assert_eq!(paths_in(&site, "dst"), "file old old/1 old/1/first old/2 old/2/second");
}

#[test]
fn a_file_stays_if_its_backup_cannot_be_made() {
    let (site, long) = (Site::empty(), "n".repeat(255));
    sh(&site, &format!("mkdir src dst; echo newer >src/{long}; echo old >dst/{long}"));
    site.run("cp -ab src/ dst").exits(1).says("cannot make its backup");
    for flags in ["--backup-dir=.", "-b --suffix=", "-b --suffix=/../x"] {
        site.run(&format!("cp -a {flags} src/ dst")).exits(1).says("a backup needs");
    }
    assert_eq!(sh(&site, "ls -A dst | wc -l; cat dst/*"), "1\nold\n");
}

#[test]
fn no_more_is_deleted_than_the_limit_and_just_what_was_listed() {
    for flag in ["--delete", "--delete-before"] {
        let site = Site::empty();
        sh(&site, "mkdir -p src/a dst/a dst/z; touch dst/a/1 dst/z/2 dst/z/3 dst/z/4");
        let mut cp = site.run(&format!("cp -rv {flag} --max-delete=3 src/ dst"));
        cp.exits(1).says("--max-delete has stopped");
        assert_eq!(crate::changes(&cp), ["delete a/1", "delete z/2", "delete z/3"]);
        assert_eq!(paths_in(&site, "dst"), "a z z/4");
    }
}
