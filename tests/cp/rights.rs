//! No copy is open to more users than its source, and no attribute is dropped in silence.

use crate::common::{Site, VPEC, needs, random_bytes, wait_for};
use crate::sh;

fn needs_access_lists() {
    needs::programs("setfacl getfacl");
    needs::script("access lists in the temporary folder", "touch file; setfacl -m u:65534:r file");
}

#[test]
fn the_mode_of_a_copy_keeps_out_whomever_the_access_list_did() {
    needs_access_lists();
    let site = Site::direct(1, 0);
    let _receiver = site.receive("--out out");
    sh(
        &site,
        "mkdir -p src/folder; cd src; touch barred masked; chmod 644 barred; chmod 600 masked",
    );
    sh(&site, "chmod 700 src src/folder; setfacl -m u:65534:rwx src src/folder src/masked");
    sh(&site, "setfacl -m u:65534:- src/barred");
    site.send("src").exits(0);
    for flags in ["-a", "-a", "-ac"] {
        site.run(&format!("cp {flags} src/ kept")).exits(0);
    }
    site.run("cp -r src/ plain").exits(0);
    for copy in ["out/src", "kept", "plain"] {
        let modes = sh(&site, &format!("cd {copy}; stat -c %a . barred folder masked | xargs"));
        assert_eq!(modes, "700 600 700 600\n", "{copy}");
    }
    assert!(site.run("cp -av src/ kept").exits(0).events("change").is_empty());
}

#[test]
fn a_file_that_keeps_its_mode_keeps_its_access_list_too() {
    needs_access_lists();
    let site = Site::empty();
    sh(&site, "echo newer >source; echo old >copy; chmod 600 copy; setfacl -m u:65534:rw copy");
    let before = sh(&site, "getfacl -c copy");
    site.run("cp source copy").exits(0);
    assert_eq!([site.text("copy"), sh(&site, "getfacl -c copy")], ["newer\n".to_owned(), before]);
    sh(&site, &format!("echo stream | {VPEC} cp -a /dev/stdin copy"));
    assert!(sh(&site, "getfacl -c copy").contains("group::---"));
}

#[test]
fn rights_that_were_meant_for_one_group_go_to_no_other() {
    needs::root();
    let site = Site::empty();
    std::fs::copy(VPEC, site.path("vpec")).unwrap();
    sh(
        &site,
        "mkdir src; echo new >src/file; echo old >stream; chmod 640 src/file stream; chown -R 1:2 .",
    );
    let as_user = "setpriv --reuid 1 --regid 100 --clear-groups ./vpec cp -a";
    sh(&site, &format!("{as_user} src/file copy; cp -a stream by-root"));
    sh(
        &site,
        &format!("echo new | {as_user} /dev/stdin stream; echo new | ./vpec cp /dev/stdin by-root"),
    );
    let rights = sh(&site, "stat -c '%a %u:%g' copy stream by-root | xargs");
    assert_eq!(rights, "600 1:100 600 1:100 640 1:2\n");
}

#[test]
fn a_group_that_is_not_asked_for_keeps_its_rights_to_itself_too() {
    needs::root();
    let site = Site::direct(1, 0);
    sh(&site, "mkdir -m 2777 out; chgrp 100 out; echo pay >file; chgrp 2 file; chmod 640 file");
    sh(&site, "echo old >out/replaced; chgrp 3 out/replaced; chmod 640 out/replaced");
    let _receiver = site.receive("--out out");
    site.send("file").exits(0);
    sh(&site, &format!("{VPEC} send -c keys/sender.toml - --name stream <file"));
    for words in ["-p file out/kept", "file out/plain", "file out/replaced"] {
        site.run(&format!("cp {words}")).exits(0);
    }
    let rights = sh(&site, "cd out; stat -c %a:%g file stream kept plain replaced | xargs");
    assert_eq!(rights, "600:100 600:100 600:100 600:100 600:100\n");
}

#[test]
fn a_folders_default_list_lets_no_one_in_whom_the_source_keeps_out() {
    needs_access_lists();
    let site = Site::empty();
    sh(
        &site,
        "mkdir src dst; setfacl -d -m u:65534:rwx dst; touch src/team src/open; chmod 640 src/team; chmod 644 src/open",
    );
    for (flags, copy) in [("-a", "dst/all"), ("-r", "dst/plain")] {
        site.run(&format!("cp {flags} src/ {copy}")).exits(0);
        assert_eq!(sh(&site, &format!("cd {copy}; stat -c %a team open | xargs")), "600 644\n");
    }
    assert!(site.run("cp -av src/ dst/all").exits(0).events("change").is_empty());
}

