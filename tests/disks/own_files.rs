//! The receiver's own configuration lies in the folder that it writes to.

use std::fs;
use std::os::unix::fs::symlink;

use crate::common::Site;
use crate::{chmod, contents, mode};

#[test]
fn no_sender_replaces_the_configuration_the_keys_or_the_way_to_them() {
    let site = Site::direct(1, 0);
    site.write("keys/hook", "#!/bin/sh\n");
    chmod(&site, "keys/hook", 0o755);
    site.edit("keys/receiver.toml", "tolerate =", "on_complete = [\"./hook\"]\ntolerate =");
    symlink("keys", site.path("current")).unwrap();
    let (before, folder_mode) = (contents(&site.path("keys")), mode(&site, "keys"));
    let config = site.text("keys/receiver.toml");
    let is_named = |name: &String| name.ends_with(".key") && config.contains(name);
    let mut own: Vec<String> =
        crate::names_in(&site, "keys").into_iter().filter(is_named).collect();
    own.extend(["receiver.toml", "hook"].map(String::from));

    own.iter().for_each(|name| site.write(format!("sent/keys/{name}"), "replaced"));
    site.write("sent/keys/other", "welcome");
    chmod(&site, "sent/keys", 0o777);
    symlink("elsewhere", site.path("sent/current")).unwrap();
    let _receiver = site.run("receive -c current/receiver.toml --out .").ready();
    let mut sender = site.send("sent/keys sent/current");
    let done = sender.exits(1).says("the receiver's own configuration").event("done");
    assert_eq!((own.len(), &done["failed_entries"]), (4, &5.into()));

    assert_eq!(site.text("keys/other"), "welcome");
    fs::remove_file(site.path("keys/other")).unwrap();
    assert_eq!((contents(&site.path("keys")), mode(&site, "keys")), (before, folder_mode));
    assert_eq!(site.path("current").read_link().unwrap(), *"keys");
}
