//! `vpec cp`, through a real sshd and beside real rsync.

#[macro_use]
extern crate test_attribute;

#[path = "../common/mod.rs"]
mod common;

mod beside_rsync;
mod cases;
mod confined;
mod costs;
mod deleting;
mod economy;
mod flags;
mod history;
mod host;
mod keeping;
mod links;
mod little_room;
mod local;
mod paths;
mod programs;
mod reports;
mod rights;
mod routes;
mod services;
mod streams;
mod systems;
mod trees;
mod trouble;

use std::path::Path;
use std::process::Command;

use common::harness::main;
use common::{Process, Site, is_root, needs};

/// The start of a script whose next words run as a user to whom modes apply, and who owns the site.
fn as_ordinary_user() -> &'static str {
    if !is_root() {
        return "";
    }
    needs::root();
    "chown -R 1:1 .; setpriv --reuid 1 --regid 1 --clear-groups"
}

/// Runs a script in the site, and returns what it prints.
#[track_caller]
fn sh(site: &Site, script: &str) -> String {
    let mut command = Command::new("sh");
    let mut process = Process::spawn(command.current_dir(site.path("")).args(["-ec", script]));
    String::from_utf8(process.exits(0).stdout()).unwrap()
}

/// Every path under `folder`, sorted and joined by spaces.
fn paths_in(site: &Site, folder: &str) -> String {
    let paths = trees::snapshot(&site.path(folder)).into_keys().filter(|it| it != Path::new(""));
    paths.map(|path| path.to_str().unwrap().to_owned()).collect::<Vec<_>>().join(" ")
}

/// The `change` events, each as its action and its path.
fn changes(process: &Process) -> Vec<String> {
    let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    process
        .events("change")
        .iter()
        .map(|it| text(&it["action"]) + " " + &text(&it["path"]))
        .collect()
}
