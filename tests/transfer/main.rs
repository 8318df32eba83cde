//! Transfers between real processes, over real QUIC on loopback.

#[macro_use]
extern crate test_attribute;

#[path = "../common/mod.rs"]
mod common;

mod basics;
mod bonding;
mod configuration;
mod fences;
mod init;
mod invite;
mod keeping;
mod network;
mod patience;
mod ping;
mod removal;
mod resume;
mod sending;
mod services;
mod sockets;
mod status;
mod streams;
mod trees;
mod watch;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{ChildStdin, Command, Stdio};

use common::harness::main;
use common::{Process, Site, VPEC, wait_for};
use serde_json::Value;

const MB: usize = 1_000_000;

impl Site {
    /// A sender whose standard input is a pipe.
    fn send_piped(&self, words: &str) -> (Process, ChildStdin) {
        let mut command = self.command(&format!("send -c keys/sender.toml {words}"));
        let mut sender =
            Process::spawn_with(&mut command, |command| _ = command.stdin(Stdio::piped()));
        let input = sender.child.stdin.take().unwrap();
        (sender, input)
    }

    /// A sender that `wrapper`, such as `prlimit`, starts.
    fn send_under(&self, wrapper: &str, words: &str) -> Process {
        self.bash(&format!("exec {wrapper} $SEND {words}"))
    }

    /// Runs a script in which `$SEND` is the sender's command.
    fn bash(&self, script: &str) -> Process {
        let script = script.replace("$SEND", "\"$0\" --json send -c keys/sender.toml");
        Process::spawn(
            Command::new("bash").args(["-c", &script, VPEC]).current_dir(self.dir.path()),
        )
    }
}

/// Sends `words` to a receiver that writes to `out`, and returns the sender's `done` event.
#[track_caller]
fn transfer(site: &Site, words: &str) -> Value {
    let mut receiver = site.receive("--out out --once");
    let done = site.send(words).exits(0).event("done");
    assert_eq!(receiver.exits(0).event("done")["bytes"], done["bytes"]);
    done
}

/// Every entry under `root`, with its type and mode, its time, and a hash of what it holds.
fn snapshot(root: &Path) -> BTreeMap<PathBuf, (u32, i64, i64, String)> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(path) = pending.pop() {
        let metadata = path.symlink_metadata().unwrap();
        let contents = if metadata.is_dir() {
            pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
            Vec::new()
        } else if metadata.is_symlink() {
            path.read_link().unwrap().as_os_str().as_bytes().to_vec()
        } else {
            fs::read(&path).unwrap()
        };
        let entry = (
            metadata.mode(),
            metadata.mtime(),
            metadata.mtime_nsec(),
            blake3::hash(&contents).to_string(),
        );
        found.insert(path.strip_prefix(root).unwrap().to_owned(), entry);
    }
    found
}

#[track_caller]
fn assert_arrived(site: &Site, name: &str) {
    let (sent, got) = (snapshot(&site.path(name)), snapshot(&site.path("out").join(name)));
    for path in sent.keys().chain(got.keys()) {
        assert_eq!(sent.get(path), got.get(path), "{name}/{path:?}");
    }
}

fn names_in(site: &Site, folder: &str) -> Vec<String> {
    let entries = fs::read_dir(site.path(folder)).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned()).collect();
    names.sort();
    names
}

/// Waits until `len` bytes of `name` have been written.
#[track_caller]
fn wait_for_partial(site: &Site, name: &str, len: usize) {
    let partial = site.path(format!("out/{name}.vpec-partial"));
    wait_for("a partial file", || {
        partial.metadata().ok().filter(|metadata| metadata.len() >= len as u64)
    });
}

fn number(event: &Value, field: &str) -> usize {
    event[field].as_u64().unwrap() as usize
}
