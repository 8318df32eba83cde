//! What is written to disks that fail, fill up, lack calls or fold names.

#[macro_use]
extern crate test_attribute;

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/faults.rs"]
mod faults;

mod every_call;
mod failed_sync;
mod fixed_names;
mod lacking;
mod mounts;
mod node_syncs;
mod odd_mounts;
mod own_files;
mod pipes;
mod restricted;
mod room;
mod small_files;
mod twins;
mod watcher;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use common::harness::main;
use common::{Process, Site};

/// What each entry under `root` holds: a file's bytes, a link's target, or for a folder nothing.
fn contents(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(path) = pending.pop() {
        let bytes = match path.read_link() {
            Ok(target) => target.as_os_str().as_bytes().to_vec(),
            Err(_) if path.is_dir() => {
                pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
                Vec::new()
            }
            Err(_) => fs::read(&path).unwrap(),
        };
        found.insert(path.strip_prefix(root).unwrap().to_owned(), bytes);
    }
    found
}

/// Checks that `out/NAME` holds what `NAME` does, and nothing more.
#[track_caller]
fn assert_arrived(site: &Site, name: &str) {
    let (sent, got) = (contents(&site.path(name)), contents(&site.path("out").join(name)));
    assert!(sent.keys().eq(got.keys()), "{:?} arrived as {:?}", sent.keys(), got.keys());
    sent.iter().for_each(|(path, bytes)| assert!(got[path] == *bytes, "{path:?} differs"));
}

/// A file of middling size gets its resume record only once it has taken a while.
#[track_caller]
fn assert_arrives_slowly(site: &Site) {
    site.write("slow/file", common::random_bytes(1, 1_500_000));
    site.send("slow --rate-limit 2MB").exits(0);
    assert_arrived(site, "slow");
}

fn names_in(site: &Site, folder: &str) -> Vec<String> {
    let entries = fs::read_dir(site.path(folder)).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn chmod(site: &Site, name: &str, mode: u32) {
    fs::set_permissions(site.path(name), fs::Permissions::from_mode(mode)).unwrap();
}

fn mode(site: &Site, name: &str) -> u32 {
    site.path(name).metadata().unwrap().mode() & 0o7777
}

/// A shell script, in which `$0` is vpec.
fn shell(site: &Site, script: &str) -> Command {
    let mut command = Command::new("sh");
    command.current_dir(site.dir.path()).args(["-ec", script, common::VPEC]);
    command
}

/// Starts a receiver by means of a script that ends in `exec`.
fn receive_after(site: &Site, script: &str, flags: &str) -> Process {
    let script = format!("{script} \"$0\" --json receive -c keys/receiver.toml --out out {flags}");
    Process::spawn(&mut shell(site, &script)).ready()
}

fn receive_command(site: &Site) -> Command {
    site.command("receive -c keys/receiver.toml --out out")
}