#[test]
fn private_contents_stay_private_whatever_had_their_name() {
    let site = Site::empty();
    sh(
        &site,
        "umask 022; echo old >open; umask 077; echo secret >secret; ln -s secret link; umask 022",
    );
    site.run("cp secret open").exits(0);
    sh(&site, &format!("umask 022; echo new | {VPEC} cp /dev/stdin link"));
    assert_eq!(sh(&site, "stat -c %a open link | xargs"), "600 600\n");
}

#[test]
fn shares_and_fetched_objects_do_not_give_a_lists_mask_to_the_group() {
    needs_access_lists();
    let site = Site::empty();
    sh(&site, "echo secret >file; chmod 600 file; setfacl -m u:65534:rw file");
    let backends: String = (1..=4).map(|it| format!(" --backend file://$PWD/b{it}")).collect();
    sh(&site, &format!("{VPEC} store init --dir . {backends}"));
    for words in [
        "encode file --out s",
        "decode s --paths 3 --tolerate 1 --out back",
        "store put file f -c client.toml",
        "store get f file -c client.toml",
    ] {
        site.run(words).exits(0);
    }
    assert_eq!(sh(&site, "stat -c %a s/share-1 back file | xargs"), "600 600 600\n");
}

#[test]
fn the_copy_of_a_source_that_has_lost_its_disk_keeps_its_rights() {
    let site = Site::empty();
    sh(&site, "mkdir -m 755 data; mkdir -p dst/data; chmod 700 dst/data; touch dst/data/only");
    for (words, code) in [("--delete data/ dst/data", 1), ("--delete data dst", 1), ("data dst", 0)]
    {
        site.run(&format!("cp -a {words}")).exits(code);
        assert_eq!(sh(&site, "stat -c %a dst/data; ls dst/data"), "700\nonly\n", "{words}");
    }
}

#[test]
fn a_private_folder_is_private_while_it_is_filled() {
    let site = Site::empty();
    site.write("src/file", random_bytes(1, 20 << 20));
    sh(&site, "chmod 700 src; mkdir -m 755 old");
    for copy in ["new", "old"] {
        let _cp = site.run(&format!("cp -a --bwlimit 1M src/ {copy}"));
        wait_for("a start", || site.path(copy).join("file.vpec-partial").exists().then_some(()));
        assert_eq!(sh(&site, &format!("stat -c %a {copy}")), "700\n");
    }
}

fn needs_trusted_attributes() {
    needs::root();
    needs::programs("setfattr getfattr");
    needs::script(
        "the right to set trusted attributes",
        "touch file; setfattr -n trusted.a -v 1 file",
    );
}

#[test]
fn a_refused_attribute_is_named_and_the_others_are_set() {
    needs_trusted_attributes();
    let site = Site::empty();
    sh(&site, "mkdir -p src/folder; touch src/file");
    sh(&site, "for name in security.label user.comment; do setfattr -n $name -v 1 src/*; done");
    for _run in 0..2 {
        let said =
            sh(&site, &format!("! setpriv --bounding-set -sys_admin {VPEC} cp -aX src/ dst 2>&1"));
        for entry in ["file", "folder"] {
            assert!(said.contains(&format!("attribute security.label of dst/{entry}")), "{said}");
            assert_eq!(
                sh(&site, &format!("getfattr --only-values -n user.comment dst/{entry}")),
                "1"
            );
        }
    }
}

#[test]
fn a_link_keeps_its_attributes() {
    needs_trusted_attributes();
    let site = Site::empty();
    sh(&site, "mkdir src; touch src/file; ln -s file src/link");
    for value in ["first", "second"] {
        sh(&site, &format!("setfattr -h -n trusted.label -v {value} src/link"));
        site.run("cp -aX src/ dst").exits(0);
        assert_eq!(sh(&site, "getfattr -h --only-values -n trusted.label dst/link"), value);
        assert_eq!(sh(&site, "getfattr -m trusted dst/file"), "");
    }
}
