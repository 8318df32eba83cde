//! Programs that run rsync, given `vpec-rsync` in its place.

use std::process::Command;

use crate::common::{Process, VPEC, needs};
use crate::host::Host;
use crate::sh;

/// A host whose logins find vpec in their `PATH`.
fn host_with_vpec() -> Host {
    let host = Host::start();
    sh(
        &host,
        &format!(
            "mkdir bin; ln -s {VPEC} bin/vpec; ln -s vpec bin/vpec-rsync; echo 'PATH=$HOME/bin:$PATH' >ssh/login"
        ),
    );
    host
}

#[test]
fn rsnapshot_keeps_the_same_three_days_as_with_rsync() {
    needs::programs("rsnapshot rsync");
    let host = host_with_vpec();
    let home = host.dir.path().display();
    sh(
        &host,
        &format!(
            "cp -a {}/docs tree; ln tree/code.md tree/twin; mkfifo tree/pipe; touch -d 2020-01-01 tree/pipe",
            env!("CARGO_MANIFEST_DIR")
        ),
    );
    let set_ups =
        [("rsync", "/usr/bin/rsync".to_owned()), ("vpec", format!("{home}/bin/vpec-rsync"))];
    for (name, program) in &set_ups {
        for link_dest in [0, 1] {
            let text = format!(
                "config_version 1.2\nsnapshot_root {home}/{name}{link_dest}/\ncmd_cp /bin/cp\ncmd_rsync {program}\ncmd_ssh /usr/bin/ssh\n\
                 ssh_args -F{home}/ssh/client\nretain daily 3\nlink_dest {link_dest}\nexclude img/\nverbose 2\n\
                 backup {home}/tree/ near/\nbackup far:{home}/tree/ far/\n"
            );
            host.write(format!("{name}{link_dest}.conf"), text.replace(' ', "\t"));
        }
    }
    for day in 0..4 {
        sh(
            &host,
            &format!(
                "echo {day} >>tree/code.md; echo {day} >tree/day{day}; rm -f tree/day{}",
                day - 2
            ),
        );
        assert_eq!(
            sh(&host, "for file in *.conf; do rsnapshot -c $PWD/$file daily 2>&1; done"),
            ""
        );
    }
    let listing = |root: &str| {
        sh(&host, &format!("cd {root}; find . ! -type d -printf '%p %y %m %n %s %T@\\n' | sort"))
    };
    for link_dest in [0, 1] {
        let ours = listing(&format!("vpec{link_dest}"));
        assert_eq!(ours, listing(&format!("rsync{link_dest}")));
        assert!(
            ours.contains("daily.2/far") && !ours.contains("daily.3") && ours.contains(" 644 3 "),
            "{ours}"
        );
        sh(&host, &format!("diff -r -x pipe vpec{link_dest} rsync{link_dest}"));
    }
}

#[test]
fn ansibles_synchronize_reports_a_change_only_where_there_was_one() {
    needs::root();
    needs::programs("ansible-playbook sudo");
    let host = host_with_vpec();
    let home = host.dir.path().display();
    // The real sudo would look for vpec only in the system's folders.
    host.write("bin/sudo", "#!/bin/sh\necho \"$@\" >>sudo.log\nexec /usr/bin/sudo -u root env PATH=\"$PATH\" $(echo \"$@\" | sed 's/^-u root//')\n");
    sh(
        &host,
        "chmod +x bin/sudo; mkdir -p site/css; echo page >site/index.html; echo style >site/css/a.css",
    );
    host.write(
        "hosts",
        format!("far ansible_rsync_path={home}/bin/vpec-rsync ansible_port=2222 ansible_ssh_args='-F {home}/ssh/client'\n"),
    );
    let task = format!(
        "{{src: site/, dest: {home}/www, delete: true, use_ssh_args: true, verify_host: true}}"
    );
    host.write("play.yml", format!("- {{hosts: far, gather_facts: false, become: true, tasks: [ansible.posix.synchronize: {task}]}}\n"));
    for (change, count) in [("true", 1), ("true", 0), ("rm site/css/a.css", 1)] {
        sh(&host, change);
        let mut command = Command::new("ansible-playbook");
        command
            .current_dir(host.path(""))
            .env("LC_ALL", "C.UTF-8")
            .env("ANSIBLE_HOME", host.path("ansible"));
        let printed = Process::spawn(command.args(["-i", "hosts", "play.yml"])).exits(0).stdout();
        assert!(
            String::from_utf8_lossy(&printed).contains(&format!("changed={count}")),
            "{change}"
        );
        sh(&host, "diff -r site www; grep -q 'vpec cp-server' sudo.log");
    }
}
