//! `put` and `get` of a folder.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::common::{needs, random_bytes};
use crate::either::both;
use crate::lab::{Lab, read_files};

fn sh(lab: &Lab, script: &str) -> String {
    let output =
        Command::new("sh").args(["-ec", script]).current_dir(lab.site.path("")).output().unwrap();
    assert!(output.status.success(), "{script}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn describe(lab: &Lab, folder: &str) -> String {
    sh(lab, &format!("find {folder} -printf '%P %y %m %T@ %l\\n' | sort"))
}

fn mode(lab: &Lab, name: &str) -> u32 {
    lab.site.path(name).metadata().unwrap().mode() & 0o7777
}

#[test]
fn a_folder_goes_in_and_comes_out_in_one_command_each() {
    for lab in both("") {
        for file in 0..60 {
            let name = format!("tree/{}/{}{file}", file % 3, "long".repeat(file / 2));
            lab.site.write(name, random_bytes(1, file * file * 30));
        }
        assert_eq!(lab.done("put tree t")["objects"], 60);
        lab.put("t2", "a neighbour");
        assert_eq!(lab.done("ls t/1/")["objects"], 20);
        assert_eq!(lab.done("get t copy")["objects"], 60);
        assert!(read_files(&lab.site.path("copy")) == read_files(&lab.site.path("tree")));
    }
}

#[test]
fn modes_times_links_and_empty_folders_come_back() {
    for lab in both("") {
        sh(
            &lab,
            "mkdir -p tree/empty tree/closed; cd tree; echo a >run; echo b >closed/key; ln -s /nowhere gone
            ln -s closed door; chmod 750 run; chmod 400 closed/key; chmod 3770 empty; chmod 500 closed
            touch -h -d @1000.25 run gone empty closed; touch -d @-5 .",
        );
        lab.done("put tree t");
        assert_eq!(lab.names(), ["t/closed/key", "t/door", "t/empty/", "t/gone", "t/run"]);
        lab.done("get t copy");
        assert_eq!(describe(&lab, "copy"), describe(&lab, "tree"));
        // The second time, the folder is the user's own.
        sh(&lab, "chmod 711 copy");
        lab.done("get t/ copy");
        assert_eq!(
            (mode(&lab, "copy"), describe(&lab, "copy/*")),
            (0o711, describe(&lab, "tree/*"))
        );
        for name in ["closed", "empty/", "gone", "run"] {
            lab.done(&format!("get t/{name} one"));
            assert_eq!(describe(&lab, "one"), describe(&lab, &format!("tree/{name}")), "{name}");
            sh(&lab, "[ -h one ] || chmod u+w one; rm -r one");
        }
        sh(&lab, "chmod -R u+w tree copy");
    }
}

#[test]
fn a_second_put_sends_only_what_has_changed() {
    for lab in both("--keep 1h") {
        sh(
            &lab,
            "mkdir tree; cd tree; for it in same grown hidden linked mode; do echo old >$it; done; ln -s a link",
        );
        let put = || {
            let done = lab.done("put tree t");
            [&done["objects"], &done["unchanged"]].map(|it| it.as_u64().unwrap())
        };
        assert_eq!([put(), put()], [[6, 0], [0, 6]]);
        assert_eq!(lab.done("ls --versions")["objects"], 6);
        sh(
            &lab,
            "cd tree; echo more >>grown; touch -r hidden ../time; echo new >hidden; touch -r ../time hidden
            ln linked ../other; chmod 600 mode; ln -sf b link",
        );
        assert_eq!([put(), put()], [[4, 2], [0, 6]]);
        lab.done("get t copy");
        assert_eq!(describe(&lab, "copy"), describe(&lab, "tree"));
        assert_eq!(lab.site.text("copy/hidden"), "new\n");
        assert_eq!(lab.done("put copy t")["objects"], 0);
    }
}

#[test]
fn of_a_file_and_a_folder_with_one_name_the_later_comes_back() {
    let lab = Lab::of_folders(4, "");
    sh(&lab, "mkdir -p one/it two; echo a >one/it/file; echo b >two/it");
    for (round, source) in ["one", "two", "one", "two"].into_iter().enumerate() {
        lab.done(&format!("put {source} t"));
        lab.done(&format!("get t copy{round}"));
        assert_eq!(describe(&lab, &format!("copy{round}")), describe(&lab, source));
    }
    lab.put("t/it/new", "the latest");
    sh(&lab, "mkdir three; ln -s gone three/it");
    for (source, folder) in [("three", "u"), ("one", "u")] {
        lab.done(&format!("put {source} {folder}"));
        lab.done("get u again");
    }
    lab.done("get t last");
    assert_eq!(
        [lab.site.text("last/it/new"), lab.site.text("again/it/file")],
        ["the latest", "a\n"]
    );
}

#[test]
fn files_that_were_written_together_are_not_taken_for_each_other() {
    let lab = Lab::of_folders(4, "");
    sh(&lab, "mkdir -p tree/x tree/y");
    for (number, folder) in (0..20).flat_map(|it| [(it, "x"), (it, "y")]) {
        lab.site.write(format!("tree/{folder}/{number}"), folder);
    }
    sh(&lab, "sleep 0.05");
    lab.done("put tree t");
    sh(&lab, "cd tree; mv x z; mv y x; mv z y");
    assert_eq!(lab.done("put tree t")["objects"], 40);
}

#[test]
fn neither_a_name_nor_a_link_leads_out_of_a_folder() {
    let lab = Lab::of_folders(4, "");
    sh(
        &lab,
        "mkdir -p tree/sub copy; echo kept >tree/file; ln -s .. tree/door; ln -s .. copy/sub; chmod 700 tree/sub",
    );
    lab.done("put tree t");
    ["t/../escaped", "t/sub/file", "t/door/file"].iter().for_each(|name| drop(lab.put(name, "x")));
    sh(&lab, "chmod 751 .");
    for _ in 0..2 {
        lab.run("get t copy").exits(1).says("skipped t/../escaped").says("copy/sub is a link");
    }
    assert_eq!((lab.site.text("copy/file"), mode(&lab, "")), ("kept\n".to_owned(), 0o751));
    assert!(!lab.site.path("escaped").exists() && !lab.site.path("file").exists());
}

#[test]
fn what_has_no_stored_mode_or_replaces_a_private_file_is_private() {
    let lab = Lab::of_folders(4, "");
    lab.done("put - t/in/key --from-command date");
    sh(&lab, "echo a >open; chmod 644 open; touch old; chmod 600 old");
    for words in [
        "put open o",
        "get t copy",
        "get t/in/key key",
        "get o old",
        "get o part --length 1",
        "get o new",
    ] {
        lab.done(words);
    }
    let modes =
        ["copy", "copy/in", "copy/in/key", "key", "old", "part", "new"].map(|it| mode(&lab, it));
    assert_eq!(modes, [0o700, 0o700, 0o600, 0o600, 0o600, 0o600, 0o644]);
}

#[test]
fn a_mode_lets_in_no_one_whom_an_access_list_or_an_owner_kept_out() {
    needs::programs("setfacl");
    needs::xattrs();
    let lab = Lab::of_folders(4, "");
    sh(
        &lab,
        "mkdir -p tree/sub; cd tree; touch file tool; chmod 700 sub file; setfacl -m u:1:rwx sub file; chmod 4700 tool",
    );
    ["put tree t", "get t copy"].iter().for_each(|words| drop(lab.done(words)));
    assert_eq!(["copy/sub", "copy/file", "copy/tool"].map(|it| mode(&lab, it)), [0o700; 3]);
}

#[test]
fn a_folders_own_object_is_not_replaced_by_a_file_or_removed_before_its_files() {
    let lab = Lab::of_folders(4, "");
    lab.site.write("tree/file", "x");
    lab.done("put tree t");
    lab.run("put tree/file t/").exits(2).says("as in t/FILE");
    for name in ["t", "t/"] {
        lab.run(&format!("rm {name}")).exits(1).says("is a folder");
    }
    ["rm t/file", "rm t/"].iter().for_each(|words| drop(lab.done(words)));
    assert!(lab.names().is_empty());
}

#[test]
fn a_store_is_not_put_into_itself() {
    for lab in both("") {
        lab.site.write("other/label", "vpec-backend of another kind");
        lab.run("put . all").exits(0).says("where the store itself is kept");
        let names = lab.names();
        assert!(names.contains(&"all/other/label".to_owned()), "{names:?}");
        assert!(names.iter().all(|it| !it.contains("-1/")), "{names:?}");
    }
}
