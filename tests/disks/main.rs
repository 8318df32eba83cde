//! What is written to disks that fail, fill up, lack calls or fold names.
#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/faults.rs"]
mod faults;

mod every_call;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::Site;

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

fn receive_command(site: &Site) -> Command {
    site.command("receive -c keys/receiver.toml --out out")
}
